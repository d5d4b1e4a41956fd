import random
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse

import lshjoin
from lshjoin.data.collect import collect
from lshjoin.data.keys import value_keys
from lshjoin.data.vocabulary import UNKNOWN, Vocabulary
from lshjoin.errors import InputError, OptionError
from lshjoin.io.formats import adjacency, parquet
from lshjoin.io.read import stream_batches
from lshjoin.io.schema import InputSchema
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import MIN_BUDGET
from lshjoin.runtime.mixing import random_words
from tests.reading import RECORDS, SAMPLES, content, digest_of, read
from tests.steering import steer


@pytest.mark.parametrize("name", SAMPLES)
def test_every_text_format_gives_the_same_records(tmp_path, name):
    assert content(tmp_path / name, SAMPLES[name]) == content(RECORDS)


@pytest.mark.parametrize("name", ["a.svm", "a.mtx", "a.jsonl"])
def test_content_tells_the_format_where_the_name_does_not(tmp_path, name):
    assert content(tmp_path / "data", SAMPLES[name]) == content(RECORDS)


@pytest.mark.parametrize("dtype", [np.int32, np.float32, np.float64, bool])
def test_matrices_of_any_type(tmp_path, dtype):
    matrix = np.array([[1, 0, 1], [0, 1, 0], [1, 1, 1]], dtype)
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csc_matrix(matrix))
    for source in (matrix, scipy.sparse.coo_array(matrix), tmp_path / "a.npz"):
        assert content(source) == content(RECORDS)


@pytest.mark.parametrize(
    "column",
    [
        pa.array([["0", "2"], None, ["1", None]], pa.large_list(pa.large_string())),
        pa.array([[0, 2], [], [1]], pa.list_(pa.int8())),
        pa.array(["0 2", None, "1"], pa.large_string()),
        pa.array(["0 2", "", "1"]).dictionary_encode(),
    ],
)
def test_parquet_types_nulls_row_groups_and_folders(tmp_path, column):
    table = pa.table({"number": [1, 2, 3], "words": column})
    pq.write_table(table, tmp_path / "whole", row_group_size=1)
    (tmp_path / "parts").mkdir()
    for name, part in (("0.parquet", table[:2]), ("1.parquet", table[2:]), ("_skip.parquet", table)):
        pq.write_table(part, tmp_path / "parts" / name)
    for source in (table, tmp_path / "whole", tmp_path / "parts"):
        assert content(source) == content([[0, 2], [], [1]])


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_matrix_market_matches_scipy(tmp_path, symmetry, dense):
    matrix = np.round(scipy.sparse.random(9, 9, 0.3, random_state=0).toarray() * 100) / 8
    matrix = {"general": matrix, "symmetric": matrix + matrix.T, "skew-symmetric": matrix - matrix.T}[
        symmetry
    ]
    scipy.io.mmwrite(
        tmp_path / "a.mtx", matrix if dense else scipy.sparse.coo_matrix(matrix), symmetry=symmetry
    )
    assert content(tmp_path / "a.mtx") == content(matrix)


def test_sets_match_plain_splitting(tmp_path):
    steer(chunk_bytes=64)
    rng = random.Random(0)
    words = ["7", "007", "0", "é", "7x", "-7", "9" * 25, "a-rather-long-token", "a-rather-long-tokem"]
    words += [str(rng.randrange(10**digits)) for digits in range(1, 20)]
    rows = [rng.choices(words, k=rng.randrange(8)) for _ in range(300)]
    records = read(
        tmp_path / "a.sets",
        "".join(rng.choice([" ", "\t", "  "]).join(row) + "\n" for row in rows),
        threads=2,
    )
    seen = list(dict.fromkeys(word for row in rows for word in row))
    assert records.content.keys.tolist() == value_keys(pa.array(seen)).tolist()
    for row, start, end in zip(rows, records.content.offsets[:-1], records.content.offsets[1:], strict=True):
        assert {
            seen[records.content.tokens[at]]: records.content.weights[at] for at in range(start, end)
        } == Counter(row)


@pytest.mark.parametrize(
    ("name", "line"), [("a.svm", "1 {index}:{value}\n"), ("a.edges", "n{index} {index} {value}\n")]
)
def test_numbers_match_python(tmp_path, name, line):
    rng = random.Random(1)
    values = [
        form.format(rng.uniform(-1, 1) * 10 ** rng.randrange(-30, 30))
        for form in ("{!r}", "{:.3E}", "{:.40f}") * 100
    ]
    indices = [*(rng.randrange(10, 2 ** rng.randrange(40, 63)) for _ in values[1:]), 2**63]
    records = read(
        tmp_path / name,
        "".join(line.format(index=index, value=value) for index, value in zip(indices, values, strict=True)),
    )
    assert records.content.weights.tolist() == pytest.approx(list(map(float, values)), rel=1e-15, abs=0)
    assert records.content.keys.tolist() == value_keys(pa.array(map(str, indices))).tolist()


