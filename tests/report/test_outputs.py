import json
import shutil
from html.parser import HTMLParser

import numpy as np
import pyarrow.parquet
import pytest
import uproot
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator

import ran_hep
from ran_hep.report.plots import canvas
from tests.conftest import full_card
from tests.helpers import DEMO, QUICK, read, toy, write

SIMULATION = {key: np.append(toy(0, 3000)[key], toy(1, 2000)[key]) for key in toy(0, 1)}


def test_the_weight_tree(full):
    with uproot.open(full.folder / "weights.root") as file:
        assert file["RAN"].classname == "TTree"
        assert file["RAN"]["ran_weight_stat_mc"].typename == "float[20]"
    stored = read(full.folder / "weights.root")
    assert np.array_equal(stored["ran_weight"], full.weights)
    assert np.array_equal(stored["ran_selected"], SIMULATION["gen_x"] > -1)
    assert np.array_equal(stored["ran_own_weight"], SIMULATION["weight"])
    assert stored["ran_weight_training"].shape == (5000, 3)
    idle = (SIMULATION["gen_x"] <= -1) & (SIMULATION["reco_x"] <= -1.06)
    assert all((values[idle] == 1).all() for name, values in stored.items() if name.startswith("ran_weight"))


@pytest.mark.parametrize(("own", "name"), [("harder", "prior"), ("prior", "fit_prior")])
def test_the_prior_reaches_every_output_whatever_the_card_calls_its_own(plain, tmp_path, own, name):
    uncertainties = {"bootstrap": 4, "variations": {own: {"weight": "weight * exp(0.2 * y)"}}}
    folder = ran_hep.run(plain | {"uncertainties": uncertainties}, tmp_path / "out").folder
    stored = read(folder / "weights.root")
    assert (stored[f"ran_weight_{name}"].shape, stored[f"ran_weight_{own}"].shape) == ((5000, 4), (5000,))
    with uproot.open(folder / "histograms.root") as file:
        edges = file["gen/x/unfolded"].axis().edges()
        written = {k: v.values() for k, v in file["gen/x"].items(cycle=False, filter_name="covariance_*")}
    draws = [
        np.histogram(SIMULATION["gen_x"], edges, weights=SIMULATION["weight"] * each)[0]
        for each in stored[f"ran_weight_{name}"].T
    ]
    for found in written[f"covariance_{name}"], ran_hep.histogram(folder, "x", bins=edges).covariance[name]:
        np.testing.assert_allclose(found, np.cov(np.transpose(draws)), atol=1e-6)
    np.testing.assert_allclose(written.pop("covariance_total"), sum(written.values()), atol=1e-6)
    ran_hep.export(folder, tmp_path / "events.npz")
    assert np.array_equal(
        np.load(tmp_path / "events.npz")[f"ran_weight_{name}"], stored[f"ran_weight_{name}"]
    )


def test_shape_keeps_the_sum_of_selected_weights(delphes):
    for factors in delphes.weights, *delphes.variations["stat_mc"].T:
        assert factors[delphes.selected].mean() == pytest.approx(1, rel=1e-6)


