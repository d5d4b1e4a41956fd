"""The files below a folder or behind a pattern, and the columns that Hive's `key=value` folders give them."""

import fnmatch
import functools
import glob
import itertools
import os
import posixpath
import re
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.storage.location import Location, locate

LOCK_MARK = "~$"  # While Office has a file open, a lock file with this before its name lies beside it.
_NULL = "__HIVE_DEFAULT_PARTITION__"
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")


class Found(NamedTuple):
    """The paths below a `root` folder, each of which starts with it."""

    root: str
    files: list[str]
    hidden: list[str]  # These files and folders were passed over, as is any second link to one folder.


def walk(root: str, hiding_marks: str) -> Found:
    """Find the files at any depth. A name is hidden if it starts with one of the `hiding_marks`.

    Each folder is entered once, and by its own name rather than by a link.
    """
    found, waiting, seen = Found(root, [], []), deque([root]), set()
    _refuse_enclosing_table(locate(root))
    while waiting:
        folder = locate(waiting.popleft())
        real = folder.resolved()
        is_link = folder.path != root and folder.is_link()
        if is_link and (lies_in(locate(root), real) or lies_in(folder.parent, real)):
            continue  # This link leads back up.
        if real in seen:
            found.hidden.append(folder.path)
            continue
        seen.add(real)
        entries = sorted(folder.entries())
        if {"_delta_log", ".hoodie", "metadata"}.intersection(entry.name for entry in entries):
            _refuse_logged_table(folder.normalised())
        for entry in entries:
            path = posixpath.join(folder.path, entry.name)
            if _is_hidden(entry.name, entry.is_folder, hiding_marks):
                found.hidden.append(path)
            elif entry.is_folder:
                (waiting.append if entry.is_link else waiting.appendleft)(path)
            elif entry.is_file:
                found.files.append(path)
            elif not locate(path).exists():
                raise _link_to_nothing(path)
    return found


def lies_in(inner: Location, outer: Location) -> bool:
    """Whether `inner` is the folder `outer`, or lies below it, once all links are followed."""
    return (inner.resolved().path + "/").startswith(outer.resolved().path.rstrip("/") + "/")


def is_pattern(source: Location) -> bool:
    """Whether a path has wildcards, and is not the name of a file as it stands."""
    return bool(re.search(r"[*?]|\[.*\]", source.path)) and not (source.exists() or source.is_link())


def pattern_root(pattern: str) -> str:
    """The folder that a pattern names before its first wildcard."""
    fixed = itertools.takewhile(lambda part: not glob.has_magic(part), pattern.split("/"))
    return "/".join(fixed) or "/" * pattern.startswith("/")


def match_pattern(pattern: str, hiding_marks: str) -> tuple[Found, list[str]]:
    """Find the files that a pattern matches, and the folders. Wildcards pass over hidden names, as `walk` does."""
    parts = pattern.rstrip("/").split("/")
    fixed = next(place for place, part in enumerate(parts) if glob.has_magic(part))
    found, folders, seen = Found(pattern_root(pattern), [], []), [], set()
    real_folders: dict[str, Location] = {}
    # A mark that the pattern itself spells at the start of a name is asked for.
    marks = "".join(mark for mark in hiding_marks if not any(part.startswith(mark) for part in parts[fixed:]))
    for path in sorted(locate(pattern).matches(), key=len):
        *parents, name = path.rstrip("/").split("/")[fixed:] or [""]
        is_folder = (location := locate(path)).is_folder()
        if any(_is_hidden(parent, True, marks) for parent in parents) or _is_hidden(name, is_folder, marks):
            found.hidden.append(path)
        elif is_folder:
            folders += [path] if parts[-1] != "**" else []
        elif not location.exists():
            raise _link_to_nothing(path)
        else:
            if (folder := posixpath.dirname(path)) not in real_folders:
                real_folders[folder] = location.parent.resolved()
                _refuse_logged_table(location.parent.normalised())
                _refuse_enclosing_table(location.parent)
            # `**` follows links to folders, and so can reach one file by several paths.
            if (identity := (real_folders[folder], name)) not in seen:
                seen.add(identity)
                found.files.append(path)
    return found, folders


def natural_key(path: str) -> list[tuple[list[str | int], str]]:
    """A key by which `part.2` sorts before `part.10`, folder by folder."""
    return list(map(_natural_name, path.split("/")))


@functools.lru_cache(maxsize=256)
def _natural_name(name: str) -> tuple[list[str | int], str]:
    return [int(run) if place % 2 else run for place, run in enumerate(re.split(r"([0-9]+)", name))], name


def partition_values(path: str, root: str) -> dict[str, str | None]:
    """The keys and values that the folders between `root` and a file spell."""
    if "=" not in path:
        return {}
    names = (name.partition("=") for name in path[len(root) :].split("/")[:-1])
    return {
        _unescaped(key): None if value == _NULL else _unescaped(value)
        for key, mark, value in names
        if key and mark
    }


def typed_partitions(files: Sequence[dict[str, str | None]]) -> Iterator[dict[str, pa.Scalar]]:
    """Yield each file's partition values as Arrow scalars, with the same columns and types for all files.

    A column becomes integers only if that changes no value, so `007` stays text.
    """
    scalars: dict[str, dict[str | None, pa.Scalar]] = {}
    for name in dict.fromkeys(name for file in files for name in file):
        values = list({file.get(name) for file in files})
        column = pa.array(values, pa.string())
        texts = [value for value in values if value is not None]
        if texts and all(_PLAIN_INTEGER.fullmatch(text) and abs(int(text)) < 2**63 for text in texts):
            column = column.cast(pa.int64())
        scalars[name] = dict(zip(values, column, strict=True))
    return ({name: by_text[file.get(name)] for name, by_text in scalars.items()} for file in files)


def _unescaped(name: str) -> str:
    return unquote_to_bytes(os.fsencode(name)).decode(errors="backslashreplace")


def _is_hidden(name: str, is_folder: bool, marks: str) -> bool:
    """Whether to skip a name. Spark and Dask mark logs and unfinished parts with `_`, but `_key=value` is data."""
    if name.startswith(LOCK_MARK) and not is_folder:
        return True
    return name.startswith(tuple(marks)) and not (name[0] == "_" and "=" in name and is_folder)


def _link_to_nothing(path: str) -> InputError:
    return InputError(f"{path}: is a link to nothing; mend or remove it")


def _refuse_enclosing_table(folder: Location) -> None:
    """Refuse a partition or the `data` folder of a logged table, which holds deleted rows just as the whole does."""
    folder = folder.resolved()
    while "=" in folder.name or folder.name == "data":
        folder = folder.parent
        _refuse_logged_table(folder)


def _refuse_logged_table(folder: Location) -> None:
    """Refuse a Delta, Hudi or Iceberg table, since only its log says which rows are current."""
    metadata = folder / "metadata"
    names = [entry.name for entry in metadata.entries()] if metadata.is_folder() else []
    if (folder / "_delta_log").is_folder():
        kind = "a Delta"
    elif (folder / ".hoodie").is_folder():
        kind = "a Hudi"
    elif fnmatch.filter(names, "*.metadata.json*"):
        kind = "an Iceberg"
    else:
        return
    raise InputError(
        f"{folder}: is {kind} table, whose files also hold deleted and replaced rows; "
        "export it to plain Parquet, or name the files to read"
    )
