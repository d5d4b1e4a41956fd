"""How the values of an input are read: as text, tokens, a vector or bits."""

from typing import Literal, NamedTuple

from lshjoin.data.model import VectorType
from lshjoin.options.table import OPTIONS, TEXT_OPTIONS, ReadOptions

# This is how an input holds a record's value. "native" stands for the formats that have only one reading.
Storage = Literal[
    "lines", "text", "integers", "bytes", "integer lists", "boolean lists", "float lists", "lists", "native",
    "fields",
]  # fmt: skip
NUMBER_BITS = 64  # Digits that hold no more bits than this are read as one number.


class Reading(NamedTuple):
    """The kind that values of one `storage` are read as, and the notation of any bits. An index stores the fields."""

    kind: str  # This is "text", "tokens", "vector" or "bits".
    storage: Storage
    digits: str | None = None  # Bits in text are "hex", "binary", "decimal" or "fps", or a "list" of 0 and 1.
    width: int = 0  # This is the number of bits that such digits hold.
    has_flags: bool = False  # Each number of a list is one bit, and not several packed ones.
    # Under `--field`, each field has its own reading, unless none of the first records had a value for it.
    fields: tuple["Reading | None", ...] = ()

    def for_storage(self, storage: Storage, options: ReadOptions) -> "Reading":
        """The reading of a further input on the same side, which may hold its values in another way."""
        if storage == self.storage:
            return self
        if self.storage != "native" and self.kind in ("vector", "bits"):
            return self._replace(storage=storage)
        return usual_reading(storage, options)

    @property
    def bit_order(self) -> str:
        """What decides the order of the bits. Two inputs agree on it if this is the same for both."""
        is_short = self.digits in ("hex", "binary", "decimal") and self.width <= NUMBER_BITS
        if self.storage == "integers" or is_short:
            return "a number"
        has_single_bits = self.has_flags or self.storage == "boolean lists"
        is_sequence = has_single_bits or self.digits in ("binary", "fps", "list")
        return "a sequence of bits" if is_sequence else "a sequence of bytes"

    def describe(self, vector_type: VectorType | None, has_weights: bool, options: ReadOptions) -> str:
        """Say how records were read, such as "words" or "64 bits, from hex", once their type is known."""
        if options.fields:
            return f"fields ({', '.join(field.measure or 'jaccard' for field in options.fields)})"
        if vector_type is None:
            if self.kind == "text":
                return _describe_text(options)
            return "tokens with weights" if has_weights else "tokens"
        if not vector_type.is_bits:
            return f"vectors of {vector_type.width:,} numbers"
        if self.digits in ("hex", "binary", "decimal"):
            return f"{vector_type.describe()}, from {self.digits}"
        source = f", from {self.storage}" if self.storage in ("integers", "bytes") else ""
        return vector_type.describe() + source


def usual_reading(storage: Storage, options: ReadOptions) -> Reading:
    """The reading that the options and the type of the values give, without a look at the values themselves."""
    if options.stated_kind:
        kind = options.stated_kind
    elif storage == "float lists" or (storage == "integer lists" and options.expectation == "coordinates"):
        kind = "vector"
    elif storage.endswith("lists") or (storage == "lines" and not options.text_flag):
        kind = "tokens"
    else:
        kind = "text"
    return Reading(kind, storage)


def _describe_text(options: ReadOptions) -> str:
    unit, _, width = (options.tokens or "words").partition(":")
    units = "words" if unit == "words" else "characters"
    changes = [OPTIONS[name].summary for name in TEXT_OPTIONS if getattr(options, name)]
    text = f"runs of {width} {units}" if int(width or 1) > 1 else units
    return ", ".join(["whole strings" if options.reads_strings else text, *filter(None, changes)])
