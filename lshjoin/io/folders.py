"""A folder of Parquet files as one table: which files are in it, and the columns that its subfolders name."""

import os
import re
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote_to_bytes

from lshjoin.errors import InputError
from lshjoin.io.files import NamedPath, plain_name

_SUFFIXES = (".parquet", ".parq", ".pq")
_LEFTOVER_SUFFIXES = (".bak", ".old", ".orig", ".tmp", ".part", ".inprogress")
_MAGIC, _ENCRYPTED_MAGIC = b"PAR1", b"PARE"
_NULL = "__HIVE_DEFAULT_PARTITION__"
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")


class FolderFile(NamedPath):
    """A file that was found in a folder. It carries what was settled for the whole folder to any task that reads it."""

    def __init__(self, path: Path, name: str) -> None:
        super().__init__(path, name)
        self.partitions: dict[str, str | None] = {}  # its value in each column that the subfolders name
        self.integer_columns: frozenset[str] = frozenset()  # those of these columns that are not text
        self.warning: str | None = None

    def resolved(self) -> "FolderFile":
        """The same file by a path that holds in any working directory."""
        file = FolderFile(Path(self).resolve(), str(self))
        file.partitions = self.partitions
        file.integer_columns = self.integer_columns
        file.warning = self.warning
        return file


def folder_files(folder: Path) -> list[FolderFile]:
    """The Parquet files at any depth, in order of name. `settle_partitions` must be called on them next."""
    paths: list[Path] = []
    left_out: list[Path] = []
    try:
        _refuse_enclosing_table(folder)
        for path in _walk(folder, left_out):
            if _is_data(path):
                paths.append(path)
            elif path.stat().st_size:  # an empty file is a marker, or a part with no rows
                left_out.append(path)
    except OSError as error:
        raise InputError(
            f"{error.filename or folder}: cannot be read: {error.strerror}; check the path and its permissions"
        ) from None
    if not paths:
        raise InputError(f"{folder}: is a folder with no .parquet file; name the files to read")
    files = [FolderFile(path, os.fspath(path)) for path in sorted(paths)]
    for file in files:
        names = (name.partition("=") for name in Path(file).relative_to(folder).parts[:-1])
        file.partitions = {
            _unescaped(key): None if value == _NULL else _unescaped(value)
            for key, equals, value in names
            if key and equals
        }
    if left_out:
        more = f" and {len(left_out) - 1:,} more" if len(left_out) > 1 else ""
        files[0].warning = (
            f"{folder}: left out {min(left_out).relative_to(folder)}{more}, as not Parquet, hidden, a backup, "
            "or a second link to one folder; name any such input to read it"
        )
    return files


def settle_partitions(files: Sequence[FolderFile]) -> None:
    """Give all files the same columns. One is of integers only if that changes no value, so `007` stays text."""
    names = list(dict.fromkeys(name for file in files for name in file.partitions))
    values = {name: {file.partitions.get(name) for file in files} for name in names}
    integers = frozenset(
        name for name in names if _are_integers([own for own in values[name] if own is not None])
    )
    for file in files:
        file.partitions, file.integer_columns = {name: file.partitions.get(name) for name in names}, integers


def _are_integers(values: Sequence[str]) -> bool:
    return bool(values) and all(
        _PLAIN_INTEGER.fullmatch(value) and abs(int(value)) < 2**63 for value in values
    )


def _unescaped(name: str) -> str:
    return unquote_to_bytes(os.fsencode(name)).decode(errors="backslashreplace")


def _walk(root: Path, left_out: list[Path]) -> Iterator[Path]:
    """The files that are not hidden. Each folder is entered once, and by its own name rather than by a link."""
    waiting, seen = deque([root]), set()
    while waiting:
        folder = waiting.popleft()
        real = folder.resolve()
        if folder != root and any(inner.resolve().is_relative_to(real) for inner in (root, folder.parent)):
            continue  # a link that leads back up
        if real in seen:
            left_out.append(folder)
            continue
        seen.add(real)
        _refuse_logged_table(folder)
        for path in sorted(folder.iterdir()):
            if _is_hidden(path):
                left_out += [path] if _hides_data(path) else []
            elif not path.is_dir():
                yield path
            elif path.is_symlink():
                waiting.append(path)
            else:
                waiting.appendleft(path)


def _is_hidden(path: Path) -> bool:
    """Spark and Dask mark their logs and unfinished parts so. A column's name may also start with `_`."""
    return path.name[0] == "." or (path.name[0] == "_" and not ("=" in path.name and path.is_dir()))


def _hides_data(path: Path) -> bool:
    if path.is_dir():
        return any(path.rglob("*.parquet"))
    return path.suffix in _SUFFIXES and not path.name.startswith("._")  # macOS keeps attributes in such files


def _is_data(path: Path) -> bool:
    """Whether a file is a part of the table. A link to nothing raises an error, since it may have been one."""
    if not path.exists():
        raise InputError(f"{path}: is a link to nothing; mend or remove it")
    if not path.is_file() or path.suffix in _LEFTOVER_SUFFIXES or path.name.endswith("~"):
        return False
    if plain_name(path.name).suffix == ".parquet":
        return True
    with path.open("rb") as file:
        start = file.read(4)
    if start == _ENCRYPTED_MAGIC or (start != _MAGIC and path.suffix in _SUFFIXES):
        raise InputError(f"{path}: not a whole, unencrypted Parquet file; write or fetch it again")
    return start == _MAGIC


def _refuse_enclosing_table(folder: Path) -> None:
    """One partition of such a table, or its `data` folder, holds deleted rows just as the whole does."""
    folder = folder.resolve()
    while "=" in folder.name or folder.name == "data":
        folder = folder.parent
        _refuse_logged_table(folder)


def _refuse_logged_table(folder: Path) -> None:
    if (folder / "_delta_log").is_dir():
        kind = "a Delta"
    elif (folder / ".hoodie").is_dir():
        kind = "a Hudi"
    elif any((folder / "metadata").glob("*.metadata.json*")):
        kind = "an Iceberg"
    else:
        return
    raise InputError(
        f"{folder}: is {kind} table, whose files also hold deleted and replaced rows; "
        "export it to plain Parquet, or name the files to read"
    )
