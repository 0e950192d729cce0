import json

import numpy as np
import pytest

import ran_hep
from ran_hep.large import spill
from tests.helpers import card, save, toy, write

NAMES = ["sound", "follows", "rare", "shifted", "peaked", "lost"]


def events(seed, count, *, nature=False, offset=0.0):
    """A toy with spectators at detector level. In `nature`, the last three of them differ."""
    rng = np.random.default_rng([seed, 1])
    branches = toy(seed, count, 0.3 * nature)
    own = dict(zip(NAMES, rng.normal(offset, 1, (len(NAMES), count)), strict=True))
    own["follows"] += branches["reco_x"]
    own["rare"][rng.random(count) < 0.7] = -999
    own["shifted"] += 0.13 * nature
    own["peaked"][: 100 * nature] = rng.normal(1, 0.005, 100 * nature)
    own["lost"][rng.random(count) < 0.1 + 0.06 * nature] = np.nan
    return branches | {f"reco_{name}": values for name, values in own.items()}


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spectators")
    signal, noise = events(1, 6000, nature=True), events(2, 3000, offset=2)
    return card(
        write(folder / "simulation.root", events(0, 8000)),
        write(folder / "data.root", {k: np.append(v, noise[k][:1000]) for k, v in signal.items()}),
        backgrounds={
            "noise": {
                "files": write(folder / "b.root", {k: v[1000:] for k, v in noise.items()}),
                "events": 1000,
            }
        },
        spectators=[*NAMES, "s"],
    )


def test_spectators_that_misfit_are_named_everywhere(content, tmp_path, cli):
    done = cli("unfold", save(tmp_path / "card.json", content), "-o", tmp_path / "out")
    found = json.loads((tmp_path / "out/summary.json").read_text())["diagnostics"]
    assert list(found["spectators"]) == NAMES
    assert [name for name, each in found["spectators"].items() if each["p_value"] < 0.005] == NAMES[3:]
    assert found["status"] == "caution"
    said = [each for each in found["warnings"] if "Make it an observable or an auxiliary feature" in each]
    places = "a shift up in 'shifted'", "an excess in 'peaked' from 0.9", "in 'presence of lost'"
    assert all(place in warning for place, warning in zip(places, said, strict=True))
    page = (tmp_path / "out/report.html").read_text().replace("&#39;", "'")
    for text in " ".join(done.out.split()), page:
        assert "a shift up in 'shifted': locally" in text
        assert "Spectator sound" in text
        assert "All features at once" in text
        assert "Good:" not in text
        assert "Largest local misfit" not in text


@pytest.mark.filterwarnings("ignore::ran_hep.UnfoldingWarning")
def test_a_baseline_on_disk_tests_spectators_alike(content, monkeypatch):
    plain = ran_hep.run(content | {"method": "moments"}, workers=1).verdict.spectators
    monkeypatch.setattr(spill, "MOST_IN_MEMORY", 1000)
    large = ran_hep.run(content | {"method": "moments"}, workers=1).verdict.spectators
    assert [name for name, each in large.items() if each.significant] == NAMES[3:]
    for name, each in plain.items():
        assert large[name].significance == pytest.approx(each.significance, rel=1e-3)


@pytest.mark.filterwarnings("ignore::ran_hep.UnfoldingWarning")
def test_a_spectator_follows_a_fitted_nuisance_parameter(tmp_path):
    simulation, data = toy(0, 6000), toy(1, 6000)
    for branches, scale in (simulation, 0.0), (data, 0.15):
        # A second measurement of x tells a shift of the first from physics.
        branches["reco_y"] = branches["gen_x"] + (branches["reco_y"] - branches["gen_y"])
        branches["reco_x"] += scale
    content = card(
        write(tmp_path / "simulation.root", simulation),
        write(tmp_path / "data.root", data),
        observables={"x": {}, "y": {"gen": None}},
        spectators={"twice": {"gen": None, "reco": "2 * reco_x"}},
        uncertainties={"nuisances": {"scale": {"reco": {"reco_x": "reco_x + 0.2"}}}},
    )
    result = ran_hep.run(content)
    assert result.nuisances["scale"].value == pytest.approx(0.75, abs=0.2)
    assert not result.verdict.spectators["twice"].significant
    assert result.verdict.joint.p_value > 0.005
