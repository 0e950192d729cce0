"""A cut on a column of words selects the same events in every container."""

import awkward as ak
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

import ran_hep
from ran_hep.card.evaluation import evaluate
from ran_hep.card.expressions import parse
from ran_hep.read.chunk import Chunk
from ran_hep.read.sources import open_source

X = np.random.default_rng(0).normal(size=60)
WORDS = ["EB", "E E", "", "EB", "2018", "µ"] * 10
NUMBERS = {"gen_x": X, "reco_x": X + 0.1}
FRAME = pd.DataFrame(NUMBERS | {"other": "a", "region": [word or None for word in WORDS]})
OBJECTS = FRAME.astype({"region": object, "other": object})
CATEGORIES = FRAME.astype({"region": "category"})


def hdf5(path, dtype):
    with h5py.File(path, "w") as file:
        file.update(NUMBERS | {"region": np.array([word.encode() for word in WORDS], dtype)})


def root(path, make):
    columns = NUMBERS | {"region": ak.Array(WORDS)}
    with uproot.recreate(path) as file:
        getattr(file, make)("t", columns)


WRITERS = {
    "csv": lambda path: FRAME.to_csv(path, index=False),
    "tsv": lambda path: FRAME.to_csv(path, sep="\t"),
    "parquet": FRAME.to_parquet,
    "parquet-categories": CATEGORIES.to_parquet,
    "parquet-views": lambda path: pq.write_table(
        pa.table({"region": pa.array(WORDS, pa.string_view())}), path
    ),
    "npz": lambda path: np.savez(path, region=WORDS, **NUMBERS),
    "h5py-fixed": lambda path: hdf5(path, "S4"),
    "h5py-varying": lambda path: hdf5(path, h5py.string_dtype()),
    "pandas-fixed": lambda path: FRAME.to_hdf(path, key="df"),
    "pandas-objects": lambda path: OBJECTS.to_hdf(path, key="df"),
    "pandas-na": lambda path: FRAME.astype({"region": "string"}).to_hdf(path, key="df"),
    "pandas-table": lambda path: FRAME.to_hdf(path, key="df", format="table"),
    "pandas-categories": lambda path: CATEGORIES.to_hdf(path, key="df", format="table"),
    "ttree": lambda path: root(path, "mktree"),
    "rntuple": lambda path: root(path, "mkrntuple"),
}


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_words_in_every_container(tmp_path, name):
    WRITERS[name](tmp_path / "a.npz")
    with open_source(str(tmp_path / "a.npz"), None) as source:
        for start, stop in (0, 0), (7, 31):
            chunk = Chunk(source, start, stop)
            for word in "EB", "E E", "", "2018", "µ", "E":
                found = evaluate(parse(f"region != '{word}'"), chunk.__getitem__, len(chunk))
                assert found.to_list() == [each != word for each in WORDS[start:stop]]


def test_words_in_a_card(tmp_path):
    FRAME.assign(up_region="EB").to_csv(tmp_path / "mc.csv")
    FRAME.to_parquet(tmp_path / "data.parquet")
    card = {
        "simulation": {"files": tmp_path / "mc.csv", "weight": 'region == "EB" ? 2 : 1'},
        "data": tmp_path / "data.parquet",
        "observables": ["x"],
        "auxiliary": {"barrel": 'region == "EB"'},
        "selection": {"reco": 'region == "EB" || region == "µ"'},
        "uncertainties": {"variations": {"moved": {"reco": "up_"}}},
    }
    flow = ran_hep.check(card, workers=1).cut_flow
    assert flow["data"]["reco_selected"] == flow["simulation"]["reco_selected"] == 30


COLUMNS = {"tags": ak.Array([["b", "c"], [], ["c"]]), "pt": ak.Array([[1, 2], [], [4]]), "n": np.arange(3)}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('sum(pt[tags == "c"])', [2, 0, 4]),
        ('tags[0] != "b"', [False, False, True]),
        ("tags[0] == tags[-1]", [False, False, True]),
        ("len(tags) + present(tags[1])", [3, 0, 1]),
        ('Alt$(tags[1], "c") == "c"', [True, True, True]),
    ],
)
def test_lists_of_words(text, values):
    assert evaluate(parse(text), COLUMNS.get, 3).to_list() == values


@pytest.mark.parametrize(
    "text", ["tags", 'tags < "b"', "tags == 1", 'n == "1"', "pt[tags]", '"a" + 1', "!tags"]
)
def test_words_are_no_numbers(text):
    with pytest.raises(ran_hep.InputError, match="text, not"):
        evaluate(parse(text), COLUMNS.get, 3)


def test_one_word_among_numbers_is_named(tmp_path):
    (tmp_path / "a").write_text("x,n\n1,2\n3 GeV,4\n")
    message = "'x' has '3 GeV' in line 3, which is no number"
    for text in "x", "x == 1", "x > 1":
        with (
            pytest.raises(ran_hep.InputError, match=message),
            open_source(str(tmp_path / "a"), None) as source,
        ):
            evaluate(
                parse(text), Chunk(source, 0, 0 if ">" in text else 2).__getitem__, 0 if ">" in text else 2
            )
