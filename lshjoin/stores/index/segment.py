"""A segment: consecutive records of an index, stored as the dataset that the measures verify on."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import IO, Any, ClassVar, Generic

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.dataset import NO_BLOCKS, Dataset
from lshjoin.data.dense import row_batch, rows_of
from lshjoin.data.dense_vectors import DenseVectors, arrange_vectors
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.model import Records, SourceLocations, VectorType
from lshjoin.data.pairs import Pairs
from lshjoin.data.ranking import Ranking, rank_tokens, token_frequencies
from lshjoin.data.strings import CODE_POINTS, Strings, arrange_strings, character_keys
from lshjoin.data.token_sets import NO_VALUES, NO_WEIGHTS, TokenSets, arrange_tokens
from lshjoin.measures.base import Measure
from lshjoin.methods.base import CandidateBatch, DatasetType
from lshjoin.options.choices import MAX_CHARACTERS
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.stored.header import altered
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
from lshjoin.stores.index.labels import columns_of, label_arrays
from lshjoin.stores.index.pages import Pages, write_pages
from lshjoin.stores.index.table import find_keys, key_table

_RECORDS_PER_BATCH = 1 << 13
_REMAPPING_FACTOR = 3  # Probing is so many times slower when the pages cannot stay mapped.

Prober = Callable[[slice], Iterator[CandidateBatch]]  # It yields the candidates of a span of the queries.


def write_segment(
    file: IO[bytes], records: Records, first: int, measure: Measure, strategy: Strategy, context: Context
) -> Report:
    """Write weighted records as a segment, numbered from `first`, and return its entry in the manifest."""
    vector_type = records.vector_type
    entry = {"first": first, "records": len(records), "form": vector_type and vector_type.to_json()}
    dataset: Dataset
    with context.phase("prepare"):
        labels = label_arrays(columns_of(records.left_labels))
        if vector_type:
            dataset, groups = vectors, _ = arrange_vectors(records)
            arrays, exact = dataset.to_arrays(), functools.partial(scan_access, vectors)
        elif "strings" in measure.kinds:
            dataset, groups = arrange_strings(records, context)
            arrays, exact = dataset.to_arrays(), functools.partial(StoredAccess, AccessPath("none"), {}, 0.0)
        else:
            # A query may hold any token, so none may count as a singleton.
            ranking = rank_tokens(records.keys, token_frequencies(records) + np.uint32(1))
            sets, groups = arrange_tokens(records, _weights_of(records, measure), ranking, context)
            dataset = sets = measure.complete(sets)
            arrays = sets.to_arrays() | key_table("keys", sets.keys)
            exact = functools.partial(list_access, sets, measure, strategy.seed, context)
    del records
    access = StoredAccess(AccessPath("none"), {}, 0.0)
    if dataset.records:
        access = best_access(exact(), dataset, measure, strategy, context)
    with context.phase("write"):
        arrays |= {"groups": groups.offsets, "members": groups.members, **labels, **access.arrays}
        return entry | {"access": access.path.to_json(), "place": write_pages(file, arrays)}


def _weights_of(records: Records, measure: Measure) -> Array:
    """The weights of records that were weighed as they were read, in the type that the measure's dataset has."""
    if not measure.reads_weights:
        return NO_WEIGHTS
    weights = np.ones(len(records.tokens)) if records.weights is None else records.weights
    return weights if measure.is_distance else weights.astype(np.float32)


