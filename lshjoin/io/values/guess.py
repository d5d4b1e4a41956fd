"""Settling how values are read, from the options, the measure and a sample of the first values.

Where only one reading makes sense, it is taken. Where two do, the usual one for the type is taken, with a warning.
"""

import re
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

from lshjoin.errors import InputError
from lshjoin.io.values.reading import NUMBER_BITS, Reading, Storage, usual_reading
from lshjoin.options.table import ReadOptions

NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf|infinity))"
HEX_PREFIX = r"(?:0[xX]|\\x)"
_DIGITS = re.compile(rf"[-+]?{HEX_PREFIX}?[0-9a-fA-F]+", re.ASCII)
_NUMBER = re.compile(NUMBER, re.ASCII)
_BRACKETS = ("[]", "()", "{}")
_MIN_HASH_DIGITS = 8  # Under Hamming distance, a column of single words this long is a column of hashes.
_MIN_SUSPECT_DIGITS = 16  # Under another measure, it may be one.
_MIN_FINGERPRINT_DIGITS = 32
_MIN_SUSPECT_LENGTH = 16  # Without a measure, shorter lists of one length are no sign of vectors.
_MAX_QUANTISED = 1 << 15  # Larger negative numbers may well be hashes of tokens.
_MAX_HEX_DIGITS, _MAX_DECIMAL_DIGITS = 16, 20  # These hold 64 bits.


class Sample(NamedTuple):
    """The first values of a side that are not empty."""

    storage: Storage
    values: list[Any]  # They are strings, bytes, integers or lists, as `storage` says.
    subject: str  # This names them in a message, such as "a.csv: column `hash`".


class Guess(NamedTuple):
    """The kind to read values as, if it is not the usual one, and any doubt that the user should hear of."""

    kind: str | None = None
    doubt: str | None = None


def settle_reading(sample: Sample, options: ReadOptions, other: Reading | None) -> tuple[Reading, str | None]:
    """The reading of a side, and any warning. `other` is the reading of the records that it is compared with."""
    usual = usual_reading(sample.storage, options)
    if other and _suits(other, sample, options):
        return other._replace(storage=sample.storage), None
    guess = Guess() if options.stated_kind or options.text_flag else _guess(sample, options, other)
    if options.reads_as_first_release and guess.kind not in (None, usual.kind):
        doubt = f"is read as {usual.kind}, to match a file from release 0.2.0; make that again with --as {guess.kind}"
        guess = Guess(doubt=doubt)
    reading = usual._replace(kind=guess.kind or usual.kind)
    if reading.kind == "bits":
        reading = _with_notation(reading, sample, options)
    return reading, guess.doubt and f"{sample.subject} {guess.doubt}"


def _suits(other: Reading, sample: Sample, options: ReadOptions) -> bool:
    """Whether values that are held as the other side's are can be read as those were. A few could mislead a guess."""
    if other.kind != (options.stated_kind or other.kind):
        return False
    if other.digits is None:
        return other.storage == sample.storage and not (sample.storage == "lines" and options.text_flag)
    if sample.storage not in ("lines", "text") or options.stated_digits not in (None, other.digits):
        return False
    longest = max(map(len, sample.values), default=0)
    if other.digits == "hex":
        return longest <= other.width // 4 + len("0x")
    pattern = {"binary": r"(0[bB])?[01]+", "decimal": r"[-+]?\d+"}.get(other.digits)
    return pattern is not None and _most([re.fullmatch(pattern, value) for value in sample.values])


def _most(matches: Sequence[object]) -> bool:
    """Whether more than half of the values match. The others are bad records."""
    return 2 * sum(map(bool, matches)) > len(matches)


