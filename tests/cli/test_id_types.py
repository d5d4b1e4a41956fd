"""Ids of any type keep their value through every command and output format."""

import json
import uuid
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.quick_tasks import frozen_heap  # noqa: F401

TEXTS = ["a b c", "x y z", "a b c"]
UUIDS = [uuid.UUID(int=2**127 + number) for number in range(3)]
WAYS = ["", "--work-dir work"]
# Each type's three ids, and how the first and the last are spelled.
IDS = {
    "uuid": (
        pa.array([value.bytes for value in UUIDS], pa.binary(16)).cast(pa.uuid()),
        [str(UUIDS[0]), str(UUIDS[2])],
    ),
    "bytes": (pa.array([b"\xff\x00", b"\x00\x01", b"plain"]), ["ff00", "plain"]),
    "nanoseconds": (
        pa.array([1, 2, 3], pa.timestamp("ns", "Europe/Paris")),
        ["1970-01-01 01:00:00.000000001+0100", "1970-01-01 01:00:00.000000003+0100"],
    ),
    "time": (pa.array([1, 2, 3], pa.time64("ns")), ["00:00:00.000000001", "00:00:00.000000003"]),
    "uint64": (pa.array([2**64 - 1, 0, 2**64 - 2], pa.uint64()), [2**64 - 1, 2**64 - 2]),
    "decimal": (
        pa.array([Decimal(-1), Decimal(0), Decimal(10**30 + 1)], pa.decimal128(38, 0)),
        [-1, 10**30 + 1],
    ),
}


def write(name, ids, texts):
    pq.write_table(pa.table({"id": ids, "text": texts}), name)


def pairs_in(finished):
    return [row[:2] for row in finished.rows]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", IDS)
def test_ids_survive_the_join_and_the_stages(cli, kind, way):
    ids, spelled = IDS[kind]
    write("a.parquet", ids[:2], TEXTS[:2])
    write("b.parquet", ids[2:], TEXTS[2:])
    data, pair = "a.parquet b.parquet --id-column id", list(map(str, spelled))

    def run(line):
        return cli(f"{line} {way and way + str(len(list(Path().glob('work*'))))}")

    for name in ("p.parquet", "p.csv", "p.jsonl"):
        run(f"join {data} -t 0.9 -o {name}")
        assert pairs_in(run(f"join {data} -t 0.9 --pairs {name}")) == [pair]
    assert pq.read_table("p.parquet")["left"].chunk(0) == ids[:1]
    assert list(json.loads(Path("p.jsonl").read_text()).values())[:2] == spelled
    run(f"sketch {data} -o s.parquet")
    run("candidates s.parquet -t 0.9 -o c.parquet")
    assert pairs_in(run("prune c.parquet --sketch s.parquet")) == [pair]
    run(f"dedup {data} -t 0.9 -o kept.parquet --report r.json")
    assert pq.read_table("kept.parquet")["id"].chunk(0) == ids[:2]
    assert json.loads(Path("r.json").read_text())["largest_groups"][0]["id"] == spelled[0]
    assert f"the id {spelled[1]!r} repeats" in cli(f"join b.parquet {data} -t 0.9 {way}", status=1).err


@pytest.mark.parametrize("kind", IDS)
def test_ids_survive_an_index_and_an_evaluation(cli, kind):
    ids, spelled = IDS[kind]
    write("a.parquet", ids[:2], TEXTS[:2])
    write("b.parquet", ids[2:], TEXTS[2:])
    first, last = map(str, spelled)
    cli("index a.parquet --id-column id -t 0.9 -o i.index")
    cli("index b.parquet --add -o i.index")
    assert sorted(pairs_in(cli("query i.index b.parquet"))) == sorted([[last, first], [last, last]])
    assert "in the index already" in cli("index b.parquet --add -o i.index", status=1).err
    cli("join a.parquet b.parquet --id-column id -t 0.9 -o p.parquet")
    Path("truth.csv").write_text(f"left,right\n{first},{last}\n")
    cli("evaluate p.parquet --truth truth.csv -o r.json")
    assert json.loads(Path("r.json").read_text())["recall"] == 1


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("first", "later", "kind"),
    [
        (2**62 + 1, pa.array([2**63 + 1], pa.uint64()), pa.uint64()),
        (-(2**62) - 1, pa.array([2**63 + 1], pa.uint64()), pa.decimal128(38, 0)),
        (2**62 + 1, pa.array([Decimal(10**30 + 1)], pa.decimal128(38, 0)), pa.decimal128(38, 0)),
    ],
)
def test_later_ids_widen_the_type_without_loss(cli, first, later, kind, way):
    write("a.parquet", [first, 5], TEXTS[:2])
    write("b.parquet", later, TEXTS[2:])
    data, pair = "a.parquet b.parquet --id-column id", [str(first), str(later[0])]
    cli(f"join {data} -t 0.9 -o p.parquet {way}")
    assert pq.read_table("p.parquet")["left"].chunk(0) == pa.array([first]).cast(kind)
    cli(f"sketch {data} -o s.parquet {way and way + '2'}")
    assert pq.read_table("s.parquet")["id"].to_pylist() == [first, 5, later[0].as_py()]
    assert pairs_in(cli("candidates s.parquet -t 0.9")) == [pair]
    cli("index a.parquet --id-column id -t 0.9 -o i.index")
    cli("index b.parquet --add -o i.index")
    assert sorted(row[1] for row in cli("query i.index b.parquet").rows) == sorted(pair)


@pytest.mark.parametrize("command", ["join -t 0.9", "join -t 0.9 --work-dir work", "sketch -o s.parquet"])
def test_ids_that_floats_would_round_are_refused(cli, command):
    write("a.parquet", [2**62 + 1, 5], TEXTS[:2])
    write("b.parquet", [0.5], TEXTS[2:])
    assert "one type" in cli(f"{command} a.parquet b.parquet --id-column id", status=1).err


@pytest.mark.parametrize("way", WAYS)
def test_one_instant_in_two_units_is_a_repeated_id(cli, way):
    write("a.parquet", pa.array([1], pa.timestamp("ms")), ["a"])
    write("b.parquet", pa.array([1000], pa.timestamp("us")), ["b"])
    assert "repeats" in cli(f"join a.parquet b.parquet --id-column id -t 0.9 {way}", status=1).err
