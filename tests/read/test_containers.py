"""Every container gives the numbers that were stored, under the names that its users know."""

import gzip
import json
import pickle
import shutil
import struct
import tracemalloc
import uuid
import zipfile
from dataclasses import replace
from functools import partial

import awkward as ak
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

import ran_hep
from ran_hep.read.chunk import Chunk
from ran_hep.read.files import inspect, same_events
from ran_hep.read.sources import open_source
from tests.helpers import card, detector_only, in_root, toy, write

FRAME = pd.DataFrame(
    {
        "x": np.arange(9) / 4,
        "event": 2**62 + np.arange(9),
        "η": np.float32(np.arange(9) - 2),
        "y": -np.arange(9.0),
        "ok": np.arange(9) % 2 == 0,
    }
)
JETS = ak.Array([[{"pt": 10.0 * i + j, "p": {"z": -j}} for j in range(i % 3)] for i in range(9)])
NESTED = ak.Array({"Jet": JETS, "met": ak.zip({"pt": np.arange(9.0)}), "n": np.arange(9)})


def holds(path, expected, tree=None):
    """Check whole columns, a part of each, and the empty ranges that check a card."""
    with open_source(str(path), tree) as source:
        for name, column in expected.items():
            values = ak.to_list(np.asarray(column) if isinstance(column, pd.Series) else column)
            assert source.entries == len(values)
            assert name in list(source.names)
            for start, stop in (0, len(values)), (len(values) // 3, len(values) * 2 // 3), (0, 0):
                assert Chunk(source, start, stop)[name].to_list() == values[start:stop], name


def refused(path, message, name="x", tree=None):
    with pytest.raises(ran_hep.InputError, match=message) as caught, open_source(str(path), tree) as source:
        Chunk(source, 0, source.entries)[name]
    return str(caught.value)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"format": "table"},
        {"format": "table", "data_columns": True},
        {"complib": "blosc", "complevel": 5},
    ],
    ids=["fixed", "table", "data-columns", "blosc"],
)
def test_pandas_files(tmp_path, options):
    frame = FRAME.rename(columns={"η": "eta"}) if "data_columns" in options else FRAME
    frame.set_axis(np.arange(9)[::-1]).to_hdf(tmp_path / "a.h5", key="df", **options)
    holds(tmp_path / "a.h5", frame)
    frame[:4].to_hdf(tmp_path / "a.h5", key="other/df", **options)
    refused(tmp_path / "a.h5", "df, other, of different lengths. Name one with 'tree:'")
    refused(tmp_path / "a.h5", "Did you mean 'other'", tree="others")
    holds(tmp_path / "a.h5", frame[:4], "/other/df")


def test_pandas_indexes_and_empty_frames(tmp_path):
    for number, frame in enumerate([FRAME.set_index("event"), FRAME[:0]]):
        frame.to_hdf(tmp_path / f"{number}.h5", key="df")
        holds(tmp_path / f"{number}.h5", FRAME[: len(frame)])
    for kind in "fixed", "table":
        FRAME.set_index(["event", "y"]).to_hdf(tmp_path / f"{kind}.h5", key="df", format=kind)
        holds(tmp_path / f"{kind}.h5", FRAME)
    pd.concat({"gen": FRAME, "reco": FRAME * 2}, axis=1).to_hdf(tmp_path / "levels.h5", key="df")
    holds(tmp_path / "levels.h5", {"gen.x": FRAME.x, "reco.x": 2 * FRAME.x})


class Touches:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


