"""Telling whether an input is a corpus of text that should be streamed, before it is read."""

import contextlib
import itertools
import posixpath
import shutil
import tempfile
from dataclasses import replace

from lshjoin.data.batch import Batch, TokenBatch
from lshjoin.io.files import COMPRESSED_SUFFIXES, InputFile, stamp
from lshjoin.io.read import read_files, settle_schema
from lshjoin.measures.choice import choose_measure
from lshjoin.measures.sets import MinHashedSetMeasure
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context
from lshjoin.runtime.steering import steering
from lshjoin.storage.location import Location
from lshjoin.stores.input import InputRequest

_MIN_BYTES = 24 << 20  # A smaller corpus is joined sooner in memory.
# So is one whose records have fewer shingles than this. The key says whether shingles are runs of several words.
_MIN_SHINGLES = {True: 30, False: 250}
_EXPANSION = 4  # A compressed file is taken to hold so many times its size.
_MIN_PROBABILITY = 0.5  # At a lower threshold, most records have a candidate.
_POOLS, _PLANNED_ROWS, _PLANNED_BANDS = (128, 256, 512), 4, 48


def streamed_hashes(spec: JobSpec) -> int:
    """The number of hashes that a streamed search would keep of each record, or 0 if the options rule one out."""
    measure, strategy = choose_measure(spec, False), spec.for_each_pair()
    is_free = spec.method in ("auto", "lsh") and not (spec.bands or spec.top_k or spec.pairs or spec.hashing)
    is_approximate = spec.test in (None, "calibrated") and spec.recall < 1
    if not (is_free and is_approximate and isinstance(measure, MinHashedSetMeasure)):
        return 0
    from lshjoin.methods.hashing.banding import fewest_bands
    from lshjoin.methods.hashing.problem import TEST_SHARE

    probability = measure.match_probability(8)
    if probability < _MIN_PROBABILITY and "streamed" not in steering().routes:
        return 0
    miss = (1 - strategy.recall) * (1 - TEST_SHARE)
    pools = (pool for pool in _POOLS if fewest_bands(probability, _PLANNED_ROWS, pool, miss, _PLANNED_BANDS))
    return next(pools, _POOLS[-1] if fewest_bands(probability, 1, _POOLS[-1], miss) else 0)


def is_large_corpus(request: InputRequest, context: Context, is_any_size: bool = False) -> bool:
    """Whether the sides are files of long texts, so large that streaming them pays, and the options permit that."""
    spec, sources = request.spec, [source for side in request.sides for source in side]
    if not all(stamps := list(map(stamp, sources))):
        return False
    size = sum(
        status.size * _expansion(source) for source, status in zip(sources, stamps, strict=True) if status
    )
    if (size < _MIN_BYTES and not is_any_size) or not streamed_hashes(spec):
        return False
    if not (spec.work_dir or spec.memory or _has_temporary_space(2 * size)):
        return False
    samples, silent = list[Batch](), Context(1, "silent", context.memory)
    for side, schema in zip(request.sides, replace(request, keying="rolling").new_schemas(), strict=True):
        settle_schema(side, schema, silent)
        if schema.reading and schema.reading.storage == "native":  # Its first batch may take the whole file.
            return False
        batches = read_files(side, schema, silent)
        samples += itertools.islice((batch for batch in batches if batch.entries), 1)
    has_runs = (spec.tokens or "words:1").startswith("words:") and spec.tokens not in (None, "words:1")
    least_shingles = 0 if is_any_size else _MIN_SHINGLES[has_runs]
    is_long = any(batch.entries >= least_shingles * len(batch) for batch in samples)
    return is_long and all(map(has_texts, samples))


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


def has_texts(batch: Batch) -> bool:
    """Whether the batch was read from text with rolling keys, and so has kept its texts."""
    return isinstance(batch, TokenBatch) and batch.texts is not None
