"""Inputs that would give a wrong answer in silence get a warning or a refusal, however the job is run."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import lshjoin
from tests.steering import cramp, stream
from tests.storing import TABLES, store

BARCODES = "ACGTACGT\nACGTACGA\nTTTTGGGG\n"


@pytest.fixture(params=["in memory", "in tasks"])
def run(request, cli, monkeypatch):
    """Run a command in memory, or in tasks that each read a small piece of a file."""
    if request.param == "in memory":
        return cli
    cramp(room=400_000, piece_bytes=600)

    def in_tasks(line, status=0):
        shutil.rmtree("work", ignore_errors=True)
        return cli(line + " --work-dir work" * (line.split()[0] not in ("index", "query")), status)

    return in_tasks


def warnings_of(finished):
    return [line for line in finished.err.splitlines() if line.startswith("warning")]


# Hamming distance on strings


def test_hamming_compares_strings_by_their_positions(run):
    Path("a.txt").write_text(BARCODES + "ACGTACG\n")
    assert run("join a.txt -m hamming --as string --radius 1").rows == [["0", "1", "1.0"]]
    assert run("dedup a.txt -m hamming --as string --radius 2").out == "ACGTACGT\nTTTTGGGG\nACGTACG\n"


@pytest.mark.parametrize(
    "command", ["join", "dedup", "index -o a.index", "sketch -o a.parquet", "candidates"]
)
@pytest.mark.parametrize(("name", "header"), [("a.txt", ""), ("a.csv", "code\n")])
def test_hamming_refuses_records_of_one_token_each(run, command, name, header):
    Path(name).write_text(header + BARCODES)
    finished = run(f"{command} {name} -m hamming --radius 2 --keep-case", status=1)
    assert f"{name}: 3 of 3 records are one token each" in finished.err and "--as string" in finished.err
    assert not finished.out and not list(Path().glob("a.[ip]*"))


def test_one_token_each_is_judged_on_the_whole_input(run):
    Path("sorted.sets").write_text("".join(f"{number}\n" for number in range(150)) + "1 2 3\n" * 200)
    assert not warnings_of(run("dedup sorted.sets -m hamming --radius 1"))
    Path("mostly.txt").write_text("two words\n" + BARCODES)
    assert "3 of 4 records are one token each" in run("dedup mostly.txt -m hamming --radius 1").err
    Path("titled.txt").write_text("our barcodes\n" + BARCODES * 100)
    assert "300 of 301 records" in run("dedup titled.txt -m hamming --radius 1", status=1).err


@pytest.mark.parametrize(("options", "pairs"), [("--radius 2 --as tokens", 3), ("--radius 0", 0)])
def test_single_tokens_are_compared_where_that_is_meant_or_makes_no_difference(cli, options, pairs):
    Path("a.txt").write_text(BARCODES)
    finished = cli(f"join a.txt -m hamming {options}")
    assert len(finished.rows) == pairs and not warnings_of(finished)


def test_an_index_of_strings_takes_only_strings_and_one_of_tokens_none(cli):
    Path("a.txt").write_text(BARCODES)
    np.save("a.npy", np.eye(8, dtype=bool))
    cli("index a.txt -m hamming --as string --radius 1 -o strings.index")
    cli("index a.txt -m hamming --as tokens --radius 1 -o tokens.index")
    assert ["1", "0", "1.0"] in cli("query strings.index a.txt").rows
    for line in ("query strings.index a.txt --as text", "query tokens.index a.txt --as string"):
        assert "--as" in cli(line, status=2).err
    for line in ("query strings.index a.npy", "index a.npy --add -o strings.index"):
        assert "strings" in cli(line, status=2).err


@pytest.mark.parametrize(
    "options", ["-t 0.5", "-m jaccard -t 0.5", "-m hamming -t 0.5", "-m hamming --tokens words"]
)
def test_as_string_is_refused_where_it_cannot_apply(cli, options):
    Path("a.txt").write_text(BARCODES)
    cli(f"join a.txt --as string {options}", status=2)


# The default measure


@pytest.mark.parametrize("inputs", ["a.sets b.svm", "b.svm a.sets", "a.sets a.sets b.svm"])
def test_weights_in_any_file_make_cosine_the_default(run, inputs):
    Path("a.sets").write_text("1 2 3\n1 2 4\n")
    Path("b.svm").write_text("0 1:0.5 2:2\n")
    for command in ("join", "dedup --clusters c.tsv", "index -o i", "sketch -o s.parquet", "candidates"):
        run(f"{command} {inputs} -t 0.5 --report report.json")
        assert json.loads(Path("report.json").read_text())["measure"] == "cosine", command


def test_weights_that_come_too_late_to_settle_the_measure_are_refused(cli):
    Path("a.edges").write_text("1 2\n1 3\n")
    Path("b.edges").write_text("4 2 0.5\n4 3 2\n")
    assert "b.edges" in (message := cli("index a.edges b.edges -t 0.5 -o i", status=1).err)
    assert "give -m cosine, or -m jaccard" in message and not Path("i").exists()


# Blocks


def people(name, zips):
    return store(name, [{"name": f"Bo Ek {number % 2}", "zip": text} for number, text in enumerate(zips)])


@pytest.mark.parametrize(
    ("spelling", "other_spelling"),
    [("91428.0", "91428"), ("01427", "1427"), ("1.50", "1.5"), ("+7", "7"), ("1e3", "1000")],
)
def test_two_spellings_of_a_number_are_named(run, spelling, other_spelling):
    others = [str(number) for number in range(20_000, 20_100)]
    people("a.jsonl", [*others, spelling]), people("b.csv", [other_spelling, *others])
    for line in (
        "join a.jsonl --right b.csv --column name --block-by zip",
        "dedup a.jsonl b.csv --column name --block-by name --block-by zip --clusters c.tsv",
        "sketch a.jsonl b.csv --column name --block-by zip -o s.parquet",
        "join a.jsonl --right b.csv --field name --field zip,measure=equal",
    ):
        (warning,) = warnings_of(run(f"{line} -t 0.9"))
        assert f"`zip` has both '{spelling}' and '{other_spelling}'" in warning


def test_a_text_is_set_against_the_spelling_of_a_stored_number(run):
    people("a.parquet", [1427.0, 5.0]), people("b.csv", ["01427", "5"])
    finished = run("join a.parquet --right b.csv --column name --block-by zip -t 0.9")
    assert len(finished.rows) == 1 and "both '01427' and '1427'" in finished.err


@pytest.mark.parametrize("blocks", ["--block-by zip", "--block-by name --block-by zip"])
def test_sides_that_share_no_block_are_named(run, blocks):
    people("a.csv", ["NY", "CA"]), people("b.csv", ["ny", "ca"] if blocks.count("-by") == 1 else ["CA", "NY"])
    (warning,) = warnings_of(run(f"join a.csv --right b.csv --column name {blocks} -t 0.1"))
    assert "share no value of --block-by" in warning and "CA'" in warning


def test_sound_blocks_get_no_warning(run):
    people("a.csv", ["007", "1.50", "x", ""]), people("b.parquet", ["007", "15", "70", None])
    assert not warnings_of(run("join a.csv --right b.parquet --column name --block-by zip -t 0.1"))


@pytest.mark.parametrize(
    ("template", "doubt"), [("{}.0", "has both"), ("x{}", "next to no value"), ("{}", None), ("1999", None)]
)
def test_more_blocks_than_a_survey_holds_are_judged_on_a_sample(run, monkeypatch, template, doubt):
    monkeypatch.setattr("lshjoin.data.survey._MAX_VALUES", 200)
    monkeypatch.setattr("lshjoin.data.survey._MAX_WAITING", 500)
    (
        people("a.csv", map(str, range(1000, 2000))),
        people("b.csv", sorted({*map(template.format, range(1000, 2000))})),
    )
    found = warnings_of(run("join a.csv --right b.csv --column name --block-by zip -t 0.9"))
    assert doubt in found[0] if doubt else not found


@pytest.mark.parametrize(("stored", "asked"), [("91428", "10001.0"), ("91428.0", "10001"), ("01427", "2139")])
def test_a_query_is_told_if_its_index_spells_numbers_otherwise(cli, stored, asked):
    people("a.csv", [stored]), people("b.csv", [asked])
    cli("index a.csv --column name --block-by zip -t 0.5 -o a.index")
    assert f"has '{asked}', but the index spells such numbers" in cli("query a.index b.csv").err
    assert not warnings_of(cli("query a.index a.csv"))
    assert stored.encode() not in Path("a.index").read_bytes()


def test_a_streamed_corpus_is_surveyed_too(cli):
    stream()
    store("a.jsonl", [{"text": "a b c", "zip": "7"}, {"text": "a b c", "zip": "07"}])
    finished = cli("join a.jsonl --block-by zip -t 0.8")
    assert "by lsh" in finished.err and "both '07' and '7'" in finished.err


# Missing values

STRANGERS = [
    {"name": "Anna Berg", "email": "NA", "phone": "NA"},
    {"name": "Bo Ek", "email": "NA", "phone": " NA "},
    {"name": "Cy Li", "email": "cy@li.se", "phone": "n/a"},
]


@pytest.mark.parametrize("suffix", TABLES)
def test_placeholders_in_fields_are_counted_or_emptied(run, suffix):
    line = f"dedup {store(f'a.{suffix}', STRANGERS)} --field name --field email --field phone -t 0.3 --clusters c.tsv"
    (warning,) = warnings_of(finished := run(line))
    assert "'NA' 2 times in `email`, 'NA' 2 times in `phone`; give --missing NA" in warning
    assert "kept 2, dropped 1" in finished.err
    assert not warnings_of(finished := run(f"{line} --missing NA")) and "kept 3, dropped 0" in finished.err
    assert not warnings_of(finished := run(f"{line} --missing ''")) and "kept 2, dropped 1" in finished.err


def test_missing_values_are_empty_in_content_blocks_and_priorities_but_are_written_as_they_were(run):
    text = "id,text,zip,rank\nNA,red shoe,NA,?\nb,red shoe,,1\nc,NA,1,1\nd,NA,1,1\n"
    Path("a.csv").write_text(text)
    options = "a.csv --id-column id --block-by zip -t 1 --missing NA --missing ?"
    assert run(f"join {options} --show zip").rows == [["NA", "b", "1.0", "NA", ""]]
    assert run(f"dedup {options} --keep min:rank").out == text.replace("NA,red shoe,NA,?\n", "")
    assert "'NA' 2 times in `text`" in run("join a.csv -t 1").err


@pytest.mark.parametrize("values", [[-999, -999], [-999.0, -999.0], ["-999.0", "-999"]], ids=str)
def test_a_missing_number_is_known_in_any_type(values):
    rows = [{"code": value} for value in values]
    assert len(lshjoin.join(rows, 0.5, column="code", measure="osa")) == 1
    assert len(lshjoin.join(rows, 0.5, column="code", measure="osa", missing=-999)) == 0


def test_a_missing_value_is_a_whole_line_and_an_index_hands_it_down(cli):
    Path("a.txt").write_text("NA\nNA x\n NA\nNA x\n")
    assert cli("join a.txt -t 0.5 --missing NA").rows == [["1", "3", "1.0"]]
    cli("index a.txt --as text -t 0.5 --missing NA -o a.index")
    store("b.csv", [{"text": "NA"}])
    assert not cli("query a.index b.csv").rows and not cli("query a.index a.txt").rows[4:]
    assert [len(lshjoin.Index("a.index").query([text])) for text in ("NA", "na")] == [0, 2]
    np.save("a.npy", np.eye(2))
    assert "--missing does not apply to a.npy" in cli("join a.npy -t 1 --missing 0", status=2).err
    with pytest.raises(lshjoin.OptionError, match="missing"):
        lshjoin.join(np.eye(2), 1, missing="0")


@pytest.mark.parametrize("command", ["join", "dedup"])
def test_records_that_cannot_reach_the_threshold_are_counted(run, command):
    Path("a.csv").write_text("name,email\nBo Ek,\nBo Ek,\nAl,al@ek.se\n,\n")
    (warning,) = warnings_of(run(f"{command} a.csv --field name,weights=tfidf --field email -t 0.7"))
    assert (
        "2 records cannot reach -t 0.7" in warning
        and "0.5 at most; lower -t" in warning
        and "`email`" in warning
    )
    assert not warnings_of(run(f"{command} a.csv --field name --field email -t 0.5"))
    assert not warnings_of(run(f"{command} a.csv --field name,weight=7 --field email,weight=3 -t 0.7"))


def test_a_pass_for_tfidf_counts_no_placeholder_twice(cli):
    Path("a.csv").write_text("text\nNA\nNA\nred\n")
    assert "'NA' 2 times" in cli("index a.csv --weights tfidf -t 0.5 -o a.index").err


# Readings that release 0.2.0 did otherwise


@pytest.mark.parametrize(
    ("name", "text", "is_doubtful"),
    [
        ("a.jsonl", '{"x": [-3011, -20877, 512]}\n{"x": [512, -3011, -20877]}\n', True),
        ("a.csv", 'x\n"[-3011, -20877, 512]"\n"[512, -3011, -20877]"\n', True),
        ("a.txt", "-3011 -20877 512\n512 -3011 -20877\n", True),
        ("a.txt", "250.01 401.9\n401.9 250.01\n", True),
        ("a.jsonl", '{"x": [-3, 7, 7, 100]}\n{"x": [0, -5, 0, 9]}\n', False),
        ("a.txt", "0.5312 0.2518\n0.1127 0.9903\n", False),
    ],
)
def test_vectors_that_may_as_well_be_tokens_get_a_warning(cli, name, text, is_doubtful):
    Path(name).write_text(text)
    finished = cli(f"join {name} -t 0.99")
    assert "as vectors of" in finished.err and not finished.rows
    assert ["give --as tokens" in warning for warning in warnings_of(finished)] == [True] * is_doubtful
    assert not warnings_of(cli(f"join {name} -t 0.99 --as vector"))
    assert len(cli(f"join {name} -t 0.99 --as tokens").rows) == is_doubtful
