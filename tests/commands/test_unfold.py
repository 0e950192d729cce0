"""What a run says, and how it exits."""

import json

import numpy as np
import yaml

from ran_hep.report.histograms import read_histograms
from ran_hep.report.plots.catalogue import drawings
from ran_hep.store.stored import Stored
from tests.helpers import SAMPLES, detector_only, save, toy, write


def test_strict_exits_with_3_once_a_failed_result_is_written(plain, tmp_path, cli):
    events = detector_only(toy(5, 4000))
    sharper_than_the_detector = events | {"reco_x": np.round(events["reco_x"]) + 0.02 * events["reco_y"]}
    bad = save(tmp_path / "bad.json", plain | {"data": write(tmp_path / "d.root", sharper_than_the_detector)})
    done = cli("unfold", bad, "-o", tmp_path / "out", "--strict")
    assert (done.code, "--strict" in done.err, "Failed: do not use" in done.out) == (3, True, True)
    assert json.loads((tmp_path / "out/summary.json").read_text())["diagnostics"]["status"] == "failed"
    assert cli("unfold", bad, "-o", tmp_path / "lenient").code == 0
    assert cli("unfold", save(tmp_path / "good.json", plain), "-o", tmp_path / "good", "--strict").code == 0


def drawn_errors(folder):
    """The lengths of the black bars on a particle-level plot, and all its words."""
    stored = Stored(folder)
    upper = drawings(stored.summary, read_histograms(stored))["01_x_particle"].draw().axes[0]
    (points,) = (each for each in upper.containers if each.get_label().startswith("Unfolded"))
    bars = [np.ptp(bar[:, 1]) for lines in points.lines[2] for bar in lines.get_segments() if len(bar)]
    return bars, " ".join(each.get_text() for each in [*upper.texts, *upper.get_legend().texts])


def test_without_a_bootstrap_nothing_looks_like_the_uncertainty(plain, full, tmp_path, cli):
    varied = plain | {"uncertainties": {"variations": {"shift": {"reco": {"x": "x + 0.1"}}}}}
    done = cli("unfold", save(tmp_path / "card.json", varied), "-o", tmp_path / "out")
    assert "no bootstrap" in done.out
    assert "no bootstrap" in (tmp_path / "out/report.html").read_text()
    bars, words = drawn_errors(tmp_path / "out")
    assert (any(bars), "needs a bootstrap" in words, "Total" in words) == (False, True, False)
    assert "no bootstrap" not in (full.folder / "report.html").read_text()
    bars, words = drawn_errors(full.folder)
    assert (any(bars), "needs a bootstrap" in words, "Total" in words) == (True, False, True)


def test_a_new_card_has_a_bootstrap(cli):
    assert yaml.safe_load(cli("init", SAMPLES / "simulation.root").out)["uncertainties"] == {"bootstrap": 30}
