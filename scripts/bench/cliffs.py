"""Jobs on which a budget, a crowd of copies or long strings could take far longer than they should."""

import csv
import dataclasses
import json
import random
import string
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from bench.harness import Bench, megabytes, print_head, print_row
from bench.people import write_people

_BUDGET = ["--memory", "448M"]
_FIELDS = [f"--field={name},measure=levenshtein" for name in ("given", "surname", "street", "city", "born")]
_STRANGERS = 20_000  # Each crowd is shuffled among so many other records.


class _Inputs:
    """Writes inputs that are made of real titles, or generated. Each method returns its file's path."""

    def __init__(self, folder: Path, titles: Path) -> None:
        self._folder, self._rng, self._titles = folder, random.Random(0), titles.read_text().splitlines()
        self._words = " ".join(self._titles[:50_000]).split()
        self._vocabulary = sorted({word.lower() for word in self._words if word.isalpha()})
        self._text = self._rng.sample(self._vocabulary, 40)
        self.people = folder / "people.parquet"
        write_people(self.people, folder / "other-people.parquet", 200_000)

    def _written(self, name: str, lines: Iterable[str]) -> str:
        (path := self._folder / name).write_text("".join(f"{line}\n" for line in lines))
        return str(path)

    def _among_strangers(self, name: str, crowd: list[str]) -> str:
        lines = [*self._titles[:_STRANGERS], *crowd]
        return self._written(f"{name}-{len(crowd)}.txt", self._rng.sample(lines, len(lines)))

    def _misspelled(self, text: str, edits: int) -> str:
        letters = list(text)
        for _ in range(edits):
            at, new = self._rng.randrange(len(letters)), self._rng.choice(string.ascii_lowercase)
            letters[at : at + 1] = self._rng.choice([[], [new], [new, letters[at]]])
        return "".join(letters)

    def vectors(self, rows: int, width: int) -> str:
        np.save(
            path := self._folder / f"{width}.npy",
            np.random.default_rng(0).standard_normal((rows, width), "f"),
        )
        return str(path)

    def titles(self) -> str:
        return self._written("titles.jsonl", (json.dumps({"text": title}) for title in self._titles[:50_000]))

    def documents(self) -> str:
        """Documents of 3,000 random words, of which every tenth ends in one of the `titles`."""
        ends = (self._titles[number] * (number % 10 == 0) for number in range(5000))
        texts = (" ".join([*self._rng.choices(self._words, k=3000), end]) for end in ends)
        return self._written("documents.jsonl", (json.dumps({"text": text}) for text in texts))

    def huge_text(self) -> str:
        words = self._rng.choices([word for word in self._words if word.isascii()], k=6_000_000)
        return self._written("huge.txt", [" ".join(words)[:40_000_000], self._titles[0]])

    def copies(self, count: int) -> str:
        return self._among_strangers("copies", [" ".join(self._text)] * count)

    def reworded(self, count: int) -> str:
        """Copies of a text of 40 words, each with one of them replaced."""
        places = self._rng.choices(range(len(self._text)), k=count)
        texts = (
            [*self._text[:at], self._rng.choice(self._vocabulary), *self._text[at + 1 :]] for at in places
        )
        return self._among_strangers("reworded", list(map(" ".join, texts)))

    def misspelled(self, count: int) -> str:
        """Copies of ten words, each with two edits."""
        text = " ".join(self._text[:10])
        return self._among_strangers("misspelled", [self._misspelled(text, 2) for _ in range(count)])

    def lacking(self, count: int) -> str:
        """People, of whom one has no city and is repeated."""
        rows = pq.read_table(self.people)[:_STRANGERS].to_pylist()
        rows += [rows[0] | {"city": ""}] * count
        with (path := self._folder / f"lacking-{count}.csv").open("w") as file:
            (writer := csv.DictWriter(file, list(rows[0]))).writeheader()
            writer.writerows(self._rng.sample(rows, len(rows)))
        return str(path)

    def long_strings(self, count: int) -> str:
        """Strings of 5,000 characters of random words. A tenth are copies of another, with up to 550 edits."""
        texts = [" ".join(self._rng.choices(self._words, k=1000))[:5000] for _ in range(count * 9 // 10)]
        texts += [self._misspelled(text, self._rng.randrange(550)) for text in texts[: count // 10]]
        return self._written(f"long-{count}.txt", texts)


def compare(bench: Bench, titles: Path) -> None:
    """Run each job with and without the smallest budget, or on an input and on one ten times as large."""
    bench, inputs = dataclasses.replace(bench, repeat=1), _Inputs(bench.scratch, bench.unpacked(titles))
    shingles, edits = ["--tokens", "words:5"], ["-m", "levenshtein", "-t", "0.9"]
    budgeted = {
        "dedup of 200,000 people on five fields": [str(inputs.people), *_FIELDS, "-t", "0.8"],
        "top 100 of 60,000 x 128": [inputs.vectors(60_000, 128), "--top-k", "100"],
        "500 x 76,800, exactly": [inputs.vectors(500, 76_800), "-t", "0.8", "--exact"],
        "dedup of 5,000 documents against 50,000 titles": [
            inputs.documents(), "--right", inputs.titles(), *shingles, "-m", "overlap", "-t", "1",
        ],
        "dedup of 50,000 misspelled copies": [inputs.misspelled(50_000), *edits],
        "dedup of 50,000 copies that lack a field": [inputs.lacking(50_000), *_FIELDS, "-t", "0.7"],
        "one text of 40 MB": [inputs.huge_text(), *shingles, "-t", "0.8"],
    }  # fmt: skip
    print_head("Job", "No budget: s", "Peak MB", "448M: s", "Peak MB", "Route", "Ratio")
    for label, arguments in budgeted.items():
        command, output = (
            ("dedup", "kept-records") if label.startswith("dedup") else ("join", "pairs.parquet")
        )
        free, bound = (bench.ours([*arguments, *more], output, command=command) for more in ([], _BUDGET))
        bench.check(bound.peak_bytes <= 448 << 20, f"{label}: past the budget")
        bench.check(bound.report["pairs"] == free.report["pairs"], f"{label}: the budget changes the result")
        cells = [cell for run in (free, bound) for cell in (run.process_seconds, megabytes(run))]
        print_row([label, *cells, bound.report["route"], bound.process_seconds / free.process_seconds])
    print_head("Job", "Records", "Seconds", "Ten times as many: s", "Growth")
    for label, write, count, options in (
        ("top 10 of reworded copies", inputs.reworded, 10_000, ["--tokens", "words", "--top-k", "10"]),
        ("top 3 of copies that lack a field", inputs.lacking, 5000, [*_FIELDS, "-t", "0.7", "--top-k", "3"]),
        ("one to one of copies, in 448M", inputs.copies, 1000, ["-t", "0.8", "--one-to-one", *_BUDGET]),
        ("long strings", inputs.long_strings, 300, edits),
    ):
        small, large = (bench.ours([write(size), *options]).process_seconds for size in (count, 10 * count))
        print_row([label, count, small, large, large / small])
