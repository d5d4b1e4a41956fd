"""An evaluation's report as sentences and tables, for the terminal and for the page alike."""

import decimal
from typing import TYPE_CHECKING, NamedTuple

from lshjoin.runtime.messages import percent_down

if TYPE_CHECKING:
    from lshjoin.runtime.context import Report


class Section(NamedTuple):
    """A table of text, with its title and column headings."""

    title: str
    head: list[str]
    rows: list[list[str]]


def _share(value: float | None) -> str:
    return "-" if value is None else percent_down(value)


def _precision(counts: "Report") -> str:
    """Spell the precision, or a dash if no pair was reported, since the report's 1 would read as praise."""
    return _share(counts["precision"] if counts["reported_pairs"] else None)


def headline(report: "Report") -> list[tuple[str, str]]:
    """The report's main figures, such as recall and precision, as (label, text) lines."""
    low, high = report["recall_interval"]
    interval = f" (95% interval {_share(low)} to {_share(high)})" if low != high else ""
    lines = [("recall", _share(report["recall"]) + interval)]
    if report["guaranteed_recall"] is not None and "f1" not in report:
        lines.append(("promised", _share(report["guaranteed_recall"])))
    if "certified_recall" in report and "f1" not in report:
        lines.append(("promised", f"{_share(report['certified_recall'])} on average"))
    lines.append(("precision", _precision(report)))
    if "f1" in report:
        lines.append(("F1", f"{report['f1']:.4f}"))
    if best := report.get("best"):
        lines.append(("best F1", f"{best['f1']:.4f} at {_bound(best['threshold'], report['score'])}"))
    sampled = report.get("sampled_records")
    source = f"estimated from {sampled:,} sampled records" if sampled else report["reference"]
    lines.append(("true pairs", f"{report['true_pairs']:,} ({source})"))
    repeated = report.get("repeated_pairs")
    repeats = f" ({repeated:,} of them repeats)" if repeated else ""
    lines.append(("reported", f"{report['reported_pairs']:,}{repeats}"))
    if error := report.get("score_error"):
        within = f", {_share(error['within_delta'])} within {error['delta']:g}" if "delta" in error else ""
        text = f"mean {error['mean']:.2g}, worst {error['worst']:.2g}{within}"
        lines.append((f"{error['column']} error", text))
    return lines


def sections(report: "Report") -> list[Section]:
    """The report's non-empty tables: recall by score, results by threshold, and some missed pairs."""
    score = report["score"]
    bins = [
        [f"{row['from']:.4g} to {row['to']:.4g}", f"{row['true_pairs']:,}", _share(row["recall"])]
        for row in report["by_similarity"]
        if row["true_pairs"]
    ]
    steps = [
        [
            f"{step['threshold']:.2f}" if score == "similarity" else f"{step['threshold']:.4g}",
            f"{step['reported_pairs']:,}",
            _precision(step),
            _share(step["recall"]),
            f"{step['f1']:.4f}",
        ]
        for step in report.get("by_threshold", [])
    ]
    missed = [
        [f"{value:.4f}" if name == score else str(value) for name, value in pair.items()]
        for pair in report["missed"]
    ]
    found = [
        Section(f"Recall by {score}", [score, "true pairs", "recall"], bins),
        Section("By threshold", ["threshold", "pairs", "precision", "recall", "F1"], steps),
        Section("Some missed pairs", list(report["missed"][0]) if missed else [], missed),
    ]
    return [section for section in found if section.rows]


def _bound(score: float, column: str) -> str:
    """A score in seven digits, rounded so that it still passes if it is given as a threshold or a radius."""
    rounding = decimal.ROUND_CEILING if column == "distance" else decimal.ROUND_FLOOR
    return f"{float(decimal.Context(7, rounding).create_decimal(repr(score))):.7g}"
