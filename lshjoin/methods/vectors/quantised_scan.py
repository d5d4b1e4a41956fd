"""Exact search among dense vectors: every record against every cell, in 8-bit integers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from lshjoin.data.dense_vectors import DenseVectors
from lshjoin.measures.abilities import VectorMeasure
from lshjoin.methods.base import CandidateBatch, Memory, Search
from lshjoin.methods.costs import Counts, Estimate, seconds_for
from lshjoin.methods.exact import (
    BestFirstMethod,
    BestFirstSearch,
    ExactMethod,
    ExactProblem,
    Floors,
    count_search,
)
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.methods.vectors.cell_scan import CellScanner, Visits, cell_capacity
from lshjoin.methods.vectors.kmeans import MAX_SAMPLED_VALUES, KMeans
from lshjoin.methods.vectors.tiles import candidate_counts
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

MODEL = "cell scan"
_MIN_PROBES_TO_CLUSTER = 1500  # Clustering takes about as long as a few hundred probes of every cell.
_MAX_CLUSTERS, _SAMPLED_PER_CLUSTER = 512, 48
_NO_BITMAP = np.empty((0, 0), np.uint8)


def scan_counts(dataset: DenseVectors, pairs: float, cell_size: float, wanted: int = 0) -> Counts:
    """The work of meeting `pairs` pairs in cells of this size, and of verifying enough for `wanted` partners."""
    width = dataset.vector_type.width
    return {
        "values": dataset.records * width,
        "probed_values": pairs / cell_size * (width + 64),
        "pairs": pairs,
        "products": pairs * width,
        **candidate_counts(dataset, pairs, wanted),
    }


def scan_memory(dataset: DenseVectors, sampled: int) -> Memory:
    """The memory of a `CellScanner`, and of the clustering before it of at most `sampled` records."""
    width, is_copied = dataset.vector_type.width, dataset.vector_type.element != "float32"
    sample = 4 * min(min(dataset.records, sampled) * width, MAX_SAMPLED_VALUES)
    return Memory(dataset.records * (4 * width * is_copied + 40) + sample, (8 << 20) + 400 * width)


def cut_into_cells(scanner: CellScanner, members: Array) -> list[Array]:
    """Cut a cluster into cells of about one size. A large cluster is first sorted by distance from its middle."""
    count = -(-len(members) // cell_capacity(scanner.points.width))
    if count > 4:  # It may be a clump of near-copies, whose cells are far tighter without the few others.
        middle = np.median(scanner.scaled(members[:: len(members) // 32]), axis=0)
        parts = np.array_split(members, count)
        distances = [np.abs(scanner.scaled(part) - middle).max(axis=1) for part in parts]
        members = members[np.argsort(_magnitudes(np.concatenate(distances)), kind="stable")]
    return [np.sort(cell) for cell in np.array_split(members, count)] if count else []


def _magnitudes(lengths: Array) -> Array:
    """The order of magnitude of each length, counted from the median one's.

    A sort by these leaves like records in their order. If their scores tie, each then meets its best partners first.
    """
    return np.rint(np.log10((lengths + 1e-30) / (np.median(lengths) + 1e-30)))


def by_cluster(positions: Array, clusters: Array, count: int) -> list[Array]:
    """Group the positions into `count` arrays, one for each cluster. `clusters` gives the cluster of each position."""
    ends = np.cumsum(np.bincount(clusters, minlength=count))
    return np.split(positions[np.argsort(clusters, kind="stable")], ends[:-1])


def nearest_in_cells(
    scanner: CellScanner, homes: Sequence[tuple[Array, Array]], floors: Floors, seeds: int
) -> Search:
    """The search for seeds. Each of the `homes` has a cell's members, and the probes that take their seeds from it."""
    visits = Visits(np.empty(0, np.int32), _NO_BITMAP)
    return Search(homes, lambda home: scanner.scan(home[0], home[1], floors, visits, seeds + 1))


