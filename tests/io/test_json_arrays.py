"""JSON arrays are streamed, and `dedup` copies their items as they were written."""

import json
import random
from pathlib import Path

import pytest

from lshjoin.errors import InputError
from lshjoin.io import lines
from tests.reading import content, read
from tests.steering import steer


@pytest.mark.parametrize("chunk_bytes", [1, 7, 1 << 20])
@pytest.mark.parametrize("indent", [None, 2, "\t"])
def test_items_match_the_standard_library(cli, indent, chunk_bytes):
    steer(chunk_bytes=chunk_bytes)
    rng = random.Random(0)
    texts = ["".join(rng.choices('ab é"\\[]{},\n', k=rng.randrange(9))) for _ in range(60)]
    rows = [
        {"text": f"w{number % 40}", "s": text, "more": [{"x": [text]}, {}]}
        for number, text in enumerate(texts)
    ]
    Path("a.json").write_text(" " * 300 * (indent == 2) + json.dumps(rows, indent=indent, ensure_ascii=False))
    assert read(Path("a.json"), show=("s",)).labels[0].shown["s"].to_pylist() == texts
    assert cli("dedup a.json -t 1").out == json.dumps(rows[:40], indent=indent, ensure_ascii=False) + "\n"


@pytest.mark.parametrize(
    ("text", "records"),
    [
        ("[]", []),
        (" [\n]\n", []),
        ('["a b", null]', ["a b", ""]),
        ("[[1, 2], []]", [[1, 2], []]),
        ('[null, {"a": "b"}]', ["", "b"]),
    ],
)
def test_arrays_of_other_values(tmp_path, text, records):
    assert content(tmp_path / "a.json", text) == content(records)


def test_an_array_may_be_longer_than_a_line_may(tmp_path, monkeypatch):
    steer(chunk_bytes=100)
    monkeypatch.setattr(lines, "MAX_LINE_BYTES", 1000)
    assert len(read(tmp_path / "data", json.dumps([{"text": "a"}] * 500))) == 500
    with pytest.raises(InputError, match="its item 2 is longer than"):
        read(tmp_path / "data", json.dumps([{"text": "a"}, {"text": "a" * 2000}]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[{"text": "a"},\n{"text": "b"}', "line 2: ends inside its JSON array"),
        ('[{"text": "a"},\n]', "line 2: not valid JSON"),
        ('[{"text": "a"},,{"text": "a"}]', "line 1: not valid JSON"),
        ('[{"text": "a"}]\n[{"text": "b"}]', "line 2: has more after the end"),
        (
            '[{"text": "a"},\n\n{"text": "a"} {"text": "b"}]',
            r"line 3 \(item 2\): has more than one JSON value",
        ),
        ('[{"text": "a"},\n{"text": "a\nb"}]', r"line 2 \(item 2\): not valid JSON"),
        ('[{"text": "a"}, 7]', r"line 1 \(item 2\): not a JSON object"),
        ('{\n"data": [\n{"text": "a"},\n]}', "line 1: is one JSON object"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.json", text)
