"""Running a method that finds each record's best partners in one pass."""

import functools
from collections import deque

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.pairs import NO_RECORD, Pairs, ScoredPairs
from lshjoin.engine.best import BestPartners, Ends
from lshjoin.engine.searcher import Searcher
from lshjoin.measures.base import Measure
from lshjoin.methods.exact import BestFirstMethod, Floors

_MAX_SEEDS = 256
_NOTHING = ScoredPairs.with_capacity(0)


def offer_in_one_pass(
    method: BestFirstMethod[Dataset, Measure],
    dataset: Dataset,
    measure: Measure,
    groups: DuplicateGroups,
    best: BestPartners,
    searcher: Searcher,
    ceiling: float = np.inf,
) -> None:
    """Offer each left record its best partners among those that score under `ceiling`.

    The result does not depend on the threads, although the number of pairs that are verified does.
    """
    if not (dataset.two_sided or method.serves_both_ends):
        dataset = dataset.across(np.arange(dataset.records), np.arange(dataset.records))
    floors = Floors(
        np.full(dataset.records, float(measure.threshold)),
        np.full(dataset.records, NO_RECORD, np.uint32),
        groups.representatives[dataset.groups],
    )
    if dataset.two_sided:
        floors.scores[dataset.right_start :] = np.inf
    with searcher.context.phase("join"):
        # Seeds only save time, and need a second set of heaps.
        seeds = (
            best.capacity if best.capacity <= _MAX_SEEDS and searcher.borrow(searcher.results_bytes) else 0
        )
        search = method.top_k(dataset, measure, floors, seeds, searcher.context)
        verify = measure.verifier(dataset)

    def offer(heaps: BestPartners, ends: Ends, pairs: Pairs) -> ScoredPairs:
        heaps.raise_floors(verify(pairs), ends, floors)
        return _NOTHING

    ends = Ends(dataset.groups, not dataset.two_sided, float(ceiling), measure.best_score)
    if search.seeds:  # The seeds only raise the floors. The main search finds them again.
        seeding = functools.partial(offer, best.copy(), ends._replace(are_both=False))
        deque(searcher.passing(search.seeds, seeding), 0)
        del seeding
    main = search.main
    del search
    deque(searcher.passing(main, functools.partial(offer, best, ends)), 0)
