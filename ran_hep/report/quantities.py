"""How each quantity is called and how its particle-level spectrum is normalised, in every output."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from ran_hep.card.model import LEVELS, PB_TIMES_INVERSE_FB, Card
from ran_hep.store.names import safe_names
from ran_hep.store.summary import Quantity, Summary

GUESSED_BELOW = 0.5  # a bin that recovers less of a signal is mostly the simulation's guess
_KNOWN = {
    "m": ("$m$", "GeV"), "M": ("$M$", ""), "w": ("$w$", ""), "tau21": (r"$\tau_{21}$", ""),
    "zg": ("$z_g$", ""), "lnrho": (r"$\ln\rho$", ""), "pt": ("$p_T$", "GeV"), "eta": (r"$\eta$", ""),
    "phi": (r"$\phi$", ""), "z_pt": ("$p_T^Z$", "GeV"), "n_charged": (r"$N_\mathrm{ch}$", ""),
    "n_photons": (r"$N_\gamma$", ""), "charged_fraction": (r"$f_\mathrm{ch}$", ""), "ptd": ("$p_T^D$", ""),
    "lha": ("LHA", ""), "thrust": ("Thrust", ""), "jet_charge": ("$Q$", ""),
}  # fmt: skip


def describe(card: Card) -> Iterator[Quantity]:
    """The card's quantities. Numbers keep the files of `m` and `M` apart where case does not count."""
    keys = safe_names(card.quantities)
    for number, (name, each) in enumerate(card.quantities.items(), 1):
        plain = name in {each.gen, each.reco}
        label, unit = _KNOWN.get(name, (name, "")) if plain else (name, "")
        yield Quantity(
            name,
            keys[name],
            f"{number:02}_{keys[name]}",
            card.role(name),
            [level for level in LEVELS if getattr(each, level)],
            label if each.label is None else each.label,
            unit if each.unit is None else each.unit,
            plain and name in {"pt", "z_pt"} if each.log is None else each.log,
            each.optional,
        )


@dataclass(frozen=True)
class Normalisation:
    """What multiplies each sample's histogram, before the division by the bin width, and what that gives."""

    factors: dict[str, float]
    label: str
    unit: str

    @classmethod
    def of(cls, summary: Summary, quantity: Quantity) -> Normalisation:
        """Unit area for a shape; else events, or pb with a luminosity.

        The unit is all selected events, so the area of an optional quantity is its rate of presence.
        The generation is a prediction only with its own cross-section; else it gets the result's yield.
        """
        card = summary.card
        yields = summary.yields.model_dump(include={"generation", "unfolded", "truth"}, exclude_unset=True)
        per = f"/{quantity.unit}" if quantity.unit else ""
        if card.normalise == "shape":
            return cls(
                {k: 1 / each for k, each in yields.items()}, r"$(1/\sigma)\;d\sigma/dx$", per and f"1{per}"
            )
        scale = 1 / (PB_TIMES_INVERSE_FB * card.luminosity) if card.luminosity else 1.0
        factors = dict.fromkeys(yields, scale)
        if not (card.luminosity and card.simulation[0].cross_section):
            factors["generation"] *= yields["unfolded"] / yields["generation"]
        if card.luminosity:
            return cls(factors, r"$d\sigma/dx$", f"pb{per}")
        return cls(factors, "$dN/dx$", per and f"1{per}")

    def title(self, quantity: Quantity) -> str:
        """The label of the y axis, with the quantity's symbol if it is one."""
        label = self.named(quantity)
        return f"{label} [{self.unit}]" if self.unit else label

    def named(self, quantity: Quantity) -> str:
        """The label without its unit."""
        return self.label.replace("x$", f"{{{quantity.symbol}}}$") if quantity.symbol else self.label
