"""`lshjoin candidates`."""

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_compared, describe_output, describe_search
from lshjoin.io.output.formats import output_format
from lshjoin.storage.location import Location


@click.command(cls=shared.Command)
@shared.inputs_argument
def candidates(inputs: tuple[Location, ...], **values: object) -> None:
    """List the pairs that may be similar, from a sketch or from the input itself.

    Only lsh and cpsjoin can start from a sketch.

    \b
    Example:
      lshjoin candidates sketch.parquet -t 0.8 --method lsh -o candidates.parquet
    """
    spec = shared.spec_of(values)
    output_format(spec.output)
    context = shared.start(spec, inputs, prints=not spec.output)

    from lshjoin.commands.candidates import write_candidates

    with write_candidates(inputs, spec.right, spec, context) as report:
        summary = [describe_search(report), describe_output(report["pairs"], "candidate", spec.output)]
        if compared := describe_compared(report):
            summary.insert(0, f"compared {compared}")
        shared.finish(report, summary, spec, context)
