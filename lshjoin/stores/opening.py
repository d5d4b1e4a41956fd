"""Opening the store that suits an executor: in memory for an inline one, and in shards for a durable one."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from lshjoin.data.digest import ROLLING, ContentDigest
from lshjoin.execution.durable import DurableExecutor, as_durable
from lshjoin.execution.executor import Executor
from lshjoin.io.files import is_path, rereadable
from lshjoin.io.stamps import Stamps
from lshjoin.runtime.context import Context
from lshjoin.stores.base import InputStore
from lshjoin.stores.input import InputRequest, Keying
from lshjoin.stores.memory_store import MemoryStore
from lshjoin.stores.source_store import Scannable, SourceStore, warn_of_unused_weights

if TYPE_CHECKING:
    from lshjoin.stage_files.pair_file import PairFile
    from lshjoin.stores.shards.shard_store import ShardStore


def open_records(request: InputRequest, executor: Executor, with_digests: bool = False) -> InputStore:
    """Read the sides for a search. Their digests cost time, and are sure to be there only if `with_digests`."""
    warn_of_unused_weights(request.spec, executor.context)
    if durable := as_durable(executor):
        return _read_shards(request, durable)
    return MemoryStore.read(request, executor, with_digests)


@contextlib.contextmanager
def open_scan(request: InputRequest, executor: Executor) -> Iterator[Scannable]:
    """Open the sides for one pass over their records."""
    warn_of_unused_weights(request.spec, executor.context)
    if durable := as_durable(executor):
        yield _read_shards(request, durable)
    else:
        with open_sources(request, executor.context) as store:
            yield store


def _read_shards(request: InputRequest, executor: DurableExecutor) -> "ShardStore":
    from lshjoin.stores.shards.read_tasks import read_shards
    from lshjoin.stores.shards.shard_store import ShardStore

    return ShardStore(*read_shards(request, executor), executor)


@contextlib.contextmanager
def open_sources(request: InputRequest, context: Context) -> Iterator[SourceStore]:
    """Open a `SourceStore`. A stream is first copied to a file if tf-idf has to read it twice."""
    with contextlib.ExitStack() as stack:
        if request.spec.weights == "tfidf":
            sides = [stack.enter_context(rereadable(side)) for side in request.sides]
            stack.enter_context(Stamps(source for side in sides for source in side).rereading())
            request = replace(request, sides=sides)
        yield SourceStore(request, context)


def check_source(pairs: "PairFile", store: InputStore) -> None:
    """Refuse a file of `pairs` that was made from other records than those of the store."""
    if (header := pairs.header) is None:
        return
    sides, digests, context = store.input.sides, store.stats.digests, store.executor.context
    can_read_again = not any(is_path(source) and source.is_stream() for side in sides for source in side)
    if any(digest.startswith(ROLLING) for digest in header.fingerprint):
        if can_read_again:
            digests = [ROLLING + digest for digest in _digests_again(store, "rolling")]
        elif len(sides) == len(header.fingerprint):
            context.warn(
                f"{pairs.name}: cannot be checked against a pipe; give a file to be sure that it is its input"
            )
            return
    elif header.hash_version == 1 and not header.is_from(digests) and can_read_again:
        # Each side may have been sketched by another release.
        both = zip(digests, _digests_again(store, "legacy"), strict=True)
        if header.is_from([usual if usual in header.fingerprint else legacy for usual, legacy in both]):
            context.warn(
                f"{pairs.name}: is from release 0.2.0, which read some invisible characters, empty values or times "
                "in this input differently; the scores are right, but pairs of those records may be missing"
            )
            return
    header.check_input(pairs.name, digests, str(sides[0][0]) if is_path(sides[0][0]) else "the data")


def _digests_again(store: InputStore, keying: Keying) -> Iterator[str]:
    """Read the store's input again with other keys, and yield the digest of each side."""
    request, context = replace(store.input, keying=keying), store.executor.context
    for side, schema in enumerate(request.new_schemas()):
        digest = ContentDigest()
        for batch in request.read_side(side, schema, Context(context.threads, "silent", context.memory)):
            digest.add(batch)
        yield digest.hex()
