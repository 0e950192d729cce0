"""The study of the Z's p_T in CMS's open data, and its tutorial."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import uproot
import yaml

from analysis.cms_z import compare, detector, generate
from tests.helpers import REPO, save


def test_the_peak_fit_finds_a_known_response():
    rng = np.random.default_rng(0)
    line, nature = 91.2 + 1.25 * rng.standard_cauchy((2, 200_000))
    factors = 1.004 * (1 + 0.02 * rng.normal(size=(2, 30_000)))
    found = detector.fit(line, nature[:30_000] * np.sqrt(factors.prod(axis=0)))
    assert abs(found.scale - 1.004) < 3 * found.scale_error < 0.001
    assert abs(found.resolution - 0.02) < 3 * found.resolution_error < 0.002


def test_the_chi2_of_two_samples_of_one_shape_has_a_mean_of_its_ndf():
    rng, mean = np.random.default_rng(0), np.array([5000, 2000, 500, 100])

    def sample(size):
        counts = rng.poisson(size * mean)
        return compare.normalise(counts, np.diag(counts))

    values, ndf = np.transpose([compare.chi2(sample(1), sample(3)) for _ in range(2000)])
    assert set(ndf) == {3}
    assert values.mean() == pytest.approx(3, abs=0.17)


def test_born_muons_recoil_against_the_shower_and_bare_ones_have_radiated():
    pytest.importorskip("pythia8mc", reason="needs the extra 'pythia'")
    muons = generate.generate(500, seed=1)
    born, bare = detector.mass(muons["born"]), detector.mass(muons["bare"])
    assert np.median(born) == pytest.approx(91.1, abs=0.4)
    assert (bare < born + 0.01).all()
    assert 0.1 < np.mean(bare < born - 1) < 0.35
    pt, _, phi = muons["born"].T
    assert 7 < np.median(abs((pt * np.exp(1j * phi)).sum(axis=0))) < 15


def test_the_table_is_quoted_rightly(shared):
    table = np.loadtxt(shared / "public/cms_z_pt_7tev.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(
        table.T, [compare.EDGES[:-1], compare.EDGES[1:], compare.DENSITY, compare.ERROR]
    )


def test_the_tutorial_with_fewer_events(shared, cli, tmp_path, monkeypatch):
    pytest.importorskip("pythia8mc", reason="needs the extra 'pythia'")
    monkeypatch.chdir(tmp_path)
    data = Path("Zmumu_Run2011A.csv")
    data.symlink_to(shared / "public" / data)
    card = yaml.safe_load((REPO / "analysis/cms_z/card.yaml").read_text())
    card["uncertainties"] |= {"bootstrap": 60, "ensemble": 0}
    save("card.yaml", card | {"plots": False, "training": {"steps": 40}})
    _, *blocks = re.findall(r"```sh\n(.*?)```", (REPO / "docs/tutorials/real-data.md").read_text(), re.DOTALL)
    scripts = {"generate.py": generate, "detector.py": detector, "compare.py": compare}
    for program, *words in map(shlex.split, "".join(blocks).replace("200000", "25000").splitlines()):
        if program == "python":
            scripts[words[0]].main(words[1:])
        else:
            assert cli(*words).code == 0

    with uproot.open("out/histograms.root") as file:
        assert file["reco/z_pt/data"].values().sum() == len(detector.read_data(data)) == 8230
        for source in "scale", "resolution":
            assert file[f"gen/z_pt/covariance_{source}"].values().any()
    found = {
        name: compare.chi2(each, compare.PUBLISHED)[0] for name, each in compare.read(Path("out")).items()
    }
    assert found["Unfolded"] < 2 * 17 < found["Pythia"]
    assert found["Raw data"] == pytest.approx(21.3, abs=0.05)
    assert Path("z_pt.png").read_bytes().startswith(b"\x89PNG")
