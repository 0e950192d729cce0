"""From variations as experiments store them, by suffix, tree, pattern or list, to what is read for each."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path

import awkward as ak

from ran_hep.card.evaluation import evaluate
from ran_hep.card.expressions import parse, renamed
from ran_hep.card.model import (
    LEVELS,
    Analysis,
    Card,
    Change,
    LevelName,
    LevelWeights,
    NuisanceParameter,
    Sample,
    Variation,
    weight_at,
)
from ran_hep.errors import InputError, some, suggestion
from ran_hep.events import requests
from ran_hep.events.channels import served_by
from ran_hep.events.patterns import matching
from ran_hep.events.reading import Reading, Role
from ran_hep.events.requests import Requests
from ran_hep.observables.extract import WEIGHT, Job, Request, TableKey, answer
from ran_hep.observables.level import Level
from ran_hep.read import bookkeeping
from ran_hep.read.files import InputFile, expand, inspect

MAX_MEMBERS = 1000
_FIRST_ENTRIES = 1000
_WAY = re.compile(r"(.+?)(?:(?:__1|_+)(?i:(up)|down|dn)|(Up)|Down|Dn)")


def member_name(name: str, match: str) -> str:
    """The name for one match of a pattern. Any spelling of a direction becomes `_up` or `_down`."""
    if found := _WAY.fullmatch(match):
        match = f"{found[1]}_{'up' if found[2] or found[3] else 'down'}"
    return re.sub(r"\W", "_", f"{name}_{match}", flags=re.ASCII)


def written_out(name: str, variation: Variation, matches: Collection[str]) -> dict[str, Variation]:
    """A variation for each suffix or tree that a pattern matches."""
    key = "suffix" if variation.pattern == variation.suffix else "tree"
    members = {member_name(name, each): variation.model_copy(update={key: each}) for each in sorted(matches)}
    if len(members) < len(matches):
        raise InputError(f"two matches of '{variation.pattern}' would have one name. Narrow the pattern.")
    if not (least := 1 + (variation.combine == "rms")) <= len(members) <= MAX_MEMBERS:
        raise InputError(
            f"{len(members)} {key} names match '{variation.pattern}', and {least} to {MAX_MEMBERS} are "
            "needed. Correct the pattern."
        )
    return members


def matching_trees(pattern: str, samples: Sequence[Sample], base: Path) -> list[str]:
    """The trees that a pattern names in any file, but for those that the samples read anyway."""
    found: set[str] = set()
    for sample in samples:
        own = {*map(sample.tree_at, LEVELS), *(friend.tree for friend in sample.friends)}
        for path in expand(sample.files, base):
            file = inspect(path, sample.tree_at("reco"))
            found |= set(bookkeeping.trees(file)) - own - {file.tree}
    if not (matches := matching(pattern, found)):
        raise InputError(f"no further tree matches '{pattern}'. {suggestion(pattern, sorted(found))}")
    return matches


class Changes:
    """Turns variations and nuisances into requests on one slice. `without` are quantities to leave out.

    `opened` gives both levels of a tree's first so many entries, if they do not come from its file.
    """

    def __init__(
        self,
        card: Analysis,
        reading: Reading,
        without: Collection[str] = (),
        opened: Callable[[InputFile, int], AbstractContextManager[Mapping[LevelName, Level]]] | None = None,
    ) -> None:
        self._given = opened
        self.card = card
        self.reading = reading
        self._without = without
        self._known: dict[str, dict[InputFile, tuple[set[str], frozenset[str]]]] = {}
        self.nominal = self.weights(reading.sample.weight)

    def _parts(self, request: Request) -> list[InputFile]:
        parts = (file.part(request.level, request.tree) for file in self.reading.files)
        return [part for part in parts if part.entries]

    def _opened(self, part: InputFile, stop: int = 0) -> AbstractContextManager[Mapping[LevelName, Level]]:
        return self._given(part, stop) if self._given else Job(part, self.card.jets, stop=stop).opened()

    def branches(self, request: Request) -> set[str]:
        """The branches that a request reads in any file."""
        return {name for used, _ in self._branches(request).values() for name in used}

    def can_read(self, request: Request) -> bool:
        """Whether any file has all that a request reads or replaces. No event is read."""
        for part in self._branches(Request(request.level, {WEIGHT: "1"}, tree=request.tree)):
            with suppress(InputError), self._opened(part) as both:
                view = both[request.level]
                if request.change:
                    answer(both, request, self.card.objects)
                    return True
                if all(view.has(name) for text in request.expressions.values() for name in parse(text).names):
                    return True
        return False

    def nominal_weight(self) -> str:
        """The detector level's weight as the card writes it, or else the first file's own."""
        if text := weight_at(self.reading.sample.weight, "reco"):
            return text
        with self._opened(self._parts(self.nominal["reco"])[0]) as both:
            return both["reco"].default_weight()

    def _branches(self, request: Request) -> dict[InputFile, tuple[set[str], frozenset[str]]]:
        """For one file of each layout: the branches that a request reads, and all of the file's branches."""
        if repr(request) not in self._known:
            found: dict[InputFile, tuple[set[str], frozenset[str]]] = {}
            for part in self._parts(request):
                with self._opened(part) as both:
                    view = both[request.level]
                    names = frozenset(view.chunk.columns.names)
                    if all(names != seen for _, seen in found.values()):
                        if WEIGHT not in request.expressions:
                            view.exists()
                        for text in request.expressions.values():
                            evaluate(parse(text or view.default_weight()), view.column, 0)
                        found[part] = set(view.chunk.loaded), names
            self._known[repr(request)] = found
        return self._known[repr(request)]

    def weights(self, weight: str | LevelWeights | None) -> dict[LevelName, Request]:
        """The request for each level that `weight` mentions."""

        def has_branch(name: str) -> bool:
            return any(name in names for _, names in self._branches(Request("gen", {WEIGHT: "1"})).values())

        return requests.paired_weights(self.card, weight, has_branch, two_trees=self.reading.two_trees)

    def _varied_weights(self, change: Change) -> dict[LevelName, Request]:
        weights = self.nominal | (self.weights(change.weight) if change.weight else {})
        return weights | {"reco": replace(weights["reco"], tree=change.tree)}

    def _detector(self, change: Change) -> Request:
        nominal = requests.at_level(self.card, "reco", self._without, channels=self.reading.sample.channel)
        return replace(nominal, tree=change.tree)

    def _all_requests(self, change: Change) -> list[Request]:
        """The detector level and the weights, in which a suffix may replace branches."""
        return [self._detector(change), *self._varied_weights(change).values()]

    def _suffixed(self, request: Request, change: Change) -> dict[str, str]:
        """Each branch that a request reads and the suffix replaces, with the one that takes its place."""
        if not change.suffix:
            return {}
        layouts = self._branches(request)
        read = {name for used, _ in layouts.values() for name in used if name.endswith(change.replaces)}
        pairs = {name: name.removesuffix(change.replaces) + change.suffix for name in sorted(read)}
        having = {
            new: [part for part, (_, names) in layouts.items() if new in names] for new in pairs.values()
        }
        for new, parts in having.items():
            if parts and (lacking := [part for part in layouts if part not in parts]):
                raise InputError(
                    f"{parts[0].path} has the branch '{new}', and {lacking[0].path} lacks it, so that only "
                    "some events would vary. Write the variation to every file."
                )
        return {old: new for old, new in pairs.items() if having[new] and new != old}

    def has_suffix(self, change: Change) -> bool:
        """Whether a change's suffix replaces any branch that the card reads."""
        return any(self._suffixed(each, change) for each in self._all_requests(change))

    def suffixes(self, change: Change) -> set[str]:
        """Every ending that takes the place of `replaces` in a branch that the card reads."""
        found = set()
        for request in self._all_requests(change):
            for used, names in self._branches(request).values():
                ending = change.replaces
                stems = {name.removesuffix(ending) for name in names if name.endswith(ending)}
                for stem in (stem for stem in stems if stem + ending in used):
                    # The variations of weight_SF_tight_NOSYS are none of weight_SF_NOSYS.
                    longer = tuple(each for each in stems if each.startswith(stem) and each != stem)
                    own = (name for name in names if name.startswith(stem) and not name.startswith(longer))
                    found |= {name.removeprefix(stem) for name in own}
        return found - {change.replaces, ""}

    def detector(self, change: Change) -> Request | None:
        """The request for the varied detector level; None if only weights change."""
        if change.background_alone and self.reading.role.section != "backgrounds":
            return None
        asked = self._detector(change)
        given = change.reco or {old: f"`{new}`" for old, new in self._suffixed(asked, change).items()}
        if isinstance(given, Mapping):
            given = {name: requests.guarded(self.card, "reco", text) for name, text in given.items()}
        return replace(asked, change=given or None) if given or change.tree else None

    def one_sided(self, change: Change) -> str | None:
        """What is wrong, if a suffix varies the generator's weight at one level alone.

        TopCPToolkit starts the generator's suffixes with GEN_, and often the gen tree's branches with PL_.
        """
        weights = self._varied_weights(change)
        pairs = {level: self._suffixed(each, change) for level, each in weights.items()}
        for level, other in (LEVELS, LEVELS[::-1]) if len(weights) > 1 else ():
            if not pairs[level]:
                continue
            kept = {name.removeprefix("PL_") for name in self.branches(weights[other]) - pairs[other].keys()}
            generated = str(change.suffix).startswith("GEN_") and not pairs[other]
            if lacking := [old for old in pairs[level] if generated or old.removeprefix("PL_") in kept]:
                return (
                    f"both levels' weights hold the generator's, but only the {level} tree has "
                    f"'{pairs[level][lacking[0]]}', which would act as a change of the efficiency. Write it "
                    "to both trees, or leave this suffix out."
                )
        return None

    def _with_suffix(self, weights: dict[LevelName, Request], change: Change) -> dict[LevelName, Request]:
        pairs = {level: self._suffixed(each, change) for level, each in weights.items()}
        varied = dict(weights)
        for level in (level for level in weights if pairs[level]):
            own = weights[level]
            with self._opened(self._parts(own)[0]) as both:
                view = both[own.level]
                text = own.expressions[WEIGHT] or view.default_weight()
                origins = {name: str(view.origin(name)) for name in parse(text).names}
            names = {name: pairs[level][old] for name, old in origins.items() if old in pairs[level]}
            varied[level] = replace(own, expressions={WEIGHT: renamed(text, names)})
        return varied

    def _length(self, weight: Request, *, wanted: bool) -> int:
        """The length of a list of weights, by the first entries that have one; 0 for a single weight."""
        text = weight.expressions[WEIGHT]
        for part in self._parts(weight) if text else ():
            stop = min(part.entries, _FIRST_ENTRIES) if wanted else 0
            with self._opened(part, stop) as both:
                lists = evaluate(parse(text), both[weight.level].column, stop)
            # With objects, a list that no variation combines is a weight for each of them.
            if lists.ndim == 1 or (
                self.card.objects and not (wanted and weight not in self.nominal.values())
            ):
                return 0
            if not wanted:
                raise InputError(
                    f"'{text}' is a list in each event. Pick one entry with [0]; or, in a variation without "
                    "a pattern, add 'combine: envelope', 'rms' or 'hessian'."
                )
            if not 2 <= (length := int(ak.max(ak.num(lists), initial=0, mask_identity=False))) <= MAX_MEMBERS:
                raise InputError(
                    f"the list '{text}' has {length} entries in the first events of {part.path}. "
                    f"A family needs 2 to {MAX_MEMBERS}: check that the sample has these weights."
                )
            return length
        return 0

    def requests(self, name: str, change: Change, *, listed: bool = False) -> Requests:
        """What differs from the nominal requests. If `listed`, a weight is a list of members."""
        if change.tree and change.tree.strip("/") == self.reading.files[0].part("reco").tree:
            raise InputError(f"'{change.tree}' is the nominal tree. Name the varied one.")
        if fault := self.one_sided(change):
            raise InputError(fault)
        weights = self._with_suffix(self._varied_weights(change), change)
        if change.weight:
            lengths = {level: self._length(each, wanted=listed) for level, each in weights.items()}
            if listed and len(set(lengths.values()) - {0}) != 1:
                raise InputError(
                    f"'combine' needs a list of weights, of one length at both levels; there are "
                    f"{lengths.get('gen') or 1} at gen and {lengths['reco'] or 1} at reco level."
                    " Correct 'weight'."
                )
            weights = {level: replace(each, members=lengths[level]) for level, each in weights.items()}
        asked = {
            TableKey(at, "weight", name): each for at, each in weights.items() if each != self.nominal[at]
        }
        if detector := self.detector(change):
            own = weights["reco"]
            if change.reco and own.level == "reco" and own.expressions[WEIGHT] and not own.members:
                # A scale factor may read what is replaced.
                asked.pop(TableKey("reco", "weight", name), None)
                detector = replace(detector, expressions={**detector.expressions, **own.expressions})
            asked[TableKey("reco", change=name)] = detector
        if change.suffix and not self.has_suffix(change):
            raise InputError(
                f"no branch that the card reads from {self.reading.place} ends in '{change.replaces}' and "
                f"has a twin that ends in '{change.suffix}'. Check 'suffix' and 'replaces'. "
                f"{suggestion(change.suffix, sorted(self.suffixes(change)))}"
            )
        if isinstance(change, NuisanceParameter) and {key.level for key in asked} == {"gen"}:
            raise InputError("it changes the particle level alone. Make it a variation.")
        return asked


