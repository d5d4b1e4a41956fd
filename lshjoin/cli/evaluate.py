"""`lshjoin evaluate`."""

from collections.abc import Sequence

import click

from lshjoin.cli import shared
from lshjoin.evaluation.html_page import check_plotting
from lshjoin.evaluation.tables import headline, sections
from lshjoin.runtime.messages import percent_down, printable, say
from lshjoin.storage.location import Location
from lshjoin.storage.publishing import publish

_RECALL_NOT_MET = 3


@click.command(cls=shared.Command)
@click.argument("result", metavar="PAIRS", type=shared.SOURCE)
def evaluate(result: Location, **values: object) -> int:
    """Measure the recall and precision of a file of pairs, from any tool or stage.

    \b
    Examples:
      lshjoin evaluate pairs.parquet --input data.sets -o recall.json --html recall.html
      lshjoin evaluate matches.parquet --truth known.csv
    """
    spec = shared.spec_of(values)
    if spec.html:
        check_plotting()
    only_prints = not (spec.quiet or spec.output or spec.html)
    context = shared.start(spec, [result], prints=only_prints)

    from lshjoin.commands.evaluate import evaluate_pairs

    report = evaluate_pairs(result, spec.input, spec.right, spec, context)
    if spec.output:
        shared.write_json(spec.output, report)
    publish()
    if not spec.quiet:
        _print_columns(headline(report))
        for section in sections(report):
            click.echo(f"\n{section.title}")
            _print_columns([section.head, *section.rows])
    recall = report["recall"]
    if spec.min_recall and (recall or 0) < spec.min_recall:
        measured = "unknown, as the sample has no pair" if recall is None else percent_down(recall)
        say(f"lshjoin: the recall is {measured}, but --min-recall is {values['min_recall']:g}")
        return _RECALL_NOT_MET
    return 0


def _print_columns(rows: Sequence[Sequence[str]]) -> None:
    rows = [[printable(cell)[:80] for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
