"""A folder of outputs that appears complete or not at all. It is filled under a hidden name, and then renamed."""

import contextlib
import ctypes
import hashlib
import os
import secrets
import shutil
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path

from lshjoin.errors import OptionError, ResourceError
from lshjoin.runtime.atomic import publication_of, reporting_write_failure

_CURRENT_FOLDER, _EXCHANGE = -100, 2  # These are AT_FDCWD and RENAME_EXCHANGE of Linux.


def check_folder(path: Path, names: Iterable[str], others: Iterable[Path]) -> None:
    """Refuse a folder that cannot be written, or whose replacement would lose anything but files of these `names`.

    `others` are the run's inputs and its other outputs.
    """
    target = Path(os.path.realpath(path))
    for other in others:
        real = Path(os.path.realpath(other))
        if real.is_relative_to(target) or target.is_relative_to(real):
            raise OptionError(
                f"{path}: this folder overlaps {other}, which the run also uses; choose another"
            )
    with reporting_write_failure(path):
        if target.exists() and not target.is_dir():
            raise ResourceError(f"{path}: is a file, and no folder; remove it, or choose another name")
        if os.path.ismount(target):
            raise ResourceError(
                f"{path}: is a mount point, which cannot be replaced; name a folder inside it"
            )
        found = (own for own in target.rglob("*") if own.is_symlink() or not own.is_dir())
        if foreign := {str(own.relative_to(target)) for own in found}.difference(names):
            raise ResourceError(
                f"{path}: holds {min(foreign)}, which this run would not write; remove that, or choose another folder"
            )
        (probe := _hidden(target, secrets.token_hex(4))).mkdir()
        probe.rmdir()


@contextlib.contextmanager
def atomic_folder(path: Path, work_dir: Path | None) -> Iterator[Path]:
    """Yield a draft that replaces the folder `path` when it is published. Its files must be synced by their writers.

    With a `work_dir`, a failed run leaves its draft for the same command to go on with.
    """
    target = Path(os.path.realpath(path))
    name = hashlib.sha256(bytes(work_dir.resolve())).hexdigest()[:8] if work_dir else secrets.token_hex(4)
    draft = _hidden(target, name)

    def prepare() -> None:
        with reporting_write_failure(path):
            for folder, _, _ in os.walk(draft):
                _sync(Path(folder))
            with contextlib.suppress(OSError):  # The folder is new, or the file system has no modes.
                draft.chmod(stat.S_IMODE(target.stat().st_mode))

    def swap() -> None:
        with reporting_write_failure(path):
            _replace(target, draft)

    with publication_of(path) as publication:
        with reporting_write_failure(path):
            draft.mkdir(exist_ok=True)
        if not work_dir:
            publication.resources.callback(shutil.rmtree, draft, ignore_errors=True)
        yield draft
        publication.preparations.append(prepare)
        publication.changes.append(swap)
        publication.follow_ups += (
            lambda: _sync(target.parent),
            lambda: shutil.rmtree(draft, ignore_errors=True),
        )


def _hidden(target: Path, name: str) -> Path:
    return target.with_name(f".{target.name[:50]}.{name}.part")


def _replace(target: Path, draft: Path) -> None:
    """Give the draft the target's name, and any earlier target the draft's."""
    if not target.exists():
        draft.rename(target)
        return
    exchange = getattr(ctypes.CDLL(None), "renameat2", None)
    if exchange is None or exchange(_CURRENT_FOLDER, bytes(draft), _CURRENT_FOLDER, bytes(target), _EXCHANGE):
        earlier = target.rename(_hidden(target, secrets.token_hex(4)))
        try:
            draft.rename(target)
        except OSError:
            earlier.rename(target)
            raise
        earlier.rename(draft)


def _sync(folder: Path) -> None:
    with contextlib.suppress(OSError):  # Some file systems cannot sync a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
