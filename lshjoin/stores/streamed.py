"""A large corpus of text, of which only a sketch and a position are kept for each record.

Making the tokens of a text takes far longer than sketching it, and holding them takes five times its size. So only the
records that may be in a pair are ever tokenised. Their text is read again: from its place in a plain file of JSON
Lines, or else from a copy in the work directory.
"""

import contextlib
import copy
import itertools
import posixpath
import shutil
import tempfile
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
from lshjoin.io.files import COMPRESSED_SUFFIXES, InputFile, stamp
from lshjoin.io.read import read_files
from lshjoin.io.schema import InputSchema
from lshjoin.measures.adapt import adapted
from lshjoin.measures.choice import choose_measure
from lshjoin.methods.hashing.banding import fewest_bands
from lshjoin.methods.hashing.problem import TEST_SHARE
from lshjoin.options.spec import JobSpec
from lshjoin.options.table import TEXT_OPTIONS, ReadOptions
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.sketches.minhash import MinHash
from lshjoin.storage.location import Location
from lshjoin.stores.base import Partition
from lshjoin.stores.shard_file import ShardWriter
from lshjoin.stores.sharded import ShardStore
from lshjoin.stores.sharding import Portion, divide_reading, gather_shards, portion_result, settle_sides
from lshjoin.stores.shards import Shard, ShardedDataset
from lshjoin.stores.sources import Sides, side_schemas

MIN_BYTES = 24 << 20  # A smaller corpus is joined sooner in memory.
# So are short records, which have fewer shingles than this, if those are runs of words or else.
MIN_SHINGLES = {True: 30, False: 250}
_EXPANSION = 4  # A compressed file is taken to hold so many times its size.
_MIN_PROBABILITY = 0.5  # At a lower threshold, most records have a candidate.
_POOLS, _PLANNED_ROWS, _PLANNED_BANDS = (128, 256, 512), 4, 48
_USUAL_TOKENS, _MAX_TASKS = 1 << 20, 1 << 14
_RECORDS_PER_SHARD, _BYTES_PER_SHARD = 1 << 15, 1 << 22


def streamed_hashes(spec: JobSpec) -> int:
    """The number of hashes that a streamed search would keep of each record, or 0 if the options rule one out."""
    measure, strategy = choose_measure(spec, False), spec.for_each_pair()
    is_free = spec.method in ("auto", "lsh") and not (spec.bands or spec.top_k or spec.pairs or spec.hashing)
    if not (is_free and spec.test in (None, "calibrated") and measure.family is MinHash and spec.recall < 1):
        return 0
    if (probability := measure.match_probability(8)) < _MIN_PROBABILITY:
        return 0
    miss = (1 - strategy.recall) * (1 - TEST_SHARE)
    pools = (pool for pool in _POOLS if fewest_bands(probability, _PLANNED_ROWS, pool, miss, _PLANNED_BANDS))
    return next(pools, _POOLS[-1] if fewest_bands(probability, 1, _POOLS[-1], miss) else 0)


def is_large_corpus(sides: Sides, spec: JobSpec, context: Context) -> bool:
    """Whether the sides are files of long texts, so large that streaming them pays, and the options permit that."""
    sources = [source for side in sides for source in side]
    if not all(stamps := list(map(stamp, sources))):
        return False
    size = sum(
        status[1] * _expansion(source) for source, status in zip(sources, stamps, strict=True) if status
    )
    if size < MIN_BYTES or not streamed_hashes(spec):
        return False
    if not (spec.work_dir or spec.memory or _has_temporary_space(2 * size)):
        return False
    samples, silent = list[Batch](), Context(1, "silent", context.memory)
    for side, schema in zip(sides, side_schemas(replace(spec, rolls_keys=True), len(sides)), strict=True):
        batches = read_files(side, schema, silent)
        samples += itertools.islice((batch for batch in batches if batch.entries), 1)
    has_runs = (spec.tokens or "words:1").startswith("words:") and spec.tokens not in (None, "words:1")
    is_long = any(batch.entries >= MIN_SHINGLES[has_runs] * len(batch) for batch in samples)
    return is_long and all(map(_has_texts, samples))


def _expansion(source: Location) -> int:
    """How many times its size a file's text is taken to be. The copy of a pipe has no name that would tell."""
    if str(source).endswith((*COMPRESSED_SUFFIXES, ".parquet")):
        return _EXPANSION
    if posixpath.splitext(str(source))[1]:
        return 1
    with InputFile(source) as file:
        return _EXPANSION if file.compression or file.start.startswith(b"PAR1") else 1


