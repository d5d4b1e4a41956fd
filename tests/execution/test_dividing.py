"""The parts by which a job keeps to its budget, each beside a plain twin."""

import functools
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from lshjoin.data.batch import unplaced
from lshjoin.data.pairs import ScoredPairs
from lshjoin.engine import by_partitions
from lshjoin.execution.durable import SavedPairs
from lshjoin.io.huge import _most_words
from lshjoin.io.rolling import WINDOW_BYTES
from lshjoin.io.tokenise import tokenise
from lshjoin.methods.vectors.vector_scan import _reorder_rows
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.stores import corpus
from lshjoin.stores.shards.partitions import Cell, group_sides
from tests.steering import stream


@pytest.mark.parametrize("seed", range(5))
def test_the_best_partners_of_several_partitions_are_merged(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(by_partitions, "BATCH_PAIRS", 12)
    monkeypatch.setattr(by_partitions, "_MIN_MERGED", 1)
    rng, found, partners = np.random.default_rng(seed), [], {}
    for number, count in enumerate([0, *rng.integers(1, 200, 3)]):
        left, right = np.divmod(np.sort(rng.choice(300, count, replace=False)).astype(np.uint32), 10)
        pairs = ScoredPairs(left, right + np.uint32(10 * number), rng.integers(4, size=count) / 4)
        (folder := tmp_path / str(number)).mkdir()
        found.append(SavedPairs.write(folder, [pairs]))
        for one, other, score in zip(*pairs, strict=True):
            partners.setdefault(one, []).extend([(-score, other)] * int(one != other))
    expected = [(one, other, -loss) for one in sorted(partners) for loss, other in sorted(partners[one])[:3]]
    merged = ScoredPairs.concatenate(by_partitions._merge_best(Context(1), found, 3).pairs)
    assert list(zip(*merged, strict=True)) == expected


@pytest.mark.parametrize(("left", "right", "groups"), [(2, 70, [1, 5]), (70, 2, [5, 1]), (16, 16, [2, 2])])
def test_a_small_side_leaves_its_room_to_the_other(left, right, groups):
    sides = [(Cell(None, 0, 1, 10, 10, 10),) * cells for cells in (left, right)]
    grouped = group_sides(sides, [lambda records, tokens: tokens] * 2, 160)
    assert list(map(len, grouped)) == groups
    assert [sum(side, ()) for side in grouped] == sides
    assert sum(max(map(len, side)) for side in grouped) <= 16


def test_rows_are_reordered_in_place():
    rng = np.random.default_rng(0)
    for count in (1, 2, 7, 300):
        rows, order = rng.random((count, 5), np.float32), rng.permutation(count).astype(np.uint32)
        expected = rows[order]
        _reorder_rows(rows, order, np.empty(5, np.float32))
        assert np.array_equal(rows, expected)


def _keys(texts, **options):
    return tokenise(pa.array(texts), ReadOptions(rolls_keys=True, **options), unplaced(len(texts))).keys


@pytest.mark.parametrize("letters", ["abAB1", "abéЖ"])
def test_a_long_text_has_the_rolling_keys_of_its_shingles(letters):
    rng = np.random.default_rng(0)
    words = ["".join(rng.choice(list(letters), size)) for size in rng.integers(1, 20, WINDOW_BYTES // 3)]
    text = "".join(
        word + gap for word, gap in zip(words, rng.choice([" ", ", ", "\n", "-"], len(words)), strict=True)
    )
    shingles = [" ".join(words[first : first + 3]) for first in range(len(words) - 2)]
    assert np.array_equal(_keys([text], tokens="words:3"), _keys(shingles, tokens="words:3"))


@pytest.mark.parametrize("keep_symbols", [False, True])
def test_the_words_of_a_text_are_no_more_than_their_bound(keep_symbols):
    rng, options = np.random.default_rng(0), {"tokens": "words", "keep_symbols": keep_symbols}
    for _ in range(50):
        text = "".join(rng.choice(list("abZ09 \n+,é中"), 30))
        assert len(_keys([text], **options)) <= _most_words(text, ReadOptions(**options))


def test_a_corpus_is_sampled_once(cli, monkeypatch):
    def counted(read, *arguments):
        samples.append(arguments)
        return read(*arguments)

    samples = []
    monkeypatch.setattr(corpus, "read_files", functools.partial(counted, corpus.read_files))
    stream()
    Path("a.txt").write_text("a b c d\na b c d\n")
    assert len(cli("join a.txt --tokens words:2 -t 0.8").rows) == len(samples) == 1
