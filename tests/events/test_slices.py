"""Any sample may be a list of slices, and a campaign stands for its own part of the luminosity."""

import numpy as np
import pytest

import ran_hep
from ran_hep.card.model import Card
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import make_plan
from ran_hep.workers import Workers


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for name in "abcdef":
        gen = rng.normal(10, 2, 200)
        np.savez(name, gen_x=gen, reco_x=gen + rng.normal(0, 0.5, 200))


def campaigns(names, cross_section, luminosities=(0.4, 0.6)):
    pairs = zip(names, luminosities, strict=True)
    return [{"files": f"{k}.npz", "cross_section": cross_section, "luminosity": v} for k, v in pairs]


def card(**keys):
    return {"simulation": "a.npz", "data": "c.npz", "observables": ["x"], "luminosity": 1} | keys


def samples(**keys):
    with Workers(1) as pool:
        return read_samples(make_plan(card(**keys)), pool, cache=False)


def halves(weights):
    return pytest.approx([weights[:200].sum(), weights[200:].sum()])


def test_every_sample_may_be_sliced():
    keys = {
        "simulation": campaigns("ab", 2),
        "data": [{"files": "c.npz"}, {"files": "d.npz", "weight": 2}],
        "backgrounds": {"top": campaigns("ef", 0.1)},
        "predictions": {"other": [{"files": "e.npz", "events": 5}, {"files": "f.npz", "events": 7}]},
        "truth": campaigns("cd", 1),
    }
    found = samples(**keys)
    assert halves(found.problem.weights) == [800, 1200]
    assert halves(found.problem.data.weights) == [200, 400]
    assert halves(found.problem.backgrounds["top"].weights) == [40, 60]
    assert halves(found.predictions["other"].events.weights) == [5, 7]
    assert halves(found.truth.weights) == [400, 600]
    assert [*found.problem.notes, *found.truth_notes] == []
    full = make_plan(card(**keys)).card
    assert Card.parse(full.model_dump(mode="json"), "") == Card.parse(full.model_dump(), "") == full
    assert Card.parse(card(data=[{"files": "c.npz"}]), "").model_dump()["data"]["files"] == ("c.npz",)


def test_campaigns_that_count_twice_or_in_part_get_a_warning():
    (note,) = make_plan(card(simulation=campaigns("ab", 2, [None, None]))).notes
    assert "counts twice" in note
    assert make_plan(card(simulation=campaigns("ab", 2, [1, 1]))).notes == []
    (note,) = make_plan(card(backgrounds={"top": campaigns("e", 0.1, [0.4])})).notes
    assert "add up to 0.4" in note


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"simulation": campaigns("ab", 2, [0.4, 0.4])}, "add up to 0.8, and the card's is 1"),
        ({"simulation": campaigns("ab", 2), "luminosity": None}, "card's, which is missing"),
        ({"simulation": campaigns("ab", None)}, "multiplies a 'cross_section'"),
        (
            {"predictions": {"p": [{"files": "e.npz", "events": 5}, "f.npz"]}},
            "only some samples have 'events'",
        ),
        ({"predictions": {"p": campaigns("ee", 1)}}, "predictions.p: .*e.npz"),
        ({"data": [{"files": "c.npz"}, {"files": "d.npz", "wieght": 2}]}, "data.1: unknown key"),
    ],
)
def test_contradictory_slices_are_refused(keys, message):
    with pytest.raises(ran_hep.InputError, match=message):
        make_plan(card(**keys))


def test_only_certified_data_are_kept(tmp_path):
    runs, blocks = np.repeat([7, 8], 100), np.tile(np.arange(1, 101), 2)
    np.savez("runs", reco_x=np.linspace(5, 15, 200), run=runs, luminosityBlock=blocks)
    (tmp_path / "golden.json").write_text('{"8": [[50, 60], [3, 5], [52, 53]], "6": [[1, 900]]}')
    data = [{"files": "runs.npz", "certified": "golden.json"}, {"files": "c.npz"}]
    kept = (runs == 8) & np.isin(blocks, [3, 4, 5, *range(50, 61)])
    assert np.array_equal(samples(data=data).problem.data.features[:-200, 0], np.linspace(5, 15, 200)[kept])
    assert make_plan(card(data=data)).card.data[0].certified == str(tmp_path.resolve() / "golden.json")
    with pytest.raises(ran_hep.InputError, match=r"certified.*no branch 'run'"):
        samples(data={"files": "c.npz", "certified": "golden.json"})
    for text, words in {'{"9": [[1, 2]]}': "runs 7 to 8", '{"8": [1, 2]}': "no list of certified"}.items():
        (tmp_path / "golden.json").write_text(text)
        with pytest.raises(ran_hep.InputError, match=words):
            samples(data=data)
