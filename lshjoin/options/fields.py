"""`--field`: one column of a record, with its own measure and weight."""

import contextlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from lshjoin.errors import OptionError
from lshjoin.options.choices import (
    EQUAL,
    KINDS,
    MAX_FIELDS,
    SIMILARITIES,
    STRING_MEASURES,
    WEIGHTED_MEASURES,
    WEIGHTINGS,
)
from lshjoin.options.value_types import COLUMN, TOKEN_RULE, ValueType, choice

_TEXT_KEYS = {
    "column": COLUMN,
    "right": COLUMN,
    "measure": choice(*SIMILARITIES, EQUAL),
    "tokens": TOKEN_RULE,
    "weights": choice(*WEIGHTINGS),
    "as": choice(*KINDS),
}
_BEFORE_KEY = re.compile(r",\s*(?=[\w-]+=)")  # Any other comma is part of a column's name.


@dataclass(frozen=True)
class Field:
    """A column that is compared on its own."""

    column: str
    right: str  # This is its name on the right side.
    measure: str | None  # None means Jaccard, which is not assumed for values that have weights.
    tokens: str | None
    weights: str
    kind: str | None
    weight: float

    @property
    def is_string(self) -> bool:
        """Whether the value is compared whole, and not as tokens."""
        return self.measure in (*STRING_MEASURES, EQUAL)

    def to_json(self) -> dict[str, object]:
        """The field with the keys that a user gives, as stored files have it."""
        values = (self.column, self.right, self.measure, self.tokens, self.weights, self.kind, self.weight)
        items = zip((*_TEXT_KEYS, "weight"), values, strict=True)
        return {key: value for key, value in items if value is not None}

    def __str__(self) -> str:
        usual = {"column": self.column, "right": self.column, "weights": "raw", "weight": 1}
        given = (f"{key}={value}" for key, value in self.to_json().items() if usual.get(key) != value)
        return ",".join([self.column, *given])


def _parse_fields(flag: str, value: object) -> tuple[Field, ...]:
    given = list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]
    if len(given) > MAX_FIELDS:
        raise OptionError(
            f"{flag} is given {len(given)} times, but {MAX_FIELDS} is the limit; leave some out"
        )
    return tuple(item if isinstance(item, Field) else _parse_field(_as_mapping(flag, item)) for item in given)


def _as_mapping(flag: str, value: object) -> Mapping[str, object]:
    """Parse a field such as `name,measure=indel` into its keys and values. A mapping is returned as it is."""
    if isinstance(value, Mapping):
        return value
    if not isinstance(value, str):
        raise OptionError(
            f"{flag} takes a column with its keys, such as name,measure=indel, and not {value!r}"
        )
    first, *rest = _BEFORE_KEY.split(value)
    column, _, last = first.rpartition(",")
    if column and last in (*SIMILARITIES, EQUAL) and not first.startswith("column="):
        raise OptionError(
            f"{flag} {value!r} lacks a key; write `{column},measure={last}`, or `column={first}`"
        )
    first = first if first.startswith("column=") else f"column={first}"
    settings = [setting.partition("=")[::2] for setting in (first, *rest)]
    if len(dict(settings)) < len(settings):
        raise OptionError(f"{flag} {value!r} has a key twice; give each once")
    return dict(settings)


def _parse_field(given: Mapping[str, object]) -> Field:
    if not (given.get("column") and isinstance(given["column"], str)):
        raise OptionError("each field needs the name of a column; give it first, or under the key 'column'")
    name = f"the field {given['column']!r}"
    if unknown := [key for key in given if key not in (*_TEXT_KEYS, "weight")]:
        raise OptionError(
            f"{name} has no key {unknown[0]!r}; its keys are {', '.join(_TEXT_KEYS)} and weight"
        )
    texts = {
        key: str(kind.parse(f"`{key}` of {name}", given[key]))
        for key, kind in _TEXT_KEYS.items()
        if given.get(key) is not None
    }
    weights, kind = texts.get("weights", "raw"), texts.get("as")
    field = Field(
        column=texts["column"],
        right=texts.get("right", texts["column"]),
        measure=texts.get("measure", "cosine" if weights == "tfidf" or kind == "vector" else None),
        tokens=texts.get("tokens"),
        weights=weights,
        kind=kind,
        weight=_parse_weight(name, given.get("weight", 1)),
    )
    if field.is_string and (field.tokens or kind not in (None, "text", "string")):
        key = "tokens" if field.tokens else "as"
        raise OptionError(f"{name}: {field.measure} compares whole strings; leave out `{key}`")
    if kind == "string" and not field.is_string:
        raise OptionError(f"{name}: `as=string` needs a measure of strings; give one, such as `measure=osa`")
    if field.tokens and kind not in (None, "text"):
        raise OptionError(
            f"{name}: `tokens` applies to text, and so contradicts `as={kind}`; give one of the two"
        )
    if weights == "tfidf" and field.measure not in WEIGHTED_MEASURES:
        raise OptionError(
            f"{name}: {field.measure} takes no weights; leave out `weights`, or give `measure=cosine`"
        )
    return field


def _parse_weight(name: str, value: object) -> float:
    with contextlib.suppress(ValueError):
        if 1e-6 <= (weight := float(str(value))) <= 1e6:
            return weight
    raise OptionError(f"`weight` of {name} must be a number from 1e-6 to 1e6, not {value!r}")


FIELDS = ValueType(
    "table", "FIELD", "Sequence[Mapping[str, object] | str]", _parse_fields, is_repeatable=True
)
