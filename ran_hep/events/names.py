"""A name in a card must mean one thing: in each file, and in all of them."""

from collections.abc import Collection, Iterator, Mapping

from ran_hep.card.expressions import parse
from ran_hep.card.model import Analysis, LevelName
from ran_hep.observables.level import BUILT_IN, Level
from ran_hep.read.files import InputFile

_WRITTEN_BY_US = "jets"  # the tree of `ran-hep observables`, whose branches are the built-in quantities
Origins = Mapping[tuple[LevelName, str], str | None]


def names_in(texts: Collection[str | None]) -> set[str]:
    """Every name in some expressions."""
    return {name for text in texts if text for name in parse(text).names}


def names_at(card: Analysis, level: LevelName) -> set[str]:
    """The names that a card's quantities and selection use at a level."""
    texts = [getattr(each, level) for each in (*card.quantities.values(), card.selection)]
    for each in card.channels.values() if level == "reco" else ():
        texts += [each.selection, *each.reco.values()]
    return names_in(texts)


def shadowed(view: Level, names: Collection[str]) -> Iterator[str]:
    """A message for each name whose built-in meaning hides a branch."""
    for name in sorted(names):
        if view.origin(name) == BUILT_IN and (branch := view.chunk.first_of(f"{view.name}_{name}", name)):
            own = "" if branch == name else f"write '{branch}' in the expression, or "
            yield (
                f"'{name}' is a built-in quantity of the format {view.kind}, and the file also has a branch "
                f"'{branch}'. For the branch, {own}set 'format: flat'."
            )


def mixed_meanings(
    level: LevelName, samples: Mapping[str, Mapping[InputFile, Origins]], names: Collection[str]
) -> Iterator[str]:
    """Warnings for a name that is computed in one file and stored in another, or is two branches."""
    for name in sorted(names):
        found = {
            place: {origins[level, name]: file for file, origins in files.items()}
            for place, files in samples.items()
        }
        pairs = [(origin, file) for each in found.values() for origin, file in each.items() if origin]
        computed = [file for origin, file in pairs if origin == BUILT_IN]
        stored = [
            (origin, file)
            for origin, file in pairs
            if origin != BUILT_IN and (file.tree, origin) != (_WRITTEN_BY_US, f"{level}_{name}")
        ]
        if computed and stored:
            yield (
                f"'{name}' is the built-in quantity in {computed[0].path}, but the branch '{stored[0][0]}' "
                f"in {stored[0][1].path}. Unless both are defined alike, the result is wrong: name branches "
                "that every file has, or make the flat file with 'ran-hep observables'."
            )
        for place, each in found.items():
            if {name, f"{level}_{name}"} <= each.keys():
                yield (
                    f"{place}: '{name}' is the branch '{level}_{name}' in {each[f'{level}_{name}'].path}, "
                    f"but '{name}' in {each[name].path}. Check that both are the same quantity."
                )
