"""`report.html`: one page that needs no other file."""

import base64
from collections.abc import Mapping
from pathlib import Path

import jinja2
import yaml

from ran_hep.card.model import Card
from ran_hep.report.pages import tables
from ran_hep.report.quantities import Summary, bootstrapped

_SECTIONS = {
    "Particle level": ("particle",),
    "Detector level": ("detector",),
    "Rates of presence": ("presence",),
    "What came from the data": ("recovered",),
    "Uncertainties": ("uncertainty", "correlation"),
    "Weights and training": ("weights", "training"),
    "Response, efficiency and purity": ("response", "efficiency"),
}


def page(summary: Summary, pictures: Mapping[str, bytes]) -> str:
    """The page, with these PNG files by the stems of their names."""
    sections = {
        title: {
            stem: base64.b64encode(content).decode()
            for kind in kinds
            for stem, content in pictures.items()
            if stem.rpartition("_")[2] == kind
        }
        for title, kinds in _SECTIONS.items()
    }
    flow, distances, health, *others = tables.tables(summary)
    card = Card.parse(summary["card"], "summary").model_dump(mode="json", exclude_defaults=True)
    if summary["card"]["training"]["recipe"] != "default":  # it has other defaults
        card["training"] = summary["card"]["training"]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8")).render(
        summary=summary,
        verdict=tables.VERDICTS[summary["diagnostics"]["status"]],
        health=health,
        caveat="" if bootstrapped(summary) else tables.NO_BOOTSTRAP,
        sections={title: shown for title, shown in sections.items() if shown},
        tables=[distances, *others, *tables.against_truth(summary), flow, tables.inputs(summary)],
        card=yaml.safe_dump(card, sort_keys=False, allow_unicode=True, default_flow_style=None),
    )
