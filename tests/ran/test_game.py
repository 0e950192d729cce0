import copy
import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.stats import wasserstein_distance

import ran_hep
from analysis.common import PAPER_BUDGET
from analysis.gaussian import CLOSING
from ran_hep.basis.networks import output_function
from ran_hep.ran import objective
from ran_hep.ran.optimiser import Optimiser
from ran_hep.ran.settings import Training

t = torch.tensor


def test_output_function():
    scores = [-3.0, 0.0, 2.0, 50.0]
    by_hand = [math.log(1 + math.e * math.log(1 + math.exp(s))) for s in scores]
    assert output_function(t(scores)).tolist() == pytest.approx(by_hand, rel=1e-5)


def test_wasserstein_loss_is_normalised_by_the_mean_weight():
    for scale in 1.0, 7.0:
        scores = t([1.0, 2.0, 0.0, 1.0, 5.0])
        shares = objective.signed_shares(scale * t([1.0, 3.0]), t([2.0, 1.0, -1.0]))
        assert objective.wasserstein(scores, shares).item() == pytest.approx((1 + 6) / 4 - (0 + 1 - 5) / 2)
        assert objective.second_moment(scores, shares).item() == pytest.approx((13 / 4 + 26 / 2) / 2)


@pytest.mark.parametrize("kind", ["adam", "rmsprop"])
def test_the_optimiser_is_torchs(kind):
    ours, inputs = torch.nn.Linear(3, 2), torch.arange(12.0).reshape(4, 3).sin()
    theirs = copy.deepcopy(ours)
    own = Optimiser(ours, kind)
    reference = {"adam": partial(torch.optim.Adam, betas=(0.5, 0.99)), "rmsprop": torch.optim.RMSprop}[kind]
    reference = reference(theirs.parameters(), lr=0.01)
    for _ in range(10):
        reference.zero_grad()
        for network in ours, theirs:
            (network(inputs) - 3).square().sum().backward()
        own.step(0.01)
        reference.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("two_sided", (4**2 + 0.5**2) / 2), ("one_sided", 4**2 / 2), ("zero_centred", (25 + 0.25) / 2)],
)
def test_gradient_penalty(kind, expected):
    # The gradient of |x|²/2 is x, and these points have the lengths 5 and 0.5.
    points = t([[3.0, 4.0], [0.3, 0.4]])
    assert objective.gradient_penalty(lambda x: x.square().sum(1) / 2, points, kind).item() == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("training", "tolerance"), [({}, 0.06), ({"polish": False, "steps": 600}, 0.1)], ids=["polished", "game"]
)
def test_learnt_weights_are_the_ratio_of_two_gaussians(training, tolerance):
    rng = np.random.default_rng(0)
    gen, truth = rng.normal(0, 1, 40_000), rng.normal(0.4, 0.85, 40_000)
    reco, data = (each + rng.normal(0, 0.4, 40_000) for each in (gen, truth))
    result = ran_hep.unfold(gen, reco, data, training=training)
    exact = stats.norm.pdf(gen, 0.4, 0.85) / stats.norm.pdf(gen)
    assert np.abs(result.weights - exact).mean() < tolerance < 0.3 * np.abs(1 - exact).mean()


def test_the_generator_ends_at_the_checkpoint_that_fits_held_out_data_best():
    gen, data = np.random.default_rng(0).normal(size=(2, 8000)) + np.array([[0.0], [0.5]])
    restless = {"polish": False, "members": 1, "decay": False, "generator_rate": 0.1, "whiten": False}
    result = ran_hep.unfold(gen, gen, data, training=restless | {"steps": 60, "held_out": 0.5})
    distances = result.history["held_out"]
    assert distances[-1] > distances.min() + 0.06
    assert wasserstein_distance(gen, data, result.weights) == pytest.approx(distances.min(), abs=0.03)


def test_the_variance_penalty_narrows_the_weights():
    gen, data = np.random.default_rng(0).normal(size=(2, 4000)) + np.array([[0.0], [0.7]])
    short = {"polish": False, "members": 1, "steps": 80}
    free, held = (
        ran_hep.unfold(gen, gen, data, training=short | {"variance_penalty": each}).weights
        for each in (0, 10)
    )
    assert held.std() < 0.6 * free.std()


def test_the_paper_recipe_has_the_papers_settings_and_moves_towards_the_data():
    paper = Training.parse("paper", "training")
    assert (paper.batch_size, paper.critic_steps, paper.generator_steps) == (8192, 3, 2)
    assert (paper.optimiser, paper.penalty, paper.polish) == ("rmsprop", "two_sided", False)
    gen, truth = np.random.default_rng(0).normal(size=(2, 5000)) + np.array([[0.0], [1.0]])
    short = {"recipe": "paper", "batch_size": 256, "spectral_norm": True, "critic_rate": 1e-3}
    start = ran_hep.unfold(gen, gen, truth, training=short | {"steps": 1}).weights
    later = ran_hep.unfold(gen, gen, truth, training=short | {"steps": 60}).weights
    assert np.abs(start - 1).mean() < 0.1
    assert wasserstein_distance(gen, truth, later) < 0.8 * wasserstein_distance(gen, truth)


def test_two_departures_let_the_paper_recipe_reach_the_papers_gaussian(tmp_path):
    assert PAPER_BUDGET | {"penalty": "one_sided", "output_function": "exp"} == CLOSING
    gen, truth = np.random.default_rng(0).normal(size=(2, 10_000)) - np.array([[1.0], [0.0]])
    short = {"steps": 120, "batch_size": 256, "generator_rate": 5e-4, "checkpoints": 20}
    result = ran_hep.unfold(gen, gen, truth, training=CLOSING | short)
    assert wasserstein_distance(gen, truth, result.weights) < 0.06  # 0.2 without the departures
    ran_hep.save(result, tmp_path / "model.safetensors")
    np.testing.assert_allclose(ran_hep.load(tmp_path / "model.safetensors")(gen), result.weights, rtol=1e-5)
