"""YODA and HDF5 exports, opened with readers that are not ours."""

import re
import shutil
from itertools import pairwise

import babyyoda
import h5py
import numpy as np
import pandas as pd
import pytest
import yaml

import ran_hep
from ran_hep.report.export import yoda
from ran_hep.report.export.frame import write_frame
from tests.helpers import REPO, card, read, toy, write

EDGES = {"x": [-1, -0.5, 0, 0.5, 1, 3], "y": [-3, -1, 0, 0.5, 3]}


@pytest.fixture(scope="module")
def rich(toys, tmp_path_factory):
    """Every rule, a cross-section, an optional quantity, and names that clash with those of the columns."""
    folder, events = tmp_path_factory.mktemp("rich"), toy(0, 2000)
    events["scales"] = 1 + np.outer(np.tanh(events["gen_x"]) * np.tanh(events["reco_y"]), [0.1, -0.05, 0.02])
    events["gen_b"] = np.where(events["gen_s"] > 0, events["gen_s"], np.nan)
    shift = {"reco": {"x": "x + 0.05"}}
    variations = {
        rule: {"weight": "weight * scales", "combine": rule} for rule in ("envelope", "rms", "hessian")
    }
    variations |= {"nominal": shift, "rms_0": shift, "a_up": shift, "a_down": {"reco": {"x": "x - 0.1"}}}
    content = card(
        {"files": [str(write(folder / "mc.root", events))], "weight": "weight", "cross_section": 3},
        str(toys / "data.root"),
        observables={
            "x": {"edges": EDGES["x"], "unit": "GeV", "label": r"$\tau$: it's #1"},
            "y": {"edges": EDGES["y"]},
        },
        spectators={"b": {"gen": "b", "optional": True, "bins": [2, 0, 3]}, "weight_mc": {"gen": "weight"}},
        selection="x > -1",
        normalise="data",
        luminosity=2,
        uncertainties={
            "bootstrap": 4,
            "ensemble": 2,
            "closure": True,
            "hidden": ["s"],
            "luminosity": 0.02,
            "variations": variations,
        },
    )
    return ran_hep.run(content, folder / "out", workers=1).folder


def released(folder, path):
    ran_hep.export(folder, path)
    with h5py.File(path) as file:
        return pd.read_hdf(path, "df"), file["note"][()].decode()


def by_the_note(frame, note, edges):
    """The histograms end to end, and their covariance by source. All that it knows is the note."""
    inside = np.vstack(
        [frame[name].between(*ends, "left") for name, own in edges.items() for ends in pairwise(own)]
    ).astype(float)
    h, found, table = (
        inside @ frame["weights_nominal"],
        {},
        re.findall(r"^  (\w+) \| (.*) \| (.*)", note, re.M),
    )
    for source, rule, listed in sorted(table, key=lambda row: row[1].startswith("beyond")):
        columns = []
        for stem, last in re.findall(r"(\w+)(?:\{0\.\.(\d+)\})?", listed):
            columns += [f"{stem}{k}" for k in range(int(last) + 1)] if last else [stem]
        varied = inside @ frame[columns].to_numpy()
        shifts, (rule, *other) = varied - h[:, None], rule.split()
        assert f"\n  {rule}: " in note
        if rule == "squares":
            found[source] = inside * frame[columns[0]].to_numpy() ** 2 @ inside.T
        elif rule == "rms":
            found[source] = np.cov(varied)
        elif rule == "envelope":
            largest = [max(row, key=abs) for row in shifts]
            found[source] = np.outer(largest, largest)
        else:
            found[source] = shifts @ shifts.T / (1 if rule == "hessian" else len(columns))
        if rule == "beyond":
            kept = np.sqrt(np.maximum(0, 1 - np.diag(found[other[0]]) / np.diag(found[source])))
            found[source] *= np.outer(kept, kept)
    return h, found | {"total": sum(found.values())}


