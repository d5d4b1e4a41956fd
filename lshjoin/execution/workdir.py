"""The folder where one run keeps its finished tasks. All of our files lie in one subfolder of the user's."""

import contextlib
import json
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence

from lshjoin.errors import OptionError, ResourceError
from lshjoin.runtime.context import Context
from lshjoin.storage.location import DRAFT_PREFIX, Location, locate
from lshjoin.storage.publishing import reporting_write_failure
from lshjoin.version import VERSION

RESULT = "result.json"  # The folder of each finished task has this file.
_OUR_FOLDER, _IDENTITY = "lshjoin-run", "run.json"
_REMOVING_THREADS = 4  # Freeing gigabytes takes seconds, and on shared storage each file is a round trip.


def reporting_failure(folder: object) -> contextlib.AbstractContextManager[None]:
    """Turn an OSError in the `with` block into a ResourceError that names `folder`, and says how to resume."""
    remedy = "free some space and run again with the same --work-dir, or choose another"
    return reporting_write_failure(folder, "cannot keep the run's files", remedy)


@contextlib.contextmanager
def locked_folder(work_dir: Location | None) -> Iterator[Location]:
    """Lock and yield our subfolder of `work_dir`, or of a temporary folder if that is None.

    It is removed after a success, but for what others have put there. After a failure it stays for resuming, unless
    it is temporary.
    """
    with contextlib.ExitStack() as stack:
        with reporting_failure(work_dir or tempfile.gettempdir()):
            parent = work_dir or locate(stack.enter_context(tempfile.TemporaryDirectory(prefix="lshjoin-")))
            folder = parent.resolved() / _OUR_FOLDER
            try:
                stack.enter_context(folder.locked())
            except FileExistsError:
                raise ResourceError(
                    f"{folder}: was not made by lshjoin; move it away, or choose another --work-dir"
                ) from None
            except BlockingIOError:
                raise ResourceError(
                    f"{parent}: another run is using it; wait for that, or choose another --work-dir"
                ) from None
            _remove_drafts(folder)
        yield folder
        with contextlib.suppress(OSError):  # The run has succeeded, and its outputs may be visible already.
            _clear(folder)
            _remove_drafts(folder)


def claim(
    folder: Location, inputs: Sequence[object], options: Mapping[str, object], memory: int, context: Context
) -> int:
    """Resume the run in `folder` or start a new one, and return the budget that its tasks are sized for.

    Tasks from other input or another release are deleted. Tasks from the same input with other options may be
    hours of work, so they stay, and an OptionError is raised.
    """
    identity = json.loads(json.dumps({"release": VERSION, "inputs": inputs, "options": options}, default=str))
    try:
        earlier = json.loads((folder / _IDENTITY).read_bytes())
        same_input = all(earlier[part] == identity[part] for part in ("release", "inputs"))
        before, now = earlier["options"], identity["options"]
        changed = sorted(name for name in {*before, *options} if before.get(name) != now.get(name))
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
    with (folder / _IDENTITY).create() as file:
        file.write(json.dumps(identity | {"memory": memory}, indent=1).encode())
    return memory


def _finished_tasks(folder: Location) -> list[Location]:
    names = (entry.name for entry in folder.entries() if not entry.name.startswith(DRAFT_PREFIX))
    return [
        folder / name for name in names if re.search("-[0-9]", name) and (folder / name / RESULT).exists()
    ]


def _clear(folder: Location) -> None:
    """Delete the run's tasks. Its identity goes first, so that a half-cleared folder is never resumed."""
    (folder / _IDENTITY).remove()
    Context(_REMOVING_THREADS).each(lambda task: task.remove(), _finished_tasks(folder))


def _remove_drafts(folder: Location) -> None:
    for entry in folder.entries():
        if entry.is_folder and entry.name.startswith(DRAFT_PREFIX):
            (folder / entry.name).remove()
