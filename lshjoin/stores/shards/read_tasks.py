"""Reading the input once, in pieces, into shards."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lshjoin.data.collect import label_bytes
from lshjoin.data.dense import CommonVectorType
from lshjoin.data.digest import ContentDigest, salted_sums
from lshjoin.data.distinct import DistinctKeys
from lshjoin.data.fields import column_keys, token_columns
from lshjoin.data.model import SourceLocations, VectorType
from lshjoin.data.survey import Survey
from lshjoin.execution.durable import DurableExecutor, TaskResult
from lshjoin.io.doubts import judge_surveys
from lshjoin.io.files import InputFile, Piece, stamp
from lshjoin.io.formats.registry import identify
from lshjoin.io.lines import Text, apparent_encoding, count_line_ends, marked_encoding
from lshjoin.io.parts import DefaultColumn
from lshjoin.io.read import mixed_column, settle_schema
from lshjoin.io.schema import InputSchema
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.memory import join_bytes
from lshjoin.runtime.steering import steering
from lshjoin.storage.location import Location
from lshjoin.stores.input import InputRequest, ResolvedInput
from lshjoin.stores.shards.shard import Shard, ShardedDataset
from lshjoin.stores.shards.shard_file import ShardWriter
from lshjoin.stores.source_store import warn_of_skipped

# A file is small if so many fit in a piece. Those that share a task fill only a part of one, as they may be compressed.
_MIN_SHARING_FILES, _MAX_SHARE_OF_PIECE, _BYTES_PER_FILE = 256, 8, 1 << 12
_SPLITTABLE = ("sets", "svmlight", "jsonl")  # in these, every line feed ends a record
_SHARDS_PER_CAPACITY = 12  # so that two shards fit a task even if no token repeats
_MAX_SHARD_BYTES = 1 << 27
_SURVEY = "survey.json"


@dataclass(frozen=True)
class ShardFacts:
    """What reading the shards found out about the whole input."""

    empty: int
    skipped: int
    distinct_tokens: float  # an estimate
    digests: list[str]


class Portion(NamedTuple):
    """What one task reads: some small files, a large one, or a `piece` of one."""

    side: int
    files: list[Location]
    piece: Piece | None = None


def settle_sides(request: InputRequest, context: Context) -> ResolvedInput:
    """Settle each side's schema from its first records, so that tasks can read the others in any order."""
    schemas = request.new_schemas()
    with context.phase("read"):
        for sources, schema in zip(request.sides, schemas, strict=True):
            settle_schema(sources, schema, context)
    return request.resolved(schemas)


def read_portions(
    input: ResolvedInput,
    executor: DurableExecutor,
    label: str,
    task: Callable[..., Report],
    argument: int,
    cuts_files: bool = True,
) -> list[tuple[Portion, TaskResult]]:
    """Divide the input into portions, and run `task(folder, context, input, piece, argument)` for each.

    Large files of lines are cut into pieces if `cuts_files` is true.
    """
    with executor.context.phase("read"):
        portions = [
            portion
            for side, schema in enumerate(input.schemas)
            for portion in _portions(side, input.sides[side], schema.options, cuts_files)
        ]
    portions = list(_surveyed(portions, executor))
    parts = [(input.portion(side, files), piece, argument) for side, files, piece in portions]
    # A reader that makes its own batches may size them by the budget, as that of edges does.
    are_small = not any(schema.reading and schema.reading.storage == "native" for schema in input.schemas)
    return list(zip(portions, executor.each("read", label, task, parts, are_small=are_small), strict=True))


def read_shards(
    request: InputRequest, executor: DurableExecutor
) -> tuple[ResolvedInput, ShardedDataset, ShardFacts]:
    """Read the sides into shards in the work directory."""
    input = settle_sides(request, executor.context)
    done = read_portions(input, executor, "reading", _read_portion, executor.capacity)
    return gather_shards(input, done, executor.context)


def gather_shards(
    input: ResolvedInput, done: Sequence[tuple[Portion, TaskResult]], context: Context
) -> tuple[ResolvedInput, ShardedDataset, ShardFacts]:
    """Check that the shards of these portions agree with each other, and complete the input from them."""
    schemas, results = input.schemas, [task.result for _, task in done]
    for portion, (folder, result) in done:
        schema = schemas[portion.side]
        schema.survey += Survey.load(folder / _SURVEY)
        schema.description = schema.description or result["compared"]
        schema.check_column(result["default_column"] and DefaultColumn(*result["default_column"]), context)
    sharded = ShardedDataset.of_tasks(((portion.side, task) for portion, task in done), len(schemas))
    _check_one_kind(sharded)
    entries, distinct = [entry for result in results for entry in result["shards"]], DistinctKeys()
    for result in results:
        distinct.add(np.array(result.get("lowest_keys", ()), np.uint64))
    facts = ShardFacts(
        empty=sum(entry["empty"] for entry in entries),
        skipped=sum(entry["skipped"] for entry in entries),
        distinct_tokens=distinct.upper_bound(),
        digests=[_digest(shards) for shards in sharded.sides()],
    )
    warn_of_skipped(facts.skipped, context)
    judge_surveys(schemas, context)
    carries_weights = any(entry["carries_weights"] for entry in entries)
    return input.resolved(schemas, carries_weights, _common_vector_type(sharded)), sharded, facts


