"""One durable task. It fills a folder, which takes its name only when it is whole."""

import contextlib
import json
import os
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

from lshjoin.errors import ResourceError
from lshjoin.execution.workdir import RESULT, reporting_failure
from lshjoin.runtime.context import Context, Report
from lshjoin.storage.location import Location
from lshjoin.version import VERSION

_SIZES = "sizes"
Kept = TypeVar("Kept")
_kept: dict[str, Any] = {}  # This holds at most one value, of the type that its `build` returned.
_building = threading.Lock()


class Task(NamedTuple):
    """One call of `function(draft, context, *arguments)`, which returns a few JSON values.

    `draft` is the `Path` of a local folder. The files that the function writes there end up in `folder`.
    """

    folder: Location
    function: Callable[..., Report]
    arguments: tuple[object, ...]
    memory: int
    release: str = VERSION

    def execute(self, threads: int = 1, stopping: threading.Event | None = None) -> None:
        """Run the function in a draft of the folder, which is kept only if it is whole. `stopping` makes it fail."""
        if self.release != VERSION:
            raise ResourceError(
                f"a worker has lshjoin {VERSION}, not {self.release}; install the same release on all"
            )
        with reporting_failure(self.folder.parent.parent), self.folder.drafting() as draft:
            context = Context(threads, "silent", self.memory, draft)
            context.stopping = stopping or context.stopping
            result = self.function(draft, context, *self.arguments)
            files = (path for path in draft.rglob("*") if path.is_file())
            sizes = {str(path.relative_to(draft)): path.stat().st_size for path in files}
            (draft / RESULT).write_text(json.dumps(result | {"warnings": context.warnings, _SIZES: sizes}))

    def result(self) -> Report | None:
        """What the task returned, or None if it must still run.

        A folder whose files are missing or of the wrong size, as after a power cut, is deleted.
        """
        with contextlib.suppress(OSError, ValueError, KeyError):
            result = dict(json.loads((self.folder / RESULT).read_bytes()))
            if are_whole(self.folder, result.pop(_SIZES)):
                return result
        with contextlib.suppress(OSError):
            self.folder.remove()
        return None


def are_whole(folder: Location, sizes: Mapping[str, int]) -> bool:
    """Whether `folder` has a file of each of these names, with the size that is given for it."""
    return all((stamp := (folder / name).stamp()) and stamp.size == size for name, size in sizes.items())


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
