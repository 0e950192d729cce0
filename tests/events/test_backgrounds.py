"""Backgrounds follow the simulation's variations, and have samples and nuisance parameters of their own."""

import awkward as ak
import numpy as np
import pytest
import uproot

import ran_hep
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import make_plan
from ran_hep.workers import Workers
from tests.events.test_ntuples import save
from tests.helpers import QUICK

N = 300
RNG = np.random.default_rng(0)
TRUE, OTHER, MC = RNG.normal(size=N), RNG.normal(-0.5, 1, N), RNG.uniform(0.5, 1.5, N)
SCALES = 1 + np.outer(RNG.uniform(size=N), [0.0, 0.04, -0.02])


def ntuple(path, x, members=3):
    columns = {
        "event": np.arange(N),
        "gen_x": x,
        "x_NOSYS": x + 0.01,
        "x_JES": x + 0.3,
        "up_x_NOSYS": x + 0.3,
    }
    columns |= {"mc": MC, "sf_NOSYS": np.full(N, 0.8), "sf_ID": np.full(N, 0.88)}
    columns |= {"scales": ak.from_regular(SCALES[:, :members])}
    shifted = {key: each[::-1] for key, each in (columns | {"x_NOSYS": x + 0.3}).items()}
    return {"files": save(path, nominal=columns, JER=shifted), "tree": "nominal"}


@pytest.fixture(scope="module")
def card(tmp_path_factory):
    folder = tmp_path_factory.mktemp("backgrounds")
    weight = {"weight": {"gen": "mc", "reco": "mc * sf_NOSYS"}}
    np.savez(folder / "data.npz", x_NOSYS=np.r_[TRUE, OTHER[:100]])
    np.savez(folder / "fakes.npz", x_NOSYS=OTHER[::-1])
    return {
        "simulation": ntuple(folder / "mc.root", TRUE) | weight | {"match": "event"},
        "data": str(folder / "data.npz"),
        "backgrounds": {
            "top": ntuple(folder / "top.root", OTHER) | weight | {"cross_section": 0.1},
            "fakes": {"files": str(folder / "fakes.npz"), "events": 10},
        },
        "luminosity": 1,
        "observables": {"x": {"reco": "x_NOSYS"}},
        "selection": {"reco": "x_NOSYS > -1"},
    }


def problem_of(card, **variations):
    with Workers(1) as pool:
        plan = make_plan(card | {"uncertainties": {"variations": variations}})
        return read_samples(plan, pool, cache=False).problem


def is_top(events, shift=0.01, factor=1.0):
    kept = OTHER + shift > -1
    weights = 100 * 0.8 * MC * factor / MC.sum()
    return np.array_equal(events.features[:, 0], OTHER[kept] + shift) and np.allclose(
        events.weights, weights[kept]
    )


def test_a_background_follows_what_its_files_hold(card):
    problem = problem_of(
        card,
        suffix={"suffix": "JES"},
        tree={"tree": "JER"},
        prefix={"reco": "up_"},
        replaced={"reco": {"x_NOSYS": "x_JES"}},
        factor={"suffix": "ID"},
        weight={"weight": {"reco": "mc * sf_ID"}},
        scales={"weight": {"gen": "mc * scales", "reco": "mc * sf_NOSYS * scales"}, "combine": "rms"},
        signal={"suffix": "JES", "background": False},
        alone={"suffix": "JES", "background": "top"},
        both={"suffix": "JES", "background": "top", "scale": 2},
    )
    top = {name: each.backgrounds["top"] for name, each in problem.variations.items()}
    assert all(is_top(top[name], 0.3) for name in ("suffix", "tree", "prefix", "replaced", "alone"))
    assert all(is_top(top[name], factor=1.1) for name in ("factor", "weight"))
    assert is_top(top["scales: scales[1]"], factor=SCALES[:, 1])
    assert is_top(top["signal"])
    assert is_top(top["both"], 0.3, 2)
    assert problem.variations["alone"].reco is problem.reco
    assert all(
        each.backgrounds["fakes"] is problem.backgrounds["fakes"] for each in problem.variations.values()
    )
    assert problem.notes == []


def test_a_weight_changes_a_background_by_the_same_factor_unless_it_reshapes_the_signal(card):
    top = card["backgrounds"]["top"] | {"weight": {"gen": "mc", "reco": "2 * mc * sf_NOSYS"}}
    problem = problem_of(
        card | {"backgrounds": {"top": top}},
        id={"weight": {"reco": "mc * sf_ID"}},
        prior={"weight": "mc * exp(0.1 * x)"},
    )
    assert is_top(problem.variations["id"].backgrounds["top"], factor=2.2)
    assert is_top(problem.variations["prior"].backgrounds["top"], factor=2)


def test_a_simulated_background_that_cannot_follow_gets_a_warning(card, tmp_path):
    fewer = card["backgrounds"]["top"] | ntuple(tmp_path / "fewer.root", OTHER, members=2)
    bare = {"files": card["backgrounds"]["fakes"]["files"], "cross_section": 0.01}
    problem = problem_of(
        card | {"backgrounds": {"top": fewer, "bare": bare}},
        jes={"suffix": "JES"},
        covered={"suffix": "JES", "background": "bare", "scale": 1.1},
        pdf={"weight": {"reco": "mc * sf_NOSYS * scales"}, "combine": "rms"},
    )
    assert [note.partition(", so")[0] for note in problem.notes] == [
        "backgrounds.top: its files lack trees, branches or weights of pdf",
        "backgrounds.bare: its files lack trees, branches or weights of jes",
    ]


