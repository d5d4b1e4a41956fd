"""What the exact methods have in common: each is estimated by running its own kernel on a sample, and counting."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Generic, Self

from lshjoin.data.dataset import Dataset
from lshjoin.methods.base import DatasetType, MeasureType, Method, Search
from lshjoin.methods.costs import Counts, Estimate, seconds_for
from lshjoin.methods.sample import Sample, draw_sample
from lshjoin.methods.selection import PlanCandidate, PlanSelector
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_WORTH_TIGHTENING = 0.3  # the share of a variant's time that must be verification for a tighter one to win
_SAMPLE_PER_ROOT = 6
_SMALL_JOB = 1 << 26  # records times tokens


@dataclass(frozen=True)
class ExactProblem(Generic[DatasetType, MeasureType]):
    """A search to be planned, with the sample on which the exact methods are tried."""

    dataset: DatasetType
    measure: MeasureType
    seed: int
    max_bands: int = 3000

    @functools.cached_property
    def sample(self) -> Sample[DatasetType]:
        """The sampled records, which are the same for every method."""
        return draw_sample(self.dataset, _SAMPLE_PER_ROOT, self.seed)


class ExactMethod(Method[DatasetType, MeasureType]):
    """A method that proposes every pair that reaches the threshold."""

    name = "allpairs"
    is_exact = True
    # Whether the method's candidates are those of the published prefix filter.
    filters_by_prefix: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def estimate(
        cls, problem: ExactProblem[DatasetType, MeasureType], selector: PlanSelector
    ) -> PlanCandidate:
        """A floor for the method's time, and the trial that estimates its variants."""

    @classmethod
    def for_small_job(cls, dataset: DatasetType, measure: MeasureType) -> Self | None:
        """The variant to use without any trial, if the job is so small that a trial would not repay its time."""
        return None

    @classmethod
    def for_top_k(cls, dataset: DatasetType) -> "BestFirstMethod[DatasetType, MeasureType] | None":
        """The variant that finds each record's best partners in one pass, if the method has one."""
        return None


class BestFirstMethod(ExactMethod[DatasetType, MeasureType]):
    """An exact method whose bound for a record can rise as that record's partners are found."""

    @abstractmethod
    def top_k_seconds(self, dataset: DatasetType, measure: MeasureType) -> float:
        """The most seconds that `top_k` should take, however low the threshold."""

    @abstractmethod
    def top_k(
        self,
        dataset: DatasetType,
        measure: MeasureType,
        least_scores: Callable[[Array], Array],
        context: Context,
    ) -> Search:
        """The search for each left record's best partners.

        `least_scores(positions)` gives the score that a new partner of each of those records must reach. The search
        calls it repeatedly, as the scores rise. All the candidates of one left record come from one work item.
        """


def has_few_tokens(dataset: Dataset) -> bool:
    """Whether a search of these sparse records is too small to be worth planning."""
    return dataset.records * int(dataset.sizes.sum()) <= _SMALL_JOB


def count_search(
    limit: float, start: Estimate, search: Search, dataset: Dataset, scale: float, per_step: Counts
) -> Estimate:
    """Run `search`, and add `scale` times its work to the estimate `start`.

    `per_step` says what one step adds to each count. Once the estimate passes `limit` seconds, counting stops and
    the estimate is marked incomplete.
    """
    steps = candidates = tokens = 0
    estimate, work = start, dataset.verifying_work
    for item in search.work_items:
        for found in search.candidates(item):
            steps += found.steps
            candidates += len(found.pairs.left)
            tokens += int(work[found.pairs.right].sum())
            counts = {name: share * steps * scale for name, share in per_step.items()}
            counts |= {"candidates": candidates * scale, "candidate_tokens": tokens * scale}
            estimate = Estimate(start.method, start.model, start.counts | counts)
            if estimate.seconds > limit:
                return Estimate(start.method, start.model, estimate.counts, complete=False)
    return estimate


def may_gain_by_tightening(selector: PlanSelector, estimate: Estimate) -> bool:
    """Whether to try the next variant, which searches more slowly but leaves fewer candidates to verify."""
    verifying = {name: count for name, count in estimate.counts.items() if name.startswith("candidate")}
    return selector.thorough or seconds_for(estimate.model, verifying) > _WORTH_TIGHTENING * estimate.seconds
