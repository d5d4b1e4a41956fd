"""The weights that an input states for its tokens."""

from dataclasses import replace

import numpy as np

from lshjoin.data.batch import Batch, keep_entries
from lshjoin.errors import InputError
from lshjoin.runtime.jit import Array


def with_weights(batch: Batch, weights: Array) -> Batch:
    """`batch` with these stated weights, which must be finite. Zeros are left out."""
    if not (finite := np.isfinite(weights)).all():
        record = int(np.searchsorted(batch.offsets, finite.argmin(), "right")) - 1
        raise InputError(
            f"{batch.locations.describe(record)}: holds NaN or infinity; replace it with a number"
        )
    present = weights != 0
    offsets = keep_entries(batch.offsets, present)
    return replace(
        batch, offsets=offsets, keys=batch.keys[present], weights=weights[present], carries_weights=True
    )
