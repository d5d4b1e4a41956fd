"""How many records hold each token, from a first pass over the input, for tf-idf."""

from collections.abc import Iterable, Sequence

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.vocabulary import Vocabulary
from lshjoin.data.weights import inverse_frequencies
from lshjoin.errors import InputError
from lshjoin.io.read import Source, stream_batches
from lshjoin.options.spec import Settings
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import join_bytes


class Frequencies:
    """Its memory grows with the distinct tokens."""

    def __init__(self, batches: Iterable[Batch], context: Context) -> None:
        self._vocabulary, counts, self.records = Vocabulary(), np.zeros(0, np.uint32), 0
        for batch in batches:
            tokens = self._vocabulary.number(batch.keys)
            context.check_memory(join_bytes(0, 0, len(self._vocabulary), True), "the tokens' frequencies")
            if len(self._vocabulary) > len(counts):
                counts = np.pad(counts, (0, len(self._vocabulary)))
            np.add.at(counts, tokens, np.uint32(1))
            self.records += len(batch)
        self.keys, self.counts = self._vocabulary.keys(), counts[: len(self._vocabulary)]
        self._idf = inverse_frequencies(self.counts, self.records)

    @classmethod
    def of_sources(
        cls, sides: Sequence[Sequence[Source]], settings: Settings, context: Context
    ) -> "Frequencies":
        silent = Context(context.threads, "silent", context.memory)  # the second pass gives the warnings
        return cls(
            context.timed(
                "read", (batch for side in sides for batch in stream_batches(side, settings.reading, silent))
            ),
            context,
        )

    def idf_of(self, batch: Batch) -> Array:
        """A factor for each entry."""
        tokens = self._vocabulary.number(batch.keys)
        if len(self._vocabulary) > len(self._idf):
            raise InputError(
                f"{batch.locations.name}: changed while it was being read; run again once it is complete"
            )
        return np.asarray(self._idf[tokens])
