"""`lshjoin evaluate`."""

from typing import Any

import click

from lshjoin.cli import shared
from lshjoin.evaluation.page import check_plotting, render_page
from lshjoin.evaluation.tables import headline, sections
from lshjoin.runtime.atomic import atomic_write, publish
from lshjoin.runtime.messages import percent_down, printable, say

_RECALL_NOT_MET = 3


@click.command(cls=shared.Command)
@click.argument("result", metavar="PAIRS", type=shared.SOURCE)
@shared.option(
    "Options",
    "--input",
    "inputs",
    type=shared.SOURCE,
    multiple=True,
    metavar="FILE",
    help="The records, to compare with exact search. Repeatable.",
)
@shared.option(
    "Options",
    "--truth",
    type=shared.SOURCE,
    metavar="FILE",
    help="Known pairs to compare with instead: two columns of ids.",
)
@shared.option(
    "Options",
    "--sample",
    type=int,
    metavar="N",
    help="Search for N sampled records. Default: for all, where that is cheap.",
)
@shared.option(
    "Options",
    "--min-recall",
    type=shared.Share(1, inclusive=True),
    metavar="R",
    help="Exit with status 3 if the recall is lower.",
)
@shared.similarity_options
@shared.top_k_option
@shared.seed_option
@shared.reading_options
@shared.option(
    "Output", "-o", "--output", type=shared.FILE, metavar="FILE", help="Write the findings as JSON."
)
@shared.option(
    "Output", "--html", type=shared.FILE, metavar="FILE", help="Write them as one page with plots."
)
@shared.run_options
def evaluate(result: str, inputs: tuple[str, ...], **values: Any) -> int:
    """Measure the recall and precision of pairs, candidates or survivors, from any tool.

    \b
    Examples:
      lshjoin evaluate pairs.parquet --input data.sets -o recall.json --html recall.html
      lshjoin evaluate matches.parquet --truth known.csv
    """
    if values["html"]:
        check_plotting()
    only_prints = not (values["quiet"] or values["output"] or values["html"])
    settings, context = shared.start(values, [result, *inputs, values["truth"]], prints=only_prints)

    from lshjoin.commands.evaluate import evaluate_pairs

    report = evaluate_pairs(result, inputs, values["right"], settings, context)
    if values["output"]:
        shared.write_json(values["output"], report)
    if values["html"]:
        with atomic_write(values["html"]) as file:
            file.write(render_page(report).encode(errors="replace"))
    publish()
    if not values["quiet"]:
        _print_columns([list(line) for line in headline(report)])
        for section in sections(report):
            click.echo(f"\n{section.title}")
            _print_columns([section.head, *section.rows])
    if values["min_recall"] and (report["recall"] or 0) < values["min_recall"]:
        measured = (
            "unknown, as the sample has no pair"
            if report["recall"] is None
            else percent_down(report["recall"])
        )
        say(f"lshjoin: the recall is {measured}, but --min-recall is {values['min_recall']:g}")
        return _RECALL_NOT_MET
    return 0


def _print_columns(rows: list[list[str]]) -> None:
    rows = [[printable(cell)[:80] for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
