"""How a segment finds a query's candidates: by inverted lists of prefix tokens, by bands, or by a plain join.

The choice is made when the segment is built, from an estimate of the time for each query.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from lshjoin.data.batch import offsets_of
from lshjoin.data.collect import GrowingArray
from lshjoin.data.dataset import Dataset
from lshjoin.data.dense_vectors import DenseVectors
from lshjoin.data.pairs import Pairs, distinct_keys, pair_keys, pairs_of
from lshjoin.data.token_sets import TokenSets
from lshjoin.errors import OptionError
from lshjoin.measures.abilities import TokenMeasure, as_hashed
from lshjoin.measures.base import Measure
from lshjoin.measures.distances import Distance
from lshjoin.methods.base import CandidateBatch
from lshjoin.methods.costs import Estimate, seconds_for
from lshjoin.methods.exact import ExactProblem
from lshjoin.methods.hashing.filters import Filters
from lshjoin.methods.hashing.keyed import KeyedMethod, RecordKeys
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.methods.hashing.problem import HashingProblem
from lshjoin.methods.hashing.sketch_filter import HEAD_WORDS, SketchFilter
from lshjoin.methods.plan_selector import PlanSelector
from lshjoin.methods.registry import methods_for
from lshjoin.methods.sample import sample_positions
from lshjoin.methods.tokens.positional_index import (
    InvertedIndex,
    build_lists,
    list_prefixes,
    make_probes,
    most_before,
    probe_lists,
)
from lshjoin.methods.vectors.multi_index import MultiIndexHashing
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.simd import popcount, prefetch
from lshjoin.runtime.threads import split_by_work
from lshjoin.stores.index.key_table import look_up, table_arrays
from lshjoin.stores.index.pages import Pages

_QUICK_ENOUGH = 15e-6  # Bands are not considered if exact search answers a query in so many seconds.
_BANDS_ADVANTAGE = 2  # Bands must be so many times quicker than exact search.
_MAX_BANDS = 128
_SAMPLE_PER_ROOT = 0.5
# The fields of an `InvertedIndex` are stored under these names.
_LIST_NAMES = ["lists.starts", "lists.levels", "lists.records", "lists.bitmaps"]
_POSTING_BYTES = 13
# A stored method is known by the parameter that only it has.
_KEYED_METHODS: dict[str, type[KeyedMethod[Any]]] = {
    "banding": Lsh,
    "blocks": MultiIndexHashing,
    "tensors": Filters,
}
_KEYED_PER_STEP = 1 << 12  # records

Rival = tuple[float, KeyedMethod[Measure]]  # It holds the estimated seconds for one query, and the method.


class AccessPath(NamedTuple):
    """How a segment finds the candidates of a query."""

    kind: Literal["lists", "bands", "none"]
    seconds: float = 0.0  # This is the estimated time for one query.
    guaranteed_recall: float = 1.0
    method: KeyedMethod[Any] | None = None  # This made the keys of any bands, for the index's own measure.

    def to_json(self) -> Report:
        """The access path as a manifest stores it."""
        facts = {"kind": self.kind, "seconds": self.seconds, "guaranteed_recall": self.guaranteed_recall}
        return facts | {"parameters": self.method and self.method.to_json()}

    @classmethod
    def from_json(cls, stored: Report) -> "AccessPath":
        """Read an access path from a manifest."""
        method: KeyedMethod[Any] | None = None
        if parameters := stored["parameters"]:
            [kind] = (kind for key, kind in _KEYED_METHODS.items() if key in parameters)
            method = kind.from_json(parameters)
        return cls(stored["kind"], stored["seconds"], stored["guaranteed_recall"], method)

    def describe(self) -> Report:
        """The access path's part of a report."""
        strategy = "prefix index" if self.kind == "lists" else "a join with the index's records"
        exact: Report = {"method": "allpairs", "strategy": strategy, "parameters": {}}
        facts = self.method.describe() if self.method else exact
        return facts | {"guaranteed_recall": self.guaranteed_recall}


class StoredAccess(NamedTuple):
    """An access path with its arrays, and the time for each query that bands would have to beat."""

    path: AccessPath
    arrays: dict[str, Array]
    seconds: float


def join_seconds(records: int, entries: int, is_dense: bool, queries: float, plans: int = 1) -> float:
    """Estimate the time for a plain join of `queries` with a segment. `entries` counts its tokens or words."""
    each_query = {"row_pairs": records, "row_words": entries} if is_dense else {"token_pairs": records}
    counts = {name: queries * count for name, count in each_query.items()}
    return seconds_for("index join", counts | {"plans": plans, "records": records, "entries": entries})


