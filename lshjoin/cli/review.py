"""`lshjoin review`."""

import click

from lshjoin.cli import shared
from lshjoin.cli.summary import describe_records
from lshjoin.runtime.messages import counted
from lshjoin.storage.location import Location


@click.command(cls=shared.Command)
@click.argument("result", type=shared.SOURCE)
def review(result: Location, **values: object) -> None:
    """Make a page on which to look at pairs or clusters.

    RESULT is a file of pairs from any tool, or one that `dedup` wrote with --clusters or --dropped.

    \b
    Example:
      lshjoin review pairs.parquet --input corpus.jsonl -o review.html
    """
    spec = shared.spec_of(values)
    context = shared.start(spec, [result])

    from lshjoin.commands.review import review_result

    assert spec.output is not None  # The option is required.
    report = review_result(result, spec.input, spec.right, spec, spec.output, context)
    found = counted(report["pairs"], "dropped record" if report["of_dedup"] else "pair")
    summary = [describe_records(report), f"wrote {spec.output}, a review of {found},"]
    shared.finish(report, summary, spec, context)
