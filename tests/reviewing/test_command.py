"""`review` and `--review` give one page, however the result was made, stored or read."""

import html
import io
import re
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lshjoin
from tests.differential.cases import draw_case
from tests.differential.string_cases import draw_string_case


def shown_pairs(name):
    """The score, the two ids and the cells of each pair on a page."""
    tables = re.findall(r'(?s)<table class="pair" data-score="([^"]*)">(.*?)</table>', Path(name).read_text())

    def texts(pattern, table):
        return [html.unescape(re.sub("<[^>]*>", "", markup)) for markup in re.findall(pattern, table)]

    return [
        (
            abs(float(score)),
            *texts("<bdi>(.*?)</bdi>", table)[:2],
            texts('(?s)<td dir="auto">(.*?)</td>', table),
        )
        for score, table in tables
    ]


CASES = [case for seed in range(70) for case in (draw_case(seed), draw_string_case(seed))]


@pytest.mark.parametrize("case", [case for case in CASES if case.job in ("join", "dedup")][:36], ids=str)
def test_a_drawn_case_shows_its_own_rows_in_the_same_run_and_later(cli, case, request):
    running = "--work-dir work" if len(case.left) % 2 else ""
    if running:
        request.getfixturevalue("cramped")
    left, right = case.write("left"), f"--right {case.write('right')}" if case.right else ""
    outputs = "-o out.parquet" if case.job == "join" else "--clusters out.parquet --dropped dropped.parquet"
    cli(f"{case.job} {left} {right} {case.options} --exact {outputs} --review now.html {running}")
    cli(f"review out.parquet --input {left} {right} -o later.html")
    assert shown_pairs("now.html") == shown_pairs("later.html")
    table = pq.read_table("out.parquet" if case.job == "join" else "dropped.parquet")
    rows = {
        (score, str(one), str(other))
        for one, other, score, *_ in zip(*table.to_pydict().values(), strict=True)
    }
    shown = {pair[:3] for pair in shown_pairs("now.html")}
    assert shown <= rows and len(shown) >= min(len(rows), 8)


TEXTS = ["red shoe size nine", "a blue hat", "", "Red shoe, size ten", "a blue hat"]


@pytest.fixture
def shop(cli):
    Path("a.csv").write_text(
        "id,text,price\n" + "".join(f'r{n},"{text}",{n}0\n' for n, text in enumerate(TEXTS))
    )
    return "a.csv --id-column id -t 0.5"


@pytest.mark.parametrize("suffix", ["parquet", "csv", "tsv", "jsonl"])
@pytest.mark.parametrize("output", ["--clusters", "--dropped"])
@pytest.mark.parametrize("right", ["", "--right b.csv"])
def test_clusters_in_any_format(cli, shop, suffix, output, right):
    Path("b.csv").write_text("id,text,price\nx,a blue cap,7\n")
    cli(f"dedup {shop} {right} {output} out.{suffix} --show price --review now.html")
    cli(f"review out.{suffix} --input {shop} {right} --show price -o later.html")
    assert shown_pairs("now.html") == shown_pairs("later.html")
    expected = (
        ("r1", "x", ["a blue hat", "a blue cap", "10", "7"])
        if right
        else ("r3", "r0", [*TEXTS[3::-3], "30", "00"])
    )
    assert expected in [pair[1:] for pair in shown_pairs("later.html")]


def test_another_tools_pairs_with_scores_or_without(cli, shop):
    Path("bare.txt").write_text("r0 r3\nr0 r1\nr2 r1\n")
    cli("review bare.txt --input a.csv --id-column id -o page.html")
    assert sorted(pair[:3] for pair in shown_pairs("page.html")) == [
        (0, "r0", "r1"),
        (0, "r2", "r1"),
        (0.6, "r0", "r3"),
    ]
    Path("scored.csv").write_text("a,b,score\nr0,r3,87\nr1,r4,\n")
    cli("review scored.csv --input a.csv --id-column id -o page.html")
    assert (
        shown_pairs("page.html")[0][:3] == (87, "r0", "r3")
        and "1 of the pairs have no score" in Path("page.html").read_text()
    )


