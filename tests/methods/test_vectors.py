"""Every exact method for dense rows and for distances, against brute force."""

import numpy as np
import pyarrow as pa
import pytest
import scipy.linalg
import scipy.sparse

import lshjoin
from lshjoin.methods.tokens.positional_index import PositionalPrefixIndex
from lshjoin.methods.vectors.multi_index import MultiIndexHashing
from lshjoin.methods.vectors.tile_scan import BitScan, VectorScan
from lshjoin.methods.vectors.vector_scan import principal_axes
from lshjoin.planning.planner import plan_join
from tests import naive
from tests.joining import make_join, read_join, rows_of
from tests.vectors import as_rows, best_partners, bound_for, check_table, clustered, fingerprints


def prepared_join(left, right, measure, value, **options):
    return read_join(left, right, **bound_for(measure, value), **options)


def join_by(method, left, right, measure, value, **options):
    job = prepared_join(left, right, measure, value, **options)
    return job.table(method(job.prepared.dataset) if callable(method) else method)


def sides(rows, two_sided):
    return (rows[:300], rows[300:]) if two_sided else (rows, None)


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize(
    ("width", "head", "rotated", "dtype"),
    [
        (37, 37, False, "f4"),
        (37, 12, True, "f8"),
        (37, 4, True, "f2"),
        (37, 16, False, "f4"),
        (3, 3, False, "f8"),
        (1, 1, False, "f4"),
    ],
)
@pytest.mark.parametrize("measure", ["cosine", "euclidean", "manhattan"])
def test_vector_scans(measure, width, head, rotated, dtype, two_sided):
    left, right = sides(clustered(width, 1100, width, dtype=dtype), two_sided)
    value = {"cosine": 0.99, "euclidean": 0.14 * width**0.5, "manhattan": 0.11 * width}[measure]
    rotates = rotated and measure != "manhattan"
    method = lambda dataset: VectorScan(head, principal_axes(dataset) if rotates else None)  # noqa: E731
    check_table(join_by(method, left, right, measure, value), measure, value, left, right)


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize(("width", "words"), [(24, 1), (64, 1), (200, 4), (200, 2), (520, 4)])
@pytest.mark.parametrize("measure", ["hamming", "jaccard", "dice", "braun-blanquet", "containment"])
def test_bit_scans(measure, width, words, two_sided):
    rows = fingerprints(width, 900, width, density=np.linspace(0.2, 0.8, 151)[:, None])
    left, right = sides(rows, two_sided)
    value = 5 if measure == "hamming" else 0.9
    packed = [None if side is None else np.packbits(side, axis=1) for side in (left, right)]
    check_table(
        join_by(BitScan(words), *packed, measure, value, packed_bits=True), measure, value, left, right
    )


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("as_sets", [False, True])
@pytest.mark.parametrize(
    ("width", "radius", "method"),
    [
        (64, 0, MultiIndexHashing(1, 1)),
        (64, 3, MultiIndexHashing(4, 1)),
        (64, 3, MultiIndexHashing(6, 1)),
        (9, 2.5, MultiIndexHashing(5, 1)),
        (700, 6, MultiIndexHashing(8, 5)),
        (700, 6, BitScan(2)),
    ],
)
def test_hamming_by_blocks_and_folds(width, radius, method, as_sets, two_sided):
    left, right = sides(fingerprints(1, 700, width, flips=min(width / 30, 3)), two_sided)
    given = [scipy.sparse.csr_array(side) if as_sets and side is not None else side for side in (left, right)]
    check_table(join_by(method, *given, "hamming", radius), "hamming", radius, left, right)


def sparse_vectors(seed, records=500):
    rows = naive.random_rows(seed, records, vocabulary=400, longest=9, weighted=True, signed=True)
    matrix = np.zeros((records, 400))
    for number, row in enumerate(rows):
        matrix[number, list(row)] = np.array(list(row.values())) / 10
    return matrix


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize(
    ("measure", "radius"),
    [
        ("hamming", 0),
        ("hamming", 3),
        ("hamming", 70),
        ("euclidean", 0),
        ("euclidean", 0.5),
        ("manhattan", 0.7),
        ("manhattan", 90),
    ],
)
def test_sparse_distances(measure, radius, two_sided):
    matrix = sparse_vectors(3)
    left, right = sides(matrix != 0 if measure == "hamming" else matrix, two_sided)
    given = [None if side is None else scipy.sparse.csr_array(side) for side in (left, right)]
    check_table(join_by(PositionalPrefixIndex(), *given, measure, radius), measure, radius, left, right)


