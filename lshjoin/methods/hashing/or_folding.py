"""Hamming LSH (Ullman): sets are folded by OR until about half their bits are ones, and those bits are banded.

Each level folds fewer rows into a bit than the one before, and so suits larger sets. A pair is sought at the level of
its larger set.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.pairs import Pairs
from lshjoin.measures.abilities import HashedMeasure
from lshjoin.measures.base import SLACK
from lshjoin.methods.base import CandidateBatch, Memory, Parameters, Search
from lshjoin.methods.costs import Estimate, spill
from lshjoin.methods.hashing.banding import Banding, fewest_bands
from lshjoin.methods.hashing.base import FilteredMethod
from lshjoin.methods.hashing.buckets import band_masks, search_buckets
from lshjoin.methods.hashing.problem import HashingProblem
from lshjoin.methods.hashing.sketch_filter import FilterLimits, calibrate, make_filter
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.sketches.folded import FoldedBits, differing_chance
from lshjoin.sketches.packed import pack, sketch_dataset

_MODEL = "bands"
_POOLS = (256, 512, 1024, 2048)
_ROWS = (*range(1, 20), *range(20, 65, 4))
_LEVELS_PER_OCTAVE = 2
_FULLEST = 0.7  # The rate times the size, for the largest sets of a level. Half of their bits are ones.
_USUAL_FILL = _FULLEST / 2 ** (0.5 / _LEVELS_PER_OCTAVE)
# The size of the largest set of each level.
_LARGEST_SIZES = np.unique(np.floor(2 ** (np.arange(32 * _LEVELS_PER_OCTAVE) / _LEVELS_PER_OCTAVE) + 1e-6))


@functools.lru_cache(maxsize=64)
def bit_agreement(jaccard: float) -> float:
    """The least chance that a bit agrees on sets with this Jaccard similarity, over all sizes that a level serves."""
    fills, ratios = np.linspace(0, _FULLEST, 129)[:, None], np.linspace(jaccard, 1, 129)
    # The factor allows for a peak that lies between the points of the grid.
    return 1 - 1.001 * max(float(differing_chance(fills, ratios, jaccard).max()), 0.0)


@dataclass(frozen=True)
class Folding(FilteredMethod[Dataset]):
    """Proposes the pairs whose folded bits agree in all the rows of some band, at the level of the larger set."""

    banding: Banding
    least_jaccard: float

    name = "folding"
    strategy = "banded bits of folded sets"
    scratch_per_record = 24

    @classmethod
    def estimate(cls, problem: HashingProblem, selector: PlanSelector) -> PlanCandidate:
        least = problem.measure.collision_law()

        def variants() -> Iterator[Estimate]:
            for pool in _POOLS:
                for rows in _ROWS:
                    banding = fewest_bands(bit_agreement(least), rows, pool, problem.miss_budget)
                    if banding is None:
                        break
                    yield cls(pool, problem.alpha, problem.strategy.seed, banding, least)._estimate(problem)

        return PlanCandidate(0.0, lambda: selector.shortlist(variants()))

    def _estimate(self, problem: HashingProblem) -> Estimate:
        bands, rows = self.banding.bands, self.banding.rows
        records = problem.records * self._levels_per_record
        # The two sizes are taken to be equal.
        differing = differing_chance(_USUAL_FILL, 1.0, problem.agreement.shares)
        in_band, bit_law = (1 - differing) ** rows, (bit_agreement(self.least_jaccard), differing)
        counts = problem.meeting_counts(self.hashes, bands * in_band, 1 - (1 - in_band) ** bands, bit_law)
        words = min(rows, self.hashes // 64)
        counts |= {
            "folded_tokens": problem.tokens * self._levels_per_record,
            "folded_bits": records * self.hashes,
            "keys": records * bands,
            "far_keys": records * bands * spill(records * self.hashes / 8),
            "key_words": records * bands * words,
            "members": min(2 * counts["steps"], records * bands),
            "checks": counts["repeats"] * words / max(bit_agreement(self.least_jaccard) ** rows, 1 / bands),
        }
        return Estimate(self, _MODEL, counts)

    @property
    def _levels_per_record(self) -> float:
        return 2 + min(-_LEVELS_PER_OCTAVE * math.log2(self.least_jaccard), 10)

    def miss(self, measure: HashedMeasure) -> float:
        return self.banding.miss(bit_agreement(measure.collision_law()))

    def limits(self, measure: HashedMeasure) -> FilterLimits:
        return calibrate(bit_agreement(measure.collision_law()), self.alpha, self.hashes)

    def memory(self, dataset: Dataset) -> Memory:
        return Memory(*(self._levels_per_record * size for size in super().memory(dataset)))

    def parameters(self) -> Parameters:
        return {"bands": self.banding.bands, "rows": self.banding.rows, **super().parameters()}

    def search(self, dataset: Dataset, measure: HashedMeasure, context: Context) -> Search:
        levels = np.searchsorted(_LARGEST_SIZES, dataset.sizes)
        members, limits, items = self.banding.members(self.seed), self.limits(measure), []
        for level in np.unique(levels).tolist():
            smallest = int(dataset.sizes[levels == level].min()) * measure.collision_law() - SLACK
            positions = np.flatnonzero((levels <= level) & (dataset.sizes >= smallest)).astype(np.uint32)
            part = dataset.take(positions)
            family = FoldedBits(self.hashes, self.seed, _FULLEST / int(_LARGEST_SIZES[level]))
            bits = sketch_dataset(part, family, 1, context).bits
            for rows, right_start in _joins(levels[positions] == level, part.right_start):
                sketches = pack(bits[rows], 1)
                bands = band_masks(sketches, members)
                search = search_buckets(bands, make_filter(sketches.bits, limits), right_start)
                items += [(search, item, positions[rows]) for item in search.work_items]
        return Search(items, lambda item: _renumbered(*item))


def _joins(is_native: Array, right_start: int) -> Iterator[tuple[Array, int]]:
    """Yield the rows and the `right_start` of up to two joins, which cover every pair with a set of this level.

    Pairs of two smaller sets are left out, since such sets have few ones and would agree in most bands.
    """
    native, smaller = np.flatnonzero(is_native), np.flatnonzero(~is_native)
    if right_start < 0:
        yield native, -1
        sides = [(native, smaller)]
    else:
        sides = [
            (native[native < right_start], np.arange(right_start, len(is_native))),
            (smaller[smaller < right_start], native[native >= right_start]),
        ]
    for left, right in sides:
        if len(left) and len(right):
            yield np.concatenate((left, right)), len(left)


def _renumbered(search: Search, item: object, positions: Array) -> Iterator[CandidateBatch]:
    """Yield the candidates of one level's work item, as positions in the whole dataset."""
    for found in search.candidates(item):
        yield found._replace(pairs=Pairs(positions[found.pairs.left], positions[found.pairs.right]))
