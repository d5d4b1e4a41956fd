"""The index file. It only grows: pages and a new manifest are appended, and then the root is pointed at that.

A reader keeps the manifest that it found, whose pages never change. A writer that dies leaves a tail that no
root points to, which the next writer cuts off.

That needs a local file, which this module gets from `Location.local_path`.
"""

import contextlib
import fcntl
import functools
import io
import json
import mmap
import os
import shutil
import struct
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from lshjoin.errors import InputError
from lshjoin.io.formats.detection import INDEX_MAGIC
from lshjoin.runtime.context import Context, Report
from lshjoin.stage_files.header import KEY, VERSIONS, Header, altered, read_header
from lshjoin.storage.location import Location
from lshjoin.storage.publishing import Change, Publication, publication_of, reporting_write_failure
from lshjoin.stores.index.pages import PAGE_BYTES, Pages, stored_bytes

# The root holds the magic, the version, and the manifest's start, length and checksum. Its own checksum follows.
_ROOT = struct.Struct("<16sIQQI")
_ROOT_BYTES = _ROOT.size + 4
_READS_OF_A_TORN_ROOT = 4
_FREE_WASTE = 1 << 20  # So many unused bytes are never worth compacting the file for.
_COPY_BYTES = 1 << 22
# Once a record has been removed, the header's details have the next record's number under this key.
NUMBERED = "numbered"
# A reader of an earlier version would return removed records, and so must refuse the file.
_REMOVING_VERSION = 2


class IndexFile:
    """A snapshot of an index file: its `header`, its manifest's `segments`, and the place of any `idf`."""

    def __init__(self, path: Location) -> None:
        self.path, self.name = path, str(path)
        try:
            with _local(path).open("rb") as file:
                self._root = self._read_root(file)
                self.version, start, length, checksum = _ROOT.unpack_from(self._root)[1:]
                self.size, self._status = start + length, os.fstat(file.fileno())
                if self._status.st_size < self.size:
                    raise InputError(f"{self.name}: is truncated; copy or make it again")
                self._mapping = mmap.mmap(file.fileno(), self.size, access=mmap.ACCESS_READ)
        except OSError as error:
            raise InputError(
                f"{self.name}: cannot be read: {error.strerror}; check the path and its permissions"
            ) from None
        text = self._mapping[start:]
        if zlib.crc32(text) != checksum or any(self._mapping[_ROOT_BYTES:PAGE_BYTES]):
            raise altered(self.name)
        with self.decoding():
            manifest = json.loads(text)
            self.header: Header = read_header(self.name, {KEY: json.dumps(manifest["header"]).encode()})  # type: ignore[assignment]
            self.segments: list[Report] = list(manifest["segments"])
            self.idf: Report | None = manifest["idf"]

    @contextlib.contextmanager
    def decoding(self) -> Iterator[None]:
        """Report an error from interpreting the manifest in this `with` block as an altered file."""
        try:
            yield
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, IndexError, RecursionError):
            raise altered(self.name) from None

    def pages(self, place: Report) -> Pages:
        """The arrays at a `place` that the manifest names."""
        return Pages(self.name, self._mapping, place)

    def places(self) -> list[Report]:
        """The places of all pages that this snapshot uses."""
        segments = [place for entry in self.segments for place in (entry["place"], *entry.get("removed", ()))]
        return [*segments, *filter(None, [self.idf])]

    def is_current(self) -> bool:
        """Whether the file at `path` is unchanged since this snapshot was taken."""
        try:  # Every query calls this, and making a file object would take longer than the check itself.
            descriptor = os.open(self.name, os.O_RDONLY)
            try:
                status, root = os.fstat(descriptor), os.read(descriptor, _ROOT_BYTES)
            finally:
                os.close(descriptor)
        except OSError:
            return False
        is_same = os.path.samestat(status, self._status) and status.st_mtime_ns == self._status.st_mtime_ns
        return is_same and root == self._root

    def copy_pages(self, place: Report, file: IO[bytes]) -> Report:
        """Append the pages at `place` to another `file`, and return their place there."""
        file.write(bytes(-file.tell() % PAGE_BYTES))
        moved, stop = place | {"start": file.tell()}, place["start"] + stored_bytes(place)
        for start in range(place["start"], stop, _COPY_BYTES):
            file.write(self._mapping[start : min(start + _COPY_BYTES, stop)])
            self._mapping.madvise(mmap.MADV_DONTNEED)  # Mapped pages count as the process's memory.
        return moved

    def copy_segment(self, entry: Report, file: IO[bytes]) -> Report:
        """Append a segment to another `file`, and return its entry there."""
        moved = entry | {"place": self.copy_pages(entry["place"], file)}
        removals = [self.copy_pages(place, file) for place in entry.get("removed", ())]
        return moved | ({"removed": removals} if removals else {})

    def _read_root(self, file: IO[bytes]) -> bytes:
        for _ in range(_READS_OF_A_TORN_ROOT):  # A writer may be replacing the root at this moment.
            root = os.pread(file.fileno(), _ROOT_BYTES, 0)
            if not root.startswith(INDEX_MAGIC):
                raise InputError(f"{self.name}: is not an index; make one with `lshjoin index`")
            if len(root) == _ROOT_BYTES and root == _sealed(root[: _ROOT.size]):
                if (version := _ROOT.unpack_from(root)[1]) > VERSIONS["index"]:
                    raise InputError(
                        f"{self.name}: is an index of version {version}, from a newer lshjoin; upgrade to read it"
                    )
                return root
            time.sleep(0.01)
        raise altered(self.name)