@pytest.mark.parametrize("threshold", ["0.2", "0.5", "0.8", "1"])
@pytest.mark.parametrize("measure", [*naive.SET_SCORES, "cosine", "weighted-jaccard"])
def test_the_first_common_token_serves_every_similarity(measure, threshold):
    rows = naive.random_rows(5, 260, weighted=measure not in naive.SET_SCORES, signed=measure == "cosine")
    found = rows_of(make_join(rows[:120], threshold, measure, rows[120:]), PositionalPrefixIndex())
    naive.check_pairs(found, naive.all_scores(measure, rows[:120], rows[120:]), threshold)


@pytest.mark.parametrize("measure", ["euclidean", "manhattan"])
@pytest.mark.parametrize("width", [2, 40])
@pytest.mark.parametrize("offsets", [(1e9, 1e9), (-1e8, 1e8), (0, 1e12)])
@pytest.mark.parametrize("how", ["allpairs", "lsh", "sparse"])
def test_distances_stay_accurate_far_from_the_origin(measure, width, offsets, how):
    rows = clustered(0, 400, width, 0.02, "f8") + np.repeat(offsets, 200)[:, None]
    radius = 0.03 * width ** (0.5 if measure == "euclidean" else 1)
    if how == "sparse":  # rows with columns of their own keep the matrix sparse
        rows = scipy.linalg.block_diag(rows, 100 * np.eye(400))
    table = lshjoin.join(
        scipy.sparse.csr_array(rows) if how == "sparse" else rows,
        **bound_for(measure, radius),
        method="lsh" if how == "lsh" else "allpairs",
    )
    check_table(table, measure, radius, rows, complete=how != "lsh")


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_pair_on_the_radius_is_reported(dtype, sparse):
    rows = np.zeros((40, 50), dtype)
    rows[:2, :2], rows[2:, 2:40] = [[0.1, 0.7], [0.4, 1.1]], 9 * np.eye(38)
    rows = scipy.sparse.csr_array(rows) if sparse else rows
    for measure, radius in (("euclidean", 0.5), ("manhattan", 0.7)):
        [(left, right, distance)] = as_rows(lshjoin.join(rows, measure=measure, radius=radius))
        assert (left, right) == (0, 1) and radius - 1e-7 < distance <= radius
        assert len(lshjoin.join(rows, measure=measure, radius=radius - 2e-6)) == 0


@pytest.mark.parametrize("scale", [1e-90, 1e-30, 1e30, 1e90])
def test_any_magnitude(scale):
    rows = clustered(2, 300, 20, dtype="f8")

    def pairs(data, measure, radius):
        return [row[:2] for row in as_rows(lshjoin.join(data, measure=measure, radius=radius, sort=True))]

    for measure, radius in (("euclidean", 0.6), ("manhattan", 2)):
        assert pairs(rows * scale, measure, radius * scale) == pairs(rows, measure, radius) != []
    check_table(lshjoin.join(rows * scale**3, 0.99), "cosine", 0.99, rows)


CASES = {
    "cosine": (clustered(4, 2600, 48), 0.985, {}),
    "euclidean": (clustered(4, 2600, 48), 0.95, {}),
    "manhattan": (clustered(4, 2600, 5), 0.5, {}),
    "hamming": (fingerprints(4, 2600, 96), 5, {}),
    "jaccard": (fingerprints(4, 2600, 96), 0.9, {"packed_bits": True}),
}


def given(measure, rows):
    return np.packbits(rows, axis=1) if rows is not None and CASES[measure][2] else rows


@pytest.fixture
def planned(monkeypatch):
    """Small inputs are planned as large ones are."""
    monkeypatch.setattr("lshjoin.methods.exact._SMALL_JOB", -1)
    monkeypatch.setattr("lshjoin.methods.vectors.tile_scan._SMALL_SCAN_SECONDS", -1)
    monkeypatch.setattr("lshjoin.methods.vectors.tile_scan._AXES_RETURN", 0)


