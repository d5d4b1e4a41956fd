"""Edge lists, as SNAP publishes them: a record for each source node, in order of first appearance."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.records.batch import Batch
from lshjoin.records.formats.fields import Fields, field_text, split_fields
from lshjoin.records.formats.triples import with_weights
from lshjoin.records.keys import number_keys
from lshjoin.records.lines import Chunk, Text, refuse_unless_skipping
from lshjoin.records.model import Labels, Places
from lshjoin.records.options import ReadOptions
from lshjoin.records.vocabulary import Vocabulary
from lshjoin.runtime.arrow import to_arrow
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.run import Run
from lshjoin.runtime.threads import split_by_work

_NUMBER = re.compile(r"0|[1-9]\d*", re.ASCII)
_EDGES_PER_BATCH = 1 << 18
_BYTES_PER_EDGE, _BYTES_PER_NODE = 48, 200


class Edges(NamedTuple):
    """The edges of one chunk."""

    chunk: Chunk
    lines: Array
    ends: Fields  # two for each edge
    weights: Array  # empty if the edges have none
    skipped: int


class _Adjacency(NamedTuple):
    """Node `n` has the edges from `starts[n]` to `stops[n]`."""

    starts: Array  # int64
    stops: Array  # int64
    targets: Array  # uint32
    weights: Array  # float64; empty if the edges have none


def parse_edges(text: Text, options: ReadOptions, run: Run) -> Iterator[Edges]:
    """The lines `u v` or `u v weight`, whichever the first is."""
    sample = [line.strip() for line in text.sample(50) if line.strip()[:1] not in "#%"]
    found = next((mark for mark in ",;|" if sample and all(mark in line.split()[0] for line in sample)), " ")
    delimiter = (options.separator or found).encode()
    rows = [line.replace(delimiter.decode(), " ").split() for line in sample]
    numeric = [sum(bool(_NUMBER.fullmatch(field)) for field in row[:2]) for row in rows]
    if len(rows) > 2 and numeric == [0] + [2] * (len(rows) - 1):
        raise InputError(f"{text.name}: {sample[0]!r} looks like a header, not an edge; give --skip-rows")
    width = next((len(row) for row in rows if len(row) in (2, 3)), 2)

    def parse(chunk: Chunk) -> Edges:
        chunk = chunk if delimiter.isspace() else chunk._replace(text=chunk.text.replace(delimiter, b" "))
        fields = split_fields(chunk)
        sizes = np.diff(fields.offsets)
        is_good = sizes == width
        if width == 3:
            is_good[is_good] = np.isfinite(fields.values[fields.offsets[:-1][is_good] + 2])
        if len(bad := np.flatnonzero(~is_good & (sizes > 0))):
            cause = f"has {sizes[bad[0]]} fields where an edge has {width}; check --format and --delimiter"
            if sizes[bad[0]] == width:
                weight = field_text(chunk, fields.starts[fields.offsets[bad[0]] + 2])
                cause = f"the weight {weight!r} is not a finite number; write it with a decimal point"
            refuse_unless_skipping(f"{chunk.name}, line {chunk.first_line + bad[0]}", cause, options)
        lines = np.flatnonzero(is_good)
        weights = fields.values[fields.offsets[lines] + 2] if width == 3 else np.empty(0)
        if len(fields.keys) > 2 * len(lines):
            places = (fields.offsets[lines, None] + np.arange(2)).ravel()
            fields = Fields(fields.offsets, *(column[places] for column in fields[1:]))
        return Edges(chunk, chunk.first_line + lines, fields, weights, len(bad))

    return run.map(parse, text.chunks())


def read_edges(text: Text, options: ReadOptions, run: Run) -> Iterator[Batch]:
    """The whole file is held, since a node's edges may be anywhere. The weights of a repeated edge add up."""
    vocabulary, names, parts, count, skipped = Vocabulary(), _Names(), [], 0, 0
    for edges in parse_edges(text, options, run):
        known = len(vocabulary)
        nodes = vocabulary.number(edges.ends.keys)
        new = np.flatnonzero(nodes >= known)
        names.add(edges, new[np.unique(nodes[new], return_index=True)[1]])
        parts.append((nodes, edges.weights))
        count, skipped = count + len(edges.lines), skipped + edges.skipped
        run.check_memory(_BYTES_PER_EDGE * count + _BYTES_PER_NODE * len(vocabulary), f"all of {text.name}")
    if skipped:
        run.warn(f"{text.name}: skipped {skipped:,} bad lines")
    sources, adjacency = _group_by_source(parts, len(vocabulary), options.undirected)
    del parts
    ids, sizes = names.of(sources), (adjacency.stops - adjacency.starts)[sources]
    for start, stop in split_by_work(sizes + 1, _EDGES_PER_BATCH):
        offsets = np.concatenate(([0], np.cumsum(sizes[start:stop])))
        entries = np.repeat(
            adjacency.starts[sources[start:stop]] - offsets[:-1], sizes[start:stop]
        ) + np.arange(offsets[-1])
        batch = Batch(
            offsets,
            vocabulary.keys().take(adjacency.targets.take(entries)),
            None,
            Places(text.name, "node", range(start, stop)),
        )
        yield replace(
            with_weights(batch, adjacency.weights[entries]) if len(adjacency.weights) else batch,
            labels=Labels(ids[start:stop]),
        )


