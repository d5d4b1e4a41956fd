"""`lshjoin query`."""

from pathlib import Path
from typing import Any

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_join
from lshjoin.io.output.formats import output_format


@click.command(cls=shared.Command)
@click.argument("index", type=shared.FILE)
@shared.inputs_argument
@shared.threshold_option
@shared.measure_options
@shared.top_k_option
@shared.recall_options("the index's")
@shared.seed_option
@shared.reading_options
@shared.output_option
@shared.show_option
@shared.sort_option
@shared.report_option
@shared.memory_option
@shared.run_options
def query(index: Path, inputs: tuple[str, ...], **values: Any) -> None:
    """Find the records of an index that resemble those of INPUT, as `join INPUT --right` would.

    The threshold is the index's, unless a stricter one is given.

    \b
    Example:
      lshjoin query corpus.index today.sets -o pairs.parquet
    """
    output_format(values["output"])
    settings, context = shared.start(values, [index, *inputs], prints=not values["output"])
    from lshjoin.commands.query import Query
    from lshjoin.stores.index.saved import SavedIndex

    job = Query(SavedIndex(index), inputs, settings, context)
    job.write(values["output"], job.settings)
    shared.finish(job.report(), describe_join(job.report(), values["output"]), settings, context)
