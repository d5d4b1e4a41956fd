"""A seeded sample of the records, and the factors that scale its counts up to the whole input."""

import math
from typing import Generic, NamedTuple

import numpy as np

from lshjoin.methods.base import DatasetType
from lshjoin.runtime.jit import Array
from lshjoin.runtime.mixing import random_words


class Sample(NamedTuple, Generic[DatasetType]):
    """Some records of a dataset, and the factors by which their counts stand for the whole."""

    dataset: DatasetType
    positions: Array  # of the sampled records in the whole dataset
    record_scales: Array  # how many records each stands for
    pair_scale: float  # how many pairs a pair of them stands for

    def total(self, by_record: Array) -> float:
        """An estimate of the sum, over all records, of a quantity known for the sampled ones."""
        return float((by_record * self.record_scales).sum())


def draw_sample(dataset: DatasetType, per_root: float, seed: int) -> Sample[DatasetType]:
    """Draw a seeded sample of about `per_root * sqrt(dataset.records)` records from each side."""
    positions, scales, pair_scale = sample_positions(dataset.records, dataset.right_start, per_root, seed)
    return Sample(dataset.take(positions), positions, scales, pair_scale)


def sample_positions(
    records: int, right_start: int, per_root: float, seed: int
) -> tuple[Array, Array, float]:
    """The `positions`, `record_scales` and `pair_scale` of a `Sample`, without the records themselves.

    It draws about `per_root * sqrt(records)` records from each side, evenly spread. The sample then has a fixed
    number of pairs for each input record, so trying a quadratic method on it takes linear time.
    """
    wanted = math.ceil(per_root * math.sqrt(records))
    positions, scales = [], []
    for side in [range(records)] if right_start < 0 else [range(right_start), range(right_start, records)]:
        count = min(wanted, len(side))
        edges = np.arange(count + 1) * len(side) // max(count, 1)
        draws = (random_words(seed, f"sample {side.start}", count) >> np.uint64(1)).astype(np.int64)
        positions.append(side.start + edges[:-1] + draws % np.diff(edges))
        scales.append(len(side) / max(count, 1))
    return np.concatenate(positions), np.repeat(scales, list(map(len, positions))), scales[0] * scales[-1]
