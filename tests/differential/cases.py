"""Seeded cases: some records of one kind in a file, a measure, a job and its options."""

import itertools
import json
import random
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

SET_MEASURES = ["jaccard", "dice", "braun-blanquet", "containment"]
WEIGHTED_MEASURES = ["cosine", "weighted-jaccard", "euclidean", "manhattan"]
DISTANCES = ["hamming", "euclidean", "manhattan"]
MEASURES = [*SET_MEASURES, *WEIGHTED_MEASURES, "hamming"]
JOBS = ["join", "top-k", "dedup", "query", "stages"]
# Each kind of record, with the formats that can hold it.
KINDS = {
    "text": ["jsonl", "csv", "parquet"],
    "tokens": ["sets", "parquet"],
    "weights": ["svm"],
    "vectors": ["npy", "jsonl", "parquet"],
    "bits": ["npy", "parquet"],
}
TABLES = ["jsonl", "csv", "parquet"]
WIDTH = 16


class Record(NamedTuple):
    content: dict | None  # token or column to its weight; None for a missing record
    shelf: str
    room: int


@dataclass(frozen=True)
class Case:
    kind: str
    format: str
    measure: str
    bound: float | None  # the threshold or the radius
    job: str
    weights: str
    left: list
    right: list | None
    block_by: tuple
    has_ids: bool
    top_k: int | None
    linkage: str

    def __str__(self):
        sides = f"{len(self.left)} records" + (f" against {len(self.right)}" if self.right else "")
        job = f"{self.job} ({self.linkage}, top {self.top_k})"
        return f"{job} of {sides} of {self.kind} in {self.format}: {self.options}"

    @property
    def options(self):
        """The options that say how to read the records and which are similar."""
        words = ["-m", self.measure, "--weights", self.weights]
        if self.bound is not None:
            words += ["--radius" if self.measure in DISTANCES else "-t", str(self.bound)]
        # An addition to an index may have no text at all.
        if self.format in TABLES and (self.kind != "text" or self.job == "query"):
            words += ["--column", "text"]
        words += [f"--block-by {name}" for name in self.block_by]
        return " ".join(words + ["--id-column id"] * self.has_ids + ["--packed-bits"] * (self.kind == "bits"))

    def name(self, side, number):
        """What the output calls a record."""
        return f"{side[0]}{number}" if self.has_ids else str(number)

    def among_missing_records(self, count):
        """The case with so many missing records in the middle of its left side, in a format that can hold them."""
        if self.format in ("svm", "npy"):
            kind = "vectors" if self.kind == "weights" else self.kind
            return replace(self, kind=kind, format="parquet").among_missing_records(count)
        middle = len(self.left) // 2
        return replace(self, left=[*self.left[:middle], *[Record(None, "", 0)] * count, *self.left[middle:]])

    def right_in_parts(self, parts):
        """Write the right side as consecutive files, and return their names."""
        cuts = [len(self.right) * part // parts for part in range(parts + 1)]
        return [self.write("right", *span) for span in itertools.pairwise(cuts)]

    def write(self, side, start=0, stop=None):
        """Write the side "left" or "right", or a span of it, to a file in the current folder. Returns its name."""
        records, path = getattr(self, side)[start:stop], Path(f"{side}-{start}.{self.format}")
        values = [self._value(record.content) for record in records]
        rows = [
            {
                "id": f"{side[0]}{number}",
                "shelf": record.shelf,
                "room": record.room,
                "url": "one url",
                "text": value,
            }
            for number, (record, value) in enumerate(zip(records, values, strict=True), start)
        ]
        # An unused column of text could be taken for the content.
        unused = {"id", "shelf"} - {*self.block_by, "id" * self.has_ids}
        rows = [{name: value for name, value in row.items() if name not in unused} for row in rows]
        if self.format == "npy":
            np.save(path, np.array(values, np.uint8 if self.kind == "bits" else np.float32))
        elif self.format == "parquet":
            table = pa.Table.from_pylist(rows)
            if self.kind == "bits":
                table = table.drop_columns("text").append_column(
                    "text", pa.array(values, pa.list_(pa.uint8()))
                )
            pq.write_table(table, path, row_group_size=7)
        else:
            path.write_text("".join(f"{line}\n" for line in self._lines(rows, values)))
        return path.name

    def _lines(self, rows, values):
        if self.format == "jsonl":
            return [json.dumps({name: own for name, own in row.items() if own is not None}) for row in rows]
        if self.format == "csv":
            cells = [
                list(rows[0]),
                *(["" if own is None else str(own) for own in row.values()] for row in rows),
            ]
            return map(",".join, cells)
        return [" ".join(value or ()) if self.format == "sets" else value for value in values]

    def _value(self, content):
        if content is None:
            return None
        if self.kind == "text":
            return " ".join(f"w{token}" for token, count in content.items() for _ in range(int(count)))
        if self.kind == "tokens":
            return [f"w{token}" for token in content]
        if self.kind == "weights":
            return " ".join(["0", *(f"{token}:{weight}" for token, weight in content.items())])
        row = [float(content.get(column, 0)) for column in range(WIDTH)]
        return np.packbits(np.array(row, bool)).tolist() if self.kind == "bits" else row


def draw_case(seed, records=45):
    """Consecutive seeds go through every job, kind and measure; all else is drawn."""
    rng = random.Random(seed)
    job, measure = JOBS[seed % len(JOBS)], MEASURES[seed % len(MEASURES)]
    kind = rng.choice(["text", *KINDS])
    file_format = rng.choice(KINDS[kind])
    if job == "stages" and measure == "containment":  # it has no hashes
        job = "join"
    top_k = rng.choice([1, 3]) if job == "top-k" or (job == "query" and rng.random() < 0.3) else None
    bound = rng.choice([1, 2, 3]) if measure in DISTANCES else rng.choice([0.5, 0.6, 0.75, 1])
    rows = _draw_records(rng, kind, measure, file_format, records)
    is_two_sided = job == "query" or rng.random() < 0.4
    is_table = file_format in TABLES
    return Case(
        kind=kind,
        format=file_format,
        measure=measure,
        bound=None if job == "top-k" and rng.random() < 0.5 else bound,
        job=job,
        weights=rng.choice(["raw", "raw", "binary", "tfidf"]) if measure in WEIGHTED_MEASURES else "raw",
        left=rows[::2] if is_two_sided else rows,
        right=rows[1::2] if is_two_sided else None,
        block_by=rng.choice([(), ("shelf",), ("shelf",), ("shelf", "room")]) if is_table else (),
        has_ids=is_table and rng.random() < 0.5,
        top_k=top_k,
        linkage=rng.choice(["greedy", "components"]),
    )


def _draw_records(rng, kind, measure, file_format, count):
    """Short records over few tokens, so that scores tie. Only some cases have copies, or empty records."""
    has_copies, has_empty = rng.random() < 0.5, rng.random() < 0.5
    vocabulary = WIDTH if kind in ("vectors", "bits") else rng.choice([8, 16, 60])
    weights = {"text": [1, 1, 2], "weights": [0.5, 1, 1, 2], "vectors": [0.5, 1, 1, 2]}.get(kind, [1])
    if kind in ("weights", "vectors") and measure != "weighted-jaccard":
        weights = [*weights, -1]
    contents = []
    while len(contents) < count:
        content = dict(rng.choice(contents)) if contents and rng.random() < 0.7 else {}
        for _ in range(rng.randrange(3) if content else rng.randrange(1, 8)):
            token = rng.randrange(vocabulary)
            if content.pop(token, None) is None:
                content[token] = rng.choice(weights)
        # Weights may be ignored, so a copy is any record with the same tokens.
        if content and (has_copies or all(content.keys() != other.keys() for other in contents)):
            contents.append(content)
    if has_empty:
        # A run of them, long enough to fill a piece of the file. Some formats can only hold rows of zeros.
        start, nothing = rng.randrange(2, count), {} if file_format in ("svm", "npy") else None
        contents[start:start] = [nothing] * (count // 2)
        if kind in ("vectors", "bits"):
            contents += [{}, {}]
    return [Record(content, rng.choice(["", "0", "north"]), rng.randrange(2)) for content in contents]
