"""What all commands share: their options, which come from the options table, and how a run starts and ends."""

import json
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, get_args

import click

from lshjoin.cli.arguments import check_arguments
from lshjoin.cli.config import config_option, drop_overridden
from lshjoin.options.declaration import Option, Section
from lshjoin.options.spec import JobSpec
from lshjoin.options.table import OPTIONS
from lshjoin.runtime.limits import check_address_space
from lshjoin.runtime.memory import peak_memory
from lshjoin.storage.location import Location, locate, locate_source
from lshjoin.storage.publishing import check_outputs, publish, publishing_together

if TYPE_CHECKING:
    from lshjoin.runtime.context import Context, Report


class _Source(click.Path):
    """The location of an input. It is not checked here, so that a reader reports a missing file, with status 1."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return locate_source(value)


SOURCE = _Source()
_CLICK_TYPES: dict[str, click.ParamType] = {
    "integer": click.INT,
    "number": click.FLOAT,
    "output": click.Path(readable=False),  # It stays a text, since a `Path` would lose any last slash.
    "input": SOURCE,
    "table": click.UNPROCESSED,  # A config file may give a table in place of a text.
}
_PHASES = ("read", "prepare", "plan", "join", "write")
# These options name the files that a command writes.
_OUTPUTS = ("output", "clusters", "dropped", "report", "html", "review")

is_own_process = False  # `main` sets this, since no host program shares the libraries then.
inputs_argument = click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=SOURCE)


class Command(click.Command):
    """A command that takes its options from the options table, and publishes all its outputs together."""

    def __init__(self, name: str, **settings: Any) -> None:
        super().__init__(name, **settings)
        self.params += [
            _click_option(key, option, name)
            for key, option in OPTIONS.items()
            if option.flags and name in option.about
        ]
        config_option(self)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing:  # Shell completion parses unfinished lines.
            check_arguments(ctx, args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        outputs = (locate(path).normalised() for name in _OUTPUTS if (path := ctx.params.get(name)))
        with publishing_together(outputs):
            return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [param for param in self.get_params(ctx) if isinstance(param, click.Option)]
        sections = {name: option.section for name, option in OPTIONS.items()}
        for title in get_args(Section):
            members = (param for param in options if sections.get(str(param.name), "Running") == title)
            if records := [record for param in members if (record := param.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(records, col_max=26)


def _click_option(name: str, option: Option, command: str) -> click.Option:
    value, about = option.value, option.about[command]
    if value.syntax == "flag":
        return click.Option([*option.flags, name], is_flag=True, help=about)
    if value.choices:
        about = about.format(choices=", ".join(value.choices))
    return click.Option(
        [*option.flags, name],
        type=click.Choice(value.choices) if value.choices else _CLICK_TYPES.get(value.syntax),
        multiple=value.is_repeatable,
        required=command in option.required_by,
        metavar=value.metavar,
        help=f"{about} Repeatable." if value.is_repeatable else about,
        hidden=not about,
    )


def spec_of(values: Mapping[str, object]) -> JobSpec:
    """Check the options of the command line and of any config file, and return them as a `JobSpec`."""
    return JobSpec.of(**drop_overridden(values))


def start(
    spec: JobSpec, inputs: Iterable[object], prints: bool = False, takes_folder: bool = False
) -> "Context":
    """Check the outputs, before any heavy import or work, and return the run's context.

    A command that `prints` its result needs standard output. One that `takes_folder` checks such an output itself.
    """
    sources = [*inputs, *spec.right, *spec.input, spec.pairs, spec.truth, spec.sketch, spec.remove]
    if sources.count(locate_source("-")) > 1:
        raise click.UsageError("Standard input can be read only once.")
    files = [name for name in _OUTPUTS if not (name == "output" and takes_folder and spec.writes_folder)]
    check_outputs([getattr(spec, name) for name in files], sources, prints)
    check_address_space()

    from lshjoin.runtime.context import Context, compile_log

    context = Context(spec.threads, "quiet" if spec.quiet else "full")
    context.outputs = [output.path for name in _OUTPUTS if (output := getattr(spec, name))]
    compile_log.listener = context.notice
    if is_own_process:
        compile_log.look_ahead = partial(_look_ahead, context)
        from lshjoin.runtime.arrow_arrays import keep_pandas_out

        keep_pandas_out()
    return context


def _look_ahead(context: "Context", kernel: Callable[..., Any]) -> None:
    from lshjoin.runtime.compiling.ahead import compile_companions

    compile_companions(kernel, context)


def write_json(path: Location, content: "Report") -> None:
    """Write a report, which appears with the command's other outputs."""
    with path.create() as file:
        file.write(json.dumps(content, indent=2, default=str).encode() + b"\n")


def finish(report: "Report", summary: Iterable[str], spec: JobSpec, context: "Context") -> None:
    """Write `--report`, with the run's times and memory added, publish every output, and print the summary."""
    seconds = dict.fromkeys(_PHASES, 0.0) | context.seconds()
    if spec.report:
        usage = {"threads": context.threads, "peak_memory_bytes": peak_memory(), "seconds": seconds}
        write_json(spec.report, report | usage)
    publish()
    *lines, last = summary
    for line in (*lines, f"{last} in {seconds['total']:.1f} s"):
        context.notice(line)
