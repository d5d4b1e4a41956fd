"""The search for several fields, at any depths and by its own plan."""

import itertools
import random

import numpy as np
import pyarrow as pa
import pytest

from lshjoin.methods.fields import field_index
from lshjoin.methods.fields.field_index import FieldIndex
from tests.differential.string_cases import draw_fields, draw_people, field_scores, people_rows
from tests.joining import read_join, rows_of


@pytest.mark.parametrize("seed", range(12))
def test_any_depths_give_the_pairs_of_brute_force(monkeypatch, seed):
    rng, is_two_sided, has_blocks = random.Random(seed), seed % 2, seed % 3 == 0
    if seed % 4 < 2:  # The pairs of values do not fit, so that the depths are raised.
        monkeypatch.setattr(field_index, "_MIN_VALUE_PAIRS", 20)
        monkeypatch.setattr(field_index, "_MAX_VALUE_PAIRS", 20)
    fields, threshold = draw_fields(rng, is_two_sided), rng.choice([0.3, 0.5, 0.6])
    people, shelves = draw_people(rng, fields, 90), rng.choices(range(1 + 2 * has_blocks), k=90)
    table = pa.Table.from_pylist(people_rows(fields, people)).append_column("shelf", [shelves])
    sides, shift = ((table[:40], table[40:]), 40) if is_two_sided else ((table,), 0)
    pairs = (
        itertools.product(range(40), range(40, 90)) if is_two_sided else itertools.combinations(range(90), 2)
    )
    scores = field_scores(fields, people)
    expected = {
        (a, b - shift): pair_scores
        for a, b in pairs
        if shelves[a] == shelves[b] and (pair_scores := scores(a, b))[0] > threshold - 1e-9
    }
    job = read_join(*sides, fields=fields, threshold=threshold, block_by="shelf" if has_blocks else None)
    assert expected
    for _ in range(5):
        depths = [
            rng.choice([1.0, 0.0] if field["measure"] == "equal" else [1.0, 0.9, 0.5, 0.25, 0.0])
            for field in fields
        ]
        rows = rows_of(job, FieldIndex(tuple(depths)), sort=True)
        assert [row[:2] for row in rows] == sorted(expected), depths
        assert np.allclose([row[2:] for row in rows], [expected[row[:2]] for row in rows], atol=1e-6, rtol=0)


def test_a_field_that_nearly_everyone_shares_is_not_searched():
    rng, count = np.random.default_rng(0), 20_000
    names = ["".join(row) for row in rng.choice(list("abcdefghijklmnop"), (count, 9))]
    table = pa.table(
        {"name": [*names, names[0][1:]], "country": rng.choice(["nz", "fj"], count + 1, p=[0.99, 0.01])}
    )
    job = read_join(
        table, fields=["name,measure=levenshtein", "country,measure=equal,weight=3"], threshold=0.95
    )
    assert (0, count) in [row[:2] for row in rows_of(job)]
    assert job.plan.method.depths[1] == 1 and job.report()["candidates"] < count


def test_weak_fields_that_must_all_agree_leave_few_candidates():
    values = np.random.default_rng(0).integers(0, 40, (4, 5000))
    table = pa.table(dict(zip("abcd", values, strict=True)))
    job = read_join(table, fields=[f"{name},measure=equal" for name in "abcd"], threshold=0.75)
    assert 1000 > len(job.table()) > 500 and job.report()["candidates"] < 5000**2 / 2 / 40
