import numpy as np
import pytest

from ran_hep import UnfoldingWarning
from tests.arrays import CASE, unfold


def test_data_that_no_weights_can_match_fail():
    # The data are narrower than the detector's resolution.
    with pytest.warns(UnfoldingWarning, match="The fit failed"):
        assert unfold(data=0.3 * CASE.truth).verdict.status == "failed"


def test_data_beyond_the_simulation_are_flagged():
    data = CASE.data + 8 * (np.arange(6000) % 10 == 0)[:, None]
    with pytest.warns(UnfoldingWarning, match="does not cover the data: 10.0%"):
        assert unfold(data=data).verdict.status == "failed"


def test_a_result_that_rests_on_one_event_fails_although_it_fits():
    gen, reco, data = (np.array(each) for each in (CASE.gen, CASE.reco, CASE.data))
    gen[0] = reco[0] = data[::5] = 6
    with pytest.warns(UnfoldingWarning, match="One event carries"):
        verdict = unfold(gen, reco, data).verdict
    assert verdict.goodness.p_value > 0.01
    assert verdict.uncovered == 0
    assert verdict.status == "failed"
