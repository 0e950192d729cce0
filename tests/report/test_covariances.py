"""How the sources are combined, on factors that are made up."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import ran_hep
from ran_hep.problem.result import Weights
from ran_hep.store.copies import MACROS
from ran_hep.store.trees import root_file, weight_branches, write_sources, write_tree
from tests.helpers import in_root

X = np.linspace(0.001, 3.999, 400)
BINS = (4, 0, 4)
TAKEN = ["closure", "training", "stat_data", "stat_mc", "sumw2", "total", "x"]
NAMES = {
    "plain": {"prior": 12, "stat_data": 5, "stat_mc": 5, "training": 3, "a_up": 0, "a_down": 0, "b": 0},
    "own prior": {"fit_prior": 12, "prior": 0, "cUp": 0, "cDown": 0},
    "own pair": {"fit_prior": 12, "prior_up": 0, "prior_down": 0},
    "no draws": {"prior": 0, "fit_prior": 0, "hidden": 0},
    "hidden": {"prior": 12, "hidden": 9},
    "pairs": {"prior": 12, "x": 0} | {f"{stem}_{way}": 0 for stem in TAKEN for way in ("up", "down")},
    "no closure": {"prior": 12, "closure_up": 0, "closure_down": 0},
    "family prior": {"prior": 4, "fit_prior": 12, "hidden": 3},
    "family alone": {"prior": 4},
    "unlike rules": {"a_up": 3, "a_down": 3, "b_up": 3, "b_down": 3},
}
COMBINE = {
    "family prior": {"prior": "hessian", "hidden": "hessian"},
    "family alone": {"prior": "hessian"},
    "unlike rules": {"a_up": "hessian", "a_down": "envelope", "b_up": "hessian", "b_down": "hessian"},
}


def made_up(case):
    """Every source is off centre. The closure test finds nothing in the first bin, and much in the last."""
    rng = np.random.default_rng(0)
    nominal = rng.uniform(0.5, 1.5, len(X))
    varied = {
        name: (nominal[:, None] + rng.normal(0.05, 0.3, (len(X), count or 1))).squeeze().astype(np.float32)
        for name, count in NAMES[case].items()
    }
    left = np.array([0, 0.001, 0.1, 0.3])[X.astype(int)]
    if case != "no closure":
        varied["closure"] = (nominal[:, None] + np.outer(left, [1, -0.5, 2])).astype(np.float32)
    own = rng.uniform(0.5, 1.5, len(X))
    return Weights(nominal, own, rng.random(len(X)) < 0.9, varied, combine=COMBINE.get(case, {}))


def sums(weights, factors):
    own = weights.own_weights * weights.selected
    return np.array([np.histogram(X, 4, (0, 4), weights=own * each)[0] for each in np.atleast_2d(factors.T)])


def mean_square(weights, *names):
    shifts = np.vstack([sums(weights, weights.variations[name]) for name in names])
    shifts -= sums(weights, weights.weights)
    return shifts.T @ shifts / len(shifts)


@pytest.mark.parametrize(
    ("case", "name"), [("plain", "prior"), ("own prior", "fit_prior"), ("family prior", "fit_prior")]
)
def test_a_bin_takes_the_larger_of_prior_and_closure(case, name):
    weights = made_up(case)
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
        ("family alone", "closure", ["closure"]),
        ("no closure", "closure_pair", ["closure_up", "closure_down"]),
        *(("pairs", f"{stem}_pair", [f"{stem}_up", f"{stem}_down"]) for stem in TAKEN),
    ],
)
def test_a_variation_has_its_own_error_whatever_its_name(case, source, names):
    weights = made_up(case)
    found = ran_hep.covariance(weights, (X, BINS))
    np.testing.assert_allclose(found[source], mean_square(weights, *names), atol=1e-12)


@pytest.mark.parametrize(
    ("case", "source", "names"),
    [
        ("family prior", "prior", ["prior"]),
        ("family prior", "hidden", ["hidden"]),
        ("unlike rules", "a_up", ["a_up"]),
        ("unlike rules", "b", ["b_up", "b_down"]),
    ],
)
def test_a_family_follows_its_rule_whatever_its_name(case, source, names):
    weights = made_up(case)
    members = sum(NAMES[case][name] for name in names)
    found = ran_hep.covariance(weights, (X, BINS))
    np.testing.assert_allclose(found[source], members * mean_square(weights, *names))


def test_a_pair_named_like_replicas_is_no_bootstrap():
    assert {"sumw2", "stat_mc_pair"} <= set(made_up("pairs").sources) - {"stat_mc", "stat_data"}


def test_the_sources_follow_a_users_changes():
    weights = made_up("plain")
    fewer = replace(weights, variations={k: weights.variations[k] for k in ("a_up", "closure")})
    found = ran_hep.covariance(fewer, (X, BINS))
    assert set(found) == {"sumw2", "a_up", "closure", "total"}
    np.testing.assert_allclose(found["closure"], mean_square(weights, "closure"))
    assert replace(made_up("family alone"), combine={"prior": "rms"}).sources["prior"].rule == "rms"


def test_hidden_draws_spread_about_their_mean():
    weights = made_up("hidden")
    expected = np.cov(sums(weights, weights.variations["hidden"]).T)
    np.testing.assert_allclose(ran_hep.covariance(weights, (X, BINS))["hidden"], expected)


def test_the_root_macro_combines_them_in_the_same_way(tmp_path):
    expected = {}
    for number, (case, table) in enumerate(product(NAMES, [True, False])):
        weights = made_up(case)
        with root_file(tmp_path / f"{number}.root") as file:
            write_tree(file, "events", [weight_branches(weights) | {"x": X}])
            if table:
                write_sources(file, weights.sources.values())
            elif weights.combine:  # as format 2 has it
                file["ran_combine"] = "".join(f"{name}\t{rule}\n" for name, rule in weights.combine.items())
        expected |= {f"{number}{k}": v for k, v in ran_hep.covariance(weights, (X, BINS)).items()}
    code = f"""for (int n = 0; n <= {number}; ++n) {{
        TFile file(Form("{tmp_path}/%d.root", n)); TH1D h("h", "", 4, 0, 4);
        for (auto &[name, matrix] : ran_fill(*file.Get<TTree>("events"), "x", h)) {{
            printf("= %d%s", n, name.c_str());
            for (int i = 0; i < 16; ++i) printf(" %.12g", matrix(1 + i / 4, 1 + i % 4));
            puts(""); }} }}"""
    lines = [line.split()[1:] for line in in_root(code, MACROS / "ran_weights.C").splitlines() if "=" in line]
    assert {name for name, *_ in lines} == set(expected)
    for name, *values in lines:
        np.testing.assert_allclose(np.array(values, float), expected[name].ravel(), atol=1e-8, err_msg=name)
