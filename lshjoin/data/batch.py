"""A bounded run of records, which is what every format yields. Each kind of record has a subclass."""

import dataclasses
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from lshjoin.data.model import Kind, Labels, SourceLocations
from lshjoin.data.survey import Survey
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.memory import release_freed
from lshjoin.runtime.mixing import mix_array

ORIGIN = np.uint64(0x6A09E667F3BCC909)  # the key of the token that `with_origin` adds
_ENTRIES_PER_RELEASE = 1 << 21


@dataclass(frozen=True)
class Batch(ABC):
    """Consecutive records of one kind.

    A record is a run of *entries*, such as tokens or characters: record `i` has those from `offsets[i]` up to
    `offsets[i + 1]`. A subclass names its `entry_arrays`, and can then be cut, concatenated and stored in shards.
    A batch whose records are all empty may be of any class.
    """

    offsets: Array  # int64, from 0
    _: KW_ONLY
    locations: SourceLocations
    labels: Labels = field(default_factory=Labels)
    blocks: Array | None = None  # uint64: the key of each record's `--block-by` values
    skipped: int = 0  # the number of bad records, which were left empty
    carries_weights: bool = False  # The input states values, rather than just repeating tokens.
    caveat: str | None = None  # This warning about the records is given once for their source.
    survey: Survey | None = None  # A reader hands this to the side's schema.

    # These fields have a value for each entry. One that is None stands for all ones.
    entry_arrays: ClassVar[tuple[str, ...]] = ()

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def entries(self) -> int:
        """The number of entries in all records."""
        return int(self.offsets[-1])

    @property
    def sizes(self) -> Array:
        """The number of entries in each record."""
        return np.diff(self.offsets)

    @property
    @abstractmethod
    def kind(self) -> Kind:
        """The kind of the records."""

    @abstractmethod
    def token_parts(self) -> Iterator["TokenBatch"]:
        """Yield the records spelled as tokens, in one or more consecutive parts.

        Digests and hashes are made from this spelling, and stored files hold those. So it must never change.
        """

    @property
    def columns(self) -> Sequence["Batch"]:
        """A batch for each field of the records. Records without fields are their own single column."""
        return (self,)

    def describe_entry(self, entry: int) -> str:
        """Where the record that has this entry was read, for a message."""
        return self.locations.describe(int(np.searchsorted(self.offsets, entry, "right")) - 1)

    def facts(self) -> dict[str, Any]:
        """Every field but the content, as keyword arguments for making a batch of the same records in another form."""
        return {name: getattr(self, name) for name in _FACTS}

    def part(self, start: int, stop: int) -> Self:
        """The records from `start` up to `stop`, which share their arrays with this batch."""
        rows, ids = slice(start, min(stop, len(self))), self.labels.ids
        shown = {name: column[rows] for name, column in self.labels.shown.items()}
        return replace(
            self.take(rows),
            locations=self.locations.part(start, stop),
            labels=Labels(None if ids is None else ids[rows], shown),
            skipped=0 if start else self.skipped,
        )

    def take(self, rows: slice | Array) -> Self:
        """The content and the blocks of the records at `rows`, without their labels or their places in the input."""
        entries: slice | Array
        if isinstance(rows, slice):
            ends = self.offsets[rows.start : rows.stop + 1]
            offsets, entries = ends - ends[0], slice(ends[0], ends[-1])
        else:
            sizes = self.offsets[rows + 1] - self.offsets[rows]
            offsets = offsets_of(sizes)
            entries = span_items(self.offsets[rows], sizes) if self.entry_arrays else rows
        blocks = None if self.blocks is None else self.blocks[rows]
        arrays: dict[str, Any] = {name: values[entries] for name, values in self._entry_values().items()}
        locations = unplaced(len(offsets) - 1)
        return replace(self, offsets=offsets, blocks=blocks, labels=Labels(), locations=locations, **arrays)

    def emptied(self, is_emptied: Array) -> Self:
        """The same records, of which those that the mask `is_emptied` marks have lost their content."""
        kept = np.repeat(~is_emptied, self.sizes)
        arrays: dict[str, Any] = {name: values[kept] for name, values in self._entry_values().items()}
        return replace(self, offsets=offsets_of(self.sizes * ~is_emptied), **arrays)

    def concat(self, batches: deque["Batch"]) -> Self:
        """The content of `batches`, which are of this one's kind or empty. Each is popped once it is copied."""
        offsets = offsets_of(np.concatenate([batch.sizes for batch in batches]))
        filled: list[Batch] = [self, *(batch for batch in batches if batch.entries)]
        types = {name: values.dtype for batch in filled for name, values in batch._entry_values().items()}
        del filled  # It would keep every batch alive.
        arrays: dict[str, Any] = {name: np.empty(offsets[-1], dtype) for name, dtype in types.items()}
        done = released = 0
        while batches:
            if (batch := batches.popleft()).entries:
                for name, values in arrays.items():
                    values[done : done + batch.entries] = batch._entry_values().get(name, 1)
                done += batch.entries
            if done - released > _ENTRIES_PER_RELEASE:  # The allocator would keep the copied batches.
                release_freed()
                released = done
        locations = unplaced(len(offsets) - 1)
        return replace(self.take(slice(0, 0)), offsets=offsets, locations=locations, blocks=None, **arrays)

    def to_arrays(self) -> dict[str, Array]:
        """The content as named arrays. Each array goes with the `offsets` whose name has the same prefix."""
        return {"offsets": self.offsets, **self._entry_values()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], **facts: Any) -> Self:
        """The batch whose `to_arrays` gave these arrays. `facts` are its other fields, such as its locations."""
        facts.update(arrays)
        return cls(**facts)

    def _entry_values(self) -> dict[str, Array]:
        return {name: values for name in self.entry_arrays if (values := getattr(self, name)) is not None}