def acts_on(change: Change, role: Role) -> bool:
    """Whether a change is read from the nominal files of the simulation, or of a background."""
    if getattr(change, "files", None):
        return False
    if role.section == "backgrounds":
        return change.background is not False and change.background_alone in {None, role.name}
    return not change.background_alone


def concerned(change: Change, slices: Sequence[Changes]) -> list[bool]:
    """Which slices a change acts on: those of its `channel`, or of the channels that have its suffix."""
    served = [set(served_by(each.card, each.reading.sample.channel)) for each in slices]
    wanted = set(change.channel)
    if not wanted and change.suffix and any(each.reading.sample.channel for each in slices):
        having = (
            own for each, own in zip(slices, served, strict=True) if change.suffix in each.suffixes(change)
        )
        wanted = set().union(*having)
    for each, own in zip(slices, served, strict=True):
        if change.channel and own & wanted and own - wanted:
            raise InputError(
                f"it is for the channel '{min(own & wanted)}', but the files of {each.reading.place} serve "
                f"'{min(own - wanted)}' too. Drop 'channel', and confine the change with where()."
            )
    return [not wanted or bool(own & wanted) for own in served]


def matching_suffixes(place: str, change: Change, samples: Sequence[Changes]) -> tuple[set[str], list[str]]:
    """The suffixes that a pattern names, and a warning about those that the file does not call variations."""
    there = set().union(*(each.suffixes(change) for each in samples))
    found = set(matching(str(change.suffix), there))
    if not found:
        raise InputError(
            f"no ending that takes the place of '{change.replaces}', in a branch that the card reads, "
            f"matches '{change.suffix}'. {suggestion(str(change.suffix), sorted(there))}"
        )
    members = {suffix: change.model_copy(update={"suffix": suffix}) for suffix in sorted(found)}
    faults = {k: fault for k, v in members.items() for each in samples if (fault := each.one_sided(v))}
    notes = []
    if faults and len(faults) < len(found) and not getattr(change, "combine", None):
        found -= faults.keys()
        notes = [f"{place}: it leaves out {some(list(faults))}: {next(iter(faults.values()))}"]
    listed = {name for each in samples for name in bookkeeping.listed_variations(each.reading.files[0])}
    if not (found & listed and found - listed):
        return found, notes
    return found & listed, [
        *notes,
        f"{place}: the endings {', '.join(sorted(found - listed)[:5])} are not in the file's "
        "listOfSystematics, and are left out. If one is a variation, name it in full.",
    ]


def variation_notes(card: Card) -> Iterator[str]:
    """Warnings about changes that do more, or less, than they seem to."""
    if any(
        isinstance(each.weight, LevelWeights) and each.weight.gen != each.weight.reco
        for each in card.simulation
    ):
        for name, each in card.uncertainties.changes.items():
            if isinstance(each.weight, str) and not (getattr(each, "files", None) or each.background_alone):
                yield (
                    f"uncertainties: {name}: its one weight replaces the whole weight at both levels, the "
                    "detector's scale factors too. To keep those, write 'weight: {gen: ..., reco: ...}'."
                )
    for name, variation in card.uncertainties.variations.items():
        if variation.files and variation.scales:
            yield (
                f"uncertainties.variations.{name}: with 'scale', its 'files' are another simulation. If they "
                f"are another sample of '{variation.background}', remove 'scale'."
            )
