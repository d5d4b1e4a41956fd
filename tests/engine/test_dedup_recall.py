"""`dedup` gives up a join that yields too many pairs, and searches again. The recall must survive that."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import lshjoin
from lshjoin.clustering import in_memory
from tests.rounds import ROUNDS, thorough_only

RECALL = 0.8  # low, so that a few hundred trials show a shortfall
THRESHOLD = Fraction(41, 81)


@dataclass
class Search:
    seed: int
    finished: bool = False


@pytest.fixture
def searches(monkeypatch):
    """A list of the searches that were started, which run as usual."""
    started, pairs = [], in_memory.all_pairs

    def watched(dataset, measure, groups, strategy, searcher):
        started.append(search := Search(strategy.seed))
        yield from pairs(dataset, measure, groups, strategy, searcher)
        search.finished = True

    monkeypatch.setattr(in_memory, "all_pairs", watched)
    return started


def groups_on_the_threshold(start, size):
    """Two groups of near copies. Each record of one shares 41 of 81 tokens with each record of the other."""
    return [
        [[*range(start + shift, start + shift + 60), start + offset + copy] for copy in range(size)]
        for shift, offset in ((0, 100), (19, 100 + size))
    ]


def dropped(way, one, other, seed):
    """Whether each record is dropped: of `one` against the reference `other`, or else of the two interleaved."""
    options = {"method": "lsh", "recall": RECALL, "seed": seed, "threads": 1, "kind": "tokens"}
    if way == "right":
        return lshjoin.dedup(one, THRESHOLD, right=other, **options)["cluster"].is_null().to_numpy()
    records = [record for pair in zip(one, other, strict=True) for record in pair]
    table = lshjoin.dedup(records, THRESHOLD, linkage=way, **options)
    return table["cluster"].to_numpy() != table["id"].to_numpy()


def most_misses(trials):
    """A search that keeps its promise exceeds this once in 100,000 runs."""
    return stats.binom.isf(1e-5, trials, 1 - RECALL)


@pytest.mark.parametrize("way", ["greedy", "components", "right"])
def test_pairs_beside_a_large_group_are_found_though_searches_are_given_up(way, searches):
    pairs, copies, seeds = 400, 600, range(max(ROUNDS // 50, 4))
    planted = [groups_on_the_threshold(10_000 + 200 * pair, 1) for pair in range(pairs)]
    group = groups_on_the_threshold(0, 2 * copies)[0]
    sides = [[pair[side][0] for pair in planted] + group[side::2] for side in (0, 1)]
    misses = 0
    for seed in seeds:
        # Shuffled, so that some pairs lie within a half of the input, and others across the halves.
        orders = [np.random.default_rng([seed, side]).permutation(pairs + copies) for side in (0, 1)]
        one, other = ([side[place] for place in order] for side, order in zip(sides, orders, strict=True))
        searches.clear()
        gone = dropped(way, one, other, 1000 * seed)
        assert not all(search.finished for search in searches)
        # A search hashes with its seed, and its planner with the next. None of those may repeat.
        assert len({search.seed + step for search in searches for step in (0, 1)}) == 2 * len(searches)
        # How many records were dropped of each planted pair, and then of each two of the group.
        losses = sum(
            gone[side :: 1 if way == "right" else 2][np.argsort(orders[side])].astype(int)
            for side in range(1 if way == "right" else 2)
        )
        assert losses[:pairs].max() == 1
        assert losses[pairs:].sum() == (copies if way == "right" else 2 * copies - 1)
        misses += (losses[:pairs] == 0).sum()
    assert misses <= most_misses(pairs * len(seeds))
    # The pairs must be hard enough to miss. Components keep what every attempt found, and so seldom miss any.
    assert misses > 0 or way == "components"


@pytest.mark.parametrize(
    ("way", "size", "trials"),
    [
        ("greedy", 40, max(ROUNDS // 2, 60)),
        ("components", 40, max(ROUNDS // 10, 60)),
        pytest.param("right", 700, max(ROUNDS // 25, 80), marks=thorough_only),
    ],
)
def test_finding_a_pair_does_not_give_it_another_chance_to_be_missed(
    way, size, trials, searches, monkeypatch
):
    """Near copies have nearly the same hashes, so a search finds all the pairs across two groups, or none.

    The groups are so large that a search is given up just when it finds those pairs. One that misses them ends.
    """
    monkeypatch.setattr(in_memory, "_SPARE_PAIRS", 0)  # smaller groups then do, and the trials are quick
    one, other = groups_on_the_threshold(0, size)
    # The last record of the left side waits longest. Otherwise, the second record resembles the first.
    gone = [dropped(way, one, other, 1000 * seed)[-1 if way == "right" else 1] for seed in range(trials)]
    assert sum(not search.finished for search in searches) > trials / 2
    assert trials - sum(gone) <= most_misses(trials)
