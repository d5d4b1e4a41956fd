"""Outputs that are open already: standard output, and names such as `/dev/stderr` and `/dev/fd/3`.

The shell may have opened such a descriptor on a file that holds earlier output. Replacing that file, or
opening it afresh, would erase what it holds, so we write to the descriptor itself.
"""

import contextlib
import errno
import fcntl
import io
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, BinaryIO, NamedTuple, cast

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_DESCRIPTOR_NAME = r"(?:/dev|/proc/([0-9]+)(?:/task/[0-9]+)?)/fd/([0-9]{1,9})"
_MAX_LINKS = 40  # The kernel follows no more than these either.


class Descriptor(NamedTuple):
    """An open file's number, in this process or, as with `/proc/1/fd/1`, in another."""

    number: int
    is_ours: bool


def named_descriptor(path: Path) -> Descriptor | None:
    """The descriptor that `path` names, directly or through links, or None if it names none."""
    for _ in range(_MAX_LINKS):
        path = Path(os.path.realpath(path.parent), path.name)
        if match := re.fullmatch(_DESCRIPTOR_NAME, str(path)):
            return Descriptor(int(match[2]), match[1] in (None, Path(os.path.realpath("/proc/self")).name))
        try:
            path = path.parent / path.readlink()
        except OSError:  # It is not a link.
            break
    return None


def is_writable(number: int) -> bool:
    """Whether this process has the descriptor open for writing."""
    try:
        return fcntl.fcntl(number, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY
    except OSError:
        return False


@contextlib.contextmanager
def open_descriptor(path: Path, descriptor: Descriptor) -> Iterator[BinaryIO]:
    """Open a stream that writes after the descriptor's earlier output, and leaves the descriptor open."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()  # What the calling program has printed comes first.
    with open(descriptor.number, "wb", closefd=False) if descriptor.is_ours else path.open("ab") as file:
        yield forward_only(file)


def forward_only(file: IO[bytes]) -> BinaryIO:
    """Wrap `file` in a stream that cannot seek, like a pipe.

    Under `>>` every write lands at the end, so a writer that went back to fill in a header, as `zipfile` does
    where it can, would damage its output.
    """
    return cast(BinaryIO, _ForwardOnly(file))


class _ForwardOnly(io.RawIOBase):
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._file.isatty()

    def write(self, data: "ReadableBuffer") -> int:
        view = memoryview(data)
        rest = view.cast("B") if view.nbytes else b""
        while rest:  # Under PYTHONUNBUFFERED, standard output may take only a part.
            written = self._file.write(rest)
            if written is None:
                raise BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN))
            rest = rest[written:]
        return view.nbytes


def occupy_closed_outputs() -> None:
    """Keep the numbers of a closed standard output and error from being given to files that we open.

    A library's message would otherwise land in the middle of such a file. The stand-in is read-only, so
    writing to it fails just as it did before.
    """
    for number in (1, 2):
        try:
            os.fstat(number)
        except OSError:
            stand_in = os.open(os.devnull, os.O_RDONLY)
            if stand_in != number:
                os.dup2(stand_in, number)
                os.close(stand_in)
