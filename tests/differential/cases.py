"""Seeded cases: some records of one kind in a file, a measure, a job and its options."""

import itertools
import random
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tests.storing import TABLES, TYPED_TABLES, store

SET_MEASURES = ["jaccard", "dice", "braun-blanquet", "containment", "overlap"]
UNHASHED = ["containment", "overlap"]
KERNELS = ["gaussian", "laplacian"]
WEIGHTED_MEASURES = ["cosine", "weighted-jaccard", "euclidean", "manhattan", "minkowski", *KERNELS]
DISTANCES = ["hamming", "euclidean", "manhattan", "minkowski"]
MEASURES = [*SET_MEASURES, *WEIGHTED_MEASURES, "hamming"]
JOBS = ["join", "top-k", "dedup", "query", "stages"]
# Each kind of record, with the formats that can hold it.
KINDS = {
    "text": ["jsonl", "csv", "parquet", "json", "arrow", "xlsx"],
    "tokens": ["sets", "parquet", "arrows"],
    "weights": ["svm"],
    "vectors": ["npy", "jsonl", "parquet", "csv", "json"],
    "bits": ["npy", "parquet", "csv", "fps"],
}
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
    is_nested: bool = False  # The content is the field `text` of a column `body`.
    renames_right: bool = False  # The right side's columns have a prefix.
    keep: str = "first"
    lists_dropped: bool = False
    files: int = 1  # A side of several files is a folder.
    one_to_one: bool = False
    parameter: float | None = None  # the power or the bandwidth
    names_measure: bool = True  # Otherwise there is no -m, and `measure` is the default for these records.
    formats: tuple = ()  # If there are any, each side is several files, which take turns in these formats.
    placeholder: str | None = None  # It is written for each missing text, and is named by --missing.

    @property
    def is_distance(self):
        return self.measure in DISTANCES

    @property
    def comparing(self):
        """The options that name the measure."""
        parameter = [f"--{'bandwidth' if self.measure in KERNELS else 'power'} {self.parameter}"]
        measure = ["-m", self.measure] * self.names_measure
        return [*measure, "--weights", self.weights, *(parameter if self.parameter else [])]

    def __str__(self):
        sides = f"{len(self.left)} records" + (f" against {len(self.right)}" if self.right else "")
        job = f"{self.job} ({self.linkage}, top {self.top_k})"
        return f"{job} of {sides} of {self.kind} in {'+'.join(self.formats) or self.format}: {self.options}"

    @property
    def options(self):
        """The options that say how to read the records and which are similar."""
        words = self.comparing
        if self.bound is not None:
            words += ["--radius" if self.is_distance else "-t", str(self.bound)]
        names = {"block-by": self.block_by, "id-column": ["id"] * self.has_ids}
        # An addition to an index may have no text at all.
        if (
            self.format in TABLES
            and self.kind != "fields"
            and (self.kind != "text" or self.job == "query" or self.is_nested or self.renames_right)
        ):
            names["column"] = ["body.text" if self.is_nested else "text"]
        words += [f"--{option} {name}" for option, columns in names.items() for name in columns]
        if self.renames_right:
            words += [
                f"--right-{option} other_{name}" for option, columns in names.items() for name in columns
            ]
        if self.placeholder:
            words.append(f"--missing {self.placeholder}")
        if self.kind == "bits":
            words.append("--as bits:hex" if self.format == "csv" else "--packed-bits")
        return " ".join(words + ["--as vector"] * (self.kind == "vectors" and self.format == "csv"))

    def name(self, side, number):
        """What the output calls a record."""
        return f"{side[0]}{number}" if self.has_ids or self.format == "fps" else str(number)

    def among_missing_records(self, count):
        """The case with so many missing records in the middle of its left side, in a format that can hold them."""
        if self.format in ("svm", "npy", "fps", "xlsx"):
            case = self._as_vectors() if self.kind == "weights" else self
            return replace(case, format="parquet").among_missing_records(count)
        middle = len(self.left) // 2
        return replace(self, left=[*self.left[:middle], *[Record(None, "", 0)] * count, *self.left[middle:]])

    def _as_vectors(self):
        """The case with its weighted tokens folded onto the columns of a vector."""

        def folded(record):
            content = record.content and {token % WIDTH: weight for token, weight in record.content.items()}
            return record._replace(content=content)

        left, right = (side and list(map(folded, side)) for side in (self.left, self.right))
        return replace(self, kind="vectors", left=left, right=right)

    def right_in_parts(self, parts):
        """Write the right side as consecutive files, and return their names."""
        cuts = sorted({len(self.right) * part // parts for part in range(parts + 1)})
        return [self.write("right", *span) for span in itertools.pairwise(cuts)]

    def format_of(self, side, number):
        """The format of the file that holds a record. Each side is cut in three, and they start in different ones."""
        turn = 3 * number // len(getattr(self, side)) + (side == "right")
        return self.formats[turn % len(self.formats)]

    def write(self, side, start=0, stop=None):
        """Write the side "left" or "right", or a span of it, to a folder or to files. Returns the names."""
        stop, name = stop or len(getattr(self, side)), f"{side}-{start}"
        if self.formats:
            names = []
            for suffix, run in itertools.groupby(
                range(start, stop), lambda number: self.format_of(side, number)
            ):
                first, *others = run
                path = Path(f"{side}-{first}.{suffix}")
                names.append(
                    replace(self, format=suffix)._write_file(side, first, first + 1 + len(others), path)
                )
            return " ".join(names)
        if self.files == 1:
            return self._write_file(side, start, stop, Path(f"{name}.{self.format}"))
        shutil.rmtree(name, ignore_errors=True)
        Path(name).mkdir()
        cuts = sorted({start + (stop - start) * part // self.files for part in range(self.files + 1)})
        for first, last in itertools.pairwise(cuts):
            self._write_file(side, first, last, Path(name, f"part-{first}.{self.format}"))
        return name

    def _write_file(self, side, start, stop, path):
        records = getattr(self, side)[start:stop]
        values = [self._value(record.content) for record in records]
        rows = [
            {
                "id": f"{side[0]}{number}",
                "shelf": record.shelf,
                "room": record.room,
                "url": "one url",
                **self._columns(value),
            }
            for number, (record, value) in enumerate(zip(records, values, strict=True), start)
        ]
        # An unused column of text could be taken for the content.
        unused = {"id", "shelf"} - {*self.block_by, "id" * self.has_ids}
        rows = [{name: value for name, value in row.items() if name not in unused} for row in rows]
        if self.is_nested:
            rows = [row | {"body": {"text": row["text"], "other": 1}, "text": "decoy"} for row in rows]
        prefix = "other_" * (self.renames_right and side == "right")
        rows = [{prefix + name: value for name, value in row.items()} for row in rows]
        if self.format == "npy":
            np.save(path, np.array(values, np.uint8 if self.kind == "bits" else np.float32))
        # A missing key is a null. The first line keeps every key, since the first lines choose the column.
        elif self.format == "jsonl" and self.files == 1:
            sparse = [{name: value for name, value in row.items() if value is not None} for row in rows]
            store(path, rows[:1] + sparse[1:])
        elif self.format in TABLES:
            store(path, rows, self._schema(rows, prefix))
        else:
            path.write_text(
                "".join(f"{self._line(value, side, number)}\n" for number, value in enumerate(values, start))
            )
        return str(path)

    def _columns(self, value):
        return {"text": self.placeholder if value is None else value}

    def _schema(self, rows, prefix):
        schema = pa.Table.from_pylist(rows).schema
        if self.kind != "bits" or self.format == "csv":
            return schema
        return schema.set(
            schema.names.index(f"{prefix}text"), pa.field(f"{prefix}text", pa.list_(pa.uint8()))
        )

    def _line(self, value, side, number):
        if self.format == "fps":
            return f"{value}\t{side[0]}{number}"
        if self.format == "sets" and self.kind == "weights":  # Every weight is 1.
            return " ".join(entry.partition(":")[0] for entry in (value or "").split()[1:])
        return " ".join(value or ()) if self.format == "sets" else value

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
        if self.kind == "vectors":
            return row
        packed = np.packbits(np.array(row, bool))
        return packed.tobytes().hex() if self.format in ("csv", "fps") else packed.tolist()


def draw_case(seed, records=45):
    """Consecutive seeds go through every job, kind and measure; all else is drawn."""
    rng = random.Random(seed)
    job, measure = JOBS[seed % len(JOBS)], MEASURES[seed % len(MEASURES)]
    kind = rng.choice(["text", *KINDS])
    file_format = rng.choice(KINDS[kind])
    if job == "stages" and measure in UNHASHED:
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
        is_nested=file_format in TYPED_TABLES and kind != "bits" and rng.random() < 0.3,
        renames_right=is_table and is_two_sided and job != "query" and rng.random() < 0.4,
        files=rng.choice([1, 1, 12]),
        keep=rng.choice(["first", "max:room", "min:room"]) if is_table and not is_two_sided else "first",
        lists_dropped=rng.random() < 0.5,
        parameter=rng.choice([0.5, 0.8, 1.5] if measure == "minkowski" else [2, 4])
        if measure in ("minkowski", *KERNELS)
        else None,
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
        start, nothing = rng.randrange(2, count), {} if file_format in ("svm", "npy", "fps") else None
        contents[start:start] = [nothing] * (count // 2)
        if kind in ("vectors", "bits"):
            contents += [{}, {}]
    return [Record(content, rng.choice(["", "0", "north"]), rng.randrange(2)) for content in contents]
