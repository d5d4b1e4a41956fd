"""`--method cells`: each record meets only the k-means clusters whose centres are nearly as near as the nearest."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from lshjoin.data.dense_vectors import DenseVectors
from lshjoin.data.pairs import Pairs, distinct_numbers
from lshjoin.measures.abilities import VectorMeasure
from lshjoin.methods.base import CandidateBatch, Memory, Parameters, Search
from lshjoin.methods.costs import Estimate, seconds_for
from lshjoin.methods.exact import BestFirstSearch, Floors
from lshjoin.methods.learned import LearnedMethod
from lshjoin.methods.vectors.cell_scan import CellScanner, Visits
from lshjoin.methods.vectors.kmeans import KMeans
from lshjoin.methods.vectors.quantised_scan import (
    MODEL,
    by_cluster,
    cut_into_cells,
    nearest_in_cells,
    scan_counts,
    scan_memory,
)
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_CLUSTERS_PER_ROOT, _MAX_CLUSTERS = 1.0, 2048
_TRAINED_PER_CLUSTER, _ROUNDS = 48, 6
_USUAL_SHARE = 0.1  # A record meets about this share of all others, on data with clusters.
_SAMPLED_RECORDS = 512


class _Learned(NamedTuple):
    dataset: DenseVectors
    scanner: CellScanner
    kmeans: KMeans
    homes: Array  # This is each record's nearest cluster, by position.


@dataclass(frozen=True)
class Cells(LearnedMethod[DenseVectors, VectorMeasure]):
    """An inverted file. A record probes each cluster whose squared distance is within `effort` of the nearest one's.

    A record that lies between clusters thus probes many, and one in the middle of a cluster few. In a self-join, a
    pair is found if either of its records probes the other's cluster.
    """

    effort: float
    learned: _Learned = field(compare=False, repr=False)

    name = "cells"
    strategy = "k-means cells"

    @classmethod
    def least_seconds(cls, dataset: DenseVectors, measure: VectorMeasure) -> float:
        clusters, indexed = _clusters(dataset), dataset.sides()[0][1]
        pairs = _USUAL_SHARE * dataset.possible_pairs * (1 if dataset.two_sided else 2)
        trained = min(_TRAINED_PER_CLUSTER * clusters, indexed.stop - indexed.start) * _ROUNDS
        values = (2 * dataset.records + trained) * clusters * dataset.vector_type.width
        counts = scan_counts(dataset, pairs, max(clusters, 1))
        return seconds_for(MODEL, counts | {"clustered_values": values})

    @classmethod
    def learning_bytes(cls, dataset: DenseVectors) -> float:
        return scan_memory(dataset, _TRAINED_PER_CLUSTER * _clusters(dataset)).held

    @classmethod
    def fit(cls, dataset: DenseVectors, measure: VectorMeasure, seed: int, context: Context) -> Self:
        scanner, indexed = CellScanner(dataset, measure), dataset.sides()[0][1]
        among = range(indexed.start, indexed.stop)
        kmeans = KMeans(scanner, among, _clusters(dataset), _TRAINED_PER_CLUSTER, _ROUNDS, seed, context)
        return cls(0.0, _Learned(dataset, scanner, kmeans, kmeans.nearest(np.arange(dataset.records))))

    def with_effort(self, effort: float) -> Self:
        return dataclasses.replace(self, effort=effort)

    def efforts_needed(self, pairs: Pairs) -> Array:
        forwards = self._gaps(pairs.left, pairs.right)
        if self.learned.dataset.two_sided:
            return forwards
        return np.minimum(forwards, self._gaps(pairs.right, pairs.left))

    def _gaps(self, probes: Array, partners: Array) -> Array:
        """How much farther each probe is from its partner's cluster than from its nearest, in squared distance."""
        records, places = distinct_numbers(probes, self.learned.dataset.records)
        order, gaps, start = np.argsort(places, kind="stable"), np.empty(len(probes)), 0
        places, clusters = places[order].astype(np.int64), self.learned.homes[partners[order]]
        for keys in self.learned.kmeans.map_keys(records, _over_least):
            span = slice(*np.searchsorted(places, (start, start + len(keys))))
            gaps[order[span]] = keys[places[span] - start, clusters[span]]
            start += len(keys)
        return gaps

    @functools.cached_property
    def _probed_share(self) -> float:
        """The share of the indexed records that a left record meets, on average."""
        (probing, indexed), kmeans = self.learned.dataset.sides()[0], self.learned.kmeans
        sizes = np.bincount(self.learned.homes[indexed], minlength=kmeans.cells)
        sample = np.arange(0, probing.stop, probing.stop // _SAMPLED_RECORDS + 1)
        met = kmeans.map_keys(sample, lambda keys: int((self._is_probed(keys) * sizes).sum()))
        return float(sum(met) / (len(sample) * sizes.sum()))

    def _is_probed(self, keys: Array) -> Array:
        return _over_least(keys) <= self.effort

    def parameters(self) -> Parameters:
        return {"cells": self.learned.kmeans.cells, "probed_share": round(self._probed_share, 4)}

    def memory(self, dataset: DenseVectors) -> Memory:
        held, per_thread = scan_memory(dataset, 0)  # The clustering is over.
        bitmap = dataset.records * self.learned.kmeans.cells / 8
        return Memory(held + bitmap, per_thread + 9 * dataset.records)

    def estimate_top_k(self, dataset: DenseVectors, measure: VectorMeasure, wanted: int) -> Estimate:
        pairs = self._probed_share * dataset.possible_pairs * (1 if dataset.two_sided else 2)
        return Estimate(self, MODEL, scan_counts(dataset, pairs, self.learned.kmeans.cells, wanted))

    def search(self, dataset: DenseVectors, measure: VectorMeasure, context: Context) -> Search:
        return self.top_k(dataset, measure, Floors.at_threshold(dataset, measure), 0, context).main

    def top_k(
        self, dataset: DenseVectors, measure: VectorMeasure, floors: Floors, seeds: int, context: Context
    ) -> BestFirstSearch:
        _, scanner, kmeans, homes = self.learned
        probing, indexed = dataset.sides()[0]
        left, right = np.arange(probing.stop), np.arange(indexed.start, indexed.stop)
        visits = Visits(homes.astype(np.int32), np.zeros((kmeans.cells, -(-dataset.records // 8)), np.uint8))
        visits.cells[: indexed.start], start = -1, 0
        for part in kmeans.map_keys(left, lambda keys: np.packbits(self._is_probed(keys), 0, "little")):
            visits.bitmap[:, start : start + len(part)], start = part.T, start + len(part)
        clusters = [cut_into_cells(scanner, group) for group in by_cluster(right, homes[right], kmeans.cells)]

        def candidates(item: tuple[int, Array]) -> Iterator[CandidateBatch]:
            probes = np.flatnonzero(np.unpackbits(visits.bitmap[item[0]], bitorder="little").view(np.bool_))
            return scanner.scan(item[1], probes, floors, visits)

        main = Search([(number, cell) for number, cells in enumerate(clusters) for cell in cells], candidates)
        # Seeds come from a record's own cluster, which it probes at any effort. So the search meets them again.
        guests = by_cluster(left, homes[left], kmeans.cells)
        nearby: list[tuple[Array, Array]] = []
        for cells, group in zip(clusters, guests, strict=True):
            if cells:
                probes = np.array_split(group, len(cells)) if dataset.two_sided else cells
                nearby += zip(cells, probes, strict=True)
        return BestFirstSearch(main, nearest_in_cells(scanner, nearby, floors, seeds) if seeds else None)


def _clusters(dataset: DenseVectors) -> int:
    indexed = dataset.sides()[0][1]
    return min(math.ceil(_CLUSTERS_PER_ROOT * math.sqrt(indexed.stop - indexed.start)), _MAX_CLUSTERS)


def _over_least(keys: Array) -> Array:
    """Subtract each row's least key from the row, in place."""
    keys -= keys.min(axis=1, keepdims=True)
    return keys
