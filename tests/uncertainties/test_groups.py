"""Rows of one event fluctuate together."""

from dataclasses import replace

import numpy as np
import pytest

import ran_hep
from ran_hep.adversary.pool import Pool
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import make_plan
from ran_hep.events.samples import Listed
from ran_hep.problem.build import Paired, Rows, build_problem
from ran_hep.problem.groups import in_whole_events
from ran_hep.problem.problem import Events, Response
from ran_hep.problem.windows import Comparison
from ran_hep.report.binning import axis
from ran_hep.report.histograms import filled
from ran_hep.report.predictions.comparison import counted
from ran_hep.report.weighted import WeightedSample
from ran_hep.uncertainties.closure import halves
from ran_hep.uncertainties.replicas import Counts, Replica
from ran_hep.verdict.goodness import goodness
from ran_hep.verdict.joint import joint_test
from ran_hep.workers import Workers
from tests.helpers import QUICK, card, write

HUGE = 2**62  # doubles cannot tell the next thousand numbers from it


def dijets(seed, events, spread=0.1):
    """Two rows an event, in any order: x is nearly the same in both, and y is independent."""
    rng = np.random.default_rng(seed)
    event = rng.permutation(np.repeat(np.arange(events), 2))
    x = rng.normal(size=events)[event] + spread * rng.normal(size=2 * events)
    return np.c_[x, rng.normal(size=2 * events)], HUGE + event


def posed(seed=0, events=1500, spread=0.1):
    def rows(number, weight=1.0):
        features, groups = dijets([seed, number], events, spread)
        ones = np.ones(len(groups))
        return Rows("rows", features, ones > 0, weight * ones, ["x", "y"], groups=groups)

    simulation = rows(0)
    settings = {"variations": {}, "nuisances": {}, "stress": {}, "normalise": "data"}
    return build_problem(Paired(simulation, simulation), rows(1), backgrounds={"b": rows(2, 0.1)}, **settings)


def shared(values, groups):
    """Whether the rows of each event have one value."""
    return len(np.unique(np.c_[groups, values], axis=0)) == len(np.unique(groups))


def branches(seed, numbers, *, alike=True, **more):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, len(numbers)))
    x = x[np.unique(numbers, return_inverse=True)[1]] + 0.1 * y if alike else x
    return {"gen_x": x, "gen_y": y, "reco_x": x + 0.1 * y, "reco_y": y, "event": numbers, **more}


def samples(simulation, data, **keys):
    with Workers(1) as workers:
        return read_samples(make_plan(card(simulation, data, **keys)), workers, cache=False)


def test_an_events_rows_get_one_poisson_count_wherever_they_lie():
    problem = posed()
    data, simulation = (Replica.draw(problem, source, 0, 3) for source in ("stat_data", "stat_mc"))
    assert shared(simulation.simulation, problem.reco.groups)
    for replica, drawn in (data, slice(3000)), (simulation, slice(3000, None)):
        assert shared(replica.target, problem.target.groups)
        assert replica.target[drawn].var() == pytest.approx(1, abs=0.15)
    assert len(np.unique(problem.target.groups)) == 3000  # data and background share numbers, not events
    counts = Counts.of(problem, "stat_mc", 0, range(400))[0]
    assert np.array_equal(counts[1000:1200][:, 3], simulation.simulation[1000:1200])
    assert counts[0:3000].sum(0, dtype=float).std() == pytest.approx(2 * 1500**0.5, rel=0.12)


def test_halves_part_no_event():
    problem = posed()
    for half in halves(problem, np.ones(3000), 0):
        assert not np.isin(half.reco.groups, half.data.groups).any()
        assert half.design_effect == problem.design_effect
    numbered = replace(problem.data, features=np.c_[problem.data.features[:, 0], problem.data.groups + 100])
    pool = Pool.of(replace(problem, data=numbered), np.ones(3000), None, (), 0)
    is_data = pool.features[:, 1] >= 100
    assert shared(pool.first_half[is_data], pool.features[is_data, 1])


@pytest.mark.parametrize(("spread", "effect"), [(0.0, 2.0), (1.0, 1.45), (100.0, 1.05)])
def test_the_design_effect_is_measured(spread, effect):
    assert posed(spread=spread).design_effect == pytest.approx(effect, abs=0.07)


def test_the_verdicts_tests_hold_for_ten_rows_an_event():
    def sample(rng):
        groups = np.repeat(np.arange(300), 10)
        features = rng.normal(size=(300, 2))[groups] + 0.3 * rng.normal(size=(3000, 2))
        return Events(features, np.ones(3000), groups)

    def p_values(data, model):
        comparison = Comparison(data, model)
        windows = [*comparison.along_features(), *comparison.across_features(beyond_margins=False)]
        return min(each.p_value for each in windows), joint_test(data, [Response.of(model)], {}).p_value

    pairs = [(sample(rng), sample(rng)) for rng in map(np.random.default_rng, range(4))]
    assert np.min([p_values(*each) for each in pairs]) > 0.01
    assert np.median([p_values(*(replace(x, groups=None) for x in each)) for each in pairs], 0).max() < 1e-3
    data, model = pairs[0]
    assert max(p_values(replace(data, features=data.features + 0.7), model)) < 1e-3


