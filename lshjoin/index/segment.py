"""A segment: consecutive records of an index, stored as the layout that the measures verify on."""

import dataclasses
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from lshjoin.index.access import Access, build_access
from lshjoin.index.labels import columns_of, label_arrays
from lshjoin.index.pages import Pages, write_pages
from lshjoin.index.table import find_keys, key_table
from lshjoin.measures.base import Measure
from lshjoin.options import Strategy
from lshjoin.records.batch import Batch, span_items
from lshjoin.records.dense import row_batch, rows_of
from lshjoin.records.duplicates import Groups
from lshjoin.records.layout import NO_VALUES, NO_WEIGHTS, Layout, arrange
from lshjoin.records.model import Form, Places, Records
from lshjoin.records.points import NO_BLOCKS, Arranged, Points, arrange_points
from lshjoin.records.ranking import Ranking, rank_tokens, token_frequencies
from lshjoin.runtime.jit import Array
from lshjoin.runtime.run import Run
from lshjoin.stored.header import altered

_RECORDS_PER_BATCH = 1 << 13


def weights_for(records: Records, measure: Measure) -> Array:
    """Those of records that were weighed as they were read, in the type that the measure's layout has."""
    if not measure.reads_weights:
        return NO_WEIGHTS
    weights = np.ones(len(records.tokens)) if records.weights is None else records.weights
    return weights if measure.score == "distance" else weights.astype(np.float32)


def write_segment(
    file: IO[bytes], records: Records, first: int, measure: Measure, strategy: Strategy, run: Run
) -> dict[str, Any]:
    """Write weighed records, the first of which has the number `first`. Returns their entry in the manifest."""
    entry = {"first": first, "records": len(records), "form": records.form}
    with run.phase("prepare"):
        layout, groups, arrays = _points(records) if records.form else _tokens(records, measure, run)
        arrays |= {
            "groups": groups.offsets,
            "members": groups.members,
            **label_arrays(columns_of(records.left_labels)),
        }
    del records
    access, more = build_access(layout, measure, strategy, run)
    with run.phase("write"):
        return entry | {"access": access._asdict(), "place": write_pages(file, arrays | more)}


def _points(records: Records) -> tuple[Arranged, Groups, dict[str, Array]]:
    points, groups = arrange_points(records)
    rows = slice(None) if points.records == len(points.words) else points.rows
    return (
        points,
        groups,
        {"words": points.words[rows], "blocks": points.blocks[rows] if len(points.blocks) else NO_BLOCKS},
    )


def _tokens(records: Records, measure: Measure, run: Run) -> tuple[Arranged, Groups, dict[str, Array]]:
    # No token is lone, since a query may hold any.
    ranking = rank_tokens(records.keys, token_frequencies(records) + np.uint32(1))
    layout, groups = arrange(records, weights_for(records, measure), ranking, run)
    entries = (
        slice(None) if layout.records == len(groups.members) else span_items(layout.starts, layout.sizes)
    )
    weights = layout.values if len(layout.values) else layout.weights
    arrays = {
        "offsets": np.concatenate(([0], np.cumsum(layout.sizes))),
        "tokens": layout.tokens[entries],
        "weights": weights[entries] if len(weights) else weights,
    }
    return measure.complete(layout), groups, arrays | key_table("keys", layout.keys)


