"""Handing each file to the reader of its format."""

import functools
from collections.abc import Iterable, Iterator

from lshjoin.errors import OptionError
from lshjoin.io.column_paths import matching_columns
from lshjoin.io.files import SMALL_BYTES, InputFile, plain_suffix
from lshjoin.io.formats.registry import FORMATS, LABEL_OPTIONS, PARTICULAR_OPTIONS, identify, reader_of
from lshjoin.io.huge import readable_parts
from lshjoin.io.lines import SmallFile, Text
from lshjoin.io.parts import Decoded, Part
from lshjoin.io.values.reading import Reading
from lshjoin.options.table import OPTIONS, ReadOptions
from lshjoin.runtime.context import Context

_READ_TOGETHER = ("jsonl", "json", "csv", "svmlight", "parquet", "arrow")
_MIN_RUN, _BYTES_PER_RUN, _BYTES_PER_FILE = 8, 1 << 20, 1 << 10


def file_parts(
    files: Iterable[InputFile], options: ReadOptions, context: Context
) -> Iterator[Part | Decoded]:
    """Open each of the files in turn, and yield its records as it stores them."""
    run, run_key, run_bytes = list[SmallFile](), ("", ""), 0
    for file in files:
        with file:
            name, content = identify(file, options, context)
            key = name, plain_suffix(file.name) + " ".join(file.source.partitions)
            small = _as_small(file, content) if name in _READ_TOGETHER else None
            if run and (not small or key != run_key or run_bytes > _BYTES_PER_RUN):
                yield from _run_parts(run_key[0], run, options, context)
                run, run_bytes = [], 0
            if small:
                run.append(small)
                run_key, run_bytes = key, run_bytes + small.size() + _BYTES_PER_FILE
            else:
                yield from _parts_of(file, name, content, options, context)
    yield from _run_parts(run_key[0], run, options, context)


def _as_small(file: InputFile, content: InputFile | Text) -> SmallFile | None:
    """The file as a `SmallFile`, or None unless it is small and has been read whole."""
    if not isinstance(content, Text):  # A binary format has no lines.
        return SmallFile(file, None) if file.content else None
    is_whole = content.first.is_last and content.first.lines and not file.piece
    return SmallFile(file, content.first) if is_whole and content.first.size() < SMALL_BYTES else None


def _run_parts(
    name: str, run: list[SmallFile], options: ReadOptions, context: Context
) -> Iterator[Part | Decoded]:
    """The records of a run of small files. A run that cannot be read as one is halved, to isolate the odd file."""
    if len(run) < _MIN_RUN or _refused_flag(name, options, ()):
        for small in run:
            yield from _parts_of(small.file, name, small.reopened(), options, context)
        return
    from lshjoin.io.formats.together import read_together

    for small in run:
        small.reopened()
    if (parts := read_together(name, run, options)) is not None:
        yield from parts
    else:
        for half in (run[: len(run) // 2], run[len(run) // 2 :]):
            yield from _run_parts(name, half, options, context)


def _parts_of(
    file: InputFile, name: str, content: InputFile | Text, options: ReadOptions, context: Context
) -> Iterator[Part | Decoded]:
    if isinstance(content, Text):  # Only lines can be absent, or too long to read.
        if not content.first.lines:
            return iter(())
        chunks = readable_parts(content.chunks(), options, context, name)
        content = content._replace(first=next(chunks), rest=chunks)
    spec, partitions = FORMATS[name], file.source.partitions
    # The columns that its folders name can label the records of any format.
    labels = options.label_names
    has_labels = bool(labels) and all(matching_columns(list(partitions), label) for label in labels)
    if flag := _refused_flag(name, options, LABEL_OPTIONS if has_labels else ()):
        raise OptionError(f"{flag} does not apply to {file.name}, which is read as {name}; check --format")
    if spec.yields == "rows":
        from lshjoin.io.formats.column_choice import Selection

        return reader_of(name)(content, Selection(options, partitions), context)
    if spec.yields == "parts":
        parts = reader_of(name)(content, options, context)
    else:
        batches = functools.partial(reader_of(name), content, options, context)
        parts = iter([Decoded(batches, Reading("tokens", "native"), spec.subject)])
    if not has_labels:
        return parts
    from lshjoin.io.formats.labelled import labelled

    values = [partitions[matching_columns(list(partitions), label)[0]] for label in labels]
    return labelled(parts, values, options)


def _refused_flag(name: str, options: ReadOptions, also_taken: tuple[str, ...]) -> str | None:
    """The flag of an option that is given, but does not apply to the format `name`. None if all apply."""
    spec = FORMATS[name]
    if options.stated_kind and options.stated_kind not in spec.kinds:
        if options.reads_strings:
            return "a measure of strings"
        return f"--as {options.kind}" if options.kind else "--packed-bits"
    if options.fields and "columns" not in spec.options:
        return "--field"
    if options.has_left_sheet:
        also_taken += ("sheet",)
    for option in PARTICULAR_OPTIONS:
        if getattr(options, option) and option not in spec.options and option not in also_taken:
            return OPTIONS[option].flag
    return None
