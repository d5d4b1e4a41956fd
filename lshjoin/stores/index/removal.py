"""Finding the records of an index that a list of ids names."""

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.column_types import is_text, is_uuid
from lshjoin.data.model import MAX_RECORDS, SourceLocations
from lshjoin.data.spelling import as_text
from lshjoin.errors import InputError
from lshjoin.io.files import InputFile, Source, plain_suffix
from lshjoin.io.lines import read_text
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.arrow_arrays import is_binary, to_arrow
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.storage.location import locate
from lshjoin.stores.index.saved import SavedIndex

_ID = re.compile(r'"((?:[^"]|"")++)"\n|(.*)\n')
# For each segment, this has the places of the ids that it holds, and the offsets of their records.
Found = Iterator[tuple[Array, Array]]


class IdList(NamedTuple):
    """Ids as the output spells them, and where each was given."""

    texts: list[str]
    locations: SourceLocations

    @classmethod
    def of_file(cls, source: Source, options: ReadOptions, context: Context) -> "IdList":
        """Read a file that has an id on each line, which may be quoted as in CSV. Blank lines are passed over."""
        with InputFile(source) as file:
            text = b"".join(chunk.text for chunk in read_text(file, options, context.warn).chunks())
        texts, numbers, line = [], [], 1
        for quoted, plain in _ID.findall(text.decode(errors="replace")):
            if quoted or plain.strip():
                texts.append(quoted.replace('""', '"') or plain)
                numbers.append(line)
            line += 1 + quoted.count("\n")
        return cls(texts, SourceLocations(file.name, "line", numbers))

    @classmethod
    def of(cls, ids: object, context: Context) -> "IdList":
        """Take ids from a caller in Python: any sequence or column of them, or the `Path` of a file."""
        if isinstance(ids, os.PathLike):
            return cls.of_file(locate(ids), ReadOptions(), context)
        if isinstance(ids, str | bytes | Mapping) or not isinstance(ids, Iterable) or hasattr(ids, "columns"):
            raise InputError(
                f"the ids are one {type(ids).__name__}; pass a list of ids, or the Path of a file of them"
            )
        if isinstance(ids, pa.Array | pa.ChunkedArray):
            texts = as_text(ids.combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids).to_pylist()
        else:
            texts = list(map(_spelled, ids))
        locations = SourceLocations("the ids", "row", range(len(texts)))
        if None in texts:
            raise InputError(
                f"{locations.describe(texts.index(None))}: is null, which names no record; leave it out"
            )
        return cls(texts, locations)


def _spelled(value: object) -> str | None:
    """An id as the output spells it, or None if it is null."""
    if not isinstance(value, str | int):
        with contextlib.suppress(pa.ArrowException):
            return as_text(pa.array([value.as_py() if isinstance(value, pa.Scalar) else value]))[0].as_py()
    return str(value).encode(errors="replace").decode()


def find_records(index: SavedIndex, ids: IdList) -> list[Array]:
    """For each segment, the offsets of the records that the ids name. An id that the index lacks is refused."""
    is_found, offsets = _look_up(index, _as_in_index(index, ids))
    if not is_found.all():
        first, more = int(is_found.argmin()), int((~is_found).sum()) - 1
        has_ids = index.labels().ids is not None
        remedy = (
            "check how it is spelled" if has_ids else "its records go by their numbers, as `query` gives them"
        )
        raise InputError(
            f"{ids.locations.describe(first)}: the id {ids.texts[first][:200]!r} is not in {index.name}"
            f"{f', nor are {more:,} more' * bool(more)}, so nothing is removed; {remedy}"
        )
    return [np.unique(np.concatenate(parts)) for parts in offsets]


def _look_up(index: SavedIndex, texts: list[str]) -> tuple[Array, list[list[Array]]]:
    """Whether the index has each of these ids, and for each segment the offsets of their records."""
    column, is_found = index.labels().ids, np.zeros(len(texts), np.bool_)
    offsets = [[np.empty(0, np.uint32)] for _ in index.segments]
    for search in _searches(None if column is None else column.type):
        if is_found.all():
            break
        for parts, (places, found) in zip(offsets, search(index, texts), strict=True):
            is_found[places] = True
            parts.append(found.astype(np.uint32))
    return is_found, offsets


