"""`lshjoin dedup`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_output, describe_records, describe_search
from lshjoin.io.output.formats import output_format
from lshjoin.runtime.messages import counted

if TYPE_CHECKING:
    from lshjoin.runtime.context import Report


@click.command(cls=shared.Command)
@shared.inputs_argument
def dedup(inputs: tuple[str, ...], **values: object) -> None:
    """Keep one record of each group of similar ones.

    With --right, drop instead the records that resemble one in that reference set.

    \b
    Example:
      lshjoin dedup corpus.jsonl --tokens words:5 -t 0.8 -o kept.jsonl --clusters clusters.parquet
    """
    spec = shared.spec_of(values)
    output_format(spec.clusters)
    context = shared.start(spec, inputs, prints=not (spec.output or spec.clusters))

    from lshjoin.commands.dedup import deduplicate
    from lshjoin.io.output.writers import write_rows

    with deduplicate(inputs, spec.right, spec, context, bool(spec.output or not spec.clusters)) as result:
        if spec.clusters:
            with context.phase("write"):
                schema = next(result.clusters.batches()).schema
                write_rows(
                    result.clusters.batches(), schema, spec.clusters, result.header.metadata(), context
                )
        # A work directory is cleared when this block ends, so a run whose report fails can still be resumed.
        shared.finish(result.report, _summary(result.report, spec.output, spec.clusters), spec, context)


def _summary(report: "Report", output: Path | None, clusters_path: Path | None) -> list[str]:
    largest = ", ".join(f"{group['records']:,} ({group['id']})" for group in report["largest_groups"])
    outcome = f"kept {report['kept']:,}, dropped {report['dropped']:,}" + (
        f" from {counted(report['groups'], 'group')}; the largest: {largest}" if largest else ""
    )
    wrote = (
        describe_output(report["kept"], "record", output)
        if output or not clusters_path
        else f"wrote the clusters to {clusters_path}"
    )
    return [describe_records(report), describe_search(report), outcome, wrote]
