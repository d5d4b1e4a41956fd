"""Reading the input once, in pieces, into shards."""

import copy
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.collect import label_bytes
from lshjoin.data.digest import ContentDigest, content_sums
from lshjoin.data.model import MAX_RECORDS, SourceLocations, VectorType
from lshjoin.data.survey import Survey
from lshjoin.execution import arrays
from lshjoin.execution.durable import DurableExecutor, TaskResult
from lshjoin.io.doubts import judge_surveys
from lshjoin.io.files import InputFile, Piece, stamp
from lshjoin.io.formats.registry import identify
from lshjoin.io.lines import Text, apparent_encoding, count_line_ends, marked_encoding
from lshjoin.io.parts import DefaultColumn
from lshjoin.io.read import mixed_column, read_files, settle_schema, too_many_records
from lshjoin.io.schema import InputSchema
from lshjoin.measures.adapt import adapted
from lshjoin.options.spec import JobSpec
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import join_bytes
from lshjoin.storage.location import Location
from lshjoin.stores.shards import Shard, ShardedDataset, write_keys, write_labels, write_locations
from lshjoin.stores.sources import Sides, side_schemas, warn_of_skipped

PIECE_BYTES = 32 << 20
# A file is small if so many fit in a piece. Those that share a task fill only a part of one, as they may be compressed.
_MIN_SHARING_FILES, _MAX_SHARE_OF_PIECE, _BYTES_PER_FILE = 256, 8, 1 << 12
_SPLITTABLE = ("sets", "svmlight", "jsonl")  # in these, every line feed ends a record
_SHARDS_PER_CAPACITY = 12  # so that two shards fit a task even if no token repeats
_MAX_SHARD_BYTES = 1 << 27
_LOWEST_KEYS = 128
_SURVEY = "survey.json"


@dataclass(frozen=True)
class ShardFacts:
    """What reading the shards found out about the whole input."""

    carries_weights: bool
    empty: int
    skipped: int
    distinct_tokens: float  # an estimate
    digests: list[str]
    compared: list[str | None]


class Portion(NamedTuple):
    """What one task reads: some small files, a large one, or a `piece` of one."""

    side: int
    files: list[Location]
    piece: Piece | None = None


def settle_sides(sides: Sides, spec: JobSpec, context: Context) -> list[InputSchema]:
    """Settle each side's schema from its first records, so that it can be handed to tasks."""
    schemas = side_schemas(spec, len(sides))
    with context.phase("read"):
        for sources, schema in zip(sides, schemas, strict=True):
            settle_schema(sources, schema, context)
    return schemas


def divide_reading(
    sides: Sides, schemas: Sequence[InputSchema], executor: DurableExecutor, cuts_files: bool = True
) -> list[Portion]:
    """Divide the reading of the sides among tasks. Large files of lines are cut into pieces if it `cuts_files`."""
    with executor.context.phase("read"):
        portions = [
            portion
            for side, schema in enumerate(schemas)
            for portion in _portions(side, sides[side], schema.options, cuts_files)
        ]
    return list(_surveyed(portions, executor))


def read_shards(sides: Sides, spec: JobSpec, executor: DurableExecutor) -> tuple[ShardedDataset, ShardFacts]:
    """Read the sides into shards in the work directory."""
    schemas = settle_sides(sides, spec, executor.context)
    portions = divide_reading(sides, schemas, executor)
    arguments = [(own, schemas[own.side], spec, executor.capacity) for own in portions]
    return gather_shards(
        portions, executor.each("read", "reading", _read_portion, arguments), schemas, executor.context
    )


