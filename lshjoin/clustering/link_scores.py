"""Scoring each dropped record against the one that is kept for it."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.data.model import Labels
from lshjoin.data.pairs import Pairs, ScoredPairs, pair_keys, pairs_of
from lshjoin.execution.executor import PairStream
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.stores.base import Fetcher
from lshjoin.stores.prepared import PreparedRecords, RecordVerifier


class Linking(NamedTuple):
    """What `dedup` asks of each task. A link is a dropped record, with the one that is kept for it on its right."""

    linkage: str
    labels: Labels  # These have the priorities of the records, if there are any.
    needs_scores: bool

    @property
    def may_chain(self) -> bool:
        """Whether a dropped record may be unlike the one that is kept for it."""
        return self.linkage == "components"


def scored_links(
    links: Iterable[Pairs], fetcher: Fetcher, linking: Linking, report: Report, context: Context
) -> PairStream:
    """The links, with their scores if those are needed. The report gains the number that are `chained`."""
    report = report | {"chained": 0}

    def scored() -> Iterator[ScoredPairs]:
        for pairs in links:
            if not (linking.needs_scores or linking.may_chain):
                yield ScoredPairs.unscored(*pairs)
                continue
            for prepared, held in fetcher.holding(pairs, context) if len(pairs.left) else ():
                if linking.may_chain:
                    report["chained"] += _count_chained(prepared, held)
                scores = np.zeros(len(held.left))
                if linking.needs_scores:
                    scores = np.nan_to_num(pair_scores(prepared, held))
                yield ScoredPairs(prepared.in_input(held.left), prepared.in_input(held.right), scores)

    return PairStream(context.timed("join", scored()), report.copy)


def _count_chained(prepared: PreparedRecords, links: Pairs) -> int:
    """Count the dropped records that are not similar to the one that is kept for them."""
    order, is_chained = np.argsort(links.right, kind="stable"), np.zeros(prepared.records, np.bool_)
    is_chained[links.left] = True
    for similar in prepared.verifier(Pairs(links.right[order], links.left[order]))[:2]:
        is_chained[similar] = False
    return int(is_chained.sum())


def pair_scores(prepared: PreparedRecords, pairs: Pairs) -> Array:
    """The score of each pair, as a join gives it. A pair under the threshold is scored too, or else gets NaN."""
    keys, places = np.unique(pair_keys(pairs), return_inverse=True)
    scores, measure = np.full(len(keys), np.nan), prepared.measure
    for threshold in (measure.threshold, measure.loosest):
        if (is_open := np.isnan(scores)).any():
            verify = RecordVerifier(prepared, dataclasses.replace(measure, threshold=threshold), across=True)
            found = verify(pairs_of(keys[is_open]))
            scores[np.searchsorted(keys, pair_keys(found))] = found.scores
    return np.asarray(scores[places])
