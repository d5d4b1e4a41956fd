"""`lshjoin index`."""

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_goal, describe_guarantee, describe_records
from lshjoin.runtime.messages import counted


@click.command(cls=shared.Command)
@shared.inputs_argument
def index(inputs: tuple[str, ...], **values: object) -> None:
    """Save records, to be searched by `query` at this threshold or above.

    \b
    Examples:
      lshjoin index corpus.sets -t 0.7 -o corpus.index
      lshjoin index today.sets --add -o corpus.index
    """
    spec = shared.spec_of(values)
    context = shared.start(spec, inputs)
    from lshjoin.commands.index import add_to_index, build_index

    assert spec.output is not None  # The option is required.
    report = (add_to_index if spec.add else build_index)(inputs, spec, spec.output, context)
    summary = [
        describe_records(report),
        f"for {describe_goal(report)}: {describe_guarantee(report['guaranteed_recall'])}",
        f"wrote {values['output']}, which holds {counted(report['indexed_records'], 'record')},",
    ]
    shared.finish(report, summary, spec, context)
