"""The manual is complete, and its examples run. `make docs` checks the site."""

import re
import shlex
import subprocess
from typing import get_args

import numpy as np
import pytest
import yaml
from coffea.nanoevents import BaseSchema, NanoEventsFactory

import ran_hep
from ran_hep.card.model import Card
from ran_hep.section import Section
from tests.helpers import QUICK, REPO, SAMPLES, in_root, read, toy

README = (REPO / "README.md").read_text()


def test_the_readmes_examples(cli, tmp_path, monkeypatch):
    blocks = re.findall(r"```(\w+)\n(.*?)```", README, re.DOTALL)
    (card,) = (text for kind, text in blocks if kind == "yaml")
    lines = [line for kind, text in blocks if kind == "sh" for line in text.splitlines()]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mc/run_1").mkdir(parents=True)
    (simulation := tmp_path / "mc/run_1/events.root").symlink_to(SAMPLES / "simulation.root")
    (tmp_path / "data.root").symlink_to(SAMPLES / "data.root")
    (tmp_path / "card.yaml").write_text(card + yaml.safe_dump({"training": QUICK, "plots": False}))
    for program, *words in (shlex.split(line, comments=True) for line in lines):
        if program == "make":  # these targets would install, and run these tests again
            subprocess.run(["make", "--dry-run", *words], cwd=REPO, check=True, capture_output=True)
        else:
            assert (program, cli(*words).code) == ("ran-hep", 0)

    factors = read("out/weights.root")["ran_weight"]
    assert factors.std() > 0.1
    snippets = dict(re.findall(r"^\| (ROOT|coffea|NumPy)[^|]*\| `([^`]+)`", README, re.MULTILINE))
    printed = in_root(
        f"""TChain chain("jets"); chain.Add("{simulation}"); {snippets["ROOT"]};
        printf("= %.9g", chain.GetMaximum("ran_weight"));"""
    )
    assert float(printed.rpartition("= ")[2]) == pytest.approx(factors.max())
    events = NanoEventsFactory.from_root(
        {str(simulation): "jets"}, schemaclass=BaseSchema, metadata={"filename": str(simulation)}
    ).events()
    assert np.array_equal(eval(snippets["coffea"], {"ran_hep": ran_hep, "events": events}), factors)
    arrays = {
        "gen": toy(0, 1000)["gen_x"],
        "reco": toy(0, 1000)["reco_x"],
        "data": toy(1, 1000, 0.5)["reco_x"],
    }
    weights = eval(snippets["NumPy"], {"ran_hep": ran_hep, **arrays})
    assert np.average(arrays["gen"], weights=weights) == pytest.approx(0.5, abs=0.15)


def sections_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for each in get_args(annotation):
        yield from sections_in(each)


def undefined_keys(section, rows, parent=""):
    """A key is defined by a table row that starts with it, or within the row of the key above it."""
    own_rows = " ".join(rest for first, rest in rows if f"`{parent}`" in first)
    for key, field in section.model_fields.items():
        if not any(f"`{key}`" in first for first, _ in rows) and not re.search(
            rf"`{key}`|\b{key}: ", own_rows
        ):
            yield f"{parent}.{key}"
        for inner in sections_in(field.annotation):
            yield from undefined_keys(inner, rows, key)


def test_the_reference_tables_define_every_card_key():
    jets = (REPO / "docs/observables.md").read_text().partition("## Jet settings")[2].partition("\n## ")[0]
    rows = re.findall(r"^\|([^|]*)\|(.*)", (REPO / "docs/card.md").read_text() + jets, re.MULTILINE)
    assert list(undefined_keys(Card, rows)) == []
    # Other rows mention `luminosity` and `patience`, which must not do.
    fewer = [(first, rest) for first, rest in rows if first.strip() not in {"`luminosity`", "`omnifold`"}]
    assert {".luminosity", "omnifold.patience"} <= set(undefined_keys(Card, [*fewer, ("", "`patience`")]))
