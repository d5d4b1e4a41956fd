"""Edge lists, as SNAP publishes them: a record for each source node, in order of first appearance."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.records.batch import Batch
from lshjoin.records.formats.fields import field_text, split_fields
from lshjoin.records.lines import Chunk, Text, refuse_unless_skipping
from lshjoin.records.model import Labels, Places
from lshjoin.records.options import ReadOptions
from lshjoin.records.vocabulary import Vocabulary
from lshjoin.runtime.jit import Array
from lshjoin.runtime.run import Run

_NUMBER = re.compile(r"0|[1-9]\d{0,17}", re.ASCII)
_EDGES_PER_BATCH = 1 << 19


class Edges(NamedTuple):
    """The edges of one chunk."""

    chunk: Chunk
    lines: Array
    keys: Array  # uint64[edges, 2]
    starts: Array  # int64[edges, 2]: where the chunk names the two ends
    weights: Array | None
    skipped: int


def parse_edges(text: Text, options: ReadOptions, run: Run) -> Iterator[Edges]:
    """The lines `u v` or `u v weight`, whichever the first is."""
    sample = [line.strip() for line in text.sample(50) if line.lstrip()[0] not in "#%"]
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
        ends = fields.offsets[lines, None] + np.arange(2)
        weights = fields.values[ends[:, 1] + 1] if width == 3 else None
        return Edges(
            chunk, chunk.first_line + lines, fields.keys[ends], fields.starts[ends], weights, len(bad)
        )

    return run.map(parse, text.chunks())


def read_edges(text: Text, options: ReadOptions, run: Run) -> Iterator[Batch]:
    """The whole file is held, since a node's edges may be anywhere. The weights of a repeated edge add up."""
    vocabulary, names, skipped = Vocabulary(), [], 0
    ends, values = [np.empty((0, 2), np.uint32)], []
    for edges in parse_edges(text, options, run):
        known = len(vocabulary)
        nodes = vocabulary.number(edges.keys.ravel())
        is_new = np.diff(np.maximum.accumulate(np.maximum(nodes + np.int64(1), known)), prepend=known) > 0
        names += [field_text(edges.chunk, start) for start in edges.starts.ravel()[is_new].tolist()]
        ends.append(nodes.reshape(-1, 2))
        values += [] if edges.weights is None else [edges.weights]
        skipped += edges.skipped
    if skipped:
        run.warn(f"{text.name}: skipped {skipped:,} bad lines")
    sources, offsets, targets, weights = _adjacency(
        np.concatenate(ends), np.concatenate(values) if values else None, len(names), options.undirected
    )
    is_numeric = all(map(_NUMBER.fullmatch, names))
    ids = pa.array(map(int, names), pa.int64()) if is_numeric else pa.array(names, pa.large_string())
    cuts = sorted(
        {
            *np.searchsorted(offsets[:-1], np.arange(0, offsets[-1], _EDGES_PER_BATCH)).tolist(),
            0,
            len(sources),
        }
    )
    for start, stop in itertools.pairwise(cuts):
        part = slice(offsets[start], offsets[stop])
        yield Batch(
            offsets[start : stop + 1] - offsets[start],
            vocabulary.keys()[targets[part]],
            None if weights is None else weights[part],
            Places(text.name, "node", range(start, stop)),
            weights is not None,
            Labels(ids.take(sources[start:stop])),
        )


def _adjacency(
    ends: Array, weights: Array | None, nodes: int, undirected: bool
) -> tuple[Array, Array, Array, Array | None]:
    """The source nodes, and their distinct edges as offsets, targets and weights."""
    if undirected:
        reverse = ends[:, 0] != ends[:, 1]
        sources, records = np.arange(nodes), np.concatenate((ends[:, 0], ends[:, 1][reverse]))
        targets = np.concatenate((ends[:, 1], ends[:, 0][reverse]))
        weights = None if weights is None else np.concatenate((weights, weights[reverse]))
    else:
        first_lines = np.full(nodes, len(ends))
        np.minimum.at(first_lines, ends[:, 0], np.arange(len(ends)))
        order = np.argsort(first_lines, kind="stable")
        sources, records, targets = (
            order[: np.count_nonzero(first_lines < len(ends))],
            np.argsort(order)[ends[:, 0]],
            ends[:, 1],
        )
    edges = records.astype(np.int64) << 32 | targets
    if weights is None:
        edges.sort()
        edges = edges[np.diff(edges, prepend=-1) != 0]
    else:
        edges, places = np.unique(edges, return_inverse=True)
        weights = np.bincount(places, weights, len(edges))
        edges, weights = edges[weights != 0], np.clip(weights[weights != 0], -1.7e308, 1.7e308)
    return (
        sources,
        np.searchsorted(edges, np.arange(len(sources) + 1) << 32),
        edges.astype(np.uint32),
        weights,
    )
