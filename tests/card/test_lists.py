"""Lists that an expression makes: literals, ranges and rankings."""

import awkward as ak
import numpy as np
import pytest

from ran_hep import InputError
from ran_hep.card.evaluation import evaluate
from ran_hep.card.expressions import parse

COLUMNS = {
    "x": np.array([1.5, 2.5, 3.5]),
    "pt": ak.Array([[20.0, 50.0, 30.0, 50.0], [], [10.0, np.nan]]),
    "good": ak.Array([[1, 0, 1, 1], [], [1, 0]]),
}


def value(text, events=3):
    return evaluate(parse(text), lambda name: COLUMNS[name][:events], events).to_list()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ranked(pt)", [[1, 3, 2, 0], [], [1, 0]]),
        ("ranked(pt, good)", [[3, 2, 0], [], [0]]),
        ("pt[ranked(pt, good && pt > 15)][1]", [30, None, None]),
        ("pt[[2, 0]]", [[30, 20], [None, None], [None, 10]]),
        ("good[range(1, 3)]", [[0, 1], [None, None], [0, None]]),
        ("2 * [x, pt[0]]", [[3, 40], [5, None], [7, 20]]),
        ("[1, 2] == x + 0.5", [[False, True], [False, False], [False, False]]),
    ],
)
def test_values(text, expected):
    assert value(text) == expected
    assert value(text, events=0) == []


def test_ranking_agrees_with_awkward():
    rng = np.random.default_rng(0)
    counts = rng.poisson(3, 200)
    pt, eta = (ak.unflatten(rng.normal(size=counts.sum()), counts) for _ in range(2))
    found = evaluate(parse("eta[ranked(pt, eta > 0)]"), {"pt": pt, "eta": eta}.get, 200)
    assert found.to_list() == eta[eta > 0][ak.argsort(pt[eta > 0], ascending=False)].to_list()


@pytest.mark.parametrize(
    "text",
    ["ranked(x)", "ranked(pt, 1)", "[pt, x]", "range(3, 1)", "range(0, x)", "range(0, 1e9)", "[]", "[1,"],
)
def test_refused(text):
    with pytest.raises(InputError):
        value(text)
