import gzip
import random
from collections import Counter

import pytest

from lshjoin.errors import InputError
from lshjoin.records import lines
from lshjoin.records.fingerprint import Fingerprint, fingerprint
from lshjoin.records.options import ReadOptions
from lshjoin.records.read import read_records, stream_batches
from lshjoin.runtime.run import Run


def read(path, data, **options):
    path.write_bytes(data)
    return read_records([path], [], ReadOptions(**options), Run(2))


def test_sets_match_plain_splitting(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK_BYTES", 64)
    rng = random.Random(0)
    words = ["7", "007", "0", "é", "7x", "9" * 25, "a-rather-long-token"]
    rows = [rng.choices(words, k=rng.randrange(6)) for _ in range(200)]
    path = tmp_path / "a.sets.gz"
    records = read(path, gzip.compress("".join(" ".join(row) + "\r\n" for row in rows).encode("utf-16")))
    seen = list(dict.fromkeys(word for row in rows for word in row))
    for row, start, end in zip(rows, records.offsets[:-1], records.offsets[1:], strict=True):
        assert {seen[records.tokens[at]]: records.weights[at] for at in range(start, end)} == Counter(row)
    digest = Fingerprint()
    for batch in stream_batches([path], ReadOptions(), Run(1)):
        digest.add(batch)
    assert digest.hex() == fingerprint(records)


def test_formats_share_keys(tmp_path):
    sets = read(tmp_path / "a.sets", b"0 17 17\n\n3")
    svm = read(tmp_path / "a.txt", b"# note\n1,2 qid:4 17:2e0 0:1 5:0 # x\n-1\n3:1.0\n")
    assert fingerprint(sets) == fingerprint(svm)
    assert sets.keys[0] == 0xE220A8397B1DCDAF


@pytest.mark.parametrize("line", [b"1 2:nan", b"1 2:1e999", b"some prose", b"1 2:1 2:3", b"1 2:", b"1 2 3"])
def test_bad_svmlight_line_stops_or_is_left_empty(tmp_path, line):
    data = b"1 1:-.25\n" + line + b"\n1 4:1e-3\n"
    with pytest.raises(InputError, match="line 2"):
        read(tmp_path / "a.svm", data)
    records = read(tmp_path / "a.svm", data, on_error="skip")
    assert (list(records.offsets), list(records.weights), records.skipped) == (
        [0, 1, 1, 2],
        [-0.25, 0.001],
        1,
    )
