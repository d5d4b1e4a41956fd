"""The options of one job as they were given, by the command line, a config file or a Python call."""

import dataclasses
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from lshjoin.errors import OptionError
from lshjoin.options.choices import (
    ANY_RADIUS,
    DEFAULT_RECALL,
    DISTANCES,
    MAX_PARTNERS,
    MIN_THRESHOLD,
    Similarity,
    Strategy,
    check_range,
    parse_radius,
    parse_threshold,
)
from lshjoin.options.reading import ReadOptions, flag_of
from lshjoin.runtime.memory import parse_budget

_READING = [field.name for field in dataclasses.fields(ReadOptions)]
_STRATEGY = [field.name for field in dataclasses.fields(Strategy)]
# What decides the records and their hashes. `show` only adds columns, so each stage has its own.
_INHERITED = (
    "threshold",
    "radius",
    "seed",
    *(name for name in _READING if name not in ("show", "legacy_keys")),
)
_NOT_DECIDING = (
    "threads",
    "quiet",
    "progress",
    "scheduler",
    "work_dir",
    "output",
    "report",
    "clusters",
    "sort",
    "right",
    "pairs",
    "sketch",
)


class Settings:
    """Only what was given is held, so that a stage can tell it from what it inherits."""

    def __init__(self, **values: Any) -> None:
        self._given = {name: value for name, value in values.items() if not _is_absent(value)}
        if "threshold" in self._given:
            self._given["threshold"] = parse_threshold(self._given["threshold"])
        if "radius" in self._given:
            self._given["radius"] = parse_radius(self._given["radius"])
        for name in ("columns", "show", "block_by"):
            if name in self._given:
                names = self._given[name]
                self._given[name] = (names,) if isinstance(names, str) else tuple(names)
        check_range("--top-k", self.get("top_k"), 1, MAX_PARTNERS)
        self.memory = None if self.get("memory") is None else parse_budget(self.get("memory"))
        self.reading = ReadOptions(**self._pick(_READING))

    def get(self, name: str, default: Any = None) -> Any:
        return self._given.get(name, default)

    @property
    def has_bound(self) -> bool:
        return "threshold" in self._given or "radius" in self._given

    def unbounded(self) -> "Settings":
        """These settings for a job that can do without a threshold or a radius."""
        return self.replace(unbounded=True)

    def similarity(self) -> Similarity:
        measure = self.get("measure")
        is_distance = measure in DISTANCES
        if is_distance and "threshold" in self._given:
            raise OptionError(f"{measure} is a distance; give --radius in place of -t")
        if "radius" in self._given and not is_distance:
            raise OptionError(f"--radius bounds a distance; give -m {' or -m '.join(DISTANCES)}, or else -t")
        if not (self.has_bound or self.get("top_k") or self.get("unbounded")):
            raise OptionError(
                "give the greatest distance with --radius"
                if is_distance
                else "give the least similarity with -t, such as -t 0.8"
            )
        threshold = -self.get("radius", ANY_RADIUS) if is_distance else self.get("threshold", MIN_THRESHOLD)
        return Similarity(threshold, **self._pick(["measure", "weights"]))

    def strategy(self, default_recall: float = DEFAULT_RECALL) -> Strategy:
        if self.get("exact") and self.get("recall", 1) != 1:
            raise OptionError("--exact means --recall 1; give one of the two")
        return Strategy(**{"recall": 1.0 if self.get("exact") else default_recall, **self._pick(_STRATEGY)})

    def replace(self, **values: Any) -> "Settings":
        return Settings(**{**self._given, **values})

    def inherit(self, stored: Mapping[str, Any], name: str) -> "Settings":
        """These settings, completed by the options `stored` in the file `name`, which they must not contradict."""
        theirs = Settings(**{option: stored.get(option) for option in _INHERITED})
        for option in (option for option in _INHERITED if option in self._given and option in stored):
            value = getattr(theirs.reading, option) if option in _READING else theirs.get(option)
            if self._given[option] != value and (
                value is not None or option not in ("threshold", "radius", "format", "encoding", "delimiter")
            ):
                raise OptionError(
                    f"{flag_of(option)} {spell(self._given[option])} contradicts {name}, which was made with "
                    f"{spell(value)}; leave the option out, or make the file again"
                )
        return self.replace(**theirs._given)

    def to_store(self, **decided: Any) -> dict[str, Any]:
        """What the next stage inherits, as JSON values, with what the job has `decided`."""
        bounds: dict[str, Any] = {
            name: _as_typed(self._given[name]) for name in ("threshold", "radius") if name in self._given
        }
        reading = {name: getattr(self.reading, name) for name in _READING if name in _INHERITED}
        if len(self.reading.block_by) < 2:  # a single column is stored by its name, and not as a list
            reading["block_by"] = next(iter(self.reading.block_by), None)
        return {"threshold": None, **bounds, **reading, **decided}

    def deciding(self) -> dict[str, Any]:
        """The options that a run's finished tasks depend on."""
        return {name: value for name, value in self._given.items() if name not in _NOT_DECIDING} | {
            "memory": self.memory
        }

    def _pick(self, names: list[str]) -> dict[str, Any]:
        return {name: self._given[name] for name in names if name in self._given}


def _is_absent(value: Any) -> bool:
    return value is None or value is False or (isinstance(value, tuple | list) and not value)


def _as_typed(threshold: Fraction) -> str:
    """A decimal where that is exact, or else a fraction such as 1/3."""
    return repr(float(threshold)) if Fraction(repr(float(threshold))) == threshold else str(threshold)


def spell(value: Any) -> str:
    """An option's value in a message."""
    if hasattr(value, "denominator") and value.denominator != 1:
        return f"{float(value):.12g}"
    return (
        ", ".join(map(str, value)) or "none"
        if isinstance(value, tuple | list)
        else "none"
        if value is None
        else str(value)
    )
