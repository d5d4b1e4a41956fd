"""The records of a job, as every later stage sees them."""

import bisect
import itertools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.runtime.jit import Array

# A record is a bag of tokens with weights, a dense vector of numbers, a vector of bits, a string of characters, or
# several fields.
Kind = Literal["tokens", "vectors", "bits", "strings", "fields"]
# This is what a message calls the records of each kind, and where their class of `Batch` is.
RECORD_KINDS: dict[Kind, tuple[str, str]] = {
    "tokens": ("sparse records", "lshjoin.data.batch:TokenBatch"),
    "vectors": ("dense vectors", "lshjoin.data.dense:VectorBatch"),
    "bits": ("packed bits", "lshjoin.data.dense:VectorBatch"),
    "strings": ("strings", "lshjoin.data.strings:StringBatch"),
    "fields": ("fields", "lshjoin.data.fields:FieldBatch"),
}

MAX_RECORDS = 2**31 - 1
MAX_TOKENS = 2**31 - 1  # distinct ones

# Jobs give records these labels, whose names no shown column can have.
SPELLING = "\0spelling"  # This is a hash of how a text is spelled.
LENGTH = "\0length"  # This is the number of characters in a text.
PRIORITY = "\0priority"  # `dedup` offers the records with the lowest of these the first chance to be kept.


class VectorType(NamedTuple):
    """The element type and the length of dense rows."""

    element: str  # "bits", "float32" or "float64"
    width: int  # in bits or values
    has_origin: bool = False  # a row of zeros is a point like any other, as it is for a distance

    @property
    def kind(self) -> Kind:
        """The kind of record that such a row is."""
        return "bits" if self.is_bits else "vectors"

    def to_json(self) -> list[str | int | bool]:
        """The type as indexes and work directories store it."""
        return [self.element, self.width, self.has_origin]

    @classmethod
    def from_json(cls, stored: Sequence[Any] | None) -> "VectorType | None":
        """Read a type that `to_json` wrote. None, which stands for tokens, stays None."""
        return None if stored is None else cls(element=stored[0], width=stored[1], has_origin=stored[2])

    @property
    def is_bits(self) -> bool:
        """Whether the rows hold bits rather than floats."""
        return self.element == "bits"

    @property
    def words(self) -> int:
        """The 64-bit words that a row takes."""
        return -(-self.width // {"bits": 64, "float32": 2, "float64": 1}[self.element])

    def describe(self) -> str:
        """The length of a row, for a message, such as "64 bits"."""
        return f"{self.width:,} {'bits' if self.is_bits else 'values'}"


@dataclass(frozen=True)
class Labels:
    """What the output says about one side's records, an entry per record."""

    ids: pa.Array | None = None  # None: records go by their numbers, from 0 on each side
    shown: dict[str, pa.Array] = field(default_factory=dict)


class SourceLocations(NamedTuple):
    """Where some consecutive records were read: in the file `name`, and perhaps in further small ones."""

    name: str
    unit: str  # A "line" or an "item" is counted from 1, and a "row" or a "node" from 0. A "file" has no number.
    numbers: Sequence[int] | Array
    last_lines: Array | None = None  # Each record ends on this line, where `numbers` does not say so.
    later_files: Sequence[tuple[int, str]] = ()  # Each comes with the index of its first record.

    @classmethod
    def joined(cls, parts: Sequence["SourceLocations"]) -> "SourceLocations":
        """The locations of several runs of records, which have one unit, as those of a single run."""
        files, records, latest = list[tuple[int, str]](), 0, None
        for run in (run for part in parts for run in part.by_file() if len(run.numbers)):
            if latest is None or not run.continues(latest):
                files.append((records, run.name))
            records, latest = records + len(run.numbers), run
        single_lines = (part.numbers for part in parts if part.last_lines is None)
        spans = [numbers for numbers in single_lines if isinstance(numbers, range)]
        are_spans = len(files) == 1 and len(spans) == len(parts) and all(spans)
        if are_spans and spans[-1].stop - spans[0].start == records:
            return cls(files[0][1], parts[0].unit, range(spans[0].start, spans[-1].stop))
        numbers = [number_array(part.numbers) for part in parts]
        last_lines = None
        if any(part.last_lines is not None for part in parts):
            ends = [
                number_array(part.numbers) if part.last_lines is None else part.last_lines for part in parts
            ]
            last_lines = np.concatenate(ends)
        name = files[0][1] if files else parts[0].name
        return cls(name, parts[0].unit, np.concatenate(numbers), last_lines, files[1:])

    def continues(self, earlier: "SourceLocations") -> bool:
        """Whether these records follow `earlier` in the same file. The numbers start again if a file is given twice."""
        return self.name == earlier.name and bool(self.numbers[0] > earlier.numbers[-1])

    def by_file(self) -> Iterator["SourceLocations"]:
        """The locations in each of the files."""
        if not self.later_files:
            yield self
            return
        edges = [(0, self.name), *self.later_files, (len(self.numbers), "")]
        for (start, name), (stop, _) in itertools.pairwise(edges):
            last_lines = None if self.last_lines is None else self.last_lines[start:stop]
            yield SourceLocations(name, self.unit, self.numbers[start:stop], last_lines)

    def part(self, start: int, stop: int) -> "SourceLocations":
        """The locations of the records from `start` to `stop`."""
        first = bisect.bisect_right(self.later_files, start, key=operator.itemgetter(0))
        last = bisect.bisect_left(self.later_files, stop, key=operator.itemgetter(0))
        return SourceLocations(
            self.later_files[first - 1][1] if first else self.name,
            self.unit,
            self.numbers[start:stop],
            None if self.last_lines is None else self.last_lines[start:stop],
            [(record - start, name) for record, name in self.later_files[first:last]],
        )

    def describe(self, record: int) -> str:
        """Where one record is, for a message, such as "a.svm, line 7"."""
        name, unit, (number,), last_lines, _ = self.part(record, record + 1)
        if unit == "item":
            return f"{name}, line {number if last_lines is None else last_lines[0]} (item {number})"
        return name if unit == "file" else f"{name}, {unit} {number}"


def number_array(numbers: Sequence[int] | Array) -> Array:
    """The `numbers` of some locations as an array. NumPy would go through a range one by one."""
    if isinstance(numbers, range):
        return np.arange(numbers.start, numbers.stop)
    return np.asarray(numbers, np.int64)


def describe_record(locations: Sequence[SourceLocations], record: int) -> str:
    """Where a record is among all that were read at `locations`, for a message."""
    number = record
    for part in locations:
        if number < len(part.numbers):
            return part.describe(number)
        number -= len(part.numbers)
    return f"record {record}"
