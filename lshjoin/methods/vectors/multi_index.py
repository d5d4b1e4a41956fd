"""Exact search within a Hamming radius, by substrings of the bits (Manku, Jain and Das Sarma).

`r` differing bits spoil at most `r` substrings, so a pair agrees in all the others. Each choice of that many
substrings is a band, and the buckets are those of LSH.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.measures.distances import Distance
from lshjoin.methods.base import Memory, Search
from lshjoin.methods.costs import Counts, Estimate, seconds_for, spill
from lshjoin.methods.exact import ExactMethod, ExactProblem, count_search
from lshjoin.methods.hashing.buckets import BandedMethod, Bands, search_buckets
from lshjoin.methods.hashing.sketch_filter import FilterLimits, SketchFilter, make_filter
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.methods.vectors.xor_folding import fold, full_words
from lshjoin.runtime.context import Context, Report

_MODEL = "bit blocks"
_BITS_PER_DIFFERENCE = 24  # a fold this wide leaves each substring enough bits to tell records apart


@dataclass(frozen=True)
class MultiIndexHashing(ExactMethod[Dataset, Distance], BandedMethod[Distance]):
    """Folds each record to `words` words, and deals their bits out in turn to `blocks` substrings."""

    blocks: int
    words: int

    strategy = "blocks of bits"

    @classmethod
    def estimate(cls, problem: ExactProblem[Dataset, Distance], selector: PlanSelector) -> PlanCandidate:
        dataset, measure, sample = problem.dataset, problem.measure, problem.sample
        radius = int(min(measure.reach, problem.max_bands))
        words = min(max(_BITS_PER_DIFFERENCE * (radius + 1) // 64, 4), full_words(dataset))

        def banding_counts(bands: int) -> Counts:
            keys = dataset.records * bands
            counts = {"keys": keys, "far_keys": keys * spill(32 * dataset.records), "key_words": keys * words}
            return counts | {"tokens": sample.total(sample.dataset.verifying_work)}

        def trial() -> Iterator[Estimate]:
            for substrings in range(radius + 1, 64 * words + 1):
                if (bands := math.comb(substrings, radius)) > problem.max_bands:
                    return
                start = Estimate(cls(substrings, words), _MODEL, banding_counts(bands))
                if start.seconds >= (limit := selector.seconds_to_beat):
                    return
                search = start.method.search(sample.dataset, measure, Context(1))
                estimate = count_search(limit, start, search, sample.dataset, sample.pair_scale, {"steps": 1})
                yield estimate
                # More substrings make fewer collisions, which is no gain once the bands are most of the time.
                is_mostly_bands = estimate.complete and estimate.seconds < 2 * start.seconds
                if radius == 0 or (is_mostly_bands and not selector.thorough):
                    return

        return PlanCandidate(seconds_for(_MODEL, banding_counts(radius + 1)), trial)

    def memory(self, dataset: Dataset) -> Memory:
        return Memory(8 * (self.words + 4) * dataset.records, 100 * dataset.records)

    def to_json(self) -> Report:
        return {"blocks": self.blocks, "words": self.words}

    @classmethod
    def from_json(cls, stored: Report) -> Self:
        return cls(blocks=stored["blocks"], words=stored["words"])

    def banded(self, dataset: Dataset, measure: Distance, context: Context) -> tuple[Bands, SketchFilter]:
        radius, folded = int(measure.reach), fold(dataset, self.words)
        in_substring = np.arange(64 * self.words) % self.blocks == np.arange(self.blocks)[:, None]
        substrings = np.packbits(in_substring, axis=1, bitorder="little").view(np.uint64)
        choices = np.array(list(itertools.combinations(range(self.blocks), self.blocks - radius)))
        masks = np.bitwise_or.reduce(substrings[choices], axis=1)
        places = np.tile(np.arange(self.words, dtype=np.uint64), (len(masks), 1))
        return Bands(folded, places, masks), make_filter(folded, FilterLimits(radius, radius, 0.0))

    def search(self, dataset: Dataset, measure: Distance, context: Context) -> Search:
        return search_buckets(*self.banded(dataset, measure, context), dataset.right_start)
