"""Exact search among dense rows, a tile of records against a tile.

Near records are put in one tile, as in a k-d tree, and two tiles whose boxes are far apart are skipped. For
the others, a `Space` bounds every pair's closeness from above, and the pairs that reach a floor are proposed.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.pairs import Pairs
from lshjoin.methods.base import PAIRS_PER_CALL, CandidateBatch
from lshjoin.methods.costs import Counts
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.simd import less_mask, load, lowest_bit
from lshjoin.runtime.threads import PerThread

TILE = 256
LANES = 64
_CANDIDATES_PER_PARTNER = 8
_TILES_PER_RUN = 2  # their bounds stay in the second-level cache
_PAIRS_PER_YIELD = 1 << 24  # a scan yields after looking at this many pairs, so that Ctrl-C is prompt


class Space(ABC):
    """The records of `dataset` in tiles. Row `i` of a subclass's arrays is the record at `order[i]`."""

    def __init__(self, dataset: Dataset, corners: Array, tile: int) -> None:
        """`corners` has a few coordinates of each record, from which `_gaps` can bound a pair."""
        keys = dataset.block_keys()
        blocks = np.unique(keys, return_inverse=True)[1] if len(keys) else None
        sides = [side for side, _ in dataset.sides()]
        self.order = np.concatenate([_near_first(corners, blocks, side, tile) for side in sides])
        self.order = self.order.astype(np.uint32)
        firsts = [np.arange(side.start, side.stop, tile) for side in sides]
        self.edges = np.append(np.concatenate(firsts), dataset.records)
        self.left_tiles, self._two_sided = len(firsts[0]), dataset.two_sided
        self._lows, self._highs = self._boxes(corners)
        self._block_boxes = None if blocks is None else self._boxes(blocks)
        run = _TILES_PER_RUN * TILE * TILE
        self._scratch = PerThread(
            lambda: (np.empty(run, np.float32), Pairs(*np.empty((2, PAIRS_PER_CALL + run), np.uint32)))
        )

    @abstractmethod
    def _gaps(self, tile: int, others: slice) -> Array:
        """A lower bound on the gap between `tile` and each of the tiles `others`."""

    @abstractmethod
    def _limits(self, rows: slice, scores: Array) -> tuple[Array, float]:
        """Return each row's floor for `_bound`, and the widest gap at which a partner may still reach its `scores`."""

    @abstractmethod
    def _probes(self, rows: slice) -> Array:
        """The rows as `_bound` takes them, which `as_columns` gives."""

    @abstractmethod
    def _bound(self, probes: Array, rows: slice, bounds: Array) -> None:
        """Write `bounds[row, probe]`. `probes` has a column for each probe, padded to a multiple of `LANES`."""

    def _working(self) -> contextlib.AbstractContextManager[object]:
        """The context in which a thread scans a tile."""
        return contextlib.nullcontext()

    def rows(self, tile: int) -> slice:
        """The rows that make up this tile."""
        return slice(int(self.edges[tile]), int(self.edges[tile + 1]))

    def near_tiles(self, tile: int, scores: Array) -> tuple[Array, Array]:
        """The tiles that may hold a partner with these scores, and their gaps."""
        others = slice(self.left_tiles if self._two_sided else tile, len(self.edges) - 1)
        gaps = self._gaps(tile, others)
        is_near = gaps <= self._limits(self.rows(tile), scores)[1]
        if self._block_boxes is not None:
            lows, highs = self._block_boxes
            is_near &= (lows[others] <= highs[tile]) & (lows[tile] <= highs[others])
        return others.start + np.flatnonzero(is_near), gaps[is_near]

    def scan(self, tile: int, scores: Array, rising: bool) -> Iterator[CandidateBatch]:
        """Yield the pairs of a left tile that may reach its records' `scores`, which are by position in the dataset.

        If those scores are `rising`, the nearest tiles go first, and the scores are read again after each batch.
        """
        left, (bounds, pairs) = self.rows(tile), self._scratch.value
        positions, spare = self.order[left], (0, -(left.stop - left.start) % LANES)
        probes, floors, count, steps = self._probes(left), None, 0, 0
        with self._working():
            for gap, rows in self._runs(*self.near_tiles(tile, scores[positions]), rising):
                if floors is None:
                    floors, widest = self._limits(left, scores[positions])
                    floors = np.pad(floors.astype(np.float32), spare, constant_values=np.inf)
                if gap > widest:
                    break
                tile_bounds = bounds[: (rows.stop - rows.start) * len(floors)].reshape(-1, len(floors))
                self._bound(probes, rows, tile_bounds)
                count = _select(tile_bounds, floors, self.order, left.start, rows.start, pairs, count)
                steps += tile_bounds.size
                if count >= (TILE // 2 if rising else PAIRS_PER_CALL) or steps >= _PAIRS_PER_YIELD:
                    yield CandidateBatch(Pairs(*(side[:count].copy() for side in pairs)), count, steps)
                    floors, count, steps = None, 0, 0
        yield CandidateBatch(Pairs(*(side[:count].copy() for side in pairs)), count, steps)

    def _runs(self, tiles: Array, gaps: Array, nearest_first: bool) -> Iterator[tuple[float, slice]]:
        """Join neighbouring tiles into runs, and yield each run's least gap and its rows."""
        if len(tiles) == 0:
            return
        firsts = np.flatnonzero((np.diff(tiles, prepend=-2) > 1) | (tiles % _TILES_PER_RUN == 0))
        starts = self.edges[tiles[firsts]]
        stops = self.edges[tiles[np.append(firsts[1:], len(tiles)) - 1] + 1]
        least = np.minimum.reduceat(gaps, firsts)
        order = np.argsort(least, kind="stable") if nearest_first else slice(None)
        rows = map(slice, starts[order].tolist(), stops[order].tolist())
        yield from zip(least[order].tolist(), rows, strict=True)

    def _boxes(self, coordinates: Array) -> tuple[Array, Array]:
        """The lowest and the highest of each coordinate in each tile."""
        ordered = coordinates[self.order]
        return np.minimum.reduceat(ordered, self.edges[:-1]), np.maximum.reduceat(ordered, self.edges[:-1])


def candidate_counts(dataset: Dataset, pairs: float, wanted: int) -> Counts:
    """The work of verifying enough of these `pairs` to find `wanted` partners of each left record."""
    candidates = min(float(_CANDIDATES_PER_PARTNER * wanted * dataset.sides()[0][0].stop), pairs)
    return {
        "candidates": candidates,
        "candidate_tokens": candidates * float(dataset.verifying_work[:1].sum()),
    }


def as_columns(rows: Array) -> Array:
    """A copy of the rows as columns, which are padded with zeros to a multiple of `LANES`."""
    columns = np.zeros((rows.shape[1], len(rows) + -len(rows) % LANES), rows.dtype)
    columns[:, : len(rows)] = rows.T
    return columns


def _near_first(corners: Array, blocks: Array | None, side: slice, tile: int) -> Array:
    """The side's positions in k-d tree order: halved repeatedly by block, or else along the widest coordinate."""
    order, spans = np.arange(side.start, side.stop), [(0, side.stop - side.start)]
    while spans:
        start, stop = spans.pop()
        if stop - start <= tile:
            continue
        part, middle = order[start:stop], -(-(stop - start) // (2 * tile)) * tile
        if blocks is None or np.ptp(keys := blocks[part]) == 0:
            keys = corners[part, np.argmax(np.ptp(corners[part[:: len(part) // 64 + 1]], axis=0))]
        part[:] = part[np.argpartition(keys, middle)]
        spans += (start, start + middle), (start + middle, stop)
    return order


@kernel
def _select(
    bounds: Array, floors: Array, order: Array, first_probe: int, first_row: int, pairs: Pairs, count: int
) -> int:
    """Append to `pairs` those whose bounds are above their floors, and return the new count.

    Within one tile, a probe's partners are only the later rows.
    """
    for row in range(len(bounds)):
        for lane in range(0, len(floors), LANES):
            passing = less_mask(load(floors, lane, LANES), load(bounds, row * len(floors) + lane, LANES))
            while passing:
                probe = first_probe + lane + lowest_bit(passing)
                pairs.left[count], pairs.right[count] = order[probe], order[first_row + row]
                count += probe < first_row + row
                passing &= passing - np.uint64(1)
    return count
