"""The Python keywords, for type checkers. scripts/write_keywords.py writes this from the options table."""

import os
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import TypedDict


class Options(TypedDict, total=False):
    """The keywords of `evaluate`. An `Index` takes all but those of a right side."""

    seed: int | None
    format: str | None
    kind: str | None
    column: str | Sequence[str] | None
    fields: Sequence[Mapping[str, object] | str] | None
    id_column: str | None
    block_by: str | Sequence[str] | None
    tokens: str | None
    fold_accents: bool | None
    keep_symbols: bool | None
    keep_case: bool | None
    undirected: bool | None
    packed_bits: bool | None
    sheet: str | None
    missing: str | Sequence[str] | None
    encoding: str | None
    delimiter: str | None
    no_quotes: bool | None
    skip_rows: int | None
    no_header: bool | None
    on_error: str | None
    show: str | Sequence[str] | None
    radius: float | str | Fraction | None
    measure: str | None
    power: float | None
    bandwidth: float | None
    weights: str | None
    right_column: str | Sequence[str] | None
    right_id_column: str | None
    right_block_by: str | Sequence[str] | None
    right_sheet: str | None
    threads: int | None
    progress: bool | None


class ReviewOptions(Options, total=False):
    """The further keywords of `review`."""

    right_show: str | Sequence[str] | None
    memory: str | int | None


class IndexOptions(ReviewOptions, total=False):
    """The further keywords of an `Index`'s methods."""

    recall: float | None
    method: str | None
    tradeoff: float | None
    exact: bool | None


class SearchOptions(IndexOptions, total=False):
    """The further keywords of `join`, `join_batches` and `dedup`."""

    guarantee: str | None
    bands: int | None
    rows: int | None
    repetitions: int | None
    test: str | None
    pairs: object | None
    review: str | os.PathLike[str] | None
    work_dir: str | os.PathLike[str] | None
    scheduler: str | None
