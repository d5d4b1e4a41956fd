"""Settling how values are read, from the options, the measure and a sample of the first values.

Where only one reading makes sense, it is taken. Where two do, the usual one for the type is taken, with a warning.
"""

import re
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

from lshjoin.errors import InputError
from lshjoin.io.values.printed import NUMBER, unwrapped
from lshjoin.io.values.reading import NUMBER_BITS, Reading, Storage, usual_reading
from lshjoin.options.table import ReadOptions

HEX_PREFIX = r"(?:0[xX]|\\x)"
_DIGITS = re.compile(rf"[-+]?{HEX_PREFIX}?[0-9a-fA-F]+", re.ASCII)
_NUMBER = re.compile(NUMBER, re.ASCII)
_FLOAT = re.compile(r"-?\d+(?:\.\d+(?:[eE]\+?\d+)?|[eE]\+\d+)", re.ASCII)  # No hex looks like this.
_MATRIX = re.compile(rf"\[\s*\[\s*{NUMBER}[-+.,\deE\s\[\]]*\]", re.ASCII)
_PLURALS = {"holds": "hold", "looks": "look", "is": "are"}
_AS_VECTORS = (
    "holds {} of one length, which are compared as vectors, place by place; "
    "give --as tokens if they are {} in any order, or else --as vector"
)
_IGNORED_LABEL = -100  # PyTorch and Hugging Face pad lists of labels with this.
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
    is_plural: bool = False  # The subject is one such as "the items".
    joined_columns: int = 1  # Each value is the cells of so many columns, joined by spaces.

    def saying(self, predicate: str) -> str:
        """A sentence about the values. The verb that `predicate` starts with is made to agree with the subject."""
        verb, _, rest = predicate.partition(" ")
        return f"{self.subject} {_PLURALS.get(verb, verb) if self.is_plural else verb} {rest}"


class Guess(NamedTuple):
    """The kind to read values as, if it is not the usual one, and any doubt that the user should hear of."""

    kind: str | None = None
    doubt: str | None = None


def settle_reading(sample: Sample, options: ReadOptions, other: Reading | None) -> tuple[Reading, str | None]:
    """The reading of a side, and any warning. `other` is the reading of the records that it is compared with."""
    usual = usual_reading(sample.storage, options)
    _refuse_float_hashes(sample, options, other)
    if other and _suits(other, sample, options):
        return other._replace(storage=sample.storage), None
    guess = Guess() if options.stated_kind or options.text_flag else _guess(sample, options, other)
    if options.reads_as_first_release and guess.kind not in (None, usual.kind):
        doubt = f"is read as {usual.kind}, to match a file from release 0.2.0; make that again with --as {guess.kind}"
        guess = Guess(doubt=doubt)
    reading = usual._replace(kind=guess.kind or usual.kind)
    if reading.kind == "bits":
        reading = _with_notation(reading, sample, options)
    return reading, guess.doubt and sample.saying(guess.doubt)


def settle_fields(
    sample: Sample, options: ReadOptions, other: Reading | None
) -> tuple[Reading, *tuple[str | None, ...]]:
    """The reading of a side that has fields, and any warnings. Each value has a storage and a value for each field."""
    readings, warnings = list[Reading | None](), list[str | None]()
    file = sample.subject.partition(": column")[0]
    for number, field in enumerate(options.fields):
        given = [record[number] for record in sample.values if record[number]]
        reading = warning = None
        if given:
            values = [value for storage, value in given if storage == given[0][0]]
            field_sample = Sample(given[0][0], values, f"{file}: column `{field.column}`")
            other_field = other.fields[number] if other and other.fields else None
            reading, warning = settle_reading(field_sample, options.for_field(field), other_field)
        readings.append(reading)
        warnings.append(warning and as_field_keys(warning))
    return Reading("tokens", "fields", fields=tuple(readings)), *warnings


def as_field_keys(message: str) -> str:
    """Reword a message for `--field`, so that `--as bits` becomes `as=bits`, and `--tokens` likewise."""
    return re.sub(r"--(as|tokens) ([\w:]*\w)", r"`\1=\2`", message)


def _refuse_float_hashes(sample: Sample, options: ReadOptions, other: Reading | None) -> None:
    """Refuse hashes that have become floats, as in a spreadsheet, or in a data frame that lacks one of them."""
    may_be_bits = not (options.stated_kind or options.text_flag or options.reads_as_first_release)
    is_expected = options.expectation == "bits" or (other is not None and other.kind == "bits")
    wants_bits = options.stated_kind == "bits" or (may_be_bits and is_expected)
    if not wants_bits or sample.storage not in ("text", "lines"):
        return
    numbers = [abs(float(value)) if _FLOAT.fullmatch(value) else 0.0 for value in sample.values]
    if _most([number.is_integer() and number >= 10 ** (_MIN_HASH_DIGITS - 1) for number in numbers]):
        loss = "have lost bits" if max(numbers) > 2**53 else "may have lost bits"
        example = sample.values[numbers.index(max(numbers))]
        cause = f"holds hashes that were stored as floats, such as {example}, and {loss}"
        remedy = "write them again from their source, as hex text or as 64-bit integers"
        raise InputError(sample.saying(f"{cause}; {remedy}"))


