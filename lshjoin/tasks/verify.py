"""Verifying candidates on the records in the shards, a range of left records at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from lshjoin.jobs.given_pairs import RecordVerifier, in_tasks
from lshjoin.jobs.prepare import prepare
from lshjoin.options import Similarity
from lshjoin.pairs import Pairs, ScoredPairs, renumber
from lshjoin.runtime.memory import join_bytes
from lshjoin.runtime.run import Run
from lshjoin.runtime.threads import split_by_work
from lshjoin.tasks.pair_runs import distinct_in_range, left_ranges, save_pairs
from lshjoin.tasks.runner import Done, Runner
from lshjoin.tasks.shards import Collection

_BYTES_PER_FETCHED_TOKEN = (
    join_bytes(0, 1, 1, weighted=True) + 48
)  # no token need repeat, and reading them costs too


def verify_runs(
    collection: Collection, runs: Sequence[Done], similarity: Similarity, runner: Runner
) -> list[Done]:
    folders, most_tokens = [done.folder for done in runs], runner.room / _BYTES_PER_FETCHED_TOKEN
    arguments = [
        (collection, folders, number, similarity, most_tokens)
        for number in range(len(left_ranges(collection)) - 1)
    ]
    return runner.each("join", "verifying", _verify_range, arguments)


def _verify_range(
    folder: Path,
    run: Run,
    collection: Collection,
    runs: list[Path],
    number: int,
    similarity: Similarity,
    most_tokens: float,
) -> dict[str, Any]:
    verified = 0

    def passing() -> Iterator[ScoredPairs]:
        nonlocal verified
        for pairs in distinct_in_range(runs, number, left_ranges(collection), run):
            verified += len(pairs.left)
            records, places = renumber(pairs)
            sizes = collection.sizes(records) + 10
            fits = sizes.sum() <= most_tokens
            for start, stop in (
                [(0, len(pairs.left))]
                if fits
                else split_by_work(sizes[places.left] + sizes[places.right], most_tokens)
            ):
                records, places = renumber(Pairs(pairs.left[start:stop], pairs.right[start:stop]))
                prepared = prepare(collection.fetch(records), similarity, run)
                for left, right, scores in run.map(
                    RecordVerifier(prepared, prepared.measure), in_tasks([places])
                ):
                    yield ScoredPairs(records[left], records[right], scores)

    save_pairs(folder, passing())
    return {"verified": verified}
