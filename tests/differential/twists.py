"""Drawn cases with a twist that ordinary ones lack: no -m, mixed formats, a crowd, or a side of one record."""

import itertools
import random
from dataclasses import replace

from tests.differential.cases import JOBS, KINDS, WIDTH, Record, draw_case
from tests.differential.string_cases import LETTERS, draw_string_case
from tests.naive_strings import misspelled
from tests.storing import TABLES, TYPED_TABLES


def without_measure(case, rng):
    """The case under the measure that is the default for its records, which it does not name."""
    if case.kind in ("strings", "fields"):
        return None
    has_weights = case.kind in ("weights", "vectors") or case.weights == "tfidf"
    return replace(
        case,
        measure="cosine" if has_weights else "jaccard",
        names_measure=False,
        parameter=None,
        bound=case.bound and rng.choice([0.5, 0.6, 0.75]),
    )


def in_mixed_tables(case, rng):
    """The case with each side in several formats that have columns."""
    is_typed = case.is_nested or case.kind in ("tokens", "vectors")
    choices = TYPED_TABLES if is_typed else TABLES
    if case.format not in choices or case.kind == "bits":
        return None
    return replace(case, formats=tuple(rng.sample(choices, 3)))


def in_sets_and_svmlight(case, rng):
    """The case with weights in only some of its files, which must still settle the default measure."""
    if case.format != "svm":
        return None
    case = replace(without_measure(case, rng), formats=rng.choice([("sets", "svm"), ("sets", "sets", "svm")]))

    def as_stored(side):
        return [
            record._replace(content=dict.fromkeys(record.content, 1) or None)
            if case.format_of(side, number) == "sets"
            else record
            for number, record in enumerate(getattr(case, side))
        ]

    return replace(case, left=as_stored("left"), right=case.right and as_stored("right"))


def with_placeholders(case, rng):
    """The case with a placeholder for each missing text."""
    has_missing = any(record.content is None for record in case.left)
    return (
        replace(case, placeholder="NA")
        if has_missing and case.kind in ("text", "strings", "fields")
        else None
    )


def with_a_crowd(case, rng, count=40):
    """The case with so many near-copies of one record on each side, among its others."""
    first = _largest(case.left)
    is_wide = case.kind in ("text", "tokens", "weights")
    base = first.content | dict.fromkeys(range(100, 112), 1) if is_wide else first.content

    def near_copy():
        if case.kind == "strings":
            return misspelled(rng, base, LETTERS, 3)
        if case.kind == "fields":
            return [value and misspelled(rng, value, LETTERS, rng.choice([0, 1])) for value in base]
        content = dict(base)
        for token in rng.sample(range(100, 112 + count) if is_wide else range(WIDTH), rng.choice([1, 1, 2])):
            if content.pop(token, None) is None or not content:
                content[token] = 1
        return content

    def crowded(records):
        records = list(records)
        for _ in range(count):
            records.insert(rng.randint(1, len(records)), Record(near_copy(), first.shelf, rng.randrange(2)))
        return records

    return replace(case, left=crowded(case.left), right=case.right and crowded(case.right))


def with_one_record(case, rng):
    """The case with a single record on one side, or on both, where it then makes a pair."""
    only = [_largest(case.left)]
    sides = rng.choice([("left",), ("right",), ("left", "right")]) if case.right else ("left",)
    return replace(case, files=1, **dict.fromkeys(sides, only))


def _largest(records):
    return max((record for record in records if record.content), key=lambda record: _size(record.content))


def _size(content):
    return sum(map(bool, content)) if isinstance(content, list) else len(content)


TWISTS = [
    without_measure,
    in_mixed_tables,
    in_sets_and_svmlight,
    with_placeholders,
    with_a_crowd,
    with_one_record,
]


def draw_twisted_case(seed):
    """Consecutive seeds go through every job with every twist. Each takes the first drawn case that it suits."""
    rng = random.Random(seed)
    job, twist = seed % len(JOBS), TWISTS[seed % len(TWISTS)]
    while True:
        draw = rng.choice([draw_case, draw_case, draw_string_case])
        case = draw(rng.randrange(10**6) * len(JOBS) + job)
        if case.job == JOBS[job] and (twisted := twist(case, rng)):
            return replace(twisted, lists_dropped=True)


def draw_large_crowd(seed):
    """A job of `dedup` whose crowd takes many batches of pairs. It is too large for brute force."""
    rng = random.Random(seed)
    cases = (draw_case(rng.randrange(10**6) * len(JOBS) + JOBS.index("dedup")) for _ in itertools.count())
    case = next(
        case
        for case in cases
        if (case.right is None) == seed % 2
        and case.kind == list(KINDS)[seed // 2 % 3]
        and case.format != "xlsx"
    )
    bound = 4 if case.is_distance else 0.6
    return with_a_crowd(replace(case, lists_dropped=True, files=1, bound=bound), rng, 1500)
