"""Edge lists, as SNAP publishes them: a record for each source node, in order of first appearance."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch, TokenBatch, offsets_of, span_items
from lshjoin.data.keys import number_keys
from lshjoin.data.model import Labels, SourceLocations
from lshjoin.data.vocabulary import UNKNOWN, Vocabulary
from lshjoin.errors import InputError
from lshjoin.io.formats.adjacency import Adjacency, EdgeStore
from lshjoin.io.formats.whitespace import Fields, field_text, split_fields
from lshjoin.io.lines import Chunk, Text, refuse_unless_skipping
from lshjoin.io.values.weights import with_weights
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.arrow_arrays import to_arrow
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.messages import counted
from lshjoin.runtime.threads import split_by_work

_NUMBER = re.compile(r"0|[1-9]\d*", re.ASCII)
_EDGES_PER_BATCH = 1 << 18
_BYTES_PER_NODE = 200


class Edges(NamedTuple):
    """The edges of one chunk."""

    chunk: Chunk
    lines: Array
    ends: Fields  # two for each edge
    nodes: Array  # the number of each end, or `UNKNOWN` if it had none yet
    weights: Array  # empty if the edges have none
    skipped: int


def parse_edges(text: Text, options: ReadOptions, context: Context, known: Vocabulary) -> Iterator[Edges]:
    """Parse the lines `u v`, or `u v weight` if the first edge has a weight. Look their ends up in `known`."""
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
            cause = f"has {counted(sizes[bad[0]], 'field')} where an edge has {width}; check --format and --delimiter"
            if sizes[bad[0]] == width:
                weight = field_text(chunk, fields.starts[fields.offsets[bad[0]] + 2])
                cause = f"the weight {weight!r} is not a finite number; write it with a decimal point"
            refuse_unless_skipping(f"{chunk.name}, line {chunk.first_line + bad[0]}", cause, options)
        lines = np.flatnonzero(is_good)
        weights = fields.values[fields.offsets[lines] + 2] if width == 3 else np.empty(0)
        if len(fields.keys) > 2 * len(lines):
            places = (fields.offsets[lines, None] + np.arange(2)).ravel()
            fields = Fields(fields.offsets, *(column[places] for column in fields[1:]))
        return Edges(chunk, chunk.first_line + lines, fields, known.find(fields.keys), weights, len(bad))

    return context.map(parse, text.chunks())


def read_edges(text: Text, options: ReadOptions, context: Context) -> Iterator[Batch]:
    """A record for each source node. The whole file is read first, since a node's edges may be anywhere."""
    vocabulary, names, skipped, first = Vocabulary(), _Names(), 0, 0
    with EdgeStore(options.undirected, context) as store:
        for edges in parse_edges(text, options, context, vocabulary):
            nodes, known, unknown = edges.nodes, len(vocabulary), np.flatnonzero(edges.nodes == UNKNOWN)
            nodes[unknown] = vocabulary.number(edges.ends.keys[unknown])
            new = unknown[nodes[unknown] >= known]
            # Nodes are numbered in order, so a new one first appears where the greatest number so far rises.
            names.add(edges, new[np.diff(np.maximum.accumulate(nodes[new].astype(np.int64)), prepend=-1) > 0])
            store.add(nodes, edges.weights)
            skipped += edges.skipped
            context.check_memory(_BYTES_PER_NODE * len(vocabulary), f"the nodes of {text.name}")
        if skipped:
            context.warn(f"{text.name}: skipped {skipped:,} bad lines")
        for sources, adjacency in store.by_source(len(vocabulary)):
            records = _Records(text.name, first, names.of(sources), sources, adjacency, vocabulary.keys())
            sizes = (adjacency.stops - adjacency.starts)[sources]
            yield from context.map(records.batch, split_by_work(sizes + 1, _EDGES_PER_BATCH))
            first += len(sources)


class _Records(NamedTuple):
    """Some consecutive source nodes of a file, from its record `first` on."""

    name: str
    first: int
    ids: pa.Array
    sources: Array
    adjacency: Adjacency
    keys: Array  # by node

    def batch(self, span: tuple[int, int]) -> Batch:
        """The records of this span of the `sources`."""
        (start, stop), adjacency = span, self.adjacency
        starts = adjacency.starts[self.sources[start:stop]]
        sizes = adjacency.stops[self.sources[start:stop]] - starts
        entries = span_items(starts, sizes)
        locations = SourceLocations(self.name, "node", range(self.first + start, self.first + stop))
        keys = self.keys.take(adjacency.targets.take(entries))
        batch = TokenBatch(offsets_of(sizes), keys, locations=locations, labels=Labels(self.ids[start:stop]))
        return with_weights(batch, adjacency.weights[entries]) if len(adjacency.weights) else batch


class _Names:
    """The nodes' names, in order of first appearance. They are kept as integers until one is not a plain number."""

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