def test_keys_never_change():
    tokens = ["0", "17", "007", "cat", "naïve", "eight by", "a token of more than sixteen bytes"]
    assert [f"{key:016x}" for key in value_keys(pa.array(tokens))] == [
        "e220a8397b1dcdaf",
        "808475f02ee37363",
        "ed685a2da530c4d3",
        "376a6520c484b749",
        "1102043425b56c8c",
        "cdaf63c395a24d2d",
        "ad78dbf48897cb5a",
    ]


def test_vocabulary_matches_a_dict_as_it_grows():
    keys = np.random.default_rng(0).integers(0, 2**64, 300_000, np.uint64)[
        np.random.default_rng(1).integers(0, 300_000, 900_000)
    ]
    keys[::7] = keys[::7] >> np.uint64(12) << np.uint64(12) | np.uint64(5)  # some agree in their high half
    numbers = {}
    assert Vocabulary().number(keys).tolist() == [
        numbers.setdefault(key, len(numbers)) for key in keys.tolist()
    ]


def test_threads_find_only_true_numbers_while_a_vocabulary_grows():
    keys, vocabulary = random_words(0, "keys", 400_000), Vocabulary()
    sampled = np.arange(0, len(keys), 7)

    def numbered():
        for start in range(0, len(keys), 10_000):
            vocabulary.number(keys[start : start + 10_000])
            yield sampled

    for found in Context(3).map(lambda numbers: vocabulary.find(keys[numbers]), numbered()):
        assert ((found == sampled) | (found == UNKNOWN)).all()
    assert vocabulary.find(keys).tolist() == list(range(len(keys)))
    assert vocabulary.find(keys[:9] + np.uint64(1)).tolist() == [UNKNOWN] * 9


def test_batches_of_repeated_long_texts_are_modest(tmp_path):
    texts = pa.array([f"{number} " * 3000 for number in range(5)]).take(np.arange(9000) % 5)
    pq.write_table(table := pa.table({"id": np.arange(9000), "text": texts}), path := tmp_path / "a.parquet")
    with parquet.open_parquet("a", path) as file:
        batches = list(parquet.parquet_batches("a", file))
    assert pa.Table.from_batches(batches) == table and max(batch.nbytes for batch in batches) < 9 << 20