def scan_access(vectors: DenseVectors) -> StoredAccess:
    """The exact access path for dense vectors, which is a scan. Its time assumes batches of 1,000 queries."""
    seconds = join_seconds(vectors.records, vectors.records * vectors.vector_type.words, True, 1000, plans=0)
    return StoredAccess(AccessPath("none"), {}, seconds / 1000)


def list_access(dataset: TokenSets, measure: TokenMeasure, seed: int, context: Context) -> StoredAccess:
    """Build inverted lists of prefix tokens, and estimate their time by probing with a sample of the records."""
    with context.phase("join"):
        lists = build_lists(dataset, measure)
    with context.phase("plan"):
        sample = dataset.take(sample_positions(dataset.records, -1, _SAMPLE_PER_ROOT, seed)[0])
        prefixes = list_prefixes(sample, measure)
        spans = lists.starts[prefixes.tokens[:, None] + np.arange(2)]
        probes = make_probes(sample, measure, most_before(measure), prefixes, spans)
        seconds = seconds_for("index lists", {"keys": len(prefixes.tokens)})
        seen = np.zeros(dataset.records, np.uint32)
        for found in probe_lists(lists, probes, 0, sample.records, False, seen):
            tokens = float(dataset.sizes[found.pairs.right].sum())
            counts = {"steps": found.steps, "candidates": found.candidates, "candidate_tokens": tokens}
            seconds += seconds_for("index lists", counts)
    seconds /= sample.records
    return StoredAccess(AccessPath("lists", seconds), dict(zip(_LIST_NAMES, lists, strict=True)), seconds)


def most_keys(strategy: Strategy) -> float:
    """The most keys that an index may file a record under. A higher `--tradeoff` allows more."""
    return float(_MAX_BANDS * 4 ** (strategy.tradeoff or 0))


def best_access(
    exact: Callable[[], StoredAccess],
    dataset: Dataset,
    measure: Measure,
    strategy: Strategy,
    context: Context,
) -> StoredAccess:
    """Build bands if `strategy` names their method, or if they should be much quicker than the `exact` access."""
    forced = strategy.forced_method
    access = None if forced in (Lsh.name, Filters.name) else exact()
    if access and access.seconds <= _QUICK_ENOUGH:
        return access
    with context.phase("plan"):
        rivals_of = _filterings if forced == Filters.name else _bandings
        rivals = rivals_of(dataset, measure, strategy)
        seconds, method = min(rivals, key=lambda rival: rival[0], default=(math.inf, None))
    if access and (method is None or _BANDS_ADVANTAGE * seconds >= access.seconds):
        return access
    if method is None:
        raise OptionError(
            f"an index of {forced} cannot reach a recall of {strategy.recall:.12g} at this threshold; "
            "use --method auto, or lower --recall"
        )
    del access
    with context.phase("join"):
        entries, sketch_filter = method.keyed(dataset, measure, context, for_queries=False)
        usual = len(entries(first := slice(0, min(_KEYED_PER_STEP, dataset.records)))) / first.stop
        table = GrowingArray(np.uint64, int(1.25 * usual * dataset.records))
        for start in range(0, dataset.records, _KEYED_PER_STEP):
            table.extend(entries(slice(start, min(start + _KEYED_PER_STEP, dataset.records))))
        arrays = {"bands.bits": sketch_filter.bits, **table_arrays("bands", table.values())}
    seconds = 0.0 if forced else seconds  # No query prefers a join to a method that was asked for by name.
    path = AccessPath("bands", seconds, method.guaranteed_recall(measure), method)
    return StoredAccess(path, arrays, seconds)


def _bandings(dataset: Dataset, measure: Measure, strategy: Strategy) -> list[Rival]:
    """The variants of the banded methods that `strategy` permits, and that have few enough bands."""
    selector, forced = PlanSelector(thorough=True), strategy.forced_method
    if forced != Lsh.name and MultiIndexHashing in methods_for(dataset.kind, measure, "exact"):
        exact = ExactProblem(dataset, cast(Distance, measure), strategy.seed, _MAX_BANDS)
        selector.admit([MultiIndexHashing.estimate(exact, selector)])
    if strategy.recall < 1 and forced in (None, Lsh.name) and measure.family:
        problem = HashingProblem.of_dataset(dataset, as_hashed(measure), strategy)
        selector.admit([Lsh.estimate(dataclasses.replace(problem, most_bands=_MAX_BANDS), selector)])
    tokens = float(dataset.sizes.sum())
    return [
        _rival(dataset, estimate, estimate.counts["keys"], estimate.method.shared_hashes * tokens)
        for estimate in selector.estimates
    ]


