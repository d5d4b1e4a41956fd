"""Outputs that appear complete or not at all.

A file is written as a draft, which is renamed when it is whole. Inside `publishing_together`, the renames
wait until all of a command's outputs are whole, so a failure in the last leaves the first as it was.
Once the renames have begun, a signal waits for all of them.
"""

import contextlib
import ctypes
import errno
import io
import os
import secrets
import stat
import sys
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from lshjoin.errors import LshjoinError, OptionError, ResourceError
from lshjoin.runtime.descriptors import Descriptor, is_writable, named_descriptor, open_descriptor
from lshjoin.runtime.signals import signals_deferred

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_OWN_FILES = "/proc/self/fd"
_BYTES_PER_SEND, _START_WRITING = 1 << 23, 2
Step = Callable[[], object]


class Change(NamedTuple):
    """The step that makes one output visible."""

    path: Path
    make: Step  # This is quick and needs no more space. If it fails, the output is as it was.
    settle: Step  # This puts a change that was made on the disk. It runs even if another output has failed.


class Publication:
    """The steps that make finished outputs visible, and the drafts and locks that must last until then."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self.paths = set(paths)
        self.resources = contextlib.ExitStack()
        self.preparations: list[Step] = []  # These may fail without changing any output.
        self.changes: list[Change] = []
        self.follow_ups: list[Step] = []  # These run once every output is visible, and may be interrupted.

    def publish(self) -> None:
        """Run every step, in order. Files that are written after this are no longer held back."""
        self.paths.clear()
        while self.preparations:
            self.preparations.pop(0)()
        if self.changes:
            with signals_deferred():
                self._make_changes()
        while self.follow_ups:
            self.follow_ups.pop(0)()

    def _make_changes(self) -> None:
        """Make and settle the changes. An error names the outputs that are new in spite of it."""
        changed: list[Path] = []
        try:
            with contextlib.ExitStack() as settling:
                while self.changes:
                    path, make, settle = self.changes.pop(0)
                    with reporting_write_failure(path):
                        make()
                    changed.append(path)
                    settling.callback(settle)
        except ResourceError as error:
            if others := [str(path) for path in changed if not str(error).startswith(f"{path}: ")]:
                error.args = (f"{error} (the run has already changed {' and '.join(others)})",)
            raise


_current: ContextVar[Publication | None] = ContextVar("publication", default=None)


@contextlib.contextmanager
def publishing_together(paths: Iterable[Path | None]) -> Iterator[None]:
    """Hold back what this thread writes to `paths`, until `publish` is called or the block ends without an error.

    Other files, such as those of a work directory, appear as soon as they are whole.
    """
    publication = Publication(filter(None, paths))
    token = _current.set(publication)
    try:
        with publication.resources:
            yield
            publication.publish()
    finally:
        _current.reset(token)


def publish() -> None:
    """Make the outputs that are held back visible now."""
    if publication := _current.get():
        publication.publish()


@contextlib.contextmanager
def publication_of(path: Path) -> Iterator[Publication]:
    """Yield the publication that holds `path` back, or else a new one that is published when the block ends."""
    publication = _current.get()
    if publication and path in publication.paths:
        yield publication
        return
    publication = Publication([path])
    with publication.resources:
        yield publication
        publication.publish()


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[object], prints: bool = False) -> None:
    """Refuse, before any work, an output that cannot be written or that is an input or another output.

    A run that `prints` its result has standard output as one more output.
    """
    if prints and sys.stdout is None:
        raise ResourceError("standard output: is closed; redirect it to a file, or name an output")
    paths = list(filter(None, outputs))
    descriptors = {path: descriptor for path in paths if (descriptor := named_descriptor(path))}
    if prints:
        descriptors[Path("/dev/stdout")] = Descriptor(1, is_ours=True)
    taken = {_real(Path(item)): "an input" for item in inputs if isinstance(item, str | os.PathLike)}
    for output in paths:
        if output in descriptors or _is_stream(output):
            continue
        target = _real(output)
        _check_free(output, taken)
        taken[target] = "another output"
        with reporting_write_failure(output):
            if target.is_dir():
                raise ResourceError(f"{output}: is a folder; give a file name")
            draft = _draft_name(target)
            draft.touch()
            draft.unlink()
    # Descriptors may share a file with each other, as after `2>&1`, but not with one that is read or replaced.
    for output, descriptor in descriptors.items():
        if descriptor.is_ours and not is_writable(descriptor.number):
            raise ResourceError(f"{output}: is not open for writing; redirect it, or name a file")
        if not _is_stream(output):
            _check_free(output, taken)


def _check_free(output: Path, taken: dict[Path, str]) -> None:
    if use := taken.get(_real(output)):
        raise OptionError(f"{output}: this output is also {use}; choose another name")


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a draft that replaces `path` when it is published, and is discarded if the block fails.

    A descriptor, a device or a named pipe cannot be replaced, and is written directly.
    """
    with reporting_write_failure(path):
        if descriptor := named_descriptor(path):
            with open_descriptor(path, descriptor) as stream:
                yield stream
        elif _is_stream(path):
            with path.open("wb") as stream:
                yield stream
        else:
            with publication_of(path) as publication:
                draft = _Draft(path, publication.resources)
                yield draft.file
                draft.file.flush()
                os.fsync(draft.file.fileno())
                publication.preparations.append(draft.prepare)
                publication.changes.append(Change(path, draft.rename, draft.settle))