class Segment(ABC, Generic[DatasetType]):
    """A segment in a mapped file. Its methods name distinct records by their positions in the stored dataset."""

    is_dense: ClassVar[bool] = False
    content: ClassVar[str]  # This names the array that has the records' tokens, words or characters.

    def __init__(self, entry: Report, pages: Pages) -> None:
        self.first, self.records, self.pages = int(entry["first"]), int(entry["records"]), pages
        self.access = AccessPath.from_json(entry["access"])
        self.distinct = len(pages.unchecked["groups"]) - 1
        self.entries = pages.unchecked[self.content].size
        self.vocabulary_size = len(pages.unchecked.get("keys", ()))

    @abstractmethod
    def arrange(
        self, queries: Records, measure: Measure, context: Context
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

    def access_for(self, queries: int, recall: float, capacity: float) -> AccessPath:
        """Choose the segment's access path, or a plain join if that is quicker or the path misses `recall`."""
        probing = queries * self.access.seconds * (1 if self.pages.size <= capacity else _REMAPPING_FACTOR)
        is_slower = join_seconds(self.distinct, self.entries, self.is_dense, queries) < probing
        return (
            AccessPath("none") if is_slower or self.access.guaranteed_recall < recall - 1e-12 else self.access
        )

    def prober(self, queries: DatasetType, indexed: Measure, measure: Measure, context: Context) -> Prober:
        """Make a function that finds candidates by the access path.

        The path was built for the measure `indexed`. The queries' `measure` may have a stricter threshold.
        """
        assert self.access.method is not None
        bands, sketch_filter = self.access.method.banded(queries, indexed, context)
        return functools.partial(
            probe_bands, self.pages, bands, sketch_filter.bits, sketch_filter.whole_limit
        )

    def members(self, records: Array) -> DuplicateGroups:
        """The index's records that each of these distinct ones stands for."""
        starts, stops = self.pages.spans("groups", records)
        members = self.pages.take("members", starts, stops) + np.uint32(self.first)
        return DuplicateGroups(np.concatenate(([0], np.cumsum(stops - starts))), members)

    def batches(self) -> Iterator[Batch]:
        """Yield the segment's records in their input order, without their labels."""
        pages, positions = self.pages, np.full(self.records, -1)
        positions[pages.between("members")] = np.repeat(
            np.arange(self.distinct), np.diff(pages.between("groups"))
        )
        for start in range(0, self.records, _RECORDS_PER_BATCH):
            own = positions[start : start + _RECORDS_PER_BATCH]
            numbers = range(self.first + start, self.first + start + len(own))
            yield self._batch(own[own >= 0], own >= 0, SourceLocations(pages.name, "row", numbers))


class TokenSegment(Segment[TokenSets]):
    """A segment of sparse records."""

    content = "tokens"

    def arrange(
        self, queries: Records, measure: Measure, context: Context
    ) -> tuple[TokenSets, DuplicateGroups]:
        # The tokens that the segment lacks are singletons, and are ranked before its own.
        found = find_keys(self.pages, "keys", queries.keys)
        unknown = np.flatnonzero(found < 0)
        ranks = (found + len(unknown)).astype(np.uint32)
        ranks[unknown] = np.arange(len(unknown))
        # Verifying reads no key, so the segment's other keys stay unwritten and take no memory.
        ranked = np.empty(len(unknown) + self.vocabulary_size, np.uint64)
        ranked[ranks] = queries.keys
        return arrange_tokens(
            queries, _weights_of(queries, measure), Ranking(ranks, ranked, len(unknown)), context
        )

    def prober(self, queries: TokenSets, indexed: Measure, measure: Measure, context: Context) -> Prober:
        if self.access.kind != "lists":
            return super().prober(queries, indexed, measure, context)
        complete = measure.complete(queries)

        def probe(span: slice) -> Iterator[CandidateBatch]:
            own, seen = complete.take(np.arange(span.start, span.stop)), np.zeros(self.distinct, np.uint32)
            return probe_tokens(self.pages, indexed, own, measure, seen, span.start)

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
        own = slice(queries.ends[0] - queries.sizes[0], queries.ends[-1])
        singles, values = NO_WEIGHTS, NO_VALUES
        if len(weights) and weights.dtype == np.float64:
            values = np.concatenate((queries.values[own], self.pages.take("weights", starts, stops)))
        elif len(weights):
            singles = np.concatenate((queries.weights[own], self.pages.take("weights", starts, stops)))
        ends = own.stop - own.start + np.cumsum(stops - starts)
        return queries._replace(
            starts=np.concatenate((queries.starts - own.start, ends - (stops - starts))),
            ends=np.concatenate((queries.ends - own.start, ends)),
            sizes=np.concatenate((queries.sizes, stops - starts)),
            groups=np.arange(queries.records + len(records), dtype=np.uint32),
            tokens=np.concatenate((queries.tokens[own], tokens + np.uint32(queries.singleton_tokens))),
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
        return Batch(
            np.cumsum(sizes), pages.rows("keys", pages.take("tokens", starts, stops)), weights, locations
        )


class DenseSegment(Segment[DenseVectors]):
    """A segment of dense vectors or bit vectors."""

    is_dense, content = True, "words"

    def __init__(self, entry: Report, pages: Pages, vector_type: VectorType) -> None:
        super().__init__(entry, pages)
        self._vector_type, self._has_blocks = vector_type, len(pages.unchecked["blocks"]) > 0

    def arrange(
        self, queries: Records, measure: Measure, context: Context
    ) -> tuple[DenseVectors, DuplicateGroups]:
        return arrange_vectors(queries)

    def beside(self, queries: DenseVectors, records: Array) -> DenseVectors:
        wider = self._vector_type._replace(
            element=max(self._vector_type.element, queries.vector_type.element)
        )
        own = _widened(queries.words[queries.rows], queries.vector_type, wider)
        words = np.concatenate((own, _widened(self.pages.rows("words", records), self._vector_type, wider)))
        blocks = (
            np.concatenate((queries.block_keys(), self.pages.rows("blocks", records)))
            if self._has_blocks
            else NO_BLOCKS
        )
        return DenseVectors.of_rows(
            wider, words, blocks, np.arange(len(words), dtype=np.uint32), queries.records
        )

    def _batch(self, positions: Array, present: Array, locations: SourceLocations) -> Batch:
        batch = row_batch(self.pages.rows("words", positions), self._vector_type, present, locations)
        return _with_blocks(batch, self.pages, positions, present)


class StringSegment(Segment[Strings]):
    """A segment of strings. It has no access path, since a join builds its own index about as fast as it reads one."""

    content = "characters"

    def arrange(
        self, queries: Records, measure: Measure, context: Context
    ) -> tuple[Strings, DuplicateGroups]:
        return arrange_strings(queries, context)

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
        batch = Batch(np.cumsum(offsets), character_keys(characters, offsets[1:]), None, locations)
        return _with_blocks(batch, self.pages, positions, present)

    def _strings(self, positions: Array) -> tuple[Array, Array]:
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
AnySegment = Segment[Any]


def open_segment(entry: Report, pages: Pages) -> AnySegment:
    """The segment that an entry of the manifest describes."""
    vector_type = VectorType.from_json(entry["form"])
    if vector_type:
        return DenseSegment(entry, pages, vector_type)
    return (StringSegment if StringSegment.content in pages.unchecked else TokenSegment)(entry, pages)


def _widened(words: Array, own: VectorType, wider: VectorType) -> Array:
    if own.element == wider.element:
        return words
    return rows_of(words, own)[:, : wider.width].astype(wider.element).view(np.uint64)
