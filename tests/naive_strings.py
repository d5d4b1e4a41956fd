"""Plain, slow twins of the measures of strings and of fields, and seeded strings to try them on."""

import functools
import math
from fractions import Fraction

from tests.naive import score

EDIT_MEASURES = ["levenshtein", "osa", "indel"]
STRING_MEASURES = [*EDIT_MEASURES, "jaro-winkler"]


@functools.cache
def edits(measure, one, other):
    if measure == "hamming":
        return sum(map(str.__ne__, one, other)) if len(one) == len(other) else math.inf
    before, above = None, list(range(len(other) + 1))
    for i, char in enumerate(one, 1):
        row = [i]
        for j, other_char in enumerate(other, 1):
            change = (char != other_char) * (2 if measure == "indel" else 1)
            row.append(min(above[j] + 1, row[j - 1] + 1, above[j - 1] + change))
            if measure == "osa" and i > 1 and j > 1 and char == other[j - 2] and one[i - 2] == other_char:
                row[j] = min(row[j], before[j - 2] + 1)
        before, above = above, row
    return above[-1]


def jaro_winkler(one, other):
    window, taken, matched = max(max(len(one), len(other)) // 2 - 1, 0), [], []
    for place, character in enumerate(other):
        near = range(max(place - window, 0), min(place + window + 1, len(one)))
        if free := [at for at in near if one[at] == character and at not in taken]:
            taken.append(free[0])
            matched.append(character)
    if not (count := len(taken)):
        return Fraction(0)
    swaps = sum(one[at] != char for at, char in zip(sorted(taken), matched, strict=True)) // 2
    shares = Fraction(count, len(one)), Fraction(count, len(other)), Fraction(count - swaps, count)
    prefix = max(size for size in range(min(4, len(one), len(other)) + 1) if one[:size] == other[:size])
    has_bonus = (float(shares[0]) + float(shares[1]) + float(shares[2])) / 3 > 0.7
    return sum(shares) / 3 + has_bonus * Fraction(prefix, 10) * (1 - sum(shares) / 3)


def similarity(measure, one, other):
    """The score of two values of a field. They are strings, or else dicts of token to weight."""
    if not one or not other:
        return 0
    if measure == "equal":
        return int(one == other)
    if measure == "jaro-winkler":
        return jaro_winkler(one, other)
    if measure not in EDIT_MEASURES:
        return max(score(measure, one, other), 0)
    scale = len(one) + len(other) if measure == "indel" else max(len(one), len(other))
    return 1 - Fraction(edits(measure, one, other), scale)


def misspelled(rng, text, alphabet, most):
    """The text with up to so many insertions, deletions, substitutions and swaps. It is never empty."""
    for _ in range(rng.randint(0, most)):
        at, new = rng.randrange(len(text)), rng.choice(alphabet)
        head, tail = text[:at], text[at:]
        variants = new + tail, tail[1:], new + tail[1:], tail[1:2] + tail[0] + tail[2:], tail + new
        text = head + rng.choice(variants) or text
    return text


def random_strings(rng, count, alphabet="abcdef", lengths=(1, 12), most=3):
    """Strings, most of which are misspellings of an earlier one."""
    strings = []
    for _ in range(count):
        fresh = "".join(rng.choices(alphabet, k=rng.randint(*lengths)))
        is_old = strings and rng.random() < 0.7
        strings.append(misspelled(rng, rng.choice(strings), alphabet, most) if is_old else fresh)
    return strings