def assert_rebuilt(folder, frame, note, edges, scale):
    h, found = by_the_note(frame, note, edges)
    ours = [ran_hep.histogram(folder, name, bins=own)[0].values() for name, own in edges.items()]
    np.testing.assert_allclose(h, np.concatenate(ours) * scale, rtol=1e-9)
    right = ran_hep.covariance(folder, *edges.items())
    assert set(found) == set(right)
    for source, each in right.items():
        np.testing.assert_allclose(found[source] / scale**2, each, 1e-6, 1e-6 * each.max(), err_msg=source)
    return found


def test_the_note_alone_gives_the_histogram_and_its_covariance(rich, tmp_path):
    frame, note = released(rich, tmp_path / "events.h5")
    found = assert_rebuilt(rich, frame, note, EDGES, 1 / 2)
    assert {"closure", "hidden", "prior", "luminosity", "envelope", "a"} <= {
        k for k in found if found[k].any()
    }
    assert "in fb" in note


def test_the_columns_are_named_as_in_atlas_and_are_in_fb(rich, tmp_path):
    frame, _ = released(rich, tmp_path / "events.h5")
    tree, events = read(rich / "weights.root"), toy(0, 2000)
    assert frame.columns.is_unique
    assert list(frame)[:6] == ["x", "y", "b", "gen_weight_mc", "weight_mc", "weights_nominal"]
    assert list(frame.index) == list(np.flatnonzero(events["gen_x"] > -1))
    assert frame["b"].isna().tolist() == list(events["gen_s"][frame.index] <= 0)
    in_fb = 3000 * events["weight"][frame.index] / events["weight"].sum()
    np.testing.assert_allclose(frame["weight_mc"], in_fb)
    for column, branch in {
        "bootstrap_data_3": tree["ran_weight_stat_data"][:, 3],
        "bootstrap_mc_0": tree["ran_weight_stat_mc"][:, 0],
        "ensemble_1": tree["ran_weight_training"][:, 1],
        "prior_2": tree["ran_weight_prior"][:, 2],
        "rms_0": tree["ran_weight_rms"][:, 0],
        "rms_0_": tree["ran_weight_rms_0"],
        "nominal_": tree["ran_weight_nominal"],
        "a_down": tree["ran_weight_a_down"],
    }.items():
        np.testing.assert_allclose(frame[f"weights_{column}"], in_fb * branch[frame.index], err_msg=column)
    pd.testing.assert_frame_equal(pd.read_hdf(tmp_path / "events.h5", start=5, stop=9), frame.iloc[5:9])


def test_a_simulation_without_a_cross_section_gets_the_measured_one(full, tmp_path):
    frame, note = released(full.folder, tmp_path / "events.hdf5")
    measured = 1000 * full.summary["fiducial"]["cross_section_pb"]
    np.testing.assert_allclose(frame[["weight_mc", "weights_nominal"]].sum(), measured)
    assert "scaled to the result's total" in note


def test_a_shape_without_a_bootstrap_is_not_called_a_cross_section(plain, tmp_path):
    done = ran_hep.run(plain | {"method": "moments", "luminosity": 5}, tmp_path / "out", workers=1)
    frame, note = released(done.folder, tmp_path / "events.h5")
    assert "sumw2" in assert_rebuilt(done.folder, frame, note, EDGES, 1)
    assert "in fb" not in note
    assert "Only shapes" in note
    assert "incomplete" in note


def test_more_columns_than_pandas_can_append(tmp_path):
    names, values = [f"weights_bootstrap_data_{k}" for k in range(5000)], np.arange(15000.0).reshape(3, -1)
    blocks = [(np.arange(3)[rows], values[rows]) for rows in (slice(0), slice(2), slice(2, 2), slice(2, 3))]
    with h5py.File(tmp_path / "wide.h5", "w") as file:
        write_frame(file.create_group("df"), "entry", names, blocks)
    frame = pd.read_hdf(tmp_path / "wide.h5", "df")
    assert list(frame) == names
    assert np.array_equal(frame, values)


