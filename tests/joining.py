"""Running the real join on rows held in memory."""

import dataclasses

from lshjoin.commands.join import Join, TopK
from lshjoin.data.model import Records
from lshjoin.options.choices import Similarity, Strategy, parse_threshold
from lshjoin.runtime.context import Context
from lshjoin.stores.prepared import prepare
from tests.naive import make_records


def make_join(
    left, threshold, measure="jaccard", right=None, weights="raw", threads=1, top_k=None, **strategy
):
    records = left if isinstance(left, Records) else make_records(left, right)
    run = Context(threads)
    similarity = Similarity(parse_threshold(threshold), measure, weights)
    arguments = prepare(records, similarity, run), Strategy(**strategy), run
    return TopK(*arguments, top_k) if top_k else Join(*arguments)


def rows_of(job, method=None, sort=False):
    """The job's (left, right, score) rows, by its own plan or by `method`."""
    if method:
        job.plan = dataclasses.replace(job.plan, method=method)
    return [row for batch in job.rows(sort) for row in zip(*batch.to_pydict().values(), strict=True)]
