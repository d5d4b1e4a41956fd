"""Reading and preparing the input of a job."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from lshjoin.jobs.prepare import Prepared, prepare
from lshjoin.measures.table import MEASURES
from lshjoin.records.files import is_path, name_of
from lshjoin.records.read import Source, read_records
from lshjoin.runtime.run import Run
from lshjoin.settings import Settings

if TYPE_CHECKING:
    from lshjoin.stored.pair_file import PairFile
    from lshjoin.tasks.runner import Runner
    from lshjoin.tasks.spilled import Spilled


def load(
    left: Sequence[Source],
    right: Sequence[Source],
    settings: Settings,
    run: Run,
    fingerprinted: bool = False,
    pairs: "PairFile | None" = None,
) -> Prepared:
    """The input in memory. It must be the one that any `pairs` were made from."""
    similarity = settings.similarity()
    weighted = MEASURES[similarity.measure_for(False)].reads_weights
    prepared = prepare(
        read_records(left, right, settings.reading, run, weighted),
        similarity,
        run,
        fingerprinted or pairs is not None,
    )
    _check_source(pairs, prepared.fingerprint, left)
    return prepared


def spill(
    left: Sequence[Source],
    right: Sequence[Source],
    settings: Settings,
    runner: "Runner",
    pairs: "PairFile | None" = None,
) -> "Spilled":
    """The same on disk."""
    from lshjoin.tasks.spilled import Spilled

    spilled = Spilled([left, right] if right else [left], settings, runner)
    _check_source(pairs, spilled.facts.fingerprint, left)
    return spilled


def _check_source(pairs: "PairFile | None", fingerprint: list[str], left: Sequence[Source]) -> None:
    if pairs and pairs.header:
        pairs.header.check_input(
            pairs.name, fingerprint, name_of(left[0]) if is_path(left[0]) else "the data"
        )
