"""Estimating the exact methods for dense rows and for distances, on the sample."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lshjoin.data.dense_vectors import Dataset, DenseVectors
from lshjoin.measures.distances import Hamming
from lshjoin.methods.costs import Counts, Estimate, seconds_for, spill
from lshjoin.methods.sample import draw_sample
from lshjoin.methods.selection import PlanCandidate, PlanSelector
from lshjoin.methods.tokens.positional_index import PositionalPrefixIndex
from lshjoin.methods.trials import ExactProblem, count_search, index_entrant
from lshjoin.methods.vectors.folding import full_words
from lshjoin.methods.vectors.multi_index import MultiIndexHashing
from lshjoin.methods.vectors.tile_scan import TileScan, has_floats
from lshjoin.methods.vectors.tiles import TILE
from lshjoin.methods.vectors.vector_scan import MAX_SAMPLED_VALUES, power_of, principal_axes, uses_products
from lshjoin.runtime.context import Context

_SCAN, _BLOCKS = "tile scan", "bit blocks"
_HEADS = sorted(size << power for power in range(2, 11) for size in (2, 3))
_FOLDS = (1, 2, 4, 8, 16, 32)
_TRIED_TILES, _MIN_TILE = 24, 12
_MAX_BANDS = 3000
_BITS_PER_DIFFERENCE = 24  # a fold this wide leaves each block enough bits to tell records apart
_MAX_AXIS_ROWS = 2048
_AXES_SECONDS = 1e-9  # for each row, column and axis
_TRIAL_RETURN = 10


def row_entrants(problem: ExactProblem, selector: PlanSelector) -> list[PlanCandidate]:
    dataset, measure = problem.dataset, problem.measure
    entrants = (
        []
        if isinstance(dataset, DenseVectors)
        else [index_entrant(problem, selector, "first token", [PositionalPrefixIndex()])]
    )
    if isinstance(measure, Hamming):
        entrants.append(blocks_entrant(problem, selector))
    if isinstance(dataset, DenseVectors) or isinstance(measure, Hamming):
        entrants.append(
            PlanCandidate(seconds_for(_SCAN, {"records": dataset.records}), lambda: _scans(problem, selector))
        )
    return entrants


def count_pairs(dataset: Dataset) -> float:
    left = dataset.right_start
    return float(left * (dataset.records - left)) if dataset.two_sided else dataset.records**2 / 2


def scan_counts(dataset: Any, measure: Any, method: TileScan, pairs: float) -> Counts:
    """The work of a scan that looks at so many pairs, but for its candidates."""
    if not has_floats(dataset):
        return {"records": dataset.records, "pairs": pairs, "words": pairs * method.head}
    values = dataset.records * dataset.vector_type.width
    return {
        "records": dataset.records,
        "values": values,
        "rotations": 0 if method.axes is None else values * method.head,
        "pairs": pairs,
        "products" if uses_products(measure, method.head) else "differences": pairs * method.head,
    }


def whole_scan_seconds(dataset: Dataset, measure: Any) -> float:
    return seconds_for(_SCAN, scan_counts(dataset, measure, TileScan.whole(dataset), count_pairs(dataset)))


def _scan_variants(problem: ExactProblem) -> list[TileScan]:
    """From the shortest head to the whole row."""
    dataset: Any = problem.dataset
    whole, axes = TileScan.whole(dataset), None
    heads = [head for head in (_HEADS if has_floats(dataset) else _FOLDS) if head <= 0.8 * whole.head]
    if heads and has_floats(dataset) and power_of(problem.measure) == 2:
        # Not the sample that judges the axes, or they would seem to hold more of each row than they do.
        rows = min(_MAX_AXIS_ROWS, MAX_SAMPLED_VALUES / whole.head)
        others = draw_sample(dataset, min(6, rows / math.sqrt(dataset.records)), problem.seed + 1).dataset
        work = others.records * whole.head * min(others.records, whole.head)
        if _TRIAL_RETURN * _AXES_SECONDS * work < whole_scan_seconds(dataset, problem.measure):
            axes = principal_axes(others)
            heads = [head for head in heads if head <= axes.shape[1]]
    return [*(TileScan(head, axes) for head in heads), whole]


def _scans(problem: ExactProblem, selector: PlanSelector) -> Iterator[Estimate]:
    dataset, measure, sample = problem.dataset, problem.measure, problem.sample
    shares: dict[bool, float] = {}  # the boxes depend on the axes, but not on the head
    for method in _scan_variants(problem):
        if (is_rotated := method.axes is not None) not in shares:
            shares[is_rotated] = _visited_share(problem, method)
        pairs = max(shares[is_rotated] * count_pairs(dataset), TILE * dataset.records)
        start = Estimate(method, _SCAN, scan_counts(dataset, measure, method, pairs))
        if start.seconds < selector.seconds_to_beat:
            search = method.search(sample.dataset, measure, Context(1))
            # A head that is too short shows within a few tiles, where counting stops.
            limit = min(
                selector.seconds_to_beat,
                math.inf if method == TileScan.whole(dataset) else 2 * whole_scan_seconds(dataset, measure),
            )
            yield count_search(limit, start, search, sample.dataset, sample.pair_scale, {})


def _visited_share(problem: ExactProblem, method: TileScan) -> float:
    """The share of the pairs of tiles whose boxes are near, from smaller tiles of the sample."""
    sample = problem.sample.dataset
    tile = max(TILE * sample.records // problem.dataset.records, _MIN_TILE)
    space = method.space(sample, problem.measure, Context(1), tile)
    near = possible = 0
    for own in range(0, space.left_tiles, space.left_tiles // _TRIED_TILES + 1):
        rows = space.rows(own)
        near += len(
            space.near_tiles(own, np.full(rows.stop - rows.start, float(problem.measure.threshold)))[0]
        )
        possible += len(space.edges) - 1 - (space.left_tiles if sample.two_sided else own)
    return near / max(possible, 1)


def blocks_entrant(
    problem: ExactProblem, selector: PlanSelector, most_bands: int = _MAX_BANDS
) -> PlanCandidate:
    dataset, measure, sample = problem.dataset, problem.measure, problem.sample
    radius = int(min(measure.reach, most_bands))
    words = min(max(_BITS_PER_DIFFERENCE * (radius + 1) // 64, 4), full_words(dataset))

    def banding_counts(bands: int) -> Counts:
        keys = dataset.records * bands
        counts = {"keys": keys, "far_keys": keys * spill(32 * dataset.records), "key_words": keys * words}
        return counts | {"tokens": sample.total(sample.dataset.verifying_work)}

    def trial() -> Iterator[Estimate]:
        for blocks in range(radius + 1, 64 * words + 1):
            if (bands := math.comb(blocks, radius)) > most_bands:
                return
            start = Estimate(MultiIndexHashing(blocks, words), _BLOCKS, banding_counts(bands))
            if start.seconds >= selector.seconds_to_beat:
                return
            search = start.method.search(sample.dataset, measure, Context(1))
            yield (
                estimate := count_search(
                    selector.seconds_to_beat, start, search, sample.dataset, sample.pair_scale, {"steps": 1}
                )
            )
            if radius == 0 or (
                not selector.thorough and estimate.complete and estimate.seconds < 2 * start.seconds
            ):
                return

    return PlanCandidate(seconds_for(_BLOCKS, banding_counts(radius + 1)), trial)
