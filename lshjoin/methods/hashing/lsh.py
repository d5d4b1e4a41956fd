"""Locality-sensitive hashing: pairs that agree in a band of hashes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.measures.abilities import HashedMeasure
from lshjoin.methods.base import Parameters, Search
from lshjoin.methods.costs import Counts, Estimate, seconds_for, spill
from lshjoin.methods.hashing.banding import Banding, draw_agreement, fewest_bands
from lshjoin.methods.hashing.base import HashingMethod
from lshjoin.methods.hashing.buckets import BandedMethod, Bands, band_masks, search_buckets
from lshjoin.methods.hashing.problem import TRIAL_SECONDS, HashingProblem
from lshjoin.methods.hashing.sketch_filter import SketchFilter, make_filter
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.options.choices import MAX_HASHES
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context, Report
from lshjoin.sketches.base import HASH_STEP, round_up_hashes
from lshjoin.sketches.packed import PackedSketches, sketch_dataset

_MODEL = "bands"
_MAX_ROWS = 64
_USUAL_BANDS = 8  # a floor for the planner: fewer serve only thresholds so high that exact methods win


@dataclass(frozen=True)
class Lsh(HashingMethod, BandedMethod[HashedMeasure]):
    """Proposes the pairs whose hashes agree in all the rows of some band."""

    banding: Banding
    hash_bits: int

    name = "lsh"
    strategy = "banded hashes"
    scratch_per_record = 24

    @classmethod
    def estimate(cls, problem: HashingProblem, selector: PlanSelector) -> PlanCandidate:
        strategy = problem.strategy

        def trial() -> Iterator[Estimate]:
            if strategy.bands and strategy.rows:
                yield _estimate(problem, _fixed(problem, strategy.bands, strategy.rows))
                return
            pools = () if strategy.hashing == "independent" else problem.pools
            # Independent hashes come last: they cost the most, but reach any recall.
            for pool in pools if strategy.hashing == "pooled" else (*pools, None):
                yield from selector.shortlist(_by_rows(problem, pool, selector))

        cheapest = _lsh(problem, Banding(_USUAL_BANDS, 1, problem.pools[0]))
        return PlanCandidate(_floor(problem, cheapest), trial, TRIAL_SECONDS)

    @classmethod
    def hashes_needed(cls, at_hand: int, probability: float, strategy: Strategy) -> int | None:
        if strategy.bands and strategy.rows:
            return round_up_hashes(strategy.rows * (1 if strategy.hashing == "pooled" else strategy.bands))
        independent = fewest_bands(probability, 1, None, 1 - strategy.recall)
        if independent and strategy.hashing != "pooled":  # a pool never needs fewer
            return round_up_hashes(independent.hashes) if independent.hashes <= MAX_HASHES else None
        pools = range(at_hand + HASH_STEP, MAX_HASHES + 1, HASH_STEP)
        return next((pool for pool in pools if fewest_bands(probability, 1, pool, 1 - strategy.recall)), None)

    def to_json(self) -> Report:
        banding = {"bands": self.banding.bands, "rows": self.banding.rows, "pool": self.banding.pool}
        hashing = {"hashes": self.hashes, "alpha": self.alpha, "seed": self.seed, "hash_bits": self.hash_bits}
        return {**hashing, "banding": banding}

    @classmethod
    def from_json(cls, stored: Report) -> Self:
        banding = Banding(*(stored["banding"][key] for key in ("bands", "rows", "pool")))
        return cls(stored["hashes"], stored["alpha"], stored["seed"], banding, stored["hash_bits"])

    def miss(self, measure: HashedMeasure) -> float:
        return self.banding.miss(measure.match_probability(self.hash_bits))

    def parameters(self) -> Parameters:
        return {"bands": self.banding.bands, "rows": self.banding.rows, **super().parameters()}

    def search_sketches(
        self, sketches: PackedSketches, right_start: int, measure: HashedMeasure, context: Context
    ) -> Search:
        return search_buckets(*self._banded(sketches, measure), right_start)

    def banded(
        self, dataset: Dataset, measure: HashedMeasure, context: Context
    ) -> tuple[Bands, SketchFilter]:
        family = measure.hash_family(self.hashes, self.seed)
        return self._banded(sketch_dataset(dataset, family, self.hash_bits, context), measure)

    def _banded(self, sketches: PackedSketches, measure: HashedMeasure) -> tuple[Bands, SketchFilter]:
        bands = band_masks(sketches, self.banding.members(self.seed))
        return bands, make_filter(sketches.bits, self.limits(measure))


def _lsh(problem: HashingProblem, banding: Banding, hash_bits: int | None = None) -> Lsh:
    hashes = max(round_up_hashes(banding.hashes), problem.pools[0])
    return Lsh(hashes, problem.alpha, problem.strategy.seed, banding, hash_bits or problem.hash_bits)


def _fixed(problem: HashingProblem, bands: int, rows: int) -> Lsh:
    """The variant with the bands that the user gave. It keeps whole hashes, so the textbook recall formula holds."""
    pool = max(problem.pools[-1], round_up_hashes(rows)) if problem.strategy.hashing == "pooled" else None
    return _lsh(problem, Banding(bands, rows, pool), problem.measure.family.hash_bits)


def _by_rows(problem: HashingProblem, pool: int | None, selector: PlanSelector) -> Iterator[Estimate]:
    """Estimate bandings of more and more rows, until hashing and banding alone cost more than the best so far.

    More rows mean fewer collisions, but they need more bands to reach the recall.
    """
    probability = problem.measure.match_probability(problem.hash_bits)
    best, rows = selector.seconds_to_beat, 1
    while rows <= _MAX_ROWS:
        banding = fewest_bands(probability, rows, pool, problem.miss_budget, problem.most_bands)
        if banding is None or banding.hashes > (problem.most_hashes or MAX_HASHES):
            return
        if _floor(problem, _lsh(problem, banding)) >= best:
            return
        yield (estimate := _estimate(problem, _lsh(problem, banding)))
        best = min(best, estimate.seconds)
        rows += 1 + rows // 10


def _floor(problem: HashingProblem, method: Lsh) -> float:
    """The seconds of hashing and banding alone, which are a lower bound on the method's time."""
    return seconds_for(_MODEL, _banding_counts(problem, method))


