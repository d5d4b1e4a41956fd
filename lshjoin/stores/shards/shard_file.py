"""The one file of a shard, which holds named arrays of any kind of record, and the writer that makes it.

Such a file lasts only as long as its run. It has no index of its own: the task that writes it returns a *summary*,
which says where each array lies.
"""

import json
from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch, concatenate, offsets_of
from lshjoin.data.dense import vector_type_of
from lshjoin.data.labels import join_labels
from lshjoin.data.model import SourceLocations
from lshjoin.data.vocabulary import Vocabulary
from lshjoin.execution import array_files
from lshjoin.runtime.context import Report
from lshjoin.runtime.jit import Array
from lshjoin.storage.location import Location

ID = "\0id"  # Among the label columns, this is a name that no shown column has.
# If an array of keys is stored as numbers, the distinct keys have its name with this ending.
DISTINCT = " distinct"
_MIN_REPEATS = 8
_NUMBERED_PER_STEP = 1 << 18
_ALIGNMENT = 64  # Arrow wants the buffers of the labels aligned.


class StoredArray(NamedTuple):
    """One array in a file. It is read, never mapped, so that only what a task asks for takes memory."""

    file: Location
    start: int  # in bytes
    dtype: str
    shape: Sequence[int]

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        """The rows from `start` up to `stop`, which by default are all."""
        stop = self.shape[0] if stop is None else stop
        return array_files.read(self.file, self._row_type, start, stop, self.start)

    def read_spans(self, starts: Array, stops: Array) -> Array:
        """The rows of these ascending spans, one span after another."""
        return array_files.read_spans(self.file, self._row_type, starts, stops, self.start)

    def take(self, rows: Array) -> Array:
        """These ascending rows."""
        return self.read_spans(rows, rows + 1)

    @property
    def _row_type(self) -> np.dtype[np.generic]:
        return np.dtype((self.dtype, tuple(self.shape[1:])))


def write_arrays(path: Path, named: Mapping[str, Array]) -> Report:
    """Append the arrays to a file, and return where each lies there, for `stored_arrays`."""
    layout = {}
    with path.open("ab") as file:
        for name, values in named.items():
            file.write(bytes(-file.tell() % _ALIGNMENT))
            layout[name] = file.tell(), values.dtype.str, values.shape
            file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
    return layout


def stored_arrays(file: Location, layout: Report) -> dict[str, StoredArray]:
    """The arrays that `write_arrays` has put in a file, by name."""
    return {
        name: StoredArray(file, start, dtype, tuple(shape)) for name, (start, dtype, shape) in layout.items()
    }


class ShardWriter:
    """Writes consecutive batches as shards in a task's folder.

    A shard ends once it holds `max_bytes`, or where the records change their type or their kind of label. Unless
    the writer `keeps_content`, it stores only the records' sizes, labels, blocks and places.
    """

    def __init__(self, folder: Path, max_bytes: float, keeps_content: bool = True) -> None:
        self._folder, self._max_bytes, self._keeps_content = folder, max_bytes, keeps_content
        self._summaries: list[Report] = []
        self._start_shard()

    def _start_shard(self) -> None:
        self._batches, self._extras = deque[Batch](), dict[str, list[Array]]()
        self._held, self._traits, self._forms = 0.0, tuple[Hashable, ...](), set[Hashable]()

    def add(self, batch: Batch, size: float, mark: int = 0, **extras: Array) -> None:
        """Take in a batch that counts as `size` bytes. Each of the `extras` has a row for each of its records.

        Batches with different marks go to different shards, and a shard's summary has its `mark`.
        """
        traits = mark, batch.locations.unit, batch.labels.ids is None
        forms = {vector_type_of(batch)} if batch.entries else set()
        if traits != self._traits or len(self._forms | forms) > 1:
            self._end_shard()
        self._traits, self._held = traits, self._held + size
        self._forms |= forms
        self._batches.append(batch)
        for name, values in extras.items():
            self._extras.setdefault(name, []).append(values)
        if self._held > self._max_bytes:
            self._end_shard()

    def finish(self) -> list[Report]:
        """End the current shard, and return the summaries of all so far."""
        self._end_shard()
        return self._summaries

    def _end_shard(self) -> None:
        if not (batches := self._batches):
            return
        path = self._folder / f"shard-{len(self._summaries)}"
        sizes = np.concatenate([batch.sizes for batch in batches])
        extras = {name: np.concatenate(parts) for name, parts in self._extras.items()} | _outline(batches)
        summary = {
            "file": path.name,
            "mark": self._traits[0],
            "name": batches[0].locations.name,
            "unit": batches[0].locations.unit,
            "carries_weights": any(batch.carries_weights for batch in batches),
            "empty": int((sizes == 0).sum()),
            "skipped": sum(batch.skipped for batch in batches),
            "records": len(sizes),
            "tokens": int(sizes.sum()),
            "extras": write_arrays(path, extras),
        }
        if self._keeps_content:
            content = concatenate(batches)
            vector_type = vector_type_of(content)
            summary |= {"kind": content.kind, "vector_type": vector_type and vector_type.to_json()}
        named = _numbered(content.to_arrays()) if self._keeps_content else {"offsets": offsets_of(sizes)}
        self._summaries.append(summary | {"content": write_arrays(path, named)})
        self._start_shard()


def _outline(batches: Sequence[Batch]) -> dict[str, Array]:
    """The places, the blocks and the labels of these records, as arrays. An id that occurs twice is refused."""
    places = [batch.locations for batch in batches]
    _, _, firsts, lasts, later_files = SourceLocations.joined(places)
    firsts = np.arange(firsts.start, firsts.stop) if isinstance(firsts, range) else np.asarray(firsts)
    outline = {"lines": np.stack((firsts, firsts if lasts is None else lasts), axis=1)}
    if later_files:
        outline["files"] = np.frombuffer(json.dumps(later_files).encode(), np.uint8)
    if batches[0].blocks is not None:
        outline["blocks"] = np.concatenate([batch.blocks for batch in batches if batch.blocks is not None])
    labels = join_labels([batch.labels for batch in batches], places)
    if columns := ({} if labels.ids is None else {ID: labels.ids}) | labels.shown:
        table, sink = pa.table(columns), pa.BufferOutputStream()
        with pa.ipc.new_file(sink, table.schema) as writer:
            writer.write_table(table)
        outline["labels"] = np.frombuffer(sink.getvalue(), np.uint8)
    return outline


def _numbered(content: dict[str, Array]) -> dict[str, Array]:
    """Replace each array of keys that repeat often by their numbers among the distinct ones, which halves it."""
    for name in [name for name in content if name.endswith("keys")]:
        keys, vocabulary = content[name], Vocabulary()
        numbers = np.empty(len(keys), np.uint32)
        for start in range(0, len(keys), _NUMBERED_PER_STEP):
            step = slice(start, start + _NUMBERED_PER_STEP)
            numbers[step] = vocabulary.number(keys[step])
            if len(vocabulary) >= len(keys) // _MIN_REPEATS:
                break
        else:
            content |= {name: numbers, name + DISTINCT: vocabulary.keys()}
    return content
