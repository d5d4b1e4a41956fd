"""The fast path for a few queries from Python against an index of sets. Its set-up is done only once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from lshjoin.commands.query import query_spec
from lshjoin.data.batch import as_tokens
from lshjoin.data.keys import distinct_separated_keys
from lshjoin.data.model import SourceLocations
from lshjoin.data.scanning import PADDING
from lshjoin.errors import LshjoinError
from lshjoin.io.tokenise import tokenise_spans
from lshjoin.io.values.reading import Reading
from lshjoin.measures.overlap import SetMeasure
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import default_budget
from lshjoin.stage_files.header import UNKNOWN, Header
from lshjoin.stores.index.index_store import mapping_capacity
from lshjoin.stores.index.saved import SavedIndex
from lshjoin.stores.index.single_query import MAX_DENOMINATOR, MAX_TOKENS, SetLookup

_INT64, _FLOAT64 = pa.int64(), pa.float64()
_NOWHERE = SourceLocations("the data", "row", range(1))


class Lookup:
    """Gives the rows that `open_query` would, for sets of tokens and for texts. Any thread may use it."""

    @classmethod
    def of(cls, index: SavedIndex, given: JobSpec) -> Self | None:
        """Return the lookup for these options, or None if they or the index need the whole engine."""
        try:
            spec = query_spec(index, [[]], given)
        except LshjoinError:
            # The error may hold only for the empty list above, so the engine judges the real queries.
            return None
        measure = index.header.measure(spec.bound())
        segments = [segment for segment in index.segments if segment.distinct]
        is_plain = isinstance(measure, SetMeasure) and measure.threshold.denominator <= MAX_DENOMINATOR
        is_plain &= index.vector_type is None and spec.stated_kind in (None, "text", "tokens")
        can_probe = all(segment.access.guaranteed_recall >= spec.recall - 1e-12 for segment in segments)
        can_map = index.file.size <= mapping_capacity(default_budget())
        is_served = is_plain and can_probe and can_map and segments and not (spec.label_names or spec.missing)
        return cls(index, spec) if is_served else None

    def __init__(self, index: SavedIndex, spec: JobSpec) -> None:
        measure, indexed = index.header.measure(spec.bound()), index.measure
        assert isinstance(measure, SetMeasure) and isinstance(indexed, SetMeasure)
        segments = [segment for segment in index.segments if segment.distinct]
        reading = index.input_schema.reading
        self._segments = [SetLookup(segment, indexed, measure) for segment in segments]
        self._spec, self._ids = replace(spec, legacy_keys=index.header.version == 1), index.labels().ids
        # Only values that the readers would take without a guess are taken here.
        self._takes_texts = bool(spec.text_flag or spec.stated_kind == "text") or (
            spec.stated_kind is None and reading == Reading("text", "text")
        )
        self._takes_tokens = spec.stated_kind != "text"
        self._takes_numbers = spec.stated_kind == "tokens" or reading == Reading("tokens", "integer lists")
        plans = (segment.access.describe() for segment in segments)
        plan = min(plans, key=lambda facts: facts["guaranteed_recall"])
        options = spec.to_store(measure=measure.name, method=plan["method"], seed=spec.seed, top_k=spec.top_k)
        digests, version = [UNKNOWN, *index.header.fingerprint], index.header.hash_version
        header = Header("pairs", options, digests, plan["guaranteed_recall"], plan["parameters"], version)
        id_type = _INT64 if self._ids is None else self._ids.type
        columns = {"left": _INT64, "right": id_type, "similarity": _FLOAT64}
        self._schema = pa.schema(columns, header.metadata())
        self._no_rows = pa.Table.from_batches([], self._schema)

    def rows(self, items: Sequence[object]) -> pa.Table | None:
        """The pairs of these queries, or None if one of them needs the readers."""
        if len(items) > 1 and len(set(map(type, items))) > 1:
            return None
        found = []
        for number, item in enumerate(items):
            if (keys := self._keys_of(item)) is None or len(keys) > MAX_TOKENS:
                return None
            if partners := [hits for part in self._segments if len(keys) and (hits := part.partners(keys))]:
                right, scores = self._chosen(*_joined(partners))
                found.append((np.full(len(right), number), right, scores))
        if not found:
            return self._no_rows
        left, right, scores = _joined(found)
        columns = [
            pa.Array.from_buffers(kind, len(left), [None, pa.py_buffer(values)])
            for kind, values in ((_INT64, left), (_INT64, right), (_FLOAT64, scores))
        ]
        if self._ids is not None:
            columns[1] = self._ids.take(columns[1])
        return pa.Table.from_arrays(columns, schema=self._schema)

    def _keys_of(self, item: Any) -> Array | None:
        """The distinct keys of a query's tokens, or None if it is not plainly a text or a collection of tokens."""
        try:
            if type(item) is str:
                return self._keys_of_text(item) if self._takes_texts else None
            if not (self._takes_tokens and type(item) in (list, tuple, set)):
                return None
            if item and type(next(iter(item))) is int:
                is_plain = (self._takes_numbers or type(item) is set) and set(map(type, item)) == {int}
                if not (is_plain and min(item) >= 0 and max(item) < 2**63):
                    return None
                item = list(map(str, item))
            keys, count = distinct_separated_keys("\0".join(item).encode(), self._spec.legacy_keys)
        except (TypeError, UnicodeError):
            return None
        return keys if count == len(item) else None  # Otherwise a token holds a NUL, or there is none.

    def _keys_of_text(self, text: str) -> Array | None:
        padded = np.frombuffer(bytearray(text.encode() + bytes(PADDING)), np.uint8)
        batch = tokenise_spans(padded, np.array((0, len(padded) - PADDING)), self._spec, _NOWHERE)
        return None if batch.caveat else as_tokens(batch).keys

    def _chosen(self, right: Array, scores: Array) -> tuple[Array, Array]:
        """One query's partners, cut and ordered as the options ask."""
        if self._spec.top_k:
            best = np.lexsort((right, -scores))[: self._spec.top_k]
            right, scores = right[best], scores[best]
        if self._spec.sort:
            order = np.argsort(right)
            right, scores = right[order], scores[order]
        return right, scores


def _joined(parts: Sequence[tuple[Array, ...]]) -> Sequence[Array]:
    """Concatenate the parts, column by column."""
    return parts[0] if len(parts) == 1 else list(map(np.concatenate, zip(*parts, strict=True)))
