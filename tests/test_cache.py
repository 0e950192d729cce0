import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ran_hep import InputError
from ran_hep.cache import Cache, digest_of


def entry(number):
    return {"values": np.full(1000, float(number))}


def test_the_least_recently_used_go_first(tmp_path, monkeypatch):
    monkeypatch.setenv("RAN_HEP_CACHE_GB", "2.6e-5")  # three entries
    cache = Cache(tmp_path)
    for key in "abcad":
        cache.remember(key, lambda: entry(1))
    cache.keep("too large", {"values": np.zeros(4000)})
    assert [key for key in [*"abcd", "too large"] if cache.find(key)] == ["a", "c", "d"]


def test_many_small_entries_stay_near_the_limit(tmp_path):
    cache = Cache(tmp_path, 100_000)
    for number in range(600):
        cache.keep(str(number), {"value": np.zeros(1)})
    assert 95_000 < sum(path.stat().st_size for path in tmp_path.iterdir()) < 115_000


def test_abandoned_partial_files_go_and_the_users_own_stay(tmp_path):
    stale, fresh = (tmp_path / f"{digit * 32}.partial" for digit in "01")
    own = [tmp_path / "events.npz", tmp_path / "notes.partial"]
    for path in stale, fresh, *own:
        path.write_bytes(bytes(100))
    for path in stale, *own:
        os.utime(path, (time.time() - 7200,) * 2)
    Cache(tmp_path, 0).keep("a", entry(1))
    assert set(tmp_path.iterdir()) == {fresh, *own}


def test_users_that_evict_each_others_entries_get_the_right_values(tmp_path):
    def use(seed):
        cache, numbers = Cache(tmp_path, 30_000), np.random.default_rng(seed).integers(8, size=100)
        return all((cache.remember(str(k), lambda k=k: entry(k))["values"] == k).all() for k in numbers)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(use, range(4)))
    assert 1 <= len(list(tmp_path.iterdir())) <= 3


@pytest.mark.parametrize("limit", ["20 GB", "-1", "nan"])
def test_a_bad_limit_is_named(limit, tmp_path, monkeypatch):
    monkeypatch.setenv("RAN_HEP_CACHE_GB", limit)
    with pytest.raises(InputError, match=f"RAN_HEP_CACHE_GB is '{limit}'. Give a number of gigabytes"):
        Cache(tmp_path)


def test_a_digest_sees_the_shape_and_the_last_value():
    zeros = np.zeros(200_000)
    assert len({digest_of(each) for each in (zeros, zeros.reshape(-1, 2), np.append(zeros[1:], 1))}) == 3
