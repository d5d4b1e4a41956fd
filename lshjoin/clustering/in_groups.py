"""Deciding which records of some groups are dropped, by exact search. No pair inside a large cluster is ever listed."""

import numpy as np

from lshjoin.clustering.in_memory import Linker
from lshjoin.clustering.link_scores import Linking, scored_links
from lshjoin.data.pairs import Pairs
from lshjoin.engine.crowds import Crowd, differs_in_band, shares_band
from lshjoin.engine.record_groups import Groups
from lshjoin.engine.searcher import Searcher
from lshjoin.engine.union_find import flatten, unite
from lshjoin.execution.executor import PairStream
from lshjoin.io.priority import keeping_order
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.stores.base import Fetcher
from lshjoin.stores.shards.shard_store import ShardFetcher

_EXACT = Strategy(recall=1)


def link_groups(context: Context, groups: Groups, linking: Linking) -> PairStream:
    """The links among the records of these groups."""
    (records, firsts), searcher = groups.members(), Searcher(context)
    order = keeping_order(linking.labels, records)
    if groups.is_crowd:
        with Crowd(groups, records, context) as crowd:
            kept = _CrowdLinker(groups, records, order, crowd, searcher).link(linking.linkage)
        dropped = np.flatnonzero(kept != np.arange(len(records)))
        links = Pairs(records[dropped], records[kept[dropped]])
        fetcher: Fetcher = ShardFetcher(groups.shards, groups.measure, groups.usual_tokens)
    else:
        fetcher = prepared = groups.load(context, records)
        links = Linker(prepared, _EXACT, searcher, order, firsts).links(linking.linkage)
        links = Pairs(*map(prepared.in_input, links))
    report = {"verified": searcher.verified, "copies": groups.count_copies(records)}
    return scored_links([links], fetcher, linking, report, context)


class _CrowdLinker:
    """Links the members of a crowd, run by run, in the `order` in which they get the chance to be kept."""

    def __init__(
        self, groups: Groups, records: Array, order: Array, crowd: Crowd, searcher: Searcher
    ) -> None:
        self._groups, self._records, self._order = groups, records, order
        self._crowd, self._searcher = crowd, searcher
        self._parents = np.arange(len(records), dtype=np.uint32)  # This goes by rank in the order.
        self._ranks = np.empty_like(self._parents)
        self._ranks[order] = self._parents

    def link(self, linkage: str) -> Array:
        """For each member, the one that is kept for it, or else itself."""
        crowd, order, right_start = self._crowd, self._order, self._groups.shards.right_start
        if right_start is not None:
            left, right = np.split(order, [np.searchsorted(self._records, right_start)])
            for run in crowd.runs(right):
                crowd.remember(run, crowd.keys(run))
            for run in crowd.runs(left):
                self._drop_for_earlier(run, crowd.keys(run))
        else:
            for run in crowd.runs(order):
                (self._link_greedily if linkage == "greedy" else self._connect)(run, crowd.keys(run))
            flatten(self._ranks, self._parents)
        return np.asarray(order[self._parents[self._ranks]])

    def _link_greedily(self, run: Array, keys: Array) -> None:
        self._drop_for_earlier(run, keys)
        links = self._links("greedy", run[self._is_kept(run)])
        self._parents[links.left] = links.right
        self._crowd.remember(run[self._is_kept(run)], keys[:, self._is_kept(run)])

    def _drop_for_earlier(self, run: Array, keys: Array) -> None:
        """Drop each member of `run` that is similar to a remembered one."""

        def matters(members: Array, member_keys: Array) -> Array:
            return shares_band(member_keys, keys[:, self._is_kept(run)])

        for earlier in self._crowd.earlier(matters):
            links = self._links("greedy", run[self._is_kept(run)], earlier)
            self._parents[links.left] = links.right

    def _connect(self, run: Array, keys: Array) -> None:
        """Unite the members of `run` with the similar ones among themselves and the remembered members."""

        def matters(members: Array, member_keys: Array) -> Array:
            return differs_in_band(member_keys, self._roots(members), keys, self._roots(run))

        is_connected = False
        for earlier in self._crowd.earlier(matters):
            unite(self._links("components", np.concatenate((earlier, run))), self._parents)
            is_connected = True
        if not is_connected:
            unite(self._links("components", run), self._parents)
        self._crowd.remember(run, keys)

    def _is_kept(self, members: Array) -> Array:
        return np.asarray(self._parents[self._ranks[members]] == self._ranks[members])

    def _roots(self, members: Array) -> Array:
        flatten(ranks := self._ranks[members], self._parents)
        return np.asarray(self._parents[ranks])

    def _links(self, linkage: str, *sides: Array) -> Pairs:
        """The links, as ranks, within one array of members, or from the first of two arrays to the second."""
        if len(sides[0]) == 0:
            return Pairs(self._ranks[:0], self._ranks[:0])
        sides = tuple(map(np.sort, sides))
        prepared = self._groups.load(self._searcher.context, *(self._records[side] for side in sides))
        ranks = self._ranks[np.concatenate(sides)]
        links = Linker(prepared, _EXACT, self._searcher, np.argsort(ranks).astype(np.uint32)).links(linkage)
        return Pairs(ranks[links.left], ranks[links.right])