def _guess(sample: Sample, options: ReadOptions, other: Reading | None) -> Guess:
    other_kind = other and other.kind
    wants_bits = options.expectation == "bits" or other_kind == "bits"
    if sample.storage == "boolean lists":
        return Guess("bits")
    if not sample.values or sample.storage in ("float lists", "lists"):
        return Guess()
    if sample.storage == "integer lists":
        return (
            Guess()
            if options.expectation == "coordinates"
            else _guess_lists(sample.values, options, other_kind)
        )
    if sample.storage == "bytes":
        return Guess("bits" if wants_bits and len(set(map(len, sample.values))) == 1 else None)
    if sample.storage == "integers":
        if wants_bits:
            return Guess("bits")
        return Guess("vector" if options.expectation == "coordinates" else None)
    guess = _guess_numbers(sample, options, other_kind)
    if guess == Guess():
        guess = _guess_words(sample, options, wants_bits)
    is_typed_text = sample.storage == "lines" and any(
        re.search(r"[A-Z.,;?!]", line) for line in sample.values
    )
    if guess == Guess() and is_typed_text and other_kind == "text":
        return Guess(
            doubt="are read as tokens, as typed, but the other side as words; give --as text for both"
        )
    return guess


def _guess_lists(lists: Sequence[Sequence[int]], options: ReadOptions, other_kind: str | None) -> Guess:
    """What lists of whole numbers are. Unless they have one length, they can only be tokens."""
    length = len(lists[0])
    if any(len(own) != length for own in lists):
        return Guess()
    least, most = min(map(min, lists)), max(map(max, lists))
    if least >= 0 and most <= 1 and length > 2:  # As tokens, nearly all of them would be the same set.
        return Guess("vector" if other_kind == "vector" else "bits")
    is_quantised = length > 1 and -_MAX_QUANTISED <= least < 0 and most < _MAX_QUANTISED
    if options.expectation in (None, "weights") and (is_quantised or (other_kind == "vector" and length > 1)):
        return Guess("vector")
    doubts = {
        "weights": length > 1,
        "bits": length > 1,
        "sets": is_quantised and length >= _MIN_SUSPECT_LENGTH,
        None: length >= _MIN_SUSPECT_LENGTH,
    }
    if not doubts.get(options.expectation):
        return Guess()
    rival = "bits" if options.expectation == "bits" else "vector"
    return Guess(
        doubt=f"holds lists of {length:,} whole numbers each, which are compared as tokens, in any order; "
        f"give --as {rival} if their places matter, or else --as tokens"
    )


def _numbers_in(text: str) -> list[str] | None:
    """The numbers of a text such as `[0.5, -1]` or `0.5 -1`; None if it holds anything else."""
    if text[0] + text[-1] in _BRACKETS:
        text = text[1:-1].strip()
    if not _NUMBER.match(text):
        return None
    separator = next((mark for mark in ";," if mark in text), None)
    numbers = [number.strip() for number in text.split(separator)]
    return numbers if all(map(_NUMBER.fullmatch, numbers)) else None


def _guess_numbers(sample: Sample, options: ReadOptions, other_kind: str | None) -> Guess:
    """What texts are that hold lists of numbers."""
    parsed = list(map(_numbers_in, sample.values))
    is_bracketed = _most([value[0] + value[-1] in _BRACKETS for value in sample.values])
    if not _most(parsed):
        if is_bracketed and _most([re.match(rf".\s*{NUMBER}\s.*\.\.\.", value) for value in sample.values]):
            return Guess(
                doubt="looks like arrays that were printed with `...`, and is compared as text; save them whole"
            )
        return Guess()
    lists = [numbers for numbers in parsed if numbers]
    length, is_whole = len(lists[0]), all(number.lstrip("+-").isdecimal() for own in lists for number in own)
    is_even = all(len(own) == length for own in lists)
    if options.expectation == "coordinates" and is_even:
        if sample.storage == "lines" and is_whole and not is_bracketed and other_kind != "vector":
            return Guess(
                doubt="are compared as counts of tokens; give --as vector if they are points, or --as tokens"
            )
        return Guess("vector")
    if is_whole:
        if max(len(number) for own in lists for number in own) > _MAX_DECIMAL_DIGITS:
            return Guess()
        guess = _guess_lists([list(map(int, own)) for own in lists], options, other_kind)
        # Bare whole numbers are how sets are written, so only a clear sign of vectors or bits counts.
        return guess if is_bracketed else Guess(guess.kind if length > 2 else None)
    if is_bracketed or (is_even and length > 1 and options.expectation in (None, "weights")):
        return Guess("vector")
    return Guess()


