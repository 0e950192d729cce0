"""Expressions against real TTreeFormula; and against awkward or Python's integers where it has no answer."""

import operator
import random

import awkward as ak
import numpy as np
import pytest
import uproot

from ran_hep import InputError
from ran_hep.card.evaluation import evaluate
from ran_hep.card.expressions import FUNCTIONS, parse

EVENTS = 24


def made():
    rng = np.random.default_rng(1)
    jets, gens = rng.integers(0, 4, EVENTS), rng.integers(1, 4, EVENTS)
    total = jets.sum()
    return {
        "x": rng.normal(0, 2, EVENTS),
        "f": rng.normal(0, 2, EVENTS).astype("f4"),
        "n": rng.integers(-9, 9, EVENTS).astype("i4"),
        "k": rng.integers(0, 3, EVENTS).astype("u1"),
        "w": rng.integers(0, 2**32, EVENTS).astype("u4"),
        "ok": rng.random(EVENTS) < 0.5,
        "m": rng.normal(size=(EVENTS, 2, 3)),
        "pt": ak.unflatten(rng.exponential(3, total), jets),
        "eta": ak.unflatten(rng.normal(size=total).astype("f4"), jets),
        "idx": ak.unflatten(rng.integers(0, gens.repeat(jets)).astype("i2"), jets),
        "gen": ak.unflatten(rng.exponential(3, gens.sum()), gens),
    }


COLUMNS = made()


def ours(text, columns=COLUMNS):
    events = len(next(iter(columns.values())))
    return evaluate(parse(text), columns.__getitem__, events).to_list()


@pytest.fixture(scope="module")
def agrees(tmp_path_factory):
    import ROOT

    path = tmp_path_factory.mktemp("formula") / "events.root"
    with uproot.recreate(path) as file:
        types = {
            name: each.type.content if isinstance(each, ak.Array) else np.dtype((each.dtype, each.shape[1:]))
            for name, each in COLUMNS.items()
        }
        file.mktree("events", types).extend(COLUMNS)
    with ROOT.TFile(str(path)) as file:
        tree = file.Get("events")

        def check(text):
            formula = ROOT.TTreeFormula("formula", text, tree)
            assert formula.GetNdim(), text
            for entry, value in enumerate(ours(text)):
                tree.LoadTree(entry)
                theirs = [formula.EvalInstance(each) for each in range(formula.GetNdata())]
                found = [] if value is None else value if isinstance(value, list) else [value]
                assert found == pytest.approx(theirs, rel=1e-9, abs=1e-9), (text, entry)

        yield check


FORMS = """
-x^2; x**2*3; 2^-n*3; x^-1; !n+1; !n==1; n/2; 8/x/2*3; n-2-k; x- -1; -n%3; n*5%3; n+5%3; w%7; k-2; ok+ok
n>0&x>1; x>1|n<0; w&6|1; k|6&1; (w&0x10)!=0; w>>3&1; w&1<<4; k<<2; ok||k&&n>0; x>0?1:n<0?2:3; f==0.1; 010
pt; pt[]; pt[0]; pt[2]; gen[1-1]; x[0]; pt[1]*gen[0]; gen[idx]; gen[idx[0]]; gen[Length$(gen)-1]; pt/gen[idx]
m[1]; m[1][2]; m[][1]; m[1][]; m[ok*1][k]; Sum$(m); Max$(m); Min$(m[1]); Length$(m); Sum$(gen[idx])
Max$(pt); Min$(pt); Max$(-pt); Max$(pt)<3; Sum$(pt>2); Length$(pt>2); Sum$(x); Max$(x); Length$(x)
Sum$(pt[1]); Max$(pt[1]); Length$(pt[1]); Sum$(pt>pt[1]); Sum$(pt+gen[1]); Alt$(pt[1],-1); Alt$(pt[2],x)
MaxIf$(pt,eta>0); MinIf$(pt,eta>0); MinIf$(pt,ok); MaxIf$(x,ok); int(x); int(x)%2; fmod(x,2); sq(x); min(x,n)
TMath::Max(x,f); TMath::Pi(); TMath::ATan2(x,f); atan2(x,f); pow(x,2); TMath::Power(2,n); TMath::Hypot(x,f)
TMath::Floor(x); TMath::Ceil(x); fabs(x); TMath::Abs(n); sqrt(pt); exp(x); log(pt); log10(pt); TMath::Log2(pt)
sin(x); cos(x); tan(x); sinh(x); cosh(x); tanh(x); asin(x/9); acos(x/9); atan(x); asinh(x); acosh(pt+1)
atanh(x/9); ok*3; 1.e1; TMath::IsNaN(x); TMath::Finite(x)
"""


def test_every_form_is_roots(agrees):
    for text in FORMS.strip().replace("\n", ";").split(";"):
        agrees(text.strip())


