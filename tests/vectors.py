"""Dense test data, and the plain twins of the measures on it."""

import numpy as np


def clustered(seed, records, width, spread=0.1, dtype=np.float32):
    """Points around a few centres, among them copies and a row of zeros."""
    rng = np.random.default_rng(seed)
    centres = rng.normal(size=(records // 8 + 1, width))
    rows = centres[rng.integers(len(centres), size=records)] + spread * rng.normal(size=(records, width))
    rows[rng.integers(records, size=records // 20)] = rows[rng.integers(records, size=records // 20)]
    rows[records // 2] = 0
    return rows.astype(dtype)


def fingerprints(seed, records, width, flips=3, density=0.5):
    """Rows of booleans, each a few flips from one of a few centres."""
    rng = np.random.default_rng(seed)
    centres = rng.random((records // 6 + 1, width)) < density
    rows = centres[rng.integers(len(centres), size=records)] ^ (rng.random((records, width)) < flips / width)
    rows[records // 2] = False
    return rows


def score_matrix(measure, left, right):
    """Every pair's similarity or distance in float64; NaN where a similarity has a row of zeros."""
    left, right = np.asarray(left, float), np.asarray(right, float)
    if measure in ("hamming", "manhattan", "euclidean"):
        return np.array(
            [np.linalg.norm(row - right, 2 if measure == "euclidean" else 1, axis=1) for row in left]
        )
    dots, left_size, right_size = left @ right.T, (left**2).sum(axis=1)[:, None], (right**2).sum(axis=1)
    divisors = {
        "cosine": np.sqrt(left_size * right_size),
        "jaccard": left_size + right_size - dots,
        "dice": (left_size + right_size) / 2,
        "braun-blanquet": np.maximum(left_size, right_size),
        "containment": left_size + 0 * right_size,
    }
    return dots / np.where(left_size * right_size > 0, divisors[measure], np.nan)


def as_rows(table):
    return list(zip(*table.to_pydict().values(), strict=True))


def bound_for(measure, value):
    return {
        "measure": measure,
        "radius" if measure in ("hamming", "manhattan", "euclidean") else "threshold": value,
    }


def check_table(table, measure, value, left, right=None, allowed=True, complete=True):
    """The table keeps the promise. `allowed` marks the pairs of the same block."""
    scores = score_matrix(measure, left, left if right is None else right)
    sign = -1 if "radius" in bound_for(measure, value) else 1
    if right is None:
        allowed = allowed & (
            ~np.eye(len(left), dtype=bool) if measure == "containment" else ~np.tri(len(left), dtype=bool)
        )
    assert table.column_names[2] == ("distance" if sign < 0 else "similarity")
    ones, others, values = (column.to_numpy() for column in table.columns[:3])
    found = np.zeros(scores.shape, int)
    np.add.at(found, (ones, others), 1)
    assert (found <= (allowed & (sign * scores >= sign * value - 1e-6))).all()
    assert (np.abs(values - scores[ones, others]) <= 1e-6).all() and (sign * values >= sign * value).all()
    true = allowed & (sign * scores >= sign * value)
    assert true.any()
    assert found[true].all() if complete else found[true].mean() > 0.9


def best_partners(measure, top_k, left, right=None, value=None):
    """The rows of a top-k join, without their scores."""
    scores = score_matrix(measure, left, left if right is None else right)
    is_distance = "radius" in bound_for(measure, value)
    closeness = -np.round(scores, 9) if is_distance else np.round(scores, 7)
    floor = (-np.inf if is_distance else 1e-9) if value is None else -value if is_distance else value
    if right is None:
        np.fill_diagonal(closeness, np.nan)
    return [
        (record, int(other))
        for record, row in enumerate(closeness)
        for other in np.argsort(-row, kind="stable")[:top_k]
        if row[other] >= floor
    ]