def test_a_bound_leaves_out_the_pairs_that_fail_it(cli, shop):
    Path("bare.txt").write_text("r0 r3\nr0 r1\nr1 r4\n")
    Path("far.csv").write_text("left,right,distance\nr0,r3,1e-7\nr0,r1,0.1\nr1,r4,1e9\n")
    line = "--input a.csv --id-column id -o page.html"
    cli(f"review bare.txt {line} -t 0.6")
    assert [pair[0] for pair in shown_pairs("page.html")] == [0.6, 1]
    cli(f"review far.csv {line} -m hamming --radius 0.1")
    assert [pair[0] for pair in shown_pairs("page.html")] == [0.1, 1e-7]
    assert "does not apply" in cli(f"review far.csv {line} -t 0.5", 2).err
    cli(f"review far.csv {line}")
    assert not re.search("<h2>[^<]*-", Path("page.html").read_text())


def test_ids_that_are_taken_for_record_numbers_are_noticed(cli, monkeypatch):
    Path("a.csv").write_text("id,text\n1,red apple pie\n2,red apple pie now\n0,blue sky\n")
    for suffix in ("csv", "parquet"):
        cli(f"join a.csv --id-column id -t 0.5 -o pairs.{suffix}")
    assert "warning" not in cli("review pairs.csv --input a.csv --id-column id -o page.html").err
    assert "score otherwise" in cli("review pairs.csv --input a.csv -o page.html").err
    assert "score otherwise" in Path("page.html").read_text()

    def piped(line):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("pairs.parquet").read_bytes())))
        return cli(line)

    piped("review - --input a.csv -o page.html")
    assert shown_pairs("page.html") == [(0.75, "1", "2", ["red apple pie", "red apple pie now"])]
    piped("evaluate - --input a.csv --min-recall 1")
    assert "are not used" in piped("join a.csv -t 0.5 --pairs -").err


def test_labels_of_clusters_that_are_no_kept_records_are_refused(cli):
    Path("a.sets").write_text("a\na\nb\nb\n")
    Path("labels.csv").write_text("ID, Cluster\n0,0\n1,0\n2,1\n3,1\n")
    assert "both dropped and kept" in cli("review labels.csv --input a.sets -o page.html", 1).err


@pytest.mark.parametrize("on_error", ["stop", "skip"])
def test_a_bad_value_in_a_shown_column_hides_nothing_else(cli, on_error):
    Path("a.jsonl").write_text('{"text": "a b c", "c": 1}\n{"text": "a b c d", "c": {"z": 1}}\n')
    cli(f"dedup a.jsonl -t 0.5 --on-error {on_error} --show c --dropped why.parquet --review now.html")
    cli("review why.parquet --input a.jsonl --show c -o later.html")
    expected = [(0.75, "1", "0", ["a b c d", "a b c", "(cannot be read)", "1"])]
    assert shown_pairs("now.html") == shown_pairs("later.html") == expected


@pytest.mark.parametrize("form", [set, list, lambda tokens: {"tokens": tokens, "note": "x"}])
def test_a_space_inside_a_token_is_shown(tmp_path, form):
    records = [form(["la", "new york"]), form(["la", "new", "york"])]
    options = {"column": "tokens"} if isinstance(records[0], dict) else {}
    lshjoin.review(lshjoin.join(records, 0.2, **options), records, output=tmp_path / "page.html")
    assert shown_pairs(tmp_path / "page.html")[0][3] == ["la new␣york", "la new york"]


def test_fields_show_their_scores_and_vectors_their_shown_columns(cli):
    rows = {"name": ["Anna Berg", "Ana Berg"], "zip": [1, 2], "vector": [[1.0] * 20, [1.0] * 19 + [0.5]]}
    pq.write_table(pa.table(rows), "a.parquet")
    cli("join a.parquet --field name,measure=osa --field zip,measure=equal -t 0.4 -o pairs.parquet")
    cli("review pairs.parquet --input a.parquet -o page.html")
    assert re.findall(r"<bdi>(\w+)</bdi> <b>(.*?)</b>", Path("page.html").read_text()) == [
        ("name", "0.889"),
        ("zip", "0"),
    ]
    cli("join a.parquet --column vector --show name -t 0.9 --review page.html")
    assert shown_pairs("page.html")[0][3][:3] == ["Anna Berg", "Ana Berg", "1, " * 8 + "… (20 numbers)"]


