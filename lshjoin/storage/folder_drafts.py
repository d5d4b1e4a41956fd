"""A folder of outputs that appears complete or not at all. It is filled under a hidden name, and then renamed.

Of the folder that it replaces, only the files that have a successor are deleted. Whatever else another program
has put there in the meantime is moved to the new folder.
"""

import contextlib
import ctypes
import os
import shutil
import stat
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from lshjoin.errors import ResourceError
from lshjoin.storage.file_drafts import hidden_beside, open_folder, reporting_sync_failure, sync_folder
from lshjoin.storage.location import Location, locate
from lshjoin.storage.publishing import Change, publication_of, reporting_write_failure

_CURRENT_FOLDER, _EXCHANGE = -100, 2  # These are AT_FDCWD and RENAME_EXCHANGE of Linux.


def check_folder(path: Location, names: Iterable[str]) -> None:
    """Refuse a folder that cannot be written, or that holds any files but those of these `names`."""
    target = Path(path.resolved().path)
    with reporting_write_failure(path):
        if target.exists() and not target.is_dir():
            raise ResourceError(f"{path}: is a file, and no folder; remove it, or choose another name")
        if os.path.ismount(target):
            raise ResourceError(
                f"{path}: is a mount point, which cannot be replaced; name a folder inside it"
            )
        found = (entry for entry in target.rglob("*") if not _is_folder(entry))
        if foreign := {str(entry.relative_to(target)) for entry in found}.difference(names):
            raise ResourceError(
                f"{path}: holds {min(foreign)}, which this run would not write; remove that, or choose another folder"
            )
        (probe := hidden_beside(target)).mkdir()
        probe.rmdir()


@contextlib.contextmanager
def draft_of_folder(path: Location, names: Collection[str], key: str | None) -> Iterator[Location]:
    """Yield a draft that replaces the folder `path` when it is published, as `Location.create_folder` describes."""
    target = Path(path.resolved().path)
    # Drafts get deleted, so the earlier folder must never have a draft's name, not even after a crash.
    draft, earlier = hidden_beside(target, key), hidden_beside(target, suffix="old")
    files = {Path(name) for name in names}

    def prepare() -> None:
        with reporting_write_failure(path):
            # A draft that was resumed may hold the files of other inputs.
            for entry in list(draft.rglob("*")):
                if entry.is_file() and entry.relative_to(draft) not in files:
                    entry.unlink()
            for folder, _, _ in os.walk(draft):
                _sync(Path(folder))
            with contextlib.suppress(OSError):  # The folder is new, or the file system has no modes.
                draft.chmod(stat.S_IMODE(target.stat().st_mode))

    def settle() -> None:
        try:
            with reporting_sync_failure(path):
                _sync(target.parent)
        finally:
            failure = "is written, but not all that it held before can be moved back or removed"
            with reporting_write_failure(path, failure, f"take what you need from {earlier}"):
                if earlier.exists():
                    _dissolve(earlier, target, {earlier / file for file in files})

    with publication_of(path) as publication:
        with reporting_write_failure(path):
            draft.mkdir(exist_ok=True)
        if not key:
            publication.resources.callback(shutil.rmtree, draft, ignore_errors=True)
        yield locate(draft)
        publication.preparations.append(prepare)
        publication.changes.append(Change(path, lambda: _replace(target, draft, earlier), settle))


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _replace(target: Path, draft: Path, earlier: Path) -> None:
    """Give the draft the target's name, and any folder that had that name the name `earlier`."""
    if not _is_folder(target):
        draft.rename(target)
        return
    if exchange := getattr(ctypes.CDLL(None), "renameat2", None):
        draft.rename(earlier)
        if exchange(_CURRENT_FOLDER, bytes(earlier), _CURRENT_FOLDER, bytes(target), _EXCHANGE) == 0:
            return
        earlier.rename(draft)
    target.rename(earlier)
    try:
        draft.rename(target)
    except OSError:
        with reporting_write_failure(target, "cannot be replaced", f"its files are in {earlier}"):
            earlier.rename(target)
        raise


def _dissolve(earlier: Path, target: Path, replaced: Collection[Path]) -> None:
    """Delete the `replaced` files of the `earlier` folder, move the rest to `target`, and remove the folder.

    An entry whose name is taken in `target` stays, and an OSError is raised once the others have been dealt with.
    """
    with contextlib.ExitStack() as steps:  # Each step is tried, even if another has failed.
        steps.callback(earlier.rmdir)
        for entry in list(earlier.iterdir()):
            successor = target / entry.name
            if entry in replaced and not _is_folder(entry):
                steps.callback(entry.unlink, missing_ok=True)
            elif not os.path.lexists(successor):
                steps.callback(entry.rename, successor)
            elif _is_folder(entry) and _is_folder(successor):
                steps.callback(_dissolve, entry, successor, replaced)


def _sync(folder: Path) -> None:
    with contextlib.ExitStack() as resources:
        sync_folder(open_folder(folder, resources))
