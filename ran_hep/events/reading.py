"""Read samples a chunk at a time, on whichever workers there are."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal, NamedTuple

from ran_hep.cache import Cache
from ran_hep.card.jets import Jets
from ran_hep.card.model import LEVELS, LevelName, Sample, Trees
from ran_hep.errors import InputError
from ran_hep.large.scratch import default_folder
from ran_hep.observables.extract import Job, Request, Table, TableKey, Tables, answer, by_object
from ran_hep.read.files import InputFile, object_rows
from ran_hep.workers import Workers

# One process reads this many bytes in the time that worker processes take to start.
_CLUSTERED_BYTES = 12e6
_FLAT_BYTES = 500e6


class Role(NamedTuple):
    """What a sample is for: the card's section that lists it, and its name there.

    The section "variations" holds the other simulations that variations name under `files`, and
    "alternatives" their other samples of a background.
    """

    section: Literal[
        "simulation", "data", "truth", "backgrounds", "variations", "alternatives", "predictions"
    ]
    name: str = ""

    @property
    def place(self) -> str:
        """Where the card lists the sample, for messages and the cut flow."""
        if self.section in {"variations", "alternatives"}:
            return f"uncertainties.variations.{self.name}.files"
        return (
            f"{self.section}.{self.name}" if self.section in {"backgrounds", "predictions"} else self.section
        )

    @property
    def is_fitted(self) -> bool:
        """Whether the fit sees the sample. Truth and predictions are only compared with the result."""
        return self.section not in {"truth", "predictions"}

    @property
    def levels(self) -> tuple[LevelName, ...]:
        """The levels at which events are selected."""
        if self.section in {"simulation", "variations"}:
            return LEVELS
        return ("reco",) if self.is_fitted else ("gen",)


@dataclass(frozen=True)
class Reading:
    """The files of one slice of a sample, and what is asked of them. `place` is where the card lists them."""

    place: str
    sample: Sample
    files: Sequence[InputFile]
    requests: Mapping[TableKey, Request] = field(default_factory=dict)
    role: Role = Role("simulation")  # noqa: RUF009

    @property
    def two_trees(self) -> bool:
        """Whether any file has a tree for each level."""
        return isinstance(self.sample.tree, Trees) or any(file.two_trees for file in self.files)

    def _by_tree(self, file: InputFile) -> dict[InputFile, dict[TableKey, Request]]:
        """The trees of a file that have entries, and what is asked of each."""
        asked: dict[InputFile, dict[TableKey, Request]] = {}
        for name, request in self.requests.items():
            if (part := file.part(request.level, request.tree)).entries:
                asked.setdefault(part, {})[name] = request
        return asked

    def check(self, jets: Jets) -> None:
        """Try every request on every file, without reading an event."""
        filled = [file for file in self.files if file.entries]
        if not filled:
            raise InputError(f"{self.place}: {self.files[0].path} holds no events. Give files that do.")
        checked = set()
        tree = ""
        try:
            for file in filled:
                for part, requests in self._by_tree(file).items():
                    tree = f"tree '{part.tree}' of " if file.parts else ""
                    with Job(part, jets).opened() as both:
                        if (schema := (both["gen"].schema, *requests)) not in checked:
                            checked.add(schema)
                            for request in requests.values():
                                answer(both, request, file.objects)
        except InputError as error:
            raise InputError(f"{self.place}: {tree}{error}") from error.__cause__

    def jobs(self, jets: Jets, *, cache: bool) -> list[Job]:
        """One job for each chunk of each tree. Each tree is read in its own order, and so only once."""
        kept = Cache(default_folder()) if cache else None
        return [
            Job(part, jets, requests, *rows, kept, file.objects)
            for file in self.files
            for part, requests in self._by_tree(file).items()
            for rows in part.ranges()
        ]

    def _by_object(self, file: InputFile, answers: Iterator[Tables]) -> Tables:
        own: Tables = {}
        for part, requests in self._by_tree(file).items():
            chunks = list(islice(answers, len(part.ranges())))
            own |= {key: Table.join([each.pop(key) for each in chunks]) for key in requests}
        trees = {key: file.part(each.level, each.tree).tree for key, each in self.requests.items()}
        return by_object(own, self.requests, object_rows(file), trees)

    def in_rows(self, answers: Iterator[Tables]) -> Iterator[Tables]:
        """Turn the answers to `jobs` into tables of consecutive rows. Joined trees come a file at a time."""
        for file in self.files:
            if not file.parts:
                yield from islice(answers, len(file.ranges()) if self.requests else 0)
            elif file.objects and file.entries:
                yield self._by_object(file, answers)
            elif file.entries:
                own: Tables = {}
                for part in self._by_tree(file):
                    own |= Table.collect(islice(answers, len(part.ranges())), part.entries)
                rows = file.rows()
                yield {
                    name: own.pop(name, Table.empty(request)).spread(
                        rows[file.part(request.level, request.tree).tree], file.entries
                    )
                    for name, request in self.requests.items()
                }


def is_light(files: Iterable[InputFile]) -> bool:
    """Whether one process reads these files sooner than several."""
    loads = (
        f.size / (_CLUSTERED_BYTES if f.format in {"delphes", "pfnano"} else _FLAT_BYTES) for f in set(files)
    )
    return sum(loads) < 1


def run_jobs(jobs: Sequence[Job], workers: Workers) -> Iterator[Tables]:
    """Run the jobs, and yield their tables in order."""
    return workers.map("Reading", jobs, len(jobs), light=is_light(job.file for job in jobs))


def read(readings: Sequence[Reading], jets: Jets, workers: Workers, *, cache: bool) -> dict[str, Tables]:
    """The tables of every reading, by its place."""
    answers = run_jobs([job for reading in readings for job in reading.jobs(jets, cache=cache)], workers)
    tables = {
        reading.place: Table.collect(reading.in_rows(answers), sum(file.entries for file in reading.files))
        for reading in readings
    }
    workers.release()
    return tables
