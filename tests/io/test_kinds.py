"""A value is read as the one kind that makes sense, or as before with a warning. `--as` ends both."""

import itertools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import lshjoin
from tests.quick_tasks import frozen_heap  # noqa: F401
from tests.storing import TABLES, TYPED_TABLES, store

ways = pytest.mark.parametrize("way", ["", "--work-dir work"])
HASHES = [0x8F373714ACFCF4D0, 0x8F373714ACFCF4D3, 0x00FF00FF00FF1234, 0xF0E1D2C3B4A59687, 0x8F373714ACFCF4C0]
NEAR_HASHES = [
    [str(a), str(b), str(float(distance))]
    for a, b in itertools.combinations(range(len(HASHES)), 2)
    if (distance := (HASHES[a] ^ HASHES[b]).bit_count()) <= 5
]
SPELLINGS = {
    "hex": lambda number: f"{number:016x}",
    "upper hex": lambda number: f" {number:016X} ",
    "prefixed hex": hex,
    "binary": lambda number: f"{number:064b}",
    "prefixed binary": bin,
    "decimal": str,
    "signed decimal": lambda number: str(number - (number >> 63 << 64)),
    "spaced flags": lambda number: " ".join(f"{number:064b}"),
    "bracketed flags": lambda number: str(list(map(int, f"{number:064b}"))),
}
EMBEDDINGS = np.random.default_rng(0).integers(-128, 128, (60, 256), np.int8)
EMBEDDINGS[59] = EMBEDDINGS[3] // 2


def column(name, values, kind=None):
    return store(
        name, [{"v": value, "n": 0.5} for value in values], kind and pa.schema({"v": kind, "n": pa.float64()})
    )


def pairs(data, *bound, **options):
    with warnings.catch_warnings(action="error"):
        return [
            tuple(row.values())[:2] for row in lshjoin.join(data, *bound, sort=True, **options).to_pylist()
        ]


