"""The score of each field, for the pairs that a join is about to write."""

import numpy as np

from lshjoin.data.pairs import NO_RECORD, Pairs, ScoredPairs, pair_keys
from lshjoin.measures.base import Measure
from lshjoin.measures.fields import FieldMean
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.stores.base import Fetcher


def field_scores(
    fetcher: Fetcher, measure: Measure, context: Context, pairs: ScoredPairs
) -> dict[str, Array]:
    """A column of the output for each field. The records are read again, so that no search has to carry the scores."""
    assert isinstance(measure, FieldMean)
    scores, keys = np.zeros((len(measure.fields), len(pairs.left))), pair_keys(pairs)
    order = np.argsort(keys)
    with context.phase("join"):
        for prepared, held in fetcher.holding(Pairs(pairs.left, pairs.right), context) if len(keys) else ():
            wanted = pair_keys(Pairs(*map(prepared.in_input, held)))
            places = order[np.searchsorted(keys, wanted, sorter=order)]
            left, right = map(prepared.group_of_records().take, held)
            filled = (left != NO_RECORD) & (right != NO_RECORD)  # Another tool may pair an empty record.
            for row, score in zip(scores, measure.scorers(prepared.dataset), strict=True):
                row[places[filled]] = score(Pairs(left[filled], right[filled]))
    return {field.name: row for field, row in zip(measure.fields, scores, strict=True)}
