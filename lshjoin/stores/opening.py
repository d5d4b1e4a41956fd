"""Opening the store that suits an executor: in memory for an inline one, and in shards for a durable one."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

from lshjoin.data.digest import ROLLING, ContentDigest
from lshjoin.execution.budget import TasksPreferredError
from lshjoin.execution.durable import as_durable
from lshjoin.execution.executor import Executor
from lshjoin.io.files import Source, is_path, rereadable
from lshjoin.io.schema import InputSchema
from lshjoin.io.stamps import Stamps
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context
from lshjoin.stored.pair_file import PairFile
from lshjoin.stores.base import InputStats, InputStore
from lshjoin.stores.memory import MemoryStore
from lshjoin.stores.sharded import ShardStore
from lshjoin.stores.sharding import read_shards
from lshjoin.stores.sources import (
    Scannable,
    Sides,
    SourceStore,
    read_side,
    side_schemas,
    warn_of_unused_weights,
)
from lshjoin.stores.streamed import StreamedStore, is_large_corpus, streamed_hashes


def sides_of(left: Sequence[Source], right: Sequence[Source]) -> Sides:
    """One side for a self-join, and else two."""
    return [left, right] if right else [left]


def open_records(
    sides: Sides, spec: JobSpec, executor: Executor, with_digests: bool = False, may_stream: bool = False
) -> InputStore:
    """Read the sides for a search. Their digests cost time, and are sure to be there only if `with_digests`.

    If it `may_stream`, a large corpus is only sketched, and a job that is inline starts again with tasks for that.
    """
    keeper, store = as_durable(executor), None
    if may_stream and is_large_corpus(sides, spec, executor.context):
        if not keeper:
            raise TasksPreferredError
        store = StreamedStore.read(sides, spec, keeper)
    warn_of_unused_weights(spec, executor.context)
    if keeper:
        return store or ShardStore(*read_shards(sides, spec, keeper), spec, keeper)
    return MemoryStore.read(sides, spec, executor, with_digests)


def needs_spool(spec: JobSpec) -> bool:
    """Whether a pipe should be copied to a file: to read it twice, or since it may bring a corpus to be streamed."""
    return bool(spec.review or spec.prefixed_names) or (spec.tokens is not None and streamed_hashes(spec) > 0)


@contextlib.contextmanager
def open_scan(sides: Sides, spec: JobSpec, executor: Executor) -> Iterator[Scannable]:
    """Open the sides for one pass over their records."""
    warn_of_unused_weights(spec, executor.context)
    if keeper := as_durable(executor):
        yield ShardStore(*read_shards(sides, spec, keeper), spec, keeper)
    else:
        with open_sources(sides, spec, executor.context) as store:
            yield store


@contextlib.contextmanager
def open_sources(sides: Sides, spec: JobSpec, context: Context) -> Iterator[SourceStore]:
    """A `SourceStore`. A stream is first copied to a file if tf-idf has to read it twice."""
    with contextlib.ExitStack() as stack:
        if spec.weights == "tfidf":
            sides = [stack.enter_context(rereadable(side)) for side in sides]
            stack.enter_context(Stamps(source for side in sides for source in side).rereading())
        yield SourceStore(sides, spec, context)


def check_source(pairs: PairFile, stats: InputStats, sides: Sides, spec: JobSpec, context: Context) -> None:
    """Refuse a file of `pairs` that was made from other records than those of these sides."""
    if (header := pairs.header) is None:
        return
    digests, first = stats.digests, sides[0][0]
    can_read_again = not any(is_path(source) and source.is_stream() for side in sides for source in side)
    if any(own.startswith(ROLLING) for own in header.fingerprint):
        both = zip(sides, side_schemas(spec, len(sides)), strict=True)
        if can_read_again:
            digests = [
                ROLLING + _digest_again(side, schema, spec, context, rolls_keys=True) for side, schema in both
            ]
        elif len(sides) == len(header.fingerprint):
            context.warn(
                f"{pairs.name}: cannot be checked against a pipe; give a file to be sure that it is its input"
            )
            return
    elif header.hash_version == 1 and not header.is_from(digests) and can_read_again:
        # Each side may have been sketched by another release.
        schemas = side_schemas(spec, len(sides))
        legacy = [
            digest
            if digest in header.fingerprint
            else _digest_again(side, schema, spec, context, legacy_keys=True)
            for digest, side, schema in zip(digests, sides, schemas, strict=True)
        ]
        if header.is_from(legacy):
            context.warn(
                f"{pairs.name}: is from release 0.2.0, which read some invisible characters, empty values or times "
                "in this input differently; the scores are right, but pairs of those records may be missing"
            )
            return
    header.check_input(pairs.name, digests, str(first) if is_path(first) else "the data")


def _digest_again(
    sources: Sequence[Source],
    schema: InputSchema,
    spec: JobSpec,
    context: Context,
    legacy_keys: bool = False,
    rolls_keys: bool = False,
) -> str:
    """The content digest of these records with the keys of release 0.2.0, or with rolling keys."""
    digest, silent = ContentDigest(), Context(context.threads, "silent", context.memory)
    schema.options = replace(schema.options, legacy_keys=legacy_keys, rolls_keys=rolls_keys)
    for batch in read_side(sources, schema, spec, silent):
        digest.add(batch)
    return digest.hex()
