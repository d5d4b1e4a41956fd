"""`lshjoin index`."""

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_goal, describe_guarantee, describe_records
from lshjoin.runtime.messages import counted
from lshjoin.storage.location import Location


@click.command(cls=shared.Command)
@click.argument("inputs", metavar="[INPUT...]", nargs=-1, type=shared.SOURCE)
def index(inputs: tuple[Location, ...], **values: object) -> None:
    """Save records for `query`, or change what is saved.

    The index serves this threshold and any higher one.

    \b
    Examples:
      lshjoin index corpus.sets -t 0.7 -o corpus.index
      lshjoin index today.sets --add -o corpus.index
      lshjoin index --remove ids.txt -o corpus.index
    """
    spec = shared.spec_of(values)
    only_forgets = (spec.remove is not None or spec.compact) and not spec.add
    if only_forgets and inputs:
        raise click.UsageError(f"{inputs[0]} would not be read. Give --add too, or leave it out.")
    if not (only_forgets or inputs):
        raise click.UsageError("Missing argument 'INPUT...'.")
    context = shared.start(spec, inputs)
    from lshjoin.commands.index import build_index, change_index
    from lshjoin.stores.index.removal import IdList

    assert spec.output is not None  # The option is required.
    if spec.add or only_forgets:
        ids = IdList.of_file(spec.remove, spec, context) if spec.remove is not None else None
        report = change_index(spec.output, spec, context, inputs, ids)
    else:
        report = build_index(inputs, spec, spec.output, context)
    summary = [f"removed {counted(report['removed_records'], 'record')}"] if spec.remove is not None else []
    if inputs:
        promise = describe_guarantee(report["guaranteed_recall"])
        summary += [describe_records(report), f"for {describe_goal(report)}: {promise}"]
    summary.append(f"wrote {values['output']}, which holds {counted(report['indexed_records'], 'record')},")
    shared.finish(report, summary, spec, context)
