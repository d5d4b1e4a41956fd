"""An evaluation as one self-contained HTML page."""

import importlib.util
import io
from html import escape
from typing import TYPE_CHECKING

from lshjoin.errors import ResourceError
from lshjoin.evaluation.tables import headline, sections

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from lshjoin.runtime.context import Report

_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d9730d", "#666666"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.4rem; overflow-wrap: anywhere } h2 { font-size: 1.1rem; margin-top: 1.8rem }
svg { width: 100%; height: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem 1.5rem .15rem 0; text-align: left; border-bottom: 1px solid #ddd; overflow-wrap: anywhere }
"""


def check_plotting() -> None:
    """Raise a ResourceError unless matplotlib is installed."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ResourceError("--html needs matplotlib; run: pip install 'lshjoin[plot]'")


def render_page(report: "Report") -> str:
    """Render an evaluation's report as HTML, with its plots as inline SVG."""
    title = escape(f"lshjoin: {report['file']}")
    facts = "".join(f"<tr><th>{escape(name)}<td>{escape(value)}" for name, value in headline(report))
    tables = "".join(
        f"<h2>{heading}</h2><table>{_row('th', head)}{''.join(_row('td', row) for row in rows)}</table>"
        for heading, head, rows in sections(report)
    )
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1><table>{facts}</table>{_plots(report)}{tables}</html>\n"
    )


def _row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}" for cell in cells)


def _plots(report: "Report") -> str:
    import matplotlib
    from matplotlib.figure import Figure

    bins = [row for row in report["by_similarity"] if row["true_pairs"]]
    if not bins and not report.get("by_threshold"):
        return ""
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    if bins:
        _plot_recall(left, right, bins, report["guaranteed_recall"], report["score"])
    else:
        _plot_thresholds(left, right, report["by_threshold"], report["best"], report["score"])
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    left.legend(frameon=False)
    drawing = io.StringIO()
    with matplotlib.rc_context({"svg.hashsalt": "lshjoin"}):  # The same report then gives the same bytes.
        figure.savefig(drawing, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "<h2>Plots</h2>" + drawing.getvalue()[drawing.getvalue().index("<svg") :]


def _plot_recall(
    left: "Axes", right: "Axes", bins: list["Report"], promised: float | None, score: str
) -> None:
    middles = [(row["from"] + row["to"]) / 2 for row in bins]
    recalls = [100 * row["recall"] for row in bins]
    left.plot(middles, recalls, "o-", color=_BLUE, label="measured")
    if promised is not None:
        left.axhline(100 * promised, color=_ORANGE, linestyle="--", label="promised")
    lowest = min(*recalls, 100 * (promised or 1), 99)
    left.set(
        title=f"Recall by {score}",
        xlabel=score,
        ylabel="recall, %",
        ylim=(lowest - (100 - lowest) / 2, 100 + (100 - lowest) / 10),
    )
    counts = [row["true_pairs"] for row in bins]
    width = (bins[0]["to"] - bins[0]["from"] or 0.01) * 0.9
    right.bar(middles, counts, width, color=_BLUE, log=max(counts) > 50 * min(counts))
    right.set(title=f"True pairs by {score}", xlabel=score, ylabel="pairs")


def _plot_thresholds(left: "Axes", right: "Axes", steps: list["Report"], best: "Report", score: str) -> None:
    thresholds = [step["threshold"] for step in steps]
    for name, label, colour in (
        ("precision", "precision", _ORANGE),
        ("recall", "recall", _GREY),
        ("f1", "F1", _BLUE),
    ):
        left.plot(thresholds, [step[name] for step in steps], ".-", color=colour, label=label)
    left.plot(best["threshold"], best["f1"], "*", color=_BLUE, markersize=13, label="best F1")
    left.set(title="Against the known pairs", xlabel="threshold", ylim=(0, 1.03))
    counts = [step["reported_pairs"] for step in steps]
    right.bar(
        thresholds,
        [count - rest for count, rest in zip(counts, [*counts[1:], 0], strict=True)],
        0.9 * (thresholds[1] - thresholds[0] if len(steps) > 1 else 0.05),
        color=_BLUE,
        align="edge",
    )
    right.set(title=f"Reported pairs by {score}", xlabel=score, ylabel="pairs")
