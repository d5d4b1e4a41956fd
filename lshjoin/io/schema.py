"""How one side of a job is read. It is settled by the side's first records, and then holds for all of them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from lshjoin.data.batch import Batch
from lshjoin.data.dense import vector_type_of
from lshjoin.data.survey import Survey
from lshjoin.errors import InputError
from lshjoin.io.column_paths import MAX_LISTED
from lshjoin.io.parts import Decoded, DefaultColumn, Part
from lshjoin.io.values.guess import Sample, settle_fields, settle_reading
from lshjoin.io.values.reading import Reading, usual_reading
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context, Report

# The sample ends at whichever limit comes first. None of them depends on how the input is cut into files or parts.
_SAMPLED_VALUES, _SAMPLED_RECORDS, _SAMPLED_LENGTH = 100, 10_000, 1 << 18


@dataclass
class InputSchema:
    """The options of one side, and what its first records have settled. Tasks get a copy, and an index stores one."""

    options: ReadOptions
    other: "InputSchema | None" = None  # This is the schema of the records that these are compared with.
    reading: Reading | None = None
    default_column: DefaultColumn | None = None
    description: str | None = None  # This says what is compared and how, such as "column `title` as words".
    first_source: str = ""  # This names the file whose values settled the reading.
    survey: Survey = field(default_factory=Survey)  # It covers the records that have been read so far.
    number_shapes: Sequence[Sequence[str]] = ()  # These say how the numbers of each block column are spelled.
    fingerprint_type: tuple[str, str] | None = None  # This is the first one that a `Part` has had.

    @property
    def holds_bits(self) -> bool:
        """Whether the records are read as bits. A matrix of booleans is not: it holds sets, as a rule."""
        return self.reading is not None and self.reading.kind == "bits"

    def to_json(self) -> Report:
        """What an index stores of the schema."""
        column = self.default_column
        return {
            "reading": self.reading
            and {key: value for key, value in self.reading._asdict().items() if key != "fields"},
            "default_column": column and {"name": column.name, "names": column.names[:MAX_LISTED]},
            "compared": self.description,
            **({"number_shapes": self.number_shapes} if any(self.number_shapes) else {}),
            **({"fingerprint_type": self.fingerprint_type[1]} if self.fingerprint_type else {}),
        }

    @classmethod
    def from_json(cls, stored: Report, options: ReadOptions, name: str) -> "InputSchema":
        """The schema that the file `name` has stored. One from release 0.2.0 has none of its keys."""
        reading, column = stored.get("reading"), stored.get("default_column")
        return cls(
            options,
            reading=reading and Reading(**reading),
            default_column=column and DefaultColumn(name, column["name"], column["names"]),
            description=stored.get("compared"),
            number_shapes=stored.get("number_shapes", ()),
            fingerprint_type=(name, stored["fingerprint_type"]) if "fingerprint_type" in stored else None,
        )

    def settled(self, parts: Iterable[Part | Decoded], context: Context) -> Iterator[Part | Decoded]:
        """Yield the parts. The first ones are held back until a sample of their values has settled the reading."""
        sampler = _Sampler()
        for part in parts:
            # Decoded records have no columns or values to look at.
            raw = part if isinstance(part, Part) else None
            if raw:
                self.check_column(raw.default_column, context)
                self._check_fingerprint_type(raw.fingerprint_type, context)
            if self.reading is None:
                if raw and raw.reading is None and sampler.takes(raw):
                    yield from self._release(sampler, context) if sampler.is_full else ()
                    continue
                yield from self._release(sampler, context)
                if self.reading is None and part.reading:
                    self._settle(part.reading, context)
            yield part
        yield from self._release(sampler, context)

    def reading_of(self, part: Part) -> Reading:
        """How to read a part that `settled` has yielded."""
        if self.reading is None:  # No record has had a value yet.
            return usual_reading(part.storage, self.options)
        return part.reading or self.reading.for_storage(part.storage, self.options)

    def noted(self, batch: Batch, subject: str, reading: Reading) -> Batch:
        """Return the batch without its survey, which is added to the side's. The first content sets `description`."""
        if self.description is None and batch.entries:
            how = reading.describe(vector_type_of(batch), batch.carries_weights, self.options)
            self.description = f"{subject} as {how}"
        if batch.survey is None:
            return batch
        self.survey += batch.survey
        return replace(batch, survey=None)

    def check_column(self, column: DefaultColumn | None, context: Context) -> None:
        """Refuse a file that would be compared on another column than the side's first, although one has both."""
        if column is None:
            return
        if self.default_column is None:
            self.default_column, other_column = column, self.other and self.other.default_column
            if other_column and (conflict := column.conflict_with(other_column)):
                context.warn(conflict)
        if conflict := column.conflict_with(self.default_column):
            raise InputError(conflict)

    def _check_fingerprint_type(self, stated: tuple[str, str] | None, context: Context) -> None:
        """Warn of fingerprints that were made in another way than those that they are compared with."""
        if stated is None:
            return
        first = self.fingerprint_type or (self.other and self.other.fingerprint_type) or stated
        self.fingerprint_type = self.fingerprint_type or stated
        if first[1] != stated[1]:
            context.warn(
                f"{stated[0]}: has fingerprints of #type={stated[1]}, but {first[0]} has {first[1]}, so their "
                "bits may mean different things; make them all in one way"
            )

    def _release(self, sampler: "_Sampler", context: Context) -> Iterator[Part]:
        """Settle the reading from the sample, if there is one, and yield the parts that were held back."""
        if sampler.parts:
            first, other_reading = sampler.parts[0], self.other.reading if self.other else None
            self.first_source = first.locations.name
            is_plural = not first.subject.startswith("column ")
            subject = f"{self.first_source}: {first.subject}"
            sample = Sample(first.storage, sampler.values, subject, is_plural, first.joined_columns)
            settle = settle_fields if first.storage == "fields" else settle_reading
            reading, *warnings = settle(sample, self.options, other_reading)
            for warning in filter(None, warnings):
                context.warn(warning)
            self._settle(reading, context)
            sampler.values.clear()  # One of them may be huge.
        while sampler.parts:
            yield sampler.parts.pop(0)

    def _settle(self, reading: Reading, context: Context) -> None:
        self.reading, other = reading, self.other and self.other.reading
        if other and reading.kind == other.kind == "bits" and reading.bit_order != other.bit_order:
            context.warn(
                f"one side has its bits as {other.bit_order} and the other as {reading.bit_order}, "
                "so their orders may differ; if no pair is found, write both sides alike"
            )


class _Sampler:
    """Gathers a side's first values, and the parts from the first value on."""

    def __init__(self) -> None:
        self.parts: list[Part] = []
        self.values: list[object] = []
        self.is_full = False
        self._records = self._length = 0  # These are counted from the first value on.

    def takes(self, part: Part) -> bool:
        """Add the part's values to the sample. Return whether the part is now held back in `parts`."""
        if self.parts and part.storage != self.parts[0].storage:
            return False
        for index, value in part.values():
            if not self.values:
                self._records = -index
            if self._records + index >= _SAMPLED_RECORDS:
                break
            self.values.append(value)
            self._length += len(value) if isinstance(value, str | bytes | list) else 1
            if len(self.values) == _SAMPLED_VALUES or self._length >= _SAMPLED_LENGTH:
                self.is_full = True
                break
        if self.values:
            self.parts.append(part)
            self._records += len(part.locations.numbers)
            self.is_full |= self._records >= _SAMPLED_RECORDS
        return bool(self.values)