def _suits(other: Reading, sample: Sample, options: ReadOptions) -> bool:
    """Whether the other side's reading fits these values too. It is preferred, since few values can mislead a guess."""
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
        are_points = options.expectation == "coordinates"
        return Guess() if are_points else _guess_lists(sample.values, options, other_kind)
    if sample.storage == "bytes":
        return Guess("bits" if wants_bits and len(set(map(len, sample.values))) == 1 else None)
    if sample.storage == "integers":
        if wants_bits:
            return Guess("bits")
        return Guess("vector" if options.expectation == "coordinates" else None)
    guess = _guess_numbers(sample, options, other_kind)
    if guess == Guess():
        guess = _guess_words(sample, options, wants_bits)
    is_prose = sample.storage == "lines" and any(re.search(r"[A-Z.,;?!]", line) for line in sample.values)
    if guess == Guess() and is_prose and other_kind == "text":
        doubt = "are read as tokens, as typed, but the other side as words; give --as text for both"
        return Guess(doubt=doubt)
    return guess


def _guess_lists(lists: Sequence[Sequence[int]], options: ReadOptions, other_kind: str | None) -> Guess:
    """Guess the kind of lists of whole numbers. Unless they have one length, they can only be tokens."""
    length = len(lists[0])
    if any(len(numbers) != length for numbers in lists):
        return Guess()
    least, most = min(map(min, lists)), max(map(max, lists))
    if least >= 0 and most <= 1 and length > 2:  # As tokens, nearly all of them would be the same set.
        return Guess("vector" if other_kind == "vector" else "bits")
    is_quantised = length > 1 and -_MAX_QUANTISED <= least < 0 and most < _MAX_QUANTISED
    may_be_vector = options.expectation in (None, "weights")
    if may_be_vector and is_quantised and other_kind != "vector" and (padding := _padding(lists)):
        return Guess(
            doubt=f"holds lists whose only negative number is {padding}, which are taken for padded tokens, in any "
            "order; give --as vector if their places matter, or else --as tokens"
        )
    if may_be_vector and other_kind == "vector" and length > 1:
        return Guess("vector")
    if may_be_vector and is_quantised:
        # Numbers of one byte that repeat within a list are no hashes of tokens. Any others may be.
        are_bytes = least >= -128 and most < 128 and _most([len(set(numbers)) < length for numbers in lists])
        doubt = None if are_bytes else _AS_VECTORS.format("lists of signed whole numbers", "hashes")
        return Guess("vector", doubt)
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


def _padding(lists: Sequence[Sequence[int]]) -> int | None:
    """The number that lists of token ids seem to be padded with, or None. Lists of -1, 0 and 1 hold no ids."""
    negatives = [number for numbers in lists for number in numbers if number < 0]
    if len(set(negatives)) != 1 or max(map(max, lists)) <= 1:
        return None
    return negatives[0] if len(negatives) > 1 or negatives[0] == _IGNORED_LABEL else None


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
    """Guess the kind of texts that spell lists of numbers. For other texts, the guess is empty."""
    texts = list(map(unwrapped, sample.values))
    parsed = list(map(_numbers_in, texts))
    is_bracketed = _most([text[0] + text[-1] in _BRACKETS for text in texts])
    if not _most(parsed):
        if is_bracketed and _most([re.match(rf"(?s).\s*{NUMBER}[\s,].*\.\.\.", text) for text in texts]):
            return Guess(
                doubt="looks like arrays that were printed with `...`, which are compared as text; save them whole"
            )
        if _most(list(map(_MATRIX.fullmatch, texts))):
            return Guess(
                doubt="holds several lists of numbers in each value, which are compared as text; "
                "save one flat list for each record, or give --as text"
            )
        return Guess()
    lists = [numbers for numbers in parsed if numbers]
    if sample.joined_columns > 1 and (longest := max(map(len, lists))) <= sample.joined_columns:
        # A row with an empty cell must not make columns of numbers pass for words.
        lists = [numbers for numbers in lists if len(numbers) == longest]
    length, is_whole = len(lists[0]), all(number.lstrip("+-").isdecimal() for row in lists for number in row)
    is_even = all(len(row) == length for row in lists)
    if options.expectation == "coordinates" and is_even:
        if sample.storage == "lines" and is_whole and not is_bracketed and other_kind != "vector":
            doubt = "are compared as counts of tokens; give --as vector if they are points, or --as tokens"
            return Guess(doubt=doubt)
        return Guess("vector")
    is_plain_sets = sample.storage == "lines" and is_whole
    if options.expectation == "coordinates" and not is_plain_sets and (is_whole or not is_bracketed):
        return Guess(
            doubt="holds numbers, but not equally many in each value, so they are counted as words and are not "
            "read as points; give --as vector to find the odd value, or else --as text"
        )
    if is_whole:
        if max(len(number) for row in lists for number in row) > _MAX_DECIMAL_DIGITS:
            return Guess()
        wholes = [list(map(int, row)) for row in lists]
        guess = _guess_lists(wholes, options, other_kind)
        if guess.kind is None and any(re.search(r"\w\(", value) for value in sample.values):
            return Guess(
                doubt="holds printed lists of whole numbers, which are compared as text, with the names of their "
                "types; give --as tokens, or --as vector if their places matter"
            )
        # Bare whole numbers are how sets are written, so only a clear sign of vectors, bits or padding counts.
        is_clear = is_bracketed or (guess.kind is None and _padding(wholes))
        return guess if is_clear or (guess.kind and length > 2) else Guess()
    if is_bracketed:
        return Guess("vector")
    if is_even and length > 1 and options.expectation in (None, "weights"):
        is_doubtful = other_kind != "vector" and _may_be_codes(lists)
        doubt = _AS_VECTORS.format("runs of decimal numbers", "codes")
        return Guess("vector", doubt if is_doubtful else None)
    return Guess()


