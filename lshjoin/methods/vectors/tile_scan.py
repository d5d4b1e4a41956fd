"""The scan of tiles as two methods, for dense vectors and for bits, with what each costs."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self, cast

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.dense_vectors import DenseVectors
from lshjoin.measures.abilities import VectorMeasure
from lshjoin.measures.base import Measure
from lshjoin.methods.base import DatasetType, Memory, Parameters, Search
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
from lshjoin.methods.sample import draw_sample
from lshjoin.methods.vectors.bit_scan import BitSpace
from lshjoin.methods.vectors.tiles import LANES, TILE, Space, candidate_counts
from lshjoin.methods.vectors.vector_scan import MAX_SAMPLED_VALUES, VectorSpace, principal_axes, uses_products
from lshjoin.methods.vectors.xor_folding import full_words
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_MODEL = "tile scan"
_BOX_BYTES = 48
# The nearest tiles of wider rows do not hold their best partners, so many others are verified before those come.
_MAX_BOXED_WIDTH = 16
_HEADS = sorted(size << power for power in range(2, 11) for size in (2, 3))
_FOLDS = (1, 2, 4, 8, 16, 32)
_MAX_HEAD_SHARE = 0.8  # a longer head would save too little
_TRIED_TILES, _MIN_TILE = 24, 12
_MAX_AXIS_ROWS = 2048
_AXES_RETURN = 10  # principal axes are sought only if a scan would take this many times as long
_SMALL_SCAN_SECONDS = 0.05
_FEW_RECORDS = 1000  # A sample would hold most of so few, and each trial would cost as much as the scan.


@dataclass(frozen=True)
class TileScan(ExactMethod[DatasetType, Measure], BestFirstMethod[DatasetType, Measure]):
    """A scan that bounds each pair of two near tiles from short versions of the records: `head` values or words."""

    head: int

    strategy = "scan of tiles"
    serves_both_ends = False
    bytes_per_head: ClassVar[int]

    @classmethod
    @abstractmethod
    def whole(cls, dataset: DatasetType) -> Self:
        """The variant whose head is the whole record."""

    @classmethod
    @abstractmethod
    def _shorter_heads(cls, problem: ExactProblem[DatasetType, Measure]) -> Sequence[Self]: ...

    @abstractmethod
    def _counts(self, dataset: DatasetType, measure: Measure, pairs: float) -> Counts:
        """The work of a scan that looks at this many pairs, not counting the verification of its candidates."""

    @abstractmethod
    def space(self, dataset: DatasetType, measure: Measure, context: Context, tile: int = TILE) -> Space:
        """Arrange the dataset in tiles of `tile` records."""

    @property
    def _is_rotated(self) -> bool:
        return False

    def parameters(self) -> Parameters:
        return {"head": self.head}

    def memory(self, dataset: DatasetType) -> Memory:
        row_bytes = self.bytes_per_head * (self.head + 2)
        # Each thread has its bounds and pairs, and a copy of one tile.
        tile = min(dataset.sides()[0][0].stop + LANES, TILE)
        return Memory((row_bytes + _BOX_BYTES) * dataset.records, (4 << 20) + row_bytes * tile)

    def search(self, dataset: DatasetType, measure: Measure, context: Context) -> Search:
        scores = np.broadcast_to(float(measure.threshold), dataset.records)
        return self._scan(dataset, measure, scores, context)

    def top_k(
        self, dataset: DatasetType, measure: Measure, floors: Floors, seeds: int, context: Context
    ) -> BestFirstSearch:
        return BestFirstSearch(self._scan(dataset, measure, floors.scores, context, rising=True))

    def _scan(
        self, dataset: DatasetType, measure: Measure, scores: Array, context: Context, rising: bool = False
    ) -> Search:
        if dataset.records == 0:
            return Search([], iter)
        space = self.space(dataset, measure, context)
        return Search(range(space.left_tiles), lambda tile: space.scan(tile, scores, rising))

    def estimate_top_k(self, dataset: DatasetType, measure: Measure, wanted: int) -> Estimate:
        pairs = dataset.possible_pairs * (1 if dataset.two_sided else 2)
        return Estimate(self, _MODEL, self._counts(dataset, measure, pairs))

    def _full_scan_seconds(self, dataset: DatasetType, measure: Measure) -> float:
        return seconds_for(_MODEL, self._counts(dataset, measure, dataset.possible_pairs))

    @classmethod
    def for_top_k(cls, dataset: DatasetType) -> Self:
        return cls.whole(dataset)

    @classmethod
    def for_small_job(cls, dataset: DatasetType, measure: Measure) -> Self | None:
        whole = cls.whole(dataset)
        is_small = (
            dataset.records <= _FEW_RECORDS
            or dataset.possible_pairs == 0
            or whole._full_scan_seconds(dataset, measure) <= _SMALL_SCAN_SECONDS
        )
        return whole if is_small and dataset.kind != "tokens" else None

    @classmethod
    def estimate(cls, problem: ExactProblem[DatasetType, Measure], selector: PlanSelector) -> PlanCandidate:
        dataset, measure, sample = problem.dataset, problem.measure, problem.sample

        def trial() -> Iterator[Estimate]:
            whole = cls.whole(dataset)
            shares: dict[bool, float] = {}  # the boxes depend on the axes, but not on the head
            for method in (*cls._shorter_heads(problem), whole):
                if method._is_rotated not in shares:
                    shares[method._is_rotated] = method._visited_share(problem)
                pairs = max(shares[method._is_rotated] * dataset.possible_pairs, TILE * dataset.records)
                start = Estimate(method, _MODEL, method._counts(dataset, measure, pairs))
                if start.seconds < (limit := selector.seconds_to_beat):
                    # A head that is too short shows within a few tiles, where counting stops.
                    if method != whole:
                        limit = min(limit, 2 * whole._full_scan_seconds(dataset, measure))
                    search = method.search(sample.dataset, measure, Context(1))
                    yield count_search(limit, start, search, sample.dataset, sample.pair_scale, {})

        return PlanCandidate(seconds_for(_MODEL, {"records": dataset.records}), trial)

    def _visited_share(self, problem: ExactProblem[DatasetType, Measure]) -> float:
        """The share of the pairs of tiles whose boxes are near, from smaller tiles of the sample."""
        sample, threshold = problem.sample.dataset, float(problem.measure.threshold)
        tile = max(TILE * sample.records // problem.dataset.records, _MIN_TILE)
        space = self.space(sample, problem.measure, Context(1), tile)
        near = possible = 0
        for left in range(0, space.left_tiles, space.left_tiles // _TRIED_TILES + 1):
            rows = space.rows(left)
            near += len(space.near_tiles(left, np.full(rows.stop - rows.start, threshold))[0])
            possible += len(space.edges) - 1 - (space.left_tiles if sample.two_sided else left)
        return near / max(possible, 1)


@dataclass(frozen=True)
class VectorScan(TileScan[DenseVectors]):
    """The scan of dense vectors. The head lies along the first `axes` if given, or is the columns that vary most."""

    axes: Array | None = field(default=None, compare=False, repr=False)

    bytes_per_head = 4

    @classmethod
    def whole(cls, dataset: DenseVectors) -> Self:
        return cls(dataset.vector_type.width)

    @property
    def _is_rotated(self) -> bool:
        return self.axes is not None

    def space(self, dataset: DenseVectors, measure: Measure, context: Context, tile: int = TILE) -> Space:
        return VectorSpace(dataset, cast(VectorMeasure, measure), self.head, self.axes, context, tile)

    def _counts(self, dataset: DenseVectors, measure: Measure, pairs: float) -> Counts:
        values = dataset.records * dataset.vector_type.width
        measure = cast(VectorMeasure, measure)
        terms = "products" if uses_products(measure, self.head) else "differences"
        terms = terms if measure.power in (1, 2) else "powers"
        return {
            "records": dataset.records,
            "values": values,
            "rotations": values * self.head * self._is_rotated,
            "pairs": pairs,
            terms: pairs * self.head,
        }

    def estimate_top_k(self, dataset: DenseVectors, measure: Measure, wanted: int) -> Estimate:
        counts = super().estimate_top_k(dataset, measure, wanted).counts
        if self.head > _MAX_BOXED_WIDTH:
            counts = counts | candidate_counts(dataset, counts["pairs"], wanted)
        return Estimate(self, _MODEL, counts)

    @classmethod
    def _shorter_heads(cls, problem: ExactProblem[DenseVectors, Measure]) -> Sequence[Self]:
        dataset, whole = problem.dataset, cls.whole(problem.dataset)
        heads = [head for head in _HEADS if head <= _MAX_HEAD_SHARE * whole.head]
        if heads and cast(VectorMeasure, problem.measure).power == 2:
            # The axes come from another sample, since they would look too good on the one they were fitted to.
            rows = min(_MAX_AXIS_ROWS, MAX_SAMPLED_VALUES / whole.head)
            others = draw_sample(dataset, min(6, rows / math.sqrt(dataset.records)), problem.seed + 1).dataset
            products = others.records * whole.head * min(others.records, whole.head)
            seconds = seconds_for("axes", {"products": products})
            if _AXES_RETURN * seconds < whole._full_scan_seconds(dataset, problem.measure):
                axes = principal_axes(others)
                return [cls(head, axes) for head in heads if head <= axes.shape[1]]
        return list(map(cls, heads))


class BitScan(TileScan[Dataset]):
    """The scan of bit vectors, or of sets under the Hamming distance. Each record is folded to `head` words."""

    bytes_per_head = 24

    @classmethod
    def whole(cls, dataset: Dataset) -> Self:
        return cls(full_words(dataset))

    def space(self, dataset: Dataset, measure: Measure, context: Context, tile: int = TILE) -> Space:
        return BitSpace(dataset, measure, self.head, tile)

    def _counts(self, dataset: Dataset, measure: Measure, pairs: float) -> Counts:
        return {"records": dataset.records, "pairs": pairs, "words": pairs * self.head}

    @classmethod
    def _shorter_heads(cls, problem: ExactProblem[Dataset, Measure]) -> Sequence[Self]:
        return [cls(head) for head in _FOLDS if head <= _MAX_HEAD_SHARE * full_words(problem.dataset)]
