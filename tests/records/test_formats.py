import random
import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

from lshjoin.errors import InputError
from lshjoin.records.fingerprint import fingerprint
from lshjoin.records.options import ReadOptions
from lshjoin.records.read import read_records
from lshjoin.runtime.run import Run

SAMPLES = {
    "a.sets": "0 2\n1\n",
    "a.svm": "1 0:1 2:1\n1 1:1\n",
    "a.mtx": "%%MatrixMarket matrix coordinate pattern general\n2 3 3\n1 1\n1 3\n2 2\n",
    "a.clu": "2 3 3\n1 1 3 1\n2 1\n",
    "docword.a": "2\n3\n3\n1 1 1\n1 3 1\n2 2 1\n",
    "a.edges": "# note\nx 0\ny 1\nx 2\n",
    "a.csv": 'id;Text\n007;"0\n2"\n7;1\n',
    "a.tsv": 'id\ttext\na\t"0 2\nb\t1\n',
    "a.jsonl": '{"tokens": [0, 2]}\n{"tokens": [1]}\n',
}


def read(source, **options):
    return read_records([source], [], ReadOptions(**options), Run(1))


def test_every_format_gives_the_same_records(tmp_path):
    for name, text in SAMPLES.items():
        (tmp_path / name).write_text(text)
    matrix, table = np.array([[1, 0, 1], [0, 1, 0]]), pa.table({"tokens": [["0", "2"], ["1"]]})
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csr_matrix(matrix))
    pq.write_table(table, tmp_path / "a.parquet")
    for source in [*tmp_path.iterdir(), matrix, table, ["0, 2", "1"], [{0: 1, 2: 1}, {1: 1}]]:
        assert fingerprint(read(source)) == fingerprint(read([[0, 2], [1]])), source


@pytest.mark.parametrize("rule", ["words:1", "words:3", "chars:3"])
def test_tokens_match_a_regular_expression(rule):
    rng = random.Random(0)
    texts = ["".join(rng.choices("aÉ07 ,中कि", k=rng.randrange(12))).replace("ि", "कि") for _ in range(300)]
    width, expected = int(rule[-1]), []
    for text in map(str.casefold, texts):
        words = rule.startswith("words")
        units = re.findall("中|[^ ,中]+", text) if words else re.sub("[ ,]+", " ", text).strip()
        starts = range(max(len(units) - width + 1, bool(units)))
        expected.append(Counter((" " if words else "").join(units[at : at + width]) for at in starts))
    assert fingerprint(read(texts, tokens=rule)) == fingerprint(read(expected))


def test_ids_stay_as_typed_and_must_be_distinct(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("id,text\n007,a\n7,b\n")
    assert read(path, id_column="ID").left_labels.ids.to_pylist() == ["007", "7"]
    path.write_text("id,text\n7,a\n7,b\n")
    with pytest.raises(InputError, match=r"line 3.*line 2"):
        read(path, id_column="id")