def test_histograms_and_summary_against_numpy(full):
    weights, gen, reco = SIMULATION["weight"] * full.weights, SIMULATION["gen_x"], SIMULATION["reco_x"]
    summary = json.loads((full.folder / "summary.json").read_text())

    def expected(values, weights):
        return np.histogram(values, 8, (-1, 3), weights=weights)[0]

    with uproot.open(full.folder / "histograms.root") as file:
        np.testing.assert_allclose(file["gen/x/unfolded"].values(), expected(gen, weights))
        np.testing.assert_allclose(file["gen/x/unfolded"].variances(), expected(gen, weights**2))
        np.testing.assert_allclose(file["reco/x/reweighted"].values(), expected(reco, weights))
        np.testing.assert_allclose(file["gen/x/xsec/unfolded"].values(), expected(gen, weights) / 2000 / 0.5)
        assert "pb/GeV" in file["gen/x/xsec/unfolded"].title
        np.testing.assert_allclose(
            file["gen/x/efficiency"].values(), expected(gen, weights * (reco > -1)) / expected(gen, weights)
        )
        np.testing.assert_allclose(
            file["response/x"].values(), np.histogram2d(gen, reco, 8, [(-1, 3)] * 2, weights=weights)[0]
        )
        joint = ran_hep.covariance(full.folder, ("x", (8, -1, 3)), ("y", [-3, -1, 0, 0.5, 3]))
        np.testing.assert_allclose(file["covariance/total"].values(), joint["total"])
    both = weights[(gen > -1) & (reco > -1)].sum()
    assert summary["fiducial"]["efficiency"] == pytest.approx(both / weights[gen > -1].sum())
    assert summary["fiducial"]["purity"] == pytest.approx(both / weights[reco > -1].sum())
    assert summary["fiducial"]["cross_section_pb"] == pytest.approx(
        summary["yields"]["truth"] / 2000, rel=0.02
    )
    scored = summary["metrics"]["particle"]["quantities"]
    assert scored["x"]["chi2"] < 2 * scored["x"]["ndf"] == 16
    assert scored["s"]["w1_after"] < 0.5 * scored["s"]["w1_before"]
    assert summary == full.summary


def test_truth_and_spectators_do_not_change_the_weights(full, toys):
    blind = {key: value for key, value in full_card(toys).items() if key not in {"truth", "spectators"}}
    again = ran_hep.run(blind)
    assert np.array_equal(again.weights, full.weights)
    np.testing.assert_equal(again.variations, full.variations)


def test_the_summarys_card_repeats_the_run(full):
    assert np.array_equal(ran_hep.run(full.summary["card"]).weights, full.weights)


def test_apply_and_load_agree_with_the_stored_weights(full, delphes, toys, tmp_path, cli):
    assert cli("apply", delphes.folder, DEMO / "simulation.root", "-o", tmp_path / "new.root").code == 0
    applied = read(tmp_path / "new.root")
    np.testing.assert_allclose(applied["ran_weight"], delphes.weights, rtol=1e-5)
    assert np.array_equal(applied["ran_selected"], delphes.selected)
    assert not applied["ran_outside"].any()
    np.testing.assert_allclose(
        ran_hep.apply(full.folder, toys / "sim_1.root"), full.weights[3000:], rtol=1e-5
    )
    columns = {name: SIMULATION[f"gen_{name}"][full.selected] for name in "yx"}
    np.testing.assert_allclose(ran_hep.load(full.folder)(columns), full.weights[full.selected], rtol=1e-5)


def test_apply_warns_beyond_the_range_and_needs_no_detector_level(full, tmp_path):
    far = write(tmp_path / "far.root", {"gen_x": np.array([0.0, 9.0, -5.0]), "gen_y": np.zeros(3)})
    with pytest.warns(ran_hep.UnfoldingWarning, match="1 of 2 events lie outside the range of 'x'"):
        factors = ran_hep.apply(full.folder, far, tmp_path / "new.root")
    assert factors[2] == 1
    assert read(tmp_path / "new.root")["ran_outside"].tolist() == [False, True, False]


@pytest.mark.parametrize("suffix", ["csv", "npz", "parquet", "root"])
def test_export_to_a_table(full, tmp_path, suffix):
    ran_hep.export(full.folder, path := tmp_path / f"events.{suffix}")
    table = {
        "csv": lambda: np.genfromtxt(path, delimiter=",", names=True, deletechars=""),
        "npz": lambda: dict(np.load(path)),
        "parquet": lambda: pyarrow.parquet.read_table(path),
        "root": lambda: read(path, "events"),
    }[suffix]()
    np.testing.assert_allclose(table["gen_s"], SIMULATION["gen_s"][full.selected])
    np.testing.assert_allclose(table["weight"], (SIMULATION["weight"] * full.weights)[full.selected])
    last = (
        table["ran_weight_stat_data"][:, 19]
        if suffix in {"npz", "root"}
        else table["ran_weight_stat_data[19]"]
    )
    np.testing.assert_allclose(last, full.variations["stat_data"][full.selected, 19], rtol=1e-6)


