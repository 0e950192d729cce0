"""The jet of a NanoAOD event: a stored one, its linked constituents, or the candidates clustered anew."""

import awkward as ak
import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.jets import Jets
from ran_hep.card.model import LevelName
from ran_hep.errors import InputError
from ran_hep.observables import comparison, leptons, substructure
from ran_hep.observables.clustering import in_acceptance
from ran_hep.observables.comparison import SKIP, as_stored, common
from ran_hep.observables.particles import Particles, as_vectors, direction, distance, mass_squared, transverse
from ran_hep.read import nanoaod
from ran_hep.read.chunk import Chunk
from ran_hep.read.nanoaod import AK4, AK8, JetFamily

_ROUNDING = 1e-3  # NanoAOD keeps ten bits of most numbers
_TOLERANCE = 0.1
_NEARLY_ALL = 0.9


def _family(jets: Jets) -> JetFamily | None:
    """The stored jets that the settings describe."""
    return next((f for f in (AK4, AK8) if (jets.algorithm, jets.radius) == ("antikt", f.radius)), None)


def _asked(jets: Jets) -> str:
    return f"'jets' asks for {jets.algorithm} with radius {jets.radius:g}"


def stored_family(chunk: Chunk, level: LevelName, jets: Jets) -> JetFamily | None:
    """The stored jets to offer where there are no particles. `stored_jet` refuses the wrong ones."""
    return next((each for each in (_family(jets), AK4) if each and each.is_in(chunk, level)), None)


def _leptons(chunk: Chunk, level: LevelName, least_pt: float | None) -> Particles:
    lists = nanoaod.leptons(chunk, level)
    if lists is None:
        return Particles(np.zeros((4, 0)), np.zeros(0), np.zeros(len(chunk), dtype=np.int64))
    found = Particles.of(lists)[0]
    return found.where(leptons.is_hard_lepton(found, least_pt))


def z_pt(chunk: Chunk, level: LevelName) -> dict[str, Array]:
    """The Z's p_T, from the stored leptons or else the missing p_T."""
    invisible = np.asarray(nanoaod.missing_pt(chunk, level), dtype=np.float64)
    found = _leptons(chunk, level, leptons.SOFTEST_FROM_Z)
    return {"z_pt": leptons.z_pt(found, np.ones(len(found.pid), dtype=bool), invisible)}


def _eta_phi(momenta: Array) -> Array:
    vectors = as_vectors(momenta)
    return np.stack([vectors.eta, vectors.phi])


def _choose(chunk: Chunk, level: LevelName, jets: Jets, family: JetFamily) -> tuple[Array, Array, Array]:
    """The index and four-momentum of each event's chosen stored jet, and which events are broken."""
    lists = family.jets(chunk, level)
    # Each jet's index rides in the place of a PDG code, through the removal of unusable jets.
    stored, broken = Particles.of(ak.with_field(lists, ak.local_index(lists), "pid"))
    hard = _leptons(chunk, level, jets.lepton_pt)
    jet, lepton = hard.pairs(stored.event)
    inside = distance(_eta_phi(stored.momenta)[:, jet], _eta_phi(hard.momenta)[:, lepton]) < leptons.CONE
    is_lepton = inside & (hard.pt[lepton] * (1 + jets.lepton_isolation) >= stored.pt[jet])
    score = in_acceptance(stored, jets)
    score[jet[is_lepton]] = -np.inf
    if level == "gen" and jets.pairing == "nearest":
        index, partner, _ = _choose(chunk, "reco", jets, family)
        with np.errstate(all="ignore"):
            apart = distance(_eta_phi(stored.momenta), _eta_phi(partner)[:, stored.event])
        near = np.where((apart < jets.match_radius) & (score > -np.inf), -apart, -np.inf)
        score = np.where((index >= 0)[stored.event], near, score)
    best = stored.best(score)
    momenta = np.hstack([stored.momenta, np.zeros((4, 1))])[:, best]
    return np.append(stored.pid, -1).astype(np.int64)[best], momenta, broken


def _at(lists: ak.Array, index: Array) -> Array:
    return np.asarray(ak.sum(lists[ak.local_index(lists) == index], axis=1), dtype=np.float64)


def jet_index(chunk: Chunk, level: LevelName, jets: Jets, family: JetFamily) -> dict[str, Array]:
    """The chosen jet's place among the stored ones of a family."""
    index, _, broken = _choose(chunk, level, jets, family)
    return substructure.spoil({family.index: index, "has_jet": index >= 0}, broken)


