"""Reading and preparing the input of a job."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from lshjoin.jobs.prepare import Prepared, prepare
from lshjoin.records.files import is_path, name_of
from lshjoin.records.read import Source, read_records
from lshjoin.runtime.run import Run
from lshjoin.settings import Settings

if TYPE_CHECKING:
    from lshjoin.stored.pair_file import PairFile


def load(
    left: Sequence[Source], right: Sequence[Source], settings: Settings, run: Run, fingerprinted: bool = False
) -> Prepared:
    similarity = settings.similarity()
    return prepare(read_records(left, right, settings.reading, run), similarity, run, fingerprinted)


def load_for(
    pairs: "PairFile", left: Sequence[Source], right: Sequence[Source], settings: Settings, run: Run
) -> tuple[Prepared, Settings]:
    """The input that `pairs` was made from, read with the options that it was, and those options."""
    if pairs.header is None:
        return load(left, right, settings, run, fingerprinted=True), settings
    settings = settings.inherit(pairs.header.options, pairs.name)
    prepared = load(left, right, settings, run, fingerprinted=True)
    pairs.header.check_input(
        pairs.name, prepared.fingerprint, name_of(left[0]) if is_path(left[0]) else "the data"
    )
    return prepared, settings
