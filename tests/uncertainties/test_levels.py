"""A weight for each level, and families of variations."""

from dataclasses import replace

import numpy as np
import pytest

import ran_hep
from analysis import cases
from ran_hep.methods import Fitter
from ran_hep.problem.build import Paired, Rows, Systematic, build_problem
from ran_hep.problem.problem import Family
from ran_hep.ran.settings import Training
from ran_hep.solving import solve
from ran_hep.uncertainties.settings import Replicas
from ran_hep.workers import Workers
from tests.helpers import QUICK


@pytest.mark.parametrize("method", ["ran", "ibu"])
def test_a_scale_factor_corrects_the_efficiency_and_leaves_the_particle_level(method):
    case, rng = cases.gaussian(0, 20_000), np.random.default_rng(1)
    kept = rng.random(len(case.data)) < np.where(case.data[:, 0] > 0, 0.5, 0.9)
    options = {"reco_weights": np.where(case.reco[:, 0] > 0, 0.5, 0.9), "normalise": "data", "method": method}
    result = ran_hep.unfold(case.gen, case.reco, case.data[kept], training=QUICK, **options)
    assert result.fiducial_yield == pytest.approx(len(case.truth), rel=0.015)
    assert np.average(case.gen[:, 0], weights=result.weights) == pytest.approx(case.truth.mean(), abs=0.03)


def test_members_of_a_family_agree_with_fits_of_their_own_and_combine_by_its_rule():
    case = cases.gaussian(0, 8000)
    ones, every = np.ones(len(case.gen)), np.ones(len(case.gen), bool)
    gen, reco, data = (Rows("", each, every, ones, ["x"]) for each in (case.gen, case.reco, case.data))
    changes = [
        Systematic(replace(reco, weights=1.1 + slope * np.tanh(case.reco[:, 0]))) for slope in (0.1, -0.05)
    ]
    rules = "envelope", "rms", "hessian"
    problem = build_problem(
        Paired(gen, reco),
        data,
        variations={f"{name}{k}": each for name in (*rules, "alone") for k, each in enumerate(changes)}
        | {"luminosity": Systematic(data_scale=1.02)},
        families={rule: Family([f"{rule}0", f"{rule}1"], rule) for rule in rules},
        **{key: {} for key in ("backgrounds", "nuisances", "stress")},
        normalise="data",
    )
    result = solve(problem, Fitter("ran", Training.parse(QUICK, ""), 0), Replicas(), Workers(1))
    spectrum, covariance = ran_hep.histogram(result, case.gen[:, 0], bins=[-3, -0.5, 0.5, 3])
    errors = {name: np.sqrt(np.diag(each)) for name, each in covariance.items()}
    assert errors["envelope"] == pytest.approx(np.maximum(errors["alone0"], errors["alone1"]), rel=0.1)
    assert errors["hessian"] == pytest.approx(np.hypot(errors["alone0"], errors["alone1"]), rel=0.1)
    assert (errors["rms"] < errors["envelope"]).all()
    assert errors["luminosity"] == pytest.approx(spectrum.values() * 0.02 / 1.02, rel=0.01)
