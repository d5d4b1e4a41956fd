"""`lshjoin dedup`."""

from pathlib import Path
from typing import Any

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_output, describe_records, describe_search
from lshjoin.io.output.formats import output_format
from lshjoin.options.choices import LINKAGES
from lshjoin.runtime.messages import counted


@click.command(cls=shared.Command)
@shared.inputs_argument
@shared.choice(
    "Options",
    "--linkage",
    choices=LINKAGES,
    about="Default: greedy, which drops a record only for a similar, earlier, kept one.",
)
@shared.similarity_options
@shared.method_options()
@shared.test_option
@shared.pairs_option
@shared.reading_options
@shared.option(
    "Output",
    "-o",
    "--output",
    type=shared.FILE,
    metavar="FILE",
    help="The kept records, in the input's format. Default: standard output, unless --clusters is given.",
)
@shared.option(
    "Output",
    "--clusters",
    type=shared.FILE,
    metavar="FILE",
    help="Each record's id, and that of the record kept for it.",
)
@shared.report_option
@shared.task_options
@shared.run_options
def dedup(inputs: tuple[str, ...], **values: Any) -> None:
    """Keep one record of each group of similar ones.

    With --right, drop instead the records that resemble one in that reference set.

    \b
    Example:
      lshjoin dedup corpus.jsonl --tokens words:5 -t 0.8 -o kept.jsonl --clusters clusters.parquet
    """
    output, clusters_path = values["output"], values["clusters"]
    output_format(clusters_path)
    settings, context = shared.start(values, inputs, prints=not (output or clusters_path))

    from lshjoin.commands.dedup import deduplicate
    from lshjoin.io.output.writers import write_rows

    writes_records = bool(output or not clusters_path)
    with deduplicate(inputs, values["right"], settings, context, output, writes_records) as (
        clusters,
        header,
        report,
    ):
        if clusters_path:
            with context.phase("write"):
                write_rows(
                    clusters.batches(),
                    next(clusters.batches()).schema,
                    clusters_path,
                    header.metadata(),
                    context,
                )
        # A work directory is cleared when this block ends, so a run whose report fails can still be resumed.
        shared.finish(report, _summary(report, output, clusters_path), settings, context)


def _summary(report: dict[str, Any], output: Path | None, clusters_path: Path | None) -> list[str]:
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
