import numpy as np
import pytest

import ran_hep
from ran_hep import InputError, UnfoldingWarning
from tests.arrays import CASE, spoilt, unfold


def test_a_few_broken_events_are_dropped_and_sentinels_pointed_out():
    with pytest.warns(UnfoldingWarning, match="3 of 6000 events hold NaN"):
        result = unfold(reco=spoilt(CASE.reco, 3, np.inf))
    assert result.weights[:3].tolist() == [1, 1, 1]
    assert not result.selected[:3].any()
    with pytest.warns(UnfoldingWarning, match="exactly -999 in 100 selected"):
        unfold(reco=spoilt(CASE.reco, 100, -999))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reco": CASE.reco[:-1]}, "reco has 5999 rows"),
        ({"data": CASE.data[:, 0]}, "data has 1 features"),
        ({"data": spoilt(CASE.data, 500)}, "500 of 6000"),
        ({"data": 1000 * CASE.data}, "MeV"),
        ({"weights": -np.ones(6000)}, "sum to -6000"),
        ({"data_weights": np.append(np.ones(5999), np.nan)}, "entry 5999"),
        ({"gen_pass": np.zeros(6000)}, "keeps 0 events"),
        ({"backgrounds": {"top": ran_hep.Background(CASE.data, events=7000)}}, "top 7000"),
        ({"method": "rann"}, "method"),
        ({"device": "gpu"}, "'gpu' is unknown"),
        ({"training": {"step": 3}}, "Did you mean 'steps'"),
        ({"bootstrap": 1}, "no spread"),
        ({"closure": True, "stress": {"odd": CASE.gen[:, 0]}}, "stress odd"),
        ({"method": "omnifold", "backgrounds": {"top": CASE.data[:50]}}, "omnifold does not subtract"),
        ({"method": "omnifold", "weights": CASE.gen[:, 0] + 1}, "omnifold takes no negative"),
        ({"method": "ibu", "gen": CASE.gen[:, 0]}, "ibu pairs features"),
        ({"method": "ibu", "bootstrap": 5}, "retrain"),
        ({"method": "moments", "nuisances": {"x": CASE.reco}}, "cannot fit nuisance"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_arrays_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        unfold(**options)