_FACTS = [field.name for field in dataclasses.fields(Batch) if field.kw_only]


def concatenate(batches: deque[Batch]) -> Batch:
    """The content of one or more batches of one kind as a single batch. It empties `batches`."""
    return next((batch for batch in batches if batch.entries), batches[0]).concat(batches)


def unplaced(records: int) -> SourceLocations:
    """Placeholder locations for this many records, whose real places in the input are unknown."""
    return SourceLocations("the input", "record", range(records))


def stable_order(keys: Array) -> Array:
    """What a stable `np.argsort` gives for whole numbers from 0 up. NumPy's other sorts are several times as quick."""
    if len(keys) >= 1 << 32:
        return np.argsort(keys, kind="stable")
    order = np.arange(len(keys), dtype=np.uint64)
    if keys.max(initial=0) > np.uint32(0xFFFFFFFF):  # Their ranks are narrow enough.
        order = np.argsort(keys).view(np.uint64)
        keys = keys[order]
        keys = np.cumsum(keys != np.roll(keys, 1), dtype=np.uint32)
    order |= keys.astype(np.uint64) << np.uint64(32)
    order.sort()
    order &= np.uint64(0xFFFFFFFF)
    return order.view(np.int64)


def offsets_of(sizes: Array) -> Array:
    """The offsets of consecutive records that have these sizes."""
    return np.concatenate(([0], np.cumsum(sizes, dtype=np.int64)))


def span_items(starts: Array, lengths: Array) -> Array:
    """The positions in the spans of these starts and lengths, one span after another."""
    return np.asarray(np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum()))


def keep_entries(offsets: Array, kept: Array) -> Array:
    """The offsets of the same records when only the entries that the mask `kept` marks remain."""
    return np.asarray(offsets_of(kept)[offsets])


