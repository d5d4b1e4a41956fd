"""A file on the command line never changes sides, or goes unused, without a word."""

from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def records(cli):
    for name, text in {"a": "p q\nr s\n", "b": "p q\n", "c": "t u\n"}.items():
        Path(name).write_text(text)


@pytest.mark.parametrize("command", ["join", "dedup", "sketch", "candidates"])
@pytest.mark.parametrize("words", ["a --right b c", "a --right=b c", "-qt0.5 a --right a --right b c"])
def test_files_after_the_value_of_right_are_refused(cli, command, words):
    message = cli(f"{command} {words} -t 0.5 -o out.parquet", status=2).err
    assert "`--right b --right c`" in message and "`a c --right b`" in message
    assert not Path("out.parquet").exists()


@pytest.mark.parametrize(
    ("line", "spelling"),
    [
        ("evaluate a --input b c", "`--input b --input c`"),
        ("evaluate --input b c a", "`--input b --input c ...`"),
        ("evaluate a --input a --right b c", "`--right b --right c`"),
    ],
)
def test_evaluate_shows_how_to_give_several_files(cli, line, spelling):
    assert spelling in cli(line, status=2).err


@pytest.mark.parametrize(
    ("words", "kept"),
    [
        ("--right b a", "r s\n"),
        ("--right=b a", "r s\n"),
        ("a --right b --right c", "r s\n"),
        ("-t 0.5 --right b --seed 1 a", "r s\n"),
        ("a c --right b", "r s\nt u\n"),
        ("a --right b -- c", "r s\nt u\n"),
        ("a --right b -q c", "r s\nt u\n"),
    ],
)
def test_lines_with_one_reading_work_in_silence(cli, words, kept):
    finished = cli(f"dedup -t 0.5 {words}")
    assert finished.out == kept and "warning" not in finished.err


def test_several_files_after_a_leading_right_are_input_with_a_warning(cli):
    finished = cli("dedup -t 0.5 -q --right b c a")
    assert finished.out == "t u\nr s\n" and "c is read as INPUT" in finished.err


def test_the_later_value_wins_and_an_ignored_file_is_named(cli):
    Path("none.csv").write_text("left,right\n0,1\n")
    Path("one.csv").write_text("left,right\n0,2\n")
    finished = cli("join a b -t 0.5 --pairs none.csv --pairs one.csv -o x.tsv --output y.tsv")
    assert "none.csv is ignored for one.csv" in finished.err and "x.tsv is ignored for y.tsv" in finished.err
    assert Path("y.tsv").read_text().endswith("0\t2\t1.0\n") and not Path("x.tsv").exists()


def test_the_help_groups_the_commands_and_cuts_no_description_off(cli):
    from lshjoin.cli.main import cli as group

    text = " ".join(cli("--help").out.split())
    assert "Find similar records: join " in text and "..." not in text.partition("Options:")[2]
    assert all(f"{name} {command.help.splitlines()[0]}" in text for name, command in group.commands.items())


def test_tuning_values_are_left_to_explain(cli, samples):
    line = "join sample.sets -t 0.8 --method lsh"
    assert "by lsh (banded hashes): guaranteed" in cli(line).err and ", rows " in cli(f"{line} --explain").out