class Segment:
    def __init__(self, entry: dict[str, Any], pages: Pages) -> None:
        self.first, self.records, self.pages = int(entry["first"]), int(entry["records"]), pages
        self.form, self.access = entry["form"] and Form(*entry["form"]), Access(**entry["access"])
        self.distinct = len(pages.unchecked["groups"]) - 1
        self.entries = pages.unchecked["words" if self.form else "tokens"].size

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
        if self.form:
            return np.full(len(records), self.form.words)
        starts, stops = self.pages.spans("offsets", records)
        return stops - starts

    def beside(self, queries: Arranged, records: Array) -> Arranged:
        """A two-sided layout of consecutive queries and these ascending distinct records, each its own group."""
        groups = np.arange(queries.records + len(records), dtype=np.uint32)
        if isinstance(queries, Points):
            return self._points_beside(queries, records, groups)
        starts, stops = self.pages.spans("offsets", records)
        tokens, weights = self.pages.take("tokens", starts, stops), self.pages.unchecked["weights"]
        if tokens.max(initial=0) >= len(queries.keys) - queries.lone or (starts == stops).any():
            raise altered(self.pages.name)
        own = slice(queries.ends[0] - queries.sizes[0], queries.ends[-1])
        if len(weights):
            given = queries.values if weights.dtype == np.float64 else queries.weights
            weights = np.concatenate((given[own], self.pages.take("weights", starts, stops)))
        ends, singles = (
            own.stop - own.start + np.cumsum(stops - starts),
            weights if len(weights) and weights.dtype == np.float32 else NO_WEIGHTS,
        )
        return Layout(
            np.concatenate((queries.starts - own.start, ends - (stops - starts))),
            np.concatenate((queries.ends - own.start, ends)),
            np.concatenate((queries.sizes, stops - starts)),
            groups,
            np.concatenate((queries.tokens[own], tokens + np.uint32(queries.lone))),
            singles,
            singles,
            queries.keys,
            queries.lone,
            queries.records,
            weights if len(weights) and weights.dtype == np.float64 else NO_VALUES,
        )

    def _points_beside(self, queries: Points, records: Array, groups: Array) -> Points:
        form = self.form._replace(kind=max(self.form.kind, queries.form.kind))  # the wider float
        sides = (queries.words[queries.rows], queries.form), (self.pages.rows("words", records), self.form)
        words = np.concatenate([_as_form(words, own, form) for words, own in sides])
        has_blocks = len(self.pages.unchecked["blocks"]) > 0
        blocks = (
            np.concatenate((queries.blocks[queries.rows], self.pages.rows("blocks", records)))
            if has_blocks
            else NO_BLOCKS
        )
        return Points.of_rows(form, words, blocks, groups, queries.records)

    def members(self, records: Array) -> Groups:
        """The index's records that each of these distinct ones stands for."""
        starts, stops = self.pages.spans("groups", records)
        return Groups(
            np.concatenate(([0], np.cumsum(stops - starts))),
            self.pages.take("members", starts, stops) + np.uint32(self.first),
        )

    def batches(self) -> Iterator[Batch]:
        """The records as they were written, but for their labels."""
        pages, groups = self.pages, np.full(self.records, -1)
        groups[pages.between("members")] = np.repeat(
            np.arange(self.distinct), np.diff(pages.between("groups"))
        )
        keys = None if self.form else pages.between("keys")
        for start in range(0, self.records, _RECORDS_PER_BATCH):
            own = groups[start : start + _RECORDS_PER_BATCH]
            present, places = (
                own >= 0,
                Places(pages.name, "row", range(self.first + start, self.first + start + len(own))),
            )
            if keys is None:
                blocks = np.zeros(len(own), np.uint64) if len(pages.unchecked["blocks"]) else None
                if blocks is not None:
                    blocks[present] = pages.rows("blocks", own[present])
                yield dataclasses.replace(
                    row_batch(pages.rows("words", own[present]), self.form, present, places), blocks=blocks
                )
                continue
            spans, sizes = pages.spans("offsets", own[present]), np.zeros(len(own) + 1, np.int64)
            sizes[1:][present] = spans[1] - spans[0]
            weights = (
                pages.take("weights", *spans).astype(np.float64) if len(pages.unchecked["weights"]) else None
            )
            yield Batch(np.cumsum(sizes), keys[pages.take("tokens", *spans)], weights, places)


def _as_form(words: Array, own: Form, form: Form) -> Array:
    return (
        words
        if own.kind == form.kind
        else rows_of(words, own)[:, : form.width].astype(form.kind).view(np.uint64)
    )