@pytest.mark.parametrize("kind", ["fixed", "table"])
@pytest.mark.parametrize("dtype", ["datetime64[ns]", "timedelta64[ns]"])
def test_times_are_refused_in_a_series_as_in_a_frame(tmp_path, dtype, kind):
    times = pd.Series(np.arange(9).astype(dtype), name="x")
    for name, stored in {"series.h5": times, "frame.h5": times.to_frame()}.items():
        stored.to_hdf(tmp_path / name, key="df", format=kind)
        refused(tmp_path / name, "'x' is stored as codes for categories or times")


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
def test_nothing_is_unpickled_and_codes_are_not_values(tmp_path):
    mark = Touches(tmp_path / "loaded")
    FRAME.assign(thing=[mark] * 9).to_hdf(tmp_path / "fixed.h5", key="df")
    holds(tmp_path / "fixed.h5", FRAME)
    refused(tmp_path / "fixed.h5", "never loaded", "thing")
    FRAME.assign(kind=pd.Categorical([11, 13, 15] * 3)).to_hdf(
        tmp_path / "table.h5", key="df", format="table"
    )
    refused(tmp_path / "table.h5", "codes for categories", "kind")
    with h5py.File(tmp_path / "table.h5", "r+") as file:
        file["df/table"].attrs["values_block_0_kind"] = np.bytes_(pickle.dumps([mark], 0))
    refused(tmp_path / "table.h5", "never loaded")
    np.savez(tmp_path / "a.npz", x=np.array([mark]))
    refused(tmp_path / "a.npz", "never loaded")
    assert not (tmp_path / "loaded").exists()


def test_h5py_columns_and_records(tmp_path):
    records, padded = FRAME.to_records(index=False), np.zeros((9, 2), [("pt", ">f4"), ("valid", "?")])
    padded["pt"] = np.arange(18).reshape(9, 2)
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        file["x"], file["gen/x"], file["events"], file["tracks"] = (
            FRAME.x.astype("f2"),
            FRAME.y,
            records,
            padded,
        )
        file["edges"], file["lumi"], file["label"] = np.arange(4.0), 139.0, np.array([b"a"] * 9)
        lists = file.create_dataset("pt", (9,), h5py.vlen_dtype("f8"), compression="gzip")
        for i, row in enumerate(JETS.pt.to_list()):
            lists[i] = row
    columns = {"x": FRAME.x, "gen.x": FRAME.y, "events.event": FRAME.event, "pt": JETS.pt}
    holds(tmp_path / "a.h5", columns | {"tracks.pt": np.arange(18).reshape(9, 2)})
    holds(tmp_path / "a.h5", FRAME, "events")
    refused(tmp_path / "a.h5", "'edges' has 4 rows, and other columns 9", "edges")
    holds(tmp_path / "a.h5", {"label": ["a"] * 9})
    hdf5(tmp_path / "notes.h5", {"x": FRAME.x, "meta/lumi": [139.0], "meta/energy": [13.0]})
    holds(tmp_path / "notes.h5", {"x": FRAME.x})
    with h5py.File(tmp_path / "b.h5", "w") as file:
        layout = h5py.VirtualLayout((9,), "f8")
        layout[:] = h5py.VirtualSource("gone.h5", "x", (9,))
        file.create_virtual_dataset("x", layout)
    refused(tmp_path / "b.h5", "stored in other files")
    np.savez(tmp_path / "a.npz", events=FRAME[["x", "event"]].to_records(index=False))
    holds(tmp_path / "a.npz", {"events.event": FRAME.event})


def rntuple(path, columns):
    with uproot.recreate(path, compression=None, uuid_function=lambda: uuid.UUID(int=1)) as file:
        file.mkrntuple("events", columns)


@pytest.mark.parametrize(
    "save",
    [
        lambda path: ak.to_parquet(NESTED, path, row_group_size=4),
        lambda path: pq.write_table(pa.Table.from_pylist(NESTED.to_list()), path),
        lambda path: rntuple(path, NESTED),
    ],
    ids=["awkward", "arrow", "rntuple"],
)
def test_nested_records(tmp_path, save):
    save(tmp_path / "a")
    holds(tmp_path / "a", {"Jet.pt": JETS.pt, "Jet.p.z": JETS.p.z, "met.pt": NESTED.met.pt, "n": NESTED.n})