def gather_shards(
    portions: Sequence[Portion], done: Sequence[TaskResult], schemas: Sequence[InputSchema], context: Context
) -> tuple[ShardedDataset, ShardFacts]:
    """The shards that the tasks of these portions have written, once they are known to agree with each other."""
    for portion, (folder, result) in zip(portions, done, strict=True):
        schema = schemas[portion.side]
        schema.survey += Survey.load(folder / _SURVEY)
        schema.description = schema.description or result["compared"]
        schema.check_column(result["default_column"] and DefaultColumn(*result["default_column"]), context)
    sharded = numbered_shards(
        [(portion.side, own) for portion, own in zip(portions, done, strict=True)], len(schemas)
    )
    _check_one_kind(sharded)
    entries = [entry for _, result in done for entry in result["shards"]]
    lowest = sorted({key for entry in entries for key in entry["lowest_keys"]})[:_LOWEST_KEYS]
    # The keys are uniform, so the lowest few tell how many there are. A quarter is added for safety.
    distinct = len(lowest) if len(lowest) < _LOWEST_KEYS else 1.25 * _LOWEST_KEYS * 2.0**64 / lowest[-1]
    facts = ShardFacts(
        carries_weights=any(entry["carries_weights"] for entry in entries),
        empty=sum(entry["empty"] for entry in entries),
        skipped=sum(entry["skipped"] for entry in entries),
        distinct_tokens=distinct,
        digests=[_digest(sharded, side) for side in range(len(schemas))],
        compared=[schema.description for schema in schemas],
    )
    warn_of_skipped(facts.skipped, context)
    judge_surveys(schemas, context)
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
        raise too_many_records(shards[-1].name)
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


def _portions(
    side: int, sources: Sequence[Location], options: ReadOptions, cuts_files: bool
) -> list[Portion]:
    """Divide the reading of one side among tasks. Small files share one, since a task costs more than they do."""
    portions: list[Portion] = []
    shared_bytes = PIECE_BYTES
    for source in sources:
        size = (stamp(source) or (0, 0))[1]
        if size < PIECE_BYTES // _MIN_SHARING_FILES and shared_bytes < PIECE_BYTES // _MAX_SHARE_OF_PIECE:
            portions[-1].files.append(source)
            shared_bytes += size + _BYTES_PER_FILE
            continue
        pieces = _pieces(source, size, options) if cuts_files and size > PIECE_BYTES else []
        portions += [Portion(side, [source], piece) for piece in pieces] or [Portion(side, [source])]
        shared_bytes = size
    return portions


def _pieces(source: Location, size: int, options: ReadOptions) -> list[Piece]:
    """Cut a plain file of lines at line feeds. Any other file has no pieces."""
    with InputFile(source) as file:
        if file.compression or options.encoding or marked_encoding(file.start)[1] not in (None, "utf-8"):
            return []
        name, text = identify(file, options, Context(1, "silent"))
        columns = None
        if name == "jsonl" and isinstance(text, Text):  # It always is, but its type does not say so.
            from lshjoin.io.formats.jsonl import settled_columns
            from lshjoin.io.formats.selection import Selection

            columns = settled_columns(text, Selection(options, source.partitions))
    if name not in _SPLITTABLE or (name == "jsonl" and columns is None):
        return []
    cuts = {0, size}
    with source.open() as stream:
        for place in range(PIECE_BYTES, size, PIECE_BYTES):
            stream.seek(place)
            if stream.readline(1 << 20).endswith(b"\n"):
                cuts.add(stream.tell())
    return [Piece(start, stop, name, columns) for start, stop in itertools.pairwise(sorted(cuts))]


def _surveyed(portions: Sequence[Portion], executor: DurableExecutor) -> Iterator[Portion]:
    """The portions, each piece with its first line and with the encoding that the lines before it have shown."""
    pieces = [(own.files[0], own.piece) for own in portions if own.piece]
    surveys = (done.result for done in executor.each("read", "counting lines", _survey_piece, pieces))
    line, encoding = 1, None
    for portion in portions:
        if piece := portion.piece:
            if piece.start == 0:
                line, encoding = 1, None
            portion, survey = (
                portion._replace(piece=piece._replace(first_line=line, encoding=encoding)),
                next(surveys),
            )
            line, encoding = line + survey["lines"], encoding or survey["encoding"]
        yield portion


def _survey_piece(folder: Path, context: Context, source: Location, piece: Piece) -> Report:
    """Count the piece's lines, and note the encoding that its first bytes outside ASCII suggest."""
    lines, last, encoding = 0, b"", None
    with InputFile(source, piece=piece) as file:
        while chunk := file.read(1 << 20):
            lines += count_line_ends(chunk) - (last[-1:] + chunk[:1] == b"\r\n")
            # The end of the last chunk is looked at again, since it may hold the start of a character.
            encoding = encoding or apparent_encoding(last + chunk)
            last = chunk[-3:]
    return {"lines": lines, "encoding": encoding}


