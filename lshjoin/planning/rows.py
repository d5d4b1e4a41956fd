"""Estimating the exact methods for dense rows and for distances, on the sample."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lshjoin.candidates.bit_blocks import BitBlocks
from lshjoin.candidates.first_token import FirstToken
from lshjoin.candidates.folding import full_words
from lshjoin.candidates.tile_scan import TileScan, has_floats
from lshjoin.candidates.tiles import TILE
from lshjoin.candidates.vector_scan import MOST_SAMPLED_VALUES, power_of, principal_axes, uses_products
from lshjoin.measures.distances import Hamming
from lshjoin.planning.contest import Entrant, Standings
from lshjoin.planning.costs import Counts, Estimate, seconds_for, spill
from lshjoin.planning.exact import ExactProblem, count_search, index_entrant
from lshjoin.planning.sample import draw_sample
from lshjoin.records.points import Arranged, Points
from lshjoin.runtime.run import Run

_SCAN, _BLOCKS = "tile scan", "bit blocks"
_HEADS = sorted(size << power for power in range(2, 11) for size in (2, 3))
_FOLDS = (1, 2, 4, 8, 16, 32)
_TRIED_TILES, _LEAST_TILE = 24, 12
_MOST_BANDS = 3000
_BITS_PER_DIFFERENCE = 24  # a fold this wide leaves each block enough bits to tell records apart
_MOST_AXIS_ROWS = 2048
_AXES_SECONDS = 1e-9  # for each row, column and axis
_TRIAL_RETURN = 10


def row_entrants(problem: ExactProblem, standings: Standings) -> list[Entrant]:
    layout, measure = problem.layout, problem.measure
    entrants = (
        []
        if isinstance(layout, Points)
        else [index_entrant(problem, standings, "first token", [FirstToken()])]
    )
    if isinstance(measure, Hamming):
        entrants.append(blocks_entrant(problem, standings))
    if isinstance(layout, Points) or isinstance(measure, Hamming):
        entrants.append(
            Entrant(seconds_for(_SCAN, {"records": layout.records}), lambda: _scans(problem, standings))
        )
    return entrants


def count_pairs(layout: Arranged) -> float:
    left = layout.right_start
    return float(left * (layout.records - left)) if layout.two_sided else layout.records**2 / 2


def scan_counts(layout: Any, measure: Any, method: TileScan, pairs: float) -> Counts:
    """The work of a scan that looks at so many pairs, but for its candidates."""
    if not has_floats(layout):
        return {"records": layout.records, "pairs": pairs, "words": pairs * method.head}
    values = layout.records * layout.form.width
    return {
        "records": layout.records,
        "values": values,
        "rotations": 0 if method.axes is None else values * method.head,
        "pairs": pairs,
        "products" if uses_products(measure, method.head) else "differences": pairs * method.head,
    }


def whole_scan_seconds(layout: Arranged, measure: Any) -> float:
    return seconds_for(_SCAN, scan_counts(layout, measure, TileScan.whole(layout), count_pairs(layout)))


def _scan_variants(problem: ExactProblem) -> list[TileScan]:
    """From the shortest head to the whole row."""
    layout: Any = problem.layout
    whole, axes = TileScan.whole(layout), None
    heads = [head for head in (_HEADS if has_floats(layout) else _FOLDS) if head <= 0.8 * whole.head]
    if heads and has_floats(layout) and power_of(problem.measure) == 2:
        # Not the sample that judges the axes, or they would seem to hold more of each row than they do.
        rows = min(_MOST_AXIS_ROWS, MOST_SAMPLED_VALUES / whole.head)
        others = draw_sample(layout, min(6, rows / math.sqrt(layout.records)), problem.seed + 1).layout
        work = others.records * whole.head * min(others.records, whole.head)
        if _TRIAL_RETURN * _AXES_SECONDS * work < whole_scan_seconds(layout, problem.measure):
            axes = principal_axes(others)
            heads = [head for head in heads if head <= axes.shape[1]]
    return [*(TileScan(head, axes) for head in heads), whole]


def _scans(problem: ExactProblem, standings: Standings) -> Iterator[Estimate]:
    layout, measure, sample = problem.layout, problem.measure, problem.sample
    shares: dict[bool, float] = {}  # the boxes depend on the axes, but not on the head
    for method in _scan_variants(problem):
        if (is_rotated := method.axes is not None) not in shares:
            shares[is_rotated] = _visited_share(problem, method)
        pairs = max(shares[is_rotated] * count_pairs(layout), TILE * layout.records)
        start = Estimate(method, _SCAN, scan_counts(layout, measure, method, pairs))
        if start.seconds < standings.seconds_to_beat:
            search = method.search(sample.layout, measure, Run(1))
            # A head that is too short shows within a few tiles, where counting stops.
            limit = min(
                standings.seconds_to_beat,
                math.inf if method == TileScan.whole(layout) else 2 * whole_scan_seconds(layout, measure),
            )
            yield count_search(limit, start, search, sample.layout, sample.pair_scale, {})


def _visited_share(problem: ExactProblem, method: TileScan) -> float:
    """The share of the pairs of tiles whose boxes are near, from smaller tiles of the sample."""
    sample = problem.sample.layout
    tile = max(TILE * sample.records // problem.layout.records, _LEAST_TILE)
    space = method.space(sample, problem.measure, Run(1), tile)
    near = possible = 0
    for own in range(0, space.left_tiles, space.left_tiles // _TRIED_TILES + 1):
        rows = space.rows(own)
        near += len(
            space.near_tiles(own, np.full(rows.stop - rows.start, float(problem.measure.threshold)))[0]
        )
        possible += len(space.edges) - 1 - (space.left_tiles if sample.two_sided else own)
    return near / max(possible, 1)


def blocks_entrant(problem: ExactProblem, standings: Standings, most_bands: int = _MOST_BANDS) -> Entrant:
    layout, measure, sample = problem.layout, problem.measure, problem.sample
    radius = int(min(measure.reach, most_bands))
    words = min(max(_BITS_PER_DIFFERENCE * (radius + 1) // 64, 4), full_words(layout))

    def banding_counts(bands: int) -> Counts:
        keys = layout.records * bands
        counts = {"keys": keys, "far_keys": keys * spill(32 * layout.records), "key_words": keys * words}
        return counts | {"tokens": sample.total(sample.layout.verifying_work)}

    def trial() -> Iterator[Estimate]:
        for blocks in range(radius + 1, 64 * words + 1):
            if (bands := math.comb(blocks, radius)) > most_bands:
                return
            start = Estimate(BitBlocks(blocks, words), _BLOCKS, banding_counts(bands))
            if start.seconds >= standings.seconds_to_beat:
                return
            search = start.method.search(sample.layout, measure, Run(1))
            yield (
                estimate := count_search(
                    standings.seconds_to_beat, start, search, sample.layout, sample.pair_scale, {"steps": 1}
                )
            )
            if radius == 0 or (
                not standings.thorough and estimate.complete and estimate.seconds < 2 * start.seconds
            ):
                return

    return Entrant(seconds_for(_BLOCKS, banding_counts(radius + 1)), trial)