def _has_temporary_space(size: int) -> bool:
    with contextlib.suppress(OSError):
        return shutil.disk_usage(tempfile.gettempdir()).free > size
    return False


@dataclass(frozen=True)
class TextShard(Shard):
    """A shard that has the `hashes` and the `places` of its texts. Its sizes count shingles with their repeats."""

    _: KW_ONLY
    source: Location  # The places are spans of this file.
    holds_json: bool  # That is the input itself, whose texts are JSON strings, and not a copy of the texts.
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
        batch = tokenise_spans(
            texts.text, texts.bounds, options, SourceLocations(self.name, "record", rows + self.first)
        )
        return replace(as_tokens(batch), blocks=self.blocks_at(rows))


class StreamedStore(ShardStore):
    """The shards of a corpus. They can be searched only by their sketches."""

    @classmethod
    def read(cls, sides: Sides, spec: JobSpec, executor: DurableExecutor) -> Self | None:
        """Sketch the sides in one pass. It returns None if some later file turns out to hold no text."""
        hashes, rolling = streamed_hashes(spec), replace(spec, rolls_keys=True)
        schemas = settle_sides(sides, rolling, executor.context)
        # Pieces serve only workers and resuming, and cost a pass that counts their lines.
        portions = divide_reading(sides, schemas, executor, cuts_files=spec.work_dir is not None)
        arguments = [(own, schemas[own.side], rolling, hashes) for own in portions]
        done = executor.each("read", "sketching", _sketch_portion, arguments)
        if any(own.result["shards"] is None for own in done):
            return None
        sharded, facts = gather_shards(portions, done, schemas, executor.context)
        sources = [
            {
                "source": portion.files[0] if summary["mark"] else folder / "texts",
                "holds_json": summary["mark"],
            }
            for portion, (folder, result) in zip(portions, done, strict=True)
            for summary in result["shards"]
        ]
        options = ReadOptions(**{name: getattr(spec, name) for name in TEXT_OPTIONS})
        shards = tuple(
            TextShard(**vars(shard), **source, options=options)
            for shard, source in zip(sharded.shards, sources, strict=True)
        )
        facts = replace(facts, distinct_tokens=np.inf, digests=[ROLLING + digest for digest in facts.digests])
        store = cls(ShardedDataset(shards, sharded.right_start), facts, spec, executor)
        store.stored_hashes = hashes
        return store

    def whole(self, bytes_per_record: float = 0) -> Partition | None:
        return None

    @property
    def usual_tokens(self) -> int:
        return min(max(_USUAL_TOKENS, self.weighed.tokens // _MAX_TASKS), self.max_tokens)


def _sketch_portion(
    folder: Path, context: Context, portion: Portion, schema: InputSchema, spec: JobSpec, hashes: int
) -> Report:
    schema, family = copy.copy(schema), MinHash(hashes, spec.seed)
    batches = adapted(read_files(portion.files, schema, context, piece=portion.piece), schema, spec, context)

    def sketch(batch: Batch) -> tuple[TokenBatch, Array, Array] | None:
        if batch.entries and not _has_texts(batch):
            return None
        tokens = as_tokens(batch)
        sketches = family.sketch_batch(tokens).astype(np.uint8)
        return replace(tokens, keys=np.empty(0, np.uint64)), sketches, content_sums(tokens)

    writer = ShardWriter(folder, _BYTES_PER_SHARD, keeps_content=False)
    for sketched in context.map(sketch, filter(len, batches)):
        if sketched is None:
            return {"shards": None}
        batch, sketches, sums = sketched
        literals = batch.texts.literals if batch.texts and len(portion.files) == 1 else None
        places = _copy_texts(folder / "texts", batch) if literals is None else literals
        size = label_bytes(batch.labels) + _BYTES_PER_SHARD // _RECORDS_PER_SHARD * len(batch)
        writer.add(
            replace(batch, texts=None), size, literals is not None, hashes=sketches, sums=sums, places=places
        )
    return portion_result(folder, writer.finish(), schema)


def _has_texts(batch: Batch) -> bool:
    return isinstance(batch, TokenBatch) and batch.texts is not None


def _copy_texts(path: Path, batch: TokenBatch) -> Array:
    """Append the batch's texts to a file, and return where each starts and stops there."""
    text, bounds, _ = batch.texts or RawTexts(np.empty(0, np.uint8), np.zeros(len(batch) + 1, np.int64))
    with path.open("ab") as file:
        start = file.tell()
        file.write(text[: bounds[-1]].data)
    return start + np.stack((bounds[:-1], bounds[1:]), axis=1)
