"""`dedup -o DIR/`: the kept records of each input file, in a file of the same name, format and compression."""

import contextlib
import hashlib
import itertools
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from lshjoin.data.model import Labels, SourceLocations
from lshjoin.engine.clusters import Clusters
from lshjoin.errors import OptionError, ResourceError
from lshjoin.execution.durable import as_durable
from lshjoin.execution.executor import Executor
from lshjoin.io.files import FilePath, NamedPath, is_stream, name_of
from lshjoin.io.folders import is_pattern, pattern_root
from lshjoin.io.output.kept import Kept, compression_of, format_of, locations_by_file, write_kept
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.atomic import open_durable, reporting_write_failure
from lshjoin.runtime.atomic_folder import atomic_folder, check_folder
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array

_BYTES_PER_TASK, _BYTES_PER_FILE = 1 << 24, 1 << 16
# Hugging Face keeps these beside the shards of a data set.
_SAVED_STATE = ("state.json", "dataset_info.json")


class Layout(NamedTuple):
    """The folder's files, by their paths inside it."""

    names: list[str]  # This has one for each input file.
    copied: dict[str, Path]  # These hold no records, and are copied, but for a fingerprint.


class _Output(NamedTuple):
    source: NamedPath
    name: str
    locations: SourceLocations
    keep: Array  # This has a bit for each record.


def plan_folder(
    given: Sequence[FilePath], files: Sequence[FilePath], others: Sequence[object], spec: JobSpec
) -> Layout:
    """Lay out the folder for the `files` that the `given` inputs list, and check that it can be written.

    Paths are relative to the deepest folder that holds all that was given.
    """
    assert spec.output
    if pipe := next(filter(is_stream, files), None):
        raise OptionError(f"{name_of(pipe)}: has no name for its output in {spec.output}/; give -o a file")
    if spec.format == "files" or any(format_of(file, spec)[0] == "edges" for file in files[:1]):
        what = "documents" if spec.format == "files" else "edges"
        raise OptionError(f"the kept {what} are written as one list, and not to a folder; give -o a file")
    paths = [os.fspath(own) for own in given]
    roots = [own if Path(own).is_dir() else _folder_of(own) for own in paths]
    root = os.path.commonpath(list(map(os.path.abspath, roots)))
    names = [os.path.relpath(file, root) for file in files]
    if len(set(names)) < len(names):
        raise OptionError(
            f"{max(names, key=names.count)}: is given twice, but can have one output; give it once"
        )
    copied = {os.path.relpath(path, root): path for path in _descriptions(files, Path(root))}
    used = [*(own for own in paths if not is_pattern(own)), *files, *others]
    check_folder(
        spec.output, [*names, *copied], (Path(own) for own in used if isinstance(own, str | os.PathLike))
    )
    return Layout(names, copied)


def _folder_of(path: str) -> FilePath:
    return pattern_root(path) if is_pattern(path) else Path(path).parent


def _descriptions(files: Sequence[FilePath], root: Path) -> Iterator[Path]:
    """The files that make the folders of these shards a saved Hugging Face data set."""
    for folder in {
        (root / os.path.relpath(file, root)).parent for file in files if os.fspath(file).endswith(".arrow")
    }:
        if all((folder / name).is_file() for name in _SAVED_STATE):
            yield from (folder / name for name in _SAVED_STATE)
            if folder != root and (splits := folder.parent / "dataset_dict.json").is_file():
                yield splits


def write_folder(
    files: Sequence[FilePath],
    layout: Layout,
    locations: Sequence[SourceLocations],
    clusters: Clusters,
    spec: JobSpec,
    executor: Executor,
) -> None:
    """Write the folder, which appears with the run's other outputs. With tasks, each writes a few of its files."""
    assert spec.output
    context, tasks, start, size = executor.context, list[list[_Output]](), 0, _BYTES_PER_TASK
    for file, name, own in zip(files, layout.names, locations_by_file(files, locations), strict=True):
        if size >= _BYTES_PER_TASK:
            tasks.append([])
            size = 0
        keep = np.packbits(clusters.keep(start, start + len(own.numbers)))
        # The columns that a file's folders name stay in its path, so its source is one without any.
        tasks[-1].append(_Output(NamedPath(os.path.realpath(file), name_of(file)), name, own, keep))
        start, size = start + len(own.numbers), size + Path(file).stat().st_size + _BYTES_PER_FILE
    with (
        atomic_folder(spec.output, [*layout.names, *layout.copied], spec.work_dir) as draft,
        context.phase("write"),
    ):
        keeper = as_durable(executor) if spec.work_dir else None
        if keeper:
            parts = [(draft, task, spec) for task in tasks]
            keeper.each(
                "write", "writing", _write_files, parts, lambda result: _are_whole(draft, result["written"])
            )
        else:
            context.each(lambda task: _write_files(None, context, draft, task, spec), tasks, "writing")
        with reporting_write_failure(spec.output):
            for name, path in layout.copied.items():
                with _new_file(draft / name) as description:
                    description.write(_description(path, itertools.chain(*tasks)))


@contextlib.contextmanager
def _new_file(path: Path) -> Iterator[BinaryIO]:
    """Open a file of the draft afresh, and sync it when the block ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)  # A worker that was taken for dead may still be writing it.
    with open_durable(path) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _description(path: Path, outputs: Iterator[_Output]) -> bytes:
    """A file that describes a data set. Under its old fingerprint, Hugging Face would serve cached rows."""
    content = path.read_bytes()
    with contextlib.suppress(ValueError, KeyError, TypeError):
        state = json.loads(content)
        digest = hashlib.sha256(str(state["_fingerprint"]).encode())
        for output in outputs:
            digest.update(output.keep.data)
        return json.dumps(state | {"_fingerprint": digest.hexdigest()[:16]}, indent=2).encode()
    return content


def _are_whole(draft: Path, sizes: dict[str, int]) -> bool:
    return all(
        (draft / name).is_file() and (draft / name).stat().st_size == size for name, size in sizes.items()
    )


def _write_files(
    folder: Path | None, context: Context, draft: Path, outputs: Sequence[_Output], spec: JobSpec
) -> Report:
    sizes, own_context = {}, Context(1, "silent", context.memory)
    with reporting_write_failure(spec.output or ""):
        for source, name, locations, bits in outputs:
            if not draft.is_dir():
                raise ResourceError(
                    f"{spec.output}: a worker cannot see its folder; put it on storage that all share"
                )
            keep = np.unpackbits(bits, count=len(locations.numbers)).view(np.bool_)
            kept = Kept([source], spec, [locations], Labels(), keep, own_context)
            with _new_file(draft / name) as file:
                write_kept(kept, format_of(source, spec)[0], file, compression_of(source))
            sizes[name] = (draft / name).stat().st_size
    for warning in own_context.warnings:
        context.warn(warning)
    return {"written": sizes}
