"""Records in their source files, which are read as they are needed and never held."""

import copy
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch
from lshjoin.data.dense import CommonVectorType, vector_type_of
from lshjoin.data.digest import ContentDigest
from lshjoin.data.model import Labels
from lshjoin.data.survey import Survey
from lshjoin.data.tfidf import TokenCounter, TokenCounts
from lshjoin.errors import InputError, OptionError
from lshjoin.io.doubts import judge_surveys
from lshjoin.io.files import Source, is_path, plain_suffix, stamp
from lshjoin.io.listing import list_files
from lshjoin.io.read import read_files
from lshjoin.io.schema import InputSchema
from lshjoin.measures.base import Measure
from lshjoin.measures.choice import choose_measure
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context
from lshjoin.runtime.messages import counted
from lshjoin.stores.base import InputStats
from lshjoin.stores.input import InputRequest, ResolvedInput

Scan = Callable[[Context], Iterator[tuple[int, Batch]]]  # it yields consecutive batches, each with its side


class Scannable(Protocol):
    """Records that can be passed over once, in order, with any idf applied to their weights."""

    input: ResolvedInput
    measure: Measure  # for those weights
    id_types: list[pa.DataType | None]  # for each side

    @property
    def stats(self) -> InputStats:
        """The stats of the records, which are complete once all have been scanned."""

    def first_records(self, count: int) -> list[Batch]:
        """Up to so many records from the start, as a sample."""

    def scan(self) -> list[Scan]:
        """The parts of the pass, each of which can be one task."""


def warn_of_unused_weights(spec: JobSpec, context: Context) -> None:
    """Say so if tf-idf was asked for with a measure that ignores it."""
    if spec.weights == "tfidf" and not (measure := choose_measure(spec, False)).reads_weights:
        context.warn(
            f"{measure.name} compares sets, so --weights tfidf has no effect; did you mean -m cosine?"
        )


def warn_of_skipped(skipped: int, context: Context) -> None:
    """Say how many bad records were skipped, if any."""
    if skipped:
        context.warn(f"skipped {counted(skipped, 'bad record')}; each keeps its number, and is in no pair")


def refuse_fields(spec: JobSpec, subject: str) -> None:
    """Refuse `--field` for a sketch or an index."""
    if spec.fields:
        raise OptionError(
            f"{subject} cannot hold the records of --field; use `lshjoin join`, which needs none"
        )


class SourceStore:
    """A `Scannable` straight from the sources. The first records of each side settle the measure and the kind."""

    def __init__(
        self,
        request: InputRequest,
        context: Context,
        counts: TokenCounts | None = None,
        schemas: Sequence[InputSchema] = (),
    ) -> None:
        """tf-idf uses `counts` if they are given. Otherwise it counts in an extra pass, so files must be rereadable."""
        self._context, self._counts, self.counter = context, counts, None
        sides, spec, schemas = request.sides, request.spec, schemas or request.new_schemas()

        def read() -> list[Iterable[Batch]]:
            return [context.timed("read", request.read_side(*side, context)) for side in enumerate(schemas)]

        streams = read()
        if counts is None and choose_measure(spec, False).weights == "tfidf":
            if all(is_path(source) for side in sides for source in side):
                self.counter = TokenCounter(itertools.chain(*read()), context)
                for schema in schemas:  # The scan will count every record again.
                    schema.survey = Survey()
            else:  # data in memory may be an iterator
                streams = list(map(list, streams))
                self.counter = TokenCounter(itertools.chain(*streams), context)
            self._counts = TokenCounts(self.counter.records, self.counter.of_keys)
        self._streams = list(map(iter, streams))
        self._heads = [deque(_up_to_first_filled(stream)) for stream in self._streams]
        self._common = CommonVectorType()
        for batch in (head[-1] for head in self._heads if head and head[-1].entries):
            self._common.add(vector_type_of(batch), batch.locations)
        carries_weights = any(batch.carries_weights for head in self._heads for batch in head)
        # The default measure goes by the whole input, as it does in the stores that hold all of it.
        self._may_change_measure = choose_measure(spec, carries_weights) != choose_measure(spec, True)
        if self._may_change_measure and any(map(self._later_files_carry_weights, sides, schemas)):
            carries_weights, self._may_change_measure = True, False
        self.input = request.resolved(schemas, carries_weights, self._common.vector_type)
        self.measure = self.input.measure.after_idf()
        first_ids = (head[0].labels.ids if head else None for head in self._heads)
        self.id_types = [None if ids is None else ids.type for ids in first_ids]
        self._digests, self._records = [ContentDigest() for _ in sides], [0] * len(sides)
        self._empty = self._skipped = 0

    def _later_files_carry_weights(self, sources: Sequence[Source], schema: InputSchema) -> bool:
        """Look at the first records of one file for each further extension. A pipe cannot be looked at twice."""
        if len(sources) == 1 and (not is_path(sources[0]) or stamp(sources[0])):
            return False
        silent = Context(1, "silent", self._context.memory)
        files = list_files(sources, schema.options, silent)
        by_suffix = {
            plain_suffix(str(file)): file for file in reversed(files) if is_path(file) and stamp(file)
        }
        for file in (file for file in by_suffix.values() if file is not files[0]):
            first = _up_to_first_filled(read_files([file], copy.copy(schema), silent))
            if any(batch.carries_weights for batch in first):
                return True
        return False

    @property
    def stats(self) -> InputStats:
        """The stats of the records that have been scanned."""
        right_start = self._records[0] if len(self._records) == 2 else None
        digests = [digest.hex() for digest in self._digests]
        labels = Labels(), Labels()
        return InputStats(
            self.measure,
            sum(self._records),
            right_start,
            labels,
            digests,
            self._empty,
            self._skipped,
            compared=self.input.compared,
        )

    def first_records(self, count: int) -> list[Batch]:
        """Up to so many records of the first batch that has any content."""
        return [self._weighed(self._heads[0][-1].part(0, count))] if self._heads[0] else []

    def scan(self) -> list[Scan]:
        """One pass over the records, as a single part."""
        return [lambda context: self.batches()]

    def batches(self) -> Iterator[tuple[int, Batch]]:
        """Yield every batch of records, with its side. It can be called only once."""
        for side, (head, rest) in enumerate(zip(self._heads, self._streams, strict=True)):
            for batch in itertools.chain((head.popleft() for _ in range(len(head))), rest):
                if self._may_change_measure and batch.carries_weights:
                    raise InputError(
                        f"{batch.locations.describe(0)} on: has weights, unlike the first records, which settled the "
                        "measure; give -m cosine, or -m jaccard to ignore the weights"
                    )
                self._digests[side].add(batch)
                if batch.entries:
                    self._common.add(vector_type_of(batch), batch.locations)
                self._records[side] += len(batch)
                self._empty += int(np.count_nonzero(batch.sizes == 0))
                self._skipped += batch.skipped
                yield side, self._weighed(batch)
        self.input = replace(self.input, vector_type=self._common.vector_type)  # Later rows may be wider.
        warn_of_skipped(self._skipped, self._context)
        judge_surveys(self.input.schemas, self._context)

    def _weighed(self, batch: Batch) -> Batch:
        return self._counts.weigh(batch) if self._counts else batch


def _up_to_first_filled(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Yield batches up to and including the first that has any content."""
    for batch in batches:
        yield batch
        if batch.entries:
            return
