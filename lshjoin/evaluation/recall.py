"""Recall and precision of a file of pairs, against exact search."""

import dataclasses
import math

import numpy as np

from lshjoin.data.pairs import Pairs, ScoredPairs, pair_keys, pairs_of
from lshjoin.data.spelling import reported_values
from lshjoin.evaluation.recall_interval import recall_interval
from lshjoin.evaluation.reference import Reference, find_reference
from lshjoin.io.output.columns import PairColumns
from lshjoin.measures.base import Measure
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Report
from lshjoin.runtime.jit import Array
from lshjoin.stage_files.pair_file import NumberedPairs, PairFile, scores_of
from lshjoin.stores.base import InputStats
from lshjoin.stores.memory_store import MemoryStore
from lshjoin.stores.prepared import PreparedRecords, RecordVerifier

_BINS = 10
_EXAMPLES = 10


def judge_by_search(pairs: PairFile, store: MemoryStore, spec: JobSpec) -> Report:
    """Report the recall and precision of `pairs`, against an exact search of all records or of a sample."""
    prepared, stats, context, top_k = store.prepared, store.stats, store.executor.context, spec.top_k
    reference = find_reference(store, spec)
    tally = _Tally(pairs, prepared, reference, ordered=bool(top_k))
    with context.phase("join"):
        for batch in pairs.numbered(stats.labels, prepared.records, prepared.right_start):
            tally.add(batch)
    found, true = tally.found, len(reference.keys)
    recall = float(found.mean()) if true else None
    interval, scale = (recall, recall), 1.0
    if reference.sampled is not None:
        owners = np.searchsorted(reference.sampled, pairs_of(reference.keys).left)
        hits = np.bincount(owners, found, len(reference.sampled))
        pair_counts = np.bincount(owners, minlength=len(reference.sampled))
        interval = recall_interval(hits, pair_counts, len(reference.sampled) / reference.population)
        scale = reference.population / len(reference.sampled) / (2 if tally.is_symmetric else 1)
    elif not true:
        recall, interval = 1.0, (1.0, 1.0)
    repeated = tally.hits - int(found.sum()) if reference.sampled is None and not tally.both_ways else 0
    correct = (tally.hits if top_k or spec.one_to_one else tally.passing) - repeated
    reported = tally.rows - repeated
    return {
        "reference": "exact join" if reference.sampled is None else "sampled records",
        "sampled_records": None if reference.sampled is None else len(reference.sampled),
        "score": prepared.measure.score_column,
        "recall": recall,
        "recall_interval": list(interval),
        "precision": min(correct / reported, 1.0) if reported else 1.0,
        "true_pairs": round(true * scale),
        "reported_pairs": tally.rows,
        "false_pairs": max(tally.rows - tally.passing, 0),
        "repeated_pairs": repeated,
        "by_similarity": _by_similarity(reference.scores, found, prepared.measure, scale),
        "score_error": tally.score_error(),
        "missed": _missed(stats, reference, found),
    }


