"""The options of a join, checked in one place. Nothing heavy is imported, so `--help` stays quick."""

import contextlib
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from fractions import Fraction

from lshjoin.errors import OptionError

SET_MEASURES = ("jaccard", "dice", "braun-blanquet", "containment")
DISTANCES = ("hamming", "euclidean", "manhattan")
MEASURES = (*SET_MEASURES, "cosine", "weighted-jaccard", *DISTANCES)
METHODS = ("auto", "allpairs", "lsh", "cpsjoin", "chosen-path")
HASHINGS = ("pooled", "independent")
TESTS = ("calibrated", "bayes", "sprt", "ci", "hybrid", "none")
WEIGHTS = ("raw", "binary", "tfidf")
LINKAGES = ("greedy", "components")
DEFAULT_RECALL = 0.99
CANDIDATES_RECALL, DEFAULT_ALPHA = 0.995, 0.005  # together they keep the default recall
DEFAULT_DELTA, DEFAULT_GAMMA = 0.05, 0.03
MAX_HASHES = 1 << 14
MAX_REPETITIONS = 10_000
MAX_THREADS = 1024
MAX_PARTNERS = 100_000
MIN_THRESHOLD = Fraction(1, 10**9)  # it stands for "any overlap" in a top-k join without a threshold
ANY_RADIUS = Fraction(10**150)  # and this for "any distance"


def parse_threshold(value: str | float | Decimal | Fraction) -> Fraction:
    """The threshold as typed: the float 0.8 means 4/5, and not its nearest binary fraction."""
    try:
        number = Fraction(str(value)) if "/" in str(value) else Decimal(str(value))
        if Decimal("1e-10") < number <= 1 and Fraction(number) >= MIN_THRESHOLD:
            return Fraction(number)
        hint = f"; for {value}%, write {float(number) / 100:g}" if 1 < number <= 100 else ""
    except (InvalidOperation, ValueError, ZeroDivisionError):
        hint = ""
    raise OptionError(
        f"the threshold must be a number above 0 (at least 1e-9) and at most 1, not {value}{hint}"
    )


def parse_radius(value: str | float | Decimal | Fraction) -> Fraction:
    """The radius as typed."""
    with contextlib.suppress(InvalidOperation, ValueError, ZeroDivisionError):
        number = Fraction(str(value)) if "/" in str(value) else Decimal(str(value))
        if number == 0 or Decimal("1e-100") <= number <= Decimal("1e100"):
            return Fraction(number or 0)
    raise OptionError(f"--radius must be 0, or a number from 1e-100 to 1e100, not {value}")


def check_choice(name: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise OptionError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def check_range(name: str, value: int | None, least: int, most: int) -> None:
    if value is not None and not (isinstance(value, int) and least <= value <= most):
        raise OptionError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}")


def default_measure(carries_weights: bool, weights: str) -> str:
    return "cosine" if carries_weights or weights == "tfidf" else "jaccard"


@dataclass(frozen=True)
class Similarity:
    """Which pairs are wanted."""

    threshold: Fraction  # for a distance, minus the radius
    measure: str | None = None  # None: cosine for weighted input, else Jaccard
    weights: str = "raw"

    def __post_init__(self) -> None:
        check_choice("--measure", self.measure, MEASURES)
        check_choice("--weights", self.weights, WEIGHTS)

    def measure_for(self, carries_weights: bool) -> str:
        return self.measure or default_measure(carries_weights, self.weights)


@dataclass(frozen=True)
class Strategy:
    """How they are to be found."""

    recall: float = DEFAULT_RECALL
    method: str = "auto"
    bands: int | None = None
    rows: int | None = None
    seed: int = 0
    repetitions: int | None = None
    hashing: str | None = None  # None: pooled or independent, as is cheaper; independent for fixed bands
    test: str | None = None  # None: the calibrated test, inside the methods that hash anyway

    def __post_init__(self) -> None:
        check_choice("--method", self.method, METHODS)
        check_choice("--hashing", self.hashing, HASHINGS)
        check_choice("--test", self.test, TESTS)
        check_range("--bands", self.bands, 1, MAX_HASHES)
        check_range("--rows", self.rows, 1, 256)
        check_range("--repetitions", self.repetitions, 1, MAX_REPETITIONS)
        check_range("--seed", self.seed, 0, 2**64 - 1)
        if not isinstance(self.recall, int | float):
            raise OptionError(f"--recall must be a number, not {self.recall!r}")
        if not 0 < self.recall <= 1:
            hint = f"; for {self.recall:g}%, write {self.recall / 100:g}" if 1 < self.recall <= 100 else ""
            raise OptionError(f"--recall must be above 0 and at most 1, not {self.recall:g}{hint}")
        if (self.bands is None) != (self.rows is None):
            raise OptionError("--bands and --rows go together; give both or neither")
        if self.bands and self.rows:
            if self.method not in ("auto", "lsh"):
                raise OptionError(f"--bands and --rows apply to --method lsh, not {self.method}")
            if self.bands * self.rows > MAX_HASHES:
                raise OptionError(f"--bands times --rows may be at most {MAX_HASHES:,}; lower one of them")
        if self.repetitions and self.method not in ("cpsjoin", "chosen-path"):
            raise OptionError("--repetitions applies to --method cpsjoin and chosen-path; name one of them")
        if self.recall == 1 and self.test not in (None, "none"):
            raise OptionError(
                f"--test {self.test} may drop a true pair; give a --recall below 1, or --test none"
            )
        if self.recall == 1 and self.forced_method not in (None, "allpairs"):
            raise OptionError(
                f"{self.forced_method} may miss pairs; use --method allpairs, or a --recall below 1"
            )

    @property
    def forced_method(self) -> str | None:
        """The method that these options insist on, if any."""
        return "lsh" if self.bands else None if self.method == "auto" else self.method
