"""The sample, the groups and the marked differences, each against a plain twin."""

import random
from collections import Counter

import numpy as np
import pytest

from lshjoin.data.pairs import ScoredPairs
from lshjoin.io.parts import Value
from lshjoin.reviewing.dedup_groups import Groups
from lshjoin.reviewing.differences import marked
from lshjoin.reviewing.score_sample import PAIRS_PER_BAND, ScoreSample
from tests.naive import tolerance

RNG = np.random.default_rng(0)
SCORES = {
    "fractions": RNG.integers(70, 101, 5000) / 100,
    "whole distances": -RNG.integers(0, 4, 5000).astype(float),
    "growing distances": -np.sort(RNG.exponential(300, 5000)).round(2),
    "percentages": RNG.uniform(85, 100, 5000).round(1),
    "one score": np.full(5000, 0.0),
}


def pairs_with(scores):
    numbers = np.arange(len(scores), dtype=np.uint32)
    return ScoredPairs(numbers, numbers + 1, scores)


def sample_of(pairs, parts, seed=0):
    sample = ScoreSample(seed)
    for part in parts:
        sample.add(pairs.part(part))
    return sample


@pytest.mark.parametrize("name", SCORES)
def test_each_edge_counts_the_pairs_that_reach_it_whatever_their_order(name):
    scores, pairs = SCORES[name], pairs_with(SCORES[name])
    sample = sample_of(pairs, np.array_split(np.arange(5000), 40))
    bars, bands = sample.bars(), sample.bands()
    assert len(bars) <= 101 and len(bands) <= 11 and bars[0].pairs and bars[-1].pairs
    for place, bar in enumerate(bars):
        assert sum(later.pairs for later in bars[place:]) == (scores >= bar.low).sum()
    for band in bands:
        assert len(band.sample.left) == min(band.pairs, PAIRS_PER_BAND)
        assert band.low <= band.sample.scores.min() <= band.sample.scores.max() < band.high
    shuffled = sample_of(pairs, [RNG.permutation(5000)]).bands()
    assert [band.sample.left.tolist() for band in bands] == [band.sample.left.tolist() for band in shuffled]


def test_each_pair_of_a_band_is_as_likely_to_be_drawn():
    """The first half of the pairs share one score, and the second half is spread over many."""
    pairs, seeds = (
        pairs_with(np.concatenate((np.full(40, 0.51), np.linspace(0.52, 0.549, 40), [1]))),
        range(150),
    )
    drawn = np.concatenate([sample_of(pairs, [slice(None)], seed).bands()[0].sample.left for seed in seeds])
    assert abs((drawn < 40).mean() - 0.5) < tolerance(0.5, len(drawn)) and len(set(drawn)) == 80


def test_groups_match_a_counter():
    kept = (RNG.pareto(1, 3000) * 3).astype(np.uint32) % 900
    links, groups = ScoredPairs(np.arange(1000, 4000, dtype=np.uint32), kept, RNG.random(3000)), Groups(4000)
    for part in np.array_split(np.arange(3000), 7):
        groups.add(links.part(part))
    sizes = Counter(kept.tolist())
    for least, most, count, dropped in groups.size_classes():
        in_class = [size for size in sizes.values() if least <= size <= most]
        assert (count, dropped) == (len(in_class), sum(in_class))
    largest, counts = groups.largest()
    assert counts == [size for _, size in sizes.most_common(10)]
    assert largest.scores.tolist() == [links.scores[kept == group].min() for group in largest.right]
    assert (links.scores[largest.left - 1000] == largest.scores).all()


FOX = "quick brown fox jumps over the lazy dog near the river"


def differences(one, other, form="text", room=1000):
    sides = marked(Value("", one, form), Value("", other, form), room)
    return [[text for role, text in side if role == "differs"] for side in sides]


@pytest.mark.parametrize(
    ("one", "other", "form", "expected"),
    [
        ("Jon Smith", "JOHN Smith", "text", [[], ["H"]]),
        ("Asuman Dogac", "Matthias Jarke", "text", [["Asuman Dogac"], ["Matthias Jarke"]]),
        ("b a c", "d c  b", "tokens", [["a"], ["d"]]),
        ("مرحبا بالعالم الجميل", "مرحبا بالعالم الكبير", "text", [["الجميل"], ["الكبير"]]),
        ("今日は晴れです", "今日は雨です", "text", [["晴れ"], ["雨"]]),
        ("0.1, 0.2", "0.1, 0.3", "numbers", [[], []]),
        ("", "a", "text", [[], ["a"]]),
        (f"the {FOX}", FOX, "text", [["the"], []]),
        (f"Sony {FOX}", f"{FOX} Sony", "text", [["Sony"], ["Sony"]]),
        ("caf\u00e9 noir", "cafe\u0301 noir", "text", [[], []]),
    ],
)
def test_what_is_marked(one, other, form, expected):
    assert differences(one, other, form) == expected


@pytest.mark.parametrize("words", [300, 5000, 200_000])
def test_a_long_text_shows_where_it_differs(words):
    rng = random.Random(words)
    one = [f"w{rng.randrange(500)}" for _ in range(words)]
    other = [
        *one[: words // 2],
        "FIRST",
        *one[words // 2 : words // 2 + 99],
        "SECOND",
        *one[words // 2 + 100 :],
    ]
    assert [text.strip() for text in differences(" ".join(one), " ".join(other))[1]] == ["FIRST", "SECOND"]


def test_edits_that_lie_close_together_in_a_long_text_are_marked_alone():
    one = [f"w{place}" for place in range(900)]
    other = ["new" if place % 4 == 3 else word for place, word in enumerate(one)]
    assert set(differences(" ".join(one), " ".join(other))[1]) == {"new"}


@pytest.mark.parametrize("seed", range(30))
def test_a_value_is_whole_if_it_has_room_and_otherwise_short(seed):
    rng = random.Random(seed)
    one, other = ("".join(rng.choices("ab ,é\n語", k=rng.choice([5, 90, 700, 60_000]))) for _ in range(2))
    for form in ("text", "tokens"):
        for text, pieces in zip(
            (one, other), marked(Value("", one, form), Value("", other, form), 800), strict=True
        ):
            shown = "".join(piece for _, piece in pieces)
            assert shown == text if len(text) <= 800 else len(shown) < 1400 and len(pieces) < 80
