"""`lshjoin query`."""

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_join
from lshjoin.io.output.formats import output_format
from lshjoin.storage.location import Location, locate


@click.command(cls=shared.Command)
@click.argument("index", type=click.Path(readable=False))
@shared.inputs_argument
def query(index: str, inputs: tuple[Location, ...], **values: object) -> None:
    """Find the records of an index that resemble those of INPUT, as `join INPUT --right` would.

    The threshold is the index's, unless a stricter one is given.

    \b
    Example:
      lshjoin query corpus.index today.sets -o pairs.parquet
    """
    spec = shared.spec_of(values)
    is_parquet = output_format(spec.output) == "parquet"
    context = shared.start(spec, [saved := locate(index).normalised(), *inputs], prints=not spec.output)

    from lshjoin.commands.query import open_query
    from lshjoin.stores.index.saved import SavedIndex

    with open_query(SavedIndex.open(saved), inputs, spec, context, streams=not is_parquet) as result:
        result.write(spec.output)
        shared.finish(result.report(), describe_join(result.report(), spec.output), spec, context)