class _Tally:
    """Running counts over a file's pairs. Each pair is verified on its records, and marked in the reference."""

    def __init__(
        self, pairs: PairFile, prepared: PreparedRecords, reference: Reference, ordered: bool
    ) -> None:
        self._file, self._reference, self._measure = pairs, reference, prepared.measure
        is_self_join, directed = prepared.right_start is None, prepared.measure.directed
        self.is_symmetric = is_self_join and not directed and not ordered
        # Candidates and survivors have no direction yet, so they are verified both ways.
        self.both_ways = is_self_join and directed and pairs.is_stage
        self._verify = RecordVerifier(prepared, self._measure, across=directed and not self.both_ways)
        loosest = dataclasses.replace(self._measure, threshold=self._measure.loosest)
        self._score = RecordVerifier(prepared, loosest, across=directed)
        self._delta = pairs.header.details.get("delta") if pairs.header else None
        self.found = np.zeros(len(reference.keys), np.bool_)
        self.rows = self.passing = self.hits = 0
        self._scored = self._within = 0
        self._error_sum = self._worst = 0.0

    def add(self, batch: NumberedPairs) -> None:
        left, right = batch.pairs
        given = Pairs(np.minimum(left, right), np.maximum(left, right)) if self.is_symmetric else batch.pairs
        passing = self._verify(given)
        self.rows, self.passing = self.rows + len(left), self.passing + len(passing.left)
        self.hits += self._mark(pair_keys(passing))
        if self.is_symmetric and self._reference.sampled is not None:
            self._mark(pair_keys(Pairs(passing.right, passing.left)))
        if (scores := scores_of(batch.rows)) is not None:
            unscored = 0.0 if self._measure.best_score else np.nan
            exact = _scores_by_key(self._score(given), pair_keys(given), unscored)
            errors = np.abs(scores - np.abs(exact))
            errors = errors[np.isfinite(errors)]
            self._scored += len(errors)
            self._within += int((errors <= (self._delta or 0) + 1e-9).sum())
            self._error_sum += float(errors.sum())
            self._worst = max(self._worst, float(errors.max(initial=0)))

    def score_error(self) -> Report | None:
        """Report how far the file's scores or estimates are from the exact ones, or None if it has none."""
        if not self._scored:
            return None
        accuracy = {"delta": self._delta, "within_delta": self._within / self._scored} if self._delta else {}
        mean = self._error_sum / self._scored
        return {"column": self._file.score, "mean": mean, "worst": self._worst, **accuracy}

    def _mark(self, keys: Array) -> int:
        """Mark these pairs as found, and return how many of them are in the reference."""
        places = places_in(self._reference.keys, np.sort(keys))
        self.found[places[places >= 0]] = True
        return int((places >= 0).sum())


def places_in(ascending: Array, keys: Array) -> Array:
    """The index of each key in the sorted array `ascending`, or -1 where it is absent."""
    if len(ascending) == 0:
        return np.full(len(keys), -1)
    places = np.minimum(np.searchsorted(ascending, keys), len(ascending) - 1)
    return np.where(ascending[places] == keys, places, -1)


def _scores_by_key(scored: ScoredPairs, keys: Array, unscored: float) -> Array:
    """The score of each pair in `keys`, or `unscored` if it has nothing in common or has an empty record."""
    order = np.argsort(known := pair_keys(scored))
    return np.asarray(np.append(scored.scores[order], unscored)[places_in(known[order], keys)])


def _by_similarity(scores: Array, found: Array, measure: Measure, scale: float) -> list[Report]:
    """Recall in equal bins of the score: from the threshold to 1, or from a distance of 0 to the radius."""
    low, high = float(measure.threshold), 1.0
    if measure.is_distance:
        scores = -scores
        low, high = 0.0, float(scores.max(initial=0)) if measure.threshold == measure.loosest else -low
    steps = np.linspace(low, high, (_BINS if low < high else 1) + 1)
    edges = np.array([float(f"{edge:.8g}") for edge in steps])
    bins = np.clip(np.searchsorted(edges, scores, "right") - 1, 0, len(edges) - 2)
    true, hits = (np.bincount(bins, weights, len(edges) - 1).tolist() for weights in (None, found))
    return [
        {
            "from": low,
            "to": high,
            "true_pairs": math.ceil(count * scale),
            "recall": hit / count if count else None,
        }
        for low, high, count, hit in zip(edges[:-1].tolist(), edges[1:].tolist(), true, hits, strict=True)
    ]


def _missed(stats: InputStats, reference: Reference, found: Array) -> list[Report]:
    """The most similar of the missed pairs."""
    missed = np.flatnonzero(~found)
    missed = missed[np.argsort(-reference.scores[missed], kind="stable")[:_EXAMPLES]]
    pairs = ScoredPairs(*pairs_of(reference.keys[missed]), reference.scores[missed])
    rows = PairColumns(*stats.labels, stats.right_start, stats.measure.score_column).batch(pairs)
    # Shown columns keep their Python values, as they may be nested.
    columns = [*map(reported_values, rows.columns[:3]), *(column.to_pylist() for column in rows.columns[3:])]
    return [dict(zip(rows.schema.names, row, strict=True)) for row in zip(*columns, strict=True)]
