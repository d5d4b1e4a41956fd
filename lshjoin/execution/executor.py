"""What runs a job's tasks. The inline executor does so in this process, lazily and without any file."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.pairs import ScoredPairs
from lshjoin.runtime.context import Context, Report

# A task is `task(context, *part)`. For a durable executor, both the function and the part must be picklable.
Part = tuple[object, ...]
PairTask = Callable[..., "PairStream"]


class PairStream(NamedTuple):
    """What a task gives: pairs of records, which can be drawn once, and a report that is final after that."""

    pairs: Iterable[ScoredPairs]
    report: Callable[[], Report]
    # Where this is set, a record in `pairs` also stands for its copies. None: nothing looked for copies.
    duplicates: DuplicateGroups | None = None


class Executor:
    """Runs each task inline. `DurableExecutor` is the other kind."""

    slices = 1  # the tasks that a search of one partition is worth cutting into

    def __init__(self, context: Context) -> None:
        self.context = context

    def map(self, label: str, task: PairTask, parts: Sequence[Part]) -> list[PairStream]:
        """The result of `task` for each part. `label` names these tasks, and must be new to the job."""
        return [task(self.context, *part) for part in parts]

    def report(self) -> Report:
        """What a job's report says of its tasks."""
        return {}