# No index in here depends on the event: ROOT 6.40 gets `(x >= f ? 2.5 : m[1][k]) < m[1][k]` wrong.
RULES = {
    "S": "x; f; 2.5; I; (B); S + S; S - S; S * S; S / (1 + abs(S)); (-x); (S)^2; (B ? S : S); min(S, S); "
    "max(S, S); tanh(S); Sum$(L); Max$(L); Min$(L); MaxIf$(L, eta > 0); Alt$(pt[1], x); m[1][2]; gen[0]",
    "I": "n; k; 3; (U); (I + I); (I * I); ((I) % 4); Length$(pt); Sum$(L > 1.01)",
    "U": "k; 5; (w & 255); (U | U); (U & U); (U >> 1); (U << 2)",
    "B": "ok; S < S + 0.123; x >= f; n == I; k != I; B && B; B || B; !(B)",
    "L": "pt; eta; gen[idx]; (L + L); (L * x); abs(L); (L - n)",
}


def grown(kind, rng, depth):
    rules = RULES[kind].split("; ")
    if depth == 0:
        rules = [each for each in rules if not set(each.replace("Length", "")) & set(RULES)]
    rule = rng.choice(rules).replace("Sum$", "§").replace("Length$", "¶").replace("If$", "¤")
    text = "".join(grown(each, rng, depth - 1) if each in RULES else each for each in rule)
    return text.replace("§", "Sum$").replace("¶", "Length$").replace("¤", "If$")


def test_random_expressions_are_roots(agrees):
    rng = random.Random(0)
    for _ in range(300):
        agrees(grown(rng.choice("SSBIL"), rng, 3))


PT, ETA, IDX, GEN, X, N = (COLUMNS[name] for name in ("pt", "eta", "idx", "gen", "x", "n"))
M = ak.from_regular(COLUMNS["m"], axis=None)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("pt[eta > 0]", lambda: PT[ETA > 0]),
        ("pt[~(eta > 0) | (pt > 2)]", lambda: PT[~(ETA > 0) | (PT > 2)]),
        ("pt[(eta > 0) * (pt > 2)]", lambda: PT[(ETA > 0) * (PT > 2)]),
        ("gen[idx][0]", lambda: ak.firsts(GEN[IDX])),
        ("gen[idx[eta > 0]]", lambda: GEN[IDX[ETA > 0]]),
        ("gen[optional(idx)]", lambda: GEN[IDX]),
        ("gen[-1]", lambda: GEN[:, -1]),
        ("pt[-2]", lambda: ak.firsts(PT[:, ::-1][:, 1:])),
        ("m[m > 0]", lambda: M[M > 0]),
        ("m[m[][0] > 0]", lambda: M[M[:, :, 0] > 0]),
        ("m[][-1] * x", lambda: M[:, :, -1] * X),
        ("max(m)", lambda: ak.max(M, axis=-1)),
        ("min(pt)", lambda: ak.min(PT, axis=1)),
        ("len(pt[pt > 2])", lambda: ak.num(PT[PT > 2])),
        ("sum(idx * idx[1])", lambda: ak.sum(IDX * ak.firsts(IDX[:, 1:]), axis=1)),
        ("any(pt > 2)", lambda: ak.any(PT > 2, axis=1)),
        ("all(pt > 2)", lambda: ak.all(PT > 2, axis=1)),
        ("where(eta > 0, pt, x)", lambda: ak.where(ETA > 0, PT, X)),
        ("(x - np.pi) % (2 * pi())", lambda: (X - np.pi) % (2 * np.pi)),
        ("n // 2 + mod(n, 4)", lambda: N // 2 + N % 4),
        ("n & ~6", lambda: N & ~6),
        ("~n & 6", lambda: ~N & 6),
        ("n >> 1", lambda: N >> 1),
        ("1 << k + 1", lambda: 1 << COLUMNS["k"] + 1),
    ],
)
def test_where_root_has_no_answer_it_is_awkwards(text, expected):
    assert ours(text) == ak.to_list(expected())
    assert ours(text, {name: each[:0] for name, each in COLUMNS.items()}) == []


EXACT = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "&": operator.and_, "|": operator.or_,
    "//": operator.floordiv, "%": lambda a, b: abs(a) % abs(b) * (-1 if a < 0 else 1),
    "<": operator.lt, "==": operator.eq, ">=": operator.ge, "!=": operator.ne,
}  # fmt: skip
WORDS = {
    "u": np.array([2**64 - 1, 2**63 + 1, 2**60 + 1, 2**53 + 1, 3], "u8"),
    "s": np.array([-1, -(2**63), 2**60, 2**53 + 1, 2**63 - 1], "i8"),
    "t": np.array([2**62 - 1, 1 - 2**62, 2**32, 2**53, 7], "i8"),
    "b": np.array([255, 1, 2, 200, 3], "u1"),
}


