"""The records of a job, as every later stage sees them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.runtime.jit import Array

# A record is a bag of tokens with weights, a dense vector of numbers, or a vector of bits.
Kind = Literal["tokens", "vectors", "bits"]

MAX_RECORDS = 2**31 - 1
MAX_TOKENS = 2**31 - 1  # distinct ones


class VectorType(NamedTuple):
    """What dense rows hold."""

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
        """The inverse of `to_json`. None, which stands for tokens, stays None."""
        return None if stored is None else cls(element=stored[0], width=stored[1], has_origin=stored[2])

    @property
    def is_bits(self) -> bool:
        return self.element == "bits"

    @property
    def words(self) -> int:
        """The 64-bit words that a row takes."""
        return -(-self.width // {"bits": 64, "float32": 2, "float64": 1}[self.element])

    def describe(self) -> str:
        return f"{self.width:,} {'bits' if self.is_bits else 'values'}"


@dataclass(frozen=True)
class Labels:
    """What the output says about one side's records, an entry per record."""

    ids: pa.Array | None = None  # None: records go by their numbers, from 0 on each side
    shown: dict[str, pa.Array] = field(default_factory=dict)


class DefaultColumn(NamedTuple):
    """The column of one file that is compared because no option names one, and all of that file's columns."""

    file: str
    name: str
    names: Sequence[str]

    def check_against(self, other: "DefaultColumn") -> None:
        """Refuse to join two files as one collection if each compares a column that the other could compare too."""
        is_shared = self.name in other.names or other.name in self.names
        if self.name.strip().casefold() != other.name.strip().casefold() and is_shared:
            raise InputError(
                f"{self.file}: its column {self.name!r} would be compared, but {other.name!r} in {other.file}; "
                "choose what to compare with --column"
            )


class SourceLocations(NamedTuple):
    """Where some consecutive records were read."""

    name: str
    unit: str  # "line", counted from 1, or "row" or "node", counted from 0
    numbers: Sequence[int] | Array
    last_lines: Array | None = None  # where records may span lines

    def describe(self, record: int) -> str:
        return f"{self.name}, {self.unit} {self.numbers[record]}"


def describe_record(locations: Sequence[SourceLocations], record: int) -> str:
    """Such as "a.svm, line 7", for a message."""
    number = record
    for part in locations:
        if number < len(part.numbers):
            return part.describe(number)
        number -= len(part.numbers)
    return f"record {record}"


@dataclass(frozen=True)
class Records:
    """Records in input order, the left side first.

    Record `i` holds `tokens[offsets[i]:offsets[i + 1]]`: distinct, in any order. The arrays are
    contiguous and writable, with exactly the dtypes below, so that each kernel compiles once.
    """

    offsets: Array  # int64
    tokens: Array  # uint32 positions in `keys`
    weights: Array | None  # float64, finite and not zero: values or token counts. None: all 1
    keys: Array  # uint64, one per distinct token, well mixed, and set by the token's content alone
    carries_weights: bool = False  # the input states values, rather than just repeating tokens
    right_start: int | None = None  # the first record of the right side; None in a self-join
    left_labels: Labels = field(default_factory=Labels)
    right_labels: Labels = field(default_factory=Labels)  # a self-join uses `left_labels` for both
    blocks: Array | None = None  # uint64 key of each record's `--block-by` value, by content
    skipped: int = 0  # bad records that were left empty
    locations: tuple[SourceLocations, ...] = ()
    vector_type: VectorType | None = (
        None  # of dense records, whose rows are in `keys` as in a `Batch`; they have no `tokens`
    )

    def __len__(self) -> int:
        return len(self.offsets) - 1
