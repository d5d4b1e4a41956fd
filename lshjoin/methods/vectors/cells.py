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
    """An inverted file. A record probes each cluster whose key is within `effort` of its nearest one's.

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
        learning = {
            "clustered_values": (2 * dataset.records + trained) * clusters * dataset.vector_type.width
        }
        return seconds_for(MODEL, scan_counts(dataset, pairs, max(clusters, 1)) | learning)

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
        return (
            forwards
            if self.learned.dataset.two_sided
            else np.minimum(forwards, self._gaps(pairs.right, pairs.left))
        )

    def _gaps(self, probes: Array, partners: Array) -> Array:
        """By how much each probe's key for its partner's cluster is over its least key."""
        records, places = distinct_numbers(probes, self.learned.dataset.records)
        order, gaps, start = np.argsort(places, kind="stable"), np.empty(len(probes)), 0
        places, clusters = places[order].astype(np.int64), self.learned.homes[partners[order]]
        for keys in self.learned.kmeans.map_keys(records, _over_least):
            own = slice(*np.searchsorted(places, (start, start + len(keys))))
            gaps[order[own]] = keys[places[own] - start, clusters[own]]
            start += len(keys)
        return gaps

    @functools.cached_property
    def _probed_share(self) -> float:
        """The share of the indexed records that a left record meets, on average."""
        (probing, indexed), kmeans = self.learned.dataset.sides()[0], self.learned.kmeans
        sizes = np.bincount(self.learned.homes[indexed], minlength=kmeans.cells)
        sample = np.arange(0, probing.stop, probing.stop // _SAMPLED_RECORDS + 1)
        met = sum(
            kmeans.map_keys(sample, lambda keys: int(((_over_least(keys) <= self.effort) * sizes).sum()))
        )
        return float(met / (len(sample) * sizes.sum()))

    def parameters(self) -> Parameters:
        return {"cells": self.learned.kmeans.cells, "probed_share": round(self._probed_share, 4)}

    def memory(self, dataset: DenseVectors) -> Memory:
        held, per_thread = scan_memory(dataset)
        return Memory(
            held + dataset.records * self.learned.kmeans.cells / 8, per_thread + 9 * dataset.records
        )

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
        for part in kmeans.map_keys(
            left, lambda keys: np.packbits(_over_least(keys) <= self.effort, 0, "little")
        ):
            visits.bitmap[:, start : start + len(part)], start = part.T, start + len(part)
        clusters = [cut_into_cells(scanner, own) for own in by_cluster(right, homes[right], kmeans.cells)]

        def candidates(item: tuple[int, Array]) -> Iterator[CandidateBatch]:
            probes = np.flatnonzero(np.unpackbits(visits.bitmap[item[0]], bitorder="little").view(np.bool_))
            return scanner.scan(item[1], probes, floors, visits)

        main = Search([(number, cell) for number, cells in enumerate(clusters) for cell in cells], candidates)
        # Seeds come from a record's own cluster, which it probes at any effort. So the search meets them again.
        guests = by_cluster(left, homes[left], kmeans.cells)
        nearby = [
            home
            for cells, own in zip(clusters, guests, strict=True)
            if cells
            for home in zip(
                cells, np.array_split(own, len(cells)) if dataset.two_sided else cells, strict=True
            )
        ]
        return BestFirstSearch(main, nearest_in_cells(scanner, nearby, floors, seeds) if seeds else None)


def _clusters(dataset: DenseVectors) -> int:
    indexed = dataset.sides()[0][1]
    return min(math.ceil(_CLUSTERS_PER_ROOT * math.sqrt(indexed.stop - indexed.start)), _MAX_CLUSTERS)


def _over_least(keys: Array) -> Array:
    keys -= keys.min(axis=1, keepdims=True)
    return keys
