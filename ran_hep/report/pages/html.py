"""`report.html`: one page that needs no other file."""

import base64
import string
from collections.abc import Mapping
from pathlib import Path

import jinja2
import yaml

from ran_hep.report.pages import tables
from ran_hep.store.summary import Summary


def _parts(summary: Summary, pictures: Mapping[str, bytes]) -> dict[str, list[object]]:
    """The page's parts, each with its tables and its groups of plots."""
    auxiliary = [each.stem for each in summary.quantities if each.role == "auxiliary"]

    def plots(title: str, *kinds: str, aside: bool | None = None) -> dict[str, object] | None:
        chosen = {
            stem: base64.b64encode(content).decode()
            for stem, content in pictures.items()
            for owner, _, kind in [stem.rpartition("_")]
            if kind.rstrip(string.digits) in kinds and aside in {None, owner in auxiliary}
        }
        return {"title": title, "pictures": chosen} if chosen else None

    parts: dict[str, list[object]] = {
        "Result": [
            plots("Particle level", "particle", aside=False),
            tables.predictions(summary),
            plots("Two-dimensional spectra", "cells", "slices"),
            plots("Rates of presence", "presence"),
            *tables.presence(summary),
        ],
        "Uncertainties": [
            *tables.budget(summary),
            plots("By source", "uncertainty"),
            plots("Correlations between bins", "correlation"),
            *tables.of_the_fit(summary),
        ],
        "Checks": [
            plots("Detector level", "detector"),
            tables.distances(summary),
            tables.against_truth(summary),
            plots("Auxiliary features at particle level", "particle", aside=True),
            plots("Response, efficiency and purity", "response", "efficiency"),
            plots("Weights and training", "weights", "training"),
        ],
        "Inputs": [tables.cut_flow(summary.cut_flow), tables.inputs(summary)],
    }
    return {name: shown for name, items in parts.items() if (shown := list(filter(None, items)))}


def page(summary: Summary, pictures: Mapping[str, bytes]) -> str:
    """The page, with these PNG files by the stems of their names."""
    card = summary.card.model_dump(mode="json", exclude_defaults=True)
    if summary.card.training.recipe != "default":  # another recipe has other defaults
        card["training"] = summary.card.training.model_dump(mode="json")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8")).render(
        summary=summary,
        verdict=tables.VERDICTS[summary.diagnostics.status],
        health=tables.health(summary),
        caveats=tables.caveats(summary),
        parts=_parts(summary, pictures),
        card=yaml.safe_dump(card, sort_keys=False, allow_unicode=True, default_flow_style=None),
    )
