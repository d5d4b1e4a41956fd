"""One pass over any number of pairs, which keeps their histogram and a seeded sample from each part of it."""

import math
from typing import NamedTuple

import numpy as np

from lshjoin.data.pairs import ScoredPairs, pair_keys
from lshjoin.runtime.jit import Array
from lshjoin.runtime.mixing import mix_array, random_words

PAIRS_PER_BAND = 8
_DIGITS = 4  # A bin is this many decimal digits finer than the largest score.
_HALF = 10**_DIGITS  # There are so many bins on each side of 0.
_MAX_BARS, _MAX_BANDS = 100, 10
_SLACK = 1e-7  # A score within this share of a bin under an edge counts as reaching it, despite rounding.


class Span(NamedTuple):
    """The pairs whose scores are at least `low` and under `high`, with a sample of them."""

    low: float
    high: float
    pairs: int
    sample: ScoredPairs
    is_one_score: bool  # All the pairs score `low`, as whole distances do, and as the best score does.


class ScoreSample:
    """Counts pairs by their score. Neither the counts nor the sample depend on the order of the pairs."""

    def __init__(self, seed: int) -> None:
        self._salt, self._exponent = random_words(seed, "review", 1)[0], -300
        self._counts, self._kept = np.zeros(2 * _HALF + 1, np.int64), ScoredPairs.with_capacity(0)
        # Each pair draws a seeded random number, and is kept only if that is at most its bin's cutoff.
        self._cutoffs = np.full(len(self._counts), 2**64 - 1, np.uint64)
        self._are_whole, self._highest = True, -math.inf
        self.unscored, self.lowest = 0, math.inf

    @property
    def pairs(self) -> int:
        """The number of pairs that have a score."""
        return int(self._counts.sum())

    def add(self, pairs: ScoredPairs) -> None:
        """Take in further pairs. Those whose score is not a finite number are only counted."""
        if not (is_scored := np.isfinite(pairs.scores)).all():
            pairs, self.unscored = pairs.part(is_scored), self.unscored + int((~is_scored).sum())
        self._widen(float(np.abs(pairs.scores).max(initial=0)))
        self._are_whole = self._are_whole and bool((pairs.scores == np.rint(pairs.scores)).all())
        self._highest = float(pairs.scores.max(initial=self._highest))
        self.lowest = float(pairs.scores.min(initial=self.lowest))
        bins = self._bins(pairs.scores)
        self._counts += np.bincount(bins, minlength=len(self._counts))
        new = pairs.part(np.flatnonzero(self._draws(pairs) <= self._cutoffs[bins]))
        self._kept = self._lowest(ScoredPairs.concatenate((self._kept, new)), 1)
        bins = self._bins(self._kept.scores)
        lasts = np.flatnonzero(bins[PAIRS_PER_BAND - 1 :] == bins[: max(len(bins) - PAIRS_PER_BAND + 1, 0)])
        self._cutoffs[bins[lasts]] = self._draws(self._kept)[lasts + PAIRS_PER_BAND - 1]

    def bars(self) -> list[Span]:
        """The histogram, from the lowest score up. Its edges are round numbers, and so can serve as thresholds."""
        return self._spans(_MAX_BARS)

    def bands(self) -> list[Span]:
        """A few wider spans, from the lowest score up, each with its sample."""
        return [span for span in self._spans(_MAX_BANDS) if span.pairs]

    def _spans(self, most: int) -> list[Span]:
        """Merge the filled range of bins into about `most` spans or fewer, whose width is a round number."""
        if not len(filled := np.flatnonzero(self._counts) - _HALF):
            return []
        least = 10 ** max(-self._exponent, 0) if self._are_whole and self._exponent > -_DIGITS - 1 else 1
        widths = (factor * 10**power for power in range(_DIGITS + 1) for factor in (1, 2, 5))
        width = next(w for w in widths if w >= least and filled[-1] // w - filled[0] // w <= most)
        sample = self._lowest(self._kept, width)
        places = (self._bins(sample.scores) - _HALF) // width
        counts = np.bincount(filled // width - filled[0] // width, self._counts[filled + _HALF])
        spans = []
        for place, count in enumerate(counts.tolist(), int(filled[0] // width)):
            low, high = self._score(place * width), self._score((place + 1) * width)
            is_one_score = low >= self._highest or (self._are_whole and high - low <= 1)
            spans.append(Span(low, high, int(count), sample.part(places == place), is_one_score))
        return spans

    def _score(self, bins: int) -> float:
        return float(f"{bins}e{self._exponent}")

    def _widen(self, largest: float) -> None:
        """Merge the bins by tens until they reach this far from 0."""
        exponent = math.ceil(math.log10(largest) - 1e-12) - _DIGITS if largest else self._exponent
        if exponent > self._exponent:
            merged = np.arange(-_HALF, _HALF + 1) // 10 ** min(exponent - self._exponent, _DIGITS + 1) + _HALF
            self._counts = np.bincount(merged, self._counts, len(self._counts)).astype(np.int64)
            self._exponent, self._cutoffs[:] = exponent, 2**64 - 1

    def _bins(self, scores: Array) -> Array:
        bins = np.floor(scores / 10.0**self._exponent + _SLACK)
        return np.asarray(np.clip(bins, -_HALF, _HALF).astype(np.int64) + _HALF)

    def _draws(self, pairs: ScoredPairs) -> Array:
        return mix_array(pair_keys(pairs) + self._salt)

    def _lowest(self, pairs: ScoredPairs, width: int) -> ScoredPairs:
        """In each run of `width` bins, the distinct pairs with the lowest draws, in order of run and draw."""
        runs, draws = (self._bins(pairs.scores) - _HALF) // width, self._draws(pairs)
        order = np.lexsort((draws, runs))
        order = order[(np.diff(draws[order], prepend=~draws[order[:1]]) != 0)]
        ranks = np.arange(len(order)) - np.searchsorted(runs[order], runs[order])
        return pairs.part(order[ranks < PAIRS_PER_BAND])
