"""Options that several commands share, declared once, and what the commands do with them."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from lshjoin.options import DEFAULT_RECALL, MEASURES, METHODS, MOST_THREADS, WEIGHTS, Strategy, choose_recall

if TYPE_CHECKING:
    from lshjoin.runtime.run import Run

Command = TypeVar("Command", bound=Callable[..., Any])
FILE = click.Path(path_type=Path, readable=False)
SOURCE = click.Path(allow_dash=True, readable=False)  # readers report a missing file, with exit status 1
_PHASES = ("read", "prepare", "plan", "join", "write")


def together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """One decorator that declares all of these, in this order."""

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


inputs_argument = click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=SOURCE)
right_option = click.option(
    "--right",
    multiple=True,
    type=SOURCE,
    metavar="FILE",
    help="Join INPUT against FILE, not itself. Repeatable.",
)
threshold_option = click.option(
    "-t", "--threshold", metavar="T", help="The least similarity, above 0 and at most 1."
)
measure_option = click.option(
    "-m",
    "--measure",
    type=click.Choice(MEASURES),
    help="Default: cosine for weighted input or tfidf, else jaccard.",
)
weights_option = click.option(
    "--weights", type=click.Choice(WEIGHTS), help="Default: raw, the file's values or token counts."
)
seed_option = click.option(
    "--seed", type=int, metavar="N", help="The same seed gives the same rows. Default: 0."
)
similarity_options = together(threshold_option, measure_option, weights_option)
band_options = together(
    click.option(
        "--bands", type=int, metavar="B", help="Fix the number of LSH bands; their recall is printed."
    ),
    click.option("--rows", type=int, metavar="K", help="Fix the hashes in each LSH band."),
)
strategy_options = together(
    click.option(
        "--recall",
        type=float,
        metavar="R",
        help=f"The least chance that each similar pair is found. Default: {DEFAULT_RECALL}.",
    ),
    click.option("--exact", is_flag=True, help="Miss no pair; the same as --recall 1."),
    click.option(
        "--method", type=click.Choice(METHODS), default="auto", help="Default: auto, the fastest by estimate."
    ),
    band_options,
    seed_option,
)
output_option = click.option(
    "-o",
    "--output",
    type=FILE,
    metavar="FILE",
    help=".parquet, .csv, .tsv or .jsonl. Default: TSV on standard output.",
)
report_option = click.option(
    "--report", type=FILE, metavar="FILE", help="Write the run's counts and times as JSON."
)
run_options = together(
    click.option(
        "--threads",
        type=click.IntRange(1, MOST_THREADS),
        metavar="N",
        help="Default: the cores this process may use.",
    ),
    click.option("-q", "--quiet", is_flag=True, help="Print only errors and warnings."),
)


def take_strategy(values: dict[str, Any]) -> Strategy:
    """Pop `strategy_options` from a command's values."""
    recall = choose_recall(values.pop("recall"), values.pop("exact"))
    return Strategy(
        recall, values.pop("method"), values.pop("bands"), values.pop("rows"), values.pop("seed") or 0
    )


def start_run(values: dict[str, Any]) -> "Run":
    """Pop `run_options` from a command's values, and start the clock."""
    from lshjoin.runtime.run import Run

    return Run(values.pop("threads"), "quiet" if values.pop("quiet") else "full")


def write_report(path: Path | None, report: dict[str, Any], run: "Run") -> None:
    """Write `--report`, with the run's times and memory added."""
    from lshjoin.runtime.atomic import atomic_write
    from lshjoin.runtime.run import peak_memory

    if path:
        seconds = dict.fromkeys(_PHASES, 0.0) | run.seconds()
        whole = report | {"threads": run.threads, "peak_memory_bytes": peak_memory(), "seconds": seconds}
        with atomic_write(path) as file:
            file.write(json.dumps(whole, indent=2).encode() + b"\n")
