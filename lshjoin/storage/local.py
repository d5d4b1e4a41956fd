"""Locations in the machine's own file systems, and standard input."""

import contextlib
import fcntl
import glob
import mmap
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, Self

from lshjoin.errors import InputError, ResourceError
from lshjoin.storage import file_drafts, folder_drafts
from lshjoin.storage.descriptors import is_writable, named_descriptor, open_descriptor
from lshjoin.storage.location import DRAFT_PREFIX, Entry, Location, Stamp
from lshjoin.storage.publishing import reporting_write_failure

_LOCK = "lock"


class LocalPath(Location):
    """A file, a folder, a pipe or a device."""

    def normalised(self) -> Self:
        return replace(self, path=str(Path(self.path)))

    def resolved(self) -> Self:
        return replace(self, path=os.path.realpath(self.path), label=str(self))

    def _status(self) -> os.stat_result | None:
        try:
            return os.stat(self.path)
        except (OSError, ValueError):
            return None

    def _file_type(self) -> int | None:
        return stat.S_IFMT(status.st_mode) if (status := self._status()) else None

    def stamp(self) -> Stamp | None:
        if (status := self._status()) and stat.S_ISREG(status.st_mode):
            return Stamp(status.st_ino, status.st_size, status.st_mtime_ns)
        return None

    def is_folder(self) -> bool:
        return self._file_type() == stat.S_IFDIR

    def entries(self) -> list[Entry]:
        with os.scandir(self.path) as listing:
            return [Entry(item.name, item.is_dir(), item.is_file(), item.is_symlink()) for item in listing]

    def matches(self) -> list[str]:
        return glob.glob(self.path, recursive=True)

    def exists(self) -> bool:
        return self._status() is not None

    def is_link(self) -> bool:
        return os.path.islink(self.path)

    def is_stream(self) -> bool:
        return self._file_type() in (stat.S_IFIFO, stat.S_IFCHR)

    def is_accessible(self, writing: bool = False) -> bool:
        return os.access(self.path, os.W_OK if writing else os.R_OK)

    def open(self) -> AbstractContextManager[BinaryIO]:
        return open(self.path, "rb")

    def read_bytes(self) -> bytes:
        with open(self.path, "rb", buffering=0) as file:
            return file.read()

    def read_spans(self, spans: Iterable[Sequence[int]]) -> list[bytes]:
        descriptor = os.open(self.path, os.O_RDONLY)  # A file object takes longer to make than a short read.
        try:
            return [os.pread(descriptor, stop - start, start) for start, stop in spans]
        finally:
            os.close(descriptor)

    def mapped(self) -> bytes | mmap.mmap:
        with self.open() as file:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if file.seek(0, os.SEEK_END) else b""

    def local_path(self, subject: str) -> Path:
        return Path(self.path)

    def is_replaceable(self) -> bool:
        is_ordinary = self._file_type() in (None, stat.S_IFREG, stat.S_IFDIR)
        return is_ordinary and not named_descriptor(Path(self.path))

    def check_writable(self) -> None:
        if self.is_replaceable():
            file_drafts.check_file(self)
        elif (named := named_descriptor(Path(self.path))) and named.is_ours and not is_writable(named.number):
            raise ResourceError(f"{self}: is not open for writing; redirect it, or name a file")

    @contextlib.contextmanager
    def create(self) -> Iterator[BinaryIO]:
        path = Path(self.path)
        with reporting_write_failure(self):
            opened: AbstractContextManager[BinaryIO]
            if descriptor := named_descriptor(path):
                opened = open_descriptor(path, descriptor)
            else:
                opened = file_drafts.draft_of_file(self) if self.is_replaceable() else path.open("wb")
            with opened as file:
                yield file

    def check_folder(self, names: Collection[str]) -> None:
        folder_drafts.check_folder(self, names)

    def create_folder(self, names: Collection[str], key: str | None) -> AbstractContextManager[Location]:
        return folder_drafts.draft_of_folder(self, names, key)

    @contextlib.contextmanager
    def fill(self) -> Iterator[BinaryIO]:
        path = Path(self.path)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # A worker that was taken for dead may still be writing it.
        with file_drafts.open_durable(path) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        folder = Path(self.path)
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()) and not (folder / _LOCK).exists():
            raise FileExistsError
        with (folder / _LOCK).open("a") as lock:
            # The system releases the lock however the process ends.
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            status = (self / _LOCK)._status()
            if not (status and os.path.samestat(os.fstat(lock.fileno()), status)):
                raise BlockingIOError  # The run that held it has removed it meanwhile.
            yield
            # The run has succeeded, and its outputs may be visible already.
            with contextlib.suppress(OSError):
                if os.listdir(folder) == [_LOCK]:
                    (folder / _LOCK).unlink()
                    folder.rmdir()

    @contextlib.contextmanager
    def drafting(self) -> Iterator[Path]:
        folder = Path(self.path)
        draft = Path(tempfile.mkdtemp(prefix=DRAFT_PREFIX, dir=folder.parent))
        try:
            draft.chmod(folder.parent.stat().st_mode)
            yield draft
            if not folder.exists():  # A worker that was taken for dead may have finished after all.
                draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def remove(self) -> None:
        path = Path(self.path)
        if not self.is_folder():
            path.unlink(missing_ok=True)
            return
        if not self.name.startswith(DRAFT_PREFIX):
            # Under a draft's name, a folder that is only half deleted is still known to be ours.
            path = path.rename(tempfile.mkdtemp(prefix=DRAFT_PREFIX, dir=path.parent))
        shutil.rmtree(path, ignore_errors=True)

    def scratch(self) -> AbstractContextManager[str]:
        return tempfile.TemporaryDirectory(prefix=DRAFT_PREFIX, dir=self.path)


class StandardInput(LocalPath):
    """The input `-`. It counts as a pipe, even where the shell has opened a file for it."""

    def _status(self) -> None:
        return None

    def is_stream(self) -> bool:
        return True

    def open(self) -> AbstractContextManager[BinaryIO]:
        if sys.stdin is None:
            raise InputError("standard input: is closed; give a file, or pipe one in")
        return contextlib.nullcontext(sys.stdin.buffer)
