import dataclasses
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pytest

from lshjoin.clustering import in_memory as linkage_module
from lshjoin.clustering.clusters import Clusters
from lshjoin.clustering.find_links import find_links, links_of_pairs
from lshjoin.clustering.link_scores import Linking
from lshjoin.data.collect import Records
from lshjoin.data.model import Labels
from lshjoin.data.pairs import ScoredPairs
from lshjoin.engine.partition import Goal
from lshjoin.execution.executor import PairStream
from lshjoin.options.choices import MEASURES
from tests.joining import make_join, read_join, rows_of
from tests.naive import all_scores, make_records, random_rows

THRESHOLD = Fraction(6001, 10000)


def dedup(rows, linkage, measure="jaccard", right=None, threshold=THRESHOLD, pairs=None):
    """The rows of the clusters, and the report. The links come from `pairs`, if those are given."""
    job, linking = (
        make_join(rows, threshold, measure, right, threads=2, recall=1),
        Linking(linkage, Labels(), False),
    )
    links = (
        links_of_pairs(job.store, pairs, linking)
        if pairs
        else find_links(job.store, linking, Goal(job.spec, links=True))
    )
    with Clusters(links.pairs, job.store.stats, job.store.executor.context) as clusters:
        return pa.Table.from_batches(clusters.batches()), links.report() | clusters.report()


def plain_owners(rows, linkage, measure):
    similar = {pair for pair, value in all_scores(measure, rows).items() if value >= THRESHOLD}
    representatives = list(range(len(rows)))
    if linkage == "greedy":
        for later in range(len(rows)):
            earlier = (kept for kept in range(later) if representatives[kept] == kept)
            step = -1 if measure == "containment" else 1  # there, the later record must lie in the kept one
            representatives[later] = next(
                (kept for kept in earlier if (kept, later)[::step] in similar), later
            )
    else:
        for a, b in similar:
            low, high = sorted((representatives[a], representatives[b]))
            representatives = [low if owner == high else owner for owner in representatives]
    return representatives, similar


@pytest.fixture(params=["whole", "divided"])
def budget(request, monkeypatch):
    """With almost no room for pairs, even small inputs take the path of large groups."""
    if request.param == "divided":
        monkeypatch.setattr(linkage_module, "_PAIRS_PER_RECORD", 0)
        monkeypatch.setattr(linkage_module, "_SPARE_PAIRS", 2)


@pytest.mark.parametrize("linkage", ["greedy", "components"])
@pytest.mark.parametrize("measure", MEASURES[:6])
def test_linkage_matches_brute_force(measure, linkage, budget):
    rows = random_rows(6, 110, vocabulary=150, weighted=True)
    expected, similar = plain_owners(rows, linkage, measure)
    assert dedup(rows, linkage, measure)[0]["cluster"].to_pylist() == expected
    listed = PairStream([ScoredPairs.unscored(*np.array(sorted(similar), np.uint32).T.copy())], dict)
    assert dedup(rows, linkage, measure, pairs=listed)[0]["cluster"].to_pylist() == expected


def test_records_that_resemble_the_reference_are_dropped_for_their_earliest_match(budget):
    rows = random_rows(7, 160)
    left, right = rows[::2], rows[1::2]
    similar = {pair for pair, value in all_scores("jaccard", left, right).items() if value >= THRESHOLD}
    table = dedup(left, "greedy", right=right)[0].to_pylist()
    assert {row["id"] for row in table if row["cluster"] is None} == {a for a, _ in similar}
    earliest = dict(sorted(similar, reverse=True))
    assert [(row["right"], row["cluster"]) for row in table] == [
        (earliest[number], None) if number in earliest else (None, number) for number in range(len(left))
    ]


def test_a_chain_is_kept_apart_by_greedy_and_reported_by_components():
    chain = [range(0, 10), range(2, 12), range(4, 14)]
    assert dedup(chain, "greedy")[0]["cluster"].to_pylist() == [0, 0, 2]
    clusters, report = dedup(chain, "components")
    assert (clusters["cluster"].to_pylist(), report["chained"]) == ([0, 0, 0], 1)


@pytest.mark.parametrize("linkage", ["greedy", "components"])
@pytest.mark.parametrize("own_tokens", [0, 1])
def test_the_pairs_inside_a_large_group_are_never_listed(linkage, own_tokens):
    rows = [[*range(20), *range(100 + number, 100 + number + own_tokens)] for number in range(70_000)]
    report = dedup(rows, linkage, threshold=Fraction(4, 5))[1]
    assert {name: report[name] for name in ("kept", "dropped", "groups", "largest_groups")} == {
        "kept": 1,
        "dropped": 69_999,
        "groups": 1,
        "largest_groups": [{"id": 0, "records": 70_000}],
    }
    assert report["verified"] < 100 * len(rows)  # of 35,000 for each record


@pytest.mark.parametrize("measure", ["jaccard", "cosine"])
@pytest.mark.parametrize("method", ["allpairs", "lsh"])
def test_blocks_keep_the_pairs_within_them_and_their_scores(method, measure):
    rows = random_rows(8, 150, weighted=True)
    blocks = np.random.default_rng(0).integers(0, 3, len(rows)).astype(np.uint64)
    everything = rows_of(
        make_join(rows, THRESHOLD, measure, weights="tfidf" if measure == "cosine" else "raw", recall=1),
        sort=True,
    )
    records = Records(dataclasses.replace(make_records(rows).content, blocks=blocks))
    job = make_join(
        records,
        THRESHOLD,
        measure,
        weights="tfidf" if measure == "cosine" else "raw",
        method=method,
        recall=0.99999,
    )
    assert (
        rows_of(job, sort=True)
        == [row for row in everything if blocks[row[0]] == blocks[row[1]]]
        != everything
    )


def test_the_pairs_between_crowds_on_both_sides_are_never_listed():
    people = [{"name": "Bo Ek", "city": None}] * 10_000 + [{"name": "Al", "city": "Rome"}]
    job = read_join(people, people, fields=["name,measure=equal", "city,measure=equal"], threshold=0.5)
    links = find_links(job.store, Linking("greedy", Labels(), False), Goal(job.spec, links=True))
    assert ScoredPairs.concatenate(links.pairs).right.tolist() == [10_001] * 10_000 + [20_001]
    assert links.report()["verified"] < 500 * len(people)
