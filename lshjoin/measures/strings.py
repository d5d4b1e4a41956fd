"""The measures of strings. Each score is a ratio of whole numbers, so a threshold is decided exactly."""

import math
from fractions import Fraction
from typing import ClassVar, NamedTuple

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.data.strings import Strings, span_of
from lshjoin.measures.base import Measure, Verifier
from lshjoin.measures.bit_parallel import (
    PATTERN,
    Pattern,
    clear_pattern,
    count_edits,
    count_indels,
    jaro_matches,
    set_pattern,
)
from lshjoin.options.choices import ANY_RADIUS
from lshjoin.options.table import Expectation
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.simd import prefetch

LEVENSHTEIN, OSA, INDEL, JARO_WINKLER, HAMMING = range(5)
# Winkler's bonus is a tenth of what Jaro's score lacks for each equal first character, up to this many.
MAX_PREFIX = 4
_BONUS_FROM = 0.7
_SLACK = 1e-9


class Formula(NamedTuple):
    """Tells a kernel which measure to compute."""

    kind: int
    is_distance: bool


@helper
def _scale(formula: Formula, length: int, other: int) -> int:
    """The number that a similarity divides the edits by, which is the most that there can be."""
    return length + other if formula.kind == INDEL else max(length, other)


@helper
def most_edits(formula: Formula, length: int, other: int, floor: float) -> int:
    """The most edits with which strings of these lengths may reach the score `floor`, or -1 if they cannot."""
    if formula.kind == HAMMING and length != other:
        return -1
    scale = _scale(formula, length, other)
    return int(min(-floor if formula.is_distance else (1 - floor) * scale, scale) + _SLACK)


@helper
def score_bound(formula: Formula, length: int, other: int, common: int, prefix: int) -> float:
    """A bound on the score of strings of these lengths, which share `common` characters in any order."""
    if formula.kind == JARO_WINKLER:
        jaro = (common * (length + other) / (length * other) + 1) / 3 if common else 0.0
        bonus = 0.1 * min(prefix, common) * (1 - jaro) * (jaro > _BONUS_FROM - _SLACK)
        return jaro + bonus + _SLACK * (common > 0)
    if formula.kind == HAMMING and length != other:
        return -math.inf
    scale = _scale(formula, length, other)
    edits = scale - common * (2 if formula.kind == INDEL else 1)
    return -edits if formula.is_distance else (scale - edits) / scale


@helper
def common_prefix(text: Array, other: Array) -> int:
    """The number of equal first characters that count for Winkler's bonus."""
    prefix = 0
    while prefix < min(len(text), len(other), MAX_PREFIX) and text[prefix] == other[prefix]:
        prefix += 1
    return prefix


@helper
def _count_differences(text: Array, other: Array) -> int:
    differences = 0
    for place in range(np.uint64(len(text))):
        differences += text[place] != other[place]
    return differences


@helper
def score_ratio(
    formula: Formula, pattern: Pattern, text: Array, other: Array, floor: float
) -> tuple[int, int]:
    """The score of `other` with the pattern `text`, as (numerator, denominator). Under `floor`, it may be inexact."""
    length, other_len = len(text), len(other)
    if formula.kind == HAMMING:
        # Strings of unequal length score minus infinity, so that no radius makes them a pair.
        return (-_count_differences(text, other), 1) if length == other_len else (-1, 0)
    if formula.kind == JARO_WINKLER:
        matches, swaps = jaro_matches(pattern, text, other)
        if matches == 0:
            return 0, 1
        above = matches * matches * (length + other_len) + (matches - swaps) * length * other_len
        below = 3 * matches * length * other_len
        # RapidFuzz decides this in floating point, which matters where Jaro's score is exactly 0.7.
        has_bonus = (matches / length + matches / other_len + (matches - swaps) / matches) / 3 > _BONUS_FROM
        return 10 * above + common_prefix(text, other) * has_bonus * (below - above), 10 * below
    most, edits = most_edits(formula, length, other_len, floor), abs(length - other_len)
    if edits <= most and formula.kind == INDEL:
        edits = count_indels(pattern, length, other, most)
    elif edits <= most:
        edits = count_edits(pattern, length, other, most, formula.kind == OSA)
    scale = _scale(formula, length, other_len)
    return (-edits, 1) if formula.is_distance else (scale - edits, scale)