@pytest.mark.parametrize("symbol", EXACT)
def test_integers_are_exact(symbol):
    for left in WORDS:
        for right in WORDS:
            for event, pair in enumerate(zip(WORDS[left].tolist(), WORDS[right].tolist(), strict=True)):
                text = f"({left} {symbol} {right}) - {int(EXACT[symbol](*pair))}"
                assert ours(text, WORDS)[event] == 0, text


ODD = WORDS | {
    "words": ak.unflatten(WORDS["u"], [2, 0, 1, 1, 1]),
    "pt": ak.Array([[1.0, 2.0], [], [np.nan, 5.0], None, [3.0]]),
    "link": ak.Array([[1, -1, 7], [0], [1], [0], []]),
    "flag": np.array([0, 1, 0, 1, 1], "i4"),
    "float": np.full(5, 0.1, "f4"),
    **dict.fromkeys(("a.b.c", "true", "a b/c[3]", "not"), np.arange(5)),
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("u", WORDS["u"].tolist()),
        ("u & 1", [1] * 5),
        ("optional(u) & 0b1", [1] * 5),
        ("u >> 63", [1, 1, 0, 0, 0]),
        ("(u & 1ULL << 63) != 0", [1, 1, 0, 0, 0]),
        ("(s & 0x8000000000000000) != 0", [1, 1, 0, 0, 0]),
        ("u << 60 >> 60", [15, 1, 1, 1, 3]),
        ("u == 2^60 + 1", [0, 0, 1, 0, 0]),
        ("u > 9007199254740992.0", [1, 1, 1, 1, 0]),
        ("where(b > 2, u, abs(s)) % 2", [1, 0, 0, 1, 1]),
        ("max(words) % 10", [5, None, 7, 3, 3]),
        ("Sum$(words) % 10", [4, 0, 7, 3, 3]),
        ("words[0] & 1", [1, 0, 1, 1, 1]),
        ("b % (b - 1)", [1, np.nan, 0, 1, 1]),
        ("pt[link]", [[2, None, None], [None], [5], [None], []]),
        ("pt[link[1]]", [None] * 5),
        ("pt[pt > pt[1] - 1]", [[2], [], [5], None, []]),
        ("any(pt > 4)", [0, 0, 1, None, 0]),
        ("all(pt > 4)", [0, 1, np.nan, None, 0]),
        ("Max$(pt)", [2, 0, np.nan, 0, 3]),
        ("~flag", [1, 0, 1, 0, 0]),
        ("~flag & ~flag", [1, 0, 1, 0, 0]),
        ("float == 0.1f", [1] * 5),
        ("a.b.c + `true` + `a b/c[3]` + `not` + `a.b.c`", [0, 5, 10, 15, 20]),
    ],
)
def test_values_at_the_edges(text, expected):
    np.testing.assert_equal(ours(text, ODD), expected)


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("pt[gen > 0]", "different lengths"),
        ("pt + gen", "different lengths"),
        ("pt[eta]", "could be a mask"),
        ("pt[idx & 1]", "could be a mask"),
        ("pt[(eta > 0) + (pt > 1)]", "could be a mask"),
        ("pt[x > 0]", "one flag an event"),
        ("pt[x]", "not an index"),
        ("pt[0.5]", "not an index"),
        ("pt[m > 0]", "less deep"),
        ("pt[:, 0]", "no slices"),
        ("pt[0].x", "name whole"),
        ("~n", "no flag"),
        ("(x > 0) ^ ok", "!="),
        ("w & 4 == 4", "Add brackets"),
        ("x % 2", "mod"),
        ("w * 1e10 & 1", "last bits"),
        ("w << 64", "0 to 63"),
        ("np.max(pt, 1)", "axis"),
        ("Alt$(pt, 0)", "Pick an entry"),
    ],
)
def test_what_has_two_meanings_is_refused(text, remedy):
    with pytest.raises(InputError, match=remedy):
        ours(text)


def test_any_operands_give_values_or_our_error():
    rng = random.Random(2)
    names = [*list(ODD)[:9], "0", "-1", "1e999", "true", "2.5", "(pt > 1)", "pt[1]", "(pt[0] > 1)", "u*u*u*u"]
    forms = [f"{{}} {symbol} {{}}" for symbol in (*EXACT, "/", "^", "<<", ">>", "&&", "||", "& ~")]
    forms += [f"{name}({', '.join(['{}'] * n)})" for name, sizes in FUNCTIONS.items() for n in sizes]
    for form in [*forms, "({})[{}]", "({})[{}]", "({})[][{}]", "~{}", "!{}", "-{}"] * 12:
        text = form.format(*(f"({rng.choice(names)})" for _ in range(3)))
        try:
            assert len(ours(text, ODD)) == 5, text
        except InputError:
            continue
