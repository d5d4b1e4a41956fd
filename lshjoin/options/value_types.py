"""The types of value that options take. Each checks a value from any caller, and gives it its one form."""

import codecs
import contextlib
import numbers
import os
import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from typing import Any, Literal, NamedTuple

from lshjoin.errors import OptionError
from lshjoin.options.choices import MIN_THRESHOLD
from lshjoin.runtime.memory import parse_budget
from lshjoin.storage.location import Location, locate, locate_source


class ValueType(NamedTuple):
    """How an option's value is written and checked."""

    syntax: Literal["text", "integer", "number", "flag", "output", "input", "table"]  # on the command line
    metavar: str
    annotation: str  # the type of its keyword in Python
    # `parse` takes the option's flag, for a message, and whatever the caller passed. It returns the checked value.
    parse: Callable[[str, Any], object] = lambda flag, value: value
    choices: tuple[str, ...] = ()
    is_repeatable: bool = False


def choice(*names: str) -> ValueType:
    """The type of an option that takes one of these names."""

    def parse(flag: str, value: object) -> object:
        if value not in names:
            raise OptionError(f"{flag} must be one of {', '.join(names)}, not {value!r}")
        return value

    return ValueType("text", "NAME", "str", parse, names)


def whole(least: int, most: int, metavar: str = "N") -> ValueType:
    """The type of an option that takes a whole number from `least` to `most`."""

    def parse(flag: str, value: object) -> int:
        if not (isinstance(value, int) and least <= value <= most):
            raise OptionError(f"{flag} must be a whole number from {least:,} to {most:,}, not {value!r}")
        return value

    return ValueType("integer", metavar, "int", parse)


def share(metavar: str, below: float | None = None) -> ValueType:
    """The type of an option that takes a number above 0 that is at most 1, or else under `below`."""

    def parse(flag: str, value: object) -> float:
        if not isinstance(value, int | float):
            raise OptionError(f"{flag} must be a number, not {value!r}")
        if not (0 < value < below if below else 0 < value <= 1):
            limit = f"below {below:g}" if below else "at most 1"
            raise OptionError(f"{flag} must be above 0 and {limit}, not {value:g}{_percent_hint(value)}")
        return value

    return ValueType("number", metavar, "float", parse)


def between(least: float, most: float, metavar: str) -> ValueType:
    """The type of an option that takes a number from `least` to `most`."""

    def parse(flag: str, value: object) -> float:
        if not (isinstance(value, numbers.Real) and least <= float(value) <= most):
            raise OptionError(f"{flag} must be a number from {least:g} to {most:g}, not {value!r}")
        return float(value)

    return ValueType("number", metavar, "float", parse)


def matching(metavar: str, pattern: str, rule: str) -> ValueType:
    """The type of an option that takes a text that matches `pattern`, which `rule` says in words."""

    def parse(flag: str, value: object) -> str:
        if not (isinstance(value, str) and re.fullmatch(pattern, value)):
            raise OptionError(
                f"{flag} must be {rule}, not {value!r}{_number_hint(value) * (metavar == 'NAME')}"
            )
        return value

    return ValueType("text", metavar, "str", parse)


def _number_hint(value: object) -> str:
    """The remedy for an int in place of a name. It is not taken as it is, since pandas would count it from 0."""
    return f'; write a number as a text, such as "{value}"' if type(value) is int else ""


def _percent_hint(number: float | Decimal | Fraction) -> str:
    return f"; for {float(number):g}%, write {float(number) / 100:g}" if 1 < number <= 100 else ""


def _as_typed(value: object) -> Decimal | Fraction:
    """Read a number by its digits, so that the float 0.8 means 4/5, and not its nearest binary fraction."""
    return Fraction(str(value)) if "/" in str(value) else Decimal(str(value))


def _parse_threshold(flag: str, value: object) -> Fraction:
    """The exact value of a threshold as it was typed."""
    hint = ""
    with contextlib.suppress(InvalidOperation, ValueError, ZeroDivisionError):
        number = _as_typed(value)
        if Decimal("1e-10") < number <= 1 and Fraction(number) >= MIN_THRESHOLD:
            return Fraction(number)
        hint = _percent_hint(number)
    raise OptionError(
        f"the threshold must be a number above 0 (at least 1e-9) and at most 1, not {value}{hint}"
    )


def _parse_radius(flag: str, value: object) -> Fraction:
    with contextlib.suppress(InvalidOperation, ValueError, ZeroDivisionError):
        number = _as_typed(value)
        if number == 0 or Decimal("1e-100") <= number <= Decimal("1e100"):
            return Fraction(number or 0)
    raise OptionError(f"{flag} must be 0, or a number from 1e-100 to 1e100, not {value}")


def _parse_encoding(flag: str, value: str) -> str:
    try:
        "a".encode(codecs.lookup(value or "utf-8").name)
    except (LookupError, ValueError, TypeError):
        raise OptionError(f"{flag} {value!r} is unknown; try utf-16 or cp1252") from None
    return value


def _parse_names(flag: str, value: object) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise OptionError(
            f"{flag} must be the name of a column, or a list of names, not {value!r}{_number_hint(value)}"
        )
    return tuple(map(str, names))


def _parse_texts(flag: str, value: object) -> tuple[str, ...]:
    """A config file or a Python call may give a number, such as -999, in place of its text."""
    texts = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else (value,)
    if not all(isinstance(text, str | numbers.Real) for text in texts):
        raise OptionError(f"{flag} must be a text, or a list of texts, not {value!r}")
    return tuple(sorted({str(text).strip() for text in texts}))


def spellings_of(texts: Sequence[str]) -> list[str]:
    """These texts, each whole number both with and without the `.0` that a data frame gives it."""
    numbers = (match[1] for text in texts if (match := re.fullmatch(r"(-?[0-9]+)(\.0)?", text)))
    return sorted({*texts, *(number + ending for number in numbers for ending in ("", ".0"))})


def _parse_output(flag: str, value: object) -> Location:
    if not isinstance(value, str | os.PathLike | Location):
        raise OptionError(f"{flag} must be a path, not {value!r}")
    return locate(value).normalised()


FLAG = ValueType("flag", "", "bool", lambda flag, value: bool(value))
THRESHOLD = ValueType("text", "T", "float | str | Fraction", _parse_threshold)
RADIUS = ValueType("text", "R", "float | str | Fraction", _parse_radius)
SIZE = ValueType("text", "SIZE", "str | int", lambda flag, value: parse_budget(value))
ENCODING = ValueType("text", "NAME", "str", _parse_encoding)
TOKEN_RULE = matching(
    "RULE", r"words|(words|chars):[1-9][0-9]{0,2}", "words, words:N or chars:N, N from 1 to 999"
)
COLUMN = matching("NAME", r"(?s).*", "the name of a column")
COLUMNS = ValueType("text", "NAME", "str | Sequence[str]", _parse_names, is_repeatable=True)
SHEET = matching("NAME", r"(?s).+", "the name of a sheet")
TEXTS = ValueType("text", "TEXT", "str | Sequence[str]", _parse_texts, is_repeatable=True)
OUTPUT = ValueType("output", "FILE", "str | os.PathLike[str]", _parse_output)
# From Python, an input may also be a table.
INPUT = ValueType("input", "FILE", "object", lambda flag, value: locate_source(value))
INPUTS = INPUT._replace(parse=lambda flag, values: tuple(map(locate_source, values)), is_repeatable=True)
