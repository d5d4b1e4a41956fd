"""The kernel that sets dense vectors against a cell of others, in 8-bit integers and with a proven bound.

Both sides are taken relative to the cell's centre, and rounded to whole multiples of a step of their own. The product
of the rounded vectors is exact, and is off from the true one by no more than each one's rounding error times the
other's length (Cauchy-Schwarz). The error thus shrinks with the cell, so it also tells near-copies apart.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.data.dense_vectors import DenseVectors
from lshjoin.data.pairs import Pairs
from lshjoin.measures.abilities import VectorMeasure
from lshjoin.methods.base import PAIRS_PER_CALL, CandidateBatch
from lshjoin.methods.exact import Floors
from lshjoin.runtime.jit import Array, aligned_zeros, helper, kernel, signed
from lshjoin.runtime.simd import (
    Vector,
    absolute,
    convert,
    lane_max,
    less_mask,
    load,
    lowest_bit,
    maximum,
    multiply_bytes,
    prefetch,
    splat,
    store,
    tree_sum,
)
from lshjoin.runtime.threads import split_by_work

_TILE, _STRIP, _LANES = 32, 4, 8  # The inner loop sets a strip of probes against a tile of the cell.
_HALF_TILE = _TILE // 2
# A probe's codes are raised by the largest one, to make them unsigned. Two products then still fit an int16.
_MAX_CODE = 90
_MAX_CHUNK_LENGTH = 181  # The product of two chunks of codes that are no longer than this fits an int16.
_STEP = 1.2e-7  # This bounds the relative error of one float32 operation.
_FAR = 1e30  # This is past any squared distance between scaled points.
_CELL_BYTES, _MAX_CELL = 1 << 18, 1024  # The codes of a cell stay in the second-level cache.
_PAIRS_PER_CALL = 1 << 21
_USES_OF_RADII = 2


class Points(NamedTuple):
    """Records as float32 rows, whose values times `scale` are at most 1."""

    matrix: Array
    rows: Array  # int64, by position
    width: int
    scale: np.float32  # This is a power of two, so multiplying by it is exact.
    offsets: Array  # float32, by position: the measure's `radius_offsets`, scaled
    blocks: Array  # uint64, by position; empty without blocks


class Visits(NamedTuple):
    """Which records probe which cell, so that a pair whose records both meet the other is proposed only once."""

    cells: Array  # int32, by position: the record's own cell, or -1 if it is in none
    bitmap: Array  # uint8 by cell, with a bit for each position. If it is empty, two cells meet only one way round.


class _Cell(NamedTuple):
    """Some records, rounded. The arrays by record are padded to whole tiles."""

    members: Array  # uint32 positions
    centre: Array
    codes: Array  # uint16 by tile, pair of columns and record: two signed bytes
    starts: Array  # int16 by chunk and record: minus what the raising of a probe's codes adds to the product
    steps: Array
    lengths: Array
    bases: Array  # This is each one's squared length, less its offset and any error.
    extremes: Array  # These are the largest length, the largest offset, and the largest error over a length.


class _Strip(NamedTuple):
    """Scratch space for a few probes."""

    residual: Array
    bytes: Array
    couples: Array  # This is `bytes` as uint16.
    codes: Array  # int32 by probe and pair of columns: the two bytes, twice
    terms: Array  # float32 by probe: twice its step, its base, its factor for a length, and its radius
    probes: Array
    bounds: Array  # float32 by probe and member
    nearest: Array  # float32: the bounds of the nearest members so far


def cell_capacity(width: int) -> int:
    """The most records that one cell should have."""
    return min(max(_CELL_BYTES // width // _TILE, 4) * _TILE, _MAX_CELL)


class CellScanner:
    """Scans cells of one dataset's records. It is safe on any thread."""

    def __init__(self, vectors: DenseVectors, measure: VectorMeasure) -> None:
        self._measure, width, rows = measure, vectors.vector_type.width, vectors.rows
        matrix, self._unit, self._moved = vectors.matrix, 1.0, 0.0
        if matrix.dtype != np.float32:
            matrix, self._unit, self._moved = _as_float32(matrix, rows)
            rows = np.arange(vectors.records)
        largest = max(float(matrix.max(initial=0)), -float(matrix.min(initial=0)), 1e-30)
        scale = 2.0 ** -math.ceil(math.log2(largest))
        self._unit, self._moved = self._unit * scale, self._moved * scale
        offsets = (measure.radius_offsets(vectors) * self._unit**2).astype(np.float32)
        self.points = Points(matrix, rows, width, np.float32(scale), offsets, vectors.block_keys())
        self._probes = vectors.sides()[0][0].stop
        self._known_radii: tuple[Floors | None, Array, int] = None, offsets, 0
        self._padded = -(-width // _TILE) * _TILE
        # A short chunk has finer codes, but more to add up.
        self._chunk = self._padded if width <= 256 else 128

    def scaled(self, positions: Array) -> Array:
        """A copy of these records, as the kernel scales them."""
        points = self.points
        return np.asarray(points.matrix[points.rows[positions], : points.width] * points.scale)

    def scan(
        self, members: Array, probes: Array, floors: Floors, visits: Visits, nearest: int = 0
    ) -> Iterator[CandidateBatch]:
        """Yield the pairs of a probe and a member that may reach either one's floor, which is read again and again.

        If `nearest` is given, it yields instead about that many nearest members of each probe, whatever the floors.
        """
        cell, strip = self._rounded(members.astype(np.uint32), nearest)
        radii, start = np.full(len(cell.steps), -_FAR, np.float32), 0
        step = max(_PAIRS_PER_CALL * 256 // (len(radii) * max(self._padded, 256)), _STRIP)
        while start < len(probes):
            batch = probes[start : start + step].astype(np.uint32)
            radii[: len(members)] = self._radii(floors.scores[members])
            pairs = Pairs(*np.empty((2, PAIRS_PER_CALL + _STRIP * len(radii) + 1), np.uint32))
            probe_radii = radii if nearest else self._probe_radii(floors, len(batch))
            done, count = _scan(
                self.points, self._chunk, cell, radii, batch, probe_radii, floors, visits, strip, pairs
            )
            start += done
            yield CandidateBatch(Pairs(pairs.left[:count], pairs.right[:count]), count, done * len(members))

    def _probe_radii(self, floors: Floors, uses: int) -> Array:
        """The radius of each left record. Working them out takes time, and an old one is merely too wide."""
        known, radii, left = self._known_radii
        if known is not floors or left < 0:
            radii, left = self._radii(floors.scores[: self._probes]), _USES_OF_RADII * self._probes
        self._known_radii = floors, radii, left - uses
        return radii

    def _radii(self, scores: Array) -> Array:
        """The squared distance within which a partner may reach each score, scaled and widened for rounding."""
        with np.errstate(over="ignore"):
            squares = np.clip(self._measure.squared_radii(scores) * self._unit**2, -_FAR, _FAR)
        if self._moved:
            squares = np.where(squares < 0, squares, (np.sqrt(np.abs(squares)) + 2 * self._moved) ** 2)
        return np.asarray(squares + np.abs(squares) * 4 * _STEP + 1e-30, np.float32)

    def _rounded(self, members: Array, nearest: int) -> tuple[_Cell, _Strip]:
        """Round the members to a cell's codes, and return the cell with scratch space for its probes."""
        size, padded = -(-len(members) // _TILE) * _TILE, self._padded
        centre = np.zeros(padded, np.float32)
        sampled = members[:: len(members) // 64 + 1]
        centre[: self.points.width] = self.scaled(sampled).mean(axis=0, dtype=np.float64)
        cell = _Cell(
            members=members,
            centre=centre,
            codes=aligned_zeros(size * padded // 2, np.uint16),
            starts=np.zeros((-(-padded // self._chunk), size), np.int16),
            steps=np.zeros(size, np.float32),
            lengths=np.zeros(size, np.float32),
            bases=np.full(size, 4 * _FAR, np.float32),
            extremes=np.zeros(3, np.float32),
        )
        codes = np.empty(padded, np.uint8)
        strip = _Strip(
            residual=np.zeros(padded, np.float32),
            bytes=codes,
            couples=codes.view(np.uint16),
            codes=np.zeros((_STRIP, padded // 2), np.int32),
            terms=np.empty((_STRIP, 4), np.float32),
            probes=np.empty(_STRIP, np.uint32),
            bounds=np.empty((_STRIP, size), np.float32),
            nearest=np.empty(min(nearest, size), np.float32),
        )
        _round_members(self.points, self._chunk, cell, strip)
        return cell, strip


def _as_float32(matrix: Array, rows: Array) -> tuple[Array, float, float]:
    """Centre and scale float64 rows. Return them as float32, the scale, and the farthest that rounding moves one."""
    spans = [slice(*span) for span in split_by_work(np.full(len(rows), matrix.shape[1]), 1 << 18)]
    centre = np.median(matrix[rows[:: len(rows) // 64 + 1]], axis=0)
    scale = 1 / max(1e-100, *(float(np.abs(matrix[rows[span]] - centre).max()) for span in spans))
    single, longest = np.empty((len(rows), matrix.shape[1]), np.float32), 0.0
    for span in spans:
        single[span] = part = (matrix[rows[span]] - centre) * scale
        longest = max(longest, float(np.linalg.norm(part, axis=1).max()))
    return single, scale, _STEP * longest


@helper
def _slack(points: Points) -> float:
    """A bound on the relative error of a float32 sum over one row, with the few operations that follow it."""
    return (points.width // _LANES + 32) * _STEP


@helper
def _subtract_centre(
    points: Points, chunk: int, position: int, centre: Array, residual: Array
) -> tuple[float, float]:
    """Write the record minus the centre to `residual`, and return its squared length and its rounding step."""
    first, whole = points.rows[position] * points.matrix.shape[1], points.width - points.width % _LANES
    scale, largest = splat(points.scale, _LANES), splat(np.float32(0), _LANES)
    for column in range(whole, points.width):
        residual[column] = points.matrix[points.rows[position], column] * points.scale - centre[column]
    squares = longest = 0.0
    for start in range(0, len(residual), chunk):
        sums, stop = splat(np.float32(0), _LANES), min(start + chunk, len(residual))
        for at in range(start, min(stop, whole), _LANES):
            values = load(points.matrix, first + at, _LANES) * scale - load(centre, at, _LANES)
            store(residual, at, values)
            sums, largest = sums + values * values, maximum(largest, absolute(values))
        if start <= whole < stop:
            values = load(residual, whole, _LANES)
            sums, largest = sums + values * values, maximum(largest, absolute(values))
        chunk_squares = np.float64(tree_sum(sums))
        squares, longest = squares + chunk_squares, max(longest, chunk_squares)
    # Rounding lengthens a chunk by at most half a step in each column.
    most_steps = _MAX_CHUNK_LENGTH - 0.1 - math.sqrt(chunk) / 2
    step = max(math.sqrt(longest) / most_steps, lane_max(largest) / _MAX_CODE)
    return squares, float(np.float32(max(step, 1e-18)))


@helper
def _round(residual: Array, step: float, codes: Array) -> float:
    """Write to `codes` each value's nearest multiple of `step`, plus `_MAX_CODE`. It returns the error's length."""
    inverse, raised = splat(np.float32(1 / step), _TILE), splat(np.float32(_MAX_CODE + 0.5), _TILE)
    sums = splat(np.float32(0), _TILE)
    for at in range(0, len(residual), _TILE):
        values = load(residual, at, _TILE) * inverse + raised
        whole = convert(values, np.int32)
        store(codes, at, convert(whole, np.uint8))
        errors = values - convert(whole, np.float32) - splat(np.float32(0.5), _TILE)
        sums += errors * errors
    # Each error is known only to within the rounding of float32.
    return step * (math.sqrt(tree_sum(sums)) * 1.01 + 1e-4 * math.sqrt(len(residual)))


@kernel
def _round_members(points: Points, chunk: int, cell: _Cell, strip: _Strip) -> None:
    """Fill the arrays of `cell` from its members and its centre. `codes` and `starts` must be zero."""
    columns = len(strip.residual)
    for member in range(len(cell.members)):
        squares, step = _subtract_centre(points, chunk, cell.members[member], cell.centre, strip.residual)
        error, offset = _round(strip.residual, step, strip.bytes), points.offsets[cell.members[member]]
        first = (member - member % _TILE) * len(strip.couples) + member % _TILE
        for number in range(len(cell.starts)):
            total = 0
            for column in range(np.uint64(number * chunk), np.uint64(min((number + 1) * chunk, columns))):
                total += signed(strip.bytes[column]) - _MAX_CODE
                strip.bytes[column] -= _MAX_CODE
            cell.starts[number, member] = -_MAX_CODE * total
        for pair in range(len(strip.couples)):
            cell.codes[np.uint64(first + pair * _TILE)] = strip.couples[pair]
        # A length may be overstated, which keeps the error of a member at the very centre in proportion.
        length = max(math.sqrt(squares) * (1 + _slack(points)), 100 * step)
        cell.steps[member], cell.lengths[member] = step, length
        cell.bases[member] = squares * (1 - 2 * _slack(points)) - offset - abs(offset) * 8 * _STEP
        cell.extremes[0], cell.extremes[1] = max(cell.extremes[0], length), max(cell.extremes[1], abs(offset))
        cell.extremes[2] = max(cell.extremes[2], error / length)


@helper
def _keep_products(bounds: Array, at: int, products: Vector, steps: Vector, is_first: bool) -> None:
    """Add one chunk's scaled products to `bounds`. The first chunk overwrites what is there."""
    scaled = convert(products, np.float32) * steps
    store(bounds, at, scaled if is_first else load(bounds, at, _TILE) + scaled)


@helper
def _multiply(points: Points, chunk: int, cell: _Cell, strip: _Strip) -> None:
    """Write to `strip.bounds` the product of each probe's codes with each member's, times the member's step.

    The sums may wrap around on the way, since each chunk's result fits an int16.
    """
    size, pairs, codes = len(cell.steps), len(strip.couples), strip.codes
    for number in range(len(cell.starts)):
        stop = min((number + 1) * chunk, points.width + 1) // 2
        span = range(np.uint64(number * chunk // 2), np.uint64(stop))
        for member in range(0, size, _TILE):
            first = second = third = fourth = load(cell.starts, number * size + member, _TILE)
            for pair in span:
                members = load(cell.codes, member * pairs + signed(pair) * _TILE, _TILE)
                first += multiply_bytes(splat(codes[0, pair], _HALF_TILE), members)
                second += multiply_bytes(splat(codes[1, pair], _HALF_TILE), members)
                third += multiply_bytes(splat(codes[2, pair], _HALF_TILE), members)
                fourth += multiply_bytes(splat(codes[3, pair], _HALF_TILE), members)
            steps = load(cell.steps, member, _TILE)
            _keep_products(strip.bounds, member, first, steps, number == 0)
            _keep_products(strip.bounds, size + member, second, steps, number == 0)
            _keep_products(strip.bounds, 2 * size + member, third, steps, number == 0)
            _keep_products(strip.bounds, 3 * size + member, fourth, steps, number == 0)


@helper
def _least_distances(cell: _Cell, strip: _Strip, slot: int, member: int) -> Vector:
    """A lower bound on the squared distance, less both offsets, from one probe to each of a tile of members."""
    products = load(strip.bounds, slot * len(cell.steps) + member, _TILE) * splat(strip.terms[slot, 0], _TILE)
    errors = load(cell.lengths, member, _TILE) * splat(strip.terms[slot, 2], _TILE)
    return load(cell.bases, member, _TILE) + splat(strip.terms[slot, 1], _TILE) - products - errors


@helper
def _is_other_block(points: Points, probe: int, partner: int) -> bool:
    return len(points.blocks) > 0 and points.blocks[probe] != points.blocks[partner]


@helper
def _least_distance(points: Points, probe: int, partner: int) -> float:
    """A far tighter bound than `_least_distances` gives, for one pair, from its float32 rows."""
    matrix, left, right = points.matrix, points.rows[probe], points.rows[partner]
    scale, sums = splat(points.scale, _TILE), splat(np.float32(0), _TILE)
    stride, whole = matrix.shape[1], points.width - points.width % _TILE
    for at in range(0, whole, _TILE):
        values = load(matrix, left * stride + at, _TILE) * scale
        gaps = values - load(matrix, right * stride + at, _TILE) * scale
        sums += gaps * gaps
    squares = np.float64(tree_sum(sums))
    for column in range(whole, points.width):
        squares += np.float64(matrix[left, column] * points.scale - matrix[right, column] * points.scale) ** 2
    offsets = np.float64(points.offsets[probe]), np.float64(points.offsets[partner])
    error = (abs(offsets[0]) + abs(offsets[1])) * _STEP
    return float(squares * (1 - _slack(points)) - offsets[0] - offsets[1] - error - 1e-30)


@helper
def _propose(
    points: Points,
    cell: _Cell,
    radii: Array,
    strip: _Strip,
    slot: int,
    floors: Floors,
    visits: Visits,
    pairs: Pairs,
    count: int,
) -> int:
    """Append to `pairs` the members that may be within their own radius of one probe, or within the probe's."""
    probe, probe_radius = strip.probes[slot], splat(strip.terms[slot, 3], _TILE)
    home = visits.cells[probe]
    for member in range(0, len(radii), _TILE):
        distances, member_radii = _least_distances(cell, strip, slot, member), load(radii, member, _TILE)
        passing = less_mask(distances, maximum(probe_radius, member_radii))
        while passing:
            place, passing = member + lowest_bit(passing), passing & passing - np.uint64(1)
            partner = cell.members[place]
            if home >= 0 and partner <= probe:  # The partner may meet the probe too.
                if len(visits.bitmap):
                    is_met = visits.bitmap[home, partner >> 3] >> (partner & 7) & 1 == 1
                else:
                    is_met = visits.cells[partner] == home
                if is_met:
                    continue
            radius = strip.terms[slot, 3] if floors.firsts[partner] <= floors.last_partners[probe] else -_FAR
            other = radii[place] if floors.firsts[probe] <= floors.last_partners[partner] else -_FAR
            radius = max(radius, other)
            if radius > -_FAR and not _is_other_block(points, probe, partner):
                pairs.left[count], pairs.right[count] = probe, partner
                count += _least_distance(points, probe, partner) < radius
    return count


@helper
def _propose_nearest(points: Points, cell: _Cell, strip: _Strip, slot: int, pairs: Pairs, count: int) -> int:
    """Append to `pairs` as many members as `strip.nearest` has room for: those with the least bounds."""
    probe, nearest, taken, worst, limit = strip.probes[slot], strip.nearest, 0, 0, np.float32(_FAR)
    for member in range(0, len(cell.steps), _TILE):
        distances = _least_distances(cell, strip, slot, member)
        store(strip.bounds, slot * len(cell.steps) + member, distances)
        passing = less_mask(distances, splat(limit, _TILE))
        while passing:
            place, passing = member + lowest_bit(passing), passing & passing - np.uint64(1)
            partner, bound = cell.members[place], strip.bounds[slot, place]
            if bound >= limit or partner == probe or _is_other_block(points, probe, partner):
                continue
            worst, taken = taken if taken < len(nearest) else worst, min(taken + 1, len(nearest))
            nearest[worst], pairs.left[count + worst], pairs.right[count + worst] = bound, probe, partner
            if taken == len(nearest):
                for other in range(taken):
                    worst = other if nearest[other] > nearest[worst] else worst
                limit = nearest[worst]
    return count + taken


@kernel
def _scan(
    points: Points,
    chunk: int,
    cell: _Cell,
    radii: Array,
    probes: Array,
    probe_radii: Array,
    floors: Floors,
    visits: Visits,
    strip: _Strip,
    pairs: Pairs,
) -> tuple[int, int]:
    """Write to `pairs` what `CellScanner.scan` describes. Return the number of probes done and of pairs."""
    widest, slack = np.float32(-_FAR), _slack(points)
    for at in range(0, len(radii), _TILE):
        widest = max(widest, lane_max(load(radii, at, _TILE)))
    earliest, latest = floors.firsts[cell.members[0]], floors.last_partners[cell.members[0]]
    for member in cell.members:
        earliest, latest = min(earliest, floors.firsts[member]), max(latest, floors.last_partners[member])
    done = count = 0
    while done < len(probes) and count < PAIRS_PER_CALL:
        filled = 0
        while filled < _STRIP and done < len(probes):
            probe = probes[done]
            radius = probe_radii[probe] if len(strip.nearest) == 0 else np.float32(_FAR)
            if earliest > floors.last_partners[probe] and floors.firsts[probe] > latest:
                done += 1  # Each record can gain only an earlier partner, and there is none here.
                continue
            ahead = points.rows[probes[min(done + _STRIP, len(probes) - 1)]] * points.matrix.shape[1]
            for line in range(0, min(points.width, 512), 16):
                prefetch(points.matrix, ahead + line)
            done += 1
            squares, step = _subtract_centre(points, chunk, probe, cell.centre, strip.residual)
            length, offset = math.sqrt(squares), points.offsets[probe]
            gap = max(length * (1 - slack) - cell.extremes[0], 0.0)
            if gap * gap * (1 - slack) - abs(offset) - cell.extremes[1] > max(radius, widest):
                continue  # The probe is too far from the whole cell.
            error = _round(strip.residual, step, strip.bytes)
            for at in range(0, len(strip.couples), _HALF_TILE):
                couples = convert(load(strip.couples, at, _HALF_TILE), np.int32)
                doubled = couples * splat(np.int32(0x10001), _HALF_TILE)
                store(strip.codes, filled * len(strip.couples) + at, doubled)
            strip.terms[filled, 0] = 2 * step
            strip.terms[filled, 1] = squares * (1 - 2 * slack) - offset - abs(offset) * 8 * _STEP - 1e-30
            strip.terms[filled, 2] = 2 * (error + (length + error) * cell.extremes[2]) * (1 + slack)
            strip.terms[filled, 3], strip.probes[filled], filled = radius, probe, filled + 1
        if filled:
            _multiply(points, chunk, cell, strip)
        for slot in range(filled):
            if len(strip.nearest):
                count = _propose_nearest(points, cell, strip, slot, pairs, count)
            else:
                count = _propose(points, cell, radii, strip, slot, floors, visits, pairs, count)
    return done, count
