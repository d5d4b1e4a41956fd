"""Gaussian filters and folding: their kernels against plain twins, and planted pairs on the threshold."""

import itertools
import json

import numpy as np
import pytest
import scipy.sparse

import lshjoin
from lshjoin.methods.hashing.banding import Banding
from lshjoin.methods.hashing.filters import Filters
from lshjoin.methods.hashing.or_folding import bit_agreement
from lshjoin.methods.hashing.tensors import list_entries
from lshjoin.runtime.context import Context
from lshjoin.sketches.folded import differing_chance
from tests.contracts.problems import problem, unordered
from tests.naive import planted_rows, tolerance

PAIRS, SEEDS, RECALL = 2000, 3, 0.8


def planted_points(width, distance, power):
    """Pairs (2i, 2i + 1) at this distance. Each has columns of its own, so that pairs do not share their luck."""
    rng = np.random.default_rng(width)
    steps = rng.normal(size=(PAIRS, width))
    points = np.repeat(1000 * rng.normal(size=(PAIRS, width)), 2, axis=0)
    points[1::2] += steps * (distance * (1 - 1e-9) / np.linalg.norm(steps, power, axis=1))[:, None]
    columns = (np.arange(2 * PAIRS)[:, None] // 2 * width + np.arange(width)).ravel()
    return scipy.sparse.csr_array((points.ravel(), columns, np.arange(2 * PAIRS + 1) * width))


def planted_angles(width, cosine):
    rng = np.random.default_rng(width)
    axes = np.linalg.qr(rng.normal(size=(PAIRS, width, 2)))[0]
    return (axes @ [[1, cosine], [0, (1 - cosine**2) ** 0.5]]).transpose(0, 2, 1).reshape(-1, width)


def check_share(tables, is_tight):
    """The planted pairs are found as often as guaranteed, and where the bound `is_tight`, not much more often."""
    guaranteed = np.mean(
        [json.loads(table.schema.metadata[b"lshjoin"])["guaranteed_recall"] for table in tables]
    )
    share = (
        np.mean([(table["left"].to_numpy() // 2 == table["right"].to_numpy() // 2).sum() for table in tables])
        / PAIRS
    )
    assert guaranteed >= RECALL and guaranteed - tolerance(guaranteed, PAIRS * len(tables)) <= share
    assert share < (guaranteed + 0.09 if is_tight else 1)


NESTED = [range(200 * pair, 200 * pair + size) for pair in range(PAIRS) for size in (128, 64)]
PLANTED = {
    "filters, sparse": (
        "filters",
        lambda: planted_rows(PAIRS, 7, 3),
        {"threshold": 0.7, "measure": "cosine"},
        True,
    ),
    "filters, two tokens": (
        "filters",
        lambda: planted_rows(PAIRS, 1, 1),
        {"threshold": 0.5, "measure": "cosine"},
        True,
    ),
    "filters, dense": ("filters", lambda: planted_angles(96, 0.8), {"threshold": 0.8}, True),
    "folding, equal sizes": ("folding", lambda: planted_rows(PAIRS, 24, 8), {"threshold": 0.6}, True),
    "folding, one inside the other": ("folding", lambda: NESTED, {"threshold": 0.5}, True),
    "folding, three tokens": ("folding", lambda: planted_rows(PAIRS, 2, 1), {"threshold": 0.5}, False),
}
for method in ("lsh", "filters"):
    for name, power, options in (
        ("gaussian", 2, {"threshold": np.exp(-0.5), "bandwidth": 3}),
        ("laplacian", 1, {"threshold": np.exp(-1.5), "bandwidth": 2}),
        ("minkowski", 0.5, {"radius": 3, "power": 0.5}),
        ("minkowski", 1.5, {"radius": 3, "power": 1.5}),
    ):
        points = lambda power=power: planted_points(5, 3, power)  # noqa: E731
        PLANTED[f"{method}, {name} {power}"] = method, points, options | {"measure": name}, method == "lsh"


@pytest.mark.parametrize("case", PLANTED)
def test_pairs_on_the_threshold_are_found_as_often_as_guaranteed(case):
    method, records, options, is_tight = PLANTED[case]
    data = records()
    tables = [lshjoin.join(data, **options, method=method, recall=RECALL, seed=seed) for seed in range(SEEDS)]
    check_share(tables, is_tight)


def test_the_tradeoff_moves_work_from_the_query_to_the_index(tmp_path):
    rows, keys = planted_angles(48, 0.8), []
    for tradeoff in (-1, 0, 1):
        index = lshjoin.Index.build(rows[::2], tmp_path / "a", 0.8, tradeoff=tradeoff, recall=RECALL)
        found = index.query(rows[1::2])
        guaranteed = json.loads(found.schema.metadata[b"lshjoin"])["guaranteed_recall"]
        share = (found["left"].to_numpy() == found["right"].to_numpy()).sum() / PAIRS
        assert guaranteed >= RECALL and -tolerance(guaranteed, PAIRS) < share - guaranteed < 0.12
        method = index._current()[0].segments[0].access.method
        keys.append(method.keys_per_record() / method.keys_per_record(for_queries=True))
    assert keys[0] < keys[1] == 1 < keys[2]


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize(("words", "rows"), [(1, 1), (1, 3), (2, 2)])
def test_the_candidates_are_the_pairs_that_share_a_filter_in_each_collection_of_a_band(
    words, rows, two_sided
):
    dataset, measure, *_ = problem("cosine", "vectors", two_sided)
    method = Filters(256, 0.0, 5, Banding(4, rows, 8), words, 2.0, 2.0, 0.0)
    tensors = method._tensors(dataset, measure, method.level, Context(1))
    shared = (tensors.masks[:, None] & tensors.masks).any(axis=-1)
    meets = np.triu(shared[:, :, tensors.members].all(axis=-1).any(axis=-1), 1)
    if two_sided:
        meets[dataset.right_start :] = meets[:, : dataset.right_start] = False
    search = method.search(dataset, measure, Context(1))
    found = [
        pair
        for item in search.work_items
        for batch in search.candidates(item)
        for pair in unordered(batch.pairs)
    ]
    assert (
        sorted(found) == list(zip(*np.nonzero(meets), strict=True))
        and 50 < len(found) < dataset.possible_pairs
    )
    entries = list_entries(tensors, range(4), slice(0, dataset.records), np.empty(0, np.uint64))
    buckets = np.bitwise_count(tensors.masks).sum(axis=-1)[:, tensors.members].prod(axis=-1).sum(axis=-1)
    assert np.bincount(entries.astype(np.uint32), minlength=dataset.records).tolist() == buckets.tolist()


@pytest.mark.parametrize("threshold", [0.1, 0.5, 0.9])
def test_no_two_sizes_of_a_level_agree_less_often_than_the_bound(threshold):
    sizes = [
        (larger, smaller)
        for larger, smaller in itertools.product(range(1, 91), repeat=2)
        if smaller <= larger
    ]
    chances = [
        differing_chance(0.7 * larger / 90, smaller / larger, threshold)
        for larger, smaller in sizes
        if smaller >= threshold * larger
    ]
    assert 0.99 * (1 - bit_agreement(threshold)) < max(chances) <= 1 - bit_agreement(threshold)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("join sample.sets -t 0.5 --method filters", "--method filters cannot serve jaccard"),
        ("join sample.svm -t 0.5 --method folding", "--method folding cannot serve cosine"),
        ("index sample.sets -t 0.5 --tradeoff 0.5 -o a.index", "--method filters cannot serve jaccard"),
        ("index sample.sets -t 0.5 --method folding -o a.index", "an index cannot store --method folding"),
        ("index sample.svm -t 0.5 --tradeoff 2 -o a.index", "from -1 to 1"),
        ("index sample.svm -t 0.5 --tradeoff 1 --method lsh -o a.index", "applies to --method filters"),
        ("index sample.svm -t 0.5 --tradeoff 1 --exact -o a.index", "filters may miss pairs"),
    ],
)
def test_refusals(cli, samples, line, message):
    assert message in cli(line, status=2).err


def test_the_method_of_a_config_file_from_before_indexes_had_one_is_not_theirs(cli, samples, tmp_path):
    (tmp_path / "a.toml").write_text('method = "cpsjoin"\nthreshold = 0.5\n')
    assert "no pair is missed" in cli("index sample.sets --config a.toml -o a.index").err