def test_export_to_hepdata(full, tmp_path, cli):
    assert cli("export", full.folder, "--output", tmp_path / "hepdata").code == 0
    assert FullSubmissionValidator().validate(archive=str(tmp_path / "hepdata" / "submission.tar.gz"))
    (spectrum,) = yaml.safe_load((tmp_path / "hepdata/submission/01_x.yaml").read_text())[
        "dependent_variables"
    ]
    errors = [np.linalg.norm([each["symerror"] for each in row["errors"]]) for row in spectrum["values"]]
    with uproot.open(full.folder / "histograms.root") as file:
        np.testing.assert_allclose(
            [row["value"] for row in spectrum["values"]], file["gen/x/xsec/unfolded"].values(), rtol=1e-5
        )
        np.testing.assert_allclose(errors, file["gen/x/xsec/unfolded"].errors(), rtol=1e-5)
    assert "prior" in [each["label"] for each in spectrum["values"][0]["errors"]]
    assert spectrum["header"]["units"] == "pb/GeV"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.words = set(), [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in {"src", "href"}]

    def handle_data(self, data):
        self.words.append(data)


def test_plot_draws_everything_from_the_stored_histograms(full, tmp_path, cli):
    folder = shutil.copytree(full.folder, tmp_path / "out")
    assert cli("plot", folder, "--workers", 2).code == 0
    kinds = "detector", "particle", "uncertainty", "response", "efficiency", "correlation"
    stems = {f"{name}_{kind}" for name in ("01_x", "02_y") for kind in kinds}
    stems |= {"03_s_particle", "03_s_uncertainty", "weights", "training", "correlation"}
    stems |= {"01_x_02_y_cells", "01_x_02_y_slices"}
    assert {path.name for path in (folder / "plots").iterdir()} == {
        f"{s}.{x}" for s in stems for x in ("pdf", "png")
    }
    page = Page(folder / "report.html")
    assert page.sources[:4] == ["#result", "#uncertainties", "#checks", "#inputs"]
    assert len(page.sources[4:]) == len(stems)
    assert all(source.startswith("data:image/png") for source in page.sources[4:])
    text = "".join(page.words)
    order = "describes the data", "01_x_particle", "01_x_uncertainty", "01_x_detector", "Cut flow"
    assert sorted(order, key=text.index) == list(order)


def test_names_and_labels_stay_text(plain, toys, tmp_path):
    nasty = "../<script>a_b 5% $x$$ \\frac{"
    content = plain | {
        "observables": {nasty: {"gen": "x", "reco": "x", "unit": "$\\nope$"}},
        "backgrounds": {"_" + nasty: {"files": toys / "background.root", "events": 10}},
        "experiment": {"name": nasty, "label": "$5 or $6", "energy": 13.6},
        "training": QUICK | {"steps": 2},
    }
    ran_hep.run(content, tmp_path / "out", plots=True)
    page = Page(tmp_path / "out" / "report.html")
    assert "script" not in page.tags
    assert nasty in page.words
    assert (tmp_path / "out/plots/01_script_a_b_5_x_frac_particle.pdf").exists()
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.parametrize(
    ("raw", "drawn"),
    [
        ("$p_T$ in %", "$p_T$ in %"),
        ("$5 or $6", r"\$5 or \$6"),
        (r"$\nope$", r"\$\nope\$"),
        ("$m$, 3$", r"$m$, 3\$"),
    ],
)
def test_a_dollar_is_a_formula_only_where_it_is_one(raw, drawn):
    assert canvas.text(raw) == drawn
