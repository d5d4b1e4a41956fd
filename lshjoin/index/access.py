"""How a segment finds a query's candidates: through lists of first tokens, through bands, or by a plain join.

The choice is made when the segment is built, from an estimate of the time for each query.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lshjoin.candidates.base import Proposal
from lshjoin.candidates.bit_blocks import BitBlocks
from lshjoin.candidates.buckets import Bands, band_keys
from lshjoin.candidates.first_token import (
    Lists,
    build_lists,
    list_prefixes,
    make_probes,
    most_before,
    probe_lists,
)
from lshjoin.candidates.lsh import Lsh
from lshjoin.index.pages import Pages
from lshjoin.index.table import look_up, table_arrays
from lshjoin.measures.base import Measure
from lshjoin.measures.distances import Hamming
from lshjoin.options import Strategy
from lshjoin.pairs import Pairs, distinct_keys, pair_keys, pairs_of
from lshjoin.planning.bands import lsh_entrant
from lshjoin.planning.contest import Standings
from lshjoin.planning.costs import Estimate
from lshjoin.planning.exact import ExactProblem
from lshjoin.planning.hashing import HashingProblem
from lshjoin.planning.rows import blocks_entrant
from lshjoin.planning.sample import sample_positions
from lshjoin.records.layout import Layout
from lshjoin.records.points import Arranged, Points
from lshjoin.runtime.hashing import random_words
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.run import Run
from lshjoin.runtime.simd import popcount, prefetch
from lshjoin.runtime.threads import split_by_work

# Seconds, for one query. A stored array is read at random, so each step costs far more than in a join.
_POSTING, _LOOKUP, _COLLISION, _CANDIDATE, _TOKEN, _HASHED_TOKEN = (
    1.5e-9,
    120e-9,
    40e-9,
    150e-9,
    1.5e-9,
    0.05e-9,
)
# The same for a plain join: each record and token of the segment once, and each pair and word of dense rows.
_LOADED_RECORD, _LOADED_TOKEN, _TOKEN_PAIR, _ROW_PAIR, _ROW_WORD = 400e-9, 10e-9, 0.15e-9, 0.4e-9, 0.06e-9
_QUICK_ENOUGH = 15e-6  # exact lists that answer in this time are kept, whatever bands might do
_BANDS_ADVANTAGE = 2
_MOST_BANDS = 128
_SAMPLE_PER_ROOT = 0.5
_LIST_NAMES = [f"lists.{name}" for name in Lists._fields]
_POSTING_BYTES = 13


class Access(NamedTuple):
    kind: str  # "lists", "bands" or "none"
    seconds: float = 0.0  # for each query
    guaranteed_recall: float = 1.0
    parameters: dict[str, Any] | None = None

    def method(self) -> Lsh | BitBlocks:
        given = self.parameters or {}
        return Lsh.from_fields(given) if "banding" in given else BitBlocks(**given)

    def describe(self) -> dict[str, Any]:
        if self.kind == "bands":
            return self.method().describe()
        return {
            "method": "allpairs",
            "strategy": "prefix index" if self.kind == "lists" else "a join with the index's records",
            "parameters": {},
        }


def join_seconds(records: int, entries: int, is_dense: bool, queries: float) -> float:
    """A plain join with a segment of so many distinct records, and tokens or words."""
    for_each_query = records * _ROW_PAIR + entries * _ROW_WORD if is_dense else records * _TOKEN_PAIR
    return records * _LOADED_RECORD + entries * _LOADED_TOKEN + queries * for_each_query


def build_access(
    layout: Arranged, measure: Measure, strategy: Strategy, run: Run
) -> tuple[Access, dict[str, Array]]:
    if layout.records == 0:
        return Access("none"), {}
    access, arrays = Access("none"), dict[str, Array]()
    if isinstance(layout, Points):  # what a scan takes for each query of a thousand
        seconds = join_seconds(layout.records, layout.records * layout.form.words, True, 1000) / 1000
    else:
        with run.phase("join"):
            lists = build_lists(layout, measure)
        with run.phase("plan"):
            seconds = _list_seconds(layout, measure, lists, strategy.seed)
        access, arrays = Access("lists", seconds), dict(zip(_LIST_NAMES, lists, strict=True))
        del lists
    if seconds <= _QUICK_ENOUGH:
        return access, arrays
    with run.phase("plan"):
        rivals = [
            (_band_seconds(layout, measure, estimate), estimate.method)
            for estimate in _banded(layout, measure, strategy)
        ]
        least, method = min(rivals, key=lambda rival: rival[0], default=(math.inf, None))
    if not isinstance(method, Lsh | BitBlocks) or _BANDS_ADVANTAGE * least >= seconds:
        return access, arrays
    arrays.clear()
    with run.phase("join"):
        bands, screen = method.banded(layout, measure, run)
        entries = np.empty((len(bands.masks), layout.records), np.uint64)
        for band in range(len(entries)):
            entries[band] = _band_keys(bands, range(band, band + 1))[0].astype(np.uint64) << np.uint64(32)
        entries |= np.arange(layout.records, dtype=np.uint64)
        arrays = {"bands.bits": screen.bits, **table_arrays("bands", entries.reshape(-1))}
    return Access("bands", least, method.guaranteed_recall(measure), dataclasses.asdict(method)), arrays


def _list_seconds(layout: Layout, measure: Measure, lists: Lists, seed: int) -> float:
    """From probing with a sample of the segment's own records."""
    sample = layout.take(sample_positions(layout.records, -1, _SAMPLE_PER_ROOT, seed)[0])
    prefixes = list_prefixes(sample, measure)
    probes = make_probes(
        sample, measure, most_before(measure), prefixes, lists.starts[prefixes.tokens[:, None] + np.arange(2)]
    )
    seconds = _LOOKUP * len(prefixes.tokens)
    for found in probe_lists(lists, probes, 0, sample.records, False, np.zeros(layout.records, np.uint32)):
        seconds += (
            _POSTING * found.steps
            + _CANDIDATE * found.candidates
            + _TOKEN * float(layout.sizes[found.pairs.right].sum())
        )
    return seconds / sample.records


