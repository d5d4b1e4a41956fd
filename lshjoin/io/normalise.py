"""Bringing text into the one form in which it is compared, and telling which characters make words."""

import functools
import re
import sys
import unicodedata
from collections.abc import Iterable

import numpy as np

from lshjoin.options.table import ReadOptions
from lshjoin.runtime.jit import Array

# A character separates words, is part of one, goes with the character before it, or is a word on its own.
SEPARATOR, LETTER, MARK, ALONE = range(4)
# Unicode's default-ignorable code points, which NFKC_Casefold drops, and the keycap that makes an emoji of a character.
IGNORABLE = re.compile(
    "[\u00ad\u034f\u061c\u115f\u1160\u17b4\u17b5\u180b-\u180f\u200b-\u200f\u202a-\u202e\u2060-\u206f\u3164"
    "\ufe00-\ufe0f\ufeff\uffa0\ufff0-\ufff8\U0001bca0-\U0001bca3\U0001d173-\U0001d17a\U000e0000-\U000e0fff\u20e3]"
)
# These scripts are written without spaces. They are known by how the names of their characters begin.
_UNSPACED = (
    "CJK", "IDEOGRAPHIC", "HIRAGANA", "KATAKANA", "BOPOMOFO", "YI ", "THAI", "LAO", "KHMER", "MYANMAR",
    "TAI ", "NEW TAI", "JAVANESE", "BALINESE", "TANGUT",
)  # fmt: skip
# These are the combining marks that belong to no one script.
_ACCENT = re.compile("[\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff\ufe20-\ufe2f]")
_LATIN_VARIANT = re.compile(r"LATIN (SMALL|CAPITAL) LETTER (?:DOTLESS )?([A-Z]|AE|ETH|THORN)(?: WITH .*)?")
_SPELLED_OUT = {"ETH": "D", "THORN": "TH"}
_LIGATURES = {"œ": "oe", "Œ": "OE"}
# A character's entry in `Normaliser.folds` has eight bytes. The first are its normal form, and the last three say
# how long that is, and with which combining classes it starts and ends.
FOLD_BYTES, FOLD_LENGTH, FOLD_LEAD, FOLD_TRAIL = 8, 5, 6, 7
# The length is raised by `KNOWN`. It is `IN_CONTEXT` for a character whose normal form depends on its neighbours.
KNOWN, IN_CONTEXT = 16, 255


