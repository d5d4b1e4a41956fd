"""Reading the input once, in pieces, into shards."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.collect import label_bytes
from lshjoin.data.digest import ContentDigest, content_sums
from lshjoin.data.model import MAX_RECORDS, DefaultColumn, VectorType
from lshjoin.errors import InputError
from lshjoin.execution import arrays
from lshjoin.execution.durable import DurableExecutor, TaskResult
from lshjoin.io.files import InputFile, NamedPath, Piece, stamp
from lshjoin.io.formats.registry import identify
from lshjoin.io.lines import Text, apparent_encoding, count_line_ends, marked_encoding
from lshjoin.io.read import mixed_column, source_batches
from lshjoin.measures.adapt import adapted, reading_for
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import join_bytes
from lshjoin.stores.shards import Shard, ShardedDataset, write_keys, write_labels, write_lines
from lshjoin.stores.sources import Sides, warn_of_skipped

PIECE_BYTES = 32 << 20
_SPLITTABLE = ("sets", "svmlight", "jsonl")  # in these, every line feed ends a record
_SHARDS_PER_CAPACITY = 12  # so that two shards fit a task even if no token repeats
_MAX_SHARD_BYTES = 1 << 27
_LOWEST_KEYS = 128


@dataclass(frozen=True)
class ShardFacts:
    """What reading the shards found out about the whole input."""

    carries_weights: bool
    empty: int
    skipped: int
    distinct_tokens: float  # an estimate
    digests: list[str]


def read_shards(sides: Sides, spec: JobSpec, executor: DurableExecutor) -> tuple[ShardedDataset, ShardFacts]:
    """Read the sides into shards in the work directory, with a task for each file or piece of one."""
    pieces = [
        (side, source, piece)
        for side, sources in enumerate(sides)
        for source in sources
        for piece in _pieces(source, spec)
    ]
    counted = executor.each(
        "read", "counting lines", _survey_piece, [(source, piece) for _, source, piece in pieces if piece]
    )
    surveys, arguments = (done.result for done in counted), []
    line, encoding = 1, None
    for _, source, piece in pieces:
        if piece:
            if piece.start == 0:
                line, encoding = 1, None
            survey = next(surveys)
            piece = piece._replace(first_line=line, encoding=encoding)
            line, encoding = line + survey["lines"], encoding or survey["encoding"]
        arguments.append((source, piece, spec, executor.capacity))
    done = executor.each("read", "reading", _read_piece, arguments)
    sharded = numbered_shards([(side, own) for (side, *_), own in zip(pieces, done, strict=True)], len(sides))
    _check_one_kind(sharded)
    entries = [entry for _, result in done for entry in result["shards"]]
    first_columns: dict[int, DefaultColumn] = {}
    for shard, entry in zip(sharded.shards, entries, strict=True):
        if entry["default_column"]:
            column = DefaultColumn(*entry["default_column"])
            column.check_against(first_columns.setdefault(shard.side, column))
    lowest = sorted({key for entry in entries for key in entry["lowest_keys"]})[:_LOWEST_KEYS]
    # The keys are uniform, so the lowest few tell how many there are. A quarter is added for safety.
    distinct = len(lowest) if len(lowest) < _LOWEST_KEYS else 1.25 * _LOWEST_KEYS * 2.0**64 / lowest[-1]
    facts = ShardFacts(
        carries_weights=any(entry["carries_weights"] for entry in entries),
        empty=sum(entry["empty"] for entry in entries),
        skipped=sum(entry["skipped"] for entry in entries),
        distinct_tokens=distinct,
        digests=[_digest(sharded, side) for side in range(len(sides))],
    )
    warn_of_skipped(facts.skipped, executor.context)
    return sharded, facts


def numbered_shards(tasks: Sequence[tuple[int, TaskResult]], sides: int) -> ShardedDataset:
    """The shards that these tasks wrote, with their records numbered in order. Each task comes with its side."""
    shards: list[Shard] = []
    first = 0
    for side, (folder, result) in tasks:
        for number, entry in enumerate(result["shards"]):
            own = folder / str(number)
            facts = {
                name: entry[name]
                for name in ("records", "tokens", "name", "unit", "has_blocks", "has_labels")
            }
            shards.append(
                Shard(
                    own,
                    entry.get("side", side),
                    first,
                    weights=own / "weights" if entry["has_weights"] else None,
                    has_tokens=entry.get("has_tokens", False),
                    vector_type=VectorType.from_json(entry.get("vector_type")),
                    **facts,
                )
            )
            first += entry["records"]
    if first > MAX_RECORDS:
        raise InputError(f"{shards[-1].name}: has over {MAX_RECORDS:,} records, which is the limit; split it")
    return ShardedDataset(
        tuple(shards), sum(shard.records for shard in shards if shard.side == 0) if sides == 2 else None
    )


def _check_one_kind(sharded: ShardedDataset) -> None:
    """Refuse a file that has vectors in one piece and tokens in another, as reading it whole would."""
    is_dense: dict[tuple[int, str], bool] = {}
    for shard in (shard for shard in sharded.shards if shard.tokens):
        if is_dense.setdefault((shard.side, shard.name), bool(shard.vector_type)) != bool(shard.vector_type):
            raise mixed_column(shard.locations())


def _digest(sharded: ShardedDataset, side: int) -> str:
    digest = ContentDigest()
    for shard in sharded.shards:
        if shard.side == side:
            digest.add_sums(arrays.read(shard.folder / "sums", np.uint64))
    return digest.hex()


def _pieces(source: NamedPath, spec: JobSpec) -> Iterator[Piece | None]:
    """A large plain file of lines is cut at line feeds; any other is one piece."""
    size = (stamp(source) or (0, 0))[1]
    with InputFile(source) as file:
        is_plain = (
            size > PIECE_BYTES
            and not file.is_compressed
            and not spec.encoding
            and marked_encoding(file.start)[1] in (None, "utf-8")
        )
        kind, text = identify(file, spec, Context(1, "silent")) if is_plain else (None, None)
        columns = None
        if kind == "jsonl" and isinstance(text, Text):
            from lshjoin.io.formats.jsonl import settled_columns
            from lshjoin.io.formats.rows import Selection

            columns = settled_columns(text, Selection(spec))
    if kind not in _SPLITTABLE or (kind == "jsonl" and columns is None):
        yield None
        return
    cuts = {0, size}
    with Path(source).open("rb") as stream:
        for place in range(PIECE_BYTES, size, PIECE_BYTES):
            stream.seek(place)
            if stream.readline(1 << 20).endswith(b"\n"):
                cuts.add(stream.tell())
    yield from (Piece(start, stop, str(kind), columns) for start, stop in itertools.pairwise(sorted(cuts)))


def _survey_piece(folder: Path, context: Context, source: NamedPath, piece: Piece) -> Report:
    """Count the piece's lines, and note the encoding that its first bytes outside ASCII suggest."""
    lines, last, encoding = 0, b"", None
    with InputFile(source, piece=piece) as file:
        while chunk := file.read(1 << 20):
            lines += count_line_ends(chunk) - (last[-1:] + chunk[:1] == b"\r\n")
            # The end of the last chunk is looked at again, since it may hold the start of a character.
            encoding = encoding or apparent_encoding(last + chunk)
            last = chunk[-3:]
    return {"lines": lines, "encoding": encoding}