def _guess_words(sample: Sample, options: ReadOptions, wants_bits: bool) -> Guess:
    """What texts are that are one word each."""
    digits = [value for value in sample.values if _DIGITS.fullmatch(value)]
    is_single = all(len(value.split(None, 1)) == 1 for value in sample.values)
    if 2 * len(digits) <= len(sample.values) or (sample.storage == "lines" and not is_single):
        digits = []
    longest = max(map(len, digits), default=0)
    is_binary = all(len(value) == longest and not value.strip("01") for value in digits)
    has_prefix = any(re.match(HEX_PREFIX, value) for value in digits)
    if (wants_bits and (longest >= _MIN_HASH_DIGITS or has_prefix)) or (
        is_binary and longest >= _MIN_FINGERPRINT_DIGITS
    ):
        return Guess("bits")
    usual = "tokens" if sample.storage == "lines" else "text"
    if longest >= _MIN_SUSPECT_DIGITS:
        return Guess(
            doubt=f"may hold hashes, but each is compared as one word, which only an equal one resembles; "
            f"give --as bits to compare their bits, or else --as {usual}"
        )
    if options.expectation == "bits" and is_single and sample.storage == "text":
        return Guess(
            doubt="holds single words, so any two are at a distance of 0 or 2; give --as bits, --tokens chars:3, "
            "or else --as text"
        )
    return Guess()


def _with_notation(reading: Reading, sample: Sample, options: ReadOptions) -> Reading:
    """A reading of bits, completed by how the sample writes them."""
    if sample.storage in ("integer lists", "float lists"):
        is_packed = options.packed_bits or not all(set(own) <= {0, 1} for own in sample.values)
        return reading._replace(has_flags=not is_packed)
    if sample.storage not in ("lines", "text") or not sample.values:
        return reading
    values = [value for value in sample.values if _DIGITS.fullmatch(value)]
    if not values and not options.stated_digits and _most(list(map(_numbers_in, sample.values))):
        return reading._replace(digits="list")
    digits = options.stated_digits or _notation(values, sample.subject)
    if digits == "decimal" or not values:
        return reading._replace(digits=digits, width=NUMBER_BITS)
    prefix, bits = (HEX_PREFIX, 4) if digits == "hex" else ("0[bB]", 1)
    widths = [bits * len(re.sub(f"^{prefix}", "", value)) for value in values]
    # A number may lack its leading zeros, so the widest of the sample need not be the widest of all.
    has_prefix = any(re.match(prefix, value) for value in values)
    if has_prefix or (options.stated_digits and min(widths) < max(widths) <= NUMBER_BITS):
        return reading._replace(digits=digits, width=-(-max(widths) // NUMBER_BITS) * NUMBER_BITS)
    return reading._replace(digits=digits, width=statistics.mode(widths))


def _notation(values: Sequence[str], subject: str) -> str:
    """The one notation that these strings of digits can be in."""
    lengths = set(map(len, values))
    if not values:
        return "hex"  # Each value is then refused with its line.
    if all(re.fullmatch(r"0[bB][01]+", value) for value in values):
        return "binary"
    if not all(value.lstrip("+-").isdecimal() for value in values):
        return "hex"
    if len(lengths) == 1 and not any(value.strip("01") for value in values):
        return "binary"
    if any(value[0] in "+-" for value in values) or (
        len(lengths) > 1 and _MAX_HEX_DIGITS < max(lengths) <= _MAX_DECIMAL_DIGITS
    ):
        return "decimal"
    if min(lengths) > _MAX_DECIMAL_DIGITS:
        return "hex"
    raise InputError(
        f"{subject} holds digits such as {values[0]!r}, which could be hex, binary or decimal; "
        "give --as bits:hex, --as bits:binary or --as bits:decimal"
    )
