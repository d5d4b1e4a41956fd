"""Some pairs with their records side by side, as a page shows them."""

import itertools
from typing import NamedTuple

import numpy as np

from lshjoin.data.pairs import ScoredPairs, pair_keys, pairs_of
from lshjoin.data.spelling import as_text
from lshjoin.engine.field_scores import field_scores
from lshjoin.io.originals import read_originals
from lshjoin.io.parts import Value
from lshjoin.measures.fields import FieldMean
from lshjoin.options.spec import JobSpec
from lshjoin.reviewing.differences import Piece, marked
from lshjoin.runtime.arrow_arrays import to_arrow
from lshjoin.runtime.jit import Array
from lshjoin.stores.base import InputStore
from lshjoin.stores.input import InputRequest

# These bound the size of a page, whatever its records hold.
_CHARACTERS_PER_RECORD, _MIN_CHARACTERS, _MAX_VALUES, _MAX_NAME = 1000, 50, 40, 120
_NOTHING = Value("", "", "text")


class Row(NamedTuple):
    """One column of both records."""

    name: str
    left: list[Piece]
    right: list[Piece]
    score: float | None  # Only a field has a score of its own.


class Comparison(NamedTuple):
    """A pair, with the ids and the values of its records."""

    left: str
    right: str
    score: float  # A distance is negated.
    rows: list[Row]


def compare(pairs: ScoredPairs, store: InputStore, spec: JobSpec) -> list[Comparison]:
    """Read the records of these pairs again from the store's sources, and mark their differences."""
    context, measure = store.executor.context, store.stats.measure
    records = _records(np.unique(np.concatenate(pairs[:2])), store, spec)
    by_field: list[list[float]] = [[]] * len(pairs.left)
    if isinstance(measure, FieldMean):
        keys, places = np.unique(pair_keys(pairs), return_inverse=True)
        columns = field_scores(store.fetcher(), measure, context, ScoredPairs.unscored(*pairs_of(keys)))
        by_field = np.transpose(list(columns.values()))[places].tolist()
    comparisons = []
    for left, right, score, scores in zip(*(column.tolist() for column in pairs), by_field, strict=True):
        (left_id, left_values), (right_id, right_values) = records[left], records[right]
        rows = _rows(left_values, right_values, scores, spec.keep_case)
        comparisons.append(Comparison(left_id, right_id, score, rows))
    return comparisons


def _records(numbers: Array, store: InputStore, spec: JobSpec) -> dict[int, tuple[str, list[Value]]]:
    """Read the id and the values of each record in `numbers`, which must be ascending."""
    sides, stats, context = store.input.sides, store.stats, store.executor.context
    by_side = np.split(numbers.astype(np.int64), [np.searchsorted(numbers, stats.left_records)])[: len(sides)]
    rows = [part - side * stats.left_records for side, part in enumerate(by_side)]
    names = []
    for side_rows, labels in zip(rows, stats.labels, strict=False):
        if len(side_rows):
            positions = to_arrow(side_rows)
            names += as_text(positions if labels.ids is None else labels.ids.take(positions)).to_pylist()

    def read(options: JobSpec) -> list[list[Value]]:
        schemas = InputRequest(sides, options).new_schemas()
        with context.phase("read"), store.executor.stamps.rereading():
            by_side = map(read_originals, sides, schemas, rows, itertools.repeat(context))
            return list(itertools.chain.from_iterable(by_side))

    values = read(spec.replace(show=None, right_show=None))
    if spec.show or spec.right_show:
        # A bad value in a shown column makes its whole record empty, and must not hide what was compared.
        values = list(map(_with_shown, values, read(spec.replace(on_error="skip"))))
    return dict(zip(numbers.tolist(), zip(map(_short, names), values, strict=True), strict=True))


def _with_shown(compared: list[Value], whole: list[Value]) -> list[Value]:
    """Append the shown values of `whole`, a second reading of the record, to those that were compared."""
    shown = whole[len(compared) :]
    is_lost = whole[: len(compared)] != compared
    return [*compared, *(value._replace(text="(cannot be read)") if is_lost else value for value in shown)]


def _rows(left: list[Value], right: list[Value], scores: list[float], keep_case: bool) -> list[Row]:
    both = list(itertools.zip_longest(left, right, fillvalue=_NOTHING))[:_MAX_VALUES]
    room, rows = max(_CHARACTERS_PER_RECORD // len(both), _MIN_CHARACTERS), []
    for place, (one, other) in enumerate(both):
        name = " / ".join(dict.fromkeys(filter(None, (one.name, other.name))))
        score = scores[place] if place < len(scores) else None
        rows.append(Row(_short(name), *marked(one, other, room, keep_case), score))
    # A vector says little to a person, so any other column comes first.
    order = sorted(range(len(rows)), key=lambda place: both[place][0].form == "numbers")
    return [rows[place] for place in order]


def _short(name: str | None) -> str:
    return f"{name[:_MAX_NAME]}…" if name and len(name) > _MAX_NAME else name or ""
