"""Pairs on the threshold match as the binomial law says, whatever the length and the weights of their records.

Every guarantee is computed from that law. `make fuzz` raises LSHJOIN_FUZZ_ROUNDS, and with it the number of seeds.
"""

import functools
import math

import numpy as np
import pytest
from scipy import sparse, stats

import lshjoin
from lshjoin.methods.hashing.filters import shared_filter_chance
from lshjoin.runtime.mixing import random_words
from lshjoin.sketches import fourier, fractional
from lshjoin.sketches.base import SketchInput
from lshjoin.sketches.bit_sampling import BitSampling
from lshjoin.sketches.folded import FoldedBits, differing_chance
from lshjoin.sketches.minhash import MinHash
from lshjoin.sketches.simhash import SimHash
from lshjoin.sketches.stable import stable_agreement, stable_family
from lshjoin.sketches.weighted_minhash import WeightedMinHash
from tests.rounds import IS_LONG, ROUNDS, long_only

HASHES = 256
FLUKE = 1e-6  # the chance that one check fails though the law holds
SIZES = [2, 30, 1000, 100_000]
SHAPES = ["flat", "skewed", "dominant"]


def seeds_for(size):
    """A long record takes far longer to hash, so it gets fewer seeds."""
    return range(max(ROUNDS // 25, 12) if size > 1000 else max(ROUNDS // 2, 64))


def most_misses(trials, loss):
    """The misses that so many trials exceed only by a fluke, if each misses with probability `loss`."""
    return stats.binom.isf(FLUKE, trials, loss)


def count_matches(make_family, left, right, seeds, hashes=HASHES):
    """For each seed, the hashes in which two vectors agree. Their nonzero coordinates are the tokens."""
    tokens = [np.flatnonzero(vector).astype(np.uint32) for vector in (left, right)]
    offsets = np.cumsum([0, *map(len, tokens)])
    weights = np.concatenate((left[tokens[0]], right[tokens[1]]))
    keys, matches = random_words(0, "tokens", len(left)), []
    for seed in seeds:
        family = make_family(hashes, seed)
        one, other = family.sketch(
            SketchInput(
                offsets[:-1], offsets[1:], np.concatenate(tokens), weights.astype(family.weight_type), keys
            )
        )
        matches.append(count_equal(one, other))
    return np.array(matches)


def count_equal(one, other):
    if one.dtype == np.uint64:
        one, other = np.unpackbits(one.view(np.uint8)), np.unpackbits(other.view(np.uint8))
    return int((one == other).sum())


def loses_too_many(matches, law, loss, hashes=HASHES):
    """Whether more pairs than the law allows fall under the floor of matches that is meant to lose `loss`."""
    floor = stats.binom.ppf(loss, hashes, law)
    return (matches < floor).sum() > most_misses(len(matches), stats.binom.cdf(floor - 1, hashes, law))


def departures(matches, law, hashes=HASHES):
    """The ways in which these counts, one for each seed, do not fit the binomial law."""
    trials, total = len(matches), stats.binom(len(matches) * hashes, law)
    spread = ((matches - matches.mean()) ** 2).sum() / (hashes * law * (1 - law))
    found = {
        "too few matches": matches.sum() < total.ppf(FLUKE),
        "too many matches": matches.sum() > total.isf(FLUKE),
        "too wide a spread": spread > stats.chi2.isf(FLUKE, trials - 1),
        "too heavy a tail": loses_too_many(matches, law, 0.01, hashes),
    }
    return {name for name, is_found in found.items() if is_found}


def shaped(size, shape):
    """Weights that are all equal, or follow Zipf's law, or are equal but for one that weighs as much as the rest."""
    weights = 1 / np.arange(1, size + 1) if shape == "skewed" else np.ones(size)
    if shape == "dominant":
        weights[0] = max(size - 1, 9)
    return weights


def weighted_pair(size, shape):
    """The second record lacks the dominant token, or else has a third of the weight of every other token."""
    left = shaped(size, shape)
    right = left.copy()
    if shape == "dominant":
        right[0] = 0
    else:
        right[::2] /= 3
    return left, right


def unit(vector):
    return vector / np.linalg.norm(vector)


def jaccard_law(similarity):
    return MinHash.narrowed_probability(similarity, 16)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("similarity", [0.1, 0.5, 0.9])
def test_minhash_follows_its_law(similarity, size):
    shared = min(math.ceil(similarity * size), size - 1)
    left, right = np.ones(size), np.ones(size)
    left[shared + 1 :: 2] = right[shared::2] = 0
    assert not departures(count_matches(MinHash, left, right, seeds_for(size)), jaccard_law(shared / size))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("shape", SHAPES)
def test_weighted_minhash_follows_its_law(shape, size):
    left, right = weighted_pair(size, shape)
    matches = count_matches(WeightedMinHash, left, right, seeds_for(size))
    assert not departures(matches, jaccard_law(right.sum() / left.sum()))


@pytest.mark.parametrize("weight", [1e-37, 1, 1e36])
def test_weighted_minhash_follows_its_law_at_any_magnitude(weight):
    left, right = np.array([1.0, 4.0]) * weight, np.array([1.25, 3.5]) * weight
    assert not departures(count_matches(WeightedMinHash, left, right, seeds_for(2)), jaccard_law(4.5 / 5.25))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("shape", SHAPES)
def test_simhash_follows_its_law(shape, size):
    left = unit(shaped(size, shape))
    # A direction across the left record, spread over all its tokens, turns it by the angle of the threshold.
    across = np.resize([1.0, -1.0], size)
    right = 0.8 * left + 0.6 * unit(across - (across @ left) * left)
    assert not departures(count_matches(SimHash, left, right, seeds_for(size)), 1 - math.acos(0.8) / math.pi)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("power", [1, 2, 0.3, 1.5])
def test_stable_hashes_follow_their_law(power, shape, size):
    if power not in (1, 2) and size > 1000 and not IS_LONG:
        size = 10_000  # These hashes take longer.
    left, right = np.ones(size), 1 + shaped(size, shape)
    radius = np.linalg.norm(right - left, power)
    family, law = (
        functools.partial(stable_family, power=power, scale=radius),
        stable_agreement(radius, power, radius),
    )
    found = departures(count_matches(family, left, right, seeds_for(size)[: 12 if power % 1 else None]), law)
    # The Cauchy table has an end, so very many small differences look shorter than they are. That loses no pair.
    assert found <= ({"too many matches"} if power < 2 and size > 1000 else set())


@pytest.mark.parametrize("power", [0.05, 0.5, 1.5])
def test_fractional_hashes_follow_their_law_far_from_the_origin(power):
    left = np.array([1e15, -3e14, 1e90])
    family = functools.partial(stable_family, power=power, scale=2 ** (1 / power))
    matches = count_matches(family, left, left + np.array([1, -1, 0]), range(12))
    # Under a tiny power, many directions are whole multiples of the period, and so hide a difference of 1.
    assert departures(matches, stable_agreement(1, power, 1)) <= (
        {"too many matches"} if power < 0.1 else set()
    )


@pytest.mark.parametrize("power", [0.1, 0.7, 1, 1.3, 2])
def test_the_stable_quantiles_have_their_characteristic_function(power):
    values = np.exp2(np.minimum(fractional._log_magnitudes(power), 900))
    for exponent in (0.05, 0.5, 2):
        assert np.cos(values * exponent ** (1 / power)).mean() == pytest.approx(
            math.exp(-exponent), abs=0.006
        )


@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_fourier_features_keep_their_least_cosine(power):
    keys, trials, loss = random_words(0, "tokens", 4000), 2000, 0.05
    ends = 2 * np.arange(1, trials + 1)
    sides = [np.tile([3.0, -1.0], trials) + shift for shift in (0, 0.5 ** (1 / power))]
    family = fourier.FourierFilters(64, 0, 0.0, power, 1.0)
    left, right = (
        family.features(SketchInput(ends - 2, ends, np.arange(4000, dtype="u4"), side, keys))
        for side in sides
    )
    cosines = (left * right).sum(axis=1)
    assert np.linalg.norm(left, axis=1) == pytest.approx(1, abs=1e-4)
    assert (
        abs(cosines.mean() - fourier.mean_cosine(1, power)) < 4.5 * cosines.std() / math.sqrt(trials) + 1e-3
    )
    assert (cosines < fourier.least_cosine(1, power, loss)).sum() <= most_misses(trials, loss)


@pytest.mark.parametrize("size", SIZES[:3])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_pair_shares_a_filter_as_often_as_the_normal_law_says(shape, size):
    left, across = unit(shaped(size, shape)), np.random.default_rng(size).normal(size=size)
    right = 0.8 * left + 0.6 * unit(across - (across @ left) * left)
    keys, tokens, ends = random_words(0, "tokens", size), np.arange(size, dtype="u4"), np.array([0, size])
    shared, filters, seeds = 0, 8192, range(12)
    for seed in seeds:
        one, other = (
            SimHash(filters, seed, level=level).sketch(
                SketchInput(ends[:1], ends[1:], tokens, vector.astype("f4"), keys)
            )
            for vector, level in ((left, 2.0), (right, 1.5))
        )
        shared += int(np.bitwise_count(one & other).sum())
    chance = stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]]).cdf([-2, -1.5])
    assert shared_filter_chance(0.8, 2, 1.5) == pytest.approx(chance, rel=2e-3)
    assert stats.binomtest(shared, filters * len(seeds), chance).pvalue > FLUKE


