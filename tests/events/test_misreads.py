"""Names, fillers and units are checked in each file, whatever an expression does to a branch."""

import awkward as ak
import numpy as np
import pytest

import ran_hep
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import make_plan
from ran_hep.workers import Workers
from tests.helpers import write


def masses(seed, events=400):
    rng = np.random.default_rng(seed)
    gen = rng.normal(20, 3, events)
    return {"gen_m": gen, "reco_m": gen + rng.normal(size=events)}


def jets(seed):
    own = masses(seed)
    return {
        f"{name}_{leaf}": ak.from_regular(values[:, None])
        for name, m in {"GenJet": own["gen_m"], "Jet": own["reco_m"]}.items()
        for leaf, values in {"pt": 10 * m, "eta": m / 100, "phi": 0 * m, "mass": 2 * m}.items()
    }


@pytest.fixture
def samples(tmp_path):
    def made(simulation, data=None, kind=None, **keys):
        files = [str(write(tmp_path / f"mc_{i}.root", each)) for i, each in enumerate(simulation)]
        card = {
            "simulation": {"files": files, "format": kind, "weight": keys.pop("weight", None)},
            "data": {"files": str(write(tmp_path / "data.root", data or masses(9))), "format": kind},
        }
        with Workers(1) as pool:
            plan = make_plan(card | {"observables": ["m"], "auxiliary": []} | keys)
            return read_samples(plan, pool, cache=False)

    return made


def test_a_built_in_never_hides_a_branch_silently(samples):
    both = [jets(0) | masses(0)], jets(1) | masses(1)
    with pytest.raises(ran_hep.InputError, match=r"also has a branch 'gen_m'.*format: flat"):
        samples(*both)
    with pytest.raises(ran_hep.InputError, match="also has a branch 'eta'"):
        samples([jets(0) | {"eta": np.ones(400)}], jets(1), weight="eta")
    assert np.array_equal(samples(*both, kind="flat").reco[0]["m"], masses(0)["reco_m"])
    computed = samples(*both, kind="nanoaod")
    assert computed.reco[0]["m"] == pytest.approx(2 * masses(0)["reco_m"])
    assert "The built-in is used" in computed.problem.notes[0]
    assert "but the branch 'reco_m' in" in samples([jets(0)], masses(1)).problem.notes[0]


def with_filler(events, name, filler, every=10):
    return events | {name: np.where(np.arange(len(events[name])) % every, events[name], filler)}


@pytest.mark.parametrize(
    ("text", "warned"),
    [
        ("m / 1000", True),
        ("log(abs(m))", True),
        ("where(m < 0, 0, m)", False),
        ("where(m == -999, 0, m)", False),
        ("max(m, 0)", False),
    ],
)
def test_a_filler_is_followed_through_an_expression(samples, text, warned):
    notes = samples(
        [masses(0), with_filler(masses(1), "reco_m", -999)], observables={"y": text}
    ).problem.notes
    assert [("40 selected events" in note and "mc_1.root" in note) for note in notes] == [True] * warned


def test_fillers_of_fakes_spectators_and_weights(samples):
    files = [with_filler(masses(0), "gen_m", -999), with_filler(masses(1), "gen_m", -1, 100)]
    files = [
        each | {"s": with_filler(masses(2), "gen_m", -9999)["gen_m"], "w": np.ones(400)} for each in files
    ]
    files[1]["w"][7] = -99
    keys = {"selection": {"gen": "m > 18"}, "spectators": {"s": {"gen": "s / 1000", "reco": None}}}
    found = samples(files, observables={"a": "m / 1000", "b": "m * m"}, weight="w", **keys)
    assert np.array_equal(found.problem.has_gen[:400], files[0]["gen_m"] > 0)
    assert np.array_equal(np.isnan(found.gen["s"]), np.arange(800) % 10 == 0)
    assert ["weight of 1 events is computed from a filler" in each for each in found.problem.notes] == [True]

    files = [masses(0, 8000), with_filler(masses(1), "gen_m", -1)]
    found = samples(files, observables={"a": "m / 1000", "b": "m * m"}, selection={"gen": "m > 18"})
    assert np.array_equal(found.problem.has_gen, np.r_[np.ones(8000, bool), files[1]["gen_m"] > 0])


@pytest.mark.parametrize("keys", [{}, {"observables": {"y": "log(m)"}}, {"selection": "m < 100"}])
@pytest.mark.parametrize("name", ["gen_m", "reco_m"])
def test_one_small_file_in_another_unit(samples, keys, name):
    other = masses(1, 30)
    with pytest.raises(ran_hep.InputError, match=r"'m' is typically .* in \S*mc_1.root.*MeV"):
        samples([masses(0), other | {name: 1000 * other[name]}], **keys)


def test_the_unit_of_a_built_in_and_of_a_cut(samples):
    with pytest.raises(ran_hep.InputError, match=r"mc_1\.root.*MeV"):
        samples([jets(0), jets(1) | {"Jet_mass": 1000 * jets(1)["Jet_mass"]}], jets(2))
    cut = masses(5)["gen_m"]
    found = samples([masses(0) | {"met": cut}], masses(1) | {"met": 1000 * cut}, selection="met > 20")
    assert "'met' is typically" in found.problem.notes[0]
