import contextlib

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ran_hep import InputError
from ran_hep.card.evaluation import evaluate
from ran_hep.card.expressions import parse

A, B = np.random.default_rng(0).normal(size=(2, 3))
COLUMNS = {
    "a": A,
    "b": B,
    "n": np.array([1, 2, 7], dtype=np.uint8),
    "bad": np.array([np.nan, 1.0, -1.0]),
    "Jet.PT": ak.Array([[30.0, 20.0], [], [50.0]]),
}


def value(text):
    def column(name):
        if name not in COLUMNS:
            raise InputError(name)
        return COLUMNS[name]

    return evaluate(parse(text), column, 3).to_list()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("n > 1 && !(n == 7) || n < 2", [1, 1, 0]),
        ("n > 1 and not n == 7", [0, 1, 0]),
        ("n > 1 & n < 7", [0, 1, 0]),
        ("(n & 2) != 0", [0, 1, 1]),
        ("1 < n < 7", [0, 1, 0]),
        ("n\xa0>\xa01", [0, 1, 1]),
        ("TMath::Abs(n - 2)", [1, 0, 5]),
        ("-n ** 2", [-1, -4, -49]),
        ("2 ^ 3 ^ n / 2 ^ 3 ^ n * 0 + 1 / 2", [0.5, 0.5, np.nan]),
        ("1e-1 * 10 + .5f", [1.5] * 3),
        ("Jet.PT[1]", [20, None, None]),
        ("Jet.PT[0] > 0", [1, 0, 1]),
        ("Sum$(Jet.PT > 25)", [1, 0, 1]),
        ("max(Jet.PT[Jet.PT < 40])", [30, None, None]),
        ("bad > 0", [np.nan, 1, 0]),
        ("isfinite(bad) && bad > 0", [0, 1, 0]),
    ],
)
def test_values(text, expected):
    np.testing.assert_equal(value(text), expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "a.__class__()",
        "lambda: 1",
        "[x for x in a]",
        "a = 1",
        "a; b",
        "eval(a)",
        "",
        "(" * 5000 + "a" + ")" * 4000,
        "-" * 500 + "a",
        "a+" * 4000 + "a",
        "a" * 20_000,
    ],
    ids=lambda text: text[:20],
)
def test_what_is_no_formula_is_refused(text):
    with pytest.raises(InputError):
        parse(text)


OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "<": np.less, ">=": np.greater_equal}
LEAVES = st.sampled_from([("a", A), ("b", B), ("2.5", np.full(3, 2.5))])


def grown(children):
    def binary(left, symbol, right):
        return f"({left[0]} {symbol} {right[0]})", OPERATORS[symbol](left[1], right[1]) * 1.0

    def call(name, inner):
        return f"{name}({inner[0]})", getattr(np, name)(inner[1])

    return st.builds(binary, children, st.sampled_from(list(OPERATORS)), children) | st.builds(
        call, st.sampled_from(["abs", "tanh", "sin", "floor"]), children
    )


@settings(max_examples=60)
@given(st.recursive(LEAVES, grown, max_leaves=8))
def test_agrees_with_numpy(tree):
    np.testing.assert_allclose(value(tree[0]), tree[1], rtol=1e-12)


@settings(max_examples=60)
@given(st.lists(st.tuples(st.sampled_from(["+", "-", "*", "/", "* -"]), st.sampled_from("ab3")), max_size=6))
def test_precedence_is_pythons(terms):
    text = "a" + "".join(f" {symbol} {name}" for symbol, name in terms)
    np.testing.assert_allclose(value(text), eval(text, {"a": A, "b": B}), rtol=1e-12)


WORDS = [*"()[],!-+*/<&^", "a", "n", "Jet.PT", "0", "1.5", "1e999", "||", "max(", "len(", "where(", "pi()"]


@settings(max_examples=400)
@given(st.text(max_size=20) | st.lists(st.sampled_from(WORDS), max_size=8).map(" ".join))
def test_random_text_raises_only_our_error(text):
    with contextlib.suppress(InputError):
        assert len(value(text)) == 3
