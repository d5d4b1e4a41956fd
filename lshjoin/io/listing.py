"""Replacing each folder and pattern among the sources by the files that hold its records."""

import contextlib
import posixpath
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from lshjoin.errors import InputError, OptionError
from lshjoin.io.files import Source, is_path, plain_name, plain_suffix, stamp
from lshjoin.io.folders import (
    LOCK_MARK,
    Found,
    is_pattern,
    match_pattern,
    natural_key,
    partition_values,
    typed_partitions,
    walk,
)
from lshjoin.io.formats.detection import BINARY_FORMATS, format_by_name, format_by_start
from lshjoin.io.hugging_face import DESCRIPTIONS, listed_shards, listed_splits, without_caches
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.storage.location import Location, locate, locate_source

_LEFTOVER_ENDINGS = (".bak", ".old", ".orig", ".tmp", ".part", ".inprogress", "~")
_ABOUT_THE_DATA = re.compile(r"(readme|licen[cs]e|notice|changelog)(\.\w+)?")
_LINE_SUFFIXES = (".txt", ".dat")
_DOCUMENT_SUFFIXES = (".txt", ".text", ".md", ".rst", ".html", ".htm", ".tex", ".eml")
_ENCRYPTED_PARQUET = b"PARE"


class _Listed(NamedTuple):
    """A file, with the keys and values that its folders spell."""

    path: str
    partitions: dict[str, str | None]


def list_files(sources: Sequence[Source], options: ReadOptions, context: Context) -> list[Source]:
    """`sources`, with each folder and each pattern replaced by its files, in natural order."""
    expanded: list[Source] = []
    for source in map(locate_source, sources):
        if not (_is_given(source) and (source.is_folder() or is_pattern(source))):
            expanded.append(source)
            continue
        try:
            expanded += _Lister(source.path, options, context).files()
        except OSError as error:
            raise InputError(
                f"{error.filename or source}: cannot be read: {error.strerror}; check the path and its permissions"
            ) from None
    if options.format != "files":
        _warn_of_caches([source.path for source in filter(_is_given, expanded)], context)
    # The type of a folder's column depends on all listed files, so those are finished only now.
    partitions = typed_partitions([file.partitions for file in expanded if isinstance(file, _Listed)])
    return [
        replace(locate(file.path), origin="listed", partitions=next(partitions))
        if isinstance(file, _Listed)
        else file
        for file in expanded
    ]


def _is_given(source: Source) -> bool:
    """Whether a source is a path as the user gave it. One that has been listed is a file, whatever its name."""
    return isinstance(source, Location) and source.origin == "given"


def _warn_of_caches(paths: Sequence[str], context: Context) -> None:
    """Warn of a Hugging Face cache among the named files. It is read, but a shell's wildcard may have named it."""
    if caches := set(paths).difference(without_caches(paths)):
        context.warn(
            f"{min(caches)}: is no shard of the Hugging Face data set beside it, and may repeat its records; "
            "give the folder to read just the data set"
        )


def notice_documents(files: Sequence[Source], options: ReadOptions, context: Context) -> None:
    """Say so if several files of prose are about to be compared line by line."""
    if len(files) < 2 or options.format or options.columns or options.kind or not all(map(is_path, files)):
        return
    if all(plain_suffix(str(file)) in _DOCUMENT_SUFFIXES for file in files) and stamp(files[0]):
        with contextlib.suppress(OSError), files[0].open() as first:
            if re.search(r"([^\W\d]{2,}\W+){2}[^\W\d]|[^\W\d]{20}", first.read(4096).decode(errors="ignore")):
                context.notice(
                    f"each line of these {len(files):,} files is a record; "
                    "give --format files to compare the files as whole documents"
                )


