"""Draw the plots of docs/performance.md from its tables."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

_DOCS = Path(__file__).parents[1] / "docs"


def _table(start: str) -> list[dict[str, str]]:
    """The rows of the table whose first line starts in this way."""
    lines = (start + (_DOCS / "performance.md").read_text().split(start)[1]).split("\n\n")[0].splitlines()
    titles, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return [dict(zip(titles, row, strict=True)) for row in rows]


def _number(cell: str) -> float:
    return float(cell.split()[0].replace(",", ""))


def _speed() -> Figure:
    rows = sorted(_table("| File | Job | Pairs | Peer s"), key=lambda row: _number(row["Peer s"]))
    labels = [f"{row['File'].rstrip('*')}, {row['Job']}" for row in rows]
    axes = (figure := Figure((8, 5), layout="constrained")).subplots()
    for column, label, marker, colour in (
        ("Peer s", "best native C or C++ algorithm", "s", "#777777"),
        ("Exact s", "lshjoin --exact", "o", "#0072b2"),
        ("Default s (recall)", "lshjoin, recall 0.99", "x", "#d55e00"),
    ):
        axes.plot([_number(row[column]) for row in rows], labels, marker, color=colour, label=label)
    axes.set(xscale="log", xlabel="seconds to join, on one thread")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(color="#e5e5e5")
    axes.legend(loc="lower right")
    return figure


def _tradeoff() -> Figure:
    points = {
        row["Index"].strip("`"): (_number(row["MB beside the vectors"]), _number(row["µs for a query"]))
        for row in _table("| Index | Build s")
    }
    curve = [point for name, point in points.items() if "tradeoff" in name]
    axes = (figure := Figure((7, 4), layout="constrained")).subplots()
    axes.plot(*zip(*curve, strict=True), "o-", color="#0072b2", label="filters, with their --tradeoff")
    for name, point in points.items():
        if point not in curve:
            axes.plot(*point, "s", color="#d55e00")
        axes.annotate(
            name.removeprefix("--tradeoff "),
            point,
            (0, 7 if point in curve else -15),
            textcoords="offset points",
            ha="center",
        )
    axes.set(xscale="log", xlabel="MB of index beside the vectors", ylabel="µs for a query")
    axes.margins(0.15)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(loc="lower left")
    axes.grid(color="#e5e5e5")
    return figure


if __name__ == "__main__":
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "lshjoin"}):
        for file, draw in (("speed.svg", _speed), ("tradeoff.svg", _tradeoff)):
            draw().savefig(_DOCS / file, metadata={"Date": None, "Creator": None})
