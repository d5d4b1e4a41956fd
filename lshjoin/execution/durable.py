"""The executor that keeps each finished task in a work directory, and runs the others here or on a cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.pairs import ScoredPairs, pair_keys, pairs_of
from lshjoin.errors import ResourceError
from lshjoin.execution import array_files
from lshjoin.execution.cluster import Cluster
from lshjoin.execution.executor import Executor, PairStream, PairTask, Part
from lshjoin.execution.side_by_side import run_side_by_side
from lshjoin.execution.task import Task
from lshjoin.io.stamps import Stamps
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.memory import OVERHEAD, READER_BYTES, release_memory
from lshjoin.runtime.steering import steering
from lshjoin.storage.location import Location, locate

_PAIRS_PER_READ = 1 << 18


class TaskResult(NamedTuple):
    """A finished task's folder, and the values that it returned."""

    folder: Location
    result: Report


class DurableExecutor(Executor):
    """An executor that keeps each task's result in a folder, so that a stopped run can be resumed.

    Tasks are sized by the budget alone, so the run can resume with any number of threads or workers.
    """

    slices = 32

    def __init__(
        self, folder: Location, memory: int, cluster: Cluster | None, stamps: Stamps, context: Context
    ) -> None:
        super().__init__(context, stamps)
        self.capacity = steering().task_bytes or memory - OVERHEAD  # One task may hold this many bytes.
        self._folder, self._memory, self._cluster = folder, memory, cluster
        self._tasks = self._resumed = 0

    def map(
        self, label: str, task: PairTask, parts: Sequence[Part], are_small: bool = False
    ) -> list[PairStream]:
        done = self.each("join", label, _save_stream, [(task, part) for part in parts], are_small=are_small)
        return [
            PairStream(SavedPairs(folder), result["report"].copy, load_duplicates(folder))
            for folder, result in done
        ]

    def report(self) -> Report:
        return {"tasks": self._tasks, "resumed_tasks": self._resumed}

    def each(
        self,
        phase: str,
        label: str,
        function: Callable[..., Report],
        parts: Sequence[Part],
        still_holds: Callable[[Report], bool] | None = None,
        are_small: bool = False,
    ) -> list[TaskResult]:
        """Run `function(folder, context, *part)` for each part, unless that is done already.

        It writes its files in the folder. `label` names these tasks, and their time is charged to `phase`. A task
        that also writes elsewhere runs again unless its result `still_holds`. Tasks that `are_small` may run
        side by side.
        """
        tasks = [
            Task(self._folder / f"{label.replace(' ', '-')}-{number}", function, part, self._memory)
            for number, part in enumerate(parts)
        ]
        if not tasks:
            return []
        for task in tasks:
            if still_holds and (result := task.result()) and not still_holds(result):
                task.folder.remove()
        waiting = [task for task in tasks if task.result() is None]
        self._tasks, self._resumed = self._tasks + len(tasks), self._resumed + len(tasks) - len(waiting)
        with (
            self.stamps.rereading(),
            self.context.phase(phase),
            self.context.progress(label, len(waiting)) as advance,
        ):
            for _ in (
                self._cluster.complete(waiting) if self._cluster else self._complete_here(waiting, are_small)
            ):
                advance(1)
            release_memory(self._memory)
        return list(map(self._result_of, tasks))

    def _complete_here(self, tasks: Sequence[Task], are_small: bool) -> Iterator[Task]:
        """Run the tasks in this process, and yield each once it is done."""
        done = set()
        for task in run_side_by_side(tasks, self.context) if are_small else ():
            done.add(task.folder)
            yield task
        for task in (task for task in tasks if task.folder not in done):
            task.execute(max(min(self.context.threads, self.capacity // READER_BYTES), 1))
            yield task

    def _result_of(self, task: Task) -> TaskResult:
        if (result := task.result()) is None:
            raise ResourceError(f"{self._folder.parent}: a finished task's files are missing; run again")
        for warning in result["warnings"]:
            self.context.warn(warning)
        return TaskResult(task.folder, result)


@dataclass(frozen=True)
class SavedPairs:
    """The pairs that a task left in its folder. They can be read again and again, by any task."""

    folder: Location

    @classmethod
    def write(cls, folder: Path, batches: Iterable[ScoredPairs]) -> "SavedPairs":
        """Save these pairs in the local `folder`."""
        with (folder / "pairs").open("wb") as keys, (folder / "scores").open("wb") as scores:
            for pairs in batches:
                keys.write(pair_keys(pairs).data)
                scores.write(np.ascontiguousarray(pairs.scores).data)
        return cls(locate(folder))

    def __iter__(self) -> Iterator[ScoredPairs]:
        return self.batches(_PAIRS_PER_READ)

    def batches(self, size: int) -> Iterator[ScoredPairs]:
        """The pairs, `size` at a time."""
        for start in range(0, (self.folder / "pairs").size() // 8, size):
            keys = array_files.read(self.folder / "pairs", np.uint64, start, start + size)
            scores = array_files.read(self.folder / "scores", np.float64, start, start + size)
            yield ScoredPairs(*pairs_of(keys), scores)


def _save_stream(folder: Path, context: Context, task: PairTask, part: Part) -> Report:
    stream = task(context, *part)
    SavedPairs.write(folder, stream.pairs)
    if stream.duplicates is not None:
        array_files.append(folder / "group-offsets", stream.duplicates.offsets)
        array_files.append(folder / "group-members", stream.duplicates.members)
    return {"report": stream.report()}


def load_duplicates(folder: Location) -> DuplicateGroups | None:
    """Read the groups of copies in a task's folder, or return None if it has none."""
    if not (folder / "group-offsets").exists():
        return None
    offsets = array_files.read(folder / "group-offsets", np.int64)
    return DuplicateGroups(offsets, array_files.read(folder / "group-members", np.uint32))


def as_durable(executor: Executor) -> DurableExecutor | None:
    """The executor if it is durable, or else None. Stores tell executors apart only through this."""
    return executor if isinstance(executor, DurableExecutor) else None