@pytest.mark.parametrize("size", [4, 40, 100_000])
def test_folded_bits_follow_their_law(size):
    left, right = np.ones(size), np.ones(size)
    left[: size // 4] = right[-size // 4 :] = 0
    family = functools.partial(FoldedBits, rate=0.7 / (0.75 * size))
    assert not departures(
        count_matches(family, left, right, seeds_for(size)), 1 - differing_chance(0.7, 1, 0.5)
    )


@pytest.mark.parametrize("size", SIZES)
def test_parities_follow_their_law(size):
    distance = size // 2
    left, right = np.ones(size), np.arange(size) >= distance
    matches = count_matches(
        functools.partial(BitSampling, bits=0, scale=distance), left, right, seeds_for(size)
    )
    assert not departures(matches, BitSampling.agreement(distance, 0, distance))


@pytest.mark.parametrize("bits", SIZES)
def test_sampled_bits_follow_their_law(bits):
    distance = max(bits // 5, 1)
    rows = np.zeros((2, -(-bits // 64) * 64), np.uint8)
    rows[1, bits - distance : bits] = 1
    words = np.packbits(rows, 1, "little").view(np.uint64)
    matches = [
        count_equal(*BitSampling(HASHES, seed, bits, distance).sketch_bits(words, None))
        for seed in seeds_for(2)
    ]
    assert not departures(np.array(matches), 1 - distance / bits)


@pytest.mark.parametrize("version", [1, 2])
def test_simhash_counts_tiny_weights_beside_a_dominant_one(version):
    """The tiny weights round to zero in steps of 2^-16, and of 2^-17. They are all that the records differ in."""
    left = np.concatenate(([1.0], np.full(20_000, 0.4 / 2**17)))
    right = np.concatenate(([1.0], -left[1:]))
    # Here the tiny weights are nearly equal, and lie on either side of half a step.
    near = [np.concatenate(([1.0], np.full(20_000, share / 2**16))) for share in (0.49, 0.51)]
    for pair, flaw in (((left, right), "too many matches"), (near, "too few matches")):
        one, other = map(unit, pair)
        matches = count_matches(functools.partial(SimHash, version=version), one, other, range(40), 2048)
        # So few bits differ that only their total has a simple test.
        found = departures(matches, 1 - math.acos(one @ other) / math.pi, 2048) - {"too wide a spread"}
        assert flaw in found if version == 1 else not found


def long_pair(size=100_000):
    """Tokens of weight 1, and the same with one more that weighs as much as all of them: a similarity of 0.5."""
    return np.array([[0] + [1] * size, [size] + [1] * size], float)


def short_pair():
    """Two tokens at a cosine of 0.9. Their signs differ, so the records point apart if both get one direction."""
    angles = -math.pi / 4 + np.array([-0.5, 0.5]) * math.acos(0.9)
    return np.column_stack((np.cos(angles), np.sin(angles)))


@pytest.mark.parametrize("version", [1, 2])
def test_weighted_minhash_follows_its_law_on_long_records_with_a_dominant_weight(version):
    family, seeds = functools.partial(WeightedMinHash, version=version), range(max(ROUNDS // 25, 8))
    assert bool(departures(count_matches(family, *long_pair(), seeds), 0.5)) == (version == 1)


@pytest.mark.parametrize("version", [1, 2])
def test_simhash_loses_one_in_a_million_pairs_of_two_tokens(version):
    pairs, matches = 100_000, []
    offsets = np.arange(0, 4 * pairs + 1, 2)
    tokens = np.arange(2 * pairs, dtype=np.uint32).reshape(pairs, 2).repeat(2, axis=0).ravel()
    weights = np.tile(short_pair().ravel(), pairs).astype(np.float32)
    records = SketchInput(offsets[:-1], offsets[1:], tokens, weights, random_words(0, "tokens", 2 * pairs))
    for seed in range(max(ROUNDS // 10, 12)):
        bits = SimHash(HASHES, seed, version=version).sketch(records)
        differing = np.unpackbits((bits[::2] ^ bits[1::2]).view(np.uint8), axis=1).sum(axis=1, dtype=np.int16)
        matches.append(HASHES - differing)
    assert loses_too_many(np.concatenate(matches), 1 - math.acos(0.9) / math.pi, 1e-6) == (version == 1)


@long_only
def test_a_join_finds_long_pairs_with_a_dominant_weight():
    """So many bands make the recall depend on the chance of a match far more than on luck."""
    rows, seeds = sparse.csr_matrix(long_pair()), range(200)
    options = {"measure": "weighted-jaccard", "method": "lsh", "bands": 160, "rows": 5, "recall": 0.99}
    found = sum(len(lshjoin.join(rows, 0.5, seed=seed, **options)) for seed in seeds)
    assert len(seeds) - found <= most_misses(len(seeds), 0.01)


@long_only
def test_a_join_finds_pairs_of_two_tokens_at_a_recall_of_six_nines():
    pairs, seeds = 100_000, range(8)
    rows = sparse.kron(sparse.identity(pairs), short_pair(), "csr")
    options = {"measure": "cosine", "method": "lsh", "recall": 0.999999}
    found = sum(len(lshjoin.join(rows, 0.9, seed=seed, **options)) for seed in seeds)
    assert pairs * len(seeds) - found <= most_misses(pairs * len(seeds), 1e-6)