def _common_vector_type(sharded: ShardedDataset) -> VectorType | None:
    common = CommonVectorType()
    for shard in (shard for shard in sharded.shards if shard.tokens):
        where = shard.locations() if shard.vector_type else SourceLocations(shard.name, shard.unit, ())
        common.add(shard.vector_type, where)
    return common.vector_type


def _check_one_kind(sharded: ShardedDataset) -> None:
    """Refuse a file that has vectors in one piece and tokens in another, as reading it whole would."""
    is_dense: dict[tuple[int, str], bool] = {}
    for shard in (shard for shard in sharded.shards if shard.tokens):
        if is_dense.setdefault((shard.side, shard.name), bool(shard.vector_type)) != bool(shard.vector_type):
            raise mixed_column(shard.locations())


def _digest(shards: Sequence[Shard]) -> str:
    digest = ContentDigest()
    for shard in shards:
        digest.add_sums(shard.extras["sums"].read())
    return digest.hex()


def _portions(
    side: int, sources: Sequence[Location], options: ReadOptions, cuts_files: bool
) -> list[Portion]:
    """Divide the reading of one side among tasks. Small files share one, since a task costs more than they do."""
    portions: list[Portion] = []
    shared_bytes = piece_bytes = steering().piece_bytes
    for source in sources:
        size = (stamp(source) or (0, 0))[1]
        if size < piece_bytes // _MIN_SHARING_FILES and shared_bytes < piece_bytes // _MAX_SHARE_OF_PIECE:
            portions[-1].files.append(source)
            shared_bytes += size + _BYTES_PER_FILE
            continue
        pieces = _pieces(source, size, options) if cuts_files and size > piece_bytes else []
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
            from lshjoin.io.formats.column_choice import Selection
            from lshjoin.io.formats.jsonl import settled_columns

            columns = settled_columns(text, Selection(options, source.partitions))
    if name not in _SPLITTABLE or (name == "jsonl" and columns is None):
        return []
    cuts, piece_bytes = {0, size}, steering().piece_bytes
    with source.open() as stream:
        for place in range(piece_bytes, size, piece_bytes):
            stream.seek(place)
            if stream.readline(1 << 20).endswith(b"\n"):
                cuts.add(stream.tell())
    return [Piece(start, stop, name, columns) for start, stop in itertools.pairwise(sorted(cuts))]


def _surveyed(portions: Sequence[Portion], executor: DurableExecutor) -> Iterator[Portion]:
    """The portions, each piece with its first line and with the encoding that the lines before it have shown."""
    pieces = [(portion.files[0], portion.piece) for portion in portions if portion.piece]
    surveys = (
        done.result for done in executor.each("read", "counting lines", _survey_piece, pieces, are_small=True)
    )
    line, encoding = 1, None
    for portion in portions:
        if piece := portion.piece:
            if piece.start == 0:
                line, encoding = 1, None
            portion = portion._replace(piece=piece._replace(first_line=line, encoding=encoding))
            survey = next(surveys)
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
    folder: Path, context: Context, input: ResolvedInput, piece: Piece | None, capacity: int
) -> Report:
    """Read one portion into shards, with two hashes of each record's content. This is one task."""
    (batches, schema), distinct = input.read_portion(piece, context), DistinctKeys()
    writer = ShardWriter(folder, min(capacity / _SHARDS_PER_CAPACITY, _MAX_SHARD_BYTES))
    for batch in batches:
        tokens = token_columns(batch)
        for number, column in tokens.items():
            distinct.add(column_keys(column.keys, number))
        is_weighted = any(column.weights is not None for column in tokens.values())
        size = join_bytes(len(batch), batch.entries, 0, is_weighted) + label_bytes(batch.labels)
        sums, second_sums = salted_sums(batch, (0, 1))
        writer.add(batch, size, sums=sums, second_sums=second_sums)
    return portion_result(folder, writer.finish(), schema) | {"lowest_keys": distinct.lowest.tolist()}


def portion_result(folder: Path, shards: list[Report], schema: InputSchema) -> Report:
    """Save what reading a portion has noted in `schema`, and return the task's result for `gather_shards`."""
    schema.survey.save(folder / _SURVEY)
    return {"shards": shards, "compared": schema.description, "default_column": schema.default_column}
