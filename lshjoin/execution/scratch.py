"""Arrays with an entry for each record, which lie in a file where the memory budget has no room for them."""

import tempfile

import numpy as np

from lshjoin.execution.workdir import reporting_failure
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_NUMBERS_PER_WRITE = 1 << 20


def record_numbers(count: int, context: Context) -> Array:
    """The uint32 numbers from 0 up to `count`. In a mapped file, the system keeps what pages it has room for."""
    if context.has_capacity(8 * count):
        return np.arange(count, dtype=np.uint32)
    with (
        reporting_failure(context.scratch or tempfile.gettempdir()),
        tempfile.TemporaryFile(dir=context.scratch) as file,
    ):
        for start in range(0, count, _NUMBERS_PER_WRITE):
            file.write(np.arange(start, min(start + _NUMBERS_PER_WRITE, count), dtype=np.uint32).data)
        file.flush()
        return np.asarray(np.memmap(file, np.uint32))
