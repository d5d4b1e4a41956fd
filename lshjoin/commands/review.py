"""`review`: the page for a file of pairs or clusters."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.engine.link_scores import pair_scores
from lshjoin.execution.budget import within_budget
from lshjoin.execution.executor import Executor
from lshjoin.io.files import Source
from lshjoin.options.spec import JobSpec
from lshjoin.reviewing.page import Review
from lshjoin.runtime.context import Context, Report
from lshjoin.stored.pair_file import PairFile, scores_of
from lshjoin.stores.base import InputStore
from lshjoin.stores.opening import check_source, open_records, sides_of
from lshjoin.stores.pair_runs import with_ids_in_memory
from lshjoin.stores.sources import Sides


def review_result(
    source: Source,
    left: Sequence[Source],
    right: Sequence[Source],
    spec: JobSpec,
    path: Path,
    context: Context,
) -> Report:
    """Write the page for the result in `source`, which was made from these sides, and return the run's report."""
    file = PairFile(source, context, takes_links=True)
    # The seed only draws the sample here, and so need not be the one that the result was found with.
    handed_down = file.hand_down(spec.replace(seed=None))
    spec = handed_down.replace(seed=spec.seed) if "seed" in spec.given else handed_down

    def job(executor: Executor, left: Sequence[Source], right: Sequence[Source]) -> tuple[InputStore, Sides]:
        return open_records(sides_of(left, right), spec, executor, with_digests=True), sides_of(left, right)

    with within_budget("review", [left, right], spec, context, job, spools=True) as (store, sides):
        check_source(file, store.stats, sides, spec, context)
        review = Review(store, sides, spec)
        for pairs in context.timed("read", _scored(file, store)):
            (review.add_links if file.kept_column else review.add)(pairs)
        is_foreign = file.score and (file.header is None or file.score == "estimate")
        with context.phase("write"):
            review.write(path, file.score if is_foreign else None)
        return store.stats.report() | {"pairs": review.pairs, "of_dedup": bool(file.kept_column)}


def _scored(file: PairFile, store: InputStore) -> Iterator[ScoredPairs]:
    """The file's pairs with their scores. Where it has none, they are worked out from the records."""
    context = store.executor.context
    stats = with_ids_in_memory(store.stats, context)
    for pairs, rows in file.numbered(stats.labels, stats.records, stats.right_start):
        others = pairs.left != pairs.right  # A kept record is its own cluster.
        if (scores := scores_of(rows)) is not None:
            yield ScoredPairs(*pairs, 0.0 - scores if file.score == "distance" else scores).part(others)
        elif not others.any():
            yield ScoredPairs.with_capacity(0)
        else:
            for prepared, own in store.fetcher().holding(
                Pairs(pairs.left[others], pairs.right[others]), context
            ):
                scores = pair_scores(prepared, own)
                # Records with nothing in common have no similarity that passes even the loosest threshold.
                scores = scores if stats.measure.is_distance else np.nan_to_num(scores)
                yield ScoredPairs(prepared.in_input(own.left), prepared.in_input(own.right), scores)
