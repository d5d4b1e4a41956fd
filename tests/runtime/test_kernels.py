"""How kernels take their arguments, and which stored code they trust."""

import os
import sys
from typing import NamedTuple

import numpy as np
import pytest

from lshjoin.runtime.compiling import cache
from lshjoin.runtime.compiling.cache import CacheEntry
from lshjoin.runtime.jit import helper, kernel, read_only

STEP = 1


class Table(NamedTuple):
    cells: np.ndarray
    scale: tuple[float, bool]


@helper
def stepped(number):
    return number + STEP


@kernel
def mixed(table, found, place, word):
    factor, is_negated = table.scale
    found[place] = table.cells[1, 2] * (-factor if is_negated else factor)
    return stepped(place), word, found[place], is_negated, table.cells.shape[0]


def arguments(**changes):
    table = Table(read_only(np.arange(6, dtype=np.int16).reshape(2, 3)), (0.5, True))
    return (
        {"table": table, "found": np.zeros(3), "place": 2, "word": np.uint64(2**64 - 1)} | changes
    ).values()


def test_arguments_and_results_keep_their_values_and_references():
    given = list(arguments())
    counts = list(map(sys.getrefcount, (given[0], given[1], given[0].cells)))
    result = mixed(*given)
    assert result == (3, 2**64 - 1, -2.5, True, 2) and given[1].tolist() == [0, 0, -2.5]
    assert list(map(type, result)) == [int, int, float, bool, int] and sys.getrefcount(result) == 2
    assert list(map(sys.getrefcount, (given[0], given[1], given[0].cells))) == counts
    writable = Table(np.ones((3, 3), np.int16).view(np.recarray), (2, np.False_))
    assert mixed(*arguments(table=writable, place=np.uint8(0), word=7)) == (1, 7, 2.0, False, 3)


@pytest.mark.parametrize(
    "changes",
    [
        {"found": np.zeros(3, np.float32)},
        {"found": np.zeros(3, np.int64)},
        {"found": np.zeros(3, np.dtype(float).newbyteorder())},
        {"found": np.zeros(6)[::2]},
        {"found": np.zeros((3, 1))},
        {"found": read_only(np.zeros(3))},
        {"found": [0.0] * 3},
        {"found": None},
        {"place": 1.5},
        {"place": 2**63},
        {"table": None},
        {"table": (np.ones((3, 3), np.int16),)},
        {"table": Table(np.ones((3, 3), np.int16).T, (0.5, True))},
        {"table": Table(np.ones((3, 3), np.int16), ("0.5", True))},
        {"further": 1},
    ],
)
def test_other_types_than_those_of_the_first_call_are_refused(changes):
    mixed(*arguments())
    with pytest.raises(TypeError, match="mixed was compiled for"):
        mixed(*arguments(**changes))


def test_the_tests_check_bounds():
    with pytest.raises(IndexError, match="mixed used an index that is out of bounds"):
        mixed(*arguments(place=3))


def following(number):
    return stepped(number)


def test_an_entry_is_named_after_the_constants_of_its_helpers(monkeypatch):
    before = CacheEntry(following, ["int64"]).name
    assert before == CacheEntry(following, ["int64"]).name != CacheEntry(following, ["uint64"]).name
    monkeypatch.setitem(globals(), "STEP", 2)
    assert CacheEntry(following, ["int64"]).name != before


def _renamed(path, other):
    path.write_bytes(other.read_bytes())


def _linked(path, other):
    path.rename(other)
    path.symlink_to(other)


def _piped(path, other):
    path.unlink()
    os.mkfifo(path)


def _given_away(path, other):
    if os.getuid():
        pytest.skip("Only root can give a file away.")
    os.chown(path, 12345, 12345)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path, other: path.write_bytes(b""),
        lambda path, other: path.write_bytes(path.read_bytes()[:-1]),
        lambda path, other: path.write_bytes(path.read_bytes().replace(b"following", b"followinG")),
        _renamed,
        _linked,
        _piped,
        _given_away,
    ],
)
def test_a_damaged_or_foreign_entry_is_compiled_again(spoil, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_root", lambda: tmp_path)
    entry, other = CacheEntry(following, ["int64"]), CacheEntry(following, ["float64"])
    assert entry.fill() == entry.read() and other.fill()
    spoil(tmp_path / entry.name, tmp_path / other.name)
    assert entry.read() is None
    assert kernel(following)(1) == 2 and entry.read()
