"""Options in messages. A message is written with flags, and is reworded for a caller in Python."""

import re
from fractions import Fraction

from lshjoin.options.table import OPTIONS

_ARGUMENTS = {"--input": "data", "--clusters": "the table of clusters"}  # Python has these instead.
_FLAGS = {flag: option for option in OPTIONS.values() for flag in option.flags}
# Text in quotes is the user's own, and text in backticks is a command line. The rest may hold a flag and a word.
_PARTS = re.compile(r"""`[^`]*`|(?<!\w)'[^']*'|(?<![^\s(])(--?[a-z][a-z-]*)(?![\w./])(?: ([\w.:-]*\w))?""")


def spell(value: object) -> str:
    """An option's value as a message shows it."""
    if isinstance(value, Fraction) and value.denominator != 1:
        return f"{float(value):.12g}"
    if isinstance(value, tuple | list):
        return ", ".join(map(str, value)) or "none"
    return "none" if value is None else str(value)


def for_python(message: str) -> str:
    """The message with keywords in place of flags: `--on-error skip` becomes `on_error="skip"`."""
    return _PARTS.sub(_reworded, message)


def _reworded(match: re.Match[str]) -> str:
    option, word = _FLAGS.get(match[1]), match[2]
    if option is None:
        return match[0]
    keyword = option.keyword or _ARGUMENTS.get(option.flag, option.flag.removeprefix("--"))
    if word and re.fullmatch(r"[\d.e-]+", word) and word[0].isdigit():
        # A column or a sheet is named by a text, even where that is its number.
        return f'{keyword}="{word}"' if option.value.metavar == "NAME" else f"{keyword}={word}"
    if word and (word in option.value.choices or re.fullmatch(r"\d+[MG]|words|(words|chars):\d+", word)):
        return f'{keyword}="{word}"'
    # The next word is no value, but may be a flag itself.
    rest = f" {for_python(word)}" if word else ""
    return f"{keyword}=True{rest}" if option.value.syntax == "flag" else f"{keyword}{rest}"
