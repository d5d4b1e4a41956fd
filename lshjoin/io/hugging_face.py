"""Which Arrow files of a Hugging Face data set hold its records. The others are caches that repeat them."""

import json
import posixpath
import re
from collections.abc import Callable, Sequence
from typing import Any

from lshjoin.errors import InputError
from lshjoin.storage.location import Location, locate

DESCRIPTIONS = ("state.json", "dataset_info.json", "dataset_dict.json")
_CACHE_NAME = re.compile(r"cache-.*\.arrow")


def listed_splits(folder: str) -> list[str]:
    """The splits that `save_to_disk` wrote below a folder. Any other folder has none."""
    splits = _listed_in(locate(folder) / "dataset_dict.json", lambda content: content["splits"])
    for split in splits:
        if not (locate(folder) / split / "state.json").exists():
            raise InputError(f"{folder}: its split {split!r} is missing; save the data set again")
    return splits


def listed_shards(folder: str) -> list[str]:
    """The paths of the shards that `save_to_disk` wrote in a folder. Any other folder has none."""
    return [f"{folder}/{name}" for name in _listed_in(locate(folder) / "state.json", _data_files_of_state)]


def without_caches(paths: Sequence[str]) -> list[str]:
    """The paths, without the Arrow files that repeat the records of others among them.

    Those are the files that their data set does not list. A cache that comes without its data set stays.
    """
    by_folder: dict[str, list[str]] = {}
    for path in paths:
        if path.endswith(".arrow"):
            by_folder.setdefault(locate(path).parent.normalised().path, []).append(path)
    caches = set()
    for folder, files in by_folder.items():
        if len(unlisted := _unlisted(folder, files)) < len(files):
            caches.update(unlisted)
    return [path for path in paths if path not in caches]


def _unlisted(folder: str, files: Sequence[str]) -> list[str]:
    """Those of a folder's Arrow `files` that are not shards of its data set."""
    if len(files) < 2:
        return []
    if shards := {posixpath.basename(path) for path in listed_shards(folder)}:
        return [path for path in files if posixpath.basename(path) not in shards]
    # `load_dataset` keeps a data set without a list of its shards, and `map` puts its results beside them.
    if (locate(folder) / "dataset_info.json").stamp():
        return [path for path in files if _CACHE_NAME.fullmatch(posixpath.basename(path))]
    return []


def _listed_in(path: Location, names_of: Callable[[Any], Sequence[str]]) -> list[str]:
    """The names that one of Hugging Face's JSON files lists. A file of another program lists none."""
    try:
        names = list(names_of(json.loads(path.read_bytes())))
    except (FileNotFoundError, KeyError, TypeError):
        return []
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: cannot be read ({error}); save the data set again") from None
    if not all(isinstance(name, str) and re.fullmatch(r"[^/\0]*[^/\0.][^/\0]*", name) for name in names):
        raise InputError(f"{path}: lists something other than the files beside it; save the data set again")
    return names


def _data_files_of_state(state: dict[str, Any]) -> list[str]:
    """The names of the shards that the content of a `state.json` lists."""
    names = [entry["filename"] for entry in state["_data_files"]]
    if state.get("_indices_data_files"):
        raise ValueError("it selects rows by a file of indices")
    return names
