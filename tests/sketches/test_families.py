import math

import numpy as np
import pytest

from lshjoin.runtime.hashing import mix_array, random_words
from lshjoin.sketches.base import SketchInput
from lshjoin.sketches.bit_sampling import BitSampling
from lshjoin.sketches.minhash import MinHash
from lshjoin.sketches.simhash import SimHash, gaussian_table
from lshjoin.sketches.stable import StableHash, _directions
from lshjoin.sketches.weighted_minhash import WeightedMinHash, _random_tables
from tests.naive import as_dicts, make_records, planted_rows, random_rows, tolerance


def sketch(family, rows):
    """The hashes as one integer each."""
    records = make_records(rows)
    lengths = [math.hypot(*row.values()) for row in as_dicts(rows)]
    weights = [
        weight / length
        for row, length in zip(as_dicts(rows), lengths, strict=True)
        for weight in row.values()
    ]
    arrays = (
        records.offsets[:-1],
        records.offsets[1:],
        records.tokens,
        np.array(weights, family.weight_type),
        records.keys,
    )
    values = family.sketch(SketchInput(*arrays))
    return (
        values if family.hash_bits == 16 else np.unpackbits(values.view(np.uint8), axis=1, bitorder="little")
    )


def seeded_keys(row, purpose, seed):
    return mix_array(
        mix_array(np.array(list(row), np.uint64) + np.uint64(1)) ^ random_words(seed, purpose, 1)
    ).tolist()


def plain_minhash(row, hashes, seed):
    keys = seeded_keys(row, "minhash salt", seed)
    least = [
        min((key | 1) * (factor | 1) % 2**32 for key in keys)
        for factor in random_words(seed, "minhash", hashes).tolist()
    ]
    return [(value ^ value >> 15) * 0x2C1B3C6D % 2**32 >> 16 for value in least]


def plain_simhash(row, hashes, seed):
    keys, table = seeded_keys(row, "simhash salt", seed), gaussian_table(seed).tolist()
    weights = [
        round(float(np.float32(weight / math.hypot(*row.values()))) * 2**16) for weight in row.values()
    ]
    return [
        sum(
            weight * table[(key * (factor | 1) % 2**64 >> 47) + bit]
            for key, weight in zip(keys, weights, strict=True)
        )
        < 0
        for factor in random_words(seed, "simhash", hashes // 64).tolist()
        for bit in range(64)
    ]


def plain_weighted(row, hashes, seed):
    tables, keys = _random_tables(seed), mix_array(np.array(list(row), np.uint64) + np.uint64(1))
    logs = np.log(
        (np.array(list(row.values())) / math.hypot(*row.values())).astype(np.float32).astype(float)
    ).astype(np.float32)
    values = []
    for salt in random_words(seed, "weighted minhash", hashes // 64):
        salted = mix_array(keys ^ salt)
        for lane in range(64):
            steps, scales, offsets = (
                tables[part, (salted >> 16 * part & 0xFFFF) + lane] for part in range(3)
            )
            levels = np.floor(logs / steps + offsets)
            winner = np.argmin(scales - steps * (levels - offsets + np.float32(1)))
            sample = (int(mix_array(salted)[winner]) + int(levels[winner])) % 2**32
            values.append(int(mix_array(np.array([sample << 8 | lane], np.uint64))[0]) % 2**16)
    return values


def mixed(value):
    return int(mix_array(np.array([value % 2**64], np.uint64))[0])


@pytest.mark.parametrize("power", [1, 2])
def test_stable_hashes_match_their_twin(power):
    rows = [row for row in random_rows(1, 30, weighted=True, signed=True) if row]
    table, bucket = _directions(7, power).tolist(), {1: 6, 2: 4}[power] * 0.1
    factors, offsets, stirs = (
        random_words(7, purpose, 64).tolist() for purpose in ("stable", "stable offsets", "stable buckets")
    )

    def plain(row, number):
        places = [
            (key * (factors[number // 32] | 1) % 2**64 >> 47) for key in seeded_keys(row, "stable salt", 7)
        ]
        projection = sum(
            table[place + number % 32] * x for place, x in zip(places, row.values(), strict=True)
        )
        steps = projection / math.hypot(*row.values()) / bucket + offsets[number] / 2**64
        return mixed(math.floor(steps) % 2**16 + stirs[number]) % 2**16

    expected = [[plain(row, number) for number in range(64)] for row in rows]
    assert sketch(StableHash(64, 7, power, 0.1), rows).tolist() == expected


def test_sampled_bits_and_parities_match_their_twins():
    bits = np.random.default_rng(0).integers(2, size=(20, 128), dtype=np.uint8)
    words = BitSampling(192, 7, 100, 3).sketch_bits(np.packbits(bits, 1, "little").view(np.uint64), None)
    positions = [word % 100 for word in random_words(7, "sampled bits", 192).tolist()]
    assert (np.unpackbits(words.view(np.uint8), 1, bitorder="little") == bits[:, positions]).all()

    def is_in_subset(token, salt, lane):
        """With probability 1/16, for a scale of 3."""
        state = mixed(token + 1) ^ salt
        return all(mixed(state + step * 0x9E3779B97F4A7C15) >> lane & 1 for step in range(1, 5))

    rows, salts = [row for row in random_rows(1, 8) if row], random_words(7, "parities", 2).tolist()
    assert sketch(BitSampling(128, 7, 0, 3), rows).tolist() == [
        [sum(is_in_subset(token, salt, lane) for token in row) % 2 for salt in salts for lane in range(64)]
        for row in rows
    ]


@pytest.mark.parametrize(
    ("family", "twin"),
    [(MinHash, plain_minhash), (SimHash, plain_simhash), (WeightedMinHash, plain_weighted)],
)
def test_kernel_matches_its_twin(family, twin):
    rows = [row for row in random_rows(1, 30, weighted=True, signed=family is SimHash) if row]
    assert sketch(family(128, 7), rows).tolist() == [twin(row, 128, 7) for row in rows]


@pytest.mark.parametrize("family", [MinHash, SimHash, WeightedMinHash])
def test_hashes_depend_on_content_and_seed_alone(family):
    row = {5: 1.0, 9: 2.0, 77: 0.5}
    alone = sketch(family(64, 0), [row])[0]
    assert (sketch(family(192, 0), [{1: 1.0}, dict(reversed(row.items()))])[1, :64] == alone).all()
    assert (sketch(family(64, 1), [row])[0] != alone).any()


@pytest.mark.parametrize(("common", "own", "pairs"), [(1, 1, 6000), (6, 3, 6000), (600, 300, 600)])
@pytest.mark.parametrize("family", [MinHash, SimHash, WeightedMinHash])
def test_matches_are_binomial(family, common, own, pairs):
    """The mean is the collision law, and the variance shows that a pair's hashes are independent."""
    hashes = 512
    values = sketch(family(hashes, 0), planted_rows(pairs, common, own))
    matches = (values[::2] == values[1::2]).sum(axis=1)
    law = (
        common / (common + 2 * own)
        if family is not SimHash
        else 1 - math.acos(common / (common + own)) / math.pi
    )
    assert abs(matches.mean() / hashes - law) < tolerance(law, pairs * hashes)
    assert abs(matches.var() / (hashes * law * (1 - law)) - 1) < 4.5 * math.sqrt(2 / pairs)
