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
from lshjoin.records.files import Spooled, check_unchanged, is_path, name_of, rereadable, stamp
from lshjoin.records.folders import FolderFile
from lshjoin.records.read import Source, list_files
from lshjoin.runtime.memory import OVERHEAD, THREAD_BYTES, default_budget, release_memory
from lshjoin.runtime.run import Run
from lshjoin.settings import Settings
from lshjoin.tasks.workdir import DRAFT_PREFIX, claim, locked_folder, reporting_failure
from lshjoin.version import VERSION

if TYPE_CHECKING:
    from lshjoin.tasks.cluster import Cluster

_RESULT = "result.json"
_SIZES = "sizes"
held: dict[str, Any] = {}  # what a process keeps from one task to the next, until the run ends


class Task(NamedTuple):
    """`function(folder, run, *arguments)` writes its files in `folder`, and returns a few JSON values."""

    folder: Path
    function: Callable[..., dict[str, Any]]
    arguments: tuple[Any, ...]
    memory: int
    release: str = VERSION

    def carry_out(self, threads: int = 1) -> None:
        if self.release != VERSION:
            raise ResourceError(
                f"a worker has lshjoin {VERSION}, not {self.release}; install the same release on all"
            )
        with reporting_failure(self.folder.parents[1]):
            draft = Path(tempfile.mkdtemp(prefix=DRAFT_PREFIX, dir=self.folder.parent))
            try:
                draft.chmod(self.folder.parent.stat().st_mode)
                run = Run(threads, "silent", self.memory, draft)
                result = self.function(draft, run, *self.arguments)
                sizes = {
                    str(path.relative_to(draft)): path.stat().st_size
                    for path in draft.rglob("*")
                    if path.is_file()
                }
                (draft / _RESULT).write_text(json.dumps(result | {"warnings": run.warnings, _SIZES: sizes}))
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


class Done(NamedTuple):
    folder: Path
    result: dict[str, Any]


class Runner:
    """Tasks are sized by the budget alone, so any threads or workers can take up a run where it stopped."""

    def __init__(
        self, folder: Path, memory: int, cluster: "Cluster | None", stamps: dict[Any, Any], run: Run
    ) -> None:
        self._stamps = stamps  # of the inputs, when the run began
        self.folder, self.memory, self.run, self._cluster = folder, memory, run, cluster
        self.room = memory - OVERHEAD
        self.counts = {"tasks": 0, "resumed_tasks": 0}
        self._warned: set[str] = set()

    def each(
        self,
        phase: str,
        label: str,
        function: Callable[..., dict[str, Any]],
        arguments: Sequence[tuple[Any, ...]],
    ) -> list[Done]:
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
        with self.run.phase(phase), self.run.progress(label, len(waiting)) as advance:
            for _ in self._cluster.complete(waiting) if self._cluster else map(self._carry_out_here, waiting):
                advance(1)
            release_memory()
        for file, before in self._stamps.items():
            check_unchanged(file, before)
        results = [task.result() for task in tasks]
        if None in results:
            raise ResourceError(f"{self.folder.parent}: a finished task's files are missing; run again")
        done = [Done(task.folder, result or {}) for task, result in zip(tasks, results, strict=True)]
        for warning in (
            warning for _, result in done for warning in result["warnings"] if warning not in self._warned
        ):
            self._warned.add(warning)
            self.run.warn(warning)
        return done

    def _carry_out_here(self, task: Task) -> None:
        task.carry_out(max(min(self.run.threads, self.room // (4 * THREAD_BYTES)), 1))


@contextlib.contextmanager
def task_run(
    command: str, inputs: Sequence[Sequence[Source]], settings: Settings, run: Run
) -> Iterator[tuple[Runner, list[list[Spooled]]]]:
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
            from lshjoin.tasks.cluster import Cluster

            cluster = stack.enter_context(Cluster(address, run))
            cluster.check_workers(folder, [Path(file) for file, status in stamps.items() if status])
            memory = settings.memory or min(memory, cluster.budget())
        with reporting_failure(folder.parent):
            memory = claim(folder, identities, {"command": command, **settings.deciding()}, memory, run)
        stack.callback(held.clear)
        run.scratch, run.memory = spool, memory
        yield Runner(folder, memory, cluster, stamps, run), files


def _resolved(source: Any) -> Spooled:
    if isinstance(source, FolderFile):
        return source.resolved()
    return Spooled(Path(source).resolve(), name_of(source))


def _identity(source: Any) -> object:
    """A file is known by its place, size and date; a copy of a pipe by its content."""
    if isinstance(source, Spooled) and not isinstance(source, FolderFile):
        with Path(source).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    identity = str(Path(source).resolve()), (stamp(source) or ())[1:]
    if isinstance(source, FolderFile) and source.partitions:  # a link can be renamed while its file stays
        return *identity, source.partitions
    return identity
