"""The few lines that tell a person what a run did, from its report."""

from typing import Any

from lshjoin.runtime.messages import counted, percent_down


def describe_records(report: dict[str, Any]) -> str:
    right = report["right_records"]
    text = counted(report["records"] - (right or 0), "record")
    if right is not None:
        text += f" against {right:,}"
    repeated = (
        report["records"] - report["distinct_records"] - report["empty_records"] - report["skipped_records"]
    )
    kinds = {"empty": report["empty_records"], "skipped": report["skipped_records"], "repeated": repeated}
    details = ", ".join(f"{number:,} {kind}" for kind, number in kinds.items() if number)
    return f"read {text}" + (f" ({details})" if details else "")


def describe_method(name: str, strategy: str, parameters: dict[str, Any]) -> str:
    details = (f"{key.replace('_', ' ')} {value}" for key, value in parameters.items())
    return f"{name} ({', '.join((strategy, *details))})"


def describe_search(report: dict[str, Any]) -> str:
    recall = report["guaranteed_recall"]
    promise = "exact, no pair is missed" if recall == 1 else f"guaranteed recall {percent_down(recall)}"
    method = describe_method(report["method"], report["strategy"], report["parameters"])
    return f"{report['measure']} >= {report['threshold']:.12g} by {method}: {promise}"
