"""Noticing that a `.json` file is one object, such as `{"data": [...]}`, and so not the records that it holds."""

import re
from collections.abc import Mapping, Sequence

from lshjoin.errors import InputError
from lshjoin.io.files import plain_suffix
from lshjoin.io.lines import Chunk
from lshjoin.options.table import ReadOptions

_REMEDY = (
    'save the records as an array, as pandas does with orient="records", or take their array out with jq'
)
ONE_RECORD_CAVEAT = f"is one JSON object, which is read as one record; if it holds several, {_REMEDY}"
# An object that is printed on several lines leaves a bracket open at the end of its first, or else a member unfinished.
_OPEN_BRACKET = re.compile(rb"\s*\{(?:[^\n]*[\[{])?[ \t]*\n")
_OPEN_MEMBER = re.compile(rb"\s*\{[^\n]*[,:][ \t]*\n")
_SECOND_OBJECT = re.compile(rb"\}\s*\n\{")


def only_object(
    first: Chunk, objects: Sequence[Mapping[str, object]], options: ReadOptions
) -> Mapping[str, object] | None:
    """The object that is all of a `.json` file, if it has lists or objects inside, which might be the records.

    Otherwise it returns None. `objects` are those on the first lines. One object that takes several lines is refused.
    """
    if first.item_lines is not None or not (options.format == "json" or plain_suffix(first.name) == ".json"):
        return None
    is_open = _OPEN_BRACKET.match(first.text) or _OPEN_MEMBER.match(first.text)
    if is_open and not _SECOND_OBJECT.search(first.text) and not (objects and options.on_error == "skip"):
        raise one_object_error(first)
    is_alone = first.is_last and len(objects) == 1 and b"\n" not in first.text.strip()
    return objects[0] if is_alone and any(map(_is_nested, objects[0].values())) else None


def is_table(only: Mapping[str, object]) -> bool:
    """Whether an object looks like a whole table: it has only lists and objects, or else a list of rows."""
    lists = [value for value in only.values() if isinstance(value, list)]
    return all(map(_is_nested, only.values())) or any(rows and _is_nested(rows[0]) for rows in lists)


def one_object_error(first: Chunk) -> InputError:
    """The error for a file whose one object cannot be read as a record."""
    return InputError(f"{first.describe()}: is one JSON object, and not an array of records; {_REMEDY}")


def _is_nested(value: object) -> bool:
    return isinstance(value, list | dict)