def stored_jet(chunk: Chunk, level: LevelName, jets: Jets, family: JetFamily) -> dict[str, Array]:
    """What the file says of the chosen jet."""
    if jets.check and family is not _family(jets):
        raise InputError(
            f"{_asked(jets)}, but the file has no particles to cluster at {level} level, and its "
            f"{family.names[level]} are anti-k_T jets of radius {family.radius}. Remove the setting, "
            f"or name this level's branches in the card. {SKIP}"
        )
    index, _, broken = _choose(chunk, level, jets, family)
    columns: dict[str, Array] = {"has_jet": index >= 0}
    leaves = {"pt": "pt", "eta": "eta", "phi": "phi", "m": "mass", "M": "nConstituents"}
    for name, leaf in leaves.items():
        if (branch := family.branch(level, leaf)) in chunk:
            columns[name] = _at(chunk[branch], index)
    return substructure.spoil(columns | {"m": np.maximum(columns["m"], 0.0)}, broken)


def _members(
    chunk: Chunk, level: LevelName, family: JetFamily, index: Array, *, puppi: bool
) -> tuple[Particles, Mask]:
    names = family.links(chunk, level)
    assert names
    jet, member = (chunk[name] for name in names)
    own = member[(jet == index) & (member >= 0) & (jet >= 0)]
    lists = nanoaod.candidates(chunk, level, puppi=puppi)
    if ak.any(own >= ak.num(lists)):
        raise InputError(
            f"'{names[-1]}' points beyond the end of {nanoaod.candidate_name(chunk, level)}: candidates "
            "were removed after the links were made. Keep all candidates in the skim."
        )
    return Particles.of(lists[own])


def _misfit(found: Array, stored: Array, *, raw: bool) -> float:
    """How far summed constituents typically are from their jets. Corrections keep direction and m / p_T."""
    if not stored.size:
        return 0.0
    with np.errstate(all="ignore"):
        shapes = [np.sqrt(mass_squared(each)) / transverse(each) for each in (found, stored)]
        apart = np.abs(transverse(found) / transverse(stored) - 1)
        if not raw:
            apart = np.abs(shapes[0] - shapes[1]) + distance(direction(found), direction(stored))
    return float(np.minimum(np.nan_to_num(apart, nan=1.0), _TOLERANCE).mean())


def _linked_puppi(chunk: Chunk, level: LevelName, jets: Jets, family: JetFamily) -> bool:
    """Whether the stored jets were made with PUPPI weights. Refuses links that do not give those jets."""
    index, stored, broken = _choose(chunk, level, jets, family)
    raw = family.is_raw_known(chunk, level)
    if (factor := family.branch(level, "rawFactor")) in chunk:
        stored = stored * (1 - _at(chunk[factor], index))
    plain, spoilt = _members(chunk, level, family, index, puppi=False)
    has_jet = (index >= 0) & ~broken & ~spoilt
    # Links may be kept for some jets only.
    judged = has_jet & (plain.counts > 0) if plain.counts.any() else has_jet
    stored = stored[:, judged]
    sums = {False: plain.total()[:, judged]}
    puppi = False
    if nanoaod.has_puppi(chunk, level):
        sums[True] = _members(chunk, level, family, index, puppi=True)[0].total()[:, judged]
        misfits = {key: _misfit(each, stored, raw=raw) for key, each in sums.items()}
        puppi = family.suggests_puppi(chunk)
        if jets.puppi is not None:
            puppi = jets.puppi
        elif misfits[puppi] > 2 * misfits[not puppi] + _ROUNDING / 10:
            puppi = not puppi
    if jets.check:
        name = family.names[level]
        links = (family.links(chunk, level) or ("",))[0].partition("_")[0]
        remedy = f"Keep all of each jet's candidates and links in the file. {SKIP}"
        ratios = [transverse(each) / transverse(stored) for each in sums.values()]
        if raw and all(common(np.abs(each - 1) > _TOLERANCE) for each in ratios):
            raise InputError(
                f"the candidates that {links} ties to a {name} have about {np.median(ratios[0]):.0%} of its "
                f"uncorrected p_T. {remedy}"
            )
        if (count := family.branch(level, "nConstituents")) in chunk:
            found = plain.counts[judged]
            expected = _at(chunk[count], index)[judged]
            if common(found < _NEARLY_ALL * expected):
                raise InputError(
                    f"{links} ties {found.mean():.1f} candidates to a {name} on average, and '{count}' says "
                    f"{expected.mean():.1f}. {remedy}"
                )
    return puppi