class StringMeasure(Measure):
    """A measure of two strings of code points."""

    kinds = frozenset({"strings"})
    bounds = frozenset({"edits", "common characters"})
    computes: ClassVar[int]

    @classmethod
    def expectation(cls) -> Expectation:
        return "strings"

    @classmethod
    def form_for(cls, threshold: Fraction) -> type[Measure]:
        return _DISTANCES[cls.name] if threshold <= 0 else cls

    @property
    def formula(self) -> Formula:
        """The measure, for a kernel."""
        return Formula(self.computes, self.is_distance)

    def least_step(self, dataset: Dataset) -> float:
        if self.computes == JARO_WINKLER:
            return 0.0
        # No similarity has a denominator above the sum of two lengths.
        return 1.0 if self.is_distance else 1 / (2 * int(dataset.sizes.max(initial=1))) ** 2

    def verifier(self, dataset: Dataset) -> Verifier:
        assert isinstance(dataset, Strings)  # It is the only kind that these measures take.
        floor = float(self.threshold)

        def verify(pairs: Pairs) -> ScoredPairs:
            ratios = np.empty((len(pairs.left), 2), np.int64)
            kept = ScoredPairs.with_capacity(len(pairs.left))
            count = _verify(dataset, self.formula, floor, PATTERN.value, pairs, kept, ratios)
            return self._without_near_misses(kept.part(slice(count)), ratios[:count])

        return verify

    def _without_near_misses(self, pairs: ScoredPairs, ratios: Array) -> ScoredPairs:
        """Drop the pairs that are under the threshold, although both round to the same float."""
        if max(int(ratios[:, 1].max(initial=0)), 1) * self.threshold.denominator < 1 << 36:
            return pairs  # Two such fractions that differ are too far apart for that.
        is_kept = pairs.scores != float(self.threshold)
        for place in np.flatnonzero(~is_kept).tolist():
            is_kept[place] = Fraction(*ratios[place].tolist()) >= self.threshold
        return pairs.part(is_kept)


class Levenshtein(StringMeasure):
    """1 less the insertions, deletions and substitutions, divided by the longer length."""

    name = "levenshtein"
    computes = LEVENSHTEIN

    @property
    def min_size_ratio(self) -> float:
        return max(float(self.threshold), 0.0)


class Osa(Levenshtein):
    """Optimal string alignment: Levenshtein's measure, in which swapping two neighbours is one edit."""

    name = "osa"
    computes = OSA


class Indel(StringMeasure):
    """1 less the insertions and deletions, divided by the sum of the lengths."""

    name = "indel"
    computes = INDEL

    @property
    def min_size_ratio(self) -> float:
        return max(float(self.threshold / (2 - self.threshold)), 0.0)


class JaroWinkler(StringMeasure):
    """Jaro's similarity, with Winkler's bonus for a common prefix where that is over 0.7."""

    name = "jaro-winkler"
    computes = JARO_WINKLER
    bounds = frozenset({"common characters"})

    @property
    def min_size_ratio(self) -> float:
        # At best the shorter string is a prefix of the longer, for a score of 0.8 and a fifth of the ratio.
        return max(5 * float(self.threshold) - 4 - _SLACK, 0.0)


class EditDistance(StringMeasure):
    """The number of edits themselves. The threshold is minus the radius."""

    is_distance = True
    best_score = 0.0
    loosest = -ANY_RADIUS

    def nearby_thresholds(self) -> list[Fraction]:
        return sorted({self.threshold, *map(Fraction, map(math.ceil, super().nearby_thresholds()))})


class LevenshteinDistance(EditDistance, Levenshtein):
    """The insertions, deletions and substitutions."""


class OsaDistance(EditDistance, Osa):
    """The insertions, deletions, substitutions and swaps of two neighbours."""


class IndelDistance(EditDistance, Indel):
    """The insertions and deletions."""


class StringHamming(EditDistance):
    """The positions at which two strings of one length differ. Strings of unequal length are in no pair."""

    name = "hamming"
    computes = HAMMING
    min_size_ratio = 1.0


_DISTANCES: dict[str, type[Measure]] = {
    measure.name: measure for measure in (LevenshteinDistance, OsaDistance, IndelDistance, StringHamming)
}


@kernel
def _verify(
    strings: Strings,
    formula: Formula,
    floor: float,
    pattern: Pattern,
    pairs: Pairs,
    kept: ScoredPairs,
    ratios: Array,
) -> int:
    """Write the pairs of one block whose rounded score reaches `floor` to `kept`, and their exact ones to `ratios`."""
    count, last = 0, len(pairs.left) - 1
    for pair in range(last + 1):
        record, partner = pairs.left[pair], pairs.right[pair]
        prefetch(strings.starts, pairs.right[min(pair + 12, last)])
        prefetch(strings.sizes, pairs.right[min(pair + 12, last)])
        prefetch(strings.characters, strings.starts[pairs.right[min(pair + 6, last)]])
        text = strings.characters[span_of(strings, record)]
        if pair == 0 or record != pairs.left[pair - 1]:
            set_pattern(pattern, text)
        other = strings.characters[span_of(strings, partner)]
        above, below = score_ratio(formula, pattern, text, other, floor)
        if pair == last or record != pairs.left[pair + 1]:
            clear_pattern(pattern, text)
        if above / below >= floor and (
            len(strings.blocks) == 0 or strings.blocks[record] == strings.blocks[partner]
        ):
            kept.left[count], kept.right[count], kept.scores[count] = record, partner, above / below
            ratios[count, 0], ratios[count, 1] = above, below
            count += 1
    return count
