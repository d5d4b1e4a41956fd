"""The parts in which readers hand an input over, before its values are read as records."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Literal, NamedTuple, Self

from lshjoin.data.batch import Batch
from lshjoin.data.model import SourceLocations
from lshjoin.io.column_paths import MAX_LISTED
from lshjoin.io.values.reading import Reading, Storage

_MERGED_BYTES, _MERGED_RECORDS = 1 << 18, 1 << 14
_SHOWN_NUMBERS = 8


class DefaultColumn(NamedTuple):
    """The column of one file that is compared because no option names one, and all of that file's columns."""

    file: str
    name: str
    names: Sequence[str]

    def conflict_with(self, other: "DefaultColumn") -> str | None:
        """A message if the two files compare different columns, although one of them has both."""
        if self.name.strip().casefold() == other.name.strip().casefold():
            return None
        if self.name not in other.names[:MAX_LISTED] and other.name not in self.names[:MAX_LISTED]:
            return None
        return (
            f"{self.file}: its column {self.name!r} would be compared, but {other.name!r} in {other.file}; "
            "choose what to compare with --column"
        )


class Value(NamedTuple):
    """One value of a record as its source has it, for a person to look at."""

    name: str  # This is the column, or empty for a format that has none.
    text: str
    # A "text" has an order, "tokens" have none, and "numbers" are too many to compare by eye.
    form: Literal["text", "tokens", "numbers"]

    @classmethod
    def of_tokens(cls, name: str, tokens: Iterable[object]) -> "Value":
        """The tokens, with spaces between them. White space inside a token gets a sign of its own."""
        return cls(name, " ".join(re.sub(r"\s", "␣", str(token)) for token in tokens), "tokens")

    @classmethod
    def of_numbers(cls, name: str, numbers: Sequence[object]) -> "Value":
        """The first few numbers of a vector, and its length."""
        shown = numbers[:_SHOWN_NUMBERS]
        first = ", ".join(f"{number:.4g}" if isinstance(number, float) else str(number) for number in shown)
        more = f", … ({len(numbers):,} numbers)" if len(numbers) > _SHOWN_NUMBERS else ""
        return cls(name, first + more, "numbers")


def form_of(reading: Reading) -> Literal["text", "tokens", "numbers"]:
    """The `Value.form` of a value that is stored as text and read in this way. Bits count as text, being ordered."""
    return "numbers" if reading.kind == "vector" else "tokens" if reading.kind == "tokens" else "text"


class Part(ABC):
    """Consecutive records whose values can be read in several ways, such as the rows of a table."""

    locations: SourceLocations
    subject: str  # This names the values in a message, such as "column `title`".
    default_column: DefaultColumn | None = None
    reading: Reading | None = None  # A format that says how its values are read has this.
    fingerprint_type: tuple[str, str] | None = None  # An `.fps` file's name, and the `#type` that it states.
    column_names: Sequence[str] = ()  # A table has these, whether or not they are read.
    joined_columns = 1  # So many columns make up each value.

    @property
    @abstractmethod
    def storage(self) -> Storage:
        """How the part holds its values."""

    @property
    @abstractmethod
    def size(self) -> int:
        """About how many bytes the part holds."""

    @property
    @abstractmethod
    def merge_key(self) -> Hashable:
        """What parts must have in common to be merged."""

    @abstractmethod
    def values(self) -> Iterator[tuple[int, object]]:
        """Each value that is not empty, with its index. Text comes without the white space around it."""

    @classmethod
    @abstractmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        """Several parts as one."""

    @abstractmethod
    def batch(self, reading: Reading) -> Batch:
        """The part's records, with their labels."""

    @abstractmethod
    def originals(self, rows: Sequence[int], reading: Reading) -> list[list[Value]]:
        """For each of these records, the values that are compared and any that are to be shown."""


class Decoded(NamedTuple):
    """Records that can be read in only one way. Their batches must be consumed before the source's next part."""

    batches: Callable[[], Iterable[Batch]]
    reading: Reading
    subject: str


def merge_small(parts: Iterable[Part | Decoded]) -> Iterator[Part | Decoded]:
    """The parts, with those of small files merged, since each part has a fixed cost at every later step."""
    waiting: list[Part] = []
    size = records = 0
    for part in parts:
        # Decoded records cannot wait, since they must be drawn before the next part is.
        small = part if isinstance(part, Part) and part.size < _MERGED_BYTES else None
        if waiting and not (small and _may_follow(small, waiting[-1])):
            yield _merged(waiting)
            waiting, size, records = [], 0, 0
        if small is None:
            yield part
            continue
        waiting.append(small)
        size, records = size + small.size, records + len(small.locations.numbers)
        if size >= _MERGED_BYTES or records >= _MERGED_RECORDS:
            yield _merged(waiting)
            waiting, size, records = [], 0, 0
    if waiting:
        yield _merged(waiting)


def _may_follow(part: Part, earlier: Part) -> bool:
    """Whether `part` can be merged after `earlier`: it must come from another file, and be of the same kind."""
    return part.locations.name != earlier.locations.name and part.merge_key == earlier.merge_key


def _merged(parts: Sequence[Part]) -> Part:
    return parts[0] if len(parts) == 1 else parts[0].merged(parts)
