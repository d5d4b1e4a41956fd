"""Ordering pairs by left and then right record, through a temporary file when they are many."""

import functools
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO

import numpy as np

from lshjoin.data.pairs import BATCH_PAIRS, ScoredPairs, pair_keys, pairs_of
from lshjoin.errors import ResourceError
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import OVERHEAD

_ENTRY = np.dtype([("key", np.uint64), ("score", np.float64)])
_RANKED = np.dtype([("key", "S16")])  # Big-endian numbers sort as their bytes do.
_MAX_IN_MEMORY, _MIN_BLOCK = 1 << 22, 1024
_BYTES_PER_PAIR = 400  # of the budget: sorting takes 60, and the rest is for the search that feeds it


def sort_pairs(batches: Iterable[ScoredPairs], context: Context) -> Iterator[ScoredPairs]:
    """Sort pairs by left and then right record. Past what the budget allows, sorted runs go to a temporary file."""

    def entries(batch: ScoredPairs) -> Array:
        rows = np.empty(len(batch.left), _ENTRY)
        rows["key"], rows["score"] = pair_keys(batch), batch.scores
        return rows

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
            read = functools.partial(_read, file, first.dtype)
            del first, second
            spans += (_append(file, entries) for entries in runs)
            for parts in merge_runs([(read, span) for span in spans], pairs_in_memory):
                yield from _as_batches(_sorted(parts))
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
    """Write the entries, and return their positions in the file, counted in entries."""
    start = file.tell() // entries.itemsize
    file.write(entries.data)
    return range(start, start + len(entries))


def _read(file: IO[bytes], entry: np.dtype[np.void], span: range) -> Array:
    file.seek(span.start * entry.itemsize)
    return np.frombuffer(file.read(len(span) * entry.itemsize), entry)


def merge_runs(
    runs: Sequence[tuple[Callable[[range], Array], range]], capacity: int
) -> Iterator[list[Array]]:
    """Merge sorted runs of entries with a field `key`, holding about `capacity` entries at a time.

    Each run is a span of entries, with a function that reads any part of that span. Each step yields the next entries
    of every run, for the caller to sort. No later step has a lower key.
    """
    block = max(capacity // max(len(runs), 1), _MIN_BLOCK)
    heads, unread = [read(span[:block]) for read, span in runs], [span[block:] for _, span in runs]
    while any(map(len, heads)):
        # No unread entry can precede the lowest of the last keys at hand.
        lasts = [head["key"][-1] for head, span in zip(heads, unread, strict=True) if span]
        cuts = [np.searchsorted(head["key"], min(lasts), "right") if lasts else len(head) for head in heads]
        yield [head[:cut] for head, cut in zip(heads, cuts, strict=True)]
        for number, ((read, _), cut) in enumerate(zip(runs, cuts, strict=True)):
            wanted, unread[number] = unread[number][:cut], unread[number][cut:]
            rest = heads[number][cut:]
            heads[number] = np.concatenate((rest, read(wanted))) if wanted else rest


def _as_batches(entries: Array) -> Iterator[Array]:
    return (entries[start : start + BATCH_PAIRS] for start in range(0, len(entries), BATCH_PAIRS))


def without_repeats(batches: Iterator[ScoredPairs]) -> Iterator[ScoredPairs]:
    """Drop each of these sorted pairs that repeats the one before it."""
    last = np.uint64(0)  # no pair is (0, 0)
    for batch in batches:
        keys = pair_keys(batch)
        yield batch.part(np.diff(keys, prepend=last) != 0)
        last = keys[-1]
