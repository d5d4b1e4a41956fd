"""Tiles of float vectors, compared by matrix products or by differences.

A vector is centred, and cut down to a head of a few coordinates and the length of the rest. Two such short
vectors are no farther apart than the whole ones. Cosine is the Euclidean distance at length 1. Under a fractional
power, the head alone is compared.
"""

import contextlib

import numpy as np

from lshjoin.data.dense_vectors import DenseVectors
from lshjoin.measures.abilities import VectorMeasure
from lshjoin.measures.weighted import ROUNDING
from lshjoin.methods.vectors.tiles import LANES, Space, as_columns
from lshjoin.runtime.blas import one_blas_thread
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel, signed
from lshjoin.runtime.simd import absolute, convert, load, maximum, reinterpret, splat, store
from lshjoin.runtime.threads import split_by_work

_BOX_COORDINATES = 6
_MAX_DIFFERENCED = 8  # a longer Euclidean head is quicker as a product
_MIN_SAMPLED_ROWS, _SAMPLED_ROWS = 4, 1024
_RAISED_LANES = 32
MAX_SAMPLED_VALUES = 1 << 21  # a sample is copied several times, as float64
_STEP = 1.2e-7  # bounds the relative error of one float32 operation
_VALUES_PER_CALL = 1 << 18
_ONE_BITS, _OCTAVE_BITS = 127 << 23, 1 << 23  # of a float32: the bits of 1, and what doubling adds to them
_LOG_ERROR = 0.0862  # Read as an integer, a float's bits are its binary logarithm less at most this.
_TINY = 2.0**-120  # `_subtract_and_raise` may take a smaller difference for this one.
_FAR = 1e15  # past any distance between the scaled vectors, yet its square is a float32


def uses_products(measure: VectorMeasure, head: int) -> bool:
    """Whether a head of this length is compared by a matrix product, rather than by differences."""
    return measure.power == 2 and head > _MAX_DIFFERENCED


def _is_fractional(power: float) -> bool:
    return power not in (1, 2)


def principal_axes(vectors: DenseVectors) -> Array:
    """The principal axes of the vectors, as orthonormal columns in order of falling variance."""
    rows = vectors.matrix[vectors.rows].astype(np.float64)
    with one_blas_thread():
        return np.asarray(np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)[2].T)


class VectorSpace(Space):
    """Tiles of short vectors. Their heads lie along the first `head` of `axes`, or are the most varying columns."""

    def __init__(
        self,
        vectors: DenseVectors,
        measure: VectorMeasure,
        head: int,
        axes: Array | None,
        context: Context,
        tile: int,
    ) -> None:
        self._measure, self._power, self._products = measure, measure.power, uses_products(measure, head)
        # A power under 1 gives no norm, but its distance is never less than that of the 1-norm.
        self._context, self._norm = context, max(measure.power, 1)
        short, self._lengths, self._scale = _shorten(
            vectors, self._power, head, axes, self._products, context
        )
        super().__init__(vectors, short[:, : min(head, _BOX_COORDINATES)], tile)
        _reorder_rows(short, self.order.copy(), np.empty(short.shape[1], np.float32))
        self._short, self._lengths = short, self._lengths[self.order]
        self._error = _STEP * (short.shape[1] + 8)
        if self._products:
            # One more coordinate makes the product x.y - |y|^2 / 2, with an allowance for its rounding error.
            self._short[:, -1] = -(self._lengths**2) * (1 - 2 * self._error) / 2

    def _working(self) -> contextlib.AbstractContextManager[object]:
        return one_blas_thread(self._context) if self._products else contextlib.nullcontext()

    def _gaps(self, tile: int, others: slice) -> Array:
        apart = np.maximum(self._lows[others] - self._highs[tile], self._lows[tile] - self._highs[others])
        return np.asarray(np.linalg.norm(np.maximum(apart, 0).astype(np.float64), self._norm, axis=1))

    def _limits(self, rows: slice, scores: Array) -> tuple[Array, float]:
        wanted = np.maximum(self._measure.radii(scores), 0)
        radii, lengths = np.minimum(wanted, _FAR * self._scale) / self._scale, self._lengths[rows]
        # Rounding moves a vector in proportion to its length; the constant covers what underflows.
        radii = radii * (1 + 4 * ROUNDING + self._error) + 4 * _STEP * lengths + 1e-17
        if self._products:
            floors = (lengths**2 * (1 - 2 * self._error) - radii**2) / 2
        elif _is_fractional(self._power):  # Under a small power, a distance can be past `_FAR`.
            sums = np.minimum(wanted**self._power, _FAR * self._scale**self._power) / self._scale**self._power
            underflow = self._short.shape[1] * _TINY ** min(self._power, 1)
            floors = -sums * (1 + 4 * ROUNDING + self._error) - underflow
        else:
            floors = -(radii**self._power)
        return floors, float(radii.max())

    def _probes(self, rows: slice) -> Array:
        probes = as_columns(self._short[rows])
        if self._products:
            probes[-1] = 1
        return probes

    def _bound(self, probes: Array, rows: slice, bounds: Array) -> None:
        if self._products:
            np.matmul(self._short[rows], probes, out=bounds)
        elif _is_fractional(self._power):
            _subtract_and_raise(probes, self._short[rows], self._power, bounds)
        else:
            _subtract(probes, self._short[rows], self._power, bounds)


