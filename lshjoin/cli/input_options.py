"""The flags that say how input is read, declared once for every command."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import click

from lshjoin.records.options import ERROR_POLICIES, FORMATS, ReadOptions

Command = TypeVar("Command", bound=Callable[..., Any])

_FLAGS = (
    click.option(
        "--format", type=click.Choice(FORMATS), help="Input format. Default: from name and content."
    ),
    click.option(
        "--encoding", metavar="NAME", help="Text encoding. Default: the byte-order mark's, or UTF-8."
    ),
    click.option("--skip-rows", type=int, metavar="N", help="Ignore the first N lines of each file."),
    click.option(
        "--on-error", type=click.Choice(ERROR_POLICIES), help="What a bad record does. Default: stop."
    ),
    click.option("--column", "columns", multiple=True, metavar="NAME", help="Column to compare; repeatable."),
    click.option("--id-column", metavar="NAME", help="Column that names the records."),
    click.option("--show", multiple=True, metavar="NAME", help="Column to copy to the output; repeatable."),
    click.option("--block-by", metavar="NAME", help="Compare only records that agree on this column."),
    click.option("--tokens", metavar="RULE", help="How text is split: words, words:N or chars:N."),
    click.option("--undirected", is_flag=True, help="Add the reverse of each edge."),
    click.option("--delimiter", metavar="CHAR", help="Field separator. Default: from the header."),
    click.option("--no-header", is_flag=True, help="The first row is data; columns are named 1, 2, ..."),
)


def input_options(command: Command) -> Command:
    """Add the reading flags to `command`."""
    for flag in reversed(_FLAGS):
        command = flag(command)
    return command


def take_read_options(values: dict[str, Any]) -> ReadOptions:
    """Remove the reading flags from a command's keyword arguments."""
    taken = {field.name: values.pop(field.name, None) for field in fields(ReadOptions)}
    return ReadOptions(**{name: value for name, value in taken.items() if value not in (None, (), False)})
