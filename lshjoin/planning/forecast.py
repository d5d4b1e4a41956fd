"""How many pairs several thresholds would give, from an exact join of a sample."""

import dataclasses
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.measures.base import Measure
from lshjoin.options.table import Strategy
from lshjoin.planning.planner import plan_join
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.mixing import random_words

_SECONDS = 1.0  # by the planner's estimate
_MAX_RECORDS = 500_000


class Forecast(NamedTuple):
    """The number of pairs to expect at one threshold."""

    threshold: Fraction
    pairs: float
    error: float  # two standard errors; 0 where every record was joined


def forecast_pairs(
    dataset: Dataset, groups: DuplicateGroups, measure: Measure, seed: int, context: Context
) -> list[Forecast]:
    """Forecast the number of pairs at each of the measure's `nearby_thresholds`.

    A record with many copies is sampled more often, and each pair counts for the inverse of its chance
    (Horvitz and Thompson). Pairs of identical records are counted exactly.
    """
    thresholds = measure.nearby_thresholds()
    measure = dataclasses.replace(measure, threshold=thresholds[0])
    dataset = dataset.take(np.flatnonzero(measure.can_pair(dataset)))
    copies = np.diff(groups.offsets)[dataset.groups]
    chances = np.minimum(_affordable_share(dataset, measure, seed) * copies, 1.0)
    drawn = np.flatnonzero(random_words(seed, "forecast", dataset.records) / 2.0**64 <= chances)
    scales = (copies / chances)[drawn]
    by_record = _pairs_by_record(dataset.take(drawn), scales, measure, thresholds, seed, context)
    identical = 0 if dataset.two_sided else groups.count_pairs(measure.directed)
    # A pair that the sample happened to leave out would have counted this much.
    unseen = 1 / chances.min(initial=1.0) ** 2 - 1
    errors = [2 * math.sqrt(((1 - chances[drawn]) * sums**2).sum() + unseen**2) for sums in by_record]
    pairs = [identical + sums.sum() / 2 for sums in by_record]
    return list(map(Forecast, thresholds, pairs, errors))


def _affordable_share(dataset: Dataset, measure: Measure, seed: int) -> float:
    """The share of the records that can be joined exactly in about `_SECONDS`, up to `_MAX_RECORDS` of them."""
    seconds = plan_join(dataset, measure, Strategy(recall=1, seed=seed)).seconds
    return min(math.sqrt(_SECONDS / max(seconds, _SECONDS)), _MAX_RECORDS / max(dataset.records, 1))


def _pairs_by_record(
    sample: Dataset, scales: Array, measure: Measure, thresholds: list[Fraction], seed: int, context: Context
) -> Array:
    """For each threshold and sampled record, the number of its pairs, each weighted by both records' `scales`."""
    search = plan_join(sample, measure, Strategy(recall=1, seed=seed)).method.search(sample, measure, context)
    verify = measure.verifier(sample)
    sums = np.zeros((len(thresholds), sample.records))
    floors = np.array([float(threshold) for threshold in thresholds])
    for left, right, scores in context.stream(
        lambda item: (verify(found.pairs) for found in search.candidates(item)), search.work_items
    ):
        highest = np.searchsorted(floors, scores, "right") - 1
        for records in (left, right):
            np.add.at(sums.reshape(-1), highest * sample.records + records, scales[left] * scales[right])
    return np.cumsum(sums[::-1], axis=0)[::-1]
