"""`lshjoin index`."""

from typing import Any

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_goal, describe_guarantee, describe_records
from lshjoin.runtime.messages import counted


@click.command(cls=shared.Command)
@shared.inputs_argument
@shared.option("Options", "--add", is_flag=True, help="Append to the index, which has the other options.")
@shared.threshold_option
@shared.measure_options
@shared.recall_options()
@shared.seed_option
@shared.reading_options
@shared.option("Output", "-o", "--output", type=shared.FILE, required=True, metavar="FILE", help="The index.")
@shared.option(
    "Output", "--show", multiple=True, metavar="NAME", help="Keep this column for `query --show`. Repeatable."
)
@shared.report_option
@shared.memory_option
@shared.run_options
def index(inputs: tuple[str, ...], add: bool, **values: Any) -> None:
    """Save records, to be searched by `query` at this threshold or above.

    \b
    Examples:
      lshjoin index corpus.sets -t 0.7 -o corpus.index
      lshjoin index today.sets --add -o corpus.index
    """
    settings, context = shared.start(values, inputs)
    from lshjoin.commands.index import add_to_index, build_index

    report = (add_to_index if add else build_index)(inputs, settings, values["output"], context)
    summary = [
        describe_records(report),
        f"for {describe_goal(report)}: {describe_guarantee(report['guaranteed_recall'])}",
        f"wrote {values['output']}, which holds {counted(report['indexed_records'], 'record')},",
    ]
    shared.finish(report, summary, settings, context)
