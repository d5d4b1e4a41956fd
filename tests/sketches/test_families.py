import hashlib
import math

import numpy as np
import pytest

from lshjoin.data.batch import as_tokens
from lshjoin.data.dense import row_batch
from lshjoin.data.model import SourceLocations, VectorType
from lshjoin.runtime.mixing import mix_array, random_words
from lshjoin.sketches.base import SketchInput
from lshjoin.sketches.bit_sampling import BitSampling
from lshjoin.sketches.gaussians import gaussian_table
from lshjoin.sketches.minhash import MinHash
from lshjoin.sketches.simhash import SimHash, _tables
from lshjoin.sketches.stable import StableHash, _directions
from lshjoin.sketches.version1 import weighted_tables
from lshjoin.sketches.weighted_minhash import _TAIL_START, WeightedMinHash, _gamma_values, _random_tables
from tests.naive import as_dicts, make_records, planted_rows, random_rows, tolerance


def sketch(family, rows):
    """The hashes as one integer each."""
    records = make_records(rows).content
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


def plain_simhash_1(row, hashes, seed):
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


def plain_weighted_1(row, hashes, seed):
    tables, keys = weighted_tables(seed), mix_array(np.array(list(row), np.uint64) + np.uint64(1))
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


def unit_weights(row):
    length = math.hypot(*row.values())
    return (np.array(list(row.values())) / length).astype(np.float32).astype(float)


