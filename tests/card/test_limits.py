"""Cards that would take long to check are refused."""

import numpy as np
import pytest

from ran_hep.card.evaluation import evaluate
from ran_hep.card.expressions import parse
from ran_hep.card.loading import load_card, read_text
from ran_hep.card.model import Card
from ran_hep.errors import InputError

START = "data: b.root\nobservables: [x]\n"
SUMS = ", ".join(f"a{i}: 'min({'1,' * 4000}{i})'" for i in range(30))
CARDS = {
    "digits": ("simulation: a\nseed: " + "1" * 19_000 + "x", "seed: .* is not accepted"),
    "more-digits": ("seed: " + "1" * 10**6 + "x", "a value has 1000001 characters"),
    "sum-digits": ("simulation: {files: a, sum_of_weights: " + "1" * 19_000 + "x}", "names no record"),
    "sum-dots": ("simulation: {files: a, sum_of_weights: '" + "." * 19_000 + "['}", "names no record"),
    "base-60": ("seed: !!float " + "1:" * 5000 + "1", "could not convert"),
    "long-aliases": ("a: &a " + "x" * 10_000 + "\nb: [" + "*a," * 500 + "]", "aliases written out"),
    "samples": ("simulation: [{fils: a}" + ",a" * 11_000 + "]", "has 11001 entries"),
    "friends": ("simulation: [" + "{files: a, friends: [b, c]}," * 4000 + "]", "too many sections"),
    "negation": ("simulation: a\nselection: ! bad", "Put the value in quotes"),
    "first-fault": ("simulation: [{fils: a}, {trees: a}]", "unknown key 'fils'"),
    "expressions": ("simulation: a\nuncertainties: {stress: {" + SUMS + "}}", "too many sections"),
    "directives": ("%TAG " * 30, "%TAG directives"),
}


@pytest.mark.parametrize("name", CARDS)
def test_costly_cards_are_refused(tmp_path, name):
    text, message = CARDS[name]
    (tmp_path / "card.yaml").write_text(START + text)
    with pytest.raises(InputError, match=message):
        load_card(tmp_path / "card.yaml", Card)


def test_a_card_with_all_the_variations_allowed_is_accepted():
    variations = {f"v{i}": {"reco": {n: f"{n} * (1 + s{i})" for n in "abcde"}} for i in range(1000)}
    given = {
        "simulation": "a",
        "data": "b",
        "observables": ["x"],
        "uncertainties": {"variations": variations},
    }
    assert len(load_card(given, Card)[0].uncertainties.variations) == 1000


def test_merged_keys_give_way_to_earlier_and_own_ones():
    text = "a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {x: 010, <<: [*a, *b], w: !!str 1e3}"
    assert read_text(text, "card")["c"] == {"x": 10, "y": 1, "z": 2, "w": "1e3"}


def test_nested_indices_are_evaluated_once():
    tree = parse("x[" + "0[" * 40 + "0" + "]" * 41)
    assert evaluate(tree, lambda _: np.array([[3, 4]]), 1).to_list() == [3]
