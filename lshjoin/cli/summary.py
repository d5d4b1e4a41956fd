"""The few lines that tell a person what a run did, from its report."""

from pathlib import Path
from typing import Any

from lshjoin.runtime.messages import counted, percent_down


def describe_records(report: dict[str, Any]) -> str:
    right = report["right_records"]
    text = counted(report["records"] - (right or 0), "record") + (
        "" if right is None else f" against {right:,}"
    )
    kinds = {"empty": report["empty_records"], "skipped": report["skipped_records"]}
    if report["distinct_records"] is not None:
        kinds["repeated"] = report["records"] - report["distinct_records"] - sum(kinds.values())
    details = ", ".join(f"{number:,} {kind}" for kind, number in kinds.items() if number)
    return f"read {text}" + (f" ({details})" if details else "")


def describe_method(report: dict[str, Any]) -> str:
    details = (f"{key.replace('_', ' ')} {value}" for key, value in report["parameters"].items())
    return f"{report['method']} ({', '.join((report['strategy'], *details))})"


def describe_guarantee(recall: float | None) -> str:
    if recall is None:
        return "no recall is guaranteed for another tool's pairs"
    return "no pair is missed" if recall == 1 else f"guaranteed recall {percent_down(recall)}"


def describe_goal(report: dict[str, Any]) -> str:
    goal = report["measure"] + ("" if report["threshold"] is None else f" >= {report['threshold']:.12g}")
    goal += "" if report.get("radius") is None else f" <= {report['radius']:.12g}"
    return str(goal + (f", top {report['top_k']:,}," if report.get("top_k") else ""))


def describe_search(report: dict[str, Any]) -> str:
    return f"{describe_goal(report)} by {describe_method(report)}: {describe_guarantee(report['guaranteed_recall'])}"


def describe_join(report: dict[str, Any], path: Path | None) -> list[str]:
    return [describe_records(report), describe_search(report), describe_output(report["pairs"], "pair", path)]


def describe_output(count: int, noun: str, path: Path | None) -> str:
    return f"wrote {counted(count, noun)} to {path or 'standard output'}"
