"""The manual matches the product."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import click
import pytest

import lshjoin
from lshjoin.cli.main import cli as commands

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "datasets" / "README.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("datasets", "configs"):
        Path(name).symlink_to(ROOT / name)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "sh") or blocks(page, "python")],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, checkout):
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for command in [
        *(["bash", "-ec", block] for block in blocks(page, "sh")),
        *([sys.executable, "-c", block] for block in blocks(page, "python")),
    ]:
        finished = subprocess.run(command, env=os.environ | path, capture_output=True, text=True, check=False)
        assert finished.returncode == 0, finished.stderr


def test_the_readme_shows_real_output(cli, checkout):
    shown_input, shown_pairs = blocks(PAGES[0], "text")
    assert shown_input == Path("datasets/products.csv").read_text()
    join = blocks(PAGES[0], "sh")[0].splitlines()[0].removeprefix("lshjoin ")
    assert join in (ROOT / "Makefile").read_text()
    rows = [re.split(r"  +", line) for line in shown_pairs.splitlines()]
    assert rows == [line.split("\t") for line in cli(join).out.splitlines()]


def code_in_prose():
    """Every `span of code` in the manual's sentences and tables. An example alone describes nothing."""
    prose = (re.sub(r"(?ms)^```.*?^```", "", page.read_text()) for page in PAGES)
    return [span for text in prose for span in re.findall(r"`([^`]+)`", text)]


def test_the_table_of_commands_lists_exactly_the_commands():
    table = (ROOT / "docs" / "commands.md").read_text().split("| Command |")[1].split("\n\n")[0]
    first_cells = "".join(re.findall(r"(?m)^\|([^|]*)\|", table))
    assert sorted(re.findall(r"`(\w+)`", first_cells)) == sorted(commands.commands)


def test_every_option_and_choice_is_described():
    described = {word for span in code_in_prose() for word in re.findall(r"bits:\w+|[\w-]+", span)}
    names = {
        name
        for command in commands.commands.values()
        for option in command.params
        if isinstance(option, click.Option)
        for name in (*option.opts, *getattr(option.type, "choices", ()))
    }
    assert sorted(names - described) == []


def test_the_reference_names_no_option_that_is_gone():
    flags = {
        flag for command in commands.commands.values() for param in command.params for flag in param.opts
    }
    named = re.findall(r"(?<=[` ])--[a-z][a-z-]*", (ROOT / "docs" / "commands.md").read_text())
    assert sorted(set(named) - flags - {"--help", "--version"}) == []


def test_every_public_python_name_is_described():
    spans = re.findall(r"`([^`\n]+)`", (ROOT / "docs" / "python.md").read_text())
    described = {re.split(r"[(\s]", span)[0].rpartition(".")[2] for span in spans}
    names = {name for name in (*lshjoin.__all__, *vars(lshjoin.Index)) if not name.startswith("_")}
    assert sorted(names - described) == []


@pytest.mark.parametrize("command", commands.commands)
def test_help_has_an_example_and_sections_of_options(cli, command):
    text = cli(f"{command} --help").out
    assert re.search(rf"Examples?:\n +.*lshjoin {command}", text) and "\nRunning:\n  -" in text


def test_help_names_every_choice_of_join(cli):
    words = set(re.findall(r"bits:\w+|[\w-]+", re.sub(r"-\n +", "-", cli("join --help").out)))
    params = commands.commands["join"].params
    assert {choice for param in params for choice in getattr(param.type, "choices", ())} <= words


def test_links_lead_somewhere():
    links = [
        (page, *link.partition("#")[::2])
        for page in PAGES
        for link in re.findall(r"\]\(([^)]+)\)", page.read_text())
    ]
    for page, name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
            for title in re.findall(r"(?m)^#+ (.*)", target.read_text())
        ]


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name)
def test_every_config_finds_pairs(cli, checkout, config):
    Path("a.edges").write_text("a x\nb x\n")
    source = "a.edges" if "nodes" in config.name else "datasets/sample.jsonl"
    if fields := tomllib.loads(config.read_text()).get("field"):
        names = dict.fromkeys(("id", "rec_id", *(field["column"] for field in fields)))
        Path("a.csv").write_text(f"{','.join(names)}\n{','.join(['some value'] * len(names))}\n")
        assert cli(f"join a.csv --right a.csv --config {config}").rows[0][2] == "1.0"
        return
    if not config.name.startswith("paper"):
        assert cli(f"join {source} --config {config}").rows
        return
    cli(f"sketch {source} --config {config} -o sketch.parquet")
    cli(f"candidates {source} -t 0.7 --config {config} -o candidates.parquet")
    assert cli(f"prune candidates.parquet --sketch sketch.parquet --config {config}").rows
