"""The weights that an input states for its tokens."""

from dataclasses import replace

import numpy as np

from lshjoin.data.batch import TokenBatch, keep_entries
from lshjoin.errors import InputError
from lshjoin.runtime.jit import Array


def with_weights(batch: TokenBatch, weights: Array) -> TokenBatch:
    """`batch` with these stated weights, which must be finite. Zeros are left out."""
    if not (finite := np.isfinite(weights)).all():
        where = batch.describe_entry(int(finite.argmin()))
        raise InputError(f"{where}: holds NaN or infinity; replace it with a number")
    present = weights != 0
    offsets, keys = keep_entries(batch.offsets, present), batch.keys[present]
    return replace(batch, offsets=offsets, keys=keys, weights=weights[present], carries_weights=True)
