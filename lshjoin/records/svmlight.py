"""The `svmlight` format: `label [qid:n] index:value ... [# comment]`."""

import math

import numpy as np

from lshjoin.errors import InputError
from lshjoin.records.batch import Batch, count_tokens
from lshjoin.records.keys import MAX_DIGITS, number_key, scan_digits
from lshjoin.records.lines import Chunk
from lshjoin.records.options import ReadOptions
from lshjoin.records.sets import is_space
from lshjoin.runtime.jit import Array, helper, kernel

_POWERS = np.array([float(f"1e{power}") for power in range(309)])
_MALFORMED, _REPEATED = 1, 2
_CAUSES = {_MALFORMED: "expected index:value with a finite value", _REPEATED: "a feature appears twice"}


def parse_svmlight(chunk: Chunk, options: ReadOptions) -> Batch:
    """A record for each line that is neither empty nor only a comment."""
    offsets, lines, faults = (np.zeros(chunk.lines + 1, np.int64) for _ in range(3))
    keys, weights = np.empty(len(chunk.text) // 4, np.uint64), np.empty(len(chunk.text) // 4)
    count, in_order = _parse(np.frombuffer(chunk.text, np.uint8), offsets, keys, weights, lines, faults)
    offsets, faults = offsets[: count + 1], faults[:count]
    keys, weights, sizes = keys[: offsets[-1]], weights[: offsets[-1]], np.diff(offsets)
    if not in_order:
        faults[np.diff(count_tokens(offsets.copy(), keys.copy()).offsets) < sizes] = _REPEATED
    bad = np.flatnonzero(faults)
    if len(bad):
        if options.on_error == "stop":
            raise InputError(
                f"{chunk.name}, line {chunk.first_line + lines[bad[0]]}: {_CAUSES[faults[bad[0]]]}; "
                "mend it, check --format, or give --on-error skip"
            )
        good = np.repeat(faults == 0, sizes)
        keys, weights = keys[good], weights[good]
        offsets[1:] = np.cumsum(sizes * (faults == 0))
    return Batch(offsets, keys, weights.copy(), carries_weights=True, skipped=len(bad))


@helper
def _scan_value(text: Array, at: int) -> tuple[float, int]:
    """A decimal number, to within a few units in the last place, and its end. NaN if there is none."""
    sign = -1.0 if text[at] == 45 else 1.0
    at += text[at] == 45 or text[at] == 43
    mantissa = power = digits = point = 0
    while 48 <= text[at] <= 57 or (text[at] == 46 and point == 0):
        if text[at] == 46:
            point = 1
        else:
            digits += 1
            power -= point
            if mantissa < 100_000_000_000_000_000:
                mantissa = mantissa * 10 + int(np.int64(text[at]) - 48)
            else:
                power += 1
        at += 1
    if text[at] == 101 or text[at] == 69:
        direction = -1 if text[at + 1] == 45 else 1
        start = at + 1 + (text[at + 1] == 45 or text[at + 1] == 43)
        exponent, at = scan_digits(text, start)
        if not 0 < at - start < 10:
            return math.nan, at
        power += direction * int(np.int64(exponent))
    if digits == 0 or power > 308:
        return math.nan, at
    if power >= 0:
        return sign * mantissa * _POWERS[power], at
    value = sign * mantissa / _POWERS[min(-power, 308)]
    return (value if power >= -308 else value / _POWERS[min(-power - 308, 308)]), at


@helper
def _ends_field(byte: int) -> bool:
    return is_space(byte) or byte == 35


@kernel
def _parse(
    text: Array, offsets: Array, keys: Array, weights: Array, lines: Array, faults: Array
) -> tuple[int, bool]:
    """Fill all but `text`. Returns the record count, and whether indices always rose, so none repeats."""
    at = count = record = 0
    in_order = True
    for line in range(len(offsets) - 1):
        line_start, fields, previous = at, 0, np.uint64(0)
        while text[at] != 10 and text[at] != 35 and faults[record] == 0:
            if is_space(text[at]):
                at += 1
                continue
            start = at
            fields += 1
            index, at = scan_digits(text, at)
            if text[at] == 58 and 0 < at - start <= MAX_DIGITS:
                value, at = _scan_value(text, at + 1)
                if not (math.isfinite(value) and _ends_field(text[at])):
                    faults[record] = _MALFORMED
                elif value != 0.0:
                    in_order &= count == offsets[record] or bool(index > previous)
                    keys[count], weights[count], previous = number_key(index), value, index
                    count += 1
                continue
            if (
                text[start] == 113
                and text[start + 1] == 105
                and text[start + 2] == 100
                and text[start + 3] == 58
            ):
                at = scan_digits(text, start + 4)[1]  # qid:n
            elif fields == 1:  # labels, separated by commas
                at = _scan_value(text, start)[1]
                while text[at] == 44:
                    at = _scan_value(text, at + 1)[1]
            else:
                at = start
            if not _ends_field(text[at]):
                faults[record] = _MALFORMED
        # A row with no label and no feature is written as white space alone.
        if fields or (at > line_start and text[at] == 10):
            lines[record] = line
            record += 1
            offsets[record] = count
        while text[at] != 10:
            at += 1
        at += 1
    return record, in_order
