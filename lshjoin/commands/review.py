"""`review`: the page for a file of pairs or clusters."""

from collections.abc import Iterator, Sequence

import numpy as np

from lshjoin.clustering.link_scores import pair_scores
from lshjoin.data.pairs import Pairs, ScoredPairs, pair_keys
from lshjoin.errors import InputError, OptionError
from lshjoin.execution.budget import within_budget
from lshjoin.execution.executor import Executor
from lshjoin.io.files import Source, rereadable
from lshjoin.options.spec import JobSpec
from lshjoin.reviewing.page import Review
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.messages import counted
from lshjoin.stage_files.pair_file import PairFile, scores_of
from lshjoin.storage.location import Location
from lshjoin.stores.base import InputStore
from lshjoin.stores.input import InputRequest
from lshjoin.stores.opening import check_source, open_records
from lshjoin.stores.pair_runs import with_ids_in_memory

_TOLERANCE = 0.025  # An index with frozen tf-idf weights gives scores that differ a little.


def review_result(
    source: Source,
    left: Sequence[Source],
    right: Sequence[Source],
    spec: JobSpec,
    path: Location,
    context: Context,
) -> Report:
    """Write the page for the result in `source`, which was made from these sides, and return the run's report."""
    with rereadable([source]) as [source]:
        file = PairFile(source, context, takes_links=True)
        # The seed only draws the sample here, and so need not be the one that the result was found with.
        job_spec = file.hand_down(spec.replace(seed=None))
        job_spec = job_spec.replace(seed=spec.seed) if "seed" in spec.given else job_spec

        def job(executor: Executor, left: Sequence[Source], right: Sequence[Source]) -> InputStore:
            compared = InputRequest.of(left, right, job_spec.replace(show=None, right_show=None))
            return open_records(compared, executor, with_digests=True)

        with within_budget("review", [left, right], job_spec, context, job, spools=True) as store:
            check_source(file, store)
            review = Review(store, job_spec)
            for pairs in context.timed("read", _scored(file, store)):
                if file.kept_column:
                    review.add_links(pairs)
                else:
                    review.add(_within_bound(pairs, file, store, spec))
            _write(review, file, store, path)
            return store.stats.report() | {"pairs": review.pairs, "of_dedup": bool(file.kept_column)}


def _scored(file: PairFile, store: InputStore) -> Iterator[ScoredPairs]:
    """The file's pairs with their scores. Where it has none, they are worked out from the records."""
    stats = with_ids_in_memory(store.stats, store.executor.context)
    for pairs, rows in file.numbered(stats.labels, stats.records, stats.right_start):
        others = pairs.left != pairs.right  # A kept record is its own cluster.
        if (scores := scores_of(rows)) is not None:
            yield ScoredPairs(*pairs, 0.0 - scores if file.score == "distance" else scores).part(others)
        else:
            yield _from_records(Pairs(pairs.left[others], pairs.right[others]), store)


def _from_records(pairs: Pairs, store: InputStore) -> ScoredPairs:
    """Score these pairs from their records. They may come back in another order."""
    found = []
    for prepared, held in store.fetcher().holding(pairs, store.executor.context) if len(pairs.left) else ():
        scores = pair_scores(prepared, held)
        # Records with nothing in common have no similarity that passes even the loosest threshold.
        scores = scores if store.stats.measure.is_distance else np.nan_to_num(scores)
        found.append(ScoredPairs(prepared.in_input(held.left), prepared.in_input(held.right), scores))
    return ScoredPairs.concatenate(found)


def _within_bound(pairs: ScoredPairs, file: PairFile, store: InputStore, spec: JobSpec) -> ScoredPairs:
    """Leave out the pairs that fail a threshold or a radius that was given to `review` itself."""
    if spec.threshold is None and spec.radius is None:
        return pairs
    if ((file.score or store.stats.measure.score_column) == "distance") != (spec.radius is not None):
        flag = "-t" if spec.radius is None else "--radius"
        raise OptionError(f"{flag} does not apply to the column `{file.score}` of {file.name}; leave it out")
    least = float(spec.threshold or 0) if spec.radius is None else -float(spec.radius)
    # A score that was worked out or stored as a decimal may be a rounding under the bound that it meets.
    return pairs.part(~(pairs.scores < least - 1e-12 * abs(least)))


def _write(review: Review, file: PairFile, store: InputStore, path: Location) -> None:
    """Check the file's links and scores against the records, and write the page."""
    if review.groups and (both := review.groups.contradictions):
        raise InputError(
            f"{file.name}: has {counted(both, 'record')} both dropped and kept for another; each `{file.kept_column}` "
            "must be the id of a kept record, so check that, --id-column and --right"
        )
    context, warning = store.executor.context, None
    if file.header is None and file.score in ("similarity", "distance"):
        warning = _doubt(review.sampled(), file, store)
    if warning:
        context.warn(warning)
    is_foreign = file.score and (file.header is None or file.score == "estimate")
    with context.phase("write"):
        review.write(path, file.score if is_foreign else None, warning)


def _doubt(sampled: ScoredPairs, file: PairFile, store: InputStore) -> str | None:
    """Return a warning if the records do not have the file's scores, since its ids may be wrong, or else None."""
    rescored = _from_records(Pairs(sampled.left, sampled.right), store)
    given, exact = (pairs.scores[np.argsort(pair_keys(pairs))] for pairs in (sampled, rescored))
    if not (unlike := int((~np.isclose(exact, given, _TOLERANCE, _TOLERANCE)).sum())):
        return None
    return (
        f"{file.name}: {unlike:,} of {counted(len(given), 'sampled pair')} score otherwise by "
        f"{store.stats.measure.name} on the records shown; if lshjoin wrote the file, give the options that it was "
        "made with, above all --id-column and --right"
    )
