"""What the exact methods have in common: each is estimated by running its own kernel on a sample, and counting."""

import functools
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Self

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.measures.base import Measure
from lshjoin.methods.base import DatasetType, MeasureType, Method, Search
from lshjoin.methods.costs import Counts, Estimate, seconds_for
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.methods.sample import Sample, draw_sample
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
        """Return a lower bound on the method's time, and the trial that estimates its variants."""

    @classmethod
    def for_small_job(cls, dataset: DatasetType, measure: MeasureType) -> Self | None:
        """The variant to use if the job is too small to repay a trial, or None if the job should be planned."""
        return None


class Floors(NamedTuple):
    """For each position, the score that a new top-k partner must reach. While a search runs, floors only rise."""

    scores: Array  # This is infinite for a record that wants no partners.
    # If all of a record's partners have the best possible score, a new one must come before this last one.
    last_partners: Array
    firsts: Array  # This is each record's own number in the input, or that of its earliest copy.

    @classmethod
    def at_threshold(cls, dataset: Dataset, measure: Measure) -> "Floors":
        """The floors of a search for all pairs, which never rise."""
        records = dataset.records
        return cls(np.full(records, float(measure.threshold)), *np.zeros((2, records), np.uint32))


class BestFirstSearch(NamedTuple):
    """The `main` search reads `Floors`. Before it, `seeds` proposes a few likely partners of each left record."""

    main: Search
    seeds: Search | None = None  # Each of its pairs is for its `left` record alone.


class BestFirstMethod(Method[DatasetType, MeasureType]):
    """A method that finds each record's best partners in one pass, as the score that they must reach rises."""

    # If so, a self-join proposes each pair once, for both its records. Otherwise the search must be two-sided.
    serves_both_ends: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def for_top_k(cls, dataset: DatasetType) -> Self | None:
        """The variant for finding the best partners, or None if the method does not suit the dataset."""

    @abstractmethod
    def estimate_top_k(self, dataset: DatasetType, measure: MeasureType, wanted: int) -> Estimate:
        """The work of finding `wanted` partners for each record, however low the threshold is."""

    @abstractmethod
    def top_k(
        self, dataset: DatasetType, measure: MeasureType, floors: Floors, seeds: int, context: Context
    ) -> BestFirstSearch:
        """The search for every pair that may reach either record's floor. It takes `seeds` partners to set a floor."""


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