def _linked(chunk: Chunk, level: LevelName, jets: Jets, family: JetFamily) -> tuple[Particles, Mask]:
    puppi = _linked_puppi(as_stored(chunk), level, jets, family)
    index, _, broken = _choose(chunk, level, jets, family)
    found, spoilt = _members(chunk, level, family, index, puppi=puppi)
    return found.where(~found.is_invisible), broken | spoilt


def _confined_to(chunk: Chunk, level: LevelName) -> list[JetFamily]:
    """The stored jets whose constituents are all the candidates that there are; none for whole events."""
    tables = [(each, names) for each in (AK4, AK8) if (names := each.links(chunk, level))]
    counts = np.asarray(ak.num(chunk[f"{nanoaod.candidate_prefix(chunk, level)}pt"]))
    linked = np.zeros(counts.sum(), dtype=bool)
    for _, names in tables:
        member = chunk[names[-1]]
        places = member[(member >= 0) & (member < counts)] + (np.cumsum(counts) - counts)
        linked[np.asarray(ak.flatten(places), dtype=np.int64)] = True
    return [family for family, _ in tables] if linked.sum() >= _NEARLY_ALL * len(linked) > 0 else []


def _check_candidates(chunk: Chunk, level: LevelName, jets: Jets, *, puppi: bool) -> None:
    """Refuse candidates that lack parts of the stored jets, or whose PUPPI weights are guessed wrongly."""
    family = AK8 if _family(jets) is AK8 else AK4
    if not family.has_momenta(chunk, level):
        return
    name, raw = nanoaod.candidate_name(chunk, level), family.is_raw_known(chunk, level)
    stored = Particles.of(family.jets(chunk, level, raw=True))[0]
    particles, broken = Particles.of(nanoaod.candidates(chunk, level, puppi=False))
    remedy = "If it holds the constituents of AK8 jets alone, set 'jets: {radius: 0.8}'."
    remedy = remedy if family is AK4 else "Keep all candidates in the file."
    hard = (stored.sum(stored.pt > comparison.SOFTEST) > 0) & ~broken
    # One event in a hundred without any particle is no chance, though too rare for `require_whole`.
    if (bare := np.count_nonzero(hard & (particles.counts == 0))) >= max(3, hard.sum() / 100):
        raise InputError(
            f"{name} is empty in {bare} of {hard.sum()} events that have a {family.names[level]}. "
            f"{remedy} {SKIP}"
        )
    least = comparison.EXACT if raw else comparison.CORRECTED
    comparison.require_whole(particles, broken, stored, least, (name, family.names[level]), remedy)
    if raw and jets.puppi is None and nanoaod.has_puppi(chunk, level):
        weighted = Particles.of(nanoaod.candidates(chunk, level, puppi=True))[0]
        misfits = {}
        for key, each in {False: particles, True: weighted}.items():
            some, around = comparison.near(each, stored, family.radius)
            misfits[key] = _misfit(around.total(), some.momenta, raw=True)
        if misfits[not puppi] < 2 * _ROUNDING and misfits[puppi] > 10 * _ROUNDING:
            raise InputError(
                f"{name} adds up to {family.names[level]} only {'without' if puppi else 'with'} its PUPPI "
                f"weights. Set 'jets: {{puppi: {str(not puppi).lower()}}}' to get the stored jets, or "
                f"'{str(puppi).lower()}' if you want others."
            )


def constituents(chunk: Chunk, level: LevelName, jets: Jets) -> tuple[Particles, Mask]:
    """The constituents of each event's jet, and which events are broken."""
    family = _family(jets)
    if family is AK4 and AK4.is_in(chunk, level) and AK4.links(chunk, level):
        return _linked(chunk, level, jets, AK4)
    confined = _confined_to(as_stored(chunk), level)
    if family is AK8 and confined == [AK4, AK8] and AK8.is_in(chunk, level):
        # Clustering would make a jet of an AK4 jet's candidates where no AK8 jet is stored.
        return _linked(chunk, level, jets, AK8)
    puppi = nanoaod.is_unweighted(chunk) if jets.puppi is None else jets.puppi
    if jets.check and confined and family not in confined:
        raise InputError(
            f"{_asked(jets)}, but {nanoaod.candidate_name(chunk, level)} holds only the constituents of the "
            f"stored {' and '.join(each.label for each in confined)} jets. Set 'jets: {{algorithm: antikt, "
            f"radius: {confined[-1].radius}}}', or use files with all candidates. {SKIP}"
        )
    if jets.check and as_stored(chunk) is chunk:
        _check_candidates(chunk, level, jets, puppi=puppi)
    particles, broken = Particles.of(nanoaod.candidates(chunk, level, puppi=puppi))
    return substructure.leading_constituents(particles, jets), broken
