"""tf-idf: a token weighs its value times its inverse document frequency (idf).

The formula and its use are here. Each store only counts how many records hold each token.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import Batch, TokenBatch, as_tokens
from lshjoin.data.distinct import DistinctKeys
from lshjoin.data.vocabulary import Vocabulary
from lshjoin.errors import InputError
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_BYTES_PER_TOKEN = 80
_MAX_VALUE = 1e306  # no idf takes this past what float64 holds


class TokenCounts(NamedTuple):
    """How many of some `records` hold each token."""

    records: int
    of_keys: Callable[[Array], Array]  # the count for each of these token keys

    def weigh(self, records: Batch) -> TokenBatch:
        """The records as tokens whose values are multiplied by their idf."""
        batch = as_tokens(records)
        idf = inverse_frequencies(self.of_keys(batch.keys), self.records)
        values = 1.0 if batch.weights is None else np.clip(batch.weights, -_MAX_VALUE, _MAX_VALUE)
        return replace(batch, weights=idf * values)


def inverse_frequencies(counts: Array, records: int) -> Array:
    """scikit-learn's smoothed idf of tokens that occur in `counts` of `records` records."""
    return np.log((1.0 + records) / (1.0 + counts)) + 1.0


class TokenCounter:
    """Counts the tokens of a pass over the input. Its memory grows with the distinct tokens."""

    def __init__(self, batches: Iterable[Batch], context: Context) -> None:
        self._vocabulary, counts, self.records = Vocabulary(), np.zeros(0, np.uint32), 0
        for batch in (rest := iter(batches)):
            tokens = self._vocabulary.number(as_tokens(batch).keys)
            if not context.has_capacity(self.size):
                # The error should name a budget that will do, and not one that fails a little later.
                distinct = DistinctKeys()
                distinct.add(self._vocabulary.keys())
                for later in rest:
                    distinct.add(as_tokens(later).keys)
                size = max(self.size, _BYTES_PER_TOKEN * distinct.upper_bound())
                context.check_memory(size, "the tf-idf weights of all the distinct tokens")
            if len(self._vocabulary) > len(counts):
                counts = np.pad(counts, (0, len(self._vocabulary)))
            np.add.at(counts, tokens, np.uint32(1))
            self.records += len(batch)
        self.keys, self.counts = self._vocabulary.keys(), counts[: len(self._vocabulary)]

    @property
    def size(self) -> int:
        """The most memory that the counts have taken, in bytes."""
        return _BYTES_PER_TOKEN * len(self._vocabulary)

    def of_keys(self, keys: Array) -> Array:
        """The count for each of these keys, all of which the pass must have met."""
        tokens = self._vocabulary.number(keys)
        if len(self._vocabulary) > len(self.counts):
            raise InputError("the input changed while it was being read; run again once it is complete")
        return np.asarray(self.counts[tokens])
