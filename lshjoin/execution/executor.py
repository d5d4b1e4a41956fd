"""What runs a job's tasks. The inline executor does so in this process, lazily and without any file."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.pairs import ScoredPairs
from lshjoin.io.stamps import Stamps
from lshjoin.runtime.context import Context, Report

# A task is `task(context, *part)`. For a durable executor, both the function and the part must be picklable.
Part = tuple[object, ...]
PairTask = Callable[..., "PairStream"]


class PairStream(NamedTuple):
    """What a task gives: pairs of records, which can be drawn once, and a report that is final after that."""

    pairs: Iterable[ScoredPairs]
    report: Callable[[], Report]
    # Where this is set, a record in `pairs` also stands for its copies. It is None if none were looked for.
    duplicates: DuplicateGroups | None = None


class Executor:
    """The plain executor, which runs each task inline. `DurableExecutor` keeps their results on disk."""

    slices = 1  # A search of one partition is worth cutting into this many tasks.

    def __init__(self, context: Context, stamps: Stamps | None = None) -> None:
        """The `stamps` are those of the job's input, if that will be read more than once."""
        self.context, self.stamps = context, stamps or Stamps()

    def map(
        self, label: str, task: PairTask, parts: Sequence[Part], are_small: bool = False
    ) -> list[PairStream]:
        """Run `task(context, *part)` for each part. `label` names these tasks, and must be unique in the job.

        Tasks `are_small` if they mostly need little memory, and give the same result under any budget.
        """
        return [task(self.context, *part) for part in parts]

    def report(self) -> Report:
        """The executor's entries in the job's report, such as its number of tasks."""
        return {}
