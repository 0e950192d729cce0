"""Read samples a chunk at a time, on whichever workers there are."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

from ran_hep.cache import Cache, default_folder
from ran_hep.card.jets import Jets
from ran_hep.card.model import Sample
from ran_hep.errors import InputError
from ran_hep.observables.extract import Job, Request, Table, answer
from ran_hep.read.files import InputFile
from ran_hep.workers import Workers

Tables = dict[str, Table]
# Less than this is read before worker processes would have started.
_CLUSTERED_BYTES, _FLAT_BYTES = 12e6, 500e6


@dataclass(frozen=True)
class Reading:
    """The files of one sample, and what is asked of them. `place` is where the card lists them."""

    place: str
    sample: Sample
    files: Sequence[InputFile]
    requests: Mapping[str, Request] = field(default_factory=dict)

    def check(self, jets: Jets) -> None:
        """Try every request on every file, without reading an event."""
        filled = [file for file in self.files if file.entries]
        if not filled:
            raise InputError(f"{self.place}: {self.files[0].path} holds no events. Give files that do.")
        checked = set()
        try:
            for file in filled:
                with Job(file, jets).opened() as both:
                    if (schema := both["gen"].schema) not in checked:
                        checked.add(schema)
                        for request in self.requests.values():
                            answer(both, request)
        except InputError as error:
            raise InputError(f"{self.place}: {error}") from error.__cause__

    def jobs(self, jets: Jets, *, cache: bool) -> list[Job]:
        """One job for each chunk."""
        kept = Cache(default_folder()) if cache else None
        return [Job(file, jets, self.requests, *rows, kept) for file in self.files for rows in file.ranges()]


def run_jobs(jobs: Sequence[Job], workers: Workers) -> Iterator[Tables]:
    """The answers, in order."""
    files = {job.file for job in jobs}
    load = sum(
        f.size / (_CLUSTERED_BYTES if f.format in {"delphes", "pfnano"} else _FLAT_BYTES) for f in files
    )
    return workers.map("Reading", jobs, len(jobs), light=load < 1)


def read(readings: Sequence[Reading], jets: Jets, workers: Workers, *, cache: bool) -> dict[str, Tables]:
    """Every sample's tables, by its place."""
    jobs = [reading.jobs(jets, cache=cache) for reading in readings]
    answers = run_jobs([job for each in jobs for job in each], workers)
    tables = {}
    for reading, own in zip(readings, jobs, strict=True):
        parts = list(islice(answers, len(own)))
        tables[reading.place] = {
            name: Table.join([part.pop(name) for part in parts]) for name in reading.requests
        }
    workers.release()
    return tables
