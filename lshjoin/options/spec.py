"""The options of one job, checked, from the command line, a config file or a Python call."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, Self

from lshjoin.errors import OptionError
from lshjoin.options.choices import (
    ANY_RADIUS,
    DISTANCES,
    EDIT_MEASURES,
    MAX_HASHES,
    MIN_THRESHOLD,
    PARAMETERS,
    STRING_MEASURES,
)
from lshjoin.options.table import OPTIONS, JobOptions, ReadOptions, Strategy
from lshjoin.options.wording import spell

_INHERITED = [name for name, option in OPTIONS.items() if option.inherited]
_INTERNALS = [field.name for field in dataclasses.fields(JobOptions) if not field.metadata]
# Each has a counterpart that starts with `right_`.
_RIGHT_NAMES = ("columns", "id_column", "block_by", "sheet", "show")


class ShownColumn(NamedTuple):
    """A column of the output that is copied from one side's records."""

    heading: str  # This is its name in the output, such as `right_city`.
    side: int  # 0 is the left, and 1 the right.
    name: str  # This is what that side calls it.
    is_sided: bool = False  # The output has no counterpart from the other side.


@dataclass(frozen=True, kw_only=True, eq=False)
class JobSpec(JobOptions):
    """The value of every option, and which of them were given: a stage must tell those from what it inherits."""

    given: frozenset[str] = frozenset()

    @classmethod
    def of(cls, **values: object) -> Self:
        """The spec with these values, each of which is checked. None, False and an empty list leave one out."""
        parsed: dict[str, Any] = {
            name: OPTIONS[name].value.parse(OPTIONS[name].flag, value)
            for name, value in values.items()
            if not _is_absent(value)
        }
        if parsed.get("exact") and parsed.setdefault("recall", 1.0) != 1:
            raise OptionError("--exact means --recall 1; give one of the two")
        output = parsed.get("output")
        is_folder = output is not None and (str(values["output"]).endswith("/") or output.is_folder())
        spec = cls(**parsed, given=frozenset(parsed), writes_folder=is_folder)
        if spec.fields:
            _check_fields(spec)
            spec = dataclasses.replace(spec, columns=tuple(field.column for field in spec.fields))
        if spec.reads_strings:
            _check_strings(spec)
        _check_strategy(spec)
        _check_kind(spec)
        return spec

    def replace(self, **values: object) -> Self:
        """This spec with further values given. None takes one away."""
        return self._with_internals(self.of(**(self._given_values() | values)))

    def with_defaults(self, **values: object) -> Self:
        """This spec with these values for the options that were not given."""
        return self._with_internals(self.of(**(values | self._given_values())))

    def _with_internals(self, other: Self) -> Self:
        """Return `other` with the fields of this spec that are not options, but were set by a job."""
        internals = {name: getattr(self, name) for name in _INTERNALS}
        is_same = all(getattr(other, name) == value for name, value in internals.items())
        return other if is_same else dataclasses.replace(other, **internals)

    @property
    def has_bound(self) -> bool:
        """Whether a threshold or a radius was given."""
        return self.threshold is not None or self.radius is not None

    def bound(self, required: bool = False) -> Fraction:
        """Return the least score of a pair: the threshold, the negated radius, or a bound that any pair reaches.

        Refuse a bound that does not suit the measure. If it is `required`, only `--top-k` may go without one.
        """
        self._check_parameter()
        if self.kind == "string" and self.measure not in (*STRING_MEASURES, "hamming"):
            names = ", ".join(STRING_MEASURES)
            raise OptionError(f"--as string needs a measure of strings; give -m with {names} or hamming")
        if self.measure in EDIT_MEASURES and self.threshold is not None and self.radius is not None:
            raise OptionError(
                f"{self.measure} takes a similarity with -t, or edits with --radius; give one of the two"
            )
        is_distance = self.measure in DISTANCES or (self.measure in EDIT_MEASURES and self.radius is not None)
        if is_distance and self.threshold is not None:
            raise OptionError(f"{self.measure} is a distance; give --radius in place of -t")
        if self.radius is not None and not is_distance:
            names = " or -m ".join((*DISTANCES, *EDIT_MEASURES))
            raise OptionError(f"--radius bounds a distance; give -m {names}, or else -t")
        is_missing = required and not (self.has_bound or self.top_k)
        if not is_distance:
            if is_missing:
                other = ", or the most edits with --radius" * (self.measure in EDIT_MEASURES)
                raise OptionError(f"give the least similarity with -t, such as -t 0.8{other}")
            return self.threshold or MIN_THRESHOLD
        if is_missing:
            raise OptionError("give the greatest distance with --radius")
        return -(ANY_RADIUS if self.radius is None else self.radius)

    @property
    def parameter(self) -> float | None:
        """The value of the option that the measure needs, if it needs one."""
        name = PARAMETERS.get(self.measure or "")
        return getattr(self, name) if name else None

    def _check_parameter(self) -> None:
        """Refuse a parameter that is missing or out of place. It may be inherited, so `of` cannot tell."""
        needed = PARAMETERS.get(self.measure or "")
        if needed and self.parameter is None:
            raise OptionError(f"{self.measure} needs a {needed}; give {OPTIONS[needed].flag}")
        for name in sorted(set(PARAMETERS.values()) - {needed}):
            if getattr(self, name) is not None:
                measures = " or -m ".join(measure for measure in PARAMETERS if PARAMETERS[measure] == name)
                raise OptionError(
                    f"{OPTIONS[name].flag} applies to -m {measures}; give that, or leave it out"
                )

    def inherit(self, stored: Mapping[str, object], file: str) -> Self:
        """This spec, completed by the options `stored` in a file, which it must not contradict."""
        of_file = self.of(**{name: stored.get(name) for name in _INHERITED})
        for name in (name for name in _INHERITED if name in self.given and name in stored):
            asked, value, option = getattr(self, name), getattr(of_file, name), OPTIONS[name]
            if asked != value and (name in of_file.given or option.inherited == "fixed"):
                given = option.flag if asked is True else f"{option.flag} {spell(asked)}"
                made = "without it" if _is_absent(value) else f"with {spell(value)}"
                raise OptionError(
                    f"{given} contradicts {file}, which was made {made}; "
                    "leave the option out, or make the file again"
                )
        return self.replace(**of_file._given_values())

    def for_side(self, side: int, sides: int) -> Self:
        """Return this spec with the column names of one side: 0 is the left, and 1 the right. `sides` is 1 or 2."""
        given = [name for name in _RIGHT_NAMES if getattr(self, f"right_{name}")]
        if given and sides == 1:
            raise OptionError(f"{OPTIONS[f'right_{given[0]}'].flag} needs a second side; give --right too")
        if self.right_block_by:
            _check_counterparts("block_by", self.block_by, self.right_block_by)
        for field in self.fields if sides == 1 else ():
            if field.right != field.column or field.measure == "containment":
                key = "`right`" if field.right != field.column else "containment, which has a direction,"
                raise OptionError(f"the field {field.column!r}: {key} needs a second side; give --right too")
        # The columns of both sides come first, since the review page pairs the sides' values by their places.
        shown = sorted(self.shown_columns(), key=lambda column: column.is_sided)
        show = tuple(dict.fromkeys(column.name for column in shown if sides == 1 or column.side == side))
        if side == 0:
            return self.replace(show=show) if self.sided_names else self
        fields = [dataclasses.replace(field, column=field.right) for field in self.fields]
        renamed = {name: getattr(self, f"right_{name}") for name in given}
        spec = self.replace(**renamed | {"show": show, "fields": fields})
        return dataclasses.replace(spec, has_left_sheet=not self.right_sheet)

    @property
    def prefixed_names(self) -> list[str]:
        """The shown names that start with `left:` or `right:`."""
        return [name for name in self.show if name.startswith(("left:", "right:"))]

    def with_sides_named(self, columns: Sequence[str]) -> Self:
        """Return this spec with each `left:NAME` or `right:NAME` read as one side's column.

        A name is left alone if one of the input's `columns` is really called that.
        """
        taken = {column.strip().casefold() for column in columns}
        sided = frozenset(name for name in self.prefixed_names if name.strip().casefold() not in taken)
        return dataclasses.replace(self, sided_names=sided) if sided else self

    def shown_columns(self) -> list[ShownColumn]:
        """The columns that `--show` adds to the output, in order."""
        of_both = [name for name in dict.fromkeys(self.show) if name not in self.sided_names]
        on_right = dict(zip(of_both, self._right_names(of_both), strict=True))
        columns: dict[str, ShownColumn] = {}
        for shown in self.show:
            if shown in self.sided_names:
                side, _, name = shown.partition(":")
                wanted = [ShownColumn(f"{side}_{name}", int(side == "right"), name, is_sided=True)]
            else:
                right = ShownColumn(f"right_{shown}", 1, on_right[shown])
                wanted = [ShownColumn(f"left_{shown}", 0, shown), right]
            for column in wanted:
                if (earlier := columns.setdefault(column.heading, column)).name != column.name:
                    raise OptionError(
                        f"the output's column {column.heading!r} would hold both {earlier.name!r} and "
                        f"{column.name!r}; name each side's columns as left:NAME and right:NAME"
                    )
        return list(columns.values())

    def _right_names(self, shown: Sequence[str]) -> list[str]:
        """Return the right side's names for these columns, from `--right-show` or the other `--right-` options."""
        if self.right_show:
            _check_counterparts("show", shown, self.right_show)
            return list(dict.fromkeys(self.right_show))
        renamed: dict[str | None, str | None] = {field.column: field.right for field in self.fields}
        renamed[self.id_column] = self.right_id_column or renamed.get(self.id_column)
        for left, right in ((self.block_by, self.right_block_by), (self.columns, self.right_columns)):
            if len(left) == len(right):
                renamed |= zip(left, right, strict=True)
        names = [renamed.get(name) or name for name in shown]
        if len(set(names)) != len(names):
            raise OptionError("two shown columns are one on the right side; name its own with --right-show")
        return names

    def to_store(self, **decided: object) -> dict[str, Any]:
        """What the next stage inherits, as JSON values, with what the job has `decided`."""
        stored = {name: getattr(self, name) for name in _INHERITED if name not in ("threshold", "radius")}
        if len(self.block_by) < 2:  # A single column is stored by its name, and not as a list.
            stored["block_by"] = next(iter(self.block_by), None)
        bounds: dict[str, str] = {
            name: _exact_text(getattr(self, name)) for name in ("threshold", "radius") if name in self.given
        }
        del stored["fields"]
        if self.fields:  # They stand for the columns and the measure.
            decided |= {"fields": [field.to_json() for field in self.fields], "columns": (), "measure": None}
        return {"threshold": None, **bounds, **stored, **decided}

    def resume_key(self) -> dict[str, object]:
        """The options that a run's finished tasks depend on, by their flags."""
        values = self._given_values()
        return {OPTIONS[name].flag: value for name, value in values.items() if OPTIONS[name].decides_tasks}

    def _given_values(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.given}


