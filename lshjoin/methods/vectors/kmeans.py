"""k-means (Lloyd) on a sample, with the same result on every machine.

Points and centres are rounded to whole numbers so small that float32 holds each partial sum of a product exactly.
It then makes no difference in which order BLAS adds them up.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from lshjoin.methods.vectors.cell_scan import CellScanner
from lshjoin.runtime.blas import one_blas_thread
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.mixing import random_words

Result = TypeVar("Result")
_MAX_LENGTH = 2000  # A squared length plus twice a product stays under 2^24, even after rounding.
_USUAL_LENGTH = 1400
_SHELL = 2  # Records whose squared distances from the mean are mostly within this factor lie on a shell.
_VALUES_PER_PART, MAX_SAMPLED_VALUES = 1 << 19, 1 << 24


class KMeans:
    """Clusters the records at the positions `among` into at most `cells` cells, and finds any record's nearest."""

    def __init__(
        self,
        scanner: CellScanner,
        among: range,
        cells: int,
        per_cell: int,
        rounds: int,
        seed: int,
        context: Context,
    ) -> None:
        """Run `rounds` iterations on a sample of `per_cell` records for each cell."""
        self._scanner, self._context = scanner, context
        size = min(len(among), max(min(cells * per_cell, MAX_SAMPLED_VALUES // scanner.points.width), cells))
        chosen = among.start + np.argsort(random_words(seed, "k-means", len(among)))[:size]
        sample, step = (
            np.empty((size, scanner.points.width), np.float32),
            _VALUES_PER_PART // scanner.points.width + 1,
        )
        for start in range(0, size, step):  # Scaling makes a copy, so it takes a part at a time.
            sample[start : start + step] = scanner.scaled(chosen[start : start + step])
        self._mean = sample.mean(axis=0, dtype=np.float64).astype(np.float32)
        lengths = np.sort(np.linalg.norm((sample[:1024] - self._mean).astype(np.float64), axis=1))
        # The factor is rounded coarsely, so that the last digit of a length has no say in it.
        usual = max(float(lengths[len(lengths) * 9 // 10]), 1e-18)
        self._factor = np.float32(_USUAL_LENGTH * 2 ** (-math.ceil(4 * math.log2(usual)) / 4))
        sample = self._rounded(sample)
        squares = np.sort(np.einsum("ij,ij->i", sample[:1024], sample[:1024]))
        self._is_shell = bool(squares[len(squares) * 9 // 10] < _SHELL * squares[len(squares) // 10])
        self._set_centres(sample[:cells].copy())
        parts = self._parts(len(sample))
        for _ in range(rounds):
            with one_blas_thread(context):
                found = context.map(lambda part: self._keys(sample[part]).argmin(axis=1), parts)
                nearest = np.concatenate(list(found))
            sizes, sums = np.bincount(nearest, minlength=self.cells), np.zeros(self._centres.shape)
            _add_up(sample, nearest, sums)
            self._set_centres(np.rint(sums[sizes > 0] / sizes[sizes > 0, None]).astype(np.float32))

    @property
    def cells(self) -> int:
        """The number of cells, without any that came out empty."""
        return len(self._centres)

    def map_keys(self, positions: Array, work: Callable[[Array], Result]) -> Iterator[Result]:
        """Yield `work(keys)` for each part of these records. Every part but the last has a multiple of 8 records.

        `keys[record, cell]` is a whole number: their squared distance, less a constant of the record.
        """
        with one_blas_thread(self._context):
            yield from self._context.map(
                lambda part: work(self._keys(self._rounded(self._scanner.scaled(positions[part])))),
                self._parts(len(positions)),
            )

    def nearest(self, positions: Array) -> Array:
        """The nearest cell of each of these records."""
        parts = self.map_keys(positions, lambda keys: keys.argmin(axis=1))
        return np.concatenate([np.empty(0, np.int64), *parts])

    def _parts(self, records: int) -> list[slice]:
        step = max(_VALUES_PER_PART // max(self._scanner.points.width, self.cells) // 8, 1) * 8
        return [slice(start, start + step) for start in range(0, records, step)]

    def _set_centres(self, centres: Array) -> None:
        # The mean of a loose cluster lies deep inside, where it would draw records from all over.
        if self._is_shell:
            lengths = np.sqrt(np.einsum("ij,ij->i", centres, centres), dtype=np.float64)
            centres = np.rint(centres * (_USUAL_LENGTH / np.maximum(lengths, 1))[:, None]).astype(np.float32)
        self._centres, self._squares = centres, np.einsum("ij,ij->i", centres, centres)
        self._doubled = np.ascontiguousarray(-2 * centres.T)

    def _keys(self, rows: Array) -> Array:
        keys = rows @ self._doubled
        keys += self._squares
        return np.asarray(keys)

    def _rounded(self, rows: Array) -> Array:
        """Centre, scale and round the rows in place, and return them. A far row is drawn in towards the mean."""
        rows -= self._mean
        rows *= self._factor
        np.rint(rows, out=rows)
        with np.errstate(over="ignore"):
            while len(far := np.flatnonzero(np.einsum("ij,ij->i", rows, rows) > _MAX_LENGTH**2)):
                largest = np.abs(rows[far]).max(axis=1, keepdims=True)
                rows[far] = np.trunc(rows[far] * np.minimum(np.float32(0.75), _MAX_LENGTH / largest))
        return rows


@kernel
def _add_up(rows: Array, cells: Array, sums: Array) -> None:
    for row in range(len(rows)):
        values, total = rows[row], sums[cells[row]]
        for column in range(np.uint64(len(values))):
            total[column] += values[column]
