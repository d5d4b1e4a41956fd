"""`lshjoin dedup`."""

from typing import TYPE_CHECKING

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_output, describe_records, describe_review, describe_search
from lshjoin.errors import OptionError
from lshjoin.io.output.formats import output_format
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.messages import counted, printable
from lshjoin.storage.location import Location

if TYPE_CHECKING:
    from lshjoin.runtime.context import Report


@click.command(cls=shared.Command)
@shared.inputs_argument
def dedup(inputs: tuple[Location, ...], **values: object) -> None:
    """Keep one record of each group of similar ones.

    With --right, drop instead the records that resemble one in that reference set.

    \b
    Example:
      lshjoin dedup corpus.jsonl --tokens words:5 -t 0.8 -o kept.jsonl --clusters clusters.parquet
    """
    spec = shared.spec_of(values)
    show_source = click.get_current_context().get_parameter_source("show")
    if show_source == click.core.ParameterSource.COMMANDLINE and not spec.review:
        raise OptionError("--show chooses columns for the page of --review; give that too, or leave it out")
    tables = [path for path in (spec.clusters, spec.dropped) if path]
    for path in tables:
        output_format(path)
    context = shared.start(spec, inputs, prints=not (spec.output or tables), takes_folder=True)

    from lshjoin.commands.dedup import deduplicate, write_table

    with deduplicate(inputs, spec.right, spec, context, bool(spec.output or not tables)) as result:
        if spec.clusters:
            write_table(result.clusters.batches, spec.clusters, result.header, context)
        # A work directory is cleared when this block ends, so a run whose report fails can still be resumed.
        shared.finish(result.report, _summary(result.report, spec, tables), spec, context)


def _summary(report: "Report", spec: JobSpec, tables: list[Location]) -> list[str]:
    outcome = f"kept {report['kept']:,}, dropped {report['dropped']:,}"
    if groups := report["largest_groups"]:
        largest = ", ".join(f"{group['records']:,} records (id {group['id']})" for group in groups)
        outcome += f" from {counted(report['groups'], 'group')}; the largest: {printable(largest)}"
    others = " and ".join(map(str, tables))
    if spec.output or not tables:
        wrote = describe_output(report["kept"], "record", spec.output) + f", with {others}" * bool(tables)
    else:
        wrote = f"wrote {others}"
    return [describe_records(report), describe_search(report), outcome, wrote + describe_review(spec.review)]
