"""The draft of a local file. It lies in the same folder, and is renamed when it is published."""

import contextlib
import ctypes
import errno
import io
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from lshjoin.errors import ResourceError
from lshjoin.storage.location import Location
from lshjoin.storage.publishing import Change, publication_of, reporting_write_failure

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_OWN_FILES = "/proc/self/fd"
_BYTES_PER_SEND, _START_WRITING = 1 << 23, 2
_CACHED_BYTES = 1 << 26


def check_file(output: Location) -> None:
    """Raise a ResourceError unless a draft can be made for `output`."""
    with reporting_write_failure(output):
        if output.is_folder():
            raise ResourceError(f"{output}: is a folder; give a file name")
        draft = hidden_beside(Path(output.resolved().path))
        draft.touch()
        draft.unlink()


@contextlib.contextmanager
def draft_of_file(output: Location) -> Iterator[BinaryIO]:
    """Open a draft that replaces `output` when it is published, and is discarded if the block fails."""
    with publication_of(output) as publication:
        draft = _Draft(output, publication.resources)
        yield draft.file
        draft.file.flush()
        os.fsync(draft.file.fileno())
        publication.preparations.append(draft.prepare)
        publication.changes.append(Change(output, draft.rename, draft.settle))


def open_durable(file: Path | int) -> BinaryIO:
    """Open a new file, or a descriptor, for writing. It goes to the disk as it grows, so its last sync is short."""
    return io.BufferedWriter(_EagerFile(file, "x+b"))


class _EagerFile(io.FileIO):
    """A file that asks the system to start writing to the disk after every few megabytes.

    Only its latest part stays in the system's cache. Reusing pages is quicker than taking new ones, and leaves the
    cache to the input.
    """

    _unsent = 0

    def write(self, data: "ReadableBuffer") -> int:
        self._unsent += (size := super().write(data))
        if self._unsent > _BYTES_PER_SEND:
            self._unsent = 0
            if send := getattr(ctypes.CDLL(None), "sync_file_range", None):  # Only Linux has it.
                send(self.fileno(), ctypes.c_int64(0), ctypes.c_int64(0), _START_WRITING)
                if (written := self.tell() - _CACHED_BYTES) > 0:
                    with contextlib.suppress(OSError):
                        os.posix_fadvise(self.fileno(), 0, written, os.POSIX_FADV_DONTNEED)
        return size


class _Draft:
    """The next content of `path`, in the same folder. `resources` removes it unless it has been renamed."""

    def __init__(self, path: Location, resources: contextlib.ExitStack) -> None:
        self._path, self._resources = path, resources
        self._target = Path(path.resolved().path)  # The file behind a link is replaced, and not the link.
        self._name = hidden_beside(self._target)
        self._folder: int | None = None
        nameless = _open_nameless(self._target.parent)
        self._is_nameless = nameless is not None
        self.file = nameless or open_durable(self._name)
        resources.callback(self._discard)
        with contextlib.suppress(OSError):  # The file is new, or the file system has no modes.
            os.fchmod(self.file.fileno(), stat.S_IMODE(self._target.stat().st_mode))

    def prepare(self) -> None:
        """Do all that needs space or a descriptor, so that little is left that can fail."""
        with reporting_write_failure(self._path):
            if self._is_nameless:
                # Naming a descriptor as the folder makes Python use linkat, which can follow this link.
                os.link(f"{_OWN_FILES}/{self.file.fileno()}", self._name, src_dir_fd=self.file.fileno())
            self.file.close()
            self._folder = open_folder(self._target.parent, self._resources)

    def rename(self) -> None:
        self._name.replace(self._target)

    def settle(self) -> None:
        with reporting_sync_failure(self._path):
            sync_folder(self._folder)

    def _discard(self) -> None:
        """Remove the draft. No failure here may hide the one that has ended the run."""
        with contextlib.suppress(OSError):  # Closing tries again to write what a full disk has refused.
            self.file.close()
        with contextlib.suppress(OSError):
            self._name.unlink()


def open_folder(folder: Path, resources: contextlib.ExitStack) -> int | None:
    """A descriptor for `sync_folder`, which `resources` closes. It is None if the folder may only be written."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return None
    resources.callback(os.close, descriptor)
    return descriptor


def sync_folder(descriptor: int | None) -> None:
    """Put a folder's new names on the disk, so that they survive a power cut."""
    if descriptor is None:
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems cannot sync a folder.
            raise


def reporting_sync_failure(path: Location) -> contextlib.AbstractContextManager[None]:
    """Turn an OSError in the block into a ResourceError that says that `path` is written all the same."""
    return reporting_write_failure(path, "is written, but its folder cannot be synced", "check the disk")


def _open_nameless(folder: Path) -> BinaryIO | None:
    """Open a draft with no name, which not even SIGKILL leaves behind. Returns None if the system cannot."""
    with contextlib.suppress(AttributeError, OSError):
        if Path(_OWN_FILES).is_dir():
            return open_durable(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666))
    return None


def hidden_beside(target: Path, key: str | None = None, suffix: str = "part") -> Path:
    """A hidden name beside `target`. It is a new one each time, unless a `key` is given."""
    return target.with_name(f".{target.name[:50]}.{key or secrets.token_hex(4)}.{suffix}")