OBJECTS = """
#include <ROOT/RNTupleModel.hxx>
#include <ROOT/RNTupleWriter.hxx>
#include <Math/Vector4D.h>
struct Track { float pt; };
struct Event { float x; std::vector<Track> tracks; };
void make(const char* path, const char* other) {
  TFile file(path, "RECREATE"); TTree tree("t", "");
  struct { float pt; int n; float tau[2]; } jet; float one;
  TLorentzVector whole; ROOT::Math::PtEtaPhiMVector gen, reco;
  std::vector<ROOT::Math::PtEtaPhiMVector> jets;
  tree.Branch("jet", &jet, "pt/F:n/I:tau[2]/F"); tree.Branch("single", &one, "leaf/F");
  tree.Branch("whole", &whole, 32000, 0); tree.Branch("gen", &gen); tree.Branch("reco", &reco);
  Event event; float x; TClonesArray split("TVector3"); struct { int n = 0; float v[1]; } ragged;
  tree.Branch("event", &event); tree.Branch("x", &x); tree.Branch("split", &split);
  tree.Branch("unsplit", &split, 32000, 0); tree.Branch("ragged", &ragged, "k/I:v[k]/F");
  auto model = ROOT::RNTupleModel::Create();
  auto pair = model->MakeField<std::pair<float, int>>("pair");
  auto list = model->MakeField<std::vector<ROOT::Math::PtEtaPhiMVector>>("jets");
  auto fixed = model->MakeField<std::array<float, 2>>("fixed");
  auto writer = ROOT::RNTupleWriter::Recreate(std::move(model), "t", other);
  for (int i = 0; i < 9; i++) {
    jet = {i + 0.5f, -i, {1.f * i, 2.f * i}}; one = i; whole.SetXYZT(i, 0, 0, 2 * i);
    gen.SetPt(i); reco.SetPt(3 * i); jets.assign(i % 3, reco);
    event.x = i; x = -i; event.tracks.assign(i % 3, {3.f * i}); new (split[0]) TVector3(i, 0, 0); tree.Fill();
    *pair = {i, -i}; *list = jets; *fixed = {1.f * i, 2.f * i}; writer->Fill();
  }
  tree.Write();
}"""


def test_leaves_and_members_written_by_root(tmp_path):
    paths = [tmp_path / "tree.root", tmp_path / "ntuple.root"]
    (tmp_path / "make.C").write_text(OBJECTS)
    in_root(f'make("{paths[0]}", "{paths[1]}");', tmp_path / "make.C")
    i = np.arange(9)
    jets, pairs = {"jets.fCoordinates.fPt": [[3 * k] * (k % 3) for k in range(9)]}, np.c_[i, 2 * i]
    leaves = {"jet.pt": i + 0.5, "jet.n": -i, "jet.tau": pairs, "single": i, "single.leaf": i}
    members = {"whole.fP.fX": i, "whole.fE": 2 * i, "gen.fCoordinates.fPt": i, "reco.fCoordinates.fPt": 3 * i}
    lists = {"event.tracks.pt": jets["jets.fCoordinates.fPt"], "split.fX": i[:, None]}
    holds(paths[0], leaves | members | lists | {"event.x": i, "x": -i})
    with open_source(str(paths[0]), None) as source:
        assert Chunk(source, 0, 9)["reco/fCoordinates/fCoordinates.fPt"].to_list() == list(3 * i)
    for name in "unsplit", "ragged":
        assert "again" not in refused(paths[0], f"uproot cannot read '{name}'", name)
    holds(paths[1], jets | {"pair._0": i, "pair._1": -i, "fixed": pairs})


TABLES = {
    "plain": "x,n\n1.5,2\n-0.25,3\n",
    "semicolons": "x;n\r\n1,5;2\r\n-0,25;3\r\n",
    "quoted-commas": '"x","n"\n"1,5","2"\n"−0,25","3"',
    "tabs": "x\tnote\tn\n1.5\ta b\t2\n-0.25\t\t3\n",
    "aligned": "   x     n\n  1.5    2\n -2.5D-1  3\n",
    "savetxt": "# made by hand, in 2026\n# x n\n1.5e+00 2\n# a note\n-2.5e-01 3\n",
    "pandas-index": ",x,n\n0,1.5,2\n1,-0.25,3\n",
    "r-index": '"x" "n"\n"1" 1.5 2\n"2" -0.25 3\n',
    "title": "sep=,\nMuons of run,2011,\n\nx,n,note\n1.5,2,a\n,,\n\n-0.25,3,b\n\n",
    "units": "x, n\n[GeV], [1]\n1.5, 2\n-0.25, 3\n",
    "marks-by-column": "x;n\n1,5;2.0\n-0,25;3.000\n",
    "bare-units": "x,n\nGeV,mm\n1.5,2\n-0.25,3\n",
    "last-separator": "x,n\n1.5,2,\n-0.25,3,\n",
    "joined": "x,n\n1.5,2\nx,n\n-0.25,3\n",
    "readfile": "x/F:n/I\n1.5 2\n-0.25 3\n",
}


