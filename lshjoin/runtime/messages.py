"""Formatting and printing messages for the user. Nothing heavy is imported."""

import contextlib
import sys


def say(line: str) -> None:
    """Print a line on standard error. A closed or full one is no reason to give up the work."""
    if sys.stderr is not None:  # Given None, `print` would put the line among the rows on standard output.
        with contextlib.suppress(OSError, ValueError):
            print(printable(line), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """`text` on one line, with control characters spelled out so that data cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as "1 pair" or "1,225 pairs"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percent_down(share: float) -> str:
    """A guarantee as a percentage, rounded down so that it never claims too much."""
    digits = 2 if share < 0.9999 else 6
    return f"{int(share * 10 ** (digits + 2) + 1e-6) / 10**digits:.{digits}f}".rstrip("0").rstrip(".") + "%"
