"""A job's input: as the user names it, and as its records have settled it."""

import copy
import functools
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal, Self

from lshjoin.data.batch import Batch
from lshjoin.data.model import VectorType
from lshjoin.io.files import Piece, Source
from lshjoin.io.read import column_names, read_files, stream_batches
from lshjoin.io.schema import InputSchema
from lshjoin.measures.adapt import adapted
from lshjoin.measures.base import Measure
from lshjoin.measures.choice import choose_measure
from lshjoin.measures.registry import measure_type
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context

Sides = Sequence[Sequence[Source]]  # the sources of the left side, and those of any right side
# How tokens get their keys: as usual, as in release 0.2.0, or by rolling hashes, which serve only for a sketch.
Keying = Literal["usual", "legacy", "rolling"]


@dataclass(frozen=True)
class InputRequest:
    """The sources and the options that a user has named, before any record is read."""

    sides: Sides
    spec: JobSpec
    _: KW_ONLY
    keying: Keying = "usual"

    @classmethod
    def of(cls, left: Sequence[Source], right: Sequence[Source], spec: JobSpec) -> Self:
        """The request for a self-join of `left`, or for two sides if `right` has any source."""
        return cls([left, right] if right else [left], spec)

    def new_schemas(self) -> list[InputSchema]:
        """A schema for each side, which is settled as the side is read. The left side must be read first."""
        count = len(self.sides)
        left = self.new_schema(self.spec.for_side(0, count))
        return [left] if count == 1 else [left, self.new_schema(self.spec.for_side(1, count), left)]

    def new_schema(self, spec: JobSpec, other: InputSchema | None = None) -> InputSchema:
        """An unsettled schema for a side with these options. `other` is that of the left side or of an index."""
        expectation = None
        if spec.measure:
            expectation = measure_type(spec.measure, spec.weights, False, spec.kind).expectation()
        if spec.weights == "tfidf" and expectation in (None, "weights"):
            expectation = "sets"  # Only terms have document frequencies.
        options = replace(
            spec,
            expectation=expectation,
            least_mean=float(spec.threshold or 0),
            legacy_keys=self.keying == "legacy",
            rolls_keys=self.keying == "rolling",
        )
        return InputSchema(options, other)

    def read_side(self, side: int, schema: InputSchema, context: Context) -> Iterator[Batch]:
        """The records of the left (0) or the right (1) side, in the kind that the job's measure takes."""
        return adapted(stream_batches(self.sides[side], schema, context), schema, self.spec, context)

    def resolved(
        self,
        schemas: Sequence[InputSchema],
        carries_weights: bool = False,
        vector_type: VectorType | None = None,
    ) -> "ResolvedInput":
        """The input, given what reading has found out about it."""
        settled = tuple(schemas)
        return ResolvedInput(self.sides, self.spec, settled, carries_weights, vector_type, keying=self.keying)


@dataclass(frozen=True)
class ResolvedInput(InputRequest):
    """What an input is: its files, its schemas, its keying, its kind and its measure.

    Every store has one, and gives it to the stages and the indexes that are made from it. A task that reads some of
    the files gets a `portion` of it.
    """

    schemas: tuple[InputSchema, ...]
    carries_weights: bool  # Some record on either side states weights.
    vector_type: VectorType | None  # This is set if the records are dense vectors or bits.

    @functools.cached_property
    def measure(self) -> Measure:
        """The measure that the options name, or else the default one for the whole input."""
        return choose_measure(self.spec, self.carries_weights).fitted(self.vector_type)

    @property
    def compared(self) -> list[str | None]:
        """For each side, what is compared and how, such as "column `title` as words"."""
        return [schema.description for schema in self.schemas]

    def portion(self, side: int, files: Sequence[Source]) -> "ResolvedInput":
        """Some listed files of one side, as an input of their own that is read by the side's schema."""
        return replace(self, sides=[files], schemas=(self.schemas[side],))

    def read_portion(self, piece: Piece | None, context: Context) -> tuple[Iterator[Batch], InputSchema]:
        """The records of a `portion` or of one piece of it, and a copy of the schema that notes what they hold."""
        schema = copy.copy(self.schemas[0])
        batches = read_files(self.sides[0], schema, context, piece=piece)
        return filter(len, adapted(batches, schema, self.spec, context)), schema


def with_sided_names(spec: JobSpec, left: Sequence[Source], context: Context) -> JobSpec:
    """Resolve shown names such as `right:owed` to that side's column, unless `left` has a column of that very name."""
    if not spec.prefixed_names:
        return spec
    return spec.with_sides_named(column_names(left, spec.replace(show=None), context))
