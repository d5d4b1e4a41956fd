"""Precision, recall and F1 against known pairs, at every threshold that the scores allow."""

import operator
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.keys import id_keys, value_keys
from lshjoin.data.pairs import Pairs, distinct_keys, pair_keys, pairs_of
from lshjoin.data.spelling import as_text
from lshjoin.data.vocabulary import Vocabulary
from lshjoin.errors import InputError
from lshjoin.evaluation.recall import places_in
from lshjoin.io.output.text import unguarded
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.stage_files.pair_file import PairFile, scores_of

_STEPS = 20
_EXAMPLES = 10


class _Listed(NamedTuple):
    """The pairs that a file lists, with any scores and, if they were kept, each batch's columns."""

    keys: Array  # These are the `pair_keys` of the ids' numbers in a vocabulary.
    scores: Array | None
    ids: list[list[pa.Array]]
    bare_keys: Array  # These are the `keys` without the `'` that CSV output puts before a formula.


def judge_by_truth(pairs: PairFile, truth: PairFile, symmetric: bool, context: Context) -> Report:
    """Report the precision, recall and F1 of `pairs` against the known pairs in `truth`.

    Ids are compared as text. If `symmetric` is true, (a, b) and (b, a) are the same pair.
    """
    vocabulary = Vocabulary()
    reported = _read(pairs, vocabulary, np.empty(0, np.uint64), keep_ids=False)
    known = _read(truth, vocabulary, reported.bare_keys, keep_ids=True)
    if pairs.may_be_guarded or truth.may_be_guarded:
        reported, known = (listed._replace(keys=listed.bare_keys) for listed in (reported, known))
    if len(known.keys) == 0:
        raise InputError(f"{truth.name}: holds no pairs; give a file with two columns of ids")
    orient = _unordered if symmetric else np.copy
    true = distinct_keys(orient(known.keys))
    scores = np.ones(len(reported.keys)) if reported.scores is None else np.nan_to_num(reported.scores)
    is_distance = pairs.score == "distance"
    scores = -scores if is_distance else scores
    order = np.argsort(-scores, kind="stable")
    # A pair that is listed more than once counts at its best score.
    firsts = order[np.sort(np.unique(orient(reported.keys)[order], return_index=True)[1])]
    keys, scores = orient(reported.keys)[firsts], scores[firsts]
    hits = np.concatenate(([0], np.cumsum(places_in(true, keys) >= 0)))
    if not symmetric and (places_in(true, _reversed(keys)) >= 0).sum() > hits[-1]:
        context.warn(
            f"{truth.name} matches better with its columns swapped; swap them, or give --input for a self-join"
        )

    def at(count: int) -> Report:
        """The figures for the `count` best pairs."""
        found = int(hits[count])
        return {
            "reported_pairs": count,
            "precision": found / count if count else 1.0,
            "recall": found / len(true),
            "f1": 2 * found / (count + len(true)),
        }

    def above(threshold: float) -> Report:
        count = int(np.searchsorted(-scores, -threshold, "right"))
        return {"threshold": abs(threshold) if is_distance else threshold, **at(count)}

    report = {
        "reference": "known pairs",
        "score": "distance" if is_distance else "similarity",
        **at(len(keys)),
        "true_pairs": len(true),
        "by_similarity": [],
        "by_threshold": [],
        "best": None,
    }
    report["recall_interval"] = [report["recall"]] * 2
    if reported.scores is not None and len(keys):
        cuts = np.flatnonzero(np.diff(scores, append=-np.inf)) + 1
        report["best"] = above(float(scores[cuts[np.argmax(hits[cuts] / (cuts + len(true)))] - 1]))
        steps = [step / _STEPS for step in range(_STEPS + 1) if (step + 1) / _STEPS > scores[-1]]
        radii = dict.fromkeys(np.linspace(scores[-1], 0, _STEPS + 1).tolist())
        report["by_threshold"] = list(map(above, radii if is_distance else steps))
    missed = np.flatnonzero(places_in(np.sort(keys), orient(known.keys)) < 0)[:_EXAMPLES]
    left, right = (
        pa.chunked_array([as_text(part[side]) for part in known.ids]).take(missed).to_pylist()
        for side in (0, 1)
    )
    report["missed"] = [{"left": one, "right": other} for one, other in zip(left, right, strict=True)]
    return report


def _read(file: PairFile, vocabulary: Vocabulary, earlier: Array, keep_ids: bool) -> _Listed:
    """Read the file's pairs, and number their ids in `vocabulary`. `earlier` holds the keys of another file."""

    def is_pair(cells: list[str]) -> bool:
        """Whether a first line is data: both cells are numbers, or one is an id in the `earlier` pairs."""
        numbers = vocabulary.number(value_keys(unguarded(pa.array(cells[:2]))))
        return all(cell.isdecimal() for cell in cells[:2]) or any(
            (side == number).any() for side in pairs_of(earlier) for number in numbers
        )

    def keys_of(columns: Iterable[pa.Array]) -> Array:
        return pair_keys(Pairs(*(vocabulary.number(id_keys(column)) for column in columns)))

    keys, bare_keys, scores, ids = [np.empty(0, np.uint64)], [np.empty(0, np.uint64)], [], []
    for rows in file.rows(is_pair):
        try:
            keys.append(keys_of(rows.columns[:2]))
            bare = list(map(unguarded, rows.columns[:2]))
            bare_keys.append(keys[-1] if all(map(operator.is_, bare, rows.columns)) else keys_of(bare))
        except pa.ArrowException:
            raise InputError(
                f"{file.name}: its ids are of type {rows.columns[0].type}; give text or numbers"
            ) from None
        scores += [] if (part := scores_of(rows)) is None else [part]
        ids += [rows.columns] if keep_ids else []
    all_scores = np.concatenate(scores) if scores else None
    return _Listed(np.concatenate(keys), all_scores, ids, np.concatenate(bare_keys))


def _reversed(keys: Array) -> Array:
    return pair_keys(Pairs(*pairs_of(keys)[::-1]))


def _unordered(keys: Array) -> Array:
    return np.asarray(np.minimum(keys, _reversed(keys)))
