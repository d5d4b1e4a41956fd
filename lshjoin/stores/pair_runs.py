"""Pairs between tasks: results in plain files, and candidates in sorted runs that any range can be read from."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from lshjoin.data.batch import span_items
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.pairs import BATCH_PAIRS, Pairs, ScoredPairs, distinct_keys, gathered, pair_keys, pairs_of
from lshjoin.engine.output import expand
from lshjoin.execution import arrays
from lshjoin.measures.base import Measure
from lshjoin.runtime.jit import Array
from lshjoin.stores.shards import ShardedDataset
from lshjoin.stores.shuffles import Copies

_PAIRS_PER_READ = 1 << 18
_MIN_BLOCK = 1024
_SHARDS_PER_RANGE, _MIN_RANGES = 16, 8


def save_pairs(folder: Path, batches: Iterable[ScoredPairs]) -> int:
    count = 0
    for pairs in itertools.chain([ScoredPairs.with_capacity(0)], batches):
        arrays.append(folder / "pairs", pair_keys(pairs))
        arrays.append(folder / "scores", pairs.scores)
        count += len(pairs.left)
    return count


def load_pairs(folders: Iterable[Path]) -> Iterator[ScoredPairs]:
    for folder in folders:
        for start in range(0, (folder / "pairs").stat().st_size // 8, _PAIRS_PER_READ):
            keys, scores = (
                arrays.read(folder / name, kind, start, start + _PAIRS_PER_READ)
                for name, kind in (("pairs", np.uint64), ("scores", np.float64))
            )
            yield ScoredPairs(*pairs_of(keys), scores)


def left_ranges(collection: ShardedDataset) -> Array:
    """The bounds of the ranges of left records, each of which is one task's."""
    ranges = max(len(collection.shards) // _SHARDS_PER_RANGE, _MIN_RANGES)
    records = collection.records if collection.right_start is None else collection.right_start
    return np.arange(ranges + 1, dtype=np.uint64) * np.uint64(records) // np.uint64(ranges)


def save_runs(folder: Path, batches: Iterable[Pairs], bounds: Array) -> None:
    written = 0
    for pairs in itertools.chain([pairs_of(np.empty(0, np.uint64))], gathered(batches)):
        keys = distinct_keys(pair_keys(pairs))
        arrays.append(folder / "runs", keys)
        arrays.append(folder / "runs.cuts", written + np.searchsorted(keys, bounds << np.uint64(32)))
        written += len(keys)


def distinct_in_range(folders: Sequence[Path], number: int, bounds: Array) -> Iterator[Pairs]:
    """The pairs of one range of left records, from all runs, in order and once each."""
    runs = [
        (folder / "runs", range(start, stop))
        for folder in folders
        for start, stop in arrays.read(folder / "runs.cuts", np.int64)
        .reshape(-1, len(bounds))[:, number : number + 2]
        .tolist()
        if start < stop
    ]
    return gathered(map(pairs_of, _merged_keys(runs)))


def _merged_keys(runs: list[tuple[Path, range]]) -> Iterator[Array]:
    """Keep a block of each run at hand; no unread key can precede the lowest of their last keys."""
    block = max(BATCH_PAIRS // max(len(runs), 1), _MIN_BLOCK)
    heads, unread = [np.empty(0, np.uint64) for _ in runs], [span for _, span in runs]
    while any(unread):
        for sorted_run, (path, _) in enumerate(runs):
            if wanted := unread[sorted_run][: block - len(heads[sorted_run])]:
                heads[sorted_run] = np.concatenate(
                    (heads[sorted_run], arrays.read(path, np.uint64, wanted.start, wanted.stop))
                )
                unread[sorted_run] = unread[sorted_run][len(wanted) :]
        bound = min((head[-1] for head, span in zip(heads, unread, strict=True) if span), default=2**64 - 1)
        cuts = [np.searchsorted(head, np.uint64(bound), "right") for head in heads]
        yield distinct_keys(np.concatenate([head[:cut] for head, cut in zip(heads, cuts, strict=True)]))
        heads = [head[cut:] for head, cut in zip(heads, cuts, strict=True)]


def with_copies(
    batches: Iterable[ScoredPairs], copies: Copies, among_copies: bool, measure: Measure
) -> Iterator[ScoredPairs]:
    """Each pair for every copy of its records too; `among_copies` adds the pairs of identical records."""
    firsts, later = copies.pairs
    if len(firsts) == 0:
        yield from gathered(batches)
        return

    def identical() -> Iterator[ScoredPairs]:
        several = np.unique(firsts)
        for start in range(0, len(several) if among_copies else 0, _PAIRS_PER_READ):
            part = several[start : start + _PAIRS_PER_READ]
            yield ScoredPairs(part, part, np.full(len(part), measure.best_score))

    def expanded(pairs: ScoredPairs) -> Iterator[ScoredPairs]:
        records, groups = np.unique(np.concatenate(pairs[:2]), return_inverse=True)
        starts = np.searchsorted(firsts, records)
        counts = np.searchsorted(firsts, records, "right") - starts
        offsets = np.concatenate(([0], np.cumsum(counts + 1)))
        members = np.insert(
            later[span_items(starts, counts)], offsets[:-1] - np.arange(len(records)), records
        )
        left, right = groups.astype(np.uint32).reshape(2, -1)
        return expand(
            iter([ScoredPairs(left, right, pairs.scores)]),
            DuplicateGroups(offsets, members),
            measure.directed,
        )

    yield from gathered(itertools.chain.from_iterable(map(expanded, itertools.chain(identical(), batches))))