def _check_counterparts(name: str, left: Sequence[str], right: Sequence[str]) -> None:
    """Refuse the option `name` if its `--right-` counterpart names a different number of columns."""
    if len(set(left)) != len(set(right)):
        flag, right_flag = OPTIONS[name].flag, OPTIONS[f"right_{name}"].flag
        remedy = f", or give --show right:{right[-1]} for a column of that side alone" * (name == "show")
        raise OptionError(
            f"{right_flag} names other columns for those of {flag}; give the two equally often{remedy}"
        )


def _check_strategy(strategy: Strategy) -> None:
    """Refuse search options that contradict each other."""
    if (strategy.bands is None) != (strategy.rows is None):
        raise OptionError("--bands and --rows go together; give both or neither")
    if strategy.bands and strategy.rows:
        if strategy.method not in ("auto", "lsh"):
            raise OptionError(f"--bands and --rows apply to --method lsh, not {strategy.method}")
        if strategy.bands * strategy.rows > MAX_HASHES:
            raise OptionError(f"--bands times --rows may be at most {MAX_HASHES:,}; lower one of them")
    has_test = strategy.test not in (None, "none")
    if strategy.method == "cells" and (strategy.guarantee == "pair" or has_test):
        flag = "--guarantee pair" if strategy.guarantee == "pair" else "--test"
        raise OptionError(
            f"--method cells learns from the data, and keeps only an average recall; leave out {flag}"
        )
    if strategy.tradeoff is not None and strategy.method not in ("auto", "filters"):
        raise OptionError(
            f"--tradeoff applies to --method filters, not {strategy.method}; give one of the two"
        )
    if strategy.repetitions and strategy.method not in ("cpsjoin", "chosen-path"):
        raise OptionError("--repetitions applies to --method cpsjoin and chosen-path; name one of them")
    if strategy.recall == 1 and has_test:
        raise OptionError(
            f"--test {strategy.test} may drop a true pair; give a --recall below 1, or --test none"
        )
    if strategy.recall == 1 and strategy.forced_method not in (None, "allpairs"):
        raise OptionError(
            f"{strategy.forced_method} may miss pairs; use --method allpairs, or a --recall below 1"
        )


