"""A segment: consecutive records of an index, stored as the layout that the measures verify on."""

import dataclasses
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from lshjoin.data.batch import Batch, span_items
from lshjoin.data.dense import row_batch, rows_of
from lshjoin.data.dense_vectors import NO_BLOCKS, Dataset, DenseVectors, arrange_vectors
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.model import Records, SourceLocations, VectorType
from lshjoin.data.ranking import Ranking, rank_tokens, token_frequencies
from lshjoin.data.token_sets import NO_VALUES, NO_WEIGHTS, TokenSets, arrange_tokens
from lshjoin.measures.base import Measure
from lshjoin.options.choices import Strategy
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.stored.header import altered
from lshjoin.stores.index.access import AccessPath, build_access
from lshjoin.stores.index.labels import columns_of, label_arrays
from lshjoin.stores.index.pages import Pages, write_pages
from lshjoin.stores.index.table import find_keys, key_table

_RECORDS_PER_BATCH = 1 << 13


def weights_for(records: Records, measure: Measure) -> Array:
    """Those of records that were weighed as they were read, in the type that the measure's layout has."""
    if not measure.reads_weights:
        return NO_WEIGHTS
    weights = np.ones(len(records.tokens)) if records.weights is None else records.weights
    return weights if measure.score == "distance" else weights.astype(np.float32)


def write_segment(
    file: IO[bytes], records: Records, first: int, measure: Measure, strategy: Strategy, context: Context
) -> dict[str, Any]:
    """Write weighed records, the first of which has the number `first`. Returns their entry in the manifest."""
    entry = {"first": first, "records": len(records), "form": records.vector_type}
    with context.phase("prepare"):
        dataset, groups, arrays = (
            _points(records) if records.vector_type else _tokens(records, measure, context)
        )
        arrays |= {
            "groups": groups.offsets,
            "members": groups.members,
            **label_arrays(columns_of(records.left_labels)),
        }
    del records
    access, more = build_access(dataset, measure, strategy, context)
    with context.phase("write"):
        return entry | {"access": access._asdict(), "place": write_pages(file, arrays | more)}


def _points(records: Records) -> tuple[Dataset, DuplicateGroups, dict[str, Array]]:
    vectors, groups = arrange_vectors(records)
    rows = slice(None) if vectors.records == len(vectors.words) else vectors.rows
    return (
        vectors,
        groups,
        {"words": vectors.words[rows], "blocks": vectors.blocks[rows] if len(vectors.blocks) else NO_BLOCKS},
    )


def _tokens(
    records: Records, measure: Measure, context: Context
) -> tuple[Dataset, DuplicateGroups, dict[str, Array]]:
    # No token is lone, since a query may hold any.
    ranking = rank_tokens(records.keys, token_frequencies(records) + np.uint32(1))
    dataset, groups = arrange_tokens(records, weights_for(records, measure), ranking, context)
    entries = (
        slice(None) if dataset.records == len(groups.members) else span_items(dataset.starts, dataset.sizes)
    )
    weights = dataset.values if len(dataset.values) else dataset.weights
    arrays = {
        "offsets": np.concatenate(([0], np.cumsum(dataset.sizes))),
        "tokens": dataset.tokens[entries],
        "weights": weights[entries] if len(weights) else weights,
    }
    return measure.complete(dataset), groups, arrays | key_table("keys", dataset.keys)


