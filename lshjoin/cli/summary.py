"""The few lines that tell a person what a run did, from its report."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from lshjoin.options.choices import DOUBT
from lshjoin.runtime.messages import counted, percent_down, printable
from lshjoin.storage.location import Location

if TYPE_CHECKING:
    from lshjoin.options.spec import JobSpec, ShownColumn
    from lshjoin.runtime.context import Report


def describe_records(report: "Report") -> str:
    """Say how many records were read, and how many of them were empty, skipped or alike."""
    right = report["right_records"]
    against = "" if right is None else f" against {right:,}"
    text = counted(report["records"] - (right or 0), "record") + against
    counts = {"empty": report["empty_records"], "skipped": report["skipped_records"]}
    if (distinct := report["distinct_records"]) is not None:
        counts["equal to another as compared"] = report["records"] - distinct - sum(counts.values())
    details = ", ".join(f"{number:,} {reason}" for reason, number in counts.items() if number)
    read, compared = f"read {text}" + (f" ({details})" if details else ""), describe_compared(report)
    return f"{read}: {compared}" if compared else read


def describe_compared(report: "Report") -> str:
    """Say what was compared and how, such as "column `title` as words"; for each side, if they differ."""
    return printable(", against ".join(dict.fromkeys(filter(None, report["compared"]))))


def describe_method(report: "Report", with_parameters: bool = True) -> str:
    """Name the method, with its strategy in brackets, and perhaps the values that it is tuned with."""
    parameters = report["parameters"] if with_parameters else {}
    details = (f"{key.replace('_', ' ')} {value}" for key, value in parameters.items())
    return f"{report['method']} ({', '.join((report['strategy'], *details))})"


def describe_guarantee(recall: float | None) -> str:
    """Say what recall is guaranteed. `recall` is None for another tool's pairs."""
    if recall is None:
        return "no recall is guaranteed for another tool's pairs"
    return "no pair is missed" if recall == 1 else f"guaranteed recall {percent_down(recall)}"


def describe_goal(report: "Report") -> str:
    """Say which pairs were sought, such as "jaccard >= 0.8"."""
    goal = report["measure"] + ("" if report["threshold"] is None else f" >= {report['threshold']:.12g}")
    goal += "" if report.get("radius") is None else f" <= {report['radius']:.12g}"
    limits = [f"top {report['top_k']:,}"] if report.get("top_k") else []
    limits += ["one to one"] if "one_to_one" in report else []
    return ", ".join([goal, *limits]) + "," * bool(limits)


def describe_search(report: "Report", with_parameters: bool = False) -> str:
    """Say which pairs were sought, by which method, and with what guarantee."""
    certified = report.get("certified_recall")
    if certified is None or certified == 1:
        promise = describe_guarantee(certified or report["guaranteed_recall"])
    else:
        promise = f"average recall of at least {percent_down(certified)}, with {1 - DOUBT:.0%} confidence"
    return f"{describe_goal(report)} by {describe_method(report, with_parameters)}: {promise}"


def describe_surprises(inputs: int, spec: "JobSpec", shown: Sequence["ShownColumn"]) -> list[str]:
    """Return notes on behaviour that is documented but often unexpected. `inputs` is the number of inputs."""
    lines = []
    if inputs > 1 and not spec.right:
        lines.append(
            f"the {inputs:,} inputs are one collection, so both records of a pair may be from one of them; "
            "to set one against another, give it with --right"
        )
    for heading, side, name, _ in shown if spec.right_show else ():
        if side == 1 and heading != f"right_{name}":
            lines.append(
                f"{heading} holds the right side's `{name}`; --show right:{name} shows that as right_{name}"
            )
    return lines


def describe_join(
    report: "Report", path: Location | None, review: Location | None = None, remarks: Sequence[str] = ()
) -> list[str]:
    """The summary lines of a join or a query: what it read, how it searched, and what it wrote."""
    return [
        describe_records(report),
        *remarks,
        describe_search(report),
        describe_output(report["pairs"], "pair", path) + describe_review(review),
    ]


def describe_output(count: int, noun: str, path: Location | None) -> str:
    """Say how many rows were written, and where. A `path` of None means standard output."""
    return f"wrote {counted(count, noun)} to {path or 'standard output'}"


def describe_review(path: Location | None) -> str:
    """The words that follow a run's other outputs, if it has written a review page."""
    return f", and a review to {path}," if path else ""
