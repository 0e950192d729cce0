"""Patterns with alternatives, and matches that are no sources of their own."""

import numpy as np
import pytest

import ran_hep
from ran_hep.events.plan import make_plan
from tests.helpers import card, detector_only, toy, write


@pytest.fixture(scope="module")
def with_pattern(tmp_path_factory):
    folder, events = tmp_path_factory.mktemp("patterns"), toy(0, 2000)
    x = events["reco_x"]
    shifts = {"NOSYS": 0, "JER__1up": 0.05, "JER_PseudoData__1up": 0.15, "JES__1up": -0.1}
    shifts |= {"JER__1down": 0.15, "JER_PseudoData__1down": 0.05, "JES__1down": 0.1}
    events |= {f"x_{name}": x + shift for name, shift in shifts.items()}
    events |= {f"w_{name}": events["weight"] for name in ["NOSYS", *(f"GEN_PDF{k}" for k in range(3))]}
    simulation = {"files": [write(folder / "sim.root", events)], "weight": "w_NOSYS"}
    data = write(folder / "data.root", {"x_NOSYS": detector_only(toy(1, 2000))["reco_x"]})
    keys = {"observables": {"x": {"reco": "x_NOSYS"}}, "method": "moments"}
    return lambda **own: card(simulation, data, **keys, uncertainties={"variations": {"sys": own}})


def test_the_shift_of_pseudo_data_is_subtracted(with_pattern):
    done = ran_hep.run(with_pattern(suffix="JER*|JES*"))
    assert set(done.variations) == {f"sys_{name}_{way}" for name in ("JER", "JES") for way in ("up", "down")}
    events = toy(0, 2000)

    def mean(factors):
        return np.average(events["gen_x"], weights=events["weight"] * factors)

    for way, expected in {"up": 0.1, "down": -0.1}.items():
        for name in "JER", "JES":
            assert mean(done.variations[f"sys_{name}_{way}"]) - mean(done.weights) == pytest.approx(
                expected, rel=0.1
            )


def test_each_alternative_must_match(with_pattern):
    assert len(make_plan(with_pattern(suffix="JES__1up|JER__1up")).variations["sys"]) == 2
    assert len(make_plan(with_pattern(suffix="*|!GEN_*|!JER*")).variations["sys"]) == 2
    with pytest.raises(ran_hep.InputError, match="nothing matches 'JEZ"):
        make_plan(with_pattern(suffix="JER*|JEZ*"))


def test_members_of_a_pdf_set_as_sources_get_a_warning(with_pattern):
    assert any("3 of the generator's" in note for note in make_plan(with_pattern(suffix="*")).notes)
    assert not make_plan(with_pattern(suffix="GEN_PDF?", combine="rms")).notes