def _band_words(method: Lsh) -> int:
    """The most words of a sketch that one band reads."""
    return min(method.banding.rows, method.hashes * method.hash_bits // 64)


def _banding_counts(problem: HashingProblem, method: Lsh) -> Counts:
    keys = problem.records * method.banding.bands
    far_keys = keys * spill(problem.records * method.hashes * method.hash_bits / 8)
    counts: Counts = {"keys": keys, "far_keys": far_keys, "key_words": keys * _band_words(method)}
    return problem.hashing_counts(method.hashes) | counts


def _estimate(problem: HashingProblem, method: Lsh) -> Estimate:
    """Count the work of these bands, for the cost model.

    Each array has a value for each level of the sampled agreement: `in_band` is the chance that such a pair agrees in
    one band, and `met` that it does in any. The second call of `meeting_counts` only adds `looks` up over the pairs.
    """
    agreement, bands = problem.agreement, method.banding.bands
    in_band = draw_agreement(agreement.hashes, min(method.banding.rows, agreement.hashes))
    met = 1 - (1 - in_band) ** bands
    counts = problem.meeting_counts(method.hashes, in_band * bands, met)
    # Each time that a pair meets, it looks through the earlier bands until one agrees.
    looks = bands - met / np.maximum(in_band, 1e-12) * (in_band > 1e-12)
    checked_bands = problem.meeting_counts(method.hashes, looks * (in_band > 1e-12), met)["repeats"]
    counts["checks"] = checked_bands * _band_words(method)
    counts["members"] = min(2 * counts["steps"], problem.records * bands)
    return Estimate(method, _MODEL, _banding_counts(problem, method) | counts)
