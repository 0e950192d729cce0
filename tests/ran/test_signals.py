"""Signals that a smooth fit irons out must come back, with errors that cover."""

import numpy as np
import pytest

import ran_hep
from analysis import problems
from tests.helpers import QUICK


def unfold(case, **options):
    options = case.options | {"training": QUICK, "bootstrap": 20, "ensemble": 0} | options
    return ran_hep.unfold(case.gen, case.reco, case.data, **options)


def mean_and_error(result, values):
    shares = result.own_weights * values / result.own_weights.sum()
    variance = sum(np.var(shares @ each, ddof=1) for each in result.variations.values())
    return shares @ result.weights, np.sqrt(variance)


def check(case, measured):
    """The signal is many errors from the simulation, and the result lies on it."""
    result = unfold(case)
    truth = np.average(measured(case.truth), weights=case.truth_weights)
    found, error = mean_and_error(result, measured(case.gen))
    assert abs(np.average(measured(case.gen), weights=result.own_weights) - truth) > 4 * error
    assert found == pytest.approx(truth, abs=2.5 * error)
    assert result.verdict.status == "good"
    return error


def test_a_wave_beside_idle_features():
    case = problems.asymmetry(3, 30_000, 30_000, size=0.035, extra=4, truth_events=500_000)
    check(case, lambda events: np.cos(2 * events[:, 0]))


def test_a_doubled_tail_beside_idle_features():
    case = problems.falling(0, 12_000, 60_000, index=5, tail=2, log=True, truth_events=100_000)
    error = check(problems.with_spectators(case), lambda events: events[:, 0] > np.log(650))
    poisson = np.sqrt(np.count_nonzero(case.data[:, 0] > np.log(650))) / len(case.data)
    assert error == pytest.approx(poisson, rel=0.3)


def test_a_narrow_bump():
    case = problems.bump(0, 30_000, 30_000, truth_events=500_000)
    check(case, lambda events: np.abs(events[:, 0] - 125) < 5)


def test_a_blob_that_shows_in_two_features_together():
    rng = np.random.default_rng(0)
    gen, nature, truth = (rng.normal(size=(count, 3)) for count in (30_000, 30_000, 600_000))
    for events in nature, truth:
        events[: len(events) // 80, :2] = rng.normal([1, -0.8], 0.15, (len(events) // 80, 2))
    case = problems.Case(gen, rng.normal(gen, 0.1), rng.normal(nature, 0.1), truth, 3)
    check(case, lambda events: np.hypot(events[:, 0] - 1, events[:, 1] + 0.8) < 0.4)


@pytest.mark.parametrize("place", [0, np.pi])
def test_a_blob_where_an_angle_starts_or_ends(place):
    rng = np.random.default_rng(2)

    def draw(count, share):
        smooth = np.c_[rng.uniform(-np.pi, np.pi, count), rng.normal(size=count)]
        return np.where(
            rng.random((count, 1)) < share, rng.normal([place, 0.7], [0.2, 0.15], (count, 2)), smooth
        )

    def smear(events):
        angle, other = rng.normal(events, 0.05).T
        return np.c_[problems.wrapped(angle), other]

    gen, truth = draw(30_000, 0), draw(30_000, 0.012)
    case = problems.Case(gen, smear(gen), smear(truth), truth, 2, options=problems.angles(0))
    check(case, lambda x: (np.abs(problems.wrapped(x[:, 0] - place)) < 0.35) & (np.abs(x[:, 1] - 0.7) < 0.25))


def test_an_angle_has_no_seam():
    case = problems.asymmetry(0, 6000, 6000, size=0.1, harmonic=1, truth_events=0)
    model = unfold(case, bootstrap=0).model
    below, above, turned = model([[np.pi - 1e-4, 0], [-np.pi + 1e-4, 0], [3 * np.pi - 1e-4, 0]])
    assert [above, turned] == pytest.approx([below, below], rel=1e-3)
    assert below == pytest.approx(0.8, abs=0.08)


def test_what_the_detector_cannot_see_has_an_error_from_the_prior():
    rng = np.random.default_rng(0)
    gen, nature = rng.normal(size=(2, 6000, 2))
    case = problems.Case(gen, rng.normal(gen[:, :1], 0.1), rng.normal(nature[:, :1], 0.1), nature, 2)
    seen, unseen = (gen.T @ unfold(case).variations["prior"] / 6000).std(1)
    assert unseen > 3 * seen


def test_repeated_events_are_named_and_their_noise_is_not_fitted():
    rng = np.random.default_rng(0)
    gen, nature = rng.normal(size=(2, 8000, 3))
    arrays = gen, rng.normal(gen, 0.5), rng.normal(nature, 0.5)
    once = ran_hep.unfold(*arrays, training=QUICK)
    with pytest.warns(ran_hep.UnfoldingWarning) as caught:
        repeated = ran_hep.unfold(*(np.tile(each, (6, 1)) for each in arrays), training=QUICK)
    assert any("scatters 2." in str(each.message) for each in caught)
    assert once.verdict.status == "good"
    assert repeated.weights.std() < 2 * once.weights.std()


def test_a_faint_bump_after_a_game_whose_units_hardly_vary():
    case = problems.bump(0, share=0.007, truth_events=0)
    result = ran_hep.unfold(case.gen, case.reco, case.data)
    assert result.verdict.status == "good"
    assert result.model([125.0]) > 1.05
