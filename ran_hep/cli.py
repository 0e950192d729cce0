"""The command line. It parses and forwards; each command imports what it needs, so `--help` is quick."""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from typer import Argument, Option

import ran_hep
from ran_hep.errors import InputError, RunError, UnfoldingWarning, lack_of_room

app = typer.Typer(
    help="Unbinned unfolding with a Reweighting Adversarial Network. Start with: ran-hep demo",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Returned = TypeVar("Returned")
CardPath = Annotated[Path, Argument(metavar="CARD", help="The data card.")]
ResultPath = Annotated[Path, Argument(metavar="DIR", help="The folder that 'unfold' wrote.")]
Files = Annotated[list[str], Argument(metavar="FILE...", help="Paths, globs or URLs.")]
_FOLDER = Option("--output", "-o", metavar="DIR", help="The folder to write to.")
Folder = Annotated[Path, _FOLDER]
RootFile = Annotated[Path, Option("--output", "-o", metavar="OUT.root", help="The file to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier output.")]
Seed = Annotated[int | None, Option(metavar="N", help="Replaces the card's seed.")]
Choice = Annotated[str | None, Option(metavar="ran|omnifold|ibu|moments", help="Replaces the card's method.")]
Cores = Annotated[int | None, Option(metavar="N", help="Local processes. Default: one a core, up to 8.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to use instead.")]
Device = Annotated[str, Option(metavar="auto|cpu|cuda|mps", help="Where the fit runs.")]
TreeName = Annotated[str | None, Option(metavar="NAME", help="The tree to read, if there are several.")]
NoCache = Annotated[bool, Option("--no-cache", help="Neither keep nor reuse clustered observables.")]
NoPlots = Annotated[bool, Option("--no-plots", help="Leave the plots to a later 'ran-hep plot'.")]
Strict = Annotated[bool, Option("--strict", help="Exit with status 3 if the verdict is 'failed'.")]


def _with_progress(job: Callable[..., Returned], *arguments: Any, **options: Any) -> Returned:
    """Call one of the package's functions, and show its progress in the terminal."""
    from ran_hep.report.pages.progress import progress

    with progress() as report:
        return job(*arguments, **options, progress=report)


def _run(card: Path, output: Path | None, *, strict: bool, **options: Any) -> None:
    from ran_hep.report.pages.terminal import show_run

    with warnings.catch_warnings(action="ignore", category=UnfoldingWarning):  # the verdict lists them
        done = _with_progress(ran_hep.run, card, output, **options)
    show_run(done.summary, done.folder)
    if strict and done.verdict.status == "failed":
        print("Error: the verdict is 'failed', and --strict was given. See the warnings.", file=sys.stderr)
        raise typer.Exit(3)


def _version(asked: bool) -> None:
    if asked:
        print(f"ran-hep {ran_hep.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    output: Folder = Path("ran-hep-demo"),
    overwrite: Overwrite = False,
    workers: Cores = None,
    strict: Strict = False,
) -> None:
    """Unfold the Delphes sample that comes with the package."""
    card = Path(__file__).with_name("demo") / "card.yaml"
    _run(card, output, strict=strict, overwrite=overwrite, workers=workers)


@app.command()
def init(
    files: Files,
    data: Annotated[list[str] | None, Option(metavar="FILE...", help="The data files.")] = None,
    tree: TreeName = None,
) -> None:
    """Print a working card for these simulated files."""
    from ran_hep.commands.init import starter_card

    print(starter_card(files, data or (), tree), end="")


@app.command()
def check(
    card: CardPath, workers: Cores = None, scheduler: Scheduler = None, no_cache: NoCache = False
) -> None:
    """Check a card and its files, and count the events."""
    from ran_hep.report.pages.terminal import show_check

    found = _with_progress(ran_hep.check, card, workers=workers, client=scheduler, cache=not no_cache)
    show_check(found.card, found.files, found.cut_flow, found.warnings)


def _add_unfolding(name: str, summary: str, default_output: Any, **fixed: Any) -> None:
    @app.command(name, help=summary)
    def command(
        card: CardPath,
        output: Annotated[Path | None, _FOLDER] = default_output,
        seed: Seed = None,
        method: Choice = None,
        workers: Cores = None,
        scheduler: Scheduler = None,
        device: Device = "auto",
        overwrite: Overwrite = False,
        no_cache: NoCache = False,
        no_plots: NoPlots = False,
        strict: Strict = False,
    ) -> None:
        where = {"workers": workers, "client": scheduler, "device": device, "cache": not no_cache}
        replaced = {"seed": seed, "method": method, "plots": False if no_plots else None}
        _run(card, output, strict=strict, overwrite=overwrite, **replaced, **where, **fixed)


_add_unfolding("unfold", "Unfold, and write the weights, histograms, plots and report.", ...)
_add_unfolding("closure", "Unfold, and measure the method's bias on the simulation.", None, closure=True)


@app.command()
def observables(
    files: Files,
    output: RootFile,
    card: Annotated[Path | None, Option(metavar="CARD", help="Jet settings and more quantities.")] = None,
    tree: TreeName = None,
    workers: Cores = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    no_cache: NoCache = False,
) -> None:
    """Write the jet observables as a flat tree."""
    where = {"workers": workers, "client": scheduler, "cache": not no_cache}
    write = ran_hep.write_observables
    count = _with_progress(write, files, output, card=card, tree=tree, overwrite=overwrite, **where)
    print(f"Wrote {count:,} entries to the tree 'jets' in {output}")


@app.command()
def apply(
    result: ResultPath,
    files: Files,
    output: RootFile,
    tree: TreeName = None,
    workers: Cores = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    no_cache: NoCache = False,
) -> None:
    """Write a trained model's weights for other simulated files."""
    where = {"workers": workers, "client": scheduler, "cache": not no_cache}
    factors = _with_progress(ran_hep.apply, result, files, output, tree=tree, overwrite=overwrite, **where)
    print(f"Wrote {len(factors):,} entries to the tree 'RAN' in {output}")


@app.command()
def attach(
    result: ResultPath,
    output: Folder,
    files: Annotated[
        list[str] | None, Argument(metavar="[FILE...]", help="The inputs, if they moved.")
    ] = None,
    friends: Annotated[bool, Option("--friends", help="Write a small friend file for each instead.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write copies of the simulated files that carry the weights."""
    paths = _with_progress(ran_hep.attach, result, output, files, friends=friends, overwrite=overwrite)
    for path in paths:
        print(f"Wrote {output / path.name}")


@app.command()
def compare(
    result: ResultPath,
    files: Annotated[
        list[str] | None, Argument(metavar="[FILE...]", help="One prediction's paths, globs or URLs.")
    ] = None,
    name: Annotated[str | None, Option(help="What to call it. Default: its first file's name.")] = None,
    tree: TreeName = None,
    weight: Annotated[str | None, Option(metavar="EXPRESSION", help="The events' weight.")] = None,
    cross_section: Annotated[float | None, Option(metavar="PB", help="Before any selection.")] = None,
    sum_of_weights: Annotated[str | None, Option(metavar="SUM", help="As in a card, if skimmed.")] = None,
    events: Annotated[float | None, Option(metavar="N", help="The yield before any selection.")] = None,
    card: Annotated[Path | None, Option(help="Take this card's 'predictions' instead.")] = None,
    workers: Cores = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a prediction of the same name.")] = False,
    no_cache: NoCache = False,
) -> None:
    """Add a particle-level prediction to a result, with its chi-square, without training."""
    from ran_hep.report.pages.terminal import show_predictions

    scale = {"cross_section": cross_section, "sum_of_weights": sum_of_weights, "events": events}
    sample = {"files": files or None, "tree": tree, "weight": weight, **scale}
    if card and (name or any(each is not None for each in sample.values())):
        raise InputError(
            "compare: --card describes the predictions in full. Drop the files and their options."
        )
    if not (card or files):
        raise InputError("compare: there is no prediction. Give its files, or --card.")
    given = card or {name or Path((files or [""])[0]).stem: sample}
    _with_progress(ran_hep.compare, result, given, overwrite=overwrite, workers=workers, cache=not no_cache)
    show_predictions(result)


@app.command()
def plot(result: ResultPath, workers: Cores = None) -> None:
    """Draw the plots and the report again, without training."""
    _with_progress(ran_hep.plot, result, workers=workers)
    print(f"Wrote {result / 'plots'} and {result / 'report.html'}")


@app.command()
def export(
    result: ResultPath,
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            help="A folder for HEPData, .yoda for Rivet, .h5 for pandas, or .csv .npz .parquet .root",
        ),
    ],
    overwrite: Overwrite = False,
    analysis: Annotated[
        str | None, Option(help="The Rivet analysis in a .yoda file's paths. Default: the file's name.")
    ] = None,
) -> None:
    """Export to HEPData, to Rivet, or to a table of events with every weight."""
    ran_hep.export(result, output, overwrite=overwrite, analysis=analysis)
    print(f"Wrote {output}")


def _with_data_repeated(words: Sequence[str]) -> list[str]:
    """Rewrite `--data a b`, as a shell expands a glob, to `--data a --data b`, as typer needs it."""
    rewritten: list[str] = []
    for word in words:
        if rewritten[-2:-1] == ["--data"] and not word.startswith("-"):
            rewritten.append("--data")
        rewritten.append(word)
    return rewritten


@contextmanager
def _room_reported() -> Iterator[None]:
    """Name a full disk that is not the output's: that of a redirected terminal, or of a library's files."""
    try:
        try:
            yield
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except (InputError, RunError):
        raise
    except Exception as error:
        if not (reason := lack_of_room(error)):
            raise
        if sys.stdout is sys.__stdout__:  # Python would try the unwritten text again as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        what = getattr(error, "filename", None) or "the printed text or a temporary file"
        raise RunError(
            f"Could not write {what}: the disk is full or a quota is reached ({reason}). Free some space."
        ) from error


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: 0 when done, 2 on bad input, 3 on a strict failure, 1 on anything else."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        print(f"Warning: {message}", file=sys.stderr)

    # Skip the last garbage collection, which would go through the libraries' million objects.
    atexit.register(gc.freeze)
    command = typer.main.get_command(app)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as after Ctrl-C
    try:
        with warnings.catch_warnings(), _room_reported():
            warnings.showwarning = show
            command(
                _with_data_repeated(sys.argv[1:] if arguments is None else arguments), prog_name="ran-hep"
            )
    except SystemExit as ended:
        if ended.code == 128 + signal.SIGINT:
            sys.exit("Interrupted. Any earlier result is unchanged.")
        raise
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        signal.signal(signal.SIGTERM, before)
