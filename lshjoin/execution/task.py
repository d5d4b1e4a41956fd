"""One durable task. It fills a folder, which takes its name only when it is whole."""

import contextlib
import json
import os
import shutil
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

from lshjoin.errors import ResourceError
from lshjoin.execution.workdir import DRAFT_PREFIX, RESULT, reporting_failure
from lshjoin.runtime.context import Context, Report
from lshjoin.version import VERSION

_SIZES = "sizes"
Kept = TypeVar("Kept")
_kept: dict[str, Any] = {}  # This holds at most one value, of the type that its `build` returned.
_building = threading.Lock()


class Task(NamedTuple):
    """One call of `function(folder, context, *arguments)`, which writes files and returns a few JSON values."""

    folder: Path
    function: Callable[..., Report]
    arguments: tuple[object, ...]
    memory: int
    release: str = VERSION

    def execute(self, threads: int = 1) -> None:
        """Run the function in a draft of the folder, and rename that when it is whole."""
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
                (draft / RESULT).write_text(
                    json.dumps(result | {"warnings": context.warnings, _SIZES: sizes})
                )
                # A worker that was taken for dead may have finished this task after all.
                if not self.folder.exists():
                    draft.rename(self.folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)

    def result(self) -> Report | None:
        """What the task returned, or None if it must still run.

        A folder whose files are missing or of the wrong size, as after a power cut, is deleted.
        """
        with contextlib.suppress(OSError, ValueError, KeyError):
            result = dict(json.loads((self.folder / RESULT).read_text()))
            if all((self.folder / name).stat().st_size == size for name, size in result.pop(_SIZES).items()):
                return result
        shutil.rmtree(self.folder, ignore_errors=True)
        return None


def once_per_process(key: str, build: Callable[[], Kept]) -> Kept:
    """Return `build()`, and cache it for this process's later tasks. Only the latest `key` is kept."""
    with _building:
        if key not in _kept:
            _kept.clear()
            _kept[key] = build()
        return cast(Kept, _kept[key])


def forget_kept() -> None:
    """Free what `once_per_process` has kept."""
    _kept.clear()


def _reset_after_fork() -> None:
    global _building
    _building = threading.Lock()  # The thread that held the old lock does not exist in the child.


os.register_at_fork(after_in_child=_reset_after_fork)