@pytest.mark.parametrize("measure", CASES)
def test_every_variant_that_the_planner_knows(measure, planned):
    rows, value, options = CASES[measure]
    job = prepared_join(given(measure, rows[:1200]), None, measure, value, **options)
    estimates = plan_join(job.prepared.dataset, job.prepared.measure, job.spec, thorough=True).estimates
    assert {estimate.method.name for estimate in estimates} >= {"allpairs", "lsh"}
    for method in {
        estimate.method.describe().__str__(): estimate.method
        for estimate in estimates[:: 1 + len(estimates) // 9]
    }.values():
        table = join_by(method, given(measure, rows[:1200]), None, measure, value, **options)
        check_table(table, measure, value, rows[:1200], complete=method.name == "allpairs")


@pytest.mark.parametrize("is_planned", [False, True])
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("measure", CASES)
def test_top_k(measure, two_sided, bounded, is_planned, request):
    if is_planned:
        request.getfixturevalue("planned")
    rows, value, options = CASES[measure]
    (left, right), value = sides(rows[:1000], two_sided), value if bounded else None
    table = lshjoin.join(
        given(measure, left),
        right=given(measure, right),
        top_k=3,
        exact=True,
        **bound_for(measure, value),
        **options,
    )
    assert [row[:2] for row in as_rows(table)] == best_partners(measure, 3, left, right, value)


@pytest.mark.parametrize("radius", [None, 0, 2])
@pytest.mark.parametrize("measure", ["hamming", "euclidean", "manhattan"])
def test_top_k_of_sparse_distances(measure, radius):
    rows = sparse_vectors(8, 300) != 0 if measure == "hamming" else sparse_vectors(8, 300)
    table = lshjoin.join(scipy.sparse.csr_array(rows), top_k=4, measure=measure, radius=radius)
    assert [row[:2] for row in as_rows(table)] == best_partners(measure, 4, rows, value=radius)


@pytest.mark.parametrize("method", ["allpairs", "lsh"])
@pytest.mark.parametrize("measure", CASES)
def test_blocks(measure, method):
    rows, value, _ = CASES[measure]
    rows, blocks = rows[:1500], np.random.default_rng(0).integers(3, size=1500)
    values = np.packbits(rows, axis=1) if rows.dtype == bool else rows
    table = pa.table({"vector": list(values), "shelf": blocks})
    keywords = {"block_by": "shelf", "method": method, "packed_bits": rows.dtype == bool}
    found = lshjoin.join(table, **bound_for(measure, value), **keywords)
    check_table(found, measure, value, rows, allowed=blocks == blocks[:, None], complete=method == "allpairs")
    best = lshjoin.join(table, top_k=1, measure=measure, **keywords)
    assert len(best) >= 1499 and (blocks[best["left"].to_numpy()] == blocks[best["right"].to_numpy()]).all()


def test_small_sets_of_different_blocks_do_not_pair():
    table = pa.table({"text": ["a", "b", "a", None], "shelf": [1, 1, 2, 1]})
    for measure in ("hamming", "manhattan"):
        pairs = lshjoin.join(table, measure=measure, radius=5, block_by="shelf", kind="text")
        assert as_rows(pairs) == [(0, 1, 2.0)]


def test_the_rows_do_not_depend_on_the_threads(planned):
    for measure, (rows, value, options) in CASES.items():
        one, three = (
            lshjoin.join(given(measure, rows), **bound_for(measure, value), **options, threads=threads)
            for threads in (1, 3)
        )
        assert one == three and len(one) > 100


def planted(measure, sparse, pairs=4000):
    """Far-apart pairs (2i, 2i + 1), each exactly on the radius, and that radius."""
    rng = np.random.default_rng(0)
    if measure == "hamming" and sparse:
        return [set(row) for row in naive.planted_rows(pairs, 30, 2)], 4
    width = 96 if measure == "hamming" else 12
    rows = np.repeat(rng.integers(0, 2 if measure == "hamming" else 500, (pairs, width)), 2, axis=0).astype(
        float
    )
    columns = np.argsort(rng.random((pairs, width)), axis=1)[:, :4]
    moved = np.take_along_axis(rows[1::2], columns, 1)
    np.put_along_axis(
        rows[1::2],
        columns,
        1 - moved if measure == "hamming" else moved + rng.choice([-1, 1], moved.shape),
        1,
    )
    return scipy.sparse.csr_array(rows) if sparse else rows, 2 if measure == "euclidean" else 4


@pytest.mark.parametrize(
    ("measure", "sparse", "rows"),
    [
        ("hamming", False, 30),
        ("hamming", True, 6),
        ("euclidean", False, 6),
        ("manhattan", False, 4),
        ("manhattan", True, 4),
    ],
)
def test_hashes_find_the_share_that_they_guarantee(measure, sparse, rows):
    """A few seeds, since pairs that differ in the same columns share the luck of one draw of the hashes."""
    data, radius = planted(measure, sparse, 400)
    shares = []
    for seed in range(30):
        job = prepared_join(
            data, None, measure, radius, bands=3, rows=rows, seed=seed, recall=0.3, test="none"
        )
        shares.append(len(job.table()) / 400)
    guaranteed = job.plan.guaranteed_recall
    assert 0.5 < guaranteed < 0.75
    assert abs(np.mean(shares) - guaranteed) < 4.5 * np.std(shares, ddof=1) / len(shares) ** 0.5 < 0.1
