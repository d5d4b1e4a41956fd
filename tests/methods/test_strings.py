"""The methods for strings, on so many that their keys and floors matter."""

import random

import numpy as np
import pyarrow as pa
import pytest
from rapidfuzz.process import cdist

import lshjoin
from lshjoin.methods.strings import segments
from lshjoin.methods.strings.count_scan import CountScan
from lshjoin.methods.strings.grams import GramIndex
from lshjoin.methods.strings.segments import SegmentIndex
from tests.joining import read_join, rows_of
from tests.measures.test_strings import PEERS
from tests.naive_strings import EDIT_MEASURES, STRING_MEASURES, edits, misspelled, random_strings

BOUNDS = [{"radius": 1}, {"radius": 2}, {"radius": 4}, {"threshold": 0.7501}]


@pytest.mark.parametrize("measure", EDIT_MEASURES)
@pytest.mark.parametrize("bound", BOUNDS, ids=str)
@pytest.mark.parametrize("left_records", [None, 200, 500])
def test_every_variant_finds_the_pairs_of_rapidfuzz(monkeypatch, measure, bound, left_records):
    monkeypatch.setattr(segments, "_STRINGS_PER_LOOKUP", 0)
    rng = random.Random(left_records)
    strings = random_strings(rng, 600, "abcd", (1, 18)) + random_strings(rng, 100, "abcdefgh", (60, 70), 8)
    rng.shuffle(strings)
    shelves = np.array(rng.choices(range(1 + (left_records == 200)), k=len(strings)))
    if "radius" in bound:
        is_pair = cdist(strings, strings, scorer=PEERS[measure].distance) <= bound["radius"]
    else:
        is_pair = cdist(strings, strings, scorer=PEERS[measure].normalized_similarity) >= bound["threshold"]
    is_pair &= shelves[:, None] == shelves
    expected = np.argwhere(
        is_pair[:left_records, left_records:] if left_records else np.triu(is_pair, 1)
    ).tolist()
    table = pa.table({"text": strings, "shelf": shelves})
    sides = (table[:left_records], table[left_records:]) if left_records else (table,)
    job = read_join(*sides, measure=measure, block_by="shelf" if shelves.any() else None, **bound)
    assert len(expected) > 20
    for method in (SegmentIndex(1), SegmentIndex(2), SegmentIndex(3), CountScan(), GramIndex(1)):
        assert [list(row[:2]) for row in rows_of(job, method, sort=True)] == expected, method


@pytest.mark.parametrize("radius", [1, 2, 4])
@pytest.mark.parametrize("left_records", [None, 100])
def test_every_variant_finds_the_strings_that_differ_in_few_positions(monkeypatch, radius, left_records):
    monkeypatch.setattr(segments, "_STRINGS_PER_LOOKUP", 0)
    strings = random_strings(rng := random.Random(radius), 300, "abcd", (4, 12))
    rng.shuffle(strings)
    is_pair = np.array([[edits("hamming", one, other) <= radius for other in strings] for one in strings])
    expected = np.argwhere(
        is_pair[:left_records, left_records:] if left_records else np.triu(is_pair, 1)
    ).tolist()
    sides = (strings[:left_records], strings[left_records:]) if left_records else (strings,)
    job = read_join(*sides, measure="hamming", kind="string", radius=radius)
    assert len(expected) > 20
    for method in (SegmentIndex(1), SegmentIndex(2), SegmentIndex(3), CountScan(), GramIndex(1)):
        assert [list(row[:2]) for row in rows_of(job, method, sort=True)] == expected, method


@pytest.mark.parametrize("measure", STRING_MEASURES)
@pytest.mark.parametrize(
    ("count", "lengths", "top_k"), [(500, (2, 14), 3), (60, (240, 400), 2), (300, (2, 9), 280)]
)
def test_the_best_partners_are_those_of_rapidfuzz(measure, count, lengths, top_k):
    strings = random_strings(random.Random(0), count, "abcdefgh", lengths)
    scores = cdist(strings, strings, scorer=PEERS[measure].normalized_similarity, dtype=np.float64).round(12)
    np.fill_diagonal(scores, 0)
    best = np.argsort(-scores, axis=1, kind="stable")[:, :top_k]
    expected = [(a, b) for a, row in enumerate(best.tolist()) for b in row if scores[a, b] > 0]
    found = lshjoin.join(strings, measure=measure, top_k=top_k)
    assert list(zip(found["left"].to_pylist(), found["right"].to_pylist(), strict=True)) == expected


def test_many_short_strings_are_indexed_and_not_scanned():
    strings = ["".join(row) for row in np.random.default_rng(0).choice(list("acgt"), (30_000, 16))]
    job = read_join(strings, measure="levenshtein", radius=2)
    job.table()
    assert isinstance(job.plan.method, SegmentIndex) and job.report()["candidates"] < 10 * len(strings)


def long_strings(rng, count, alphabet, lengths):
    """Strings of which half have an earlier one with an edit in up to a seventh of its places."""
    strings = []
    while len(strings) < count:
        text = "".join(rng.choices(alphabet, k=rng.randint(*lengths)))
        strings += [text, misspelled(rng, text, alphabet, len(text) // 7)]
    return strings


@pytest.mark.parametrize("measure", EDIT_MEASURES)
@pytest.mark.parametrize("bound", [{"radius": 30}, {"threshold": 0.9001}], ids=str)
@pytest.mark.parametrize("is_two_sided", [False, True])
def test_grams_find_long_strings_however_far_their_parts_have_moved(measure, bound, is_two_sided):
    strings = long_strings(rng := random.Random(1), 60, "acgt", (20, 900))
    for text in strings[:20]:  # These spend all their edits on moving the whole string.
        moved = bound.get("radius") or len(text) // 11
        strings += [
            "x" * moved + text,
            text[moved // 2 :] + "x" * (moved // 2),
            text[moved:] or "a",
            text * 2,
        ]
    rng.shuffle(strings)
    left, right = (strings[::2], strings[1::2]) if is_two_sided else (strings, None)
    if "radius" in bound:
        is_pair = cdist(left, right or left, scorer=PEERS[measure].distance) <= bound["radius"]
    else:
        is_pair = (
            cdist(left, right or left, scorer=PEERS[measure].normalized_similarity) >= bound["threshold"]
        )
    found = rows_of(read_join(left, right, measure=measure, **bound), GramIndex(1), sort=True)
    assert [list(row[:2]) for row in found] == np.argwhere(np.triu(is_pair, -1000 if right else 1)).tolist()
    assert len(found) > 20


@pytest.mark.parametrize("alphabet", ["acgt", "abcdefghijklmnopqrstuvwxyz"])
def test_unrelated_long_strings_are_not_verified(alphabet):
    strings = long_strings(random.Random(0), 200, alphabet, (2000, 2000))
    job = read_join(strings, measure="levenshtein", threshold=0.9)
    assert 50 < len(job.table()) <= job.report()["verified"] < len(strings)
