"""The `svmlight` format: `label [qid:n] index:value ... [# comment]`."""

import math
import re
from collections.abc import Iterator

import numpy as np

from lshjoin.data.batch import Batch, TokenBatch, count_tokens, keep_entries
from lshjoin.data.keys import number_key
from lshjoin.data.model import SourceLocations
from lshjoin.data.scanning import (
    COLON,
    COMMA,
    HASH,
    MAX_DIGITS,
    NEWLINE,
    byte_at,
    is_space,
    scan_digits,
    scan_value,
)
from lshjoin.io.lines import Chunk, Text, refuse_unless_skipping
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.simd import load_word

_QID = int.from_bytes(b"qid:", "little")
_REPEATED = -1  # This stands in place of a fault's position if a line has a feature twice.


def read_svmlight(text: Text, options: ReadOptions, context: Context) -> Iterator[Batch]:
    """A record for each line that is neither empty nor only a comment."""
    return context.map_parts(lambda chunk: _parse_chunk(chunk, options), text.pieces(), Chunk.size)


def _parse_chunk(chunk: Chunk, options: ReadOptions) -> Batch:
    offsets, lines, faults = np.zeros((3, chunk.lines + 1), np.int64)
    keys, weights = np.empty(len(chunk.text) // 4, np.uint64), np.empty(len(chunk.text) // 4)
    count, rising = _parse(chunk.padded(), offsets, keys, weights, lines, faults)
    offsets = offsets[: count + 1]
    faults = faults[:count]
    locations = SourceLocations(chunk.name, "line", chunk.first_line + lines[:count])
    keys, weights, sizes = keys[: offsets[-1]], weights[: offsets[-1]], np.diff(offsets)
    if not rising:
        faults[np.diff(count_tokens(offsets.copy(), keys.copy(), locations).offsets) < sizes] = _REPEATED
    if len(bad := np.flatnonzero(faults)):
        refuse_unless_skipping(locations.describe(bad[0]), _cause(chunk.text, faults[bad[0]]), options)
        good = np.repeat(faults == 0, sizes)
        offsets, keys, weights = keep_entries(offsets, good), keys[good], weights[good]
    return TokenBatch(
        offsets,
        keys,
        weights,
        locations=locations,
        carries_weights=True,
        skipped=len(bad),
        stated=faults == 0,
    )


def _cause(text: bytes, fault: int) -> str:
    if fault == _REPEATED:
        return "a feature appears twice; give it one value"
    field = text[fault - 1 : fault + 39].split()[0].decode(errors="ignore")
    if re.fullmatch(r"\d+:[-+]?\d*,\d+", field):
        return f"{field!r} has a decimal comma; write a point"
    if re.fullmatch(r"\d+:[-+]?(nan|inf|infinity|[\d.]+e\+?\d+)", field, re.IGNORECASE):
        return f"{field!r} is not a finite weight; replace it with a number"
    return f"{field!r} is not SVMlight's index:value; check --format (for text, use --format sets --tokens words)"


@helper
def _ends_field(byte: int) -> bool:
    return is_space(byte) or byte == HASH


@kernel
def _parse(
    text: Array, offsets: Array, keys: Array, weights: Array, lines: Array, faults: Array
) -> tuple[int, bool]:
    """Fill every array but `text`. A record's fault is 0, or else one past the place where its bad field starts.

    Returns the record count, and whether indices always rose, so that none repeats.
    """
    at = count = record = 0
    rising = True
    for line in range(len(offsets) - 1):
        line_start, fields, fault, least = at, 0, 0, np.uint64(0)
        while byte_at(text, at) != NEWLINE and byte_at(text, at) != HASH and not fault:
            if is_space(byte_at(text, at)):
                at += 1
                continue
            start, value = at, 0.0
            fields += 1
            index, at = scan_digits(text, at)
            if byte_at(text, at) == COLON and 0 < at - start <= MAX_DIGITS:
                value, at = scan_value(text, at + 1)
                if value != 0:
                    keys[np.uint64(count)], weights[np.uint64(count)] = number_key(index), value
                    count += 1
                    rising &= bool(index >= least)
                    least = index + np.uint64(1)
            elif np.uint32(load_word(text, start)) == _QID:
                at = scan_digits(text, start + 4)[1]
            elif fields == 1:  # labels, separated by commas
                value, at = scan_value(text, start)
                while byte_at(text, at) == COMMA:
                    at = scan_value(text, at + 1)[1]
            else:
                value = math.nan
            if not (math.isfinite(value) and _ends_field(byte_at(text, at))):
                fault = start + 1
            at += byte_at(text, at) == 32
        # A row with no label and no feature is written as white space alone.
        if fields or (at > line_start and byte_at(text, at) == NEWLINE):
            lines[record], faults[record] = line, fault
            record += 1
            offsets[record] = count
        while byte_at(text, at) != NEWLINE:
            at += 1
        at += 1
    return record, rising
