"""Draw the README's plot from the table of native programs in docs/performance.md."""

import re
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

_DOCS = Path(__file__).parents[1] / "docs"


def _rows() -> list[dict[str, str]]:
    table = re.search(
        r"(?m)^\| File \| Job \| Pairs \| Peer s .*\n(\|.*\n)+", (_DOCS / "performance.md").read_text()
    )
    assert table is not None
    titles, _, *rows = (
        [cell.strip() for cell in line.strip("|").split("|")] for line in table[0].splitlines()
    )
    return [dict(zip(titles, row, strict=True)) for row in rows]


def main() -> None:
    rows = sorted(_rows(), key=lambda row: float(row["Peer s"]))
    labels = [f"{row['File'].rstrip('*')}, {row['Job']}" for row in rows]
    axes = (figure := Figure((8, 5), layout="constrained")).subplots()
    for column, label, marker, colour in (
        ("Peer s", "best native C or C++ algorithm", "s", "#777777"),
        ("Exact s", "lshjoin --exact", "o", "#0072b2"),
        ("Default s (recall)", "lshjoin, recall 0.99", "x", "#d55e00"),
    ):
        axes.plot([float(row[column].split()[0]) for row in rows], labels, marker, color=colour, label=label)
    axes.set(xscale="log", xlabel="seconds to join, on one thread")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(color="#e5e5e5")
    axes.legend(loc="lower right")
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "lshjoin"}):
        figure.savefig(_DOCS / "speed.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
