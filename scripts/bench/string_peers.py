"""symscan and RapidFuzz, each as an expert would script it, in a process of its own.

`python -m bench.string_peers PEER MEASURE BOUND SECONDS INPUT [RIGHT]` prints the seconds of the peer's calls as JSON.
RapidFuzz takes blocks of rows in random order until SECONDS have passed, and its time is scaled up by the pairs that
it has compared. With RIGHT, it finds each string's best partner.
"""

import importlib
import json
import sys
import time
import unicodedata
from pathlib import Path

import numpy as np

_ROWS_PER_CALL = 512
_ROUNDING = 1e-6


def _symscan(strings: list[str], radius: int) -> dict[str, object]:
    search, started = importlib.import_module("symscan").get_neighbors_within, time.perf_counter()
    pairs = len(search(strings, max_distance=radius)[0])
    return {"seconds": time.perf_counter() - started, "share": 1, "pairs": [pairs, pairs]}


def _rapidfuzz(sides: list[list[str]], measure: str, threshold: float, seconds: float) -> dict[str, object]:
    from rapidfuzz import distance, process

    scorer = getattr(distance, measure.title().replace("-", "")).normalized_similarity
    # Strings of one length go through its vector units together.
    left, right, is_self_join = sorted(sides[0], key=len), sorted(sides[-1], key=len), len(sides) == 1
    lengths, starts = np.array(list(map(len, right))), np.arange(0, len(left), _ROWS_PER_CALL)
    least_ratio = {"levenshtein": threshold, "indel": threshold / (2 - threshold)}.get(
        measure, 5 * threshold - 4
    )
    columns = [slice(0, len(right))] * len(starts)
    if is_self_join:
        longest = lengths[np.minimum(starts + _ROWS_PER_CALL, len(left)) - 1] / least_ratio + _ROUNDING
        columns = list(map(slice, starts.tolist(), np.searchsorted(lengths, longest, "right")))
    work = np.array([span.stop - span.start for span in columns])
    spent, done, pairs = 0.0, 0, np.zeros(2, np.int64)
    for block in np.random.default_rng(0).permutation(len(starts)):
        rows, started = left[starts[block] : starts[block] + _ROWS_PER_CALL], time.perf_counter()
        cutoff = threshold - _ROUNDING if is_self_join else None
        scores = process.cdist(rows, right[columns[block]], scorer=scorer, score_cutoff=cutoff, workers=1)
        spent, done = spent + time.perf_counter() - started, done + work[block]
        if is_self_join:
            row, column = np.nonzero(scores)
            pairs += (
                np.count_nonzero(scores[row, column][row < column] > threshold + _ROUNDING),
                np.count_nonzero(row < column),
            )
        else:
            pairs += len(scores.argmax(axis=1))
        if spent > seconds:
            break
    return {"seconds": spent * work.sum() / done, "share": done / work.sum(), "pairs": pairs.tolist()}


def main(peer: str, measure: str, bound: str, seconds: str, *sources: str) -> None:
    texts = (unicodedata.normalize("NFKC", Path(source).read_text()).casefold() for source in sources)
    sides = [list(filter(None, text.split("\n"))) for text in texts]
    is_symscan = peer == "symscan"
    print(
        json.dumps(
            _symscan(sides[0], int(bound))
            if is_symscan
            else _rapidfuzz(sides, measure, float(bound), float(seconds))
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
