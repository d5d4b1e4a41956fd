"""Copying the records that `dedup` keeps, in their input's own format. This is a second pass over the files."""

import bz2
import contextlib
import io
import lzma
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import pyarrow as pa

from lshjoin.data.model import Labels, SourceLocations
from lshjoin.errors import InputError, OptionError
from lshjoin.io.files import InputFile, plain_suffix
from lshjoin.io.formats.detection import format_by_name, whole_file_format
from lshjoin.io.formats.registry import FORMATS, identify
from lshjoin.io.lines import Text, read_text
from lshjoin.options.spec import JobSpec
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.lazy import load
from lshjoin.storage.location import Location


class KeptInFile(NamedTuple):
    """The records of one input file, and which of them are kept."""

    source: Location
    locations: SourceLocations
    keep: Array


@dataclass(frozen=True)
class Kept:
    """What the writer of any format needs: the input files, how they were read, and which records stay."""

    sources: Sequence[Location]
    options: JobSpec
    locations: Sequence[SourceLocations]
    labels: Labels
    keep: Array
    context: Context

    def by_file(self) -> Iterator[KeptInFile]:
        """Each input file in turn, with its own records. It may have none."""
        start = 0
        by_file = locations_by_file(self.sources, self.locations)
        for source, locations in zip(self.sources, by_file, strict=True):
            yield KeptInFile(source, locations, self.keep[start : start + len(locations.numbers)])
            start += len(locations.numbers)

    @contextlib.contextmanager
    def text_of(self, source: Location) -> Iterator[Text]:
        """Open an input file as lines. Warnings are dropped, since the first pass has given them."""
        with InputFile(source) as file:
            yield read_text(file, self.options, lambda warning: None)


def unlike_error(source: Location, cause: str, other_remedy: str = "") -> InputError:
    """The error for a file whose records cannot be written to one file with those of the others."""
    return InputError(
        f"{source}: {cause}, so they cannot be merged; {other_remedy}give -o a folder, "
        "or use --clusters alone"
    )


def locations_by_file(
    sources: Sequence[Location], locations: Sequence[SourceLocations]
) -> Iterator[SourceLocations]:
    """Regroup the `locations` of all records into one `SourceLocations` for each of the `sources`."""
    runs = deque(run for part in locations for run in part.by_file() if len(run.numbers))
    for source in sources:
        parts: list[SourceLocations] = []
        while runs and (runs[0].continues(parts[-1]) if parts else runs[0].name == str(source)):
            parts.append(runs.popleft())
        parts = parts or [SourceLocations(str(source), "line", ())]
        yield parts[0] if len(parts) == 1 else SourceLocations.joined(parts)


def compression_of(source: Location) -> str:
    """The suffix of a file's compression, whatever its name is; empty for a plain file."""
    with InputFile(source) as file:
        return file.compression


def common_format(sources: Sequence[Location], options: ReadOptions, output_name: str) -> str:
    """The one format of all `sources`, which the output will have too. A file with nothing in it has any format."""
    found = [(source, *format_of(source, options)) for source in sources]
    formats = [(source, name) for source, name, is_empty in found if not is_empty] or [found[0][:2]]
    name = formats[0][1]
    for source, other in formats[1:]:
        if other != name or not FORMATS[name].joins_files:
            raise OptionError(
                f"{source}: cannot be written to one file with the other inputs; use --clusters alone"
            )
    is_json_array = name == "json" and plain_suffix(output_name) == ".json"
    if format_by_name(output_name) not in (None, name) and not is_json_array:
        how = "as a list of their paths" if name == "files" else f"as their input is, as {name}"
        raise OptionError(f"{output_name}: the kept records are written {how}; name it so")
    return name


def format_of(source: Location, options: ReadOptions) -> tuple[str, bool]:
    """A file's format, and whether the file is empty."""
    if options.format == "files":
        return "files", False
    with InputFile(source) as file:
        name = whole_file_format(file, options) or options.format or format_by_name(file.name)
        if name in (None, "sets") or name == options.format == "json":  # Only the content tells these apart.
            name = identify(file, options, Context(1, "silent"))[0]
        return str(name), not file.start


def write_kept(kept: Kept, name: str, output: IO[bytes], suffix: str) -> None:
    """Write the kept records in the format `name`, compressed as the output's `suffix` asks."""
    if (FORMATS[name].yields != "rows" or name == "fps") and (lost := kept.sources[0].partitions):
        kept.context.warn(
            f"the kept records lose the column {min(lost)!r} of their folders, which {name} cannot hold"
        )
    with _compressing(output, suffix.lower(), kept.context) as file:
        load(f"{__package__}.{FORMATS[name].writer}")(kept, file)


def _compressing(output: IO[bytes], suffix: str, context: Context) -> contextlib.AbstractContextManager[Any]:
    """A stream that writes to `output`, in the compression that a name's `suffix` stands for."""
    match suffix:
        case ".gz":
            from lshjoin.io.output.gzip_writer import gzip_writer

            return gzip_writer(output, context)
        case ".bz2":
            return bz2.open(output, "wb")
        case ".xz":
            return lzma.open(output, "wb")
        case ".zst" | ".zstd":
            return pa.CompressedOutputStream(_KeptOpen(output), "zstd")
    return contextlib.nullcontext(output)


class _KeptOpen(io.RawIOBase):
    """A stream that leaves `file` open. Arrow closes the stream under a compressor before we have synced it."""

    def __init__(self, file: IO[bytes]) -> None:
        self.write = file.write  # type: ignore[method-assign, assignment]

    def writable(self) -> bool:
        return True