def _shorten(
    vectors: DenseVectors, power: float, head: int, axes: Array | None, spare_column: bool, context: Context
) -> tuple[Array, Array, float]:
    """The short vectors as float32, their lengths, and the scale by which both were divided."""
    matrix, width = vectors.matrix[:, : vectors.vector_type.width], vectors.vector_type.width
    sampled_rows = min(_SAMPLED_ROWS, MAX_SAMPLED_VALUES // 8 // width + _MIN_SAMPLED_ROWS)
    sample = matrix[vectors.rows[:: vectors.records // sampled_rows + 1]].astype(np.float64)
    centre = np.median(sample, axis=0)
    columns = np.argsort(-np.abs(sample - centre).mean(axis=0), kind="stable")[:head]
    is_whole = head == width and axes is None
    # Only the coordinates of the boxes need come first then, which spares a slow gather of all.
    boxed = columns[:_BOX_COORDINATES]
    places = np.union1d(np.arange(len(boxed)), boxed)
    origins = np.concatenate((boxed, np.setdiff1d(places, boxed)))
    spans = split_by_work(np.full(vectors.records, width), _VALUES_PER_CALL)

    def extent(span: tuple[int, int]) -> float:
        rows = matrix[vectors.rows[slice(*span)]]
        return float(max((rows.max(axis=0) - centre).max(), (centre - rows.min(axis=0)).max()))

    scale = max(*context.map(extent, spans), 1e-150)
    short = np.empty((vectors.records, head + (head < width) + spare_column), np.float32)
    lengths, directions = np.empty(vectors.records), None if axes is None else axes[:width, :head].copy()

    def shorten(span: tuple[int, int]) -> None:
        part = slice(*span)
        rows = matrix[vectors.rows[part]] - centre
        rows /= scale
        whole = _powered_lengths(rows, power)
        lengths[part] = np.sqrt(whole) if power == 2 else whole  # For a fractional power, this is a bound.
        if is_whole:
            rows[:, places] = rows[:, origins]
            short[part, :head] = rows
            return
        short[part, :head] = heads = rows.take(columns, axis=1) if directions is None else rows @ directions
        if head < width:
            rest = np.maximum(whole - _powered_lengths(heads, power), 0)
            short[part, head] = 0 if _is_fractional(power) else rest ** (1 / power)

    with one_blas_thread(context):
        context.each(shorten, spans, "indexing")
    return short, lengths, float(scale)


def _powered_lengths(rows: Array, power: float) -> Array:
    """Each row's squared length if the `power` is 2, and otherwise the sum of its absolute values."""
    return np.asarray(np.einsum("ij,ij->i", rows, rows) if power == 2 else np.abs(rows).sum(axis=1))


@kernel
def _reorder_rows(rows: Array, order: Array, spare: Array) -> None:
    """Move the row `order[i]` to place `i`, one cycle at a time, so that no copy is needed. It overwrites `order`."""
    for start in range(len(rows)):
        for column in range(np.uint64(len(spare))):
            spare[column] = rows[start, column]
        place = start
        while order[place] != place:
            origin = signed(order[place])
            source, target = spare if origin == start else rows[origin], rows[place]
            for column in range(np.uint64(len(spare))):
                target[column] = source[column]
            order[place], place = place, origin


@kernel
def _subtract(probes: Array, rows: Array, power: float, bounds: Array) -> None:
    """Write to `bounds[row, probe]` minus the sum of their differences to the `power`."""
    width = probes.shape[1]
    for row in range(len(rows)):
        for lane in range(0, width, LANES):
            total = splat(np.float32(0), LANES)
            for column in range(rows.shape[1]):
                difference = load(probes, column * width + lane, LANES) - splat(rows[row, column], LANES)
                total -= absolute(difference) if power == 1 else difference * difference
            store(bounds, row * width + lane, total)


@kernel
def _subtract_and_raise(probes: Array, rows: Array, power: float, bounds: Array) -> None:
    """Do what `_subtract` does for a fractional `power`, with terms that are up to a sixth too small.

    A float's bits are nearly its logarithm, so multiplying them raises it to a power. Each difference is first lowered
    by what rounding to float32 may have added, since a small power would magnify that.
    """
    width = probes.shape[1]
    zeros, factor = splat(np.float32(0), _RAISED_LANES), splat(np.float32(power), _RAISED_LANES)
    shift = splat(np.float32((1 - power) * _ONE_BITS - _LOG_ERROR * _OCTAVE_BITS), _RAISED_LANES)
    for row in range(len(rows)):
        for lane in range(0, width, _RAISED_LANES):
            total = zeros
            for column in range(rows.shape[1]):
                value, values = rows[row, column], load(probes, column * width + lane, _RAISED_LANES)
                apart = absolute(values - splat(value, _RAISED_LANES))
                apart = maximum(apart - splat(abs(value) * np.float32(2 * _STEP), _RAISED_LANES), zeros)
                bits = maximum(convert(reinterpret(apart, np.int32), np.float32) * factor + shift, zeros)
                total -= reinterpret(convert(bits, np.int32), np.float32)
            store(bounds, row * width + lane, total)