def _filterings(dataset: Dataset, measure: Measure, strategy: Strategy) -> list[Rival]:
    """The variants of Gaussian filters that file a record under few enough keys, or else the one with the fewest."""
    problem = HashingProblem.of_dataset(dataset, as_hashed(measure), strategy)
    estimates = Filters.variants(problem, strategy.tradeoff or 0.0)
    variants = [(cast(Filters, estimate.method), estimate) for estimate in estimates]
    most = max(most_keys(strategy), min((method.keys_per_record() for method, _ in variants), default=0))
    return [
        _rival(dataset, estimate, estimate.counts["filter_keys"], estimate.counts["simhash_hashes"])
        for method, estimate in variants
        if method.keys_per_record() <= most
    ]


def _rival(dataset: Dataset, estimate: Estimate, keys: float, hashes: float) -> Rival:
    """Estimate a method's time for one query, from the `estimate` of a self-join."""
    # A self-join counts each pair once, whereas a query meets it from both ends.
    counts = {name: 2 * estimate.counts.get(name, 0) for name in ("steps", "candidates", "candidate_tokens")}
    seconds = seconds_for("index bands", counts | {"keys": keys, "hashes": hashes}) / dataset.records
    return seconds, cast(KeyedMethod[Measure], estimate.method)


def probe_bands(pages: Pages, queries: RecordKeys, part: slice) -> Iterator[CandidateBatch]:
    """Yield the candidates of the queries in `part`: the records that share a key with one, and pass its filter."""
    keys, owners = pairs_of(queries.entries(part))
    waiting = np.empty(0, np.uint64)
    for places, records in look_up(pages, "bands", keys):
        askers = owners[places]
        close = _close_pairs(pages, queries.sketch_filter, Pairs(askers, records))
        waiting = distinct_keys(np.concatenate((waiting, pair_keys(Pairs(askers[close], records[close])))))
        # The last query's other bands may still be to come.
        cut = np.searchsorted(waiting, askers[-1:].astype(np.uint64) << np.uint64(32)).tolist()
        ready, waiting = np.split(waiting, cut or [0])
        yield CandidateBatch(pairs_of(ready), len(records), 0)
    yield CandidateBatch(pairs_of(waiting), 0, 0)


def _close_pairs(pages: Pages, queries: SketchFilter, pairs: Pairs) -> Array:
    """The indices of the pairs whose sketches pass the filter, on their first words and then on all.

    Stored sketches are compared in place where memory allows, since a copy costs more than the comparison.
    """
    rows, close = pairs.right.astype(np.int64), np.empty(len(pairs.right), np.int64)
    return close[: _filter_pairs(*pages.view("bands.bits", rows, rows + 1), queries, pairs.left, close)]


@kernel
def _filter_pairs(
    stored: Array, rows: Array, sketch_filter: SketchFilter, queries: Array, close: Array
) -> int:
    """List in `close` the pairs of `stored[rows]` and `queries` that pass, and return their number.

    Most pairs fail on the first words, so the rest of their sketches is never fetched from memory.
    """
    bits, width, count, kept = sketch_filter.bits, sketch_filter.bits.shape[1], 0, 0
    for pair in range(len(rows)):
        ahead = rows[np.uint64(min(pair + 24, len(rows) - 1))] * width
        prefetch(stored, ahead)
        prefetch(stored, ahead + HEAD_WORDS - 1)
        close[np.uint64(count)], distance = pair, 0
        for word in range(HEAD_WORDS):
            distance += popcount(stored[np.uint64(rows[pair]), word] ^ bits[queries[pair], word])
        count += distance <= sketch_filter.head_limit
    for place in range(count):
        prefetch(stored, (rows[close[min(place + 8, count - 1)]] + 1) * width - 1)
        passed, distance = close[place], 0
        for word in range(width):
            distance += popcount(stored[rows[passed], word] ^ bits[queries[passed], word])
        close[kept] = passed
        kept += distance <= sketch_filter.whole_limit
    return kept


def probe_tokens(
    pages: Pages, indexed: TokenMeasure, queries: TokenSets, measure: TokenMeasure, seen: Array, first: int
) -> Iterator[CandidateBatch]:
    """Yield the candidates of `queries`, through inverted lists that were built for the measure `indexed`.

    The queries' tokens must be ranked as the segment's are. Queries are numbered from `first`, and `seen` is
    scratch space with an entry for each of the segment's distinct records.
    """
    prefixes = list_prefixes(queries, measure)
    spans = np.column_stack(pages.spans("lists.starts", prefixes.tokens))
    probes = make_probes(queries, measure, most_before(indexed), prefixes, spans)
    del spans
    read = offsets_of(probes.stops - probes.starts)[probes.offsets]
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
