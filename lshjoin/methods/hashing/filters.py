"""Locality-sensitive filtering with Gaussian filters and tensoring (Christiani, chapter 3).

A filter is a Gaussian direction, and holds the unit vectors whose projection on it passes a level. A collection is a
few words of filters, and two records agree in it if they share one. A band is several collections from a pool, and
has a bucket for each choice of one filter from each. So a record lies in several buckets of a band, or in none.
"""

import functools
import itertools
import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.measures.abilities import HashedMeasure
from lshjoin.methods.base import CandidateBatch, Memory, Parameters, Search, resume
from lshjoin.methods.costs import Counts, Estimate
from lshjoin.methods.hashing.banding import Banding, fewest_bands
from lshjoin.methods.hashing.base import FilteredMethod
from lshjoin.methods.hashing.keyed import KeyedMethod, RecordKeys
from lshjoin.methods.hashing.problem import HashingProblem
from lshjoin.methods.hashing.sketch_filter import SketchFilter, head_space, make_filter
from lshjoin.methods.hashing.spheres import SPHERES, Sphere
from lshjoin.methods.hashing.tensors import Tensors, compare_buckets, list_entries
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.runtime.mixing import random_words
from lshjoin.runtime.threads import PerThread
from lshjoin.sketches.packed import sketch_dataset

_MODEL = "bands"
# A variant has a shape, (words in a collection, collections in the pool), and a mean number of filters in each
# collection that hold a record.
_SHAPES = ((1, 16), (1, 32), (2, 16), (1, 64), (2, 32), (4, 16), (2, 64), (4, 32))
_USUAL_FILTERS = (1, 1.4, 2, 2.8, 4, 6, 10, 16, 32)
_MAX_BUCKETS_PER_BAND = 40  # for a record, on average; a thread holds one band's entries
_TABLE_MARGIN = 0.995  # The directions come from finite tables, whose tails are a little light.


def shared_filter_chance(cosines: Array | float, level: float, other_level: float, nodes: int = 256) -> Array:
    """The chance that two unit vectors with these cosines pass the two levels of one filter.

    That is a corner of the bivariate normal law, which Sheppard's formula gives as an integral over an angle.
    """
    ends = np.arcsin(np.clip(cosines, -1, 1))[..., None]
    angles = ends * (np.arange(nodes) + 0.5) / nodes
    numerators = level**2 + other_level**2 - 2 * level * other_level * np.sin(angles)
    exponents = numerators / (2 * np.cos(angles) ** 2)
    integrals = (ends * np.exp(-exponents)).mean(axis=-1) / (2 * math.pi)
    return np.asarray(np.maximum(_tail(level) * _tail(other_level) + integrals, 0))


def _tail(level: float) -> float:
    """The chance that a standard normal value exceeds `level`."""
    return math.erfc(level / math.sqrt(2)) / 2


