"""`dedup -o DIR/`: the kept records of each input file, in a file of the same name, format and compression."""

import contextlib
import hashlib
import itertools
import json
import posixpath
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lshjoin.clustering.clusters import Clusters
from lshjoin.data.model import Labels, SourceLocations
from lshjoin.errors import OptionError, ResourceError
from lshjoin.execution.durable import as_durable
from lshjoin.execution.executor import Executor
from lshjoin.execution.task import are_whole
from lshjoin.io.folders import is_pattern, lies_in, pattern_root
from lshjoin.io.output.kept import Kept, compression_of, format_of, locations_by_file, write_kept
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.storage.location import Location, locate
from lshjoin.storage.publishing import reporting_write_failure

_BYTES_PER_TASK, _BYTES_PER_FILE = 1 << 24, 1 << 16
# Hugging Face keeps these beside the shards of a data set.
_SAVED_STATE = ("state.json", "dataset_info.json")


class Layout(NamedTuple):
    """The folder's files, by their paths inside it."""

    names: list[str]  # This has one for each input file.
    copied: dict[str, Location]  # These hold no records, and are copied with only a fingerprint changed.


class _Output(NamedTuple):
    """One input file, its name in the folder, and which of its records are kept."""

    source: Location
    name: str
    locations: SourceLocations
    keep: Array  # This has a bit for each record.


def plan_folder(
    given: Sequence[Location], files: Sequence[Location], others: Sequence[object], spec: JobSpec
) -> Layout:
    """Lay out the folder for the `files` that the `given` inputs list, and check that it can be written.

    Paths are relative to the deepest folder that holds all that was given.
    """
    assert spec.output
    if pipe := next((file for file in files if file.is_stream()), None):
        raise OptionError(f"{pipe}: has no name for its output in {spec.output}/; give -o a file")
    if spec.format == "files" or any(format_of(file, spec)[0] == "edges" for file in files[:1]):
        what = "documents" if spec.format == "files" else "edges"
        raise OptionError(f"the kept {what} are written as one list, and not to a folder; give -o a file")
    root = posixpath.commonpath([posixpath.abspath(_folder_of(source).path) for source in given])
    names = [posixpath.relpath(file.path, root) for file in files]
    if len(set(names)) < len(names):
        raise OptionError(
            f"{max(names, key=names.count)}: is given twice, but can have one output; give it once"
        )
    described = {posixpath.relpath(file.path, root): file for file in _descriptions(files)}
    copied = {name: file for name, file in described.items() if not name.startswith("../")}
    for other in [*(source for source in given if not is_pattern(source)), *files, *others]:
        if isinstance(other, Location) and (lies_in(other, spec.output) or lies_in(spec.output, other)):
            raise OptionError(
                f"{spec.output}: this folder overlaps {other.normalised()}, which the run also uses; choose another"
            )
    spec.output.check_folder([*names, *copied])
    return Layout(names, copied)


def _folder_of(source: Location) -> Location:
    """The folder that an input names: itself, the one before a pattern's first wildcard, or the one it lies in."""
    if is_pattern(source):
        return locate(pattern_root(source.path))
    return source if source.is_folder() else source.parent


def _descriptions(files: Sequence[Location]) -> Iterator[Location]:
    """The files that make the folders of these shards a saved Hugging Face data set."""
    for folder in {file.parent for file in files if file.suffix == ".arrow"}:
        if all((folder / name).stamp() for name in _SAVED_STATE):
            yield from (folder / name for name in _SAVED_STATE)
            if (splits := folder.parent / "dataset_dict.json").stamp():
                yield splits


def write_folder(
    files: Sequence[Location],
    layout: Layout,
    locations: Sequence[SourceLocations],
    clusters: Clusters,
    spec: JobSpec,
    executor: Executor,
) -> None:
    """Write the folder, which appears with the run's other outputs. With tasks, each writes a few of its files."""
    assert spec.output
    context, tasks, start, size = executor.context, list[list[_Output]](), 0, _BYTES_PER_TASK
    for file, name, located in zip(files, layout.names, locations_by_file(files, locations), strict=True):
        if size >= _BYTES_PER_TASK:
            tasks.append([])
            size = 0
        keep = np.packbits(clusters.keep(start, start + len(located.numbers)))
        # The columns that a file's folders name stay in its path, so its source is one without any.
        tasks[-1].append(_Output(replace(file.resolved(), partitions={}), name, located, keep))
        start, size = start + len(located.numbers), size + file.size() + _BYTES_PER_FILE
    work_dir = spec.work_dir
    key = hashlib.sha256(repr(work_dir.resolved().path).encode()).hexdigest()[:8] if work_dir else None
    with spec.output.create_folder([*layout.names, *layout.copied], key) as draft, context.phase("write"):
        if work_dir and (durable := as_durable(executor)):
            parts = [(draft, task, spec) for task in tasks]
            durable.each(
                "write", "writing", _write_files, parts, lambda result: are_whole(draft, result["written"])
            )
        else:
            context.each(lambda task: _write_files(None, context, draft, task, spec), tasks, "writing")
        with reporting_write_failure(spec.output):
            for name, path in layout.copied.items():
                with (draft / name).fill() as description:
                    description.write(_description(path, itertools.chain(*tasks)))


def _description(path: Location, outputs: Iterator[_Output]) -> bytes:
    """Return the file's content with a new fingerprint. Under the old one, Hugging Face would serve cached rows."""
    content = path.read_bytes()
    with contextlib.suppress(ValueError, KeyError, TypeError):
        state = json.loads(content)
        digest = hashlib.sha256(str(state["_fingerprint"]).encode())
        for output in outputs:
            digest.update(output.keep.data)
        return json.dumps(state | {"_fingerprint": digest.hexdigest()[:16]}, indent=2).encode()
    return content


def _write_files(
    folder: Path | None, context: Context, draft: Location, outputs: Sequence[_Output], spec: JobSpec
) -> Report:
    """Write the kept records of `outputs` into `draft`, and report the size of each file. This is one task."""
    sizes, silent = {}, Context(1, "silent", context.memory)
    with reporting_write_failure(spec.output or ""):
        for source, name, locations, bits in outputs:
            if not draft.is_folder():
                raise ResourceError(
                    f"{spec.output}: a worker cannot see its folder; put it on storage that all share"
                )
            keep = np.unpackbits(bits, count=len(locations.numbers)).view(np.bool_)
            kept = Kept([source], spec, [locations], Labels(), keep, silent)
            with (draft / name).fill() as file:
                write_kept(kept, format_of(source, spec)[0], file, compression_of(source))
            sizes[name] = (draft / name).size()
    for warning in silent.warnings:
        context.warn(warning)
    return {"written": sizes}