@pytest.mark.parametrize("name", TABLES)
def test_text_tables(tmp_path, name):
    for code in "utf-8", "utf-8-sig", "utf-16", "utf-16-be":
        for pack in bytes, gzip.compress:
            (tmp_path / "a").write_bytes(pack(TABLES[name].encode(code)))
            holds(tmp_path / "a", {"x": [1.5, -0.25], "n": [2, 3]})


def test_a_first_event_without_values_is_no_row_of_units(tmp_path):
    (tmp_path / "a").write_text("sample,x,n\nttbar,,\nW,1,2\n")
    with open_source(str(tmp_path / "a"), None) as source:
        assert np.array_equal(source.read("x", 0, source.entries), [np.nan, 1], equal_nan=True)


def test_a_parquet_map_is_not_called_damage(tmp_path):
    pq.write_table(pa.table({"x": pa.array([[(1, 2)]], pa.map_(pa.int32(), pa.int32()))}), tmp_path / "a")
    assert "again" not in refused(tmp_path / "a", "form of storage")


def test_missing_cells_keep_their_rows_and_integers_their_bits(tmp_path):
    (tmp_path / "a").write_text(f"x,id,ok,µ\n#N/A,{2**64 - 1},TRUE,\n,{2**53 + 1},false,1\n", "cp1252")
    holds(tmp_path / "a", {"id": [2**64 - 1, 2**53 + 1], "ok": [1, 0]})
    with open_source(str(tmp_path / "a"), None) as source:
        assert np.isnan([*source.read("x", 0, 2), source.read("µ", 0, 1)[0]]).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;n\n1,234;2\n", "'1,234' in line 2, whose comma may mark decimals or thousands"),
        ("x;n\n1.234;2,5\n", "'1.234' in line 2, but the file has decimal commas"),
        ("x,n\n1,2\n3,4\n5,6,7\n1,2\n", "line 4 has 3 cells, and the header 2"),
        ("x,n\n1,2\n3,4\n5", "line 4 has 1 cells"),
        ("id,x\n1,2\n2,4\nTotal,6\n", "line 4 starts with 'Total'"),
        ('x,n,s\n1,2,"a\n3,4,b\n5,6,c\n', "line 2 opens a quotation mark"),
        ("x,x,n\n1,2,3\n", "names two columns"),
        ("1.5,2\n3.5,4\n", "no table of numbers under a line of names"),
    ],
)
def test_doubtful_text_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    refused(tmp_path / "a.csv", message)


def test_cms_open_data_as_published(shared):
    path = shared / "public" / "Zmumu_Run2011A.csv"
    holds(path, pd.read_csv(path))


def zipped(path, name):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(name, "x")


@pytest.mark.parametrize(
    ("save", "what"),
    [
        (partial(np.save, arr=np.ones(3)), "single NumPy array"),
        (FRAME.to_pickle, "Python pickle"),
        (FRAME.to_feather, "Feather"),
        (FRAME.to_json, "JSON"),
        (partial(zipped, name="xl/workbook.xml"), "spreadsheet"),
        (partial(zipped, name="a.csv"), "zip archive"),
        (lambda path: path.write_bytes(gzip.compress(b'<LesHouchesEvents version="3.0">\n')), "Les Houches"),
        (lambda path: path.write_text("\nHepMC::Version 3.02.05\n"), "HepMC"),
        (
            lambda path: path.write_bytes(gzip.compress(write(path, toy(0, 5)).read_bytes())),
            "compressed ROOT",
        ),
    ],
)
def test_sound_files_of_other_kinds_are_named(tmp_path, save, what):
    save(tmp_path / "a.npy")
    assert "again" not in refused(tmp_path / "a.npy", what)


def hdf5(path, columns):
    with h5py.File(path, "w") as file:
        file.update(columns)


