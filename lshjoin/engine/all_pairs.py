"""Planning and starting the search for all pairs of a dataset in memory."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.pairs import ScoredPairs
from lshjoin.engine.searcher import Searcher
from lshjoin.measures.base import Measure
from lshjoin.options.table import Strategy
from lshjoin.planning.planner import Plan, plan_join

if TYPE_CHECKING:
    from lshjoin.engine.certify import Sought

Planner = Callable[[Dataset, Measure, Strategy], Plan]


def plan_all_pairs(
    dataset: Dataset,
    measure: Measure,
    groups: DuplicateGroups,
    strategy: Strategy,
    searcher: Searcher,
    planner: Planner = plan_join,
    sought: "Sought" = "pairs",
) -> tuple[Dataset, Plan]:
    """Return the records that can have a partner and the plan for them, after `searcher` has adopted that plan."""
    with searcher.context.phase("plan"):
        dataset = dataset.take(np.flatnonzero(measure.can_pair(dataset)))
        plan = planner(dataset, measure, strategy)
    if strategy.is_average:
        from lshjoin.engine.certify import certified_plan

        plan = certified_plan(dataset, measure, groups, sought, strategy, plan, searcher.context)
    searcher.adopt(dataset, plan)
    return dataset, plan


def all_pairs(
    dataset: Dataset, measure: Measure, groups: DuplicateGroups, strategy: Strategy, searcher: Searcher
) -> Iterator[ScoredPairs]:
    """Plan a search now, and yield its pairs as numbers of groups. An average recall refers to `dedup`'s links."""
    dataset, plan = plan_all_pairs(dataset, measure, groups, strategy, searcher, sought="links")
    return searcher.planned_pairs(dataset, measure, plan)