def _read_piece(
    folder: Path,
    context: Context,
    source: NamedPath,
    piece: Piece | None,
    spec: JobSpec,
    capacity: int,
) -> Report:
    shards: list[Report] = []
    batches: list[Batch] = []
    held = 0.0
    stream = adapted(source_batches(source, reading_for(spec), context, piece=piece), spec, context)
    for batch in itertools.chain(stream, [None]):
        if batch is not None and len(batch):
            batches.append(batch)
            held += join_bytes(len(batch), len(batch.keys), 0, batch.weights is not None) + label_bytes(
                batch.labels
            )
        if batches and (batch is None or held > min(capacity / _SHARDS_PER_CAPACITY, _MAX_SHARD_BYTES)):
            shards.append(_write_shard(folder / str(len(shards)), batches))
            batches, held = [], 0.0
    return {"shards": shards}


def _write_shard(folder: Path, batches: list[Batch]) -> Report:
    folder.mkdir()
    has_weights = any(batch.weights is not None for batch in batches)
    sizes = np.concatenate([np.diff(batch.offsets) for batch in batches])
    arrays.append(folder / "offsets", np.concatenate(([0], np.cumsum(sizes))))
    vector_type = next((batch.vector_type for batch in batches if len(batch.keys)), None)
    lowest: Array = np.empty(0, np.uint64)
    for batch in batches:
        arrays.append(folder / "sums", content_sums(batch))
        arrays.append(folder / "second-sums", content_sums(batch, salt=1))
        write_lines(folder, batch.locations)
        if has_weights:
            arrays.append(
                folder / "weights", np.ones(len(batch.keys)) if batch.weights is None else batch.weights
            )
        if batch.blocks is not None:
            arrays.append(folder / "blocks", batch.blocks)
        lowest = lowest if batch.vector_type else _lowest_keys(lowest, batch.keys)
    return {
        "records": len(sizes),
        "tokens": int(sizes.sum()),
        "name": batches[0].locations.name,
        "unit": batches[0].locations.unit,
        "default_column": batches[0].default_column,
        "has_weights": has_weights,
        "has_tokens": write_keys(folder, batches),
        "vector_type": vector_type and vector_type.to_json(),
        "has_blocks": batches[0].blocks is not None,
        "has_labels": write_labels(
            folder, [batch.labels for batch in batches], [batch.locations for batch in batches]
        ),
        "carries_weights": any(batch.carries_weights for batch in batches),
        "empty": int((sizes == 0).sum()),
        "skipped": sum(batch.skipped for batch in batches),
        "lowest_keys": lowest.tolist(),
    }


def _lowest_keys(lowest: Array, keys: Array) -> Array:
    """The lowest distinct keys so far. Looking at a sliver of the range first spares sorting them all."""
    for bound in (lowest[-1],) if len(lowest) == _LOWEST_KEYS else (np.uint64(2**58), np.uint64(2**64 - 1)):
        found = np.unique(np.concatenate((lowest[lowest <= bound], keys[keys <= bound])))
        if len(found) >= _LOWEST_KEYS:
            break
    return np.asarray(found[:_LOWEST_KEYS])
