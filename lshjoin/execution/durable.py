"""Running tasks, here or on a cluster. A task fills a folder, which takes its name only when it is whole."""

import contextlib
import hashlib
import json
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from lshjoin.errors import OptionError, ResourceError
from lshjoin.execution.workdir import DRAFT_PREFIX, claim, locked_folder, reporting_failure
from lshjoin.io.files import NamedPath, check_unchanged, is_path, name_of, rereadable, stamp
from lshjoin.io.folders import FolderFile
from lshjoin.io.read import Source, list_files
from lshjoin.options.spec import Settings
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import OVERHEAD, THREAD_BYTES, default_budget, release_memory
from lshjoin.version import VERSION

if TYPE_CHECKING:
    from lshjoin.execution.cluster import Cluster

_RESULT = "result.json"
_SIZES = "sizes"
held: dict[str, Any] = {}  # what a process keeps from one task to the next, until the run ends


class Task(NamedTuple):
    """`function(folder, context, *arguments)` writes its files in `folder`, and returns a few JSON values."""

    folder: Path
    function: Callable[..., dict[str, Any]]
    arguments: tuple[Any, ...]
    memory: int
    release: str = VERSION

    def execute(self, threads: int = 1) -> None:
        if self.release != VERSION:
            raise ResourceError(
                f"a worker has lshjoin {VERSION}, not {self.release}; install the same release on all"
            )
        with reporting_failure(self.folder.parents[1]):
            draft = Path(tempfile.mkdtemp(prefix=DRAFT_PREFIX, dir=self.folder.parent))
            try:
                draft.chmod(self.folder.parent.stat().st_mode)
                context = Context(threads, "silent", self.memory, draft)
                result = self.function(draft, context, *self.arguments)
                sizes = {
                    str(path.relative_to(draft)): path.stat().st_size
                    for path in draft.rglob("*")
                    if path.is_file()
                }
                (draft / _RESULT).write_text(
                    json.dumps(result | {"warnings": context.warnings, _SIZES: sizes})
                )
                if (
                    not self.folder.exists()
                ):  # a worker that was taken for dead may have finished it after all
                    draft.rename(self.folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)

    def result(self) -> dict[str, Any] | None:
        """What it returned, if it is done and its files are whole, as they may not be after a power cut."""
        with contextlib.suppress(OSError, ValueError, KeyError):
            result = dict(json.loads((self.folder / _RESULT).read_text()))
            if all((self.folder / name).stat().st_size == size for name, size in result.pop(_SIZES).items()):
                return result
        shutil.rmtree(self.folder, ignore_errors=True)
        return None


class TaskResult(NamedTuple):
    folder: Path
    result: dict[str, Any]


class Runner:
    """Tasks are sized by the budget alone, so any threads or workers can take up a run where it stopped."""

    def __init__(
        self, folder: Path, memory: int, cluster: "Cluster | None", stamps: dict[Any, Any], context: Context
    ) -> None:
        self._stamps = stamps  # of the inputs, when the run began
        self.folder, self.memory, self.context, self._cluster = folder, memory, context, cluster
        self.capacity = memory - OVERHEAD
        self.counts = {"tasks": 0, "resumed_tasks": 0}
        self._warned: set[str] = set()

    def each(
        self,
        phase: str,
        label: str,
        function: Callable[..., dict[str, Any]],
        arguments: Sequence[tuple[Any, ...]],
    ) -> list[TaskResult]:
        """Run `function` on each of `arguments`, unless that is done already. `label` names these tasks."""
        tasks = [
            Task(self.folder / f"{label.replace(' ', '-')}-{number}", function, own, self.memory)
            for number, own in enumerate(arguments)
        ]
        waiting = [task for task in tasks if task.result() is None]
        self.counts = {
            "tasks": self.counts["tasks"] + len(tasks),
            "resumed_tasks": self.counts["resumed_tasks"] + len(tasks) - len(waiting),
        }
        with self.context.phase(phase), self.context.progress(label, len(waiting)) as advance:
            for _ in self._cluster.complete(waiting) if self._cluster else map(self._execute_here, waiting):
                advance(1)
            release_memory()
        for file, before in self._stamps.items():
            check_unchanged(file, before)
        results = [task.result() for task in tasks]
        if None in results:
            raise ResourceError(f"{self.folder.parent}: a finished task's files are missing; run again")
        done = [TaskResult(task.folder, result or {}) for task, result in zip(tasks, results, strict=True)]
        for warning in (
            warning for _, result in done for warning in result["warnings"] if warning not in self._warned
        ):
            self._warned.add(warning)
            self.context.warn(warning)
        return done

    def _execute_here(self, task: Task) -> None:
        task.execute(max(min(self.context.threads, self.capacity // (4 * THREAD_BYTES)), 1))


@contextlib.contextmanager
def task_run(
    command: str, inputs: Sequence[Sequence[Source]], settings: Settings, context: Context
) -> Iterator[tuple[Runner, list[list[NamedPath]]]]:
    """A runner, and each group of `inputs` as files that any worker can open."""
    if not all(is_path(source) for group in inputs for source in group):
        raise OptionError("work_dir and scheduler need input files; write the data to one, such as Parquet")
    work_dir, address = settings.get("work_dir") and Path(settings.get("work_dir")), settings.get("scheduler")
    if address and not work_dir:
        raise OptionError("--scheduler needs a --work-dir on storage that the workers share")
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(locked_folder(work_dir))
        spool = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=DRAFT_PREFIX, dir=folder)))
        groups = [stack.enter_context(rereadable(list_files(group), spool)) for group in inputs]
        identities = [list(map(_identity, group)) for group in groups]
        files = [list(map(_resolved, group)) for group in groups]
        stamps = {file: stamp(file) for group in files for file in group}
        cluster, memory = None, settings.memory or default_budget()
        if address:
            from lshjoin.execution.cluster import Cluster

            cluster = stack.enter_context(Cluster(address, context))
            cluster.check_workers(folder, [Path(file) for file, status in stamps.items() if status])
            memory = settings.memory or min(memory, cluster.budget())
        with reporting_failure(folder.parent):
            memory = claim(folder, identities, {"command": command, **settings.deciding()}, memory, context)
        stack.callback(held.clear)
        context.scratch, context.memory = spool, memory
        yield Runner(folder, memory, cluster, stamps, context), files


def _resolved(source: Any) -> NamedPath:
    if isinstance(source, FolderFile):
        return source.resolved()
    return NamedPath(Path(source).resolve(), name_of(source))


def _identity(source: Any) -> object:
    """A file is known by its place, size and date; a copy of a pipe by its content."""
    if isinstance(source, NamedPath) and not isinstance(source, FolderFile):
        with Path(source).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    identity = str(Path(source).resolve()), (stamp(source) or ())[1:]
    if isinstance(source, FolderFile) and source.partitions:  # a link can be renamed while its file stays
        return *identity, source.partitions
    return identity
