"""Edges in any order, grouped by their source. Past the memory budget they wait in a temporary file."""

import contextlib
import itertools
import tempfile
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from lshjoin.io.files import spilling
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.memory import OVERHEAD
from lshjoin.runtime.threads import PerThread, split_by_work, stream_in_order

# An edge counts this much against the budget. It takes 16 bytes at most, and the rest is for the records made of it.
_BYTES_PER_EDGE = 64
_EDGES_PER_NODE = 4


class Adjacency(NamedTuple):
    """Node `n` has the edges from `starts[n]` to `stops[n]`."""

    starts: Array  # int64
    stops: Array  # int64
    targets: Array  # uint32
    weights: Array  # float64; empty if the edges have none


class EdgeStore(contextlib.ExitStack):
    """Holds the edges of one file until all have been read."""

    def __init__(self, undirected: bool, context: Context) -> None:
        super().__init__()
        self._undirected, self._context = undirected, context
        self._most_edges = np.inf if context.memory is None else (context.memory - OVERHEAD) / _BYTES_PER_EDGE
        self._held: list[tuple[Array, Array]] = []
        self._spilled: list[tuple[int, int]] = []  # the lengths of each part's ends and weights
        self._file: IO[bytes] | None = None
        self._edges, self._weighted = 0, False

    def add(self, ends: Array, weights: Array) -> None:
        """Take in edges. `ends` has two uint32 nodes for each, and `weights` may be empty."""
        self._edges, self._weighted = self._edges + len(ends) // 2, self._weighted or len(weights) > 0
        if self._edges <= self._most_edges:
            self._held.append((ends, weights))
            return
        with spilling():
            self._file = self._file or self.enter_context(tempfile.TemporaryFile(dir=self._context.scratch))
            self._file.writelines((ends.data, weights.data))
            self._file.flush()
        self._spilled.append((len(ends), len(weights)))

    def by_source(self, nodes: int) -> Iterator[tuple[Array, Adjacency]]:
        """Yield as many source nodes as fit in memory at a time, with their edges, in order of first appearance."""
        # Each thread takes a run of the parts. It needs arrays by node, which pay only if nodes have many edges.
        threads = (
            1 if self._file else min(self._context.threads, self._edges // (_EDGES_PER_NODE * nodes + 1))
        )
        cuts = np.linspace(0, len(self._held), max(threads, 1) + 1, dtype=int).tolist()
        runs = list(itertools.starmap(range, itertools.pairwise(cuts)))
        counts = np.zeros((len(runs), nodes), np.int64)

        def count(run: int) -> Array:
            sources, found = np.empty(nodes + 1, np.uint32), 0
            for ends, _ in self._parts(runs[run]):
                found = _count_edges(ends, self._undirected, counts[run], sources, found)
            return sources[:found]

        by_run = enumerate(list(self._context.map(count, range(len(runs)))))
        sources = np.concatenate([seen[~counts[:run, seen].any(axis=0)] for run, seen in by_run])
        for start, stop in split_by_work(counts.sum(axis=0)[sources], self._most_edges):
            wanted = np.bincount(sources[start:stop], minlength=nodes) > 0
            yield sources[start:stop], self._adjacency(runs, counts * wanted, wanted)

    def _adjacency(self, runs: Sequence[range], counts: Array, wanted: Array) -> Adjacency:
        """The edges of the `wanted` nodes, of which each run of parts has `counts`."""
        sizes = counts.sum(axis=0)
        starts, total = np.cumsum(sizes) - sizes, int(sizes.sum())
        # A run's edges follow those of the earlier runs.
        cursors = starts + np.cumsum(counts, axis=0) - counts
        adjacency = Adjacency(
            starts, cursors[-1], np.empty(total, np.uint32), np.empty(total * self._weighted)
        )

        def place(run: int) -> None:
            for ends, weights in self._parts(runs[run]):
                _place_edges(ends, weights, self._undirected, wanted, adjacency._replace(stops=cursors[run]))

        self._context.each(place, range(len(runs)))
        latest = PerThread(lambda: np.full(len(wanted), -1))
        spans = split_by_work(sizes)
        list(stream_in_order(lambda span: [_merge_edges(adjacency, *span, latest.value)], spans, len(runs)))
        return adjacency

    def _parts(self, run: range) -> Iterator[tuple[Array, Array]]:
        """Yield this run of the held parts, and then any that are in the file."""
        yield from self._held[run.start : run.stop]
        if self._file:
            self._file.seek(0)
            for ends, weights in self._spilled:
                yield np.fromfile(self._file, np.uint32, ends), np.fromfile(self._file, np.float64, weights)


@kernel
def _count_edges(ends: Array, undirected: bool, counts: Array, sources: Array, found: int) -> int:
    """Add each edge to its source's count, and append new `sources` after the `found` ones. Return the new total."""
    for end in range(0, len(ends), 1 if undirected else 2):
        if end & 1 == 0 or ends[end] != ends[end ^ 1]:  # A loop is its own reverse.
            sources[found] = ends[end]
            found += counts[ends[end]] == 0
            counts[ends[end]] += 1
    return found


@kernel
def _place_edges(ends: Array, weights: Array, undirected: bool, wanted: Array, adjacency: Adjacency) -> None:
    """Append each edge of a `wanted` source to that node's span of `adjacency`."""
    for end in range(0, len(ends), 1 if undirected else 2):
        source, target = ends[end], ends[end ^ 1]
        if wanted[source] and (end & 1 == 0 or source != target):
            adjacency.targets[adjacency.stops[source]] = target
            if len(weights):
                adjacency.weights[adjacency.stops[source]] = weights[end >> 1]
            adjacency.stops[source] += 1


@kernel
def _merge_edges(adjacency: Adjacency, first: int, last: int, latest: Array) -> None:
    """Merge each node's repeated edges in place, and add their weights. `latest` is where each target was last kept."""
    for node in range(first, last):
        kept = adjacency.starts[node]
        for edge in range(kept, adjacency.stops[node]):
            target = adjacency.targets[edge]
            is_new = latest[target] < adjacency.starts[node]
            if is_new:
                latest[target], adjacency.targets[kept] = kept, target
                kept += 1
            if len(adjacency.weights):
                before = 0.0 if is_new else adjacency.weights[latest[target]]
                adjacency.weights[latest[target]] = before + adjacency.weights[edge]
        adjacency.stops[node] = kept
