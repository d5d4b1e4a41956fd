"""What was written against release 0.2.0 still works. The files that it stored are tested beside their formats too."""

import hashlib
import inspect
import json
import operator
import re
import runpy
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import lshjoin
from lshjoin.cli.main import cli as group

GOLDEN = Path(__file__).parent / "golden"
RELEASE = GOLDEN / "release-0.2.0"
RECORDED = json.loads((RELEASE / "recorded.json").read_text())


def outcome(line, printed):
    """The keys of the JSON that a command line has given, and the columns and a digest of its rows."""
    files = re.findall(r"(?:-o|--clusters|--report) (\S+)", line)
    texts = [printed] * ("--json" in line) + [
        Path(name).read_text() for name in files if name.endswith(".json")
    ]
    keys = sorted({key for text in texts for key in json.loads(text)})
    rows = [] if "--json" in line else printed.splitlines()
    for name in files:
        if name.endswith(".parquet"):
            table = pq.read_table(name)
            is_final = line.startswith(("join", "dedup"))  # What a stage proposes depends on its plan.
            rows = [str(table.schema.remove_metadata()), *map(str, table.to_pylist() * is_final)]
        elif name.endswith((".csv", ".tsv", ".jsonl")):
            rows = Path(name).read_text().splitlines()
    head = [] if any(name.endswith(".jsonl") for name in files) else rows[:1]
    digest = hashlib.sha256("\n".join(sorted(rows)).encode()).hexdigest()[:16]
    return {"keys": keys, "head": head, "rows": len(rows), "digest": digest}


def test_its_command_lines_give_the_same_rows_columns_and_keys(cli, samples):
    shutil.copytree(GOLDEN, ".", dirs_exist_ok=True)
    shutil.copytree(GOLDEN.parents[1] / "configs", "configs")
    lines = [line for line in (RELEASE / "commands.txt").read_text().splitlines() if not line.startswith("#")]
    assert lines == list(RECORDED["runs"])
    for line, recorded in RECORDED["runs"].items():
        found = {"status": recorded["status"]} | outcome(line, cli(line, recorded["status"]).out)
        assert found | {"keys": [key for key in found["keys"] if key in recorded["keys"]]} == recorded, line


def test_its_program_runs(cli, samples):
    assert runpy.run_path(str(RELEASE / "program.py"))["found"].num_rows == 2


@pytest.mark.parametrize("command", RECORDED["flags"])
def test_every_flag_and_choice_is_still_there(command):
    options = {flag: param for param in group.commands[command].params for flag in param.opts}
    for flag, choices in RECORDED["flags"][command].items():
        assert set(choices) <= set(getattr(options[flag].type, "choices", choices))


@pytest.mark.parametrize("name", RECORDED["arguments"])
def test_every_argument_is_still_there_in_its_place(name):
    parameters = inspect.signature(operator.attrgetter(name)(lshjoin)).parameters.values()
    present, recorded = [f"{arg.name}:{arg.kind.name}" for arg in parameters], RECORDED["arguments"][name]
    positional = [entry for entry in recorded if "POSITIONAL" in entry]
    assert set(recorded) <= set(present) and present[: len(positional)] == positional


@pytest.mark.parametrize("name", RECORDED["keywords"])
def test_every_keyword_is_still_taken(name):
    with pytest.raises(lshjoin.OptionError, match="the options are") as refusal:
        operator.attrgetter(name)(lshjoin)([], "0.5", unknown=1)
    assert set(RECORDED["keywords"][name]) <= set(re.findall(r"\w+", str(refusal.value)))


@pytest.mark.parametrize(
    "path", sorted([*GOLDEN.glob("*.parquet"), *GOLDEN.glob("*.index")]), ids=lambda path: path.name
)
def test_every_stored_file_opens_whole(cli, path):
    facts = json.loads(cli(f"info {path} --json").out)
    assert facts["kind"] != "input" and facts.get("rows", facts.get("records")) > 0
