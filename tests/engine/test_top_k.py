import random
from collections import defaultdict
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lshjoin.engine import near_copies
from lshjoin.methods.strings.count_scan import CountScan
from lshjoin.options.choices import MIN_THRESHOLD
from tests.joining import make_join, read_join, rows_of
from tests.naive import SET_SCORES, as_dicts, planted_rows, random_rows, score, tolerance
from tests.naive_strings import misspelled


def plain_top_k(measure, left, right, threshold, top_k):
    rows = []
    for number, record in enumerate(as_dicts(left)):
        scores = [
            (score(measure, record, other), place)
            for place, other in enumerate(as_dicts(left if right is None else right))
        ]
        passing = [
            (-value, place)
            for value, place in scores
            if value >= threshold and (right is not None or place != number)
        ]
        rows += [(number, place, float(-value)) for value, place in sorted(passing)[:top_k]]
    return rows


sets = st.lists(st.frozensets(st.integers(0, 9)), max_size=12)


@settings(max_examples=200)
@given(
    st.sampled_from(sorted(SET_SCORES)),
    sets,
    st.none() | sets,
    st.sampled_from([MIN_THRESHOLD, Fraction(1, 2), Fraction(1)]),
    st.integers(1, 5),
)
def test_sets_match_brute_force_ties_included(measure, left, right, threshold, top_k):
    found = rows_of(make_join(left, threshold, measure, right, top_k=top_k, recall=1))
    assert found == plain_top_k(measure, left, right, threshold, top_k)


@pytest.mark.parametrize("threshold", [MIN_THRESHOLD, Fraction(4001, 10000)])
@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("measure", ["cosine", "weighted-jaccard"])
def test_weighted_scores_match_brute_force(measure, sides, threshold):
    rows = random_rows(4, 120, weighted=True)
    left, right = (rows, None) if sides == 1 else (rows[::2], rows[1::2])
    found = rows_of(make_join(left, threshold, measure, right, top_k=7, recall=1))
    expected = plain_top_k(measure, left, right, threshold, 7)
    assert [row[0] for row in found] == [row[0] for row in expected]
    assert [row[2] for row in found] == pytest.approx([row[2] for row in expected], abs=1e-6)
    assert [score(measure, left[a], (right or left)[b]) for a, b, _ in found] == pytest.approx(
        [row[2] for row in found], abs=1e-6
    )
    assert len({row[:2] for row in found}) == len(found)


def test_each_true_partner_is_found_with_the_stated_recall():
    pairs = 10_000
    job = make_join(planted_rows(pairs, 8, 1), "0.6", top_k=1, method="lsh", recall=0.8)
    partners = defaultdict(list)
    for left, right, _ in rows_of(job):
        partners[left].append(right)
    assert all(found == [left ^ 1] for left, found in partners.items())
    guaranteed = job.report()["guaranteed_recall"]
    assert 0.8 <= guaranteed <= len(partners) / (2 * pairs) + tolerance(guaranteed, pairs)


def test_records_with_close_partners_leave_before_the_distant_pairs_are_listed():
    rows = [
        [*range(30), *range(100 * (number // 2 + 1), 100 * (number // 2 + 1) + 40), 10**6 + number]
        for number in range(2000)
    ]
    job = make_join(rows, "0.1", top_k=1, recall=1)
    assert [row[:2] for row in rows_of(job)] == [(number, number ^ 1) for number in range(2000)]
    assert job.report()["verified"] < 10 * len(rows)  # every pair reaches 0.1


def serial(number):
    return [*range(20), 100 + number]


def swapped(number):
    """One of 20 tokens gives way to one that two other records have too."""
    return [*range(number % 20), *range(number % 20 + 1, 20), 100 + number // 3]


@pytest.mark.parametrize("measure", ["jaccard", "containment", "cosine", "weighted-jaccard"])
@pytest.mark.parametrize("near_copy", [serial, swapped])
@pytest.mark.parametrize("sides", [1, 2])
def test_a_small_crowd_matches_brute_force_ties_included(monkeypatch, measure, near_copy, sides):
    monkeypatch.setattr(near_copies, "_MIN_PAIRS", 1)
    rng = random.Random(sides)
    left, right = ([near_copy(rng.randrange(150)) for _ in range(90)] + random_rows(1, 20) for _ in range(2))
    right = right if sides == 2 else None
    found = rows_of(make_join(left, Fraction(1, 10), measure, right, top_k=3, recall=1))
    expected = plain_top_k(measure, left, right, Fraction(1, 10), 3)
    assert [row[:2] for row in found if row[0] < 90] == [row[:2] for row in expected if row[0] < 90]
    assert [row[2] for row in found] == pytest.approx([row[2] for row in expected], abs=1e-6)


@pytest.mark.parametrize(
    ("near_copy", "measure", "sides"),
    [(serial, "jaccard", 1), (serial, "cosine", 1), (serial, "cosine", 2), (swapped, "jaccard", 1)],
)
def test_the_pairs_of_a_crowd_are_not_verified(near_copy, measure, sides):
    rows = list(map(near_copy, range(6000)))
    job = make_join(rows, MIN_THRESHOLD, measure, rows if sides == 2 else None, top_k=3)
    assert len(job.table()) == 3 * len(rows) and job.report()["verified"] < 200 * len(rows)


def test_misspelled_copies_are_kept_from_the_scan_that_would_score_all_their_pairs(monkeypatch):
    passes, scan = [], CountScan.top_k

    def counted(self, strings, *others):
        passes.append(strings.right_start)
        return scan(self, strings, *others)

    monkeypatch.setattr(CountScan, "top_k", counted)
    rng, text = random.Random(0), "the quick brown fox jumps over the lazy dog"
    job = read_join([misspelled(rng, text, text, 3) for _ in range(6000)], measure="levenshtein", top_k=3)
    assert len(job.table()) == 3 * 6000 and job.report()["verified"] < 200 * 6000
    assert sum(passes) < 100


@pytest.mark.filterwarnings("ignore:.*cannot reach")
@pytest.mark.parametrize(("threshold", "partners"), [(0.5, [1, 2, 0, 2, 0, 1, 0, 1]), (0.6, [])])
def test_identical_records_that_lack_a_field_are_searched_once(threshold, partners):
    people = [{"name": "Bo Ek", "city": None}] * 3000 + [{"name": "Al", "city": "Rome"}]
    job = read_join(people, fields=["name,measure=osa", "city,measure=osa"], threshold=threshold, top_k=2)
    table = job.table()
    assert table["right"].to_pylist()[:8] == partners and set(table["similarity"].to_pylist()) <= {0.5}
    assert job.report()["verified"] < 10
