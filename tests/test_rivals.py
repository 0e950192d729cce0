"""What the rivals are given, and how they are scored."""

import sys

import numpy as np
import pytest

from analysis import rivals
from analysis.common import Setup
from analysis.peer import Peer
from analysis.skims import FEATURES, feature_case, scores, skim


@pytest.fixture(scope="module")
def setup(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("skims")
    for name, source in {"simulation_0": "simulation_0", "herwig": "data_0"}.items():
        (folder / f"skim_{name}.root").symlink_to(shared / "data" / f"skim_{source}.root")
    return Setup.parse("", "rivals", ["--samples", str(folder), "--output", str(folder)])


@pytest.fixture(scope="module")
def levels(setup):
    return skim(setup, "simulation") + skim(setup, "herwig")


def test_a_missing_skim_is_named(setup):
    with pytest.raises(SystemExit, match=r"skim_data\.root"):
        skim(setup, "data")


def test_padded_particles_add_up_to_their_jet(levels):
    gen = levels[0]
    table, count = rivals.padded(gen, gen), gen.jets.M.to_numpy()
    whole, fractions = count <= rivals.PARTICLES, table[..., 3] / 5
    along = (fractions * np.cos(0.2 * table[..., 1])).sum(1)
    assert np.isclose(along[whole], 1, rtol=1e-4).mean() > 0.95
    assert (np.diff(fractions) <= 0).all()
    np.testing.assert_array_equal(table[..., 0] != 0, fractions > 0)
    np.testing.assert_allclose(table[:, 0, -len(FEATURES) :].std(0), 1, rtol=1e-3)


def test_the_last_iteration_is_scored_and_the_best_stands_apart(levels):
    gen, _, truth, _ = levels
    flat, worse = np.ones(len(gen.jets)), 1.0 * (gen.jets.M.to_numpy() < 15)
    *_, six, _, best = rivals.row(gen, truth, [(np.array([flat, worse]), 1.0)])
    assert [best, six] == [f"{scores(gen, truth, each)[0]:.4f}" for each in (flat, worse)]


def test_a_failed_run_is_not_kept(levels, tmp_path):
    case = feature_case(*levels)
    with pytest.raises(SystemExit, match="No module named"):
        Peer("aussie", tmp_path, sys.executable).run(case, {}, 0)
    with pytest.raises(SystemExit, match="nowhere/python is no program"):
        Peer("aussie", tmp_path, "nowhere/python").run(case, {}, 0)
    assert Peer("aussie", tmp_path).run(case, {}, 0) is None


def test_the_table_has_our_row_without_any_rival(setup, levels, capsys):
    folder = setup.options.output
    rivals.main(["--samples", str(folder), "--output", str(folder), "--quick", "--only", "features", "mlp"])
    before, ours = (line.split(" | ") for line in (folder / "rivals.md").read_text().splitlines()[2:])
    assert "no run on these events is kept. Give --omnifold" in capsys.readouterr().out
    assert ours[0] == "| ran-hep, features"
    assert float(ours[9]) < float(before[9])