def test_format_1_exports_too(tmp_path):
    folder = shutil.copytree(REPO / "tests/format_1/result", tmp_path / "result")
    frame, note = released(folder, tmp_path / "events.h5")
    old = ran_hep.load_weights(folder)
    total = (old.weights * old.own_weights)[old.selected].sum()
    assert_rebuilt(folder, frame, note, {"x": EDGES["x"]}, frame["weights_nominal"].sum() / total)
    ran_hep.export(folder, tmp_path / "old.yoda")
    assert "/REF/old/d01-x01-y01" in babyyoda.read_grogu(str(tmp_path / "old.yoda"))


def test_yoda_holds_the_hepdata_tables_in_their_order(rich, tmp_path, cli):
    assert cli("export", rich, "-o", tmp_path / "a.yoda", "--analysis", "TOY_2026_I1").code == 0
    ran_hep.export(rich, tmp_path / "hepdata")
    folder, found = tmp_path / "hepdata/submission", babyyoda.read_grogu(str(tmp_path / "a.yoda"))
    listed = list(yaml.safe_load_all((folder / "submission.yaml").read_text()))[1:]
    assert [each["name"] for each in listed][-3:] == ["04_weight_mc", "presence", "covariance"]
    assert list(found) == [f"/REF/TOY_2026_I1/d0{k}-x01-y01" for k in range(1, 7)]
    for entry, estimate in zip(listed, found.values(), strict=True):
        table = yaml.safe_load((folder / entry["data_file"]).read_text())
        rows, bins = table["dependent_variables"][0]["values"], table["independent_variables"][0]["values"]
        assert estimate.annotation("IsRef") == "1"
        if entry["name"] == "covariance":
            cells = np.reshape([each.value() for each in estimate.d_bins], (11, 11))[1:-1, 1:-1]
            np.testing.assert_allclose(cells.ravel(), [row["value"] for row in rows], rtol=1e-6)
            continue
        if entry["name"] != "presence":
            edges = [each["low"] for each in bins] + [bins[-1]["high"]]
            np.testing.assert_allclose(estimate.xEdges(), edges, rtol=1e-6)
        for row, own in zip(rows, estimate.bins(), strict=True):
            errors = {each["label"]: each["symerror"] for each in row["errors"]}
            assert own.val() == pytest.approx(row["value"], rel=1e-6)
            assert dict(zip(own.error_labels(), own.errors_up(), strict=True)) == pytest.approx(errors, 1e-6)
            assert own.errors_dn() == [-each for each in own.errors_up()]
    first, (spectrum, covariance) = next(iter(found.values())), ran_hep.histogram(rich, "x", bins=EDGES["x"])
    to_pb = 1 / 2000 / np.diff(EDGES["x"])
    np.testing.assert_allclose([each.val() for each in first.bins()], spectrum.values() * to_pb)
    total = np.sqrt(np.diag(covariance["total"])) * to_pb
    np.testing.assert_allclose([each.totalErrAvg() for each in first.bins()], total, rtol=1e-6)
    assert yaml.safe_load(first.annotation("XLabel")) == r"$\tau$: it's #1 [GeV]"


def test_yoda_says_when_it_leaves_the_covariance_out(full, tmp_path, monkeypatch):
    monkeypatch.setattr(yoda, "_MOST_BINS", 11)
    with pytest.warns(ran_hep.UnfoldingWarning, match="12 bins together"):
        ran_hep.export(full.folder, path := tmp_path / "my result.yoda")
    assert list(babyyoda.read_grogu(str(path))) == [f"/REF/my_result/d0{k}-x01-y01" for k in (1, 2, 3)]


def test_bad_names_are_refused(full, tmp_path, cli):
    for words, said in [
        (["a.yoda", "--analysis", "A/B"], "'A/B'"),
        (["a.h5", "--analysis", "A"], ".yoda"),
        (["a.yoda.h5"], "pandas"),
    ]:
        done = cli("export", full.folder, "-o", tmp_path / words[0], *words[1:])
        assert (done.code, said in done.err) == (2, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.h5", "a.yoda"])
def test_a_folder_of_such_a_name_still_gets_a_submission(full, tmp_path, name):
    (tmp_path / name).mkdir()
    ran_hep.export(full.folder, tmp_path / name)
    assert (tmp_path / name / "submission.tar.gz").is_file()
