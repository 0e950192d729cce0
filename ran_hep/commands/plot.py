"""`plot`: draw the plots and the page, for a new result or again for a stored one."""

import re
from pathlib import Path

from ran_hep.errors import warn
from ran_hep.report.binning import Histograms
from ran_hep.report.histograms import read_histograms
from ran_hep.report.pages.html import page
from ran_hep.report.plots.catalogue import drawings
from ran_hep.report.unreached import of_spectators
from ran_hep.store.staging import PathLike, staged_folder
from ran_hep.store.stored import PLOTS, REPORT, Stored
from ran_hep.store.summary import Summary
from ran_hep.workers import Reporter, Workers, silent


def earlier_plots(folder: Path) -> list[str] | None:
    """The files in `plots/` that ran-hep drew: the page shows each of them. None if there is no page."""
    if not (folder / REPORT).is_file():
        return None
    stems = re.findall(r'<img alt="([^"/]+)"', (folder / REPORT).read_text("utf-8", "replace"))
    return [f"{PLOTS}/{stem}.{suffix}" for stem in stems for suffix in ("pdf", "png")]


def draw(folder: Path, summary: Summary, histograms: Histograms | None, workers: Workers) -> None:
    """Write `plots/` and the page. Without histograms, the page alone."""
    pictures = {}
    if histograms is not None:
        jobs = drawings(summary, histograms)
        (folder / PLOTS).mkdir()
        for stem, files in zip(
            jobs, workers.map("Drawing", jobs.values(), len(jobs), light=len(jobs) < 10), strict=True
        ):
            pictures[stem] = files["png"]
            for suffix, content in files.items():
                (folder / PLOTS / f"{stem}.{suffix}").write_bytes(content)
    (folder / REPORT).write_text(page(summary, pictures), "utf-8")


def plot(result: PathLike, *, workers: int | None = None, progress: Reporter = silent) -> None:
    """Draw a result's plots and its page again, from its histograms and its summary.

    Args:
        result: The folder that a run wrote. Its plots and `report.html` are replaced; other files stay.
        workers: The number of local processes.
        progress: Is told a stage's name, how much of it is done, and how much there is.

    Example:
        >>> from pathlib import Path
        >>> ran_hep.plot("out", workers=1)
        >>> Path("out/plots/01_x_particle.pdf").exists()
        True
    """
    stored = Stored(result)
    histograms = read_histograms(stored)
    earlier = earlier_plots(stored.folder)
    with (
        Workers(workers, report=progress) as pool,
        staged_folder(
            stored.folder, (PLOTS, REPORT), overwrite=True, inputs=stored.input_paths, earlier=earlier
        ) as new,
    ):
        draw(new, stored.summary, histograms, pool)
    warn(of_spectators(stored))
