"""Options that several commands share, declared once, and what the commands do with them."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from lshjoin.cli.arguments import check_arguments
from lshjoin.cli.config import config_option, drop_overridden
from lshjoin.options.choices import DEFAULT_RECALL, MAX_THREADS, MEASURES, METHODS, TESTS, WEIGHTS
from lshjoin.options.reading import ERROR_POLICIES, FORMATS
from lshjoin.options.spec import Settings
from lshjoin.runtime.atomic import atomic_write, check_outputs, publish, publishing_together
from lshjoin.runtime.limits import check_address_space

if TYPE_CHECKING:
    from lshjoin.runtime.context import Context

Function = TypeVar("Function", bound=Callable[..., Any])
FILE = click.Path(path_type=Path, readable=False)
SOURCE = click.Path(allow_dash=True, readable=False)  # readers report a missing file, with exit status 1
_PHASES = ("read", "prepare", "plan", "join", "write")
_OUTPUTS = ("output", "clusters", "report", "html")  # These options name the files that a command writes.
_SECTIONS = ("Options", "What is similar", "How to search", "Reading", "Output", "Running")


class Share(click.ParamType):
    """A number strictly between 0 and `most`. click's own range lets NaN through."""

    name = "number"

    def __init__(self, most: float, inclusive: bool = False) -> None:
        self._most, self._inclusive = most, inclusive

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = float(click.FLOAT.convert(value, param, ctx))
        if not (0 < number < self._most or (self._inclusive and number == self._most)):
            self.fail(
                f"{value} is not above 0 and {'at most' if self._inclusive else 'below'} {self._most:g}."
            )
        return number


