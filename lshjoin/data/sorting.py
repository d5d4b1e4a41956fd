"""Ordering pairs by left and then right record, through a temporary file when they are many."""

import tempfile
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from lshjoin.data.pairs import BATCH_PAIRS, ScoredPairs, pair_keys, pairs_of
from lshjoin.errors import ResourceError
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import OVERHEAD

_ENTRY = np.dtype([("key", np.uint64), ("score", np.float64)])
_RANKED = np.dtype([("key", "S16")])  # Big-endian numbers sort as their bytes do.
_MAX_IN_MEMORY = 1 << 22
_BYTES_PER_PAIR = 400  # of the budget: sorting takes 60, and the rest is for the search that feeds it


def sort_pairs(batches: Iterable[ScoredPairs], context: Context) -> Iterator[ScoredPairs]:
    """Sort pairs by left and then right record. Past what the budget allows, sorted runs go to a temporary file."""

    def entries(batch: ScoredPairs) -> Array:
        own = np.empty(len(batch.left), _ENTRY)
        own["key"], own["score"] = pair_keys(batch), batch.scores
        return own

    for part in _sort_entries(map(entries, batches), context):
        yield ScoredPairs(*pairs_of(part["key"]), np.ascontiguousarray(part["score"]))


def best_first(batches: Iterable[ScoredPairs], context: Context) -> Iterator[ScoredPairs]:
    """Sort pairs from the highest score down, and those of one score as `sort_pairs` does."""

    def entries(batch: ScoredPairs) -> Array:
        words = np.column_stack((_reversed_bits((batch.scores + 0.0).view(np.uint64)), pair_keys(batch)))
        return words.astype(">u8").reshape(-1).view(_RANKED)

    for part in _sort_entries(map(entries, batches), context):
        ranks, keys = part.view(">u8").reshape(-1, 2).T.astype(np.uint64, order="C")
        yield ScoredPairs(*pairs_of(keys), _reversed_bits(ranks).view(np.float64))


def _reversed_bits(bits: Array) -> Array:
    """The bits of floats, changed so that they ascend as the floats descend. It is its own inverse."""
    return np.where(bits >> np.uint64(63), bits, bits ^ np.uint64(2**63 - 1))


def _sort_entries(batches: Iterable[Array], context: Context) -> Iterator[Array]:
    """Sort entries by their field `key`, and yield at most `BATCH_PAIRS` at a time."""
    capacity = _MAX_IN_MEMORY if context.memory is None else (context.memory - OVERHEAD) // _BYTES_PER_PAIR
    pairs_in_memory, folder = min(capacity, _MAX_IN_MEMORY), context.scratch
    runs = _sorted_runs(batches, pairs_in_memory)
    first, second = next(runs, None), next(runs, None)
    if first is None or second is None:
        yield from _as_batches(first) if first is not None else ()
        return
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            spans = [_append(file, first), _append(file, second)]
            entry = first.dtype
            del first, second
            spans += (_append(file, entries) for entries in runs)
            yield from _merge(file, entry, spans, max(pairs_in_memory // len(spans), 1024))
    except OSError as error:
        raise ResourceError(
            f"{folder or tempfile.gettempdir()}: cannot hold the pairs being sorted: {error.strerror or error}; "
            "free some space, or give a larger --work-dir or TMPDIR"
        ) from error


def _sorted(parts: list[Array]) -> Array:
    entries = np.concatenate(parts)
    return entries.take(np.argsort(entries["key"]))


def _sorted_runs(batches: Iterable[Array], pairs_in_memory: int) -> Iterator[Array]:
    parts: list[Array] = []
    for entries in batches:
        parts.append(entries)
        if sum(map(len, parts)) >= pairs_in_memory:
            yield _sorted(parts)
            parts = []
    if parts:
        yield _sorted(parts)


def _append(file: IO[bytes], entries: Array) -> range:
    start = file.tell() // entries.itemsize
    file.write(entries.data)
    return range(start, start + len(entries))


def _merge(file: IO[bytes], entry: np.dtype[np.void], unread: list[range], block: int) -> Iterator[Array]:
    """Keep a block of each run at hand; nothing unread can precede the lowest of their last keys."""
    heads = [np.empty(0, entry) for _ in unread]
    while any(unread):
        for number, (span, head) in enumerate(zip(unread, heads, strict=True)):
            wanted, unread[number] = span[: block - len(head)], span[block - len(head) :]
            file.seek(wanted.start * entry.itemsize)
            heads[number] = np.concatenate(
                (head, np.frombuffer(file.read(len(wanted) * entry.itemsize), entry))
            )
        lasts = [head["key"][-1] for head, span in zip(heads, unread, strict=True) if span]
        cuts = [np.searchsorted(head["key"], min(lasts), "right") if lasts else len(head) for head in heads]
        yield from _as_batches(_sorted([head[:cut] for head, cut in zip(heads, cuts, strict=True)]))
        heads = [head[cut:] for head, cut in zip(heads, cuts, strict=True)]


def _as_batches(entries: Array) -> Iterator[Array]:
    return (entries[start : start + BATCH_PAIRS] for start in range(0, len(entries), BATCH_PAIRS))


def without_repeats(batches: Iterator[ScoredPairs]) -> Iterator[ScoredPairs]:
    """Drop each of these sorted pairs that repeats the one before it."""
    last = np.uint64(0)  # no pair is (0, 0)
    for batch in batches:
        keys = pair_keys(batch)
        yield batch.part(np.diff(keys, prepend=last) != 0)
        last = keys[-1]
