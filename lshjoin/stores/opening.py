"""Reading and preparing the input of a job."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from lshjoin.data.digest import ContentDigest
from lshjoin.io.files import is_path, is_stream, name_of
from lshjoin.io.read import Source, read_records, stream_batches
from lshjoin.measures.registry import MEASURES
from lshjoin.options.spec import Settings
from lshjoin.runtime.context import Context
from lshjoin.stored.header import UNKNOWN
from lshjoin.stores.prepared import PreparedRecords, prepare

if TYPE_CHECKING:
    from lshjoin.execution.durable import Runner
    from lshjoin.stored.pair_file import PairFile
    from lshjoin.stores.sharded import Spilled


def load(
    left: Sequence[Source],
    right: Sequence[Source],
    settings: Settings,
    context: Context,
    fingerprinted: bool = False,
    pairs: "PairFile | None" = None,
) -> PreparedRecords:
    """The input in memory. It must be the one that any `pairs` were made from."""
    similarity = settings.similarity()
    weighted = MEASURES[similarity.measure_for(False)].reads_weights
    prepared = prepare(
        read_records(left, right, settings.reading, context, weighted),
        similarity,
        context,
        fingerprinted or pairs is not None,
    )
    _check_source(pairs, prepared.fingerprint, [left, right], settings, context)
    return prepared


def spill(
    left: Sequence[Source],
    right: Sequence[Source],
    settings: Settings,
    runner: "Runner",
    pairs: "PairFile | None" = None,
) -> "Spilled":
    """The same on disk."""
    from lshjoin.stores.sharded import Spilled

    spilled = Spilled([left, right] if right else [left], settings, runner)
    _check_source(pairs, spilled.facts.fingerprint, [left, right], settings, runner.context)
    return spilled


def _check_source(
    pairs: "PairFile | None",
    fingerprint: list[str],
    sides: list[Sequence[Source]],
    settings: Settings,
    context: Context,
) -> None:
    """Refuse a file of `pairs` that was made from other records than those of these sides."""
    if pairs is None or pairs.header is None:
        return
    header, first = pairs.header, sides[0][0]
    can_read_again = not any(is_path(source) and is_stream(source) for side in sides for source in side)
    if header.hash_version == 1 and header.fingerprint != fingerprint and can_read_again:
        legacy = [_legacy_fingerprint(side, settings, context) for side in sides if side]
        if legacy != fingerprint and all(
            own in (theirs, UNKNOWN) for own, theirs in zip(header.fingerprint, legacy, strict=False)
        ):
            context.warn(
                f"{pairs.name}: is from release 0.2.0, which read some invisible characters, empty values or times "
                "in this input differently; the scores are right, but pairs of those records may be missing"
            )
            fingerprint = legacy
    header.check_input(pairs.name, fingerprint, name_of(first) if is_path(first) else "the data")


def _legacy_fingerprint(sources: Sequence[Source], settings: Settings, context: Context) -> str:
    """The fingerprint that release 0.2.0 gave these records."""
    fingerprint, options = ContentDigest(), settings.replace(legacy_keys=True).reading
    for batch in stream_batches(sources, options, Context(context.threads, "silent", context.memory)):
        fingerprint.add(batch)
    return fingerprint.hex()
