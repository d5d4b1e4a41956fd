"""The scores of strings, against plain twins and against RapidFuzz."""

import itertools
import random
from fractions import Fraction

import pytest
from rapidfuzz.distance import OSA, Hamming, Indel, JaroWinkler, Levenshtein

import lshjoin
from tests.naive_strings import EDIT_MEASURES, STRING_MEASURES, edits, random_strings, similarity

PEERS = {"levenshtein": Levenshtein, "osa": OSA, "indel": Indel, "jaro-winkler": JaroWinkler}


def scores_of(table):
    return {(a, b): value for a, b, value in zip(*table.to_pydict().values(), strict=True)}


def all_pairs(strings, score):
    return {
        (a, b): score(one, other) for (a, one), (b, other) in itertools.combinations(enumerate(strings), 2)
    }


@pytest.mark.parametrize("measure", STRING_MEASURES)
def test_short_strings_get_the_twins_scores_and_the_threshold_is_exact(measure):
    strings = random_strings(random.Random(0), 70, "abcя😀 ")
    exact = all_pairs(strings, lambda one, other: similarity(measure, one, other))
    for bound in random.Random(0).sample(sorted(set(exact.values()) - {0, 1}), 5):
        for threshold in (bound, bound + Fraction(1, 10**30)):
            expected = {pair: float(value) for pair, value in exact.items() if value >= threshold}
            assert scores_of(lshjoin.join(strings, threshold, measure=measure)) == expected


@pytest.mark.parametrize("measure", EDIT_MEASURES)
@pytest.mark.parametrize("radius", [0, 2, 2.5, 1000])
def test_a_radius_counts_the_twins_edits(measure, radius):
    strings = random_strings(random.Random(1), 50)
    exact = all_pairs(strings, lambda one, other: edits(measure, one, other))
    found = lshjoin.join(strings, measure=measure, radius=radius)
    assert found.column_names[2] == "distance"
    assert scores_of(found) == {pair: value for pair, value in exact.items() if value <= radius} != {}


@pytest.mark.parametrize("measure", STRING_MEASURES)
@pytest.mark.parametrize(
    ("lengths", "most"), [((1, 20), 3), ((58, 70), 6), ((120, 135), 25), ((250, 700), 90)]
)
@pytest.mark.parametrize("alphabet", ["ab", "abcdefghij漢字"])
def test_strings_of_any_length_get_the_scores_of_rapidfuzz(measure, lengths, most, alphabet):
    strings = random_strings(random.Random(most), 70, alphabet, lengths, most)
    exact = all_pairs(strings, PEERS[measure].normalized_similarity)
    for threshold in (0.0123, 0.70123, 0.90123):
        expected = {pair: value for pair, value in exact.items() if value >= threshold}
        assert scores_of(lshjoin.join(strings, threshold, measure=measure)) == pytest.approx(
            expected, abs=1e-12
        )
        assert expected


@pytest.mark.parametrize("lengths", [(1, 6), (64, 65), (300, 301)])
@pytest.mark.parametrize("radius", [0, 2, 2.5, 1000])
def test_hamming_counts_the_positions_that_rapidfuzz_does_and_needs_equal_lengths(lengths, radius):
    strings = random_strings(random.Random(2), 80, "abя😀", lengths)
    exact = all_pairs(strings, lambda one, other: len(one) == len(other) and (Hamming.distance(one, other),))
    found = lshjoin.join(strings, measure="hamming", kind="string", radius=radius)
    assert (
        scores_of(found)
        == {pair: value[0] for pair, value in exact.items() if value and value[0] <= radius}
        != {}
    )


def test_strings_are_normalised_but_keep_their_symbols_and_spaces():
    strings = [
        "Straße",
        "STRASSE",
        "ｓｔｒａｓｓｅ",
        "strasse.",
        " strasse",
        "",
        None,
        "é",
        "e\u0301",
        "e",
        "E\u200d",
    ]
    copies = scores_of(lshjoin.join(strings, measure="levenshtein", radius=0))
    assert copies.keys() == {(0, 1), (0, 2), (1, 2), (7, 8)}
    assert (7, 9) in scores_of(lshjoin.join(strings, 1, measure="osa", fold_accents=True))
    assert scores_of(lshjoin.join(strings, 1, measure="indel", keep_case=True)).keys() == {(7, 8)}
    assert not {5, 6} & {*itertools.chain(*scores_of(lshjoin.join(strings, measure="osa", radius=99)))}


def test_the_longest_strings_are_compared_and_longer_ones_refused():
    longest = "".join(map(chr, range(0x4E00, 0x4E00 + 10_000)))
    assert scores_of(lshjoin.join([longest, longest[1:]], measure="osa", radius=1)) == {(0, 1): 1}
    for text in (longest + "a", "a" * 10**6):
        with pytest.raises(lshjoin.InputError, match="row 1: is over the limit of 10,000 characters"):
            lshjoin.join(["a", text], 0.5, measure="indel")
    with pytest.warns(UserWarning, match="skipped 1 bad record"):
        assert len(lshjoin.join(["a", "a" * 10**5, "a"], 0.5, measure="indel", on_error="skip")) == 1
