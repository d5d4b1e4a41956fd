"""Reading some records again, as their source has them, so that a person can look at them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from lshjoin.data.batch import Batch, as_tokens
from lshjoin.data.keys import numbers_of
from lshjoin.errors import InputError
from lshjoin.io.files import Source, is_path
from lshjoin.io.listing import list_files
from lshjoin.io.parts import Decoded, Value
from lshjoin.io.read import settled_parts
from lshjoin.io.schema import InputSchema
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_MAX_NUMBER = 1 << 44  # A key that stands for a larger number is far likelier to be that of a word.


def read_originals(
    sources: Sequence[Source], schema: InputSchema, wanted: Array, context: Context
) -> list[list[Value]]:
    """The values of the records of one side that have these ascending numbers."""
    if not len(wanted):
        return []
    silent, found, first = Context(context.threads, "silent"), list[list[Value]](), 0

    def rows_among(count: int) -> list[int]:
        """Move past the next `count` records, and return the indices of the wanted ones among them."""
        nonlocal first
        first += count
        return list((wanted[len(found) : np.searchsorted(wanted, first)] - (first - count)).tolist())

    items = sources[0] if len(sources) == 1 and isinstance(sources[0], list | tuple) else None
    for part in settled_parts(list_files(sources, schema.options, silent), schema, silent):
        if not isinstance(part, Decoded) and (rows := rows_among(len(part.locations.numbers))):
            found += part.originals(rows, schema.reading_of(part))
        for batch in part.batches() if isinstance(part, Decoded) else ():
            rows = rows_among(len(batch))
            given = (items[first - len(batch) + row] for row in rows) if items else _tokens_of(batch, rows)
            found += [[Value.of_tokens("", _spelled(tokens))] for tokens in given]
        if len(found) == len(wanted):
            break
    if len(found) < len(wanted):
        name = str(sources[0]) if is_path(sources[0]) else "the data"
        raise InputError(
            f"{name}: has fewer records when it is read again for the page; give a file that stays as it is"
        )
    return found


def _tokens_of(batch: Batch, rows: Sequence[int]) -> Iterator[object]:
    """Yield the tokens of these rows when only keys are left. Each is shown as its number, or as part of its hash."""
    for row in rows:
        record = as_tokens(batch.part(row, row + 1))
        order = np.argsort(numbers := numbers_of(record.keys))
        names = [code if code < _MAX_NUMBER else f"#{code >> 40:06x}" for code in numbers[order].tolist()]
        weights = record.weights
        yield names if weights is None else dict(zip(names, weights[order].tolist(), strict=True))


def _spelled(tokens: object) -> Iterable[object]:
    """A record's tokens for display. Weighted ones become `token:weight`, and a set is sorted."""
    if isinstance(tokens, Mapping):
        return (f"{token}:{float(weight):.6g}" for token, weight in tokens.items())
    if isinstance(tokens, set | frozenset):
        return sorted(map(str, tokens), key=lambda token: (len(token) * token.isdecimal(), token))
    return tokens if isinstance(tokens, Sequence | np.ndarray) else ()
