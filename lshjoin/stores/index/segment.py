"""A segment: consecutive records of an index, stored as the dataset that the measures verify on."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch, NumberedTokens, TokenBatch, keep_entries, offsets_of
from lshjoin.data.collect import Records
from lshjoin.data.dataset import NO_BLOCKS, Dataset
from lshjoin.data.dense import VectorBatch, row_batch, rows_of, vector_type_of
from lshjoin.data.dense_vectors import DenseVectors, arrange_vectors
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.model import SourceLocations, VectorType
from lshjoin.data.pairs import Pairs
from lshjoin.data.ranking import Ranking, rank_tokens, token_frequencies
from lshjoin.data.strings import CODE_POINTS, StringBatch, Strings, arrange_strings
from lshjoin.data.token_sets import NO_VALUES, NO_WEIGHTS, TokenSets, arrange_tokens
from lshjoin.measures.abilities import TokenMeasure
from lshjoin.measures.base import Measure
from lshjoin.methods.base import CandidateBatch, DatasetType
from lshjoin.options.choices import MAX_CHARACTERS
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.runtime.threads import split_by_work
from lshjoin.stage_files.header import altered
from lshjoin.stores.index.access import (
    AccessPath,
    StoredAccess,
    best_access,
    join_seconds,
    list_access,
    probe_bands,
    probe_tokens,
    scan_access,
)
from lshjoin.stores.index.key_table import find_keys, key_table
from lshjoin.stores.index.numbering import Numbering, offset_arrays
from lshjoin.stores.index.pages import Pages, write_pages
from lshjoin.stores.index.stored_labels import columns_of, find_ids, label_arrays
from lshjoin.stores.prepared import blank_batch

_BATCH_ENTRIES = 1 << 18
_REMAPPING_FACTOR = 3  # Probing is so many times slower when the pages cannot stay mapped.

Prober = Callable[[slice], Iterator[CandidateBatch]]  # It yields the candidates of a span of the queries.


def write_segment(
    file: IO[bytes], records: Records, numbers: Array, measure: Measure, strategy: Strategy, context: Context
) -> Report:
    """Write weighted records as a segment, with these ascending numbers, and return its entry in the manifest."""
    content = records.content if records.content.entries else blank_batch(measure, len(records))
    vector_type, first = vector_type_of(content), int(numbers[0])
    entry = {"first": first, "records": len(records), "form": vector_type and vector_type.to_json()}
    dataset: Dataset
    with context.phase("prepare"):
        labels = label_arrays(columns_of(records.labels[0]))
        if isinstance(content, VectorBatch):
            dataset, groups = vectors, _ = arrange_vectors(content, None)
            arrays, exact = vectors.to_arrays(), functools.partial(scan_access, vectors)
        elif isinstance(content, StringBatch):
            dataset, groups = strings, _ = arrange_strings(content, None, context)
            arrays, exact = strings.to_arrays(), functools.partial(StoredAccess, AccessPath("none"), {}, 0.0)
        else:
            # A query may hold any token, so none may count as a singleton.
            assert isinstance(content, NumberedTokens)  # An index refuses fields.
            ranking = rank_tokens(content.keys, token_frequencies(content, None) + np.uint32(1))
            sets, groups = arrange_tokens(content, None, _weights_of(content, measure), ranking, context)
            dataset = sets = measure.complete(sets)
            arrays = sets.to_arrays() | key_table("keys", sets.keys)
            exact = functools.partial(list_access, sets, cast(TokenMeasure, measure), strategy.seed, context)
    del records, content
    access = StoredAccess(AccessPath("none"), {}, 0.0)
    if dataset.records:
        access = best_access(exact, dataset, measure, strategy, context)
    with context.phase("write"):
        offsets = (numbers - first).astype(np.uint32)
        arrays |= {"groups": groups.offsets, "members": offsets[groups.members], **offset_arrays(offsets)}
        arrays |= labels | access.arrays
        return entry | {"access": access.path.to_json(), "place": write_pages(file, arrays)}


def _weights_of(records: NumberedTokens, measure: Measure) -> Array:
    """The weights of records that were weighed as they were read, in the type that the measure's dataset has."""
    if not measure.reads_weights:
        return NO_WEIGHTS
    weights = np.ones(len(records.tokens)) if records.weights is None else records.weights
    return weights if measure.compares_points else weights.astype(np.float32)


BatchType = TypeVar("BatchType", bound=Batch)


