"""An evaluation as one self-contained HTML page."""

import importlib.util
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

from lshjoin.errors import ResourceError
from lshjoin.evaluation.tables import headline, sections
from lshjoin.storage.location import Location

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from lshjoin.reviewing.comparisons import Comparison
    from lshjoin.runtime.context import Report

_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d9730d", "#666666"


def check_plotting() -> None:
    """Raise a ResourceError unless matplotlib is installed."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ResourceError("--html needs matplotlib; run: pip install 'lshjoin[plot]'")


def write_evaluation(path: Location, report: "Report", missed: Sequence["Comparison"]) -> None:
    """Write an evaluation's report as a page. If the `missed` pairs are at hand, they replace the table of them."""
    from lshjoin.reviewing.rendering import write_page

    write_page(
        path,
        "evaluation.html",
        title=report["file"],
        headline=headline(report),
        plots=_plots(report),
        sections=sections(report | {"missed": []} if missed else report),
        missed=missed,
        sign=-1 if report["score"] == "distance" else 1,
    )


def _plots(report: "Report") -> str:
    """Draw the two plots as one SVG element. Return an empty string if there is nothing to plot."""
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
    return drawing.getvalue()[drawing.getvalue().index("<svg") :]


def _plot_recall(
    left: "Axes", right: "Axes", bins: list["Report"], promised: float | None, score: str
) -> None:
    middles = [(row["from"] + row["to"]) / 2 for row in bins]
    recalls = [100 * row["recall"] for row in bins]
    left.plot(middles, recalls, "o-", color=_BLUE, label="measured")
    if promised is not None:
        left.axhline(100 * promised, color=_ORANGE, linestyle="--", label="promised")
    lowest = min(*recalls, 100 * (promised or 1), 99)
    limits = (lowest - (100 - lowest) / 2, 100 + (100 - lowest) / 10)
    left.set(title=f"Recall by {score}", xlabel=score, ylabel="recall, %", ylim=limits)
    counts = [row["true_pairs"] for row in bins]
    width = (bins[0]["to"] - bins[0]["from"] or 0.01) * 0.9
    right.bar(middles, counts, width, color=_BLUE, log=max(counts) > 50 * min(counts))
    right.set(title=f"True pairs by {score}", xlabel=score, ylabel="pairs")


def _plot_thresholds(left: "Axes", right: "Axes", steps: list["Report"], best: "Report", score: str) -> None:
    thresholds = [step["threshold"] for step in steps]
    curves = (("precision", "precision", _ORANGE), ("recall", "recall", _GREY), ("f1", "F1", _BLUE))
    for name, label, colour in curves:
        left.plot(thresholds, [step[name] for step in steps], ".-", color=colour, label=label)
    left.plot(best["threshold"], best["f1"], "*", color=_BLUE, markersize=13, label="best F1")
    left.set(title="Against the known pairs", xlabel="threshold", ylim=(0, 1.03))
    counts = [step["reported_pairs"] for step in steps]
    heights = [count - rest for count, rest in zip(counts, [*counts[1:], 0], strict=True)]
    width = 0.9 * (thresholds[1] - thresholds[0] if len(steps) > 1 else 0.05)
    right.bar(thresholds, heights, width, color=_BLUE, align="edge")
    right.set(title=f"Reported pairs by {score}", xlabel=score, ylabel="pairs")
