"""How a segment finds a query's candidates: through lists of first tokens, through bands, or by a plain join.

The choice is made when the segment is built, from an estimate of the time for each query.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lshjoin.data.dense_vectors import Dataset, DenseVectors
from lshjoin.data.pairs import Pairs, distinct_keys, pair_keys, pairs_of
from lshjoin.data.token_sets import TokenSets
from lshjoin.measures.base import Measure
from lshjoin.measures.distances import Hamming
from lshjoin.methods.base import CandidateBatch
from lshjoin.methods.costs import Estimate
from lshjoin.methods.hashing.buckets import Bands, band_keys
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.methods.problem import HashingProblem
from lshjoin.methods.sample import sample_positions
from lshjoin.methods.selection import PlanSelector
from lshjoin.methods.tokens.positional_index import (
    InvertedIndex,
    build_lists,
    list_prefixes,
    make_probes,
    most_before,
    probe_lists,
)
from lshjoin.methods.trials import ExactProblem
from lshjoin.methods.vectors.multi_index import MultiIndexHashing
from lshjoin.options.choices import Strategy
from lshjoin.planning.bands import lsh_entrant
from lshjoin.planning.rows import blocks_entrant
from lshjoin.runtime.context import Context
from lshjoin.runtime.hashing import random_words
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.simd import popcount, prefetch
from lshjoin.runtime.threads import split_by_work
from lshjoin.stores.index.pages import Pages
from lshjoin.stores.index.table import look_up, table_arrays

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
_MAX_BANDS = 128
_SAMPLE_PER_ROOT = 0.5
_LIST_NAMES = [f"lists.{name}" for name in InvertedIndex._fields]
_POSTING_BYTES = 13


class AccessPath(NamedTuple):
    kind: str  # "lists", "bands" or "none"
    seconds: float = 0.0  # for each query
    guaranteed_recall: float = 1.0
    parameters: dict[str, Any] | None = None

    def method(self) -> Lsh | MultiIndexHashing:
        given = self.parameters or {}
        return Lsh.from_fields(given) if "banding" in given else MultiIndexHashing(**given)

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
    dataset: Dataset, measure: Measure, strategy: Strategy, context: Context
) -> tuple[AccessPath, dict[str, Array]]:
    if dataset.records == 0:
        return AccessPath("none"), {}
    access, arrays = AccessPath("none"), dict[str, Array]()
    if isinstance(dataset, DenseVectors):  # what a scan takes for each query of a thousand
        seconds = (
            join_seconds(dataset.records, dataset.records * dataset.vector_type.words, True, 1000) / 1000
        )
    else:
        with context.phase("join"):
            lists = build_lists(dataset, measure)
        with context.phase("plan"):
            seconds = _list_seconds(dataset, measure, lists, strategy.seed)
        access, arrays = AccessPath("lists", seconds), dict(zip(_LIST_NAMES, lists, strict=True))
        del lists
    if seconds <= _QUICK_ENOUGH:
        return access, arrays
    with context.phase("plan"):
        rivals = [
            (_band_seconds(dataset, measure, estimate), estimate.method)
            for estimate in _banded(dataset, measure, strategy)
        ]
        least, method = min(rivals, key=lambda rival: rival[0], default=(math.inf, None))
    if not isinstance(method, Lsh | MultiIndexHashing) or _BANDS_ADVANTAGE * least >= seconds:
        return access, arrays
    arrays.clear()
    with context.phase("join"):
        bands, sketch_filter = method.banded(dataset, measure, context)
        entries = np.empty((len(bands.masks), dataset.records), np.uint64)
        for band in range(len(entries)):
            entries[band] = _band_keys(bands, range(band, band + 1))[0].astype(np.uint64) << np.uint64(32)
        entries |= np.arange(dataset.records, dtype=np.uint64)
        arrays = {"bands.bits": sketch_filter.bits, **table_arrays("bands", entries.reshape(-1))}
    return AccessPath("bands", least, method.guaranteed_recall(measure), dataclasses.asdict(method)), arrays


def _list_seconds(dataset: TokenSets, measure: Measure, lists: InvertedIndex, seed: int) -> float:
    """From probing with a sample of the segment's own records."""
    sample = dataset.take(sample_positions(dataset.records, -1, _SAMPLE_PER_ROOT, seed)[0])
    prefixes = list_prefixes(sample, measure)
    probes = make_probes(
        sample, measure, most_before(measure), prefixes, lists.starts[prefixes.tokens[:, None] + np.arange(2)]
    )
    seconds = _LOOKUP * len(prefixes.tokens)
    for found in probe_lists(lists, probes, 0, sample.records, False, np.zeros(dataset.records, np.uint32)):
        seconds += (
            _POSTING * found.steps
            + _CANDIDATE * found.candidates
            + _TOKEN * float(dataset.sizes[found.pairs.right].sum())
        )
    return seconds / sample.records


def _banded(dataset: Dataset, measure: Measure, strategy: Strategy) -> list[Estimate]:
    """Bandings of a modest size, with the counts of a self-join."""
    selector = PlanSelector(thorough=True)
    if isinstance(measure, Hamming):
        selector.admit(
            [blocks_entrant(ExactProblem.of_dataset(dataset, measure, strategy.seed), selector, _MAX_BANDS)]
        )
    if strategy.recall < 1 and measure.family is not None:
        problem = dataclasses.replace(
            HashingProblem.of_dataset(dataset, measure, strategy), most_bands=_MAX_BANDS
        )
        selector.admit([lsh_entrant(problem, selector)])
    return selector.estimates


def _band_seconds(dataset: Dataset, measure: Measure, estimate: Estimate) -> float:
    """A record meets twice as many others as it has pairs in a self-join."""
    counts, hashes = estimate.counts, getattr(estimate.method, "hashes", 0)
    meeting = (
        _COLLISION * counts.get("steps", 0)
        + _CANDIDATE * counts.get("candidates", 0)
        + _TOKEN * counts.get("candidate_tokens", 0)
    )
    return (
        _LOOKUP * counts["keys"] + 2 * meeting + _HASHED_TOKEN * hashes * float(dataset.sizes.sum())
    ) / dataset.records


def _band_keys(bands: Bands, which: range) -> Array:
    """Salted by band, since one table holds them all."""
    return np.asarray(
        band_keys(bands, which, 0)
        ^ random_words(0, "index bands", which.stop)[which.start :, None].astype(np.uint32)
    )


def probe_bands(pages: Pages, bands: Bands, bits: Array, limit: int, part: slice) -> Iterator[CandidateBatch]:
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
        yield CandidateBatch(pairs_of(ready), len(records), 0)
    yield CandidateBatch(pairs_of(waiting), 0, 0)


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
    pages: Pages, indexed: Measure, queries: TokenSets, measure: Measure, seen: Array, first: int
) -> Iterator[CandidateBatch]:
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
    for start, stop in split_by_work(np.diff(read) * _POSTING_BYTES, pages.capacity):
        entries = slice(probes.offsets[start], probes.offsets[stop])
        views = [pages.view(name, starts[entries], stops[entries]) for name in _LIST_NAMES[1:]]
        probes.starts[entries] = views[0][1]
        probes.stops[entries] += views[0][1] - starts[entries]
        lists = InvertedIndex(pages.unchecked[_LIST_NAMES[0]], *(array for array, _ in views))
        for found in probe_lists(lists, probes, start, stop, False, seen):
            yield found._replace(pairs=Pairs(found.pairs.left + np.uint32(first), found.pairs.right))
