import json
from pathlib import Path

import pytest

import generate


@pytest.fixture
def data(cli):
    """Sets with copies and near-copies, the same as vectors, and as a table with ids and blocks."""
    shape = generate.Shape(1500, 14, 0.6, 3000, planted=0.3, duplicates=0.1)
    for name in ("a.sets", "a.svm"):
        generate.write_parts(generate.zipf_parts(shape), Path(name))
    texts = ["", *Path("a.sets").read_text().splitlines()]
    Path("b.sets").write_text("".join(f"{text}\n" for text in texts[::3]))
    Path("a.jsonl").write_text(
        "".join(
            json.dumps({"id": f"r{number}", "shelf": number % 2, "text": text}) + "\n"
            for number, text in enumerate(texts)
        )
    )