class _Lister:
    """Lists the files of one folder or pattern."""

    def __init__(self, source: str, options: ReadOptions, context: Context) -> None:
        self._source, self._options, self._context = source, options, context
        self._are_documents = options.format == "files"
        self._hiding_marks = "." if self._are_documents else "._"
        self._left_out: list[str] = []

    def files(self) -> list[_Listed]:
        """The files, after a warning of those that are left out."""
        if is_folder := locate(self._source).is_folder():
            root = locate(self._source).normalised().path
            listed = self._in_folder(root, root)
        else:
            found, folders = match_pattern(self._source, self._hiding_marks)
            root, self._left_out = found.root, list(filter(self._hides_data, found.hidden))
            matched = found.files if self._are_documents else without_caches(found.files)
            self._left_out += set(found.files).difference(matched)
            listed = [_Listed(path, partition_values(path, root)) for path in matched]
            listed += [file for folder in folders for file in self._in_folder(folder.rstrip("/"), root)]
            by_path = {file.path: file for file in listed}
            listed = [by_path[path] for path in sorted(by_path, key=natural_key)]
        if self._are_documents:
            listed = self._without_second_links(listed)
        if not listed:
            what = "is a folder with no file to read" if is_folder else "matches no file"
            raise InputError(f"{self._source}: {what}; check the path")
        self._refuse_outputs(listed)
        if self._left_out:
            more = f" and {len(self._left_out) - 1:,} more" if len(self._left_out) > 1 else ""
            self._context.warn(
                f"{self._source}: left out {posixpath.relpath(min(self._left_out), root or '.')}{more}, since "
                "hidden files, backups, caches, READMEs, other formats and second links to a file are not read; "
                "name such a file to read it"
            )
        return listed

    def _in_folder(self, folder: str, root: str) -> list[_Listed]:
        """The files to read below `folder`, in order. The folders below `root` give their partition values."""
        if self._options.format in (None, "arrow") and (saved := self._saved_dataset(folder)):
            return [_Listed(path, partition_values(path, root) | split) for path, split in saved]
        found = walk(folder, self._hiding_marks)
        self._left_out += filter(self._hides_data, found.hidden)
        if self._options.format in (None, "arrow"):
            found = found._replace(files=self._files_of_data_sets(found.files))
        paths = found.files if self._are_documents else self._data_files(found)
        order = (lambda path: path.split("/")) if self._options.reads_as_first_release else natural_key
        return [_Listed(path, partition_values(path, root)) for path in sorted(paths, key=order)]

    def _saved_dataset(self, folder: str) -> list[_Listed]:
        """The shards of a folder that Hugging Face's `save_to_disk` wrote. Its other Arrow files are caches."""
        if splits := listed_splits(folder):
            if len(splits) > 1:
                self._context.warn(
                    f"{folder}: its splits {', '.join(splits)} are read as one table, with a column `split`; "
                    f"give {locate(folder) / splits[0]} for one alone"
                )
            shards = {split: listed_shards(f"{folder}/{split}") for split in splits}
            return [_Listed(path, {"split": split}) for split in splits for path in shards[split]]
        return [_Listed(path, {}) for path in listed_shards(folder)]

    def _files_of_data_sets(self, paths: list[str]) -> list[str]:
        """The files at any depth, with just the shards of each Hugging Face data set among them."""
        with_arrow = {posixpath.dirname(path) for path in paths if path.endswith(".arrow")}
        folders = {path for path in with_arrow if any((locate(path) / name).stamp() for name in DESCRIPTIONS)}
        if not folders:
            return paths
        shards = {path for folder in folders for path in listed_shards(folder)}
        left_behind = set()
        for parent in (parents := set(map(posixpath.dirname, folders))):
            # Saving over a data set leaves the folders of the splits that it no longer has.
            if splits := listed_splits(parent):
                children = (folder for folder in folders if posixpath.dirname(folder) == parent)
                left_behind |= {folder for folder in children if posixpath.basename(folder) not in splits}
        descriptions = {posixpath.join(folder, name) for folder in folders | parents for name in DESCRIPTIONS}
        self._left_out += left_behind
        # A shard that is listed but missing is added, so that reading it fails.
        every = sorted(shards.union(paths) - descriptions)
        return without_caches([path for path in every if posixpath.dirname(path) not in left_behind])

    def _data_files(self, found: Found) -> list[str]:
        """The files of the folder's one format. Parquet wins over any other, since it is rarely there by chance."""
        groups: dict[str | None, list[str]] = {}
        for path in found.files:
            if path.endswith(_LEFTOVER_ENDINGS) or _ABOUT_THE_DATA.fullmatch(plain_name(path)):
                self._left_out += [path] if locate(path).size() else []
            else:
                groups.setdefault(_apparent_format(path), []).append(path)
        known = sorted(filter(None, groups))
        chosen: list[str | None]
        if stated := self._options.format:
            # Files of any name can be in the stated format, unless some have its usual name.
            others = [name for name in groups if name not in BINARY_FORMATS and stated not in BINARY_FORMATS]
            chosen = [stated] if stated in groups else others
        elif "parquet" in known:
            chosen = ["parquet"]
        elif len(known) > 1:
            examples = " and ".join(posixpath.relpath(groups[name][0], found.root) for name in known[:2])
            raise InputError(
                f"{found.root}: holds files of several formats, such as {examples}; give --format, or a pattern "
                f"such as '{found.root}/**/*{plain_suffix(groups[known[0]][0])}'"
            )
        else:
            chosen = [next(iter(known), None)]
        # An empty file is a marker, or a part with no rows.
        unread = (path for name, paths in groups.items() if name not in chosen for path in paths)
        self._left_out += (path for path in unread if locate(path).size())
        return [path for name in chosen for path in groups.get(name, ())]

    def _hides_data(self, path: str) -> bool:
        """Whether a hidden file or folder may hold records, so that leaving it out deserves a warning."""
        name = posixpath.basename(path)
        if not (folder := locate(path)).is_folder():  # macOS keeps attributes in files that start with `._`.
            is_metadata = name.startswith(("._", LOCK_MARK)) or (name[0] in "._" and name.endswith(".json"))
            return format_by_name(name) is not None and not is_metadata
        if name == ".git":
            return False
        return not name.startswith(".") or any(map(self._hides_data, _dotted_names_below(folder)))

    def _without_second_links(self, listed: list[_Listed]) -> list[_Listed]:
        """Leave out each link to a listed document, or else `dedup` might list the link and drop the file itself."""
        files = [locate(file.path) for file in listed]
        links = {file.path: file.resolved() for file in files if file.is_link()}
        targets = {file.resolved() for file in files if file.path not in links} if links else ()
        second = {path for path, target in links.items() if target in targets}
        self._left_out += second
        return [file for file in listed if file.path not in second]

    def _refuse_outputs(self, listed: Sequence[_Listed]) -> None:
        """Refuse to go on if one of the run's outputs is among the listed files."""
        for output in filter(stamp, map(locate, self._context.outputs)):
            for file in listed:
                if file.path.endswith(output.name) and locate(file.path).stamp() == output.stamp():
                    raise OptionError(
                        f"{output}: this output is also an input, as a file of {self._source}; write it elsewhere"
                    )


def _dotted_names_below(folder: Location) -> Iterator[str]:
    """The paths at any depth whose names have a dot. Links to folders are not followed."""
    with contextlib.suppress(PermissionError):
        for entry in folder.entries():
            if "." in entry.name:
                yield (folder / entry.name).path
            if entry.is_folder and not entry.is_link:
                yield from _dotted_names_below(folder / entry.name)


def _apparent_format(path: str) -> str | None:
    """The format that a file's name suggests, or else its first bytes. None if neither does."""
    suffix, named = plain_suffix(path), format_by_name(path)
    if named and suffix not in (".parq", ".pq"):
        return "json" if suffix == ".json" else named
    if suffix in _LINE_SUFFIXES:
        return "sets"
    [start] = locate(path).read_spans([(0, 16)])
    if start.startswith(_ENCRYPTED_PARQUET + b"\x15") or (named and not start.startswith(b"PAR1")):
        raise InputError(f"{path}: not a whole, unencrypted Parquet file; write or fetch it again")
    return "parquet" if start.startswith(b"PAR1") else format_by_start(start, path)
