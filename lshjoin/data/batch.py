"""A bounded run of records, which is what every format yields."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lshjoin.data.model import Kind, Labels, SourceLocations, VectorType
from lshjoin.data.survey import Survey
from lshjoin.runtime.hashing import mix_array
from lshjoin.runtime.jit import Array, kernel

ORIGIN = np.uint64(0x6A09E667F3BCC909)  # the key of the token that `with_origin` adds


class RawTexts(NamedTuple):
    """The texts of some records as they were read, each between two neighbouring `bounds` of the UTF-8 `text`."""

    text: Array
    bounds: Array
    literals: Array | None = (
        None  # If known, this is where each starts and stops in its file, as a JSON string.
    )


@dataclass(frozen=True)
class Batch:
    """Consecutive records of one kind. Record `i` holds `keys[offsets[i]:offsets[i + 1]]`, which are distinct."""

    offsets: Array  # int64, from 0
    keys: Array  # uint64
    weights: Array | None  # float64. None: all 1
    locations: SourceLocations
    carries_weights: bool = False
    labels: Labels = field(default_factory=Labels)
    skipped: int = 0
    blocks: Array | None = None  # uint64
    vector_type: VectorType | None = None  # of dense records: `keys` then holds the words of their rows
    stated: Array | bool = False  # which records without a token are rows of zeros, rather than missing
    caveat: str | None = None  # a warning about these records, which is given once for their source
    texts: RawTexts | None = None  # Records with rolling keys, which may repeat, have these.
    survey: Survey | None = None  # A reader hands this to the side's schema.

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def kind(self) -> Kind:
        """Whether the records are tokens, vectors or bits."""
        return self.vector_type.kind if self.vector_type else "tokens"

    def part(self, start: int, stop: int) -> "Batch":
        """The content of these records, without their labels."""
        offsets = self.offsets[start : stop + 1]
        entries = slice(offsets[0], offsets[-1])
        return Batch(
            offsets - offsets[0],
            self.keys[entries],
            None if self.weights is None else self.weights[entries],
            self.locations.part(start, stop),
            self.carries_weights,
            blocks=None if self.blocks is None else self.blocks[start:stop],
            vector_type=self.vector_type,
        )


def count_tokens(offsets: Array, keys: Array, locations: SourceLocations) -> Batch:
    """Make a batch in which the repeats of a token become its weight. It overwrites `offsets` and `keys`."""
    longest = int(np.diff(offsets).max(initial=0))
    slots = np.full(max(4096, (4 if longest < 1 << 20 else 2) << longest.bit_length()), -1, np.int32)
    counts = np.empty(len(keys))
    kept = _merge_repeats(offsets, keys, counts, slots)
    return Batch(offsets, keys[:kept], counts[:kept] if kept < len(keys) else None, locations)


def with_origin(batch: Batch, present: Array, weighted: bool) -> Batch:
    """The batch for a distance: each `present` record gains one token, which changes no distance.

    A row of zeros is then not empty, and any two records of a block have a token in common.
    """
    ends, weights = batch.offsets[1:][present], batch.weights
    return replace(
        batch,
        offsets=batch.offsets + np.concatenate(([0], np.cumsum(present))),
        keys=np.insert(batch.keys, ends, ORIGIN),
        weights=np.insert(np.ones(len(batch.keys)) if weights is None else weights, ends, 0.0)
        if weighted
        else None,
    )


def within_blocks(batch: Batch) -> Batch:
    """The batch with tokens that are particular to their blocks, keyed as `separate_blocks` keys them."""
    if batch.blocks is None or batch.vector_type is not None:
        return batch
    return replace(
        batch,
        keys=mix_array(batch.keys + np.repeat(mix_array(batch.blocks), np.diff(batch.offsets))),
        blocks=None,
    )


def span_items(starts: Array, lengths: Array) -> Array:
    """The positions in the spans of these starts and lengths, one span after another."""
    return np.asarray(np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum()))


def keep_entries(offsets: Array, kept: Array) -> Array:
    """The offsets of the same records when only the `kept` entries remain."""
    return np.asarray(np.concatenate(([0], np.cumsum(kept, dtype=np.int64)))[offsets])


@kernel
def _merge_repeats(offsets: Array, keys: Array, counts: Array, slots: Array) -> int:
    """Compact in place. A slot that points before the current record is free, so none needs clearing."""
    mask = np.uint64(len(slots) - 1)
    kept = start = 0
    for record in range(1, len(offsets)):
        first = kept
        for key in keys[start : offsets[record]]:
            slot = key & mask
            while slots[slot] >= first and keys[np.uint64(slots[slot])] != key:
                slot = (slot + np.uint64(1)) & mask
            if slots[slot] >= first:
                counts[np.uint64(slots[slot])] += 1.0
            else:
                slots[slot], keys[np.uint64(kept)], counts[np.uint64(kept)] = kept, key, 1.0
                kept += 1
        start = offsets[record]
        offsets[record] = kept
    return kept
