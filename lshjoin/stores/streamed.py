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
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from lshjoin.data.batch import Batch, RawTexts
from lshjoin.data.collect import label_bytes
from lshjoin.data.digest import ROLLING, content_sums
from lshjoin.data.model import SourceLocations
from lshjoin.errors import InputError
from lshjoin.execution import arrays
from lshjoin.execution.durable import DurableExecutor
from lshjoin.io.files import COMPRESSED_SUFFIXES, InputFile, stamp
from lshjoin.io.read import read_files
from lshjoin.io.schema import InputSchema
from lshjoin.measures.adapt import adapted
from lshjoin.methods.hashing.banding import fewest_bands
from lshjoin.methods.hashing.problem import TEST_SHARE
from lshjoin.options.spec import JobSpec
from lshjoin.options.table import TEXT_OPTIONS, ReadOptions
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.sketches.minhash import MinHash
from lshjoin.storage.location import Location
from lshjoin.stores.base import Partition
from lshjoin.stores.sharded import ShardStore
from lshjoin.stores.sharding import (
    Portion,
    divide_reading,
    gather_shards,
    portion_result,
    settle_sides,
    write_outline,
)
from lshjoin.stores.shards import Shard, ShardedDataset
from lshjoin.stores.sources import Sides, choose_measure, side_schemas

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
        samples += itertools.islice((batch for batch in batches if len(batch.keys)), 1)
    has_runs = (spec.tokens or "words:1").startswith("words:") and spec.tokens not in (None, "words:1")
    is_long = any(len(batch.keys) >= MIN_SHINGLES[has_runs] * len(batch) for batch in samples)
    return is_long and all(batch.texts for batch in samples)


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
    """A shard with the files `sketches` and `places`. Its `offsets` count shingles with their repeats.

    The places are spans of the JSON strings in `source`, or else of its own file `texts`.
    """

    source: Location | None = None
    hashes: int = 0
    options: ReadOptions = field(default_factory=ReadOptions)

    def fetch(self, rows: Array) -> Batch:
        return replace(self._tokenised(rows, self.options), weights=None)

    def fetch_for_hashing(self, rows: Array) -> Batch:
        return self._tokenised(rows, replace(self.options, rolls_keys=True))

    def stored_hashes(self, rows: Array) -> Array:
        return (
            arrays.read_spans(self.folder / "sketches", np.dtype((np.void, self.hashes)), rows, rows + 1)
            .view(np.uint8)
            .reshape(len(rows), self.hashes)
        )

    def _tokenised(self, rows: Array, options: ReadOptions) -> Batch:
        from lshjoin.io.formats.json_strings import decode_literals
        from lshjoin.io.tokenise import tokenise_spans

        places = arrays.read_spans(self.folder / "places", np.int64, 2 * rows, 2 * rows + 2).reshape(-1, 2)
        parts = (self.source or self.folder / "texts").read_spans(places.tolist())
        bounds = np.cumsum([0, *map(len, parts)])
        texts = (
            decode_literals(parts)
            if self.source
            else RawTexts(np.frombuffer(b"".join(parts), np.uint8), bounds)
        )
        if texts is None:
            raise InputError(f"{self.name}: changed while it was being read; run again once it is complete")
        batch = tokenise_spans(
            texts.text, texts.bounds, options, SourceLocations(self.name, "record", rows + self.first)
        )
        if not self.has_blocks:
            return batch
        return replace(batch, blocks=arrays.read_spans(self.folder / "blocks", np.uint64, rows, rows + 1))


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
            portion.files[0] if entry["is_in_place"] else None
            for portion, own in zip(portions, done, strict=True)
            for entry in own.result["shards"]
        ]
        options = ReadOptions(**{name: getattr(spec, name) for name in TEXT_OPTIONS})
        shards = tuple(
            TextShard(**vars(shard), source=source, hashes=hashes, options=options)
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

    def sketch(batch: Batch) -> tuple[Batch, Array, Array] | None:
        if batch.texts is None and len(batch.keys):
            return None
        sketches = family.sketch_batch(batch).astype(np.uint8)
        return replace(batch, keys=np.empty(0, np.uint64)), sketches, content_sums(batch)

    shards, waiting, held, own_traits = list[Report](), list[Batch](), 0, ("", False, False)
    for sketched in context.map(sketch, filter(len, batches)):
        if sketched is None:
            return {"shards": None}
        batch, sketches, sums = sketched
        literals = batch.texts.literals if batch.texts and len(portion.files) == 1 else None
        traits = batch.locations.unit, batch.labels.ids is None, literals is not None
        if waiting and (traits != own_traits or held > _BYTES_PER_SHARD):
            shards.append(write_outline(folder / str(len(shards)), waiting) | {"is_in_place": own_traits[2]})
            waiting, held = [], 0
        own, own_traits = folder / str(len(shards)), traits
        own.mkdir(exist_ok=True)
        arrays.append(own / "sketches", sketches)
        arrays.append(own / "sums", sums)
        arrays.append(own / "places", _copy_texts(own / "texts", batch) if literals is None else literals)
        waiting.append(replace(batch, texts=None))
        held += label_bytes(batch.labels) + _BYTES_PER_SHARD // _RECORDS_PER_SHARD * len(batch)
    if waiting:
        shards.append(write_outline(folder / str(len(shards)), waiting) | {"is_in_place": own_traits[2]})
    return portion_result(folder, shards, schema)


def _copy_texts(path: Path, batch: Batch) -> Array:
    """Append the batch's texts to a file, and return where each starts and stops there."""
    text, bounds, _ = batch.texts or RawTexts(np.empty(0, np.uint8), np.zeros(len(batch) + 1, np.int64))
    with path.open("ab") as file:
        start = file.tell()
        file.write(text[: bounds[-1]].data)
    return start + np.stack((bounds[:-1], bounds[1:]), axis=1)