class Segment(ABC, Generic[BatchType, DatasetType]):
    """A segment in a mapped file. Its methods name distinct records by their positions in the stored dataset."""

    is_dense: ClassVar[bool] = False
    content: ClassVar[str]  # This names the array that has the records' tokens, words or characters.

    def __init__(self, entry: Report, pages: Pages, removals: Sequence[Pages]) -> None:
        self.entry, self.pages, self.first = entry, pages, int(entry["first"])
        self.numbering = Numbering(self.first, int(entry["records"]), pages, removals)
        self.access = AccessPath.from_json(entry["access"])
        self.distinct = len(pages.unchecked["groups"]) - 1
        self.entries = pages.unchecked[self.content].size
        self.vocabulary_size = len(pages.unchecked.get("keys", ()))

    @property
    def records(self) -> int:
        """The number of records that the segment holds, with the empty ones and without the removed ones."""
        return self.numbering.rows - self.numbering.removed

    @abstractmethod
    def arrange(
        self, queries: BatchType, measure: Measure, context: Context
    ) -> tuple[DatasetType, DuplicateGroups]:
        """Arrange weighted queries as a dataset for `beside` and `prober`, and return their groups of copies too."""

    def possible(self, queries: DatasetType, pairs: Pairs, measure: Measure) -> tuple[Pairs, Array]:
        """Keep the (query, record) pairs that their sizes allow. Also returns each record's tokens or words."""
        return pairs, np.full(len(pairs.left), self.entries // self.distinct)

    @abstractmethod
    def beside(self, queries: DatasetType, records: Array) -> DatasetType:
        """Build a two-sided dataset for a verifier, of consecutive `queries` and these ascending `records`."""

    def searchable_beside(self, queries: DatasetType, records: Array, measure: Measure) -> DatasetType:
        """Build the dataset of `beside`, and add all that a method needs to search it."""
        return self.beside(queries, records)

    @abstractmethod
    def _batch(self, positions: Array, present: Array, locations: SourceLocations) -> Batch:
        """Build a batch that has the records at `positions` where `present` is true, and empty ones elsewhere."""

    def can_probe(self, recall: float) -> bool:
        """Whether the segment has lists or bands that keep this recall."""
        return self.access.kind != "none" and self.access.guaranteed_recall >= recall - 1e-12

    def is_quicker_to_probe(self, queries: int, capacity: float) -> bool:
        """Whether probing beats a join with so many queries, when `capacity` bytes of the file may stay mapped."""
        probing = queries * self.access.seconds * (1 if self.pages.size <= capacity else _REMAPPING_FACTOR)
        return probing <= join_seconds(self.distinct, self.entries, self.is_dense, queries)

    def prober(self, queries: DatasetType, indexed: Measure, measure: Measure, context: Context) -> Prober:
        """Make a function that finds candidates by the access path.

        The path was built for the measure `indexed`. The queries' `measure` may have a stricter threshold.
        """
        assert self.access.method is not None
        keys = self.access.method.keyed(queries, indexed, context, for_queries=True)
        return functools.partial(probe_bands, self.pages, keys)

    def members(self, records: Array) -> DuplicateGroups:
        """The index's records that each of these distinct ones stands for. A removed one is not among them."""
        starts, stops = self.pages.spans("groups", records)
        ends, members = offsets_of(stops - starts), self.pages.take("members", starts, stops)
        if self.numbering.removed:
            kept = self.numbering.is_kept(members)
            ends, members = keep_entries(ends, kept), members[kept]
        return DuplicateGroups(ends, members + np.uint32(self.first))

    def is_held(self, records: Array) -> Array:
        """Whether each of these distinct records stands for one that has not been removed."""
        return self.members(records).sizes > 0 if self.numbering.removed else np.ones(len(records), np.bool_)

    def find(self, ids: pa.Array) -> tuple[Array, Array]:
        """The places in `ids` of those that the segment holds, and the offsets of their records."""
        places, rows = find_ids(self.pages, ids)
        kept = self.numbering.is_kept(offsets := self.numbering.offsets_of(rows))
        return places[kept], offsets[kept]

    def numbers(self) -> Array:
        """The ascending numbers of the records that the segment holds."""
        return self.numbering.offsets_of(self.numbering.kept_rows()) + np.int64(self.first)

    def batches(self) -> Iterator[Batch]:
        """Yield the records that the segment holds, in their input order, without their labels."""
        pages, positions = self.pages, np.full(self.numbering.rows, -1)
        rows = self.numbering.rows_of(pages.between("members"))
        positions[rows] = np.repeat(np.arange(self.distinct), np.diff(pages.between("groups")))
        positions, numbers = positions[self.numbering.kept_rows()], self.numbers()
        mean_work = 1 + self.entries / max(self.distinct, 1)
        for start, stop in split_by_work(np.full(len(numbers), mean_work), _BATCH_ENTRIES):
            part, locations = positions[start:stop], SourceLocations(pages.name, "row", numbers[start:stop])
            yield self._batch(part[part >= 0], part >= 0, locations)


class TokenSegment(Segment[NumberedTokens, TokenSets]):
    """A segment of sparse records."""

    content = "tokens"

    def arrange(
        self, queries: NumberedTokens, measure: Measure, context: Context
    ) -> tuple[TokenSets, DuplicateGroups]:
        # The tokens that the segment lacks are singletons, and are ranked before its own.
        found = find_keys(self.pages, "keys", queries.keys)
        unknown = np.flatnonzero(found < 0)
        ranks = (found + len(unknown)).astype(np.uint32)
        ranks[unknown] = np.arange(len(unknown))
        # Verifying reads no key, so the segment's other keys stay unwritten and take no memory.
        ranked = np.empty(len(unknown) + self.vocabulary_size, np.uint64)
        ranked[ranks] = queries.keys
        ranking = Ranking(ranks, ranked, len(unknown))
        return arrange_tokens(queries, None, _weights_of(queries, measure), ranking, context)

    def prober(self, queries: TokenSets, indexed: Measure, measure: Measure, context: Context) -> Prober:
        if self.access.kind != "lists":
            return super().prober(queries, indexed, measure, context)
        complete = measure.complete(queries)
        built_for, sought = cast(TokenMeasure, indexed), cast(TokenMeasure, measure)

        def probe(span: slice) -> Iterator[CandidateBatch]:
            part, seen = complete.take(np.arange(span.start, span.stop)), np.zeros(self.distinct, np.uint32)
            return probe_tokens(self.pages, built_for, part, sought, seen, span.start)

        return probe

    def possible(self, queries: TokenSets, pairs: Pairs, measure: Measure) -> tuple[Pairs, Array]:
        starts, stops = self.pages.spans("offsets", pairs.right)
        allowed = measure.sizes_allow(queries.sizes[pairs.left], sizes := stops - starts)
        return Pairs(pairs.left[allowed], pairs.right[allowed]), sizes[allowed]

    def beside(self, queries: TokenSets, records: Array) -> TokenSets:
        starts, stops = self.pages.spans("offsets", records)
        tokens, weights = self.pages.take("tokens", starts, stops), self.pages.unchecked["weights"]
        if tokens.max(initial=0) >= self.vocabulary_size or (starts == stops).any():
            raise altered(self.pages.name)
        span = slice(queries.ends[0] - queries.sizes[0], queries.ends[-1])
        singles, values = NO_WEIGHTS, NO_VALUES
        if len(weights) and weights.dtype == np.float64:
            values = np.concatenate((queries.values[span], self.pages.take("weights", starts, stops)))
        elif len(weights):
            singles = np.concatenate((queries.weights[span], self.pages.take("weights", starts, stops)))
        ends = span.stop - span.start + np.cumsum(stops - starts)
        return queries._replace(
            starts=np.concatenate((queries.starts - span.start, ends - (stops - starts))),
            ends=np.concatenate((queries.ends - span.start, ends)),
            sizes=np.concatenate((queries.sizes, stops - starts)),
            groups=np.arange(queries.records + len(records), dtype=np.uint32),
            tokens=np.concatenate((queries.tokens[span], tokens + np.uint32(queries.singleton_tokens))),
            weights=singles,
            units=singles,
            values=values,
            right_start=queries.records,
        )

    def searchable_beside(self, queries: TokenSets, records: Array, measure: Measure) -> TokenSets:
        queries.keys[queries.singleton_tokens :] = self.pages.between("keys")
        return measure.complete(self.beside(queries, records))

    def _batch(self, positions: Array, present: Array, locations: SourceLocations) -> Batch:
        pages, sizes = self.pages, np.zeros(len(present) + 1, np.int64)
        starts, stops = pages.spans("offsets", positions)
        sizes[1:][present] = stops - starts
        weights = pages.take("weights", starts, stops) if len(pages.unchecked["weights"]) else None
        keys = pages.rows("keys", pages.take("tokens", starts, stops))
        return TokenBatch(np.cumsum(sizes), keys, weights, locations=locations)


class DenseSegment(Segment[VectorBatch, DenseVectors]):
    """A segment of dense vectors or bit vectors."""

    is_dense, content = True, "words"

    def __init__(
        self, entry: Report, pages: Pages, removals: Sequence[Pages], vector_type: VectorType
    ) -> None:
        super().__init__(entry, pages, removals)
        self._vector_type, self._has_blocks = vector_type, len(pages.unchecked["blocks"]) > 0

    def arrange(
        self, queries: VectorBatch, measure: Measure, context: Context
    ) -> tuple[DenseVectors, DuplicateGroups]:
        return arrange_vectors(queries, None)

    def beside(self, queries: DenseVectors, records: Array) -> DenseVectors:
        stored = self._vector_type
        wider = stored._replace(element=max(stored.element, queries.vector_type.element))
        query_words = _widened(queries.words[queries.rows], queries.vector_type, wider)
        words = np.concatenate((query_words, _widened(self.pages.rows("words", records), stored, wider)))
        blocks = NO_BLOCKS
        if self._has_blocks:
            blocks = np.concatenate((queries.block_keys(), self.pages.rows("blocks", records)))
        groups = np.arange(len(words), dtype=np.uint32)
        return DenseVectors.of_rows(wider, words, blocks, groups, queries.records)

    def _batch(self, positions: Array, present: Array, locations: SourceLocations) -> Batch:
        batch = row_batch(self.pages.rows("words", positions), self._vector_type, present, locations)
        return _with_blocks(batch, self.pages, positions, present)


class StringSegment(Segment[StringBatch, Strings]):
    """A segment of strings. It has no access path, since a join builds its own index about as fast as it reads one."""

    content = "characters"

    def arrange(
        self, queries: StringBatch, measure: Measure, context: Context
    ) -> tuple[Strings, DuplicateGroups]:
        return arrange_strings(queries, None, context)

    def beside(self, queries: Strings, records: Array) -> Strings:
        characters, sizes = self._strings(records)
        has_blocks = len(self.pages.unchecked["blocks"]) > 0
        return Strings(
            np.concatenate((queries.characters, characters)),
            np.concatenate((queries.starts, len(queries.characters) + np.cumsum(sizes) - sizes)),
            np.concatenate((queries.sizes, sizes)),
            np.concatenate((queries.blocks, self.pages.rows("blocks", records))) if has_blocks else NO_BLOCKS,
            np.arange(queries.records + len(records), dtype=np.uint32),
            queries.records,
        )

    def _batch(self, positions: Array, present: Array, locations: SourceLocations) -> Batch:
        offsets = np.zeros(len(present) + 1, np.int64)
        characters, offsets[1:][present] = self._strings(positions)
        batch = StringBatch(np.cumsum(offsets), characters, locations=locations)
        return _with_blocks(batch, self.pages, positions, present)

    def _strings(self, positions: Array) -> tuple[Array, Array]:
        """Read the characters of these distinct records, end to end, and their sizes."""
        starts, stops = self.pages.spans("offsets", positions)
        characters, sizes = self.pages.take("characters", starts, stops), stops - starts
        if characters.max(initial=0) >= CODE_POINTS or ((sizes < 1) | (sizes > MAX_CHARACTERS)).any():
            raise altered(self.pages.name)
        return characters, sizes


def _with_blocks(batch: Batch, pages: Pages, positions: Array, present: Array) -> Batch:
    if len(pages.unchecked["blocks"]) == 0:
        return batch
    blocks = np.zeros(len(present), np.uint64)
    blocks[present] = pages.rows("blocks", positions)
    return dataclasses.replace(batch, blocks=blocks)


# A segment's dataset is of its own kind, and only its own methods look inside one.
AnySegment = Segment[Any, Any]


def open_segment(entry: Report, pages_at: Callable[[Report], Pages]) -> AnySegment:
    """The segment that an entry of the manifest describes. `pages_at` maps the arrays at a place in the file."""
    arguments = entry, pages_at(entry["place"]), [pages_at(place) for place in entry.get("removed", ())]
    if vector_type := VectorType.from_json(entry["form"]):
        return DenseSegment(*arguments, vector_type)
    return (StringSegment if StringSegment.content in entry["place"]["arrays"] else TokenSegment)(*arguments)


def _widened(words: Array, stored: VectorType, wider: VectorType) -> Array:
    """Convert rows of words from the element type of `stored` to that of `wider`."""
    if stored.element == wider.element:
        return words
    return rows_of(words, stored)[:, : wider.width].astype(wider.element).view(np.uint64)