def _check_kind(options: ReadOptions) -> None:
    """Refuse reading options that state two kinds of value."""
    if options.packed_bits and not (options.kind or "bits").startswith("bits"):
        raise OptionError(f"--packed-bits contradicts --as {options.kind}; give one of the two")
    if options.text_flag and options.stated_kind not in (None, "text"):
        stated = f"--as {options.kind}" if options.kind else "--packed-bits"
        raise OptionError(
            f"{options.text_flag} applies to text, and so contradicts {stated}; give one of the two"
        )


def _check_fields(spec: JobSpec) -> None:
    """Refuse the options that each field has for itself."""
    keys = {
        "columns": "its name", "right_columns": "`right`", "measure": "`measure`", "tokens": "`tokens`",
        "weights": "`weights`", "kind": "`as`", "packed_bits": "`as`",
    }  # fmt: skip
    for name, key in keys.items():
        if getattr(spec, name) != getattr(JobSpec, name):
            raise OptionError(f"{OPTIONS[name].flag} does not go with --field; give each field {key} instead")
    if spec.radius is not None:
        raise OptionError("--radius does not go with --field, whose mean is a similarity; give -t")


def _check_strings(spec: JobSpec) -> None:
    """Refuse the options that contradict a measure of strings."""
    given = {
        "--tokens": spec.tokens,
        "--weights": spec.weights != "raw",
        "--as": spec.kind not in (None, "text", "string"),
        "--packed-bits": spec.packed_bits,
    }
    if flag := next((flag for flag, is_given in given.items() if is_given), None):
        subject = spec.measure if spec.measure in STRING_MEASURES else "--as string"
        raise OptionError(f"{subject} compares whole strings; leave out {flag}")


def _is_absent(value: object) -> bool:
    return value is None or value is False or (isinstance(value, tuple | list) and not value)


def _exact_text(number: Fraction) -> str:
    """A decimal where that is exact, or else a fraction such as 1/3."""
    return repr(float(number)) if Fraction(repr(float(number))) == number else str(number)
