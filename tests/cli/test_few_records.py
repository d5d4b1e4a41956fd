"""Sides of no, one or two records go through the stages and through an index as larger ones do."""

import itertools
from pathlib import Path

import numpy as np
import pytest

JOBS = {"sets": ("sets", "-m jaccard", "-t 0.8"), "vectors": ("npy", "-m cosine", "-t 0.8")}


def write_copies(name, count):
    if name.endswith(".npy"):
        np.save(name, np.tile(np.float32([1, 2, 3.5]), (count, 1)))
    else:
        Path(name).write_text("red shoe with laces\n" * count)


def pairs(finished):
    return sorted((int(left), int(right)) for left, right, *_ in finished.rows)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize(("left", "right"), [(1, 1), (0, 1), (1, 0), (1, 2)])
def test_each_left_record_pairs_with_each_copy_on_the_right(cli, job, left, right):
    suffix, measure, bound = JOBS[job]
    for name, count in (("a", left), ("b", right)):
        write_copies(f"{name}.{suffix}", count)
        cli(f"sketch {name}.{suffix} {measure} -o {name}.parquet")
    expected = list(itertools.product(range(left), range(right)))
    cli(f"sketch a.{suffix} --right b.{suffix} {measure} -o both.parquet")
    cli(f"candidates a.parquet --right b.parquet {bound} -o candidates.parquet")
    for sketches in ("both.parquet", "a.parquet --right b.parquet"):
        assert pairs(cli(f"prune candidates.parquet --sketch {sketches}")) == expected
    cli(f"index b.{suffix} {measure} {bound} --method lsh -o b.index")
    assert pairs(cli(f"query b.index a.{suffix}")) == expected
