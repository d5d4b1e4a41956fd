"""How often each character occurs in a string. Few edits leave these counts nearly the same."""

import numpy as np

from lshjoin.data.batch import span_items
from lshjoin.data.strings import Strings, span_of
from lshjoin.runtime.jit import Array, kernel

MAX_COUNT = 255
_SAMPLED_RECORDS, _SAMPLED_CHARACTERS = 1024, 64


def character_classes(strings: Strings, classes: int) -> Array:
    """A table that gives the low 16 bits of each code point one of `classes` classes.

    Characters of one class are counted together, so each frequent one gets a class of its own, the commonest first.
    """
    some = slice(None, None, strings.records // _SAMPLED_RECORDS + 1)
    entries = span_items(strings.starts[some], np.minimum(strings.sizes[some], _SAMPLED_CHARACTERS))
    codes, counts = np.unique(strings.characters[entries].astype(np.uint16), return_counts=True)
    table, ranks = np.tile(np.arange(classes, dtype=np.uint8), (1 << 16) // classes), np.arange(len(codes))
    # Dealing back and forth puts the next characters with the rarest of the first round.
    dealt = np.where(ranks // classes % 2, classes - 1 - ranks % classes, ranks % classes)
    table[codes[np.argsort(-counts, kind="stable")]] = dealt
    return table


@kernel
def count_characters(
    strings: Strings, records: Array, classes: Array, counts: Array, record_step: int, class_step: int
) -> None:
    """Add the characters of each of these records to the flat uint8 matrix `counts`, up to `MAX_COUNT`."""
    for place in range(len(records)):
        for code in strings.characters[span_of(strings, records[place])]:
            at = np.uint64(place * record_step + classes[np.uint16(code)] * class_step)
            counts[at] += counts[at] < MAX_COUNT
