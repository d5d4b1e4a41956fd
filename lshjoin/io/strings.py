"""Text to strings of code points."""

import numpy as np

from lshjoin.data.model import SourceLocations
from lshjoin.data.strings import StringBatch
from lshjoin.io.character_table import Texts, decode
from lshjoin.io.lines import refuse_unless_skipping
from lshjoin.options.choices import MAX_CHARACTERS
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.jit import Array, kernel

_MOST_BYTES = 4 * MAX_CHARACTERS


def string_batch(texts: Texts, options: ReadOptions, locations: SourceLocations) -> StringBatch:
    """Make a record of each normalised text. One that is too long is a bad record."""
    sizes = texts.ends - texts.starts
    offsets = np.zeros(len(sizes) + 1, np.int64)
    characters = np.empty(sizes[sizes <= _MOST_BYTES].sum(), np.uint32)
    _list_characters(texts, not options.keep_case, offsets, characters)
    too_long = np.flatnonzero((np.diff(offsets) == 0) & (sizes > 0))
    if len(too_long):
        cause = f"is over the limit of {MAX_CHARACTERS:,} characters for a string; compare it by tokens, with jaccard"
        refuse_unless_skipping(locations.describe(int(too_long[0])), cause, options)
    return StringBatch(offsets, characters[: offsets[-1]], locations=locations, skipped=len(too_long))


@kernel
def _list_characters(texts: Texts, lowers: bool, offsets: Array, characters: Array) -> None:
    """Write `offsets` and `characters`. A text that is too long is left empty."""
    for record in range(len(texts.starts)):
        at, end, first, place = texts.starts[record], texts.ends[record], offsets[record], 0
        while at < end and end - texts.starts[record] <= _MOST_BYTES:
            code, size = decode(texts.text, at)
            code += 32 * (lowers & (65 <= code <= 90))
            characters[first + place] = code
            at, place = at + size, place + 1
        offsets[record + 1] = first + (place if place <= MAX_CHARACTERS else 0)