def plain_simhash(row, hashes, seed):
    keys, tables = np.array(seeded_keys(row, "simhash salt", seed), np.uint64), _tables(seed).reshape(3, -1)
    exact = np.rint(unit_weights(row) * 2**23).astype(int)
    coarse = (exact + 32) // 64 * 64
    weights = exact if math.hypot(*(exact - coarse)) > 2**11 else coarse
    bits = []
    for factor in random_words(seed, "simhash runs", hashes // 32):
        places = [keys * (factor | 1) >> shift & 0xFFF for shift in (52, 40, 28)]
        for lane in [*range(0, 32, 2), *range(1, 32, 2)]:
            directions = sum(tables[part, places[part] + lane].astype(int) for part in range(3)) - 2**14
            bits.append(directions @ weights < 0)
    return bits


def plain_tail_step(key):
    first, second = (((word >> 12) + 0.5) / 2**52 for word in (mixed(key), mixed(mixed(key))))
    is_gamma = second < 1 / (1 + _TAIL_START)
    return _TAIL_START - math.log(first) - (math.log(second * (1 + _TAIL_START)) if is_gamma else 0)


def plain_weighted(row, hashes, seed):
    tables, keys = _random_tables(seed), mix_array(np.array(list(row), np.uint64) + np.uint64(1))
    logs, values = np.log(unit_weights(row)).astype(np.float32), []
    for salt in random_words(seed, "weighted minhash", hashes // 64):
        salted = mix_array(keys ^ salt)
        for lane in range(64):
            steps, scales, offsets = (
                tables[part][(salted >> 16 * part & 0x3FFF) + lane] for part in range(3)
            )
            for token in np.flatnonzero(np.isnan(steps)):
                steps[token] = plain_tail_step(int(salted[token]))
            cells = np.rint(logs / steps + offsets)
            least = (scales - steps * (cells - offsets + np.float32(0.5))).min()
            bits = int(least.view(np.uint32)) * 0x9E3779B1 % 2**32
            values.append((bits ^ bits >> 15) * 0x2C1B3C6D % 2**32 >> 16)
    return values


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
    ("family", "version", "twin"),
    [
        (MinHash, 1, plain_minhash),
        (MinHash, 2, plain_minhash),
        (SimHash, 1, plain_simhash_1),
        (SimHash, 2, plain_simhash),
        (WeightedMinHash, 1, plain_weighted_1),
        (WeightedMinHash, 2, plain_weighted),
    ],
)
def test_kernel_matches_its_twin(family, version, twin):
    rows = [row for row in random_rows(1, 30, weighted=True, signed=family is SimHash) if row]
    assert sketch(family(128, 7, version=version), rows).tolist() == [twin(row, 128, 7) for row in rows]


@pytest.mark.parametrize(("family", "twin"), [(SimHash, plain_simhash), (WeightedMinHash, plain_weighted)])
def test_a_long_record_matches_its_twin_in_any_order(family, twin):
    """SimHash needs the fine parts of these weights, and weighted MinHash's winners have steps from the tail."""
    row = dict(enumerate((np.random.default_rng(0).random(20_000) + 0.01).tolist()))
    row[0] = 10_000.0
    expected = twin(row, 512, 7)
    assert sketch(family(512, 7), [row, dict(reversed(row.items()))]).tolist() == [expected, expected]


def test_the_gamma_table_and_its_tail_make_up_the_gamma_law():
    values = _gamma_values()
    slices = (1 - (1 + values) * np.exp(-values)) * len(values)
    assert (np.floor(slices) == np.arange(len(values))).all()
    assert (1 / values).mean() == pytest.approx(1)
    gaps = np.isnan(_random_tables(0)[0][: len(values)]).mean()
    assert (1 + _TAIL_START) * math.exp(-_TAIL_START) == pytest.approx(gaps, rel=1e-12)


@pytest.mark.parametrize(
    ("family", "details", "digests"),
    [
        (MinHash, (), ["c4d0939f85a8", "c4d0939f85a8"]),
        (SimHash, (), ["332f73a5b3be", "a29d3eeccc3a"]),
        (WeightedMinHash, (), ["122bb7022025", "42c0558806d3"]),
        (StableHash, (1, 0.1), ["46229d320198", "46229d320198"]),
        (StableHash, (2, 0.1), ["0351801affc9", "0351801affc9"]),
        (BitSampling, (0, 3), ["777e58fce061", "777e58fce061"]),
    ],
)
def test_each_version_keeps_its_hashes(family, details, digests):
    """The first digest is of release 0.2.0's hashes. Unlike a twin, it also guards the tables."""
    rows = [{token: 1.0 + token % 7 for token in range(size, 2 * size)} for size in (1, 2, 50, 20_000)]
    sketches = [sketch(family(256, 7, *details, version=version), rows) for version in (1, 2)]
    assert [hashlib.sha256(values.tobytes()).hexdigest()[:12] for values in sketches] == digests
    assert (family.changed_in == 2) == (family.old_flaw is not None) == (digests[0] != digests[1])


@pytest.mark.parametrize("family", [MinHash, SimHash, WeightedMinHash])
def test_hashes_depend_on_content_and_seed_alone(family):
    row = {5: 1.0, 9: 2.0, 77: 0.5}
    alone = sketch(family(64, 0), [row])[0]
    assert (sketch(family(192, 0), [{1: 1.0}, dict(reversed(row.items()))])[1, :64] == alone).all()
    assert (sketch(family(64, 1), [row])[0] != alone).any()


@pytest.mark.parametrize(("common", "unique", "pairs"), [(1, 1, 6000), (6, 3, 6000), (600, 300, 600)])
@pytest.mark.parametrize("family", [MinHash, SimHash, WeightedMinHash])
def test_matches_are_binomial(family, common, unique, pairs):
    """The mean is the collision law, and the variance shows that a pair's hashes are independent."""
    hashes = 512
    values = sketch(family(hashes, 0), planted_rows(pairs, common, unique))
    matches = (values[::2] == values[1::2]).sum(axis=1)
    law = (
        common / (common + 2 * unique)
        if family is not SimHash
        else 1 - math.acos(common / (common + unique)) / math.pi
    )
    assert abs(matches.mean() / hashes - law) < tolerance(law, pairs * hashes)
    assert abs(matches.var() / (hashes * law * (1 - law)) - 1) < 4.5 * math.sqrt(2 / pairs)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [1, 7, 256, 1001])
def test_dense_rows_get_the_simhash_bits_of_their_tokens(width, dtype):
    rng = np.random.default_rng(width)
    rows = rng.normal(size=(203, width)) * np.exp(
        rng.normal(size=(203, width)) * rng.integers(0, 5, (203, 1))
    )
    rows, present = rows / np.linalg.norm(rows, axis=1, keepdims=True), np.arange(210) % 30 != 3
    vector_type = VectorType(np.dtype(dtype).name, width)
    batch = row_batch(rows.astype(dtype), vector_type, present, SourceLocations("rows", "row", range(210)))
    family = SimHash(320, seed=5)
    assert np.array_equal(family.sketch_batch(batch)[present], family.sketch_batch(as_tokens(batch))[present])