class Segment:
    def __init__(self, entry: dict[str, Any], pages: Pages) -> None:
        self.first, self.records, self.pages = int(entry["first"]), int(entry["records"]), pages
        self.vector_type, self.access = (
            entry["form"] and VectorType(*entry["form"]),
            AccessPath(**entry["access"]),
        )
        self.distinct = len(pages.unchecked["groups"]) - 1
        self.entries = pages.unchecked["words" if self.vector_type else "tokens"].size

    def rank(self, keys: Array) -> Ranking:
        """The ranks of a query's tokens here. Those that the segment lacks are lone, and come before its own."""
        found = find_keys(self.pages, "keys", keys)
        unknown = np.flatnonzero(found < 0)
        ranks = (found + len(unknown)).astype(np.uint32)
        ranks[unknown] = np.arange(len(unknown))
        # Only the keys that are written take memory, and verifying reads none.
        ranked = np.empty(len(unknown) + len(self.pages.unchecked["keys"]), np.uint64)
        ranked[ranks] = keys
        return Ranking(ranks, ranked, len(unknown))

    def work(self, records: Array) -> Array:
        """The tokens or words of these distinct records."""
        if self.vector_type:
            return np.full(len(records), self.vector_type.words)
        starts, stops = self.pages.spans("offsets", records)
        return stops - starts

    def beside(self, queries: Dataset, records: Array) -> Dataset:
        """A two-sided layout of consecutive queries and these ascending distinct records, each its own group."""
        groups = np.arange(queries.records + len(records), dtype=np.uint32)
        if isinstance(queries, DenseVectors):
            return self._points_beside(queries, records, groups)
        starts, stops = self.pages.spans("offsets", records)
        tokens, weights = self.pages.take("tokens", starts, stops), self.pages.unchecked["weights"]
        if tokens.max(initial=0) >= len(queries.keys) - queries.singleton_tokens or (starts == stops).any():
            raise altered(self.pages.name)
        own = slice(queries.ends[0] - queries.sizes[0], queries.ends[-1])
        if len(weights):
            given = queries.values if weights.dtype == np.float64 else queries.weights
            weights = np.concatenate((given[own], self.pages.take("weights", starts, stops)))
        ends, singles = (
            own.stop - own.start + np.cumsum(stops - starts),
            weights if len(weights) and weights.dtype == np.float32 else NO_WEIGHTS,
        )
        return TokenSets(
            np.concatenate((queries.starts - own.start, ends - (stops - starts))),
            np.concatenate((queries.ends - own.start, ends)),
            np.concatenate((queries.sizes, stops - starts)),
            groups,
            np.concatenate((queries.tokens[own], tokens + np.uint32(queries.singleton_tokens))),
            singles,
            singles,
            queries.keys,
            queries.singleton_tokens,
            queries.records,
            weights if len(weights) and weights.dtype == np.float64 else NO_VALUES,
        )

    def _points_beside(self, queries: DenseVectors, records: Array, groups: Array) -> DenseVectors:
        vector_type = self.vector_type._replace(
            kind=max(self.vector_type.kind, queries.vector_type.kind)
        )  # the wider float
        sides = (
            (queries.words[queries.rows], queries.vector_type),
            (self.pages.rows("words", records), self.vector_type),
        )
        words = np.concatenate([_as_form(words, own, vector_type) for words, own in sides])
        has_blocks = len(self.pages.unchecked["blocks"]) > 0
        blocks = (
            np.concatenate((queries.blocks[queries.rows], self.pages.rows("blocks", records)))
            if has_blocks
            else NO_BLOCKS
        )
        return DenseVectors.of_rows(vector_type, words, blocks, groups, queries.records)

    def members(self, records: Array) -> DuplicateGroups:
        """The index's records that each of these distinct ones stands for."""
        starts, stops = self.pages.spans("groups", records)
        return DuplicateGroups(
            np.concatenate(([0], np.cumsum(stops - starts))),
            self.pages.take("members", starts, stops) + np.uint32(self.first),
        )

    def batches(self) -> Iterator[Batch]:
        """The records as they were written, but for their labels."""
        pages, groups = self.pages, np.full(self.records, -1)
        groups[pages.between("members")] = np.repeat(
            np.arange(self.distinct), np.diff(pages.between("groups"))
        )
        keys = None if self.vector_type else pages.between("keys")
        for start in range(0, self.records, _RECORDS_PER_BATCH):
            own = groups[start : start + _RECORDS_PER_BATCH]
            present, locations = (
                own >= 0,
                SourceLocations(pages.name, "row", range(self.first + start, self.first + start + len(own))),
            )
            if keys is None:
                blocks = np.zeros(len(own), np.uint64) if len(pages.unchecked["blocks"]) else None
                if blocks is not None:
                    blocks[present] = pages.rows("blocks", own[present])
                yield dataclasses.replace(
                    row_batch(pages.rows("words", own[present]), self.vector_type, present, locations),
                    blocks=blocks,
                )
                continue
            spans, sizes = pages.spans("offsets", own[present]), np.zeros(len(own) + 1, np.int64)
            sizes[1:][present] = spans[1] - spans[0]
            weights = (
                pages.take("weights", *spans).astype(np.float64) if len(pages.unchecked["weights"]) else None
            )
            yield Batch(np.cumsum(sizes), keys[pages.take("tokens", *spans)], weights, locations)


def _as_form(words: Array, own: VectorType, vector_type: VectorType) -> Array:
    return (
        words
        if own.kind == vector_type.kind
        else rows_of(words, own)[:, : vector_type.width].astype(vector_type.kind).view(np.uint64)
    )
