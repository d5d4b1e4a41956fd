"""What the bit-matrix scans for sets and for cosine have in common."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

import numpy as np

from lshjoin.data.token_sets import TokenSets
from lshjoin.methods.base import MeasureType, Memory, Search
from lshjoin.methods.costs import Estimate, seconds_for
from lshjoin.methods.exact import ExactMethod, ExactProblem, count_search, may_gain_by_tightening
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.methods.tokens.bit_matrix import GROUP, STRIPE, Stripe
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_STRIPES_PER_TRIED, _MIN_TRIED_STRIPES, _MAX_TRIED_STRIPES = 24, 3, 12
Ranges = tuple[Array, Array]  # These are the first position and the stop of each record's partners.


class Scan(ExactMethod[TokenSets, MeasureType]):
    """A scan of every record against a range of partners, a stripe of those at a time."""

    strategy = "bit-matrix scan"
    cost_model: ClassVar[str]

    @classmethod
    @abstractmethod
    def variants(cls) -> Sequence[Self]:
        """The parameters worth trying, from the quickest search to the fewest candidates."""

    @abstractmethod
    def partners(self, dataset: TokenSets, measure: MeasureType) -> Ranges:
        """For each record, the range (first, stop) of the positions that it is compared with."""

    @abstractmethod
    def search_from(
        self, records: Array, ranges: Ranges, dataset: TokenSets, measure: MeasureType, context: Context
    ) -> Search:
        """The search with only `records` as probes, each with its range of partners."""

    def memory(self, dataset: TokenSets) -> Memory:
        # A probe lists a row for each of its shared tokens, and up to two if they have weights.
        rows = (int(dataset.lengths.sum()) * (2 if len(dataset.units) else 1)) + GROUP * dataset.records
        return super().memory(dataset)._replace(held=2 * rows)

    def search(self, dataset: TokenSets, measure: MeasureType, context: Context) -> Search:
        first, stop = self.partners(dataset, measure)
        records = np.flatnonzero(first < stop)
        return self.search_from(records, (first[records], stop[records]), dataset, measure, context)

    @classmethod
    def estimate(cls, problem: ExactProblem[TokenSets, MeasureType], selector: PlanSelector) -> PlanCandidate:
        dataset, sample, measure, variants = problem.dataset, problem.sample, problem.measure, cls.variants()
        first, stop = variants[0].partners(sample.dataset, measure)
        pairs = np.maximum(stop - first, 0) * sample.pair_scale
        visits = float(pairs.sum()) / STRIPE + sample.total(first < stop)
        tokens = sample.total(sample.dataset.lengths)
        counts = {"records": dataset.records, "tokens": tokens, "visits": visits}

        def trial() -> Iterator[Estimate]:
            # A stripe of sampled records would span far more sizes than a real one, so real stripes are used.
            first, stop = (bound[sample.positions] for bound in variants[0].partners(dataset, measure))
            probes = first < stop
            records, ranges = sample.positions[probes], (first[probes], stop[probes])
            for method in variants:
                search = method.search_from(records, ranges, dataset, measure, Context(1))
                stripes, scale = _typical_stripes(search.work_items, sample.record_scales[probes])
                start, search = Estimate(method, cls.cost_model, counts), search._replace(work_items=stripes)
                estimate = count_search(selector.seconds_to_beat, start, search, dataset, scale, {"steps": 1})
                yield estimate
                if not may_gain_by_tightening(selector, estimate):
                    return

        return PlanCandidate(seconds_for(cls.cost_model, {**counts, "steps": GROUP * visits}), trial)


def _typical_stripes(stripes: Sequence[Stripe], probe_scales: Array) -> tuple[list[Stripe], float]:
    """A few stripes, drawn in proportion to their probes, and how many visits one visit to them stands for."""
    if not stripes:
        return [], 0.0
    probes = [stripe.probes_stop - stripe.probes_first for stripe in stripes]
    visits = np.cumsum(np.array(probes) * probe_scales[[stripe.probes_first for stripe in stripes]])
    count = min(max(len(stripes) // _STRIPES_PER_TRIED, _MIN_TRIED_STRIPES), _MAX_TRIED_STRIPES)
    places = np.searchsorted(visits, (np.arange(count) + 0.5) * visits[-1] / count)
    chosen = sorted(set(places.tolist()))
    return [stripes[place] for place in chosen], float(visits[-1]) / sum(probes[place] for place in chosen)