def test_a_pipe_and_a_streamed_corpus(cli, samples, monkeypatch):
    from tests.steering import stream

    cli("dedup sample.jsonl --tokens words:2 -t 0.6 -o kept.jsonl --review file.html")
    stream()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("sample.jsonl").read_bytes())))
    cli("dedup - --tokens words:2 -t 0.6 --recall 0.999999 --clusters clusters.parquet --review pipe.html")
    cli("review clusters.parquet --input sample.jsonl -o later.html")
    assert shown_pairs("file.html") == shown_pairs("pipe.html") == shown_pairs("later.html") != []


def test_the_seed_draws_the_sample(cli):
    np.save("a.npy", np.random.default_rng(0).normal(size=(300, 3)))
    cli("join a.npy -t 0.9 --seed 5 -o pairs.parquet --review now.html")
    for name, option in (("same", ""), ("other", "--seed 6")):
        cli(f"review pairs.parquet --input a.npy {option} -o {name}.html")
    assert shown_pairs("now.html") == shown_pairs("same.html") != shown_pairs("other.html")


def test_python(tmp_path):
    records, page = [{"a", "b", "<c>"}, {"a", "b"}, {"x"}], tmp_path / "page.html"
    pairs = lshjoin.join(iter(records), 0.5, review=page)
    assert shown_pairs(page) == (expected := [(2 / 3, "0", "1", ["<c> a b", "a b"])])
    lshjoin.review(pairs, records, output=page)
    assert shown_pairs(page) == expected
    lshjoin.review(lshjoin.dedup(records, 0.5), records, output=page)
    assert shown_pairs(page)[0][1:3] == ("1", "0")
    lshjoin.join(records, 0.9, review=page)
    assert "nothing to show" in page.read_text()


def test_the_worst_records_make_a_page_under_5_mb(tmp_path):
    rng, names = np.random.default_rng(0), [f"c{number}" for number in range(45)]
    table = pa.table({name: ["".join(rng.choice(list("'\"&a"), 60)) for _ in range(300)] for name in names})
    clusters = pa.table(
        {"id": np.arange(20, 300), "kept": np.arange(280) % 20, "similarity": np.linspace(0, 1, 280)}
    )
    lshjoin.review(clusters, table, column="c0", show=names[1:], output=tmp_path / "page.html")
    assert (
        len(shown_pairs(tmp_path / "page.html")) > 90 and (tmp_path / "page.html").stat().st_size < 5_000_000
    )


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("review pairs.parquet --input b.csv -o page.html", 1, "was made from other input"),
        ("review pairs.parquet --input a.csv --right b.csv -o page.html", 1, "leave out --right"),
        ("review against.csv --input a.csv --id-column id -o page.html", 1, "give --right too"),
        ("review pairs.csv --input b.csv --id-column id -o page.html", 1, "is not in the input"),
        ("review pairs.parquet --input a.csv --show colour -o page.html", 1, "colour"),
        ("review pairs.parquet --input a.csv -o a.csv", 2, "also an input"),
        ("review pairs.parquet -o page.html", 2, "--input"),
        ("join a.csv -t 0.5 --explain --review page.html", 2, "--explain finds no pairs"),
        ("dedup a.csv -t 0.5 --show price -o page.html", 2, "--show chooses columns"),
        ("dedup a.csv -t 0.5 --show colour -o kept.csv --review page.html", 1, "colour"),
        ("join a.csv -t 0.5 -o kept.csv --review /dev/full", 1, "/dev/full"),
    ],
)
def test_refusals_write_nothing(cli, shop, line, status, message):
    Path("b.csv").write_text("id,text\nx,a blue hat\n")
    for output in ("-o pairs.parquet", "-o pairs.csv"):
        cli(f"join {shop} {output}")
    cli(f"dedup {shop} --right b.csv --clusters against.csv")
    assert message in cli(line, status).err
    assert not Path("page.html").exists() and not Path("kept.csv").exists()


def test_an_evaluation_shows_the_texts_of_its_missed_pairs(cli, shop):
    Path("found.csv").write_text("left,right\nr1,r4\n")
    Path("known.csv").write_text("left,right\nr0,r3\n")
    for against in ("", "--truth known.csv"):
        cli(f"evaluate found.csv --input {shop} {against} --html page.html")
        assert [pair[1:] for pair in shown_pairs("page.html")] == [("r0", "r3", TEXTS[:4:3])]
    assert (
        "cannot show the records"
        in cli("evaluate found.csv --input a.csv --truth known.csv --html page.html").err
    )
    assert "r3" in Path("page.html").read_text()
