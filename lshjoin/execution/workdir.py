"""The folder where one run keeps its finished tasks. All of our files lie in one subfolder of the user's."""

import contextlib
import fcntl
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from lshjoin.errors import OptionError, ResourceError
from lshjoin.runtime.atomic import atomic_write, reporting_write_failure
from lshjoin.runtime.context import Context
from lshjoin.version import VERSION

DRAFT_PREFIX = "draft-"
RESULT = "result.json"  # The folder of each finished task has this file.
_OUR_FOLDER, _IDENTITY, _LOCK = "lshjoin-run", "run.json", "lock"
_REMOVING_THREADS = 4  # Freeing gigabytes takes seconds, and on shared storage each file is a round trip.


def reporting_failure(folder: Path | str) -> contextlib.AbstractContextManager[None]:
    """Turn an OSError in the `with` block into a ResourceError that says how to resume the run."""
    remedy = "free some space and run again with the same --work-dir, or choose another"
    return reporting_write_failure(folder, "cannot keep the run's files", remedy)


@contextlib.contextmanager
def locked_folder(work_dir: Path | None) -> Iterator[Path]:
    """Lock and yield our subfolder of `work_dir`, or of a temporary folder if that is None.

    It is removed after a success, but for what others have put there. After a failure it stays for resuming, unless
    it is temporary.
    """
    with contextlib.ExitStack() as stack:
        with reporting_failure(work_dir or tempfile.gettempdir()):
            parent = work_dir or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="lshjoin-")))
            folder = parent.resolve() / _OUR_FOLDER
            if folder.is_dir() and any(folder.iterdir()) and not (folder / _LOCK).exists():
                raise ResourceError(
                    f"{folder}: was not made by lshjoin; move it away, or choose another --work-dir"
                )
            folder.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context((folder / _LOCK).open("a"))
            try:
                # The system releases the lock however the process ends.
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if not os.path.samestat(os.fstat(lock.fileno()), (folder / _LOCK).stat()):
                    raise BlockingIOError
            except (BlockingIOError, FileNotFoundError):
                raise ResourceError(
                    f"{parent}: another run is using it; wait for that, or choose another --work-dir"
                ) from None
            _remove_drafts(folder)
        yield folder
        with contextlib.suppress(OSError):  # The run has succeeded, and its outputs may be visible already.
            _clear(folder)
            _remove_drafts(folder)
            if [path.name for path in folder.iterdir()] == [_LOCK]:
                (folder / _LOCK).unlink()
                folder.rmdir()


def claim(
    folder: Path, inputs: Sequence[object], options: Mapping[str, object], memory: int, context: Context
) -> int:
    """Resume the run in `folder` or start a new one, and return the budget that its tasks are sized for.

    Tasks from other input or another release are deleted. Tasks from the same input with other options may be
    hours of work, so they stay, and an OptionError is raised.
    """
    identity = json.loads(json.dumps({"release": VERSION, "inputs": inputs, "options": options}, default=str))
    try:
        earlier = json.loads((folder / _IDENTITY).read_text())
        same_input = all(earlier[part] == identity[part] for part in ("release", "inputs"))
        changed = sorted(
            name
            for name in {*earlier["options"], *options}
            if earlier["options"].get(name) != identity["options"].get(name)
        )
        if same_input and not changed:
            context.notice(f"resuming the run in {folder.parent}")
            return int(earlier["memory"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        earlier, same_input = None, False
    if same_input and _finished_tasks(folder):
        raise OptionError(
            f"{folder.parent}: holds an unfinished run with another {changed[0]}; "
            f"repeat that run's options to resume it, or delete {folder}"
        )
    if earlier and not same_input:
        context.warn(
            f"the input or lshjoin has changed since the unfinished run in {folder.parent}; starting afresh"
        )
    _clear(folder)
    with atomic_write(folder / _IDENTITY) as file:
        file.write(json.dumps(identity | {"memory": memory}, indent=1).encode())
    return memory


def _finished_tasks(folder: Path) -> list[Path]:
    folders = (result.parent for result in folder.glob(f"*-[0-9]*/{RESULT}"))
    return [task for task in folders if not task.name.startswith(DRAFT_PREFIX)]


def _clear(folder: Path) -> None:
    """Delete the run's tasks. Its identity goes first, so that a half-cleared folder is never resumed."""
    (folder / _IDENTITY).unlink(missing_ok=True)
    # Under a draft's name, a task that is only half deleted is still known to be ours.
    drafts = [task.rename(folder / f"{DRAFT_PREFIX}{task.name}") for task in _finished_tasks(folder)]
    Context(_REMOVING_THREADS).each(shutil.rmtree, drafts)


def _remove_drafts(folder: Path) -> None:
    for draft in folder.glob(f"{DRAFT_PREFIX}*"):
        shutil.rmtree(draft, ignore_errors=True)
