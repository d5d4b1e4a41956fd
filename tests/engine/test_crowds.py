"""`dedup` of crowds of near-copies names the same kept record on every route."""

import json
import random
from pathlib import Path

import pytest

from lshjoin.clustering import in_memory
from tests.steering import cramp, stream

THRESHOLD = 0.7
SURE = "--recall 0.9999999"


def crowds(seed, count):
    """Sets of words around three themes. Of two sets with one theme, about half are similar."""
    rng, records = random.Random(seed), []
    for _ in range(count):
        theme = rng.choice("aaabbc")
        words = [f"{theme}{number}" for number in rng.sample(range(20), 17)]
        records.append(words + [f"x{rng.randrange(9)}" for _ in range(rng.randrange(3))])
    return records + rng.sample(records, 9)


def write(name, records):
    rows = ({"text": " ".join(words), "rank": priority(number)} for number, words in enumerate(records))
    Path(name).write_text("".join(json.dumps(row) + "\n" for row in rows))


def priority(number):
    return number * 37 % 101


def is_similar(one, other):
    return len({*one} & {*other}) / len({*one, *other}) >= THRESHOLD


def expected_links(records, reference, linkage_name, order):
    """Each dropped record's number, with that of the record that it is dropped for."""
    if reference:
        matches = [[is_similar(record, other) for other in reference] for record in records]
        return {number: row.index(True) for number, row in enumerate(matches) if any(row)}
    links = {}
    for place, number in enumerate(order):
        partners = [other for other in order[:place] if is_similar(records[number], records[other])]
        if linkage_name == "greedy":
            if kept_partners := [other for other in partners if other not in links]:
                links[number] = kept_partners[0]
        elif partners:
            first, *others = sorted({links.get(other, other) for other in partners}, key=order.index)
            links = {dropped: first if kept in others else kept for dropped, kept in links.items()}
            links |= dict.fromkeys([number, *others], first)
    return links


@pytest.mark.parametrize("route", ["exact", "bands", "pairs", "exact shards", "shards", "streamed"])
@pytest.mark.parametrize("job", ["--right b.jsonl", "--keep max:rank", "--linkage components"])
def test_every_route_names_the_earliest_match(cli, monkeypatch, job, route):
    # Joins are then given up as those of far larger crowds are.
    monkeypatch.setattr(in_memory, "_PAIRS_PER_RECORD", 4)
    monkeypatch.setattr(in_memory, "_SPARE_PAIRS", 0)
    records, reference = crowds(0, 90), crowds(1, 90) if "--right" in job else []
    write("a.jsonl", records)
    write("b.jsonl", reference)
    common = f"a.jsonl --column text --tokens words -t {THRESHOLD}"
    if route == "pairs":
        cli(f"join {common} {job if reference else ''} --exact -o pairs.parquet")
    elif route == "streamed":
        stream(group_tokens=1200)
    elif "shards" in route:
        cramp(room=1_500_000, piece_bytes=6_000)
    options = {
        "exact": "--exact",
        "bands": f"--method lsh {SURE}",
        "pairs": "--pairs pairs.parquet",
        "exact shards": "--exact --work-dir work",
        "shards": f"--method lsh {SURE} --work-dir work",
        "streamed": SURE,
    }[route]
    cli(f"dedup {common} {job} {options} --dropped dropped.jsonl --clusters clusters.jsonl")

    order = sorted(range(len(records)), key=lambda number: -priority(number) if "--keep" in job else number)
    expected = expected_links(records, reference, "components" if "components" in job else "greedy", order)
    dropped, clusters = (
        list(map(json.loads, Path(name).read_text().splitlines()))
        for name in ("dropped.jsonl", "clusters.jsonl")
    )
    assert {row["id"]: row["kept"] for row in dropped} == expected
    assert [row["right" if reference else "cluster"] for row in clusters] == [
        expected.get(number, None if reference else number) for number in range(len(records))
    ]


@pytest.mark.parametrize("job", ["", "--right a.csv", "--linkage components"])
@pytest.mark.parametrize("is_crowded", [True, False])
def test_a_crowd_in_partitions_has_no_list_of_pairs(cli, monkeypatch, job, is_crowded):
    monkeypatch.setattr(in_memory, "_SPARE_PAIRS", 0)
    cramp(room=2_000_000, piece_bytes=10**6)
    names = ["Anna Berg" if is_crowded else number for number in range(3000)]
    Path("a.csv").write_text("name,city\nBo,Rome\n" + "".join(f"{name},\n" for name in names))
    fields = "--field name,measure=equal --field city,measure=equal -t 0.5"
    cli(f"dedup a.csv {fields} {job} --work-dir work --clusters clusters.csv --report report.json")
    report = json.loads(Path("report.json").read_text())
    assert report["dropped"] == (3001 if "--right" in job else 2999 * is_crowded)
    assert report["route"] == "partitions" and report["verified"] < 500 * len(names)