def test_row_groups_are_read_on_threads_in_order_and_checked(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_MIN_GROUP_BYTES", 0)
    table = pa.table({"text": [f"a{number} b{number % 7}" for number in range(20_000)]})
    pq.write_table(table, path := tmp_path / "a.parquet", row_group_size=90, write_page_checksum=True)
    assert content(path, threads=3) == content(table)
    damaged = bytearray(path.read_bytes())
    damaged[pq.read_metadata(path).row_group(9).column(0).data_page_offset - 10] ^= 1
    with pytest.raises(InputError, match="not a whole, sound Parquet file"):
        read(path, bytes(damaged), threads=3)


@pytest.mark.parametrize("undirected", [False, True])
@pytest.mark.parametrize("bytes_per_edge", [1, 10**6])
@pytest.mark.parametrize("threads", [1, 3])
def test_edges_match_a_dict_in_memory_and_through_a_file(
    tmp_path, monkeypatch, undirected, bytes_per_edge, threads
):
    steer(chunk_bytes=256)
    monkeypatch.setattr(adjacency, "_BYTES_PER_EDGE", bytes_per_edge)
    edges, expected = np.random.default_rng(0).integers(1, 40, (900, 3)).tolist(), {}
    for source, target, weight in edges:
        for one, other in dict.fromkeys([(source, target), (target, source)][: 1 + undirected]):
            expected.setdefault(one, Counter())[other] += weight
    (tmp_path / "a.edges").write_text("".join("{} {} {}\n".format(*edge) for edge in edges))
    records = collect(
        [
            stream_batches(
                [tmp_path / "a.edges"],
                InputSchema(ReadOptions(undirected=undirected)),
                Context(threads, memory=MIN_BUDGET),
            )
        ]
    )
    assert records.labels[0].ids.to_pylist() == list(expected)
    assert digest_of(records) == content(list(expected.values()))


def test_edges_name_their_nodes_and_add_repeated_weights(tmp_path):
    text = "5 7 1\n7 7 2\n5 7 0.5\n9 5 1\n"
    directed, undirected = read(tmp_path / "a.edges", text), read(tmp_path / "a.edges", undirected=True)
    assert directed.labels[0].ids.to_pylist() == undirected.labels[0].ids.to_pylist() == [5, 7, 9]
    assert content(tmp_path / "a.edges") == content([{7: 1.5}, {7: 2}, {5: 1}])
    assert content(tmp_path / "a.edges", undirected=True) == content([{7: 1.5, 9: 1}, {5: 1.5, 7: 2}, {5: 1}])
    assert read(tmp_path / "a.edges", "007,7\n7,1\n").labels[0].ids.to_pylist() == ["007", "7"]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.svm", "1 1:1\n1 2:nan\n", "line 2: '2:nan' is not a finite"),
        ("a.svm", "1 1:1\n1 2:1e999\n", "line 2: '2:1e999' is not a finite"),
        ("a.svm", "1 1:1\n1 2:0,5\n", "line 2: .* decimal comma"),
        ("a.svm", "1 1:1\n1 2:1 2:3\n", "line 2: a feature appears twice"),
        ("a.svm", "1 1:1\nOnce upon a time\n", "line 2: 'Once' is not SVMlight"),
        ("a.svm", "1 1:1\nHello\n", "line 2: 'Hello' is not SVMlight"),
        ("a.csv", "id,text\n1,a\n2,b,c\n", "line 3: has 3 fields"),
        ("a.csv", 'id,text\n1,a\n2,"b"c\n', "line 3: broken quoting"),
        ("a.csv", "id,text\n1,a\n,b\n", "line 3: the id is missing"),
        ("a.jsonl", '{"id": 1, "text": "a"}\n{"id": 2, "text": \n', "line 2: not valid JSON"),
        (
            "a.jsonl",
            '{"id": 1, "text": "a"}\n{"id": 2, "text": ["b"]}\n',
            "line 2: 'text' is not of the type",
        ),
        (
            "a.jsonl",
            '{"id": 1, "text": "a"}\n{"id": 2, "text": ' + "[" * 10**5 + "\n",
            "line 2: is nested too deeply",
        ),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_record_stops_the_run_or_keeps_its_number(tmp_path, name, text, message):
    good = {"a.svm": "1 4:1\n", "a.csv": "9,d\n", "a.jsonl": '{"id": 9, "text": "d"}\n'}[name]
    options = {} if name == "a.svm" else {"id_column": "id"}
    with pytest.raises(InputError, match=f"{name}, {message}"):
        read(tmp_path / name, text + good, **options)
    assert read(tmp_path / name, on_error="skip", **options).content.offsets.tolist() == [0, 1, 1, 2]
    with pytest.warns(UserWarning, match="skipped 1 bad record"):
        lshjoin.join(tmp_path / name, 1, on_error="skip", **options)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.sets", "id,text\n1,a b\n2,c d\n", "looks like csv"),
        ("a.txt", "id\ttext\n1\ta b\n2\tc d\n", "looks like csv"),
        ("a.sets", SAMPLES["a.svm"], "looks like svmlight"),
        ("a.sets", "a b\nc\0d\n", "line 2: a NUL byte"),
        ("a.csv", "name,city\nx,y\n", "choose what to compare with --column; its columns are 'name', 'city'"),
        ("a.csv", 'text\n"a\nb\nc\n', "line 2: broken quoting"),
        ("a.edges", "1 2\n3 4 5 6\n", "line 2: has 4 fields"),
        ("a.edges", "1 2 1\n3 4 inf\n", "line 2: the weight 'inf'"),
        ("a.edges", "from to\n1 2\n3 4\n", "looks like a header"),
        ("a.mtx", SAMPLES["a.mtx"][:-4], "has 5 entries, but its header says 6"),
        ("a.mtx", SAMPLES["a.mtx"].replace("3 2", "4 2"), "line 8: expected an index from 1 to 3"),
        ("a.mtx", SAMPLES["a.mtx"].replace("3 3 6", "1000000000000 3 6"), "claims 1,000,000,000,000 rows"),
        ("a.clu", "2 3 2\n1 1\n2 nan\n", "line 3: expected a finite number"),
        ("a.npz", "1 2 3\n", "not a sparse matrix"),
        ("a.parquet", "1 2 3\n", "not a whole, sound Parquet file"),
    ],
)
def test_a_file_of_the_wrong_kind_is_named_as_such(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / name, text)


def test_an_option_that_the_format_ignores_is_refused(tmp_path):
    with pytest.raises(OptionError, match="--id-column does not apply"):
        read(tmp_path / "a.svm", SAMPLES["a.svm"], id_column="id")


def test_ids_stay_as_typed_and_must_be_distinct(tmp_path):
    assert read(tmp_path / "a.csv", "id,text\n007,a\n7,b\n", id_column="ID").labels[0].ids.to_pylist() == [
        "007",
        "7",
    ]
    large = read(tmp_path / "a.jsonl", '{"id": 9007199254740993, "text": "a"}\n', id_column="id")
    assert large.labels[0].ids.to_pylist() == [9007199254740993]
    with pytest.raises(InputError, match=r"line 4: the id '7' repeats that of .*line 2"):
        read(tmp_path / "a.csv", 'id,text\n7,"a\nb"\n7,b\n', id_column="id")