class _Names:
    """The nodes' names, in order of first appearance: numbers for as long as all are plain ones."""

    def __init__(self) -> None:
        self._numbers, self._texts = [np.empty(0, np.uint64)], list[str]()

    def add(self, edges: Edges, fields: Array) -> None:
        numbers = edges.ends.wholes[fields]
        if not self._texts and ((number_keys(numbers) == edges.ends.keys[fields]) & (numbers < 2**63)).all():
            self._numbers.append(numbers)
        else:
            self._texts += [field_text(edges.chunk, start) for start in edges.ends.starts[fields].tolist()]

    def of(self, nodes: Array) -> pa.Array:
        numbers = np.concatenate(self._numbers).astype(np.int64)
        if not self._texts:
            return to_arrow(numbers[nodes])
        return pa.array([*map(str, numbers.tolist()), *self._texts], pa.large_string()).take(nodes)


def _group_by_source(
    parts: list[tuple[Array, Array]], nodes: int, undirected: bool
) -> tuple[Array, _Adjacency]:
    """The nodes that have edges, in order of first appearance as a source, and each one's distinct edges."""
    counts, sources, found = np.zeros(nodes, np.int64), np.empty(nodes + 1, np.uint32), 0
    for ends, _ in parts:
        found = _count_edges(ends, undirected, counts, sources, found)
    starts, total = np.cumsum(counts) - counts, int(counts.sum())
    adjacency = _Adjacency(
        starts,
        starts.copy(),
        np.empty(total, np.uint32),
        np.empty(total if any(len(part[1]) for part in parts) else 0),
    )
    for ends, weights in parts:
        _place_edges(ends, weights, undirected, adjacency)
    latest = np.full(nodes, -1)
    for span in split_by_work(counts, 1 << 24):
        _merge_edges(adjacency, *span, latest)
    return sources[:found], adjacency


@kernel
def _count_edges(ends: Array, undirected: bool, counts: Array, sources: Array, found: int) -> int:
    """Add to `counts`, and append each new source to the `found` ones."""
    for end in range(0, len(ends), 1 if undirected else 2):
        sources[found] = ends[end]
        found += counts[ends[end]] == 0
        counts[ends[end]] += 1
    return found


@kernel
def _place_edges(ends: Array, weights: Array, undirected: bool, adjacency: _Adjacency) -> None:
    for end in range(0, len(ends), 1 if undirected else 2):
        source, target = ends[end], ends[end ^ 1]
        if end & 1 == 0 or source != target:  # a loop is its own reverse
            adjacency.targets[adjacency.stops[source]] = target
            if len(weights):
                adjacency.weights[adjacency.stops[source]] = weights[end >> 1]
            adjacency.stops[source] += 1


@kernel
def _merge_edges(adjacency: _Adjacency, first: int, last: int, latest: Array) -> None:
    """Compact each node's edges in place. `latest` is where each target was last kept."""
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
