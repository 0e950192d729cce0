"""Many bins, many sources, and a weight for each level, in the report and the exports."""

import tarfile

import numpy as np
import pytest
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator

import ran_hep
from ran_hep.report.export import hepdata
from ran_hep.report.histograms import read_histograms
from ran_hep.report.pages import tables
from ran_hep.report.plots import uncertainties
from ran_hep.store.stored import Stored
from ran_hep.store.summary import Summary
from tests.helpers import card, toy, write


def accepted(folder):
    assert FullSubmissionValidator().validate(archive=str(folder / "submission.tar.gz"))
    with tarfile.open(folder / "submission.tar.gz") as archive:
        return archive.getnames()


def test_a_covariance_too_large_for_a_table_is_attached(plain, tmp_path):
    observables = {name: {"bins": [240, -3, 3]} for name in "xy"}
    keys = {"observables": observables, "method": "moments", "uncertainties": {"bootstrap": 3}}
    done = ran_hep.run(plain | keys | {"normalise": "data"}, tmp_path / "out")
    with pytest.warns(ran_hep.UnfoldingWarning, match="covariance.csv.gz attached"):
        ran_hep.export(done.folder, tmp_path / "hepdata")
    assert "covariance.csv.gz" in accepted(tmp_path / "hepdata")
    assert {path.name for path in (tmp_path / "hepdata").iterdir()} == {"submission", "submission.tar.gz"}
    found = np.loadtxt(tmp_path / "hepdata/submission/covariance.csv.gz", delimiter=",", skiprows=1)
    right = ran_hep.covariance(done.folder, ("x", (240, -3, 3)), ("y", (240, -3, 3)))["total"] / 0.025**2
    np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-6 * right.max())


def test_without_a_joint_covariance_each_observable_keeps_its_own(full, tmp_path):
    histograms = read_histograms(Stored(full.folder))
    del histograms["covariance/total"]  # as beyond 3000 bins
    with pytest.warns(ran_hep.UnfoldingWarning) as notes:
        hepdata.write_submission(tmp_path, Stored(full.folder).summary, histograms)
    assert any("none between them" in str(note.message) for note in notes)
    assert {"01_x_covariance.csv.gz", "02_y_covariance.csv.gz"} <= set(accepted(tmp_path))
    found = np.loadtxt(tmp_path / "submission/01_x_covariance.csv.gz", delimiter=",", skiprows=1)
    np.testing.assert_allclose(found, histograms["gen/x/xsec/covariance_total"].values(), rtol=1e-6)


def test_errors_too_many_for_a_table_are_attached(full, tmp_path):
    histograms = read_histograms(Stored(full.folder))
    one = histograms["gen/x/covariance_shift"]
    histograms |= {f"gen/x/covariance_{'long' * 500}{number}": one for number in range(700)}
    hepdata.write_submission(tmp_path, Stored(full.folder).summary, histograms)
    assert "01_x_errors.csv.gz" in accepted(tmp_path)
    (spectrum,) = yaml.safe_load((tmp_path / "submission/01_x.yaml").read_text())["dependent_variables"]
    assert [each["label"] for each in spectrum["values"][0]["errors"]] == ["total"]
    found = np.loadtxt(tmp_path / "submission/01_x_errors.csv.gz", delimiter=",", skiprows=1)
    right = np.diag(histograms["gen/x/xsec/covariance_shift"].values()) ** 0.5
    np.testing.assert_allclose(found[:, -1], right, rtol=1e-6)


def test_a_hundred_variations_stay_readable(full):
    histograms, names = read_histograms(Stored(full.folder)), [f"JET_{n}" for n in range(100)]
    one = histograms["gen/x/covariance_shift"]
    sources = dict.fromkeys(names, one) | {"total": one * 100}
    summary = Stored(full.folder).summary
    figure = uncertainties.breakdown(summary, summary.quantities[0], histograms["gen/x/unfolded"], sources)
    steps = {step.get_label(): step.get_data().values for step in figure.axes[0].patches}
    assert len(steps) == 10
    np.testing.assert_allclose(steps["92 others"], 92**0.5 * steps["JET_0"])

    fiducial = {"cross_section_pb": 100, "cross_section_errors_pb": dict.fromkeys(names, 1) | {"total": 10}}
    flow = {f"uncertainties.variations.{name}.files": {"read": n} for n, name in enumerate(names, 1)}
    summary = full.summary | {"fiducial": full.summary["fiducial"] | fiducial}
    summary["cut_flow"] = {"simulation": {"read": 5}} | flow
    shown = {table.title: table for table in tables.tables(Summary.restore(summary))}
    assert shown["Cut flow"].rows == [["Read", "5", "1 to 100"]]
    assert shown["Uncertainty of the fiducial cross-section"].rows[-2:] == [
        ["89 others", "9.43"],
        ["Total", "10.00"],
    ]


def test_a_scale_factor_is_in_the_efficiency_and_the_response(toys, tmp_path):
    path = write(tmp_path / "sim.root", toy(0, 3000))
    simulation = {"files": path, "weight": {"gen": "weight", "reco": "0.8 * weight"}}
    keys = {"normalise": "data", "luminosity": 2, "uncertainties": {"luminosity": 0.02}, "method": "moments"}
    done = ran_hep.run(card(simulation, toys / "data.root", **keys), tmp_path / "out")
    fiducial, histograms = done.summary["fiducial"], read_histograms(Stored(done.folder))
    assert [fiducial[key] for key in ("efficiency", "purity", "yield")] == pytest.approx([0.8, 1, 5000])
    filled = histograms["gen/x/unfolded"].values() > 0
    np.testing.assert_allclose(histograms["gen/x/efficiency"].values()[filled], 0.8)
    assert histograms["response/x"].sum(flow=True).value == pytest.approx(4000)
    assert fiducial["cross_section_errors_pb"]["luminosity"] == pytest.approx(0.02 * 2.5, rel=0.03)
    assert fiducial["yield_errors"]["luminosity"] == pytest.approx(0, abs=1e-3)
    errors = np.diag(histograms["gen/x/xsec/covariance_luminosity"].values()) ** 0.5
    np.testing.assert_allclose(errors, 0.02 * histograms["gen/x/xsec/unfolded"].values(), rtol=0.03)