def open_durable(file: Path | int) -> BinaryIO:
    """Open a new file, or a descriptor, for writing. It goes to the disk as it grows, so its last sync is short."""
    return io.BufferedWriter(_EagerFile(file, "x+b"))


class _EagerFile(io.FileIO):
    _unsent = 0

    def write(self, data: "ReadableBuffer") -> int:
        self._unsent += (size := super().write(data))
        if self._unsent > _BYTES_PER_SEND:
            self._unsent = 0
            if send := getattr(ctypes.CDLL(None), "sync_file_range", None):  # Only Linux has it.
                send(self.fileno(), ctypes.c_int64(0), ctypes.c_int64(0), _START_WRITING)
        return size


class _Draft:
    """The next content of `path`, in the same folder. `resources` removes it unless it has been renamed."""

    def __init__(self, path: Path, resources: contextlib.ExitStack) -> None:
        self._path, self._resources = path, resources
        self._target = _real(path)  # The file behind a link is replaced, and not the link.
        self._name = _draft_name(self._target)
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


def reporting_sync_failure(path: Path) -> contextlib.AbstractContextManager[None]:
    """Turn an OSError in the block into a ResourceError that says that `path` is written all the same."""
    return reporting_write_failure(path, "is written, but its folder cannot be synced", "check the disk")


def _real(path: Path) -> Path:
    """`path` with its links followed. `Path.resolve` would raise a RuntimeError on a loop of links."""
    return Path(os.path.realpath(path))


def _open_nameless(folder: Path) -> BinaryIO | None:
    """Open a draft with no name, which not even SIGKILL leaves behind. Returns None if the system cannot."""
    try:
        return (
            open_durable(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666))
            if Path(_OWN_FILES).is_dir()
            else None
        )
    except (AttributeError, OSError):
        return None


def _is_stream(path: Path) -> bool:
    try:
        mode = path.stat().st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def _draft_name(target: Path) -> Path:
    return target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.part")


@contextlib.contextmanager
def reporting_write_failure(
    path: Path | str,
    failure: str = "cannot write",
    remedy: str = "check the folder, its permissions and its space",
) -> Iterator[None]:
    """Turn an OSError in the block, other than a closed pipe, into a ResourceError that names `path`."""
    try:
        yield
    except (LshjoinError, BrokenPipeError):
        raise
    except OSError as error:
        raise ResourceError(f"{path}: {failure}: {error.strerror or error}; {remedy}") from error
