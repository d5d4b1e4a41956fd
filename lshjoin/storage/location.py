"""A file or a folder, wherever it is kept.

To support another kind of storage, write one subclass of `Location`, and list it in `SCHEMES`. The methods that are
not abstract suit a store that has no links, pipes or devices.
"""

import os
import posixpath
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, NamedTuple, Self

from lshjoin.errors import OptionError
from lshjoin.runtime.lazy import load

if TYPE_CHECKING:
    import mmap

    import pyarrow as pa

# This names the class for the paths that start with `scheme://`. Each is imported when it is first needed.
SCHEMES: dict[str, str] = {}
DRAFT_PREFIX = "draft-"  # In a work directory, whatever has a name that starts so may be deleted.


class Stamp(NamedTuple):
    """The state of a regular file. It changes when the file does."""

    identity: int
    size: int
    modified: int


class Entry(NamedTuple):
    """One name in a folder. A link is described by what it leads to."""

    name: str
    is_folder: bool
    is_file: bool
    is_link: bool = False


@dataclass(frozen=True)
class Location(ABC):
    """A file or a folder, which need not exist. A method that cannot do its job raises an OSError."""

    path: str
    label: str = field(default="", compare=False)  # Messages use this in place of the path, if it is set.
    # The user gave the location, or it was found in a folder or by a pattern, or it is the copy of a pipe.
    origin: Literal["given", "listed", "copied"] = field(default="given", compare=False)
    # These are the columns that the `key=value` folders above a listed file give to its records.
    partitions: Mapping[str, "pa.Scalar"] = field(default_factory=dict, compare=False)

    def __str__(self) -> str:
        return self.label or self.path

    def __truediv__(self, name: str) -> Self:
        return type(self)(posixpath.join(self.path, name))

    @property
    def parent(self) -> Self:
        """The folder that holds this location."""
        return self / ".." if self.name in (".", "..") else type(self)(posixpath.dirname(self.path) or ".")

    @property
    def name(self) -> str:
        """The last part of the path."""
        return posixpath.basename(self.path)

    @property
    def suffix(self) -> str:
        """The last extension of the name, with its dot."""
        return posixpath.splitext(self.name)[1]

    def normalised(self) -> Self:
        """The same location in its usual spelling, which has no slash at the end."""
        return replace(self, path=self.path.rstrip("/"))

    def resolved(self) -> Self:
        """The same location under the same label, by a path that has no links and holds in any working directory."""
        return self

    # Looking

    @abstractmethod
    def stamp(self) -> Stamp | None:
        """The state of the file, or None if there is no regular file here."""

    @abstractmethod
    def is_folder(self) -> bool:
        """Whether there is a folder here."""

    @abstractmethod
    def entries(self) -> list[Entry]:
        """What the folder holds, in any order."""

    @abstractmethod
    def matches(self) -> list[str]:
        """The paths that this one matches as a pattern, in which `**` stands for folders at any depth."""

    def size(self) -> int:
        """The bytes of the file, or 0 if there is no regular file here."""
        return stamp.size if (stamp := self.stamp()) else 0

    def exists(self) -> bool:
        """Whether anything is here. A link to nothing does not count."""
        return bool(self.stamp()) or self.is_folder()

    def is_link(self) -> bool:
        """Whether this is a symbolic link."""
        return False

    def is_stream(self) -> bool:
        """Whether this is a pipe or a terminal, which can be read only once."""
        return False

    def is_accessible(self, writing: bool = False) -> bool:
        """Whether this process may read the location, or else write in it."""
        return self.exists()

    # Reading

    @abstractmethod
    def open(self) -> AbstractContextManager[BinaryIO]:
        """Open the file for reading. A regular file can be read in any order."""

    def read_bytes(self) -> bytes:
        """The whole content of the file."""
        with self.open() as file:
            return file.read()

    def read_spans(self, spans: Iterable[Sequence[int]]) -> list[bytes]:
        """The bytes of each (start, stop) span of the file."""
        with self.open() as file:
            return [file.read(stop - file.seek(start)) for start, stop in spans]

    def mapped(self) -> "bytes | mmap.mmap":
        """The whole content of the file. Where the storage allows, only the parts in use take memory."""
        return self.read_bytes()

    def local_path(self, subject: str) -> Path:
        """The path of a file that must be changed in place, or be locked. `subject` says what it is, for an error."""
        raise OptionError(f"{self}: {subject} must be a local file; copy it to one")

    # Writing outputs. They become visible as `publishing.py` describes.

    def is_replaceable(self) -> bool:
        """Whether an output replaces what is here. Otherwise it is written directly, as to a pipe or a descriptor."""
        return True

    @abstractmethod
    def check_writable(self) -> None:
        """Raise a ResourceError if `create` would fail, and leave the location as it is."""

    @abstractmethod
    def create(self) -> AbstractContextManager[BinaryIO]:
        """Open a draft that replaces the file when it is published, and is discarded if the block fails."""

    @abstractmethod
    def check_folder(self, names: Collection[str]) -> None:
        """Raise a ResourceError if `create_folder` would fail, or if the folder holds files other than `names`."""

    @abstractmethod
    def create_folder(self, names: Collection[str], key: str | None) -> AbstractContextManager["Location"]:
        """Yield a draft that replaces the folder when it is published. The block must `fill` each of the `names`.

        With a `key`, a failed run leaves its draft, and the next call with the same key goes on with it.
        """

    def fill(self) -> AbstractContextManager[BinaryIO]:
        """Open a file in the draft of a folder afresh. It is durable once the block has ended."""
        return self.create()

    # Keeping a work directory

    @abstractmethod
    def locked(self) -> AbstractContextManager[object]:
        """Make the folder, and keep other runs out of it until the block ends. If it is then empty, it is removed.

        It raises BlockingIOError if another run has it, and FileExistsError if another program has filled it.
        """

    @abstractmethod
    def drafting(self) -> AbstractContextManager[Path]:
        """Yield an empty local folder, whose files appear here together when the block ends without an error."""

    @abstractmethod
    def remove(self) -> None:
        """Delete the file, or the folder with all that it holds. It is no error if there is neither."""

    def scratch(self) -> AbstractContextManager[str]:
        """Yield the path of a local folder for temporary files, which lies inside this one if it can."""
        return tempfile.TemporaryDirectory(prefix="lshjoin-")


def locate(path: str | os.PathLike[str] | Location) -> Location:
    """The location that a path or a URL names."""
    if isinstance(path, Location):
        return path
    scheme, mark, _ = (text := os.fspath(path)).partition("://")
    return load(SCHEMES[scheme] if mark and scheme in SCHEMES else "lshjoin.storage.local:LocalPath")(text)


def locate_source(source: object) -> Any:
    """The location of an input, where `-` is standard input. Data in memory is returned as it is."""
    if isinstance(source, str) and source == "-":
        return load("lshjoin.storage.local:StandardInput")("-", "standard input")
    return locate(source) if isinstance(source, str | os.PathLike) else source