def test_another_sample_of_a_background(card):
    other = card["backgrounds"]["fakes"]
    problem = problem_of(
        card,
        shape={"background": "top", "files": other["files"]},
        whole={"background": "top", "files": other},
    )
    shape, whole = (each.backgrounds["top"] for each in problem.variations.values())
    assert np.array_equal(shape.features, problem.backgrounds["fakes"].features)
    assert shape.weights.sum() == pytest.approx(problem.backgrounds["top"].weights.sum())
    assert whole.weights == pytest.approx(10 / N)
    assert problem.variations["shape"].reco is problem.reco


@pytest.mark.parametrize(
    ("variation", "words"),
    [
        ({"background": "top"}, "changes nothing"),
        ({"scale": 1.1}, "must name one"),
        ({"background": "fakes", "suffix": "JES"}, "no branch that the card reads from backgrounds.fakes"),
        ({"background": "fakes", "tree": "JER"}, "JER"),
        ({"files": {"files": "other.root", "events": 5}}, "only a background's"),
    ],
)
def test_bad_changes_of_a_background(card, variation, words):
    with pytest.raises(ran_hep.InputError, match=words):
        problem_of(card, bad=variation)


def test_a_fitted_normalisation_corrects_the_yield_and_the_plots(tmp_path):
    # The background is half as large again as the card says, and shows in a quantity that no weights move.
    rng = np.random.default_rng(1)

    def drawn(count, mean):
        gen = rng.normal(size=count)
        return {"gen_x": gen, "reco_x": rng.normal(gen, 0.3), "tag": rng.normal(mean, 1, count)}

    signal, top = drawn(4000, 0), drawn(1500, 3)
    np.savez(tmp_path / "early.npz", **signal)
    np.savez(tmp_path / "late.npz", **top)
    np.savez(tmp_path / "mc.npz", **drawn(8000, 0))
    np.savez(tmp_path / "top.npz", **drawn(8000, 3))
    nuisances = {"norm": {"background": "top", "scale": 1.25, "prior": 4}}
    nuisances["tag"] = {"background": "top", "reco": {"tag": "tag + 0.3"}}
    card = {
        "simulation": tmp_path / "mc.npz",
        "data": [{"files": tmp_path / f"{name}.npz"} for name in ("early", "late")],
        "backgrounds": {"top": {"files": tmp_path / "top.npz", "events": 1000}},
        "observables": {"x": {"bins": 4}},
        "auxiliary": {"tag": {"gen": None}},
        "spectators": {"square": "x * x"},
        "normalise": "data",
        "training": QUICK,
        "uncertainties": {"nuisances": nuisances},
    }
    summary = ran_hep.run(card, tmp_path / "out", plots=False, workers=1).summary
    norm, tag = summary["nuisances"].values()
    assert abs(norm["value"] - 2) < 3 * norm["error"]
    assert norm["error"] < 1 / 3
    assert abs(tag["value"]) < 3 * tag["error"]
    assert tag["constrained"]
    assert summary["fiducial"]["yield"] == pytest.approx(4500 - 250 * norm["value"])
    assert summary["fiducial"]["yield_errors"]["norm"] == pytest.approx(250 * norm["error"], rel=0.2)
    assert summary["diagnostics"]["warnings"] == []
    with uproot.open(tmp_path / "out" / "histograms.root") as file:
        shown = file["reco/x/background_top"].values(flow=True).sum()
    assert shown == pytest.approx(1000 + 250 * norm["value"])
    assert shown == pytest.approx(summary["yields"]["backgrounds"]["top"])
    halves = [{"files": tmp_path / f"{name}.npz", "events": 2000} for name in ("mc", "top")]
    ran_hep.compare(tmp_path / "out", {"sliced": halves}, workers=1)
    with uproot.open(tmp_path / "out" / "histograms.root") as file:
        assert file["gen/x/predictions/sliced"].values(flow=True).sum() == pytest.approx(4000)


def test_arrays_vary_a_background_as_a_rerun_does():
    rng = np.random.default_rng(2)
    gen, top = rng.normal(size=3000), rng.normal(1, 0.7, 3000)
    reco, data = rng.normal(gen, 0.3), np.r_[rng.normal(0, 1.04, 3000), rng.normal(1, 0.7, 1000)]

    def unfold(reco, top, events, **keys):
        backgrounds = {"top": ran_hep.Background(top, events=events, reco_pass=top > 0.5)}
        return ran_hep.unfold(
            gen, reco, data, backgrounds=backgrounds, normalise="data", training=QUICK, **keys
        )

    up = ran_hep.Varied(reco + 0.2, backgrounds={"top": ran_hep.Varied(top + 0.2, top + 0.2 > 0.5)})
    result = unfold(reco, top, 760, variations={"up": up, "none": ran_hep.Varied(backgrounds={"top": 0})})
    rerun = unfold(reco + 0.2, top + 0.2, 760 * (top > 0.3).sum() / (top > 0.5).sum())
    shift, right = (
        (each - result.weights) @ (gen > 0.8) for each in (result.variations["up"], rerun.weights)
    )
    assert shift == pytest.approx(right, rel=0.1)
    assert result.variations["none"].sum() == pytest.approx(4000)
    with pytest.raises(ran_hep.InputError, match="no background 'tpo'"):
        unfold(reco, top, 760, nuisances={"norm": ran_hep.Varied(backgrounds={"tpo": 1.1})})
