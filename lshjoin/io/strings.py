"""Text to strings: a token for each character, as `data/strings.py` describes."""

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.keys import number_key
from lshjoin.data.model import SourceLocations
from lshjoin.data.strings import CODE_BITS
from lshjoin.io.folding import Texts, decode
from lshjoin.io.lines import refuse_unless_skipping
from lshjoin.options.choices import MAX_CHARACTERS
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.jit import Array, kernel

_MOST_BYTES = 4 * MAX_CHARACTERS


def string_batch(texts: Texts, options: ReadOptions, locations: SourceLocations) -> Batch:
    """Make a record of each normalised text. One that is too long is a bad record."""
    sizes = texts.ends - texts.starts
    offsets, keys = np.zeros(len(sizes) + 1, np.int64), np.empty(sizes[sizes <= _MOST_BYTES].sum(), np.uint64)
    _list_characters(texts, not options.keep_case, offsets, keys)
    too_long = np.flatnonzero((np.diff(offsets) == 0) & (sizes > 0))
    if len(too_long):
        cause = f"is over the limit of {MAX_CHARACTERS:,} characters for a string; compare it by tokens, with jaccard"
        refuse_unless_skipping(locations.describe(int(too_long[0])), cause, options)
    return Batch(offsets, keys[: offsets[-1]], None, locations, skipped=len(too_long))


@kernel
def _list_characters(texts: Texts, lowers: bool, offsets: Array, keys: Array) -> None:
    """Write `offsets` and `keys`. A text that is too long is left empty."""
    for record in range(len(texts.starts)):
        at, end, first, place = texts.starts[record], texts.ends[record], offsets[record], 0
        while at < end and end - texts.starts[record] <= _MOST_BYTES:
            code, size = decode(texts.text, at)
            code += 32 * (lowers & (65 <= code <= 90))
            keys[first + place] = number_key(np.uint64(place << CODE_BITS | code))
            at, place = at + size, place + 1
        offsets[record + 1] = first + (place if place <= MAX_CHARACTERS else 0)
