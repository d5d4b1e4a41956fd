"""Edge lists: a record for each source node, in order of first appearance."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshjoin.errors import InputError
from lshjoin.records.batch import Batch
from lshjoin.records.keys import value_keys
from lshjoin.records.lines import Chunk, refuse_unless_skipping
from lshjoin.records.model import Labels
from lshjoin.records.options import ReadOptions


def edge_batches(chunks: Iterator[Chunk], options: ReadOptions) -> Iterator[Batch]:
    """One batch, since a node's edges may be anywhere. Weights of a repeated edge add up."""
    ends, values, width, skipped = [], [], 0, 0
    for chunk in chunks:
        lines = pc.ascii_trim_whitespace(pc.split_pattern(pa.array([chunk.text.decode()]), "\n").flatten())
        is_edge = pc.invert(pc.is_in(pc.utf8_slice_codeunits(lines, 0, 1), pa.array(["", "#", "%"])))
        fields = pc.ascii_split_whitespace(lines.filter(is_edge))
        sizes = fields.value_lengths().to_numpy()
        width = width or int(next((size for size in sizes if size in (2, 3)), 0))
        if len(bad := np.flatnonzero(sizes != width)):
            line = chunk.first_line + pc.indices_nonzero(is_edge)[bad[0]].as_py()
            refuse_unless_skipping(
                chunk.name, line, "every edge must be `u v`, or every one `u v weight`; mend it", options
            )
            fields, skipped = fields.filter(pa.array(sizes == width)), skipped + len(bad)
        if len(fields):
            ends.append(pc.list_slice(fields, 0, 2).flatten() if width == 3 else fields.flatten())
        if len(fields) and width == 3:
            try:
                values.append(pc.list_element(fields, 2).cast(pa.float64()).to_numpy())
            except pa.ArrowInvalid:
                values.append(np.array([np.nan]))
            if not np.isfinite(values[-1]).all():
                raise InputError(f"{chunk.name}, line {chunk.first_line} on: a weight is not a finite number")
    if not ends:
        return
    encoded = pa.chunked_array(ends).dictionary_encode().combine_chunks()
    names, nodes = encoded.dictionary, encoded.indices.to_numpy().reshape(-1, 2)
    weights = np.concatenate(values) if values else None
    if options.undirected:
        reverse = nodes[:, 0] != nodes[:, 1]
        nodes = np.concatenate([nodes, nodes[reverse, ::-1]])
        weights = None if weights is None else np.concatenate([weights, weights[reverse]])
    edges = nodes[:, 0].astype(np.int64) << 32 | nodes[:, 1]
    if weights is None:
        edges.sort()
        edges = edges[np.diff(edges, prepend=-1) != 0]
    else:
        edges, positions = np.unique(edges, return_inverse=True)
        weights = np.bincount(positions, weights)
        edges, weights = edges[weights != 0], weights[weights != 0]
    sizes = np.bincount(edges >> 32, minlength=len(names))
    sources = np.flatnonzero(sizes)
    ids = names.take(sources)
    if pc.all(pc.match_substring_regex(names, r"^(0|[1-9]\d{0,17})$")).as_py():
        ids = ids.cast(pa.int64())
    offsets = np.concatenate([[0], np.cumsum(sizes[sources])])
    yield Batch(
        offsets, value_keys(names)[edges & 0xFFFFFFFF], weights, weights is not None, Labels(ids), skipped
    )
