"""Draw, and print as a table, the time and recall of each cell of `make experiments`."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
from matplotlib.figure import Figure

from bench.harness import print_head, print_row


class Cell(NamedTuple):
    threshold: str
    method: str
    test: str
    candidates: int
    hashes_per_pair: float
    survivors: int
    search_seconds: float  # each stage's own work, without reading or writing its files
    prune_seconds: float
    verify_seconds: float
    recall: float
    guaranteed_recall: float


def read_cell(path: Path) -> Cell:
    def report(name: str) -> Any:
        return json.loads((path.parent / name).read_text())

    method, threshold, test = path.parts[-4:-1]
    search, prune, verify, outcome = map(
        report, ("../candidates.json", "survivors.json", "pairs.json", path.name)
    )
    times = (
        search["seconds"]["join"],
        0.0 if test == "none" else prune["seconds"]["join"],
        verify["seconds"]["join"],
    )
    return Cell(
        threshold,
        method,
        test,
        prune["candidates"],
        prune["hashes_per_pair"],
        prune["pairs"],
        *times,
        outcome["recall"],
        outcome["guaranteed_recall"],
    )


@click.command(help=__doc__)
@click.argument("output", type=click.Path(path_type=Path))
@click.argument("results", nargs=-1, type=click.Path(path_type=Path))
def main(output: Path, results: tuple[Path, ...]) -> None:
    cells = list(map(read_cell, results))
    print_head(*(name.replace("_", " ") for name in Cell._fields))
    for cell in cells:
        print_row([*cell[:-2], f"{cell.recall:.4f}", f"{cell.guaranteed_recall:.4f}"])
    thresholds = sorted({cell.threshold for cell in cells})
    figure = Figure(figsize=(11, 1 + 0.25 * len(cells)), layout="constrained")
    for threshold, (times, recalls) in zip(
        thresholds, figure.subplots(len(thresholds), 2, sharey="row", squeeze=False), strict=True
    ):
        shown = [cell for cell in cells if cell.threshold == threshold][::-1]
        names, start = [f"{cell.method} + {cell.test}" for cell in shown], np.zeros(len(shown))
        for stage in ("search", "prune", "verify"):
            seconds = [getattr(cell, f"{stage}_seconds") for cell in shown]
            times.barh(names, seconds, left=start, label=stage)
            start = start + seconds
        recalls.plot([cell.recall for cell in shown], names, "o", label="measured")
        recalls.plot(
            [cell.guaranteed_recall for cell in shown],
            names,
            "|",
            markersize=12,
            label="guaranteed on the threshold",
        )
        times.set_title(f"Seconds at {threshold}")
        recalls.set_title(f"Recall at {threshold}")
    figure.legend(
        handles=[handle for axes in figure.axes[:2] for handle in axes.get_legend_handles_labels()[0]],
        loc="outside lower center",
        ncols=5,
    )
    figure.savefig(output, dpi=110)
    click.echo(f"\nwrote {output}")


if __name__ == "__main__":
    main()