def _banded(layout: Arranged, measure: Measure, strategy: Strategy) -> list[Estimate]:
    """Bandings of a modest size, with the counts of a self-join."""
    standings = Standings(thorough=True)
    if isinstance(measure, Hamming):
        standings.admit(
            [blocks_entrant(ExactProblem.of_layout(layout, measure, strategy.seed), standings, _MOST_BANDS)]
        )
    if strategy.recall < 1 and measure.family is not None:
        problem = dataclasses.replace(
            HashingProblem.of_layout(layout, measure, strategy), most_bands=_MOST_BANDS
        )
        standings.admit([lsh_entrant(problem, standings)])
    return standings.estimates


def _band_seconds(layout: Arranged, measure: Measure, estimate: Estimate) -> float:
    """A record meets twice as many others as it has pairs in a self-join."""
    counts, hashes = estimate.counts, getattr(estimate.method, "hashes", 0)
    meeting = (
        _COLLISION * counts.get("steps", 0)
        + _CANDIDATE * counts.get("candidates", 0)
        + _TOKEN * counts.get("candidate_tokens", 0)
    )
    return (
        _LOOKUP * counts["keys"] + 2 * meeting + _HASHED_TOKEN * hashes * float(layout.sizes.sum())
    ) / layout.records


def _band_keys(bands: Bands, which: range) -> Array:
    """Salted by band, since one table holds them all."""
    return np.asarray(
        band_keys(bands, which, 0)
        ^ random_words(0, "index bands", which.stop)[which.start :, None].astype(np.uint32)
    )


def probe_bands(pages: Pages, bands: Bands, bits: Array, limit: int, part: slice) -> Iterator[Proposal]:
    """Pairs of a query in `part` and a record that shares a band with it and differs in at most `limit` `bits`."""
    keys = np.ascontiguousarray(
        _band_keys(bands._replace(words=bands.words[part]), range(len(bands.masks))).T
    )
    waiting = np.empty(0, np.uint64)
    for places, records in look_up(pages, "bands", keys.reshape(-1)):
        queries = places // np.uint32(keys.shape[1]) + np.uint32(part.start)
        close = _close_pairs(pages, bits, limit, Pairs(queries, records))
        waiting = distinct_keys(np.concatenate((waiting, pair_keys(Pairs(queries[close], records[close])))))
        # The last query's other bands may still be to come.
        ready, waiting = np.split(
            waiting, np.searchsorted(waiting, queries[-1:].astype(np.uint64) << np.uint64(32)).tolist() or [0]
        )
        yield Proposal(pairs_of(ready), len(records), 0)
    yield Proposal(pairs_of(waiting), 0, 0)


def _close_pairs(pages: Pages, bits: Array, limit: int, pairs: Pairs) -> Array:
    """Compared where they lie in the file: most are far apart, and a copy would cost more than the comparison."""
    rows, distances = pairs.right.astype(np.int64), np.empty(len(pairs.right), np.int64)
    _count_differences(*pages.view("bands.bits", rows, rows + 1), bits, pairs.left, distances)
    return np.flatnonzero(distances <= limit)


@kernel
def _count_differences(stored: Array, rows: Array, bits: Array, queries: Array, distances: Array) -> None:
    width = bits.shape[1]
    for pair in range(len(rows)):
        ahead = rows[np.uint64(min(pair + 24, len(rows) - 1))] * width
        prefetch(stored, ahead)
        prefetch(stored, ahead + width - 1)
        distance = 0
        for word in range(np.uint64(width)):
            distance += popcount(stored[np.uint64(rows[pair]), word] ^ bits[queries[pair], word])
        distances[pair] = distance


def probe_tokens(
    pages: Pages, indexed: Measure, queries: Layout, measure: Measure, seen: Array, first: int
) -> Iterator[Proposal]:
    """The same through the lists, for queries that are ranked as the segment is. `first` numbers the first."""
    prefixes = list_prefixes(queries, measure)
    probes = make_probes(
        queries,
        measure,
        most_before(indexed),
        prefixes,
        np.column_stack(pages.spans("lists.starts", prefixes.tokens)),
    )
    read = np.concatenate(([0], np.cumsum(probes.stops - probes.starts)))[probes.offsets]
    starts, stops = probes.starts, probes.stops
    probes = probes._replace(starts=starts.copy(), stops=stops.copy())
    for start, stop in split_by_work(np.diff(read) * _POSTING_BYTES, pages.room):
        entries = slice(probes.offsets[start], probes.offsets[stop])
        views = [pages.view(name, starts[entries], stops[entries]) for name in _LIST_NAMES[1:]]
        probes.starts[entries] = views[0][1]
        probes.stops[entries] += views[0][1] - starts[entries]
        lists = Lists(pages.unchecked[_LIST_NAMES[0]], *(array for array, _ in views))
        for found in probe_lists(lists, probes, start, stop, False, seen):
            yield found._replace(pairs=Pairs(found.pairs.left + np.uint32(first), found.pairs.right))
