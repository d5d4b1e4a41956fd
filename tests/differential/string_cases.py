"""Seeded cases of strings, and of records with several fields."""

import functools
import random
from collections import Counter
from dataclasses import dataclass, fields, replace

import pyarrow as pa

from tests.differential.cases import JOBS, KINDS, Case, Record
from tests.naive import tfidf
from tests.naive_strings import EDIT_MEASURES, STRING_MEASURES, edits, misspelled, random_strings, similarity
from tests.storing import TABLES

TOKEN_MEASURES = ["jaccard", "dice", "overlap", "cosine", "weighted-jaccard"]
LETTERS = "abcdж"


@dataclass(frozen=True)
class StringCase(Case):
    counts_edits: bool = False

    @property
    def is_distance(self):
        return self.counts_edits

    @property
    def comparing(self):
        return super().comparing + ["--as string"] * (self.measure == "hamming")

    def scorer(self):
        """A function that scores two records, given their numbers on their sides."""
        score = edits if self.counts_edits else similarity
        return lambda a, b: score(self.measure, self.left[a].content, (self.right or self.left)[b].content)

    def _line(self, value, side, number):
        return value or self.placeholder or ""

    def _value(self, content):
        return content and content.upper()


@dataclass(frozen=True)
class FieldCase(Case):
    fields: tuple = ()

    @property
    def comparing(self):
        right = ",right=other_{column}" * self.renames_right
        keys = "{column},measure={measure},weight={weight},weights={weights}" + right
        return [f"--field {keys.format(**field)}" for field in self.fields]

    def scorer(self):
        return lambda a, b: self.all_scores(a, b)[0]

    @functools.cached_property
    def all_scores(self):
        """A function that gives the mean of two records, and then the score of each field."""
        scores = field_scores(self.fields, [record.content for record in self.left + (self.right or [])])
        return lambda a, b: scores(a, b + (len(self.left) if self.right else 0))

    def _value(self, content):
        return people_rows(self.fields, [content])[0]

    def _columns(self, value):
        return {name: self.placeholder if text is None else text for name, text in value.items()}

    def _schema(self, rows, prefix):
        return pa.Table.from_pylist(rows).schema


def draw_fields(rng, is_two_sided):
    """Two to four fields, as Python takes them."""
    measures = [*STRING_MEASURES, "equal", "equal", *TOKEN_MEASURES, *["containment"] * is_two_sided]
    drawn = []
    for number, measure in enumerate(rng.sample(measures, rng.randint(2, 4))):
        weights = rng.choice(["raw", "binary", "tfidf"]) if measure in TOKEN_MEASURES[-2:] else "raw"
        drawn.append(
            {
                "column": f"f{number}",
                "measure": measure,
                "weight": rng.choice([1, 1, 2, 0.5]),
                "weights": weights,
            }
        )
    return drawn


def draw_people(rng, fields, count):
    """Records with a string for each field, or None. Many are copies or misspellings, also of incomplete ones."""
    people = []
    for _ in range(count):
        if people and rng.random() < 0.7:
            values = [
                value and misspelled(rng, value, LETTERS, rng.choice([0, 0, 2]))
                for value in rng.choice(people)
            ]
        else:
            values = [
                random_strings(rng, 1, LETTERS, (1, 2) if field["measure"] == "equal" else (2, 7))[0]
                for field in fields
            ]
        people.append([None if rng.random() < 0.08 else value for value in values])
    return people


def _has_tokens(field):
    return field["measure"] not in (*STRING_MEASURES, "equal")


def people_rows(fields, people):
    """The records as rows of a table. In a field of tokens, each letter is a word."""
    return [
        {
            field["column"]: " ".join(value) if value and _has_tokens(field) else value
            for field, value in zip(fields, person or [None] * len(fields), strict=True)
        }
        for person in people
    ]


def field_scores(fields, people):
    """A function that gives the mean of the records with two numbers, and then the score of each field."""
    columns = []
    for number, field in enumerate(fields):
        values = [person and person[number] for person in people]
        if _has_tokens(field):
            values = [
                Counter(set(value or "") if field["weights"] == "binary" else value or "") for value in values
            ]
        columns.append(tfidf(values) if field["weights"] == "tfidf" else values)

    def scores(a, b):
        per_field = [
            float(similarity(field["measure"], values[a], values[b]))
            for field, values in zip(fields, columns, strict=True)
        ]
        weights = [field["weight"] for field in fields]
        return sum(map(float.__mul__, per_field, map(float, weights))) / sum(weights), *per_field

    return scores


def draw_string_case(seed):
    """Consecutive seeds go through every job with every measure of strings, and then with fields."""
    rng, job = random.Random(seed), JOBS[seed % len(JOBS)]
    measure = [*STRING_MEASURES, "fields", "fields", "fields", "hamming"][seed // len(JOBS) % 8]
    job = "join" if (job, measure) == ("query", "fields") else job
    file_format = rng.choice([*KINDS["text"], *["sets"] * (measure != "fields")])
    is_two_sided, is_table = job == "query" or rng.random() < 0.4, file_format in TABLES
    drawn = draw_fields(rng, is_two_sided)
    contents = draw_people(rng, drawn, 45) if measure == "fields" else random_strings(rng, 45, LETTERS)
    contents[20:20] = [None] * rng.choice([0, 12])
    rows = [Record(content, rng.choice(["", "north"]), rng.randrange(2)) for content in contents]
    counts_edits = measure == "hamming" or (measure in EDIT_MEASURES and rng.random() < 0.5)
    case = Case(
        kind="fields" if measure == "fields" else "strings",
        format=file_format,
        measure=measure,
        bound=rng.choice([1, 2, 3] if counts_edits else [0.5, 0.6, 0.75, 0.8]),
        job=job,
        weights="raw",
        left=rows[::2] if is_two_sided else rows,
        right=rows[1::2] if is_two_sided else None,
        block_by=rng.choice([(), ("shelf",)]) if is_table else (),
        has_ids=is_table and rng.random() < 0.5,
        top_k=rng.choice([1, 3]) if job == "top-k" or (job == "query" and rng.random() < 0.3) else None,
        linkage=rng.choice(["greedy", "components"]),
        renames_right=is_table and is_two_sided and job != "query" and rng.random() < 0.4,
        files=rng.choice([1, 1, 3]),
        keep=rng.choice(["first", "max:room"]) if is_table and not is_two_sided else "first",
        lists_dropped=rng.random() < 0.5,
    )
    if job == "top-k" and (measure == "hamming" or not counts_edits) and rng.random() < 0.5:
        case = replace(case, bound=None)
    # Weighted scores that are equal may differ in their last digit, which would decide a matching.
    has_exact_ties = measure != "fields" or not any(
        field["measure"] in TOKEN_MEASURES[-2:] for field in drawn
    )
    case = replace(
        case, one_to_one=has_exact_ties and job != "dedup" and not case.top_k and rng.random() < 0.5
    )
    values = {field.name: getattr(case, field.name) for field in fields(case)}
    return (
        FieldCase(**values, fields=drawn)
        if measure == "fields"
        else StringCase(**values, counts_edits=counts_edits)
    )