class RawTexts(NamedTuple):
    """The texts of some records as they were read, each between two neighbouring `bounds` of the UTF-8 `text`."""

    text: Array
    bounds: Array
    literals: Array | None = None  # where each starts and stops in its file as a JSON string, if known


@dataclass(frozen=True)
class TokenBatch(Batch):
    """Records that are bags of tokens. An entry is a token, and those of one record are distinct."""

    keys: Array  # uint64: a hash of each token's content
    weights: Array | None = None  # float64, finite and not zero: values or counts of repeats
    _: KW_ONLY
    # This marks the records without a token that are rows of zeros, and not missing.
    stated: Array | bool = False
    texts: RawTexts | None = None  # Records with rolling keys, which may repeat, have these.

    entry_arrays = ("keys", "weights")

    @property
    def kind(self) -> Kind:
        return "tokens"

    def token_parts(self) -> Iterator["TokenBatch"]:
        yield self

    def take(self, rows: slice | Array) -> Self:
        return replace(super().take(rows), stated=False, texts=None)


@dataclass(frozen=True)
class NumberedTokens(Batch):
    """Records of tokens as they are held in memory: each entry is the number of a token among the distinct `keys`.

    The arrays are contiguous and writable, and have exactly these types, so that each kernel compiles once.
    """

    tokens: Array  # uint32
    weights: Array | None  # float64
    keys: Array  # uint64

    entry_arrays = ("tokens", "weights")

    @property
    def kind(self) -> Kind:
        return "tokens"

    def token_parts(self) -> Iterator[TokenBatch]:
        yield TokenBatch(self.offsets, self.keys[self.tokens], self.weights, **self.facts())


def as_tokens(batch: Batch) -> TokenBatch:
    """The batch as a single one of tokens."""
    if isinstance(batch, TokenBatch):
        return batch
    if not (parts := deque[Batch](batch.token_parts())):
        return TokenBatch(batch.offsets, np.empty(0, np.uint64), **batch.facts())
    whole = parts[0] if len(parts) == 1 else concatenate(parts)
    return TokenBatch.from_arrays(whole.to_arrays(), **batch.facts())


def count_tokens(offsets: Array, keys: Array, locations: SourceLocations) -> TokenBatch:
    """Make a batch in which the repeats of a token become its weight. It overwrites `offsets` and `keys`."""
    longest = int(np.diff(offsets).max(initial=0))
    slots = np.full(max(4096, (4 if longest < 1 << 20 else 2) << longest.bit_length()), -1, np.int32)
    counts = np.empty(len(keys))
    kept = _merge_repeats(offsets, keys, counts, slots)
    return TokenBatch(offsets, keys[:kept], counts[:kept] if kept < len(keys) else None, locations=locations)


def with_origin(batch: TokenBatch, present: Array, weighted: bool) -> TokenBatch:
    """The batch for a distance: each `present` record gains one token, which changes no distance.

    A row of zeros is then not empty, and any two records of a block have a token in common.
    """
    ends, weights = batch.offsets[1:][present], None
    keys = np.insert(batch.keys, ends, ORIGIN)
    if weighted:
        weights = np.insert(np.ones(len(batch.keys)) if batch.weights is None else batch.weights, ends, 0.0)
    return replace(batch, offsets=batch.offsets + offsets_of(present), keys=keys, weights=weights)


def within_blocks(batch: TokenBatch) -> TokenBatch:
    """Mix each record's block into its keys, as `separate_blocks` does, so that no two blocks share a token."""
    if batch.blocks is None:
        return batch
    keys = mix_array(batch.keys + np.repeat(mix_array(batch.blocks), batch.sizes))
    return replace(batch, keys=keys, blocks=None)


@kernel
def _merge_repeats(offsets: Array, keys: Array, counts: Array, slots: Array) -> int:
    """Drop the repeats within each record from `keys` and `offsets`, write `counts`, and return the keys' number.

    `slots` is a hash table. A slot that points before the current record is free, so none needs clearing.
    """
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