def _local(index: Location) -> Path:
    return index.local_path("an index")


def _sealed(root: bytes) -> bytes:
    """`root` followed by its checksum."""
    return root + zlib.crc32(root).to_bytes(4, "little")


class _GrowingFile(io.BufferedRandom):
    """An existing index that is being appended to. Its new root is written only by its `publication`."""

    def __init__(self, path: Location, publication: Publication) -> None:
        super().__init__(io.FileIO(_local(path), "r+"))
        self.location, self.publication = path, publication


def commit(file: IO[bytes], header: Header, segments: list[Report], idf: Report | None) -> None:
    """Append a manifest and, once everything before it is on the disk, make it the current one.

    An addition becomes current only together with the command's other outputs. So a run that cannot write its
    report has added nothing, and can be repeated without adding the records twice.
    """
    text = json.dumps({"header": header.to_json(), "segments": segments, "idf": idf}).encode()
    start = file.tell()
    file.write(text)
    file.flush()
    os.fsync(file.fileno())
    version = max(header.version, _REMOVING_VERSION * (NUMBERED in header.details))
    root = _sealed(_ROOT.pack(INDEX_MAGIC, version, start, len(text), zlib.crc32(text)))
    write_root = functools.partial(os.pwrite, file.fileno(), root, 0)
    if not isinstance(file, _GrowingFile):
        write_root()  # A new file is synced before it is given its name.
        return

    def sync_root() -> None:
        failure = "is changed, but cannot be synced, so a power cut may undo that"
        with reporting_write_failure(file.location, failure, "check the disk, and do not repeat the change"):
            os.fsync(file.fileno())

    file.publication.changes.append(Change(file.location, write_root, sync_root))


@contextlib.contextmanager
def creating(path: Location) -> Iterator[IO[bytes]]:
    """Open a new index file, which replaces `path` when it is published. The block must `commit` it."""
    with path.create() as output, contextlib.ExitStack() as stack:
        # The root is written last, and a descriptor such as /dev/stdout cannot go back to it.
        file: IO[bytes] = output if output.seekable() else stack.enter_context(tempfile.TemporaryFile())
        file.write(bytes(PAGE_BYTES))
        yield file
        if file is not output:
            file.seek(0)
            shutil.copyfileobj(file, output)


@contextlib.contextmanager
def appending(index: IndexFile) -> Iterator[IO[bytes]]:
    """Open the index for writing at its end. If the run fails, whatever was not published is cut off again."""
    with reporting_write_failure(index.path), publication_of(index.path) as publication:
        file = _GrowingFile(index.path, publication)

        @publication.resources.push
        def close(failure: object, *_: object) -> None:
            with contextlib.suppress(OSError):  # Closing tries again to write what a full disk has refused.
                file.close()
            if failure:
                with contextlib.suppress(OSError, InputError):
                    # Once the index has been compacted, the path leads to a file that our lock does not guard.
                    if os.path.samestat(status, _local(index.path).stat()):
                        os.truncate(_local(index.path), IndexFile(index.path).size)

        status = os.fstat(file.fileno())
        file.truncate(index.size)
        file.seek(index.size)
        yield file


@contextlib.contextmanager
def sole_writer(path: Location, context: Context) -> Iterator[None]:
    """Wait for any other writer, and keep others out until what the block writes is published."""
    with publication_of(path) as publication:
        if lock := _locked(_local(path), context):
            publication.resources.enter_context(lock)
        yield


def _locked(path: Path, context: Context) -> IO[bytes] | None:
    """Open and lock the index, or return None if it cannot be opened. The lock ends with its process."""
    while True:
        try:
            # NFS locks only a file that is open for writing.
            file = path.open("r+b" if os.access(path, os.W_OK) else "rb")
        except OSError:  # There is no index to guard, or opening it will say what is wrong.
            return None
        with contextlib.ExitStack() as stack:
            stack.enter_context(file)
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                context.notice(f"waiting for another writer of {path}")
                fcntl.flock(file, fcntl.LOCK_EX)
            # The other writer may have replaced the file while we waited.
            if path.exists() and os.path.samestat(os.fstat(file.fileno()), path.stat()):
                stack.pop_all()
                return file


def draft_pages(file: IO[bytes], name: str, place: Report) -> Pages:
    """Map pages that have been written, but not yet committed."""
    file.flush()
    return Pages(name, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), place)


def reclaim_space(path: Location) -> None:
    """Rewrite the index without its replaced segments and old manifests, if they are most of the file.

    The copy is made after any addition has been published, so that it holds the addition too.
    """

    def compact() -> None:
        with contextlib.suppress(OSError, InputError):  # The addition stands, even with no room for a copy.
            _compact(IndexFile(path))

    if path.is_replaceable():  # The file behind a descriptor cannot be replaced.
        with publication_of(path) as publication:
            publication.follow_ups.append(compact)


def _compact(index: IndexFile) -> None:
    if index.size <= 2 * sum(map(stored_bytes, index.places())) + _FREE_WASTE:
        return
    with creating(index.path) as file:
        segments = [index.copy_segment(entry, file) for entry in index.segments]
        commit(file, index.header, segments, index.idf and index.copy_pages(index.idf, file))
