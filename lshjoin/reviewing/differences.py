"""Marking where two values differ, and cutting a long one down to those places."""

import difflib
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from lshjoin.io.parts import Value

# A unit is a word, a run of white space, or one other character. Chinese and Japanese have a unit for each character.
_UNSPACED = "\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff"
_PUNCTUATION = r"!-/:-@\[-^`{-~\u060c\u061b\u061f\u3001\u3002\uff0c"
_UNITS = re.compile(rf"[^\s{_PUNCTUATION}{_UNSPACED}]+|\s+|.", re.DOTALL)
_TOKENS = re.compile(r"\S+|\s+")
_MAX_BY_CHARACTERS = 40  # A value this short, or a single word, is compared character by character.
_MIN_LIKENESS = 0.75  # Characters that less similar values share are a coincidence.
_FIRST_COMBINING = "\u0300"  # From here on, a character may be drawn together with its neighbours.
_MAX_ALIGNED = 500  # Aligning more words could take quadratic time.
_RUN = 5  # In a longer text, a word is common if it is part of a run of so many that the other text has too.
_WINDOW = 40_000  # So many characters are compared, from the first difference on.
_CONTEXT = 60
_CHARACTERS_PER_PIECE = 12  # Each piece has markup of its own, so their number is limited too.
_LONGEST_WORD = 20  # A cut moves by up to so many characters, so as not to split a word.
# Control characters are shown as their pictures. So are the two that would reverse the letters of a word.
_PICTURES = {code: chr(0x2400 + code) for code in range(32) if chr(code) not in "\t\n"} | {0x7F: "␡"}
_PICTURES |= {0x202D: "<U+202D>", 0x202E: "<U+202E>"}


class Piece(NamedTuple):
    """A stretch of a value: one that the other value has too, one that it lacks, or a note of one that is left out."""

    role: Literal["same", "differs", "left out"]
    text: str


def marked(one: Value, other: Value, room: int, keep_case: bool = False) -> tuple[list[Piece], list[Piece]]:
    """Both values with their differences marked, each cut to about `room` characters.

    As in a search, the case of a text is no difference, unless `keep_case` is true.
    """
    if one.form == "numbers" or one.text == other.text:
        return _cut([Piece("same", one.text)], room), _cut([Piece("same", other.text)], room)

    def fold(unit: str) -> str:
        return unicodedata.normalize("NFKC", unit if keep_case else unit.casefold())

    texts = one.text, other.text
    left, right = _as_sets(*texts) if one.form == "tokens" else _as_texts(*texts, fold)
    return _cut(left, room), _cut(right, room)


def _as_sets(one: str, other: str) -> Iterator[list[Piece]]:
    """Yield the pieces of each value. A token differs if the other value lacks it."""
    for text, known in ((one, set(other.split())), (other, set(one.split()))):
        units = _TOKENS.findall(text[:_WINDOW])
        common = [unit in known or unit.isspace() for unit in units]
        yield [*_pieces(units, common), *_note(len(text) - _WINDOW)]


def _as_texts(one: str, other: str, fold: Callable[[str], str]) -> Iterator[list[Piece]]:
    """Yield the pieces of each text, aligned by characters for a misspelling and otherwise by words."""
    start, end = _common_ends(one, other) if max(len(one), len(other)) > _MAX_ALIGNED else (0, 0)
    middles = [text[start : len(text) - end] for text in (one, other)]
    if _are_misspellings(middles[0], middles[1], fold):
        sides = [list(text) for text in middles]
        commons = _aligned(*([fold(unit) for unit in units] for units in sides))
    else:
        sides = [_UNITS.findall(text[:_WINDOW]) for text in middles]
        commons = list(map(_with_spaces, sides, _common_words(middles, fold)))
    for text, middle, units, common in zip((one, other), middles, sides, commons, strict=True):
        is_cut = len(middle) > _WINDOW
        rest = _note(len(text) - start - _WINDOW) if is_cut else [Piece("same", text[len(text) - end :])]
        yield _merged([Piece("same", text[:start]), *_pieces(units, common), *rest])


def _common_words(texts: Sequence[str], fold: Callable[[str], str]) -> list[list[bool]]:
    """Whether each word or symbol in the window of each text is in the other text too."""

    def words(text: str) -> list[str]:
        return [fold(unit) for unit in _UNITS.findall(text) if not unit.isspace()]

    sides = [words(text[:_WINDOW]) for text in texts]
    if max(map(len, sides)) <= _MAX_ALIGNED and max(map(len, texts)) <= _WINDOW:
        return _aligned(*sides)
    commons = list(map(_in_runs, sides, (words(text[: 3 * _WINDOW]) for text in texts[::-1])))
    # Edits that lie close together leave no long run. The first of the words that remain are aligned, since only
    # those are shown. Between unrelated passages, a single equal word is a coincidence.
    places = [[place for place, known in enumerate(common) if not known][:_MAX_ALIGNED] for common in commons]
    rests = ([side[place] for place in unmatched] for side, unmatched in zip(sides, places, strict=True))
    for common, unmatched, aligned in zip(commons, places, _aligned(*rests, least=2), strict=True):
        for place in itertools.compress(unmatched, aligned):
            common[place] = True
    return commons