class Normaliser:
    """Normalises text by one choice of the text options, and remembers the class of each character that it meets."""

    def __init__(self, keep_case: bool, fold_accents: bool, keep_symbols: bool, keep_ignorable: bool) -> None:
        self._keep_case, self._fold_accents = keep_case, fold_accents
        self._keep_symbols, self._keep_ignorable = keep_symbols, keep_ignorable
        # This is filled as characters are met. Threads that race write the same values.
        self.classes: Array = np.zeros(0x110000, np.uint8)
        self._classified: set[str] = set()
        characters = "".join(map(chr, range(128)))
        self._classify(set(characters))
        # This has the normal form of each ASCII character, and a space for each separator.
        self.ascii: Array = np.arange(256, dtype=np.uint8)
        forms = (characters if keep_case else characters.lower()).encode()
        self.ascii[:128] = [form if self.classes[code] else 32 for code, form in enumerate(forms)]
        self.folds: Array = np.zeros(0x110000 * FOLD_BYTES, np.uint8)  # An entry is zero until it is learned.
        self.learn(range(128))

    def learn(self, codes: Iterable[int]) -> None:
        """Work out the entries of these characters in `folds`."""
        for code in codes:
            # One store writes the whole entry, since other threads may be reading it.
            self.folds.view(np.uint64)[code] = int.from_bytes(self._entry(chr(code)), sys.byteorder)

    def _entry(self, character: str) -> bytes:
        """The eight bytes of a character's entry in `folds`."""
        normal = self.normalise(character.encode(errors="replace"))
        composed = unicodedata.normalize("NFKC", character)
        forms = {unicodedata.normalize("NFKD", text) for text in (composed, composed.casefold())}
        lead = max(unicodedata.combining(form[0]) for form in forms)
        trail = max(unicodedata.combining(form[-1]) for form in forms)
        is_alone = len(normal) <= FOLD_LENGTH and (lead == 0 or forms == {character})
        is_alone &= character.isascii() or _composing().isdisjoint(form[0] for form in forms)
        if IGNORABLE.match(character):  # The marks on either side of it would become neighbours.
            is_alone, lead, trail = not self._keep_ignorable, 0, 255
        length = KNOWN + len(normal) if is_alone else IN_CONTEXT
        return normal[:FOLD_LENGTH].ljust(FOLD_LENGTH) + bytes((length, lead, trail))

    def normalise(self, text: bytes) -> bytes:
        """The normal form of UTF-8 text. It goes line by line, since few lines are outside ASCII as a rule."""
        fold_ascii = bytes if self._keep_case else bytes.lower
        return b"\n".join(
            [fold_ascii(line) if line.isascii() else self._normalise_line(line) for line in text.split(b"\n")]
        )

    def _normalise_line(self, line: bytes) -> bytes:
        text = line.decode(errors="replace")
        text = unicodedata.normalize("NFKC", text if self._keep_ignorable else IGNORABLE.sub("", text))
        if not self._keep_case:
            text = unicodedata.normalize("NFKC", text.casefold())
        if self._fold_accents:
            text = text.translate(_WITHOUT_ACCENTS)
        self._classify(set(text) - self._classified)
        return text.encode(errors="replace")

    def _classify(self, characters: set[str]) -> None:
        """Write the class of each character, such as `LETTER`, to `classes`."""
        for character in characters:
            category = unicodedata.category(character)
            if category[0] == "M":
                self.classes[ord(character)] = MARK
            elif category[0] in "LN":
                is_alone = category != "Nd" and unicodedata.name(character, "").startswith(_UNSPACED)
                self.classes[ord(character)] = ALONE if is_alone else LETTER
            elif self._keep_symbols and category[0] != "Z" and category != "Cc":
                # This includes emoji that are newer than Python's tables.
                self.classes[ord(character)] = ALONE
            self._classified.add(character)


@functools.cache
def _composing() -> frozenset[str]:
    """The characters that may merge with the one before them. Hangul's are not listed in Unicode's tables."""
    listed = filter(None, map(unicodedata.decomposition, map(chr, range(0x20000))))
    seconds = [int(entry.split()[1], 16) for entry in listed if entry[0] != "<" and " " in entry]
    return frozenset(map(chr, (*seconds, *range(0x1161, 0x1176), *range(0x11A8, 0x11C3))))


_normaliser = functools.cache(Normaliser)


def normaliser_for(options: ReadOptions) -> Normaliser:
    """The process's one normaliser for these options."""
    keep_ignorable = options.legacy_keys or options.reads_strings
    return _normaliser(options.keep_case, options.fold_accents, options.keep_symbols, keep_ignorable)


class _AccentTable(dict[int, str]):
    """A table for `str.translate` that works out each character's replacement when it is first met."""

    def __missing__(self, code: int) -> str:
        return self.setdefault(code, _without_accents(chr(code)))


_WITHOUT_ACCENTS = _AccentTable()


def _without_accents(character: str) -> str:
    """A Latin or Greek letter without its marks. In other scripts, marks tell one letter from another."""
    name = unicodedata.name(character, "")
    if _ACCENT.fullmatch(character):
        return ""
    # These include the letters that Unicode does not decompose.
    if variant := _LATIN_VARIANT.fullmatch(name):
        letters = _SPELLED_OUT.get(variant[2], variant[2])
        return letters.lower() if variant[1] == "SMALL" else letters
    # The dots of the Cyrillic letter io are optional, unlike the breve of short i.
    if name.startswith(("LATIN", "GREEK")) or name.endswith("LETTER IO"):
        return _LIGATURES.get(character) or _ACCENT.sub("", unicodedata.normalize("NFD", character))
    return character