WRITERS = {
    "a.parquet": lambda path, columns: ak.to_parquet(ak.Array(columns), path, compression=None),
    "a.npz": lambda path, columns: np.savez(path, **columns),
    "a.h5": hdf5,
    "a.csv": lambda path, columns: pd.DataFrame(columns).to_csv(path),
    "ntuple.root": rntuple,
    "tree.root": partial(write, compression=None, uuid_function=lambda: uuid.UUID(int=1)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_an_edit_anywhere_changes_the_identity_and_a_move_does_not(tmp_path, name):
    path, columns = tmp_path / name, {key: np.arange(20_000) + 0.5 for key in "abc"}
    WRITERS[name](path, columns)
    before = inspect(str(path))
    assert same_events(before, inspect(str(shutil.copy(path, tmp_path / "moved"))))
    columns["b"][[12_000, 12_001]] = 12_001.5, 12_000.5
    WRITERS[name](path, columns)
    after = inspect(str(path))
    assert before.size == after.size
    assert not same_events(before, after)
    assert json.dumps(before.fingerprint) != json.dumps(after.fingerprint)
    layout = after.fingerprint.partition("+")[0]  # all that format 1 recorded
    assert after.fingerprint.matches(layout)
    assert after.fingerprint != layout
    assert same_events(replace(after, fingerprint=layout), after)
    holds(path, {"b": columns["b"]})


def test_an_edit_of_entries_that_were_never_flushed_changes_the_identity(tmp_path):
    before, after = (tmp_path / f"{name}.root" for name in "ab")
    in_root(f"""TFile file("{before}", "RECREATE", "", 0); TTree tree("t", ""); float x = 1234.5;
        tree.Branch("x", &x); tree.Fill(); file.WriteTObject(&tree);""")
    after.write_bytes(before.read_bytes().replace(*(struct.pack(">f", x) for x in (1234.5, 7))))
    holds(after, {"x": [7]})
    assert not same_events(inspect(str(before)), inspect(str(after)))


@pytest.mark.parametrize("name", ["tree.root", "ntuple.root"])
def test_the_cache_misses_after_any_edit_of_a_file_that_is_only_sampled(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, {"x": np.arange(9e6)})
    before = inspect(str(path))
    assert str(inspect(str(path.rename(tmp_path / "moved"))).fingerprint) == str(before.fingerprint)
    copy = inspect(str(shutil.copy(tmp_path / "moved", path)))
    assert same_events(before, copy)
    with path.open("r+b") as file:
        file.seek(1_000_000)
        file.write(b"edited")
    assert str(inspect(str(path)).fingerprint) not in {str(before.fingerprint), str(copy.fingerprint)}


def test_a_text_table_is_parsed_into_the_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("RAN_HEP_CACHE", str(tmp_path / "scratch"))
    (tmp_path / "a.csv").write_text("x,y\n1,2\n3,4\n")
    holds(tmp_path / "a.csv", {"y": [2, 4]})
    assert not any((tmp_path / "scratch").iterdir())  # the folder was made, and the file has no name


def test_a_range_of_a_large_table_takes_little_memory(tmp_path):
    values = np.arange(8e6).reshape(-1, 40)
    pd.DataFrame(values).add_prefix("c").to_hdf(tmp_path / "a.h5", key="df")
    tracemalloc.start()
    with open_source(str(tmp_path / "a.h5"), None) as source:
        found = source.read("c7", 10, 190_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(found, values[10:190_000, 7])
    assert peak < values.nbytes / 2


def test_hdf5_and_text_give_the_weights_that_root_does(tmp_path):
    samples = {"sim": toy(0, 600), "data": detector_only(toy(1, 500, 0.3))}
    weights = []
    for name in "a.h5", "a.csv", "a.root":
        for sample, columns in samples.items():
            WRITERS.get(name, write)(
                tmp_path / (sample + name), {k: np.float64(v) for k, v in columns.items()}
            )
        weights.append(ran_hep.run(card(*(tmp_path / (sample + name) for sample in samples))).weights)
    assert np.array_equal(weights[0], weights[2])
    assert np.array_equal(weights[1], weights[2])