@dataclass(frozen=True)
class QuantisedScan(ExactMethod[DenseVectors, VectorMeasure], BestFirstMethod[DenseVectors, VectorMeasure]):
    """Meets each pair once. The cells come from k-means, so that the rounding errors are small."""

    strategy = "8-bit scan"

    @classmethod
    def for_top_k(cls, dataset: DenseVectors) -> Self:
        return cls()

    def memory(self, dataset: DenseVectors) -> Memory:
        return scan_memory(
            dataset, _SAMPLED_PER_CLUSTER * _clusters(dataset.records, dataset.vector_type.width)
        )

    def estimate_top_k(self, dataset: DenseVectors, measure: VectorMeasure, wanted: int) -> Estimate:
        cell_size = min(cell_capacity(dataset.vector_type.width), max(dataset.records, 1))
        return Estimate(self, MODEL, scan_counts(dataset, dataset.possible_pairs, cell_size, wanted))

    @classmethod
    def estimate(
        cls, problem: ExactProblem[DenseVectors, VectorMeasure], selector: PlanSelector
    ) -> PlanCandidate:
        start, sample = cls().estimate_top_k(problem.dataset, problem.measure, 0), problem.sample

        def trial() -> Iterator[Estimate]:
            search = cls().search(sample.dataset, problem.measure, Context(1))
            yield count_search(selector.seconds_to_beat, start, search, sample.dataset, sample.pair_scale, {})

        return PlanCandidate(start.seconds, trial, seconds_for(MODEL, start.counts) / sample.pair_scale)

    def search(self, dataset: DenseVectors, measure: VectorMeasure, context: Context) -> Search:
        return self.top_k(dataset, measure, Floors.at_threshold(dataset, measure), 0, context).main

    def top_k(
        self, dataset: DenseVectors, measure: VectorMeasure, floors: Floors, seeds: int, context: Context
    ) -> BestFirstSearch:
        if dataset.possible_pairs == 0:
            return BestFirstSearch(Search([], iter))
        scanner, (probing, indexed) = CellScanner(dataset, measure), dataset.sides()[0]
        left, right = np.arange(probing.stop), np.arange(indexed.start, indexed.stop)
        blocks = scanner.points.blocks
        cells, guests = (
            _by_blocks(scanner, left, right) if len(blocks) else _clustered(scanner, left, right, context)
        )
        visits = Visits(np.full(dataset.records, -1, np.int32), _NO_BITMAP)
        for number, members in enumerate(cells):
            visits.cells[members] = number
        in_order, ends = np.concatenate(cells), np.cumsum(list(map(len, cells)))

        def candidates(number: int) -> Iterator[CandidateBatch]:
            probes, members = left if dataset.two_sided else in_order[: ends[number]], cells[number]
            if len(blocks):
                low, high = blocks[members].min(), blocks[members].max()
                probes = probes[(blocks[probes] >= low) & (blocks[probes] <= high)]
            return scanner.scan(members, probes, floors, visits)

        homes = list(zip(cells, guests if dataset.two_sided else cells, strict=True))
        # The cells with the most probes go first, so that threads end together.
        main = Search(range(len(cells))[::-1], candidates)
        return BestFirstSearch(main, nearest_in_cells(scanner, homes, floors, seeds) if seeds else None)


def _clusters(records: int, width: int) -> int:
    return min(records * 2 // (3 * cell_capacity(width)), _MAX_CLUSTERS)


def _clustered(
    scanner: CellScanner, left: Array, right: Array, context: Context
) -> tuple[list[Array], list[Array]]:
    """Cells of the `right` records, each with the `left` ones that lie near it."""
    clusters = _clusters(len(right), scanner.points.width)
    if clusters < 2 or len(left) < _MIN_PROBES_TO_CLUSTER:
        members, guests = [right], [left]
    else:
        kmeans = KMeans(
            scanner, range(right[0], right[-1] + 1), clusters, _SAMPLED_PER_CLUSTER, 4, 0, context
        )
        members = by_cluster(right, kmeans.nearest(right), kmeans.cells)
        guests = members if right[0] == 0 else by_cluster(left, kmeans.nearest(left), kmeans.cells)
    cells, cell_guests = list[Array](), list[Array]()
    for cluster, nearby in zip(members, guests, strict=True):
        cells += (cut := cut_into_cells(scanner, cluster))
        cell_guests += np.array_split(nearby, len(cut)) if cut else []
    # A cell meets the records of the earlier ones, and a tight cell rules most of those out by its centre alone.
    extents = np.array([np.ptp(scanner.scaled(cell[:: len(cell) // 16 + 1]), axis=0).max() for cell in cells])
    order = np.argsort(-_magnitudes(extents), kind="stable")
    return [cells[number] for number in order], [cell_guests[number] for number in order]


def _by_blocks(scanner: CellScanner, left: Array, right: Array) -> tuple[list[Array], list[Array]]:
    """Cells of the `right` records in order of their blocks, each with the `left` ones whose block reaches into it."""
    blocks, size = scanner.points.blocks, cell_capacity(scanner.points.width)
    cells = np.split(right[np.argsort(blocks[right], kind="stable")], range(size, len(right), size))
    homes = np.searchsorted(blocks[[cell[-1] for cell in cells]], blocks[left]).clip(max=len(cells) - 1)
    return cells, by_cluster(left, homes, len(cells))