def _with_spaces(units: Sequence[str], common_words: Iterable[bool]) -> list[bool]:
    """Extend the verdicts on the words to all units. White space never differs by itself."""
    verdicts = iter(common_words)
    return [unit.isspace() or next(verdicts) for unit in units]


def _are_misspellings(one: str, other: str, fold: Callable[[str], str]) -> bool:
    """Whether two texts are so short and so alike that their characters are best compared one by one."""
    is_short = all(
        len(text) <= (_MAX_ALIGNED if text.isalnum() else _MAX_BY_CHARACTERS) for text in (one, other)
    )
    if not is_short or max(one + other) >= _FIRST_COMBINING:
        return False
    return difflib.SequenceMatcher(None, fold(one), fold(other), autojunk=False).ratio() >= _MIN_LIKENESS


def _common_ends(one: str, other: str) -> tuple[int, int]:
    """How many characters the texts share at their start, and then at their end, each less some context."""
    a, b = (np.frombuffer(text.encode("utf-32-le", "surrogatepass"), np.uint32) for text in (one, other))
    size = min(len(a), len(b))
    start = int(np.append(a[:size] != b[:size], True).argmax())
    end = int(np.append(a[::-1][: size - start] != b[::-1][: size - start], True).argmax())
    return max(start - _CONTEXT, 0), max(end - _CONTEXT, 0)


def _aligned(one: Sequence[str], other: Sequence[str], *, least: int = 1) -> list[list[bool]]:
    """Return, for each text, whether each unit is in a matching block of `least` units or more."""
    commons = [[False] * len(one), [False] * len(other)]
    for *starts, size in difflib.SequenceMatcher(None, one, other, autojunk=False).get_matching_blocks():
        for common, start in zip(commons, starts, strict=True):
            common[start : start + size] = [size >= least] * size
    return commons


def _in_runs(words: Sequence[str], other: Sequence[str]) -> list[bool]:
    """Whether each word is part of a run of `_RUN` words that `other` has too."""

    def runs(units: Sequence[str]) -> Iterator[tuple[str, ...]]:
        return zip(*(units[shift:] for shift in range(_RUN)), strict=False)

    known, common = set(runs(other)), [False] * len(words)
    for start, run in enumerate(runs(words)):
        if run in known:
            common[start : start + _RUN] = [True] * _RUN
    return common


def _pieces(units: Sequence[str], common: Sequence[bool]) -> list[Piece]:
    """The units as pieces. White space between two that differ is marked with them."""
    padded = [True, *common, True]
    pieces = []
    for place, unit in enumerate(units, 1):
        is_same = padded[place] and (padded[place - 1] or padded[place + 1] or not unit.isspace())
        pieces.append(Piece("same" if is_same else "differs", unit))
    return _merged(pieces)


def _merged(pieces: Iterable[Piece]) -> list[Piece]:
    runs = itertools.groupby((piece for piece in pieces if piece.text), lambda piece: piece.role)
    return [Piece(role, "".join(piece.text for piece in run)) for role, run in runs]


def _note(characters: int) -> list[Piece]:
    """Return the piece that says how many characters are left out, or nothing if none are."""
    return [Piece("left out", f"{characters:,} more characters")] if characters > 0 else []


def _cut(pieces: Sequence[Piece], room: int) -> list[Piece]:
    """Leave out the middle of each long stretch if the whole has no room, and then whatever still does not fit."""
    is_long, shown = sum(len(piece.text) for piece in pieces) > room, list[Piece]()
    for place, (role, text) in enumerate(pieces):
        if room <= 0:
            rest = sum(len(piece.text) for piece in pieces[place:] if piece.role != "left out")
            note = "the rest is not shown" if pieces[-1].role == "left out" else f"{rest:,} more characters"
            return [*shown, Piece("left out", note)]
        context = _CONTEXT if role == "same" and len(pieces) > 1 else 4 * _CONTEXT
        kept = min(room // 2, context) if is_long else len(text)
        if role == "left out" or len(text) <= 2 * kept + _CONTEXT:
            parts = [Piece(role, text)]
        else:
            head, tail = _whole_words(text[:kept]), _whole_words(text[len(text) - kept :][::-1])[::-1]
            parts = [Piece(role, head), *_note(len(text) - len(head) - len(tail)), Piece(role, tail)]
        shown += [piece._replace(text=piece.text.translate(_PICTURES)) for piece in parts]
        room -= sum(max(len(piece.text), _CHARACTERS_PER_PIECE * is_long) for piece in parts)
    return shown


def _whole_words(text: str) -> str:
    """The text without a word that may have been cut short at its end."""
    return re.sub(rf"(?<=\s)\S{{1,{_LONGEST_WORD}}}\Z", "", text)
