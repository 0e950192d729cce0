"""How the sources are combined, on factors that are made up."""

import numpy as np
import pytest

import ran_hep
from ran_hep.problem.result import Weights
from ran_hep.store.copies import MACROS
from ran_hep.store.trees import root_file, weight_branches, write_tree
from tests.helpers import in_root

X = np.linspace(0.001, 3.999, 400)
BINS = (4, 0, 4)
NAMES = {
    "plain": {"prior": 12, "stat_data": 5, "stat_mc": 5, "training": 3, "a_up": 0, "a_down": 0, "b": 0},
    "own prior": {"fit_prior": 12, "prior": 0, "cUp": 0, "cDown": 0},
    "own pair": {"fit_prior": 12, "prior_up": 0, "prior_down": 0},
    "no draws": {"prior": 0, "fit_prior": 0, "hidden": 0},
    "hidden": {"prior": 12, "hidden": 9},
}


def made_up(counts):
    """Every source is off centre. The closure test finds nothing in the first bin, and much in the last."""
    rng = np.random.default_rng(0)
    nominal = rng.uniform(0.5, 1.5, len(X))
    varied = {
        name: (nominal[:, None] + rng.normal(0.05, 0.3, (len(X), count or 1))).squeeze().astype(np.float32)
        for name, count in counts.items()
    }
    left = np.array([0, 0.001, 0.1, 0.3])[X.astype(int)]
    varied["closure"] = (nominal[:, None] + np.outer(left, [1, -0.5, 2])).astype(np.float32)
    return Weights(nominal, rng.uniform(0.5, 1.5, len(X)), rng.random(len(X)) < 0.9, varied)


def sums(weights, factors):
    own = weights.own_weights * weights.selected
    return np.array([np.histogram(X, 4, (0, 4), weights=own * each)[0] for each in np.atleast_2d(factors.T)])


def mean_square(weights, *names):
    shifts = np.vstack([sums(weights, weights.variations[name]) for name in names])
    shifts -= sums(weights, weights.weights)
    return shifts.T @ shifts / len(shifts)


@pytest.mark.parametrize(("case", "name"), [("plain", "prior"), ("own prior", "fit_prior")])
def test_a_bin_takes_the_larger_of_prior_and_closure(case, name):
    weights = made_up(NAMES[case])
    spectrum, found = ran_hep.histogram(weights, X, bins=BINS)
    prior, closure = np.cov(sums(weights, weights.variations[name]).T), mean_square(weights, "closure")
    assert (np.diag(closure) > np.diag(prior)).tolist() == [False, False, True, True]
    np.testing.assert_allclose(found[name], prior)
    np.testing.assert_allclose(np.diag(found[name] + found["closure"]), np.diag(np.maximum(prior, closure)))
    assert found["closure"][2, 3] ** 2 == pytest.approx(found["closure"][2, 2] * found["closure"][3, 3])
    total = found.pop("total")
    np.testing.assert_allclose(total, sum(found.values()))
    np.testing.assert_allclose(spectrum.variances(), np.diag(total))


@pytest.mark.parametrize(
    ("case", "source", "names"),
    [
        ("own prior", "prior", ["prior"]),
        ("own pair", "prior", ["prior_up", "prior_down"]),
        ("no draws", "fit_prior", ["fit_prior"]),
        ("no draws", "closure", ["closure"]),
        ("no draws", "hidden", ["hidden"]),
    ],
)
def test_a_cards_own_prior_stays_a_variation(case, source, names):
    weights = made_up(NAMES[case])
    found = ran_hep.covariance(weights, (X, BINS))
    np.testing.assert_allclose(found[source], mean_square(weights, *names), atol=1e-12)


def test_hidden_draws_spread_about_their_mean():
    weights = made_up(NAMES["hidden"])
    expected = np.cov(sums(weights, weights.variations["hidden"]).T)
    np.testing.assert_allclose(ran_hep.covariance(weights, (X, BINS))["hidden"], expected)


def test_the_root_macro_combines_them_in_the_same_way(tmp_path):
    expected, code = {}, ""
    for number, counts in enumerate(NAMES.values()):
        weights = made_up(counts)
        with root_file(path := tmp_path / f"{number}.root") as file:
            write_tree(file, "events", [weight_branches(weights) | {"x": X}])
        expected |= {f"{number}{k}": v for k, v in ran_hep.covariance(weights, (X, BINS)).items()}
        code += f"""{{ TFile file("{path}"); TH1D h("h", "", 4, 0, 4);
        for (auto &[name, matrix] : ran_fill(*file.Get<TTree>("events"), "x", h)) {{
            printf("= {number}%s", name.c_str());
            for (int i = 0; i < 16; ++i) printf(" %.12g", matrix(1 + i / 4, 1 + i % 4));
            puts(""); }} }}"""
    lines = [line.split()[1:] for line in in_root(code, MACROS / "ran_weights.C").splitlines() if "=" in line]
    assert {name for name, *_ in lines} == set(expected)
    for name, *values in lines:
        np.testing.assert_allclose(np.array(values, float), expected[name].ravel(), atol=1e-8, err_msg=name)