def _read_portion(
    folder: Path, context: Context, portion: Portion, schema: InputSchema, spec: JobSpec, capacity: int
) -> Report:
    schema, shards = copy.copy(schema), list[Report]()
    batches = adapted(read_files(portion.files, schema, context, piece=portion.piece), schema, spec, context)
    for own in _by_shard(filter(len, batches), min(capacity / _SHARDS_PER_CAPACITY, _MAX_SHARD_BYTES)):
        shards.append(_write_shard(folder / str(len(shards)), own))
        own.clear()
    return portion_result(folder, shards, schema)


def portion_result(folder: Path, shards: list[Report], schema: InputSchema) -> Report:
    """Save what reading a portion has noted in `schema`, and return the task's result for `gather_shards`."""
    schema.survey.save(folder / _SURVEY)
    return {"shards": shards, "compared": schema.description, "default_column": schema.default_column}


def _by_shard(batches: Iterable[Batch], max_bytes: float) -> Iterator[list[Batch]]:
    """Group the batches into shards, each of which has records of one type with one kind of label."""
    waiting: list[Batch] = []
    held, filled = 0.0, None
    for batch in batches:
        is_alike = not waiting or (
            batch.locations.unit == waiting[0].locations.unit
            and (batch.labels.ids is None) == (waiting[0].labels.ids is None)
            and (filled is None or not len(batch.keys) or batch.vector_type == filled.vector_type)
        )
        if not is_alike:
            yield waiting
            waiting, held, filled = [], 0.0, None
        waiting.append(batch)
        filled = batch if len(batch.keys) else filled
        held += join_bytes(len(batch), len(batch.keys), 0, batch.weights is not None) + label_bytes(
            batch.labels
        )
        if held > max_bytes:
            yield waiting
            waiting, held, filled = [], 0.0, None
    if waiting:
        yield waiting


def _write_shard(folder: Path, batches: list[Batch]) -> Report:
    folder.mkdir()
    has_weights = any(batch.weights is not None for batch in batches)
    vector_type = next((batch.vector_type for batch in batches if len(batch.keys)), None)
    lowest: Array = np.empty(0, np.uint64)
    for batch in batches:
        arrays.append(folder / "sums", content_sums(batch))
        arrays.append(folder / "second-sums", content_sums(batch, salt=1))
        if has_weights:
            arrays.append(
                folder / "weights", np.ones(len(batch.keys)) if batch.weights is None else batch.weights
            )
        lowest = lowest if batch.vector_type else _lowest_keys(lowest, batch.keys)
    return write_outline(folder, batches) | {
        "has_weights": has_weights,
        "has_tokens": write_keys(folder, batches),
        "vector_type": vector_type and vector_type.to_json(),
        "lowest_keys": lowest.tolist(),
    }


def write_outline(folder: Path, batches: Sequence[Batch]) -> Report:
    """Write all of a shard but its content, and return its entry for `gather_shards`."""
    sizes = np.concatenate([np.diff(batch.offsets) for batch in batches])
    arrays.append(folder / "offsets", np.concatenate(([0], np.cumsum(sizes))))
    write_locations(folder, SourceLocations.joined([batch.locations for batch in batches]))
    for batch in batches:
        if batch.blocks is not None:
            arrays.append(folder / "blocks", batch.blocks)
    return {
        "records": len(sizes),
        "tokens": int(sizes.sum()),
        "name": batches[0].locations.name,
        "unit": batches[0].locations.unit,
        "has_weights": False,
        "has_blocks": batches[0].blocks is not None,
        "has_labels": write_labels(
            folder, [batch.labels for batch in batches], [batch.locations for batch in batches]
        ),
        "carries_weights": any(batch.carries_weights for batch in batches),
        "empty": int((sizes == 0).sum()),
        "skipped": sum(batch.skipped for batch in batches),
        "lowest_keys": [],
    }


def _lowest_keys(lowest: Array, keys: Array) -> Array:
    """The lowest distinct keys so far. Looking at a sliver of the range first spares sorting them all."""
    for bound in (lowest[-1],) if len(lowest) == _LOWEST_KEYS else (np.uint64(2**58), np.uint64(2**64 - 1)):
        found = np.unique(np.concatenate((lowest[lowest <= bound], keys[keys <= bound])))
        if len(found) >= _LOWEST_KEYS:
            break
    return np.asarray(found[:_LOWEST_KEYS])