def _may_be_codes(lists: Sequence[Sequence[str]]) -> bool:
    """Whether decimal numbers look like sets of codes, such as 250.01: unsigned, and the same ones in other places."""
    placed = {(number, place) for numbers in lists for place, number in enumerate(numbers)}
    distinct = {number for number, _ in placed}
    is_set = all(len(set(numbers)) == len(numbers) for numbers in lists)
    return is_set and 1.1 * len(distinct) < len(placed) and not any(number[0] == "-" for number in distinct)


def _guess_words(sample: Sample, options: ReadOptions, wants_bits: bool) -> Guess:
    """Guess whether texts of one word each are bits, such as hashes in hex."""
    digits = [value for value in sample.values if _DIGITS.fullmatch(value)]
    is_single = all(len(value.split(None, 1)) == 1 for value in sample.values)
    if 2 * len(digits) <= len(sample.values) or (sample.storage == "lines" and not is_single):
        digits = []
    longest = max(map(len, digits), default=0)
    is_binary = all(len(value) == longest and not value.strip("01") for value in digits)
    has_prefix = any(re.match(HEX_PREFIX, value) for value in digits)
    is_fingerprint = is_binary and longest >= _MIN_FINGERPRINT_DIGITS
    if is_fingerprint or (wants_bits and (longest >= _MIN_HASH_DIGITS or has_prefix)):
        return Guess("bits")
    usual = "tokens" if sample.storage == "lines" else "text"
    if longest >= _MIN_SUSPECT_DIGITS:
        return Guess(
            doubt=f"may hold hashes, but each is compared as one word, which only an equal one resembles; "
            f"give --as bits to compare their bits, or else --as {usual}"
        )
    return Guess()


def _with_notation(reading: Reading, sample: Sample, options: ReadOptions) -> Reading:
    """A reading of bits, completed by how the sample writes them."""
    if sample.storage in ("integer lists", "float lists"):
        is_packed = options.packed_bits or not all(set(numbers) <= {0, 1} for numbers in sample.values)
        return reading._replace(has_flags=not is_packed)
    if sample.storage not in ("lines", "text") or not sample.values:
        return reading
    values = [value for value in sample.values if _DIGITS.fullmatch(value)]
    may_be_lists = not values and not options.stated_digits
    if may_be_lists and _most([_numbers_in(unwrapped(value)) for value in sample.values]):
        return reading._replace(digits="list")
    digits = options.stated_digits or _notation(values, sample)
    if digits == "decimal" or not values:
        return reading._replace(digits=digits, width=NUMBER_BITS)
    prefix, bits = (HEX_PREFIX, 4) if digits == "hex" else ("0[bB]", 1)
    widths = [bits * len(re.sub(f"^{prefix}", "", value)) for value in values]
    # A number may lack its leading zeros, so the widest of the sample need not be the widest of all.
    has_prefix = any(re.match(prefix, value) for value in values)
    if has_prefix or (options.stated_digits and min(widths) < max(widths) <= NUMBER_BITS):
        return reading._replace(digits=digits, width=-(-max(widths) // NUMBER_BITS) * NUMBER_BITS)
    return reading._replace(digits=digits, width=statistics.mode(widths))


def _notation(values: Sequence[str], sample: Sample) -> str:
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
    has_decimal_lengths = len(lengths) > 1 and _MAX_HEX_DIGITS < max(lengths) <= _MAX_DECIMAL_DIGITS
    if has_decimal_lengths or any(value[0] in "+-" for value in values):
        return "decimal"
    if min(lengths) > _MAX_DECIMAL_DIGITS:
        return "hex"
    cause = f"holds digits such as {values[0]!r}, which could be hex, binary or decimal"
    raise InputError(sample.saying(f"{cause}; give --as bits:hex, --as bits:binary or --as bits:decimal"))
