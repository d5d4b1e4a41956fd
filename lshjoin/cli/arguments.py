"""Catching command lines that parse, but may not mean what the user intended.

The shell turns `--right test/*.jsonl` into one value and several positional arguments, which click takes for
INPUT. And of an option that is given twice, click keeps the last value. Both can silently lose data.
"""

import shlex
from collections.abc import Sequence
from typing import NamedTuple

import click

from lshjoin.runtime.messages import say


class _Given(NamedTuple):
    """One use of an option that takes a value."""

    option: click.Option
    value: str
    earlier: str | None  # This is the last positional argument before the option.
    following: list[str]  # These are the positional arguments between its value and the next option.

    @property
    def flag(self) -> str:
        return max(self.option.opts, key=len)


def check_arguments(ctx: click.Context, words: Sequence[str]) -> None:
    """Refuse a file that could belong to an option or to INPUT, and warn of a value that may be misread or ignored."""
    given, positional = _split(ctx.command, words)
    files = [use for use in given if isinstance(use.option.type, click.Path)]
    takes_many = any(param.nargs == -1 for param in ctx.command.params)
    for use in files:
        # With one positional argument in all, as in `join --right b a`, there is only one reading.
        if not use.following or len(positional) == 1:
            continue
        if use.option.multiple and (use.earlier or not takes_many):
            raise click.UsageError(_both_spellings(use, takes_many), ctx)
        if takes_many and (use.option.multiple or use.flag == "--pairs"):
            say(
                f"warning: {use.flag} takes only {use.value}, so {use.following[0]} is read as INPUT; "
                f"if that is right, put all of INPUT before {use.flag}"
            )
    last = {use.flag: use.value for use in given if not use.option.multiple}
    flags = {flag for param in ctx.command.params for flag in param.opts}
    for flag, value in dict.fromkeys((use.flag, use.value) for use in given):
        if last.get(flag, value) != value:
            for_right = flag.replace("--", "--right-")
            remedy = f"; for the right side, give {for_right}" if for_right in flags else ""
            say(f"warning: {flag} is given more than once, so {value} is ignored for {last[flag]}{remedy}")


def _both_spellings(use: _Given, takes_many: bool) -> str:
    """The error message for a file in doubt, which shows how to spell each possible meaning."""
    value, stray = shlex.quote(use.value), shlex.quote(use.following[0])
    more = " ..." if len(use.following) > 1 else ""
    message = (
        f"{use.flag} takes one file, but {stray}{more} follows it. "
        f"Repeat the option, as in `{use.flag} {value} {use.flag} {stray}{more}`"
    )
    if takes_many and use.earlier:
        inputs = f"{shlex.quote(use.earlier)} {stray}{more}"
        message += f", or put all of INPUT first, as in `{inputs} {use.flag} {value}`"
    return f"{message}."


def _split(command: click.Command, words: Sequence[str]) -> tuple[list[_Given], list[str]]:
    """Find the options that have a value, and the positional arguments. click does not tell their order."""
    options = {
        flag: param
        for param in command.params
        if isinstance(param, click.Option) and not param.is_flag
        for flag in param.opts
    }
    given: list[_Given] = []
    positional: list[str] = []
    following: list[str] = []
    rest = iter(words)
    for word in rest:
        if word == "--":
            positional += rest
        elif word == "-" or not word.startswith("-"):
            positional.append(word)
            following.append(word)
        else:
            following = []
            flag, attached = _flag_and_value(word, options)
            if flag in options:
                value = next(rest, "") if attached is None else attached
                given.append(_Given(options[flag], value, positional[-1] if positional else None, following))
    return given, positional


def _flag_and_value(word: str, options: dict[str, click.Option]) -> tuple[str, str | None]:
    """Take apart `--right=b`, or short options that run together as in `-qt0.5`."""
    if word.startswith("--"):
        flag, equals, value = word.partition("=")
        return flag, value if equals else None
    for place, letter in enumerate(word[1:], 2):
        if f"-{letter}" in options:
            return f"-{letter}", word[place:] or None
    return word, None