def test_the_covariance_has_the_design_effect():
    class Unweighted:
        response = None
        factors = np.ones(3000)

    problem = posed(spread=0.0)
    apart = replace(problem, design_effect=1.0)
    assert goodness(apart, Unweighted).chi2 / goodness(apart, Unweighted).ndf > 1.3 * (
        goodness(problem, Unweighted).chi2 / goodness(problem, Unweighted).ndf
    )


def test_the_yield_has_the_error_of_its_events():
    (gen, simulated), (data, observed) = dijets(0, 1000), dijets(1, 600)
    settings = {"normalise": "data", "bootstrap": 200, "ensemble": 0, "training": QUICK}
    result = ran_hep.unfold(gen, gen, data, groups=(simulated, observed), **settings)
    assert result.verdict.status == "good"
    assert result.variations["stat_data"].sum(0).std() / 1200 == pytest.approx(600**-0.5, rel=0.13)
    assert shared(result.variations["stat_mc"][:, 0] == 0, simulated - HUGE)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (np.arange(200), "give two arrays"),
        ((np.arange(199), None), r"simulation: groups has the shape \(199,\)"),
        ((None, np.arange(200) + float(HUGE)), "data: groups is stored as float64.*no exact integer"),
        ((None, ["a"] * 200), "not integers"),
        ((None, np.arange(200) // 100), "data: its 200 selected rows are grouped into only 2 events"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    x = dijets(0, 100)[0]
    with pytest.raises(ran_hep.InputError, match=message):
        ran_hep.unfold(x, x, x, groups=groups)


def test_group_by_is_exact_and_keeps_runs_and_slices_apart(tmp_path):
    numbers = np.uint64(2**63) + np.arange(200, dtype=np.uint64) // np.uint64(2) % np.uint64(50)
    a, b, data, top = (
        write(tmp_path / f"{k}.root", branches(k, numbers, run=np.arange(200) // 100)) for k in range(4)
    )
    bare = write(tmp_path / "bare.root", branches(5, np.arange(200)))
    keys = {"backgrounds": {"top": {"files": top, "events": 5}}, "group_by": ["run", "event"], "truth": bare}
    found = samples([{"files": a}, {"files": b}], data, **keys)
    assert np.array_equal(found.problem.reco.groups, np.arange(400) // 2)
    assert np.array_equal(found.problem.target.groups, np.arange(400) // 2)
    assert np.array_equal(found.data.groups, np.arange(200) // 2)
    assert not found.problem.notes
    assert "truth: it lacks a branch of 'group_by'" in found.truth_notes[0]
    with pytest.raises(ran_hep.InputError, match=r"data: .*group_by: it has no branch 'run'"):
        make_plan(card(a, bare, group_by=["run", "event"]))


COUNTING = np.arange(600)


@pytest.mark.parametrize(
    ("given", "keys", "warned"),
    [
        (branches(0, HUGE + COUNTING // 2, alike=False), {}, True),
        (branches(0, np.random.default_rng(0).permutation(COUNTING // 2), alike=False), {}, True),
        (branches(0, COUNTING % 300), {}, True),  # all leading jets, and then all second ones
        (branches(0, COUNTING % 300, alike=False), {}, False),  # two jobs, merged
        (branches(0, COUNTING // 2, runNumber=COUNTING % 2), {}, False),
        (branches(0, HUGE + COUNTING[::-1]), {}, False),
        (branches(0, 0 * COUNTING, alike=False), {}, False),
        (branches(0, COUNTING // 2, jet=COUNTING % 2), {"selection": "jet == 0"}, False),
        (branches(0, COUNTING // 2), {"group_by": []}, False),
    ],
)
def test_repeated_event_numbers_are_pointed_out(tmp_path, given, keys, warned):
    a, b, c = (write(tmp_path / f"{k}.root", branches(k, COUNTING, jet=0 * COUNTING)) for k in range(3))
    notes = samples(
        [{"files": [a, b]}, {"files": c}], write(tmp_path / "d.root", given), **keys
    ).problem.notes
    assert [each[:50] for each in notes] == ["data: 300 of 600 selected rows repeat the event nu"] * warned


def test_error_bars_and_predictions_add_an_events_rows_first():
    events = Listed({"x": np.array([0.5, 1.5, 0.5, 0.5])}, np.array([1.0, 2, 3, 4]), np.array([0, 0, 1, 0]))
    on = axis(np.arange(3.0))
    assert filled([on], WeightedSample.listed(events), "x").variances().tolist() == [5**2 + 3**2, 2**2]
    by_event = np.array([[5, 2, 7], [3, 0, 3]])
    found = counted(events, {"x": on}, None)
    assert np.array_equal(found.squares.toarray(), by_event.T @ by_event)
    assert np.array_equal(found.with_whole, by_event.T @ by_event[:, -1])
    groups = np.arange(150_000) % 50_000
    parts = in_whole_events(groups)
    assert len(parts) > 1
    assert sum(len(np.unique(groups[rows])) for rows in parts) == 50_000
