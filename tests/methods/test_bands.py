import itertools

import numpy as np
import pytest

from lshjoin.methods.hashing.banding import Banding, fewest_bands
from lshjoin.methods.hashing.buckets import band_masks, search_buckets
from lshjoin.methods.hashing.sketch_filter import FilterLimits, make_filter
from lshjoin.sketches.packed import pack
from tests.naive import tolerance


@pytest.mark.parametrize("right_start", [-1, 40])
@pytest.mark.parametrize(("hash_bits", "hashes", "rows"), [(1, 512, 7), (8, 64, 3), (16, 320, 2)])
def test_buckets_match_comparing_every_pair(hash_bits, hashes, rows, right_start):
    rng = np.random.default_rng(hashes)
    values = rng.integers(0, 2 if hash_bits == 1 else 4, (150, hashes), np.uint16)
    sketches = pack(
        np.packbits(values, axis=1, bitorder="little").view(np.uint64) if hash_bits == 1 else values,
        hash_bits,
    )
    members = Banding(20, rows, hashes).members(seed=3)
    limits = FilterLimits(min(hashes, 256) // 2, hashes // 2 - 3, 0)

    def expected(a, b):
        differing = (values[a] ^ values[b]) & 1
        passes = differing[:256].sum() <= limits.head and differing.sum() <= limits.whole
        return (
            (right_start < 0 or a < right_start <= b)
            and passes
            and (values[a] == values[b])[members].all(axis=1).any()
        )

    search = search_buckets(band_masks(sketches, members), make_filter(sketches.bits, limits), right_start)
    found = [
        pair
        for item in search.work_items
        for part in search.candidates(item)
        for pair in zip(*part.pairs, strict=True)
    ]
    assert len(found) > 100
    assert sorted(found) == [pair for pair in itertools.combinations(range(150), 2) if expected(*pair)]


def test_independent_bands_follow_the_textbook():
    assert Banding(100, 4).miss(0.5) == pytest.approx(0.00157, abs=5e-6)


def test_pooled_miss_matches_a_simulation():
    rng, banding, trials = np.random.default_rng(0), Banding(12, 3, 16), 6000
    missed = sum(
        not (rng.random(16) < 0.5)[banding.members(seed)].all(axis=1).any() for seed in range(trials)
    )
    assert abs(missed / trials - banding.miss(0.5)) < tolerance(banding.miss(0.5), trials)
    assert banding.miss(0.5) > Banding(12, 3).miss(0.5) + 2 * tolerance(0.3, trials)


@pytest.mark.parametrize("pool", [None, 128, 512])
@pytest.mark.parametrize(("probability", "rows"), [(0.3, 1), (0.5, 4), (0.75, 12), (0.99, 3), (1.0, 8)])
def test_fewest_bands_is_the_least_that_fits(probability, rows, pool):
    banding = fewest_bands(probability, rows, pool, 0.007)
    assert banding.miss(probability) <= 0.007 < Banding(banding.bands - 1, rows, pool).miss(probability)


def test_no_banding_for_a_pool_that_is_too_small():
    assert fewest_bands(0.02, 2, 64, 0.007) is None