def _as_in_index(index: SavedIndex, ids: IdList) -> list[str]:
    """The ids without the `'` that CSV output puts before a formula, unless the index has them as written."""
    if not any(text.startswith("'") for text in ids.texts):
        return ids.texts
    from lshjoin.io.output.text import unguarded  # It needs pyarrow.compute, which is slow to import.

    texts = unguarded(pa.array(ids.texts, pa.large_string())).to_pylist()
    has_written, has_bare = _look_up(index, ids.texts)[0], _look_up(index, texts)[0]
    for row in np.flatnonzero(has_written).tolist():
        if has_bare[row] and texts[row] != ids.texts[row] and plain_suffix(ids.locations.name) == ".csv":
            raise InputError(
                f"{ids.locations.describe(row)}: the index has both the ids {ids.texts[row]!r} and "
                f"{texts[row]!r}, which CSV output spells alike; list the one to remove in a .txt file"
            )
        texts[row] = ids.texts[row]
    return list(texts)


def _searches(kind: pa.DataType | None) -> list[Callable[[SavedIndex, list[str]], Found]]:
    """The ways in which to look for ids of this type, the quickest first."""
    if kind is None:
        return [_by_number]
    if is_uuid(kind) or is_binary(kind):
        return [_by_text, _by_hex]
    return [_by_text] if is_text(kind) or pa.types.is_integer(kind) else [_by_text, _by_scanning]


def _by_number(index: SavedIndex, texts: list[str]) -> Found:
    words = map(str.strip, texts)
    numbers = np.array([int(word) if word.isdecimal() and len(word) < 19 else -1 for word in words], np.int64)
    for segment in index.segments:
        places = np.flatnonzero((numbers >= segment.first) & (numbers <= MAX_RECORDS))
        offsets = numbers[places] - segment.first
        is_held = (segment.numbering.rows_of(offsets) >= 0) & segment.numbering.is_kept(offsets)
        yield places[is_held], offsets[is_held]


def _by_text(index: SavedIndex, texts: list[str]) -> Found:
    values = pa.array(texts, pa.large_string())
    return (segment.find(values) for segment in index.segments)


def _by_hex(index: SavedIndex, texts: list[str]) -> Found:
    """Look for the bytes that the output spells as these hexadecimal digits, or as these UUIDs."""
    is_uuids = is_uuid(index.labels().ids.type)  # type: ignore[union-attr]

    def decoded(text: str) -> bytes | None:
        with contextlib.suppress(ValueError):
            value = bytes.fromhex(text.replace("-", ""))
            return value if is_uuids or as_text(pa.array([value]))[0].as_py() == text else None
        return None

    values = pa.array(map(decoded, texts), pa.large_binary())
    return (segment.find(values) for segment in index.segments)


def _by_scanning(index: SavedIndex, texts: list[str]) -> Found:
    """Compare the text of every stored id. A time or a decimal is stored in its input's unit, which may widen later."""
    import pyarrow.compute as pc

    def respelled(text: str) -> str:
        """The text with the digits that the ids' type has, such as 3.00 for 3."""
        with contextlib.suppress(pa.ArrowException):
            return str(as_text(pa.array([text]).cast(index.labels().ids.type))[0].as_py())  # type: ignore[union-attr]
        return text

    wanted = pa.array(map(respelled, texts), pa.large_string())
    for segment in index.segments:
        numbers = segment.numbers()
        spelled = as_text(index.labels([segment]).ids.take(to_arrow(numbers)))  # type: ignore[union-attr]
        rows = pc.index_in(wanted, spelled).fill_null(-1).to_numpy()
        yield np.flatnonzero(rows >= 0), numbers[rows[rows >= 0]] - segment.first