@pytest.mark.parametrize("stated", ["", "--as bits", "--packed-bits"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_bits_in_any_spelling(cli, spelling, stated):
    texts = list(map(SPELLINGS[spelling], HASHES))
    Path("a.txt").write_text("\n".join(texts))
    for source in (f"{column('a.csv', texts)} --column v", "a.txt"):
        finished = cli(f"join {source} -m hamming --radius 5 --sort {stated}")
        assert finished.rows == NEAR_HASHES and "as 64 bits" in finished.err and "warning" not in finished.err


@ways
@pytest.mark.parametrize("suffix", TABLES)
def test_hex_hashes_in_every_format(cli, suffix, way):
    name = column(f"a.{suffix}", [*map(SPELLINGS["hex"], HASHES), None])
    finished = cli(f"dedup {name} --column v -m hamming --radius 5 --clusters c.csv {way}")
    assert "column `v` as 64 bits, from hex" in finished.err and "kept 4, dropped 2" in finished.err


@pytest.mark.parametrize("suffix", TYPED_TABLES)
@pytest.mark.parametrize("kind", [pa.uint64(), pa.int64()])
def test_an_integer_column_is_bits_to_hamming(cli, suffix, kind):
    numbers = np.array(HASHES, np.uint64).view(kind.to_pandas_dtype()).tolist()
    assert (
        cli(f"join {column(f'a.{suffix}', numbers, kind)} -m hamming --radius 5 --sort").rows == NEAR_HASHES
    )


@pytest.mark.parametrize("spelling", ["hex", "prefixed hex", "binary", "signed decimal"])
def test_digits_agree_with_integers_on_the_other_side(cli, spelling):
    left, right = column("a.parquet", HASHES, pa.uint64()), column("b.csv", map(SPELLINGS[spelling], HASHES))
    finished = cli(f"join {left} --right {right} --column v -m hamming --radius 0 --sort")
    assert (
        finished.rows == [[str(row), str(row), "0.0"] for row in range(5)] and "warning" not in finished.err
    )


def test_bits_whose_orders_may_differ_are_warned_of(cli):
    left, right = column("a.csv", map(SPELLINGS["hex"], HASHES)), column("b.parquet", [bytes(8)])
    assert "orders may differ" in cli(f"join {left} --right {right} --column v -m hamming --radius 0").err


def test_digits_that_could_be_read_in_two_ways_are_refused(cli):
    line = f"join {column('a.csv', ['00000012', '00000020'])} --column v -m hamming --radius 9"
    assert "could be hex, binary or decimal; give --as bits:hex" in cli(line, status=1).err
    assert cli(f"{line} --as bits:hex").rows == [["0", "1", str(float((0x12 ^ 0x20).bit_count()))]]
    assert cli(f"{line} --as bits:decimal").rows == [["0", "1", str(float((12 ^ 20).bit_count()))]]
    assert "line 2: '00000012' is not binary" in cli(f"{line} --as bits:binary", status=1).err


@pytest.mark.parametrize(
    ("spelling", "bad", "message"),
    [
        ("hex", "8f37", "has 4 digits, but others have 16"),
        ("hex", "n/a", "'n/a' is not hex"),
        ("decimal", str(2**64), "is a number of over 64 bits"),
        ("signed decimal", "1.23E+18", "'1.23E+18' is not a whole number"),
        ("bracketed flags", str([2] * 64), "holds a number other than 0 and 1"),
    ],
)
def test_a_bad_hash_is_refused_or_skipped(cli, spelling, bad, message):
    name = column("a.csv", [*map(SPELLINGS[spelling], HASHES), bad])
    line = f"join {name} --column v -m hamming --radius 5 --sort --as bits"
    assert f"a.csv, line 7: {message}" in cli(line, status=1).err
    finished = cli(f"{line} --on-error skip")
    assert finished.rows == NEAR_HASHES and "1 skipped" in finished.err


@ways
@pytest.mark.parametrize("measure", ["", "-m cosine"])
@pytest.mark.parametrize("suffix", TABLES)
def test_quantised_embeddings_are_vectors(cli, suffix, measure, way):
    np.save("a.npy", EMBEDDINGS)
    finished = cli(f"join {column(f'a.{suffix}', EMBEDDINGS.tolist())} --column v -t 0.9 {measure} {way}")
    assert finished.rows == cli("join a.npy -t 0.9").rows and len(finished.rows) == 1
    assert "as vectors of 256 numbers" in finished.err


@pytest.mark.parametrize("form", ["[{}, {}, {}]", "{} {} {}", "[ {}\n  {} {}]", "({};{};{})", "{{{},{},{}}}"])
def test_vectors_in_text(cli, form):
    name = column(
        "a.csv", [form.format(*row) for row in ([0.5, 0.25, -0.75], [-0.5, -0.25, 0.75], [1, "5e-1", -1.5])]
    )
    assert cli(f"join {name} --column v -t 0.5").rows == [["0", "2", "1.0"]]


def test_a_vector_in_several_columns(cli):
    name = store("a.csv", [{"x": 1, "y": 2}, {"x": 2, "y": 1}, {"x": 1, "y": 3}])
    assert cli(f"join {name} --column x --column y -m euclidean --radius 1").rows == [["0", "2", "1.0"]]


@pytest.mark.parametrize("bad", ["0,5 0,25", "[0.5 ... 0.25]", "[0.5, 0.25", "[0.5,, 1]"])
def test_text_that_is_no_vector_is_refused(cli, bad):
    name = column("a.csv", ["[0.5, 1]", bad, "[1, 2]"])
    assert "line 3: " in cli(f"join {name} --column v --as vector -t 0.9", status=1).err
    assert cli(f"join {name} --column v --as vector -t 0.9 --on-error skip").rows == [["0", "2", "1.0"]]


@ways
def test_lists_with_two_readings_stay_tokens_with_a_warning(cli, way):
    line = f"join {column('a.jsonl', [[1, 2, 3], [3, 1, 2]])} -t 0.5 {way}"
    finished = cli(f"{line} -m cosine")
    assert finished.rows == [["0", "1", "1.0"]] and finished.err.count("--as vector") == 1
    for options, score in (("-m cosine --as tokens", 1), ("-m jaccard", 1), ("--as vector", 11 / 14)):
        finished = cli(f"{line} {options}")
        assert float(finished.rows[0][2]) == pytest.approx(score) and "warning" not in finished.err


@pytest.mark.parametrize(
    ("values", "options", "advice"),
    [
        (list(map(SPELLINGS["hex"], HASHES)), "-t 0.9", "--as bits"),
        (["cat", "dog", "red fox"], "-m hamming --radius 1", "--as string"),
        ([[200, 7], [9, 255]], "-m hamming --radius 1", "--as bits"),
        (np.abs(EMBEDDINGS // 2).tolist(), "-t 0.9", "--as vector"),
        (EMBEDDINGS.tolist(), "-m jaccard -t 0.9", "--as vector"),
        (["[0.1 0.2 ... 0.3]"] * 2, "-t 0.9", "printed with `...`"),
    ],
)
def test_other_doubts_are_warned_of(cli, values, options, advice):
    assert advice in cli(f"join {column('a.jsonl', values)} {options}").err


@pytest.mark.parametrize("way", ["", "--work-dir work"])
def test_the_first_records_settle_the_kind_for_every_file_and_side(cli, cramped, way):
    rows = [[-1, 5, 2], *[[1, 2, 3]] * 3000, [3, 1, 2]]
    sources = [column("a.jsonl", rows), column("b.parquet", [[2, 3, 1]])]
    right = column("c.jsonl", [[3, 1, 2]])
    assert cli(f"join {' '.join(sources)} --right {right} -m cosine -t 0.99 {way}").rows == [
        ["3001", "0", "1.0"]
    ]


def test_an_index_and_the_stages_hand_the_reading_down(cli):
    cli(
        f"index {column('a.csv', ['00000000000000ff', '1234567890123457'])} --column v -m hamming --radius 2 -o i"
    )
    query = column("q.csv", ["1234567890123456"])
    assert cli(f"query i {query}").rows == [["0", "1", "1.0"]]
    cli(f"index {query} --add -o i")
    assert json.loads(cli("info i --json").out)["compared"] == "column `v` as 64 bits, from hex"
    name = column("a.jsonl", [[1, 2, 3], [3, 1, 2], [2, 4, 6]])
    cli(f"sketch {name} --as vector -o s.parquet")
    cli("candidates s.parquet -t 0.95 -o c.parquet")
    assert cli(f"join {name} --pairs c.parquet").rows == [["0", "2", "1.0"]]


def test_tokens_as_typed(cli):
    name = column("a.csv", ["C++ b", "['b', 'C++']", "['C++' 'b']", "c b"])
    assert [row[:2] for row in cli(f"join {name} --column v --as tokens -t 1 --sort").rows] == [
        ["0", "1"],
        ["0", "2"],
        ["1", "2"],
    ]
    assert pairs(np.array([[5, 7], [7, 5], [1, 2]]), 1, kind="tokens") == [(0, 1)]
    assert pairs([["Red", "shoe"], ["red shoe"]], 1, kind="text") == [(0, 1)]


class ExplicitBitVect:
    """It has what is used of RDKit's class of that name."""

    def __init__(self, bits):
        self.bits = bits

    def ToBitString(self):
        return "".join(map(str, self.bits))

    def GetNumBits(self):
        return len(self.bits)


FLAGS = [[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 0], [1, 1, 1, 1, 0, 0]]


@pytest.mark.parametrize("make", [list, np.array, lambda bits: np.array(bits, bool), ExplicitBitVect])
@pytest.mark.parametrize("hold", [list, iter, pd.Series, lambda items: pd.DataFrame({"v": items})])
def test_bit_vectors_in_python(make, hold):
    assert lshjoin.join(hold([*map(make, FLAGS), None]), 0.5).to_pylist() == [
        {"left": 0, "right": 2, "similarity": 0.75}
    ]


@pytest.mark.parametrize(
    "data",
    [
        HASHES,
        np.array(HASHES, np.uint64),
        pd.Series(HASHES, dtype=np.uint64),
        [number.to_bytes(8) for number in HASHES],
        list(map(SPELLINGS["hex"], HASHES)),
    ],
)
def test_hashes_in_python(data):
    assert pairs(data, measure="hamming", radius=5) == [(int(a), int(b)) for a, b, _ in NEAR_HASHES]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.csv --as vector --tokens words", "--tokens applies to text"),
        ("a.csv --as text --packed-bits", "--packed-bits contradicts --as text"),
        ("a.svm --as bits", "--as bits does not apply to a.svm"),
        ("a.svm --fold-accents", "--fold-accents does not apply to a.svm"),
    ],
)
def test_kinds_that_cannot_be(cli, line, message):
    Path("a.svm").write_text("0 1:1\n")
    assert message in cli(f"join {line} -t 0.5", status=2).err