@dataclass(frozen=True)
class Filters(FilteredMethod[Dataset], KeyedMethod[HashedMeasure]):
    """Proposes the pairs that share a filter in each collection of some band.

    An index's records must pass `level`, and its queries `query_level`. In a join, the two are equal.
    """

    banding: Banding  # Its hashes are collections.
    words: int  # of 64 filters, in each collection
    level: float
    query_level: float
    mapping_loss: float  # the chance that mapping a pair to the sphere leaves it under the least cosine

    name = "filters"
    strategy = "Gaussian filters"
    scratch_per_record = 0

    @classmethod
    def estimate(cls, problem: HashingProblem, selector: PlanSelector) -> PlanCandidate:
        return PlanCandidate(0.0, lambda: selector.shortlist(cls.variants(problem, 0.0)))

    @classmethod
    def variants(cls, problem: HashingProblem, tradeoff: float) -> Iterator[Estimate]:
        """Estimate each variant that reaches the recall. A higher `tradeoff` puts a query in fewer filters."""
        sphere = _sphere(problem.measure)
        loss = sphere.loss_share * problem.miss_budget
        cosine, cosines = sphere.least_cosine(loss), sphere.cosines(problem.agreement.shares)
        skew = max(cosine, 0.1) ** (tradeoff / 2)
        for words, usual in itertools.product(sorted({words for words, _ in _SHAPES}), _USUAL_FILTERS):
            middle = statistics.NormalDist().inv_cdf(1 - usual / (64 * words))
            level, query_level = (round(64 * middle * factor) / 64 for factor in (skew, 1 / skew))
            agreement = _collection_agreement(cosine, words, level, query_level)
            shared = 64 * words * shared_filter_chance(cosines, level, query_level, nodes=8)
            for pool in (pool for width, pool in _SHAPES if width == words):
                for rows in range(1, 32 // (64 * words - 1).bit_length() + 1):  # A bucket's key has 32 bits.
                    banding = fewest_bands(agreement, rows, pool, problem.miss_budget - loss)
                    if banding is None or usual**rows > _MAX_BUCKETS_PER_BAND:
                        break
                    for hashes in problem.pools[1::2] if problem.alpha else problem.pools[:1]:
                        test = hashes, problem.alpha, problem.strategy.seed
                        method = cls(*test, banding, words, level, query_level, loss)
                        yield Estimate(method, _MODEL, method._counts(problem, sphere, shared))

    def _counts(self, problem: HashingProblem, sphere: Sphere, shared: Array) -> Counts:
        """The work of a join. `shared` is the mean number of filters that pairs share in a collection, by agreement."""
        bands, rows = self.banding.bands, self.banding.rows
        met = 1 - (1 - (-np.expm1(-shared)) ** rows) ** bands
        counts = problem.meeting_counts(self.hashes, bands * shared**rows, met)
        keys = problem.records * self.keys_per_record(for_queries=True)
        counts |= problem.hashing_counts(self.hashes)
        for name, count in sphere.counts(problem, self.filters).items():
            counts[name] = counts.get(name, 0) + count
        return counts | {
            "filter_visits": problem.records * bands * rows,
            "filter_keys": keys,
            "members": min(2 * counts["steps"], keys),
            "checks": counts["repeats"] * (self.filters / 64 + bands / 2),
        }

    @property
    def filters(self) -> int:
        """The number of filters that each record is tried in."""
        return 64 * self.words * self.banding.hashes

    def keys_per_record(self, for_queries: bool = False) -> float:
        """The mean number of buckets that a record lies in."""
        usual = 64 * self.words * _tail(self.query_level if for_queries else self.level)
        return float(self.banding.bands * usual**self.banding.rows)

    def miss(self, measure: HashedMeasure) -> float:
        cosine = _sphere(measure).least_cosine(self.mapping_loss)
        agreement = _collection_agreement(cosine, self.words, self.level, self.query_level)
        return self.banding.miss(agreement) + self.mapping_loss

    def memory(self, dataset: Dataset) -> Memory:
        held, per_thread = super().memory(dataset)
        entries = dataset.records * self.keys_per_record() / self.banding.bands
        return Memory(held + dataset.records * self.filters / 8, per_thread + 60 * entries)

    def parameters(self) -> Parameters:
        query_level = {} if self.level == self.query_level else {"query_level": self.query_level}
        shape = {"filters": self.filters, "bands": self.banding.bands, "rows": self.banding.rows}
        return {**shape, "level": self.level, **query_level, **super().parameters()}

    def to_json(self) -> Report:
        tensors = {"bands": self.banding.bands, "rows": self.banding.rows, "pool": self.banding.pool}
        levels = {"level": self.level, "query_level": self.query_level, "mapping_loss": self.mapping_loss}
        test = {"hashes": self.hashes, "alpha": self.alpha, "seed": self.seed}
        return {**test, "tensors": tensors, "words": self.words, **levels}

    @classmethod
    def from_json(cls, stored: Report) -> Self:
        banding = Banding(*(stored["tensors"][key] for key in ("bands", "rows", "pool")))
        rest = (stored[key] for key in ("words", "level", "query_level", "mapping_loss"))
        return cls(stored["hashes"], stored["alpha"], stored["seed"], banding, *rest)

    def keyed(
        self, dataset: Dataset, measure: HashedMeasure, context: Context, for_queries: bool
    ) -> RecordKeys:
        tensors = self._tensors(dataset, measure, self.query_level if for_queries else self.level, context)

        def entries(part: slice) -> Array:
            expected = int(1.2 * self.keys_per_record(for_queries) * (part.stop - part.start))
            return list_entries(tensors, range(self.banding.bands), part, np.empty(expected, np.uint64))

        return RecordKeys(entries, self._sketch_filter(dataset, measure, context))

    def search(self, dataset: Dataset, measure: HashedMeasure, context: Context) -> Search:
        tensors = self._tensors(dataset, measure, self.level, context)
        sketch_filter, everyone = self._sketch_filter(dataset, measure, context), slice(0, dataset.records)
        usual = int(dataset.records * self.keys_per_record() / self.banding.bands)
        space = PerThread(lambda: (np.empty(2 * usual, np.uint64), head_space(dataset.records)))

        def candidates(band: int) -> Iterator[CandidateBatch]:
            room, heads = space.value
            entries = list_entries(tensors, range(band, band + 1), everyone, room)
            entries.sort()
            members = entries.astype(np.uint32)
            arguments = tensors, band, entries, members, sketch_filter, dataset.right_start, heads
            compare = functools.partial(compare_buckets, *arguments)
            for found in resume(compare, 0, len(entries), dataset.records):
                yield found._replace(candidates=found.steps)

        return Search(range(self.banding.bands), candidates)

    def _tensors(self, dataset: Dataset, measure: HashedMeasure, level: float, context: Context) -> Tensors:
        family = _sphere(measure).filters(self.filters, int(random_words(self.seed, "filters", 1)[0]), level)
        masks = sketch_dataset(dataset, family, 1, context).bits.reshape(-1, self.banding.hashes, self.words)
        members = self.banding.members(self.seed)
        needs = np.bitwise_or.reduce(np.uint64(1) << members.astype(np.uint64), axis=1)
        return Tensors(masks, members, needs, random_words(0, "filter bands", len(members)))

    def _sketch_filter(self, dataset: Dataset, measure: HashedMeasure, context: Context) -> SketchFilter:
        family = measure.hash_family(self.hashes, self.seed)
        bits = sketch_dataset(dataset, family, min(family.hash_bits, 8), context).bits
        return make_filter(bits, self.limits(measure))


def _sphere(measure: HashedMeasure) -> Sphere:
    return SPHERES[measure.family](measure)


def _collection_agreement(cosine: float, words: int, level: float, query_level: float) -> float:
    """The chance that a pair with this cosine shares a filter in one collection."""
    return 1 - (1 - _TABLE_MARGIN * float(shared_filter_chance(cosine, level, query_level))) ** (64 * words)
