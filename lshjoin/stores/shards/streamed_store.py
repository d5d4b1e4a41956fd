"""A large corpus of text, of which only a sketch and a position are kept for each record.

Making the tokens of a text takes far longer than sketching it, and holding them takes five times its size. So only the
records that may be in a pair are ever tokenised. Their text is read again: from its place in a plain file of JSON
Lines, or else from a copy in the work directory.
"""

from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from lshjoin.data.batch import Batch, RawTexts, TokenBatch, as_tokens
from lshjoin.data.collect import label_bytes
from lshjoin.data.digest import ROLLING, content_sums
from lshjoin.data.model import SourceLocations
from lshjoin.errors import InputError
from lshjoin.execution.durable import DurableExecutor
from lshjoin.io.files import Piece
from lshjoin.options.table import TEXT_OPTIONS, ReadOptions
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.runtime.steering import steering
from lshjoin.sketches.minhash import MinHash
from lshjoin.storage.location import Location
from lshjoin.stores.base import Partition
from lshjoin.stores.corpus import has_texts, streamed_hashes
from lshjoin.stores.input import InputRequest, ResolvedInput
from lshjoin.stores.shards.read_tasks import gather_shards, portion_result, read_portions, settle_sides
from lshjoin.stores.shards.shard import Shard, ShardedDataset
from lshjoin.stores.shards.shard_file import ShardWriter
from lshjoin.stores.shards.shard_store import ShardStore

_MAX_TASKS = 1 << 14
_RECORDS_PER_SHARD, _BYTES_PER_SHARD = 1 << 15, 1 << 22


@dataclass(frozen=True)
class TextShard(Shard):
    """A shard that has the `hashes` and the `places` of its texts. Its sizes count shingles with their repeats."""

    _: KW_ONLY
    source: Location  # The places are spans of this file.
    holds_json: bool  # It is true if `source` is the input, with texts as JSON strings, and false for a copy.
    options: ReadOptions

    def fetch(self, rows: Array) -> Batch:
        return replace(self._tokenised(rows, self.options), weights=None)

    def fetch_for_hashing(self, rows: Array) -> Batch:
        return self._tokenised(rows, replace(self.options, rolls_keys=True))

    def _tokenised(self, rows: Array, options: ReadOptions) -> TokenBatch:
        from lshjoin.io.formats.json_strings import decode_literals
        from lshjoin.io.tokenise import tokenise_spans

        parts = self.source.read_spans(self.extras["places"].take(rows).tolist())
        bounds = np.cumsum([0, *map(len, parts)])
        texts = (
            decode_literals(parts)
            if self.holds_json
            else RawTexts(np.frombuffer(b"".join(parts), np.uint8), bounds)
        )
        if texts is None:
            raise InputError(f"{self.name}: changed while it was being read; run again once it is complete")
        locations = SourceLocations(self.name, "record", rows + self.first)
        batch = tokenise_spans(texts.text, texts.bounds, options, locations)
        return replace(as_tokens(batch), blocks=self.blocks_at(rows))


class StreamedStore(ShardStore):
    """The shards of a corpus. They can be searched only by their sketches."""

    @classmethod
    def read(cls, request: InputRequest, executor: DurableExecutor) -> Self | None:
        """Sketch the sides in one pass. It returns None if some later file turns out to hold no text."""
        spec, hashes = request.spec, streamed_hashes(request.spec)
        input = settle_sides(replace(request, keying="rolling"), executor.context)
        # Pieces serve only workers and resuming, and cost a pass that counts their lines.
        done = read_portions(input, executor, "sketching", _sketch_portion, hashes, spec.work_dir is not None)
        if any(task.result["shards"] is None for _, task in done):
            return None
        input, sharded, facts = gather_shards(input, done, executor.context)
        options = ReadOptions(**{name: getattr(spec, name) for name in TEXT_OPTIONS})
        sources = [
            (portion.files[0] if summary["mark"] else folder / "texts", summary["mark"])
            for portion, (folder, result) in done
            for summary in result["shards"]
        ]
        shards = tuple(
            TextShard(**vars(shard), source=source, holds_json=holds_json, options=options)
            for shard, (source, holds_json) in zip(sharded.shards, sources, strict=True)
        )
        facts = replace(facts, distinct_tokens=np.inf, digests=[ROLLING + digest for digest in facts.digests])
        store = cls(input, ShardedDataset(shards, sharded.right_start), facts, executor)
        store.stored_hashes = hashes
        return store

    def whole(self, bytes_per_record: float = 0) -> Partition | None:
        return None

    @property
    def usual_tokens(self) -> int:
        return min(max(steering().group_tokens, self.weighed.tokens // _MAX_TASKS), self.max_tokens)


def _sketch_portion(
    folder: Path, context: Context, input: ResolvedInput, piece: Piece | None, hashes: int
) -> Report:
    """Sketch one portion into shards. The result's `shards` is None if some batch was not read from text."""
    (batches, schema), family = input.read_portion(piece, context), MinHash(hashes, input.spec.seed)

    def sketch(batch: Batch) -> tuple[TokenBatch, Array, Array] | None:
        if batch.entries and not has_texts(batch):
            return None
        tokens = as_tokens(batch)
        sketches = family.sketch_batch(tokens).astype(np.uint8)
        return replace(tokens, keys=np.empty(0, np.uint64)), sketches, content_sums(tokens)

    writer = ShardWriter(folder, _BYTES_PER_SHARD, keeps_content=False)
    for sketched in context.map(sketch, batches):
        if sketched is None:
            return {"shards": None}
        batch, sketches, sums = sketched
        literals = batch.texts.literals if batch.texts and len(input.sides[0]) == 1 else None
        places = _copy_texts(folder / "texts", batch) if literals is None else literals
        size = label_bytes(batch.labels) + _BYTES_PER_SHARD // _RECORDS_PER_SHARD * len(batch)
        writer.add(
            replace(batch, texts=None), size, literals is not None, hashes=sketches, sums=sums, places=places
        )
    return portion_result(folder, writer.finish(), schema)


def _copy_texts(path: Path, batch: TokenBatch) -> Array:
    """Append the batch's texts to a file, and return where each starts and stops there."""
    text, bounds, _ = batch.texts or RawTexts(np.empty(0, np.uint8), np.zeros(len(batch) + 1, np.int64))
    with path.open("ab") as file:
        start = file.tell()
        file.write(text[: bounds[-1]].data)
    return start + np.stack((bounds[:-1], bounds[1:]), axis=1)
