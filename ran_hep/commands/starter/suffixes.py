"""TopCPToolkit's variations: the detector's suffixes, and the generator's weights grouped into sources."""

import re
from collections.abc import Collection

import numpy as np

from ran_hep.commands.starter.draft import CardKeys, Draft
from ran_hep.commands.starter.generator import PDF_SETS, in_envelope, number_patterns
from ran_hep.errors import some
from ran_hep.read.chunk import Chunk

_NOMINAL = "NOSYS"
_GENERATOR = "GEN_"
_SCALES = re.compile(r"GEN_mur_?(\d+)_?muf_?(\d+)(_PDF\d+)?(_PSMUR\d+_PSMUF\d+)?", re.IGNORECASE)
_PDF = re.compile(r"(GEN_(?:MUR10?_MUF10?_)?PDF_?(?:set_?)?)(\d+)", re.IGNORECASE)
_SHOWER = {
    "isr_up": "GEN_Var3cUp",
    "isr_down": "GEN_Var3cDown",
    "fsr_up": "GEN_isrmuRfac10_fsrmuRfac20",
    "fsr_down": "GEN_isrmuRfac10_fsrmuRfac05",
}


def _endings(names: Collection[str], branch: str) -> set[str]:
    """What takes the place of NOSYS in a branch. Those of `x_tight_NOSYS` are none of `x_NOSYS`."""
    stem = branch.removesuffix(_NOMINAL)
    own = [name for name in names if name.startswith(stem) and name != branch]
    longer = tuple(name.removesuffix(_NOMINAL) for name in own if name.endswith(_NOMINAL))
    return {name.removeprefix(stem) for name in own if not name.startswith(longer)}


class _GeneratorWeights:
    """The weights that both trees have beside the nominal one. `product` is the detector-level weight."""

    def __init__(self, reco: Chunk, endings: Collection[str], gen_weight: str, product: list[str]) -> None:
        self._reco = reco
        self._endings = endings
        self._nominal = {"gen": gen_weight, "reco": product[0]}
        self._factors = product[1:]
        self.used: set[str] = set()

    def _is_other(self, ending: str) -> bool:
        """Whether this weight is there, and is not the nominal one under another name."""
        nominal = self._nominal["reco"]
        return ending in self._endings and not np.allclose(
            self._reco[nominal.removesuffix(_NOMINAL) + ending], self._reco[nominal], rtol=1e-4, atol=0
        )

    def scale(self) -> dict[str, CardKeys]:
        """The envelope with the nominal PDF; that in which the shower follows the scales, if there is one."""
        groups: dict[tuple[str, bool], list[str]] = {}
        for found in filter(None, map(_SCALES.fullmatch, sorted(self._endings))):
            # The decimal point is dropped from a name: 05 is a half, and 2 and 20 are two.
            if in_envelope(*(float(f"{digits[0]}.{digits[1:]}") for digits in found.groups()[:2])):
                groups.setdefault((found[3] or "", bool(found[4])), []).append(found[0])
        whole = [
            (pdf, shower)
            for (pdf, shower), members in groups.items()
            if len(members) > 1 and not any(self._is_other(f"GEN_MUR{n}_MUF{n}{pdf}") for n in (1, 10))
        ]
        if not whole:
            return {}
        members = groups[max(whole, key=lambda key: (len(groups[key]), key[1]))]
        self.used |= {*members}
        return {"scale": {"suffix": "|".join(members), "combine": "envelope"}}

    def pdf(self) -> dict[str, CardKeys]:
        """One whole set, and if possible the nominal one. Two sets would count the same error twice."""
        starts = sorted({found[1] for found in map(_PDF.fullmatch, self._endings) if found})
        sets = {
            (start, central): [f"{start}{central + k}" for k in range(1, known.members + 1)]
            for start in starts
            for central, known in PDF_SETS.items()
        }
        whole = [key for key, members in sets.items() if all(each in self._endings for each in members)]
        if not whole:
            return {}
        start, central = min(whole, key=lambda key: (self._is_other(f"{key[0]}{key[1]}"), -key[1]))
        members = sets[start, central]
        count, combine = PDF_SETS[central]
        self.used |= {*members, middle := f"{start}{central}"}
        if combine == "rms" or not self._is_other(middle):
            patterns = number_patterns(range(central + 1, central + count + 1))
            return {"pdf": {"suffix": "|".join(start + each for each in patterns), "combine": combine}}
        # An eigenvector is a shift from its own set's central member.
        weight = {}
        for level, nominal in self._nominal.items():
            stem = nominal.removesuffix(_NOMINAL)
            weight[level] = f"{nominal} - {stem}{middle} + [{', '.join(stem + each for each in members)}]"
        weight["reco"] = " * ".join([f"({weight['reco']})", *self._factors])
        return {"pdf": {"weight": weight, "combine": combine}}

    def shower(self) -> dict[str, CardKeys]:
        """Pythia's initial-state and final-state radiation."""
        found = {name: ending for name, ending in _SHOWER.items() if ending in self._endings}
        self.used |= {*found.values()}
        return {name: {"suffix": ending} for name, ending in found.items()}


def add_variations(
    draft: Draft, reco: Chunk, names: dict[str, set[str]], gen_weight: str, product: list[str]
) -> None:
    """Add the variations of all that the card reads.

    `names` has each level's branches, and `product` those that make the detector-level weight.
    """
    read = " ".join([*product, str(draft.selection), str(draft.observables)])
    branches = names["reco"] & set(re.findall(rf"\w+{_NOMINAL}\b", read))
    endings = {ending for branch in branches for ending in _endings(names["reco"], branch)}
    generated = {each for each in endings if each.startswith(_GENERATOR)}
    if detector := endings - generated:
        draft.variations["sys"] = {"suffix": f"*|!{_GENERATOR}*"}
    if any("_PseudoData" in each for each in detector):
        draft.lines.append(
            "# In 'sys', the shift of each _PseudoData twin is subtracted from its variation's."
        )
    # Samples of several generators may have few weights in common.
    stem = product[0].removesuffix(_NOMINAL) if product else ""
    generated |= {
        each.removeprefix(stem) for each in reco.columns.names if each.startswith(stem + _GENERATOR)
    }
    if not generated:
        return
    paired = generated & endings & _endings(names["gen"], gen_weight)
    weights = _GeneratorWeights(reco, paired, gen_weight, product)
    draft.variations |= weights.scale() | weights.pdf() | weights.shower()
    if not paired:
        draft.doubts.append(
            f"the generator's weights {some(sorted(generated))} are unused, since a sample or the particle "
            "level lacks them. That tree needs 'runSystematics: True' too."
        )
        return
    lacking = [name for name in ("scale", "pdf") if name not in draft.variations]
    if left := sorted(generated - weights.used):
        about = f"{len(left)} more of the generator's weights are unused, such as {some(left)}."
        if lacking:
            draft.doubts.append(
                f"{about} No {' or '.join(map(repr, lacking))} was recognised: add each as a family, with "
                "'suffix' and 'combine'."
            )
        else:
            draft.lines.append(f"# {about}")
