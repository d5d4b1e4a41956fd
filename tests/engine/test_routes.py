"""Each route can be forced, gives the same rows, and is named by the report and by `--explain`."""

import json
from pathlib import Path
from typing import get_args

import pytest

from lshjoin.runtime.steering import RouteName
from tests.rounds import thorough_only
from tests.steering import cramp, steer

OPTIONS = "sample.jsonl --tokens words:5 -t 0.8"
SURE = "--recall 0.9999999"
# Each route, with the commands that take it and the options that it needs.
ROUTES = {
    "memory": (["join", "dedup"], SURE),
    "whole": (["join", "dedup"], f"{SURE} --work-dir work"),
    "bands": (["join"], f"{SURE} --work-dir work"),
    "groups": (["dedup"], f"{SURE} --work-dir work"),
    "partitions": (["join", "dedup"], f"{SURE} --work-dir work"),
    "streamed": (["join", "dedup"], SURE),
    "given pairs": (["join", "dedup"], "--pairs given.parquet"),
    "index probe": (["query"], ""),
    "index scan": (["query"], ""),
}


def reported(key):
    return json.loads(Path("report.json").read_text())[key]


def test_every_route_is_tried():
    assert tuple(ROUTES) == get_args(RouteName)


@pytest.mark.parametrize(
    ("route", "command"), [(route, command) for route in ROUTES for command in ROUTES[route][0]]
)
def test_a_forced_route_gives_the_rows_of_an_exact_search(cli, samples, route, command):
    line = f"{command} {OPTIONS}" + " --sort" * (command != "dedup")
    if command == "query":
        cli(f"index {OPTIONS} --exact -o sample.index")
        expected = cli(f"join {OPTIONS} --right sample.jsonl --exact --sort").out
        line = "query sample.index sample.jsonl --sort"
    else:
        cli(f"join {OPTIONS} --exact -o given.parquet")
        expected = cli(f"{line} --exact").out
    assert len(expected.splitlines()) > 10
    cramp(room=1_500_000, piece_bytes=30_000, routes=[route]) if route == "partitions" else steer([route])
    line = f"{line} {ROUTES[route][1]} --report report.json"
    assert cli(line).out == expected and reported("route") == route


@pytest.mark.parametrize("options", ["", "--bands 2 --rows 12", "--top-k 3"])
@pytest.mark.parametrize("route", ["memory", "whole", "bands", "partitions", "streamed"])
def test_explain_gives_the_route_and_the_plan_that_run(cli, samples, route, options):
    steer([route])
    work_dir = " --work-dir work" * (route not in ("memory", "streamed"))
    line = f"join {OPTIONS} {options}{work_dir} --report report.json"
    explained, planned = cli(f"{line} --explain"), json.loads(Path("report.json").read_text())
    assert not list(Path().glob("work/*"))
    finished = cli(line)
    assert planned["route"] == reported("route") and f"route: {reported('route')}, since " in explained.out
    assert options or planned["route"] == route
    assert ("pairs to expect" in explained.out) == (planned["route"] in ("memory", "whole", "streamed"))
    if planned["route"] != "partitions" and "--top-k" not in options:
        assert all(planned[key] == reported(key) for key in ("method", "parameters", "guaranteed_recall"))
        assert ("find only" in explained.err) == ("find only" in finished.err) == bool(options)


def test_explain_leaves_an_unfinished_run_alone(cli, samples):
    line = f"join {OPTIONS} --work-dir work"
    cli(f"{line} -o /dev/full", 1)
    cli(f"{line} --top-k 3 --explain")
    assert "resuming" in cli(line).err


@thorough_only
def test_explain_names_the_route_of_records_that_do_not_fit(cli):
    Path("a.sets").write_text("".join(f"{number} {number + 1} {number + 2}\n" for number in range(900_000)))
    line = "join a.sets -t 0.8 --memory 448M --exact --report report.json"
    assert "route: partitions, since the records do not fit" in cli(f"{line} --explain").out
    cli(line)
    assert reported("route") == "partitions"


def test_a_preferred_route_is_passed_over_where_it_cannot_keep_the_promise(cli, samples):
    steer(["streamed", "bands"])
    cli(f"join {OPTIONS} --exact --work-dir work --report report.json")
    assert (reported("route"), reported("guaranteed_recall")) == ("partitions", 1)