class Option(click.Option):
    def __init__(self, *arguments: Any, section: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.section = section


class Command(click.Command):
    """A command whose outputs appear together, and whose help lists its options by section."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing:  # Shell completion parses unfinished lines.
            check_arguments(ctx, args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with publishing_together(map(ctx.params.get, _OUTPUTS)):
            return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [param for param in self.get_params(ctx) if isinstance(param, click.Option)]
        for title in _SECTIONS:
            members = (param for param in options if getattr(param, "section", "Running") == title)
            if records := [record for param in members if (record := param.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(records, col_max=26)


def option(section: str, *names: str, **settings: Any) -> Callable[[Function], Function]:
    return click.option(*names, cls=Option, section=section, **settings)


def choice(section: str, *names: str, choices: Iterable[str], about: str) -> Callable[[Function], Function]:
    return option(
        section,
        *names,
        type=click.Choice(list(choices)),
        metavar="NAME",
        help=f"{', '.join(choices)}. {about}",
    )


def together(*decorators: Callable[[Any], Any]) -> Callable[[Function], Function]:
    """One decorator that declares all of these, in this order."""

    def decorate(command: Function) -> Function:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


inputs_argument = click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=SOURCE)
threshold_option = together(
    option(
        "What is similar",
        "-t",
        "--threshold",
        metavar="T",
        help="The least similarity, above 0 and at most 1.",
    ),
    option(
        "What is similar",
        "--radius",
        metavar="R",
        help="The greatest distance, for hamming, euclidean and manhattan.",
    ),
)
measure_options = together(
    choice(
        "What is similar",
        "-m",
        "--measure",
        choices=MEASURES,
        about="Default: cosine for weighted input or tfidf, else jaccard.",
    ),
    choice(
        "What is similar",
        "--weights",
        choices=WEIGHTS,
        about="Default: raw, the file's values or token counts.",
    ),
)
right_option = option(
    "What is similar",
    "--right",
    multiple=True,
    type=SOURCE,
    metavar="FILE",
    help="The other side, in place of INPUT itself. Repeatable.",
)
similarity_options = together(threshold_option, measure_options, right_option)
top_k_option = option(
    "What is similar",
    "--top-k",
    type=int,
    metavar="K",
    help="Each left record's K best partners; -t is then optional.",
)
seed_option = option(
    "How to search", "--seed", type=int, metavar="N", help="The same seed gives the same rows. Default: 0."
)
test_option = choice(
    "How to search", "--test", choices=TESTS, about="The sequential test. Default: calibrated."
)
pairs_option = option(
    "How to search",
    "--pairs",
    type=SOURCE,
    metavar="FILE",
    help="Verify the pairs in FILE instead of searching.",
)


def recall_options(default: object = DEFAULT_RECALL) -> Callable[[Function], Function]:
    about = f"The least chance that each similar pair is found. Default: {default}."
    return together(
        option("How to search", "--recall", type=float, metavar="R", help=about),
        option("How to search", "--exact", is_flag=True, help="Miss no pair; the same as --recall 1."),
    )


def method_options(default_recall: float = DEFAULT_RECALL) -> Callable[[Function], Function]:
    return together(
        recall_options(default_recall),
        choice("How to search", "--method", choices=METHODS, about="Default: auto."),
        option(
            "How to search",
            "--bands",
            type=int,
            metavar="B",
            help="Fix the bands of lsh; their recall is printed.",
        ),
        option("How to search", "--rows", type=int, metavar="K", help="Fix the hashes in each band."),
        option(
            "How to search",
            "--repetitions",
            type=int,
            metavar="N",
            help="Fix the trees of cpsjoin or chosen-path.",
        ),
        seed_option,
    )


reading_options = together(
    choice("Reading", "--format", choices=FORMATS, about="Default: by name and content."),
    option(
        "Reading",
        "--column",
        "columns",
        multiple=True,
        metavar="NAME",
        help="The column to compare. Repeatable.",
    ),
    option("Reading", "--id-column", metavar="NAME", help="The column that names the records."),
    option(
        "Reading",
        "--block-by",
        multiple=True,
        metavar="NAME",
        help="Compare only records that agree on this column. Repeatable.",
    ),
    option(
        "Reading", "--tokens", metavar="RULE", help="How text is split: words (default), words:N or chars:N."
    ),
    option("Reading", "--undirected", is_flag=True, help="Add the reverse of each edge."),
    option("Reading", "--packed-bits", is_flag=True, help="The integers of each row hold a bit vector."),
    option("Reading", "--encoding", metavar="NAME", help="Default: the byte-order mark's, or UTF-8."),
    option("Reading", "--delimiter", metavar="CHAR", help="The field separator. Default: by the header."),
    option("Reading", "--skip-rows", type=int, metavar="N", help="Ignore the first N lines of each file."),
    option(
        "Reading", "--no-header", is_flag=True, help="The first row is data; the columns are named 1, 2, ..."
    ),
    choice("Reading", "--on-error", choices=ERROR_POLICIES, about="What a bad record does. Default: stop."),
)
show_option = option(
    "Output",
    "--show",
    multiple=True,
    metavar="NAME",
    help="Copy this column of both records to the output. Repeatable.",
)
output_option = option(
    "Output",
    "-o",
    "--output",
    type=FILE,
    metavar="FILE",
    help=".parquet, .csv, .tsv or .jsonl. Default: TSV on standard output.",
)
report_option = option(
    "Output", "--report", type=FILE, metavar="FILE", help="Write the run's counts and times as JSON."
)
sort_option = option("Output", "--sort", is_flag=True, help="Order the rows by left, then right record.")
memory_option = option(
    "Running",
    "--memory",
    metavar="SIZE",
    help="A budget for the whole process, such as 2G. Default: most of what there is.",
)
task_options = together(
    memory_option,
    option(
        "Running",
        "--work-dir",
        type=FILE,
        metavar="DIR",
        help="Keep finished tasks here; the same command then resumes.",
    ),
    option("Running", "--scheduler", metavar="ADDRESS", help="Run the tasks on this Dask cluster."),
)
run_options = together(
    option(
        "Running",
        "--threads",
        type=click.IntRange(1, MAX_THREADS),
        metavar="N",
        help="Default: the cores this process may use.",
    ),
    config_option,
    option("Running", "-q", "--quiet", is_flag=True, help="Print only errors and warnings."),
)


def start(
    values: dict[str, Any], inputs: Iterable[object], prints: bool = False
) -> tuple[Settings, "Context"]:
    """Check the options and the outputs, before any heavy import or work, and start the clock.

    A command that `prints` its result needs standard output.
    """
    settings = Settings(**drop_overridden(values))
    settings.strategy()
    sources = [*inputs, *values.get("right", ()), values.get("pairs")]
    if sources.count("-") > 1:
        raise click.UsageError("Standard input can be read only once.")
    check_outputs(map(values.get, _OUTPUTS), sources, prints)
    check_address_space()

    from lshjoin.runtime.context import Context

    return settings, Context(values["threads"], "quiet" if values["quiet"] else "full")


def write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(content, indent=2, default=str).encode() + b"\n")


def finish(report: dict[str, Any], summary: Iterable[str], settings: Settings, context: "Context") -> None:
    """Write `--report`, with the run's times and memory added, publish every output, and print the summary."""
    from lshjoin.runtime.memory import peak_memory

    seconds = dict.fromkeys(_PHASES, 0.0) | context.seconds()
    if settings.get("report"):
        write_json(
            settings.get("report"),
            report | {"threads": context.threads, "peak_memory_bytes": peak_memory(), "seconds": seconds},
        )
    publish()
    *lines, last = summary
    for line in (*lines, f"{last} in {seconds['total']:.1f} s"):
        context.notice(line)
