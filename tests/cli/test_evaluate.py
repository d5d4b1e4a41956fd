import json
from pathlib import Path

import numpy as np
import pytest

from lshjoin.evaluation.recall_interval import recall_interval
from tests.naive import tolerance


def evaluate(cli, arguments, status=0):
    cli(f"evaluate {arguments} -o out.json", status)
    return json.loads(Path("out.json").read_text())


def test_misses_false_pairs_and_repeats_of_another_tool(cli, samples):
    true = cli("join sample.sets -t 0.6 --sort").rows
    listed = [[right, left] for left, right, _ in true[10:]] + [true[-1][:2], ["0", "1"], ["5", "5"]]
    Path("theirs.csv").write_text("a,b\n" + "".join(",".join(row) + "\n" for row in listed))
    report = evaluate(cli, "theirs.csv --input sample.sets -t 0.6 --min-recall 0.99", status=3)
    assert report["recall_interval"] == [report["recall"]] * 2 == [(len(true) - 10) / len(true)] * 2
    assert (
        report["true_pairs"],
        report["reported_pairs"],
        report["false_pairs"],
        report["repeated_pairs"],
    ) == (len(true), len(listed), 2, 1)
    assert report["precision"] == (len(true) - 10) / (len(true) - 8)
    assert sorted([str(pair["left"]), str(pair["right"])] for pair in report["missed"]) == sorted(
        row[:2] for row in true[:10]
    )
    assert sum(
        band["true_pairs"] * (band["recall"] or 0) for band in report["by_similarity"]
    ) == pytest.approx(len(true) - 10)


@pytest.mark.parametrize("sample", ["", "--sample 150"])
@pytest.mark.parametrize(
    ("right", "options"),
    [("", "-t 0.6"), ("", "-t 0.7 -m containment"), ("--right sample.svm", "-t 0.7"), ("", "--top-k 2")],
)
def test_an_exact_result_is_perfect(cli, samples, right, options, sample):
    rows = len(cli(f"join sample.svm {right} {options} --exact").rows)
    cli(f"join sample.svm {right} {options} --exact -o pairs.parquet")
    report = evaluate(cli, f"pairs.parquet --input sample.svm {right} {sample} --min-recall 1")
    assert (report["recall"], report["precision"], report["score_error"]["worst"] < 1e-6) == (1, 1, True)
    assert report["true_pairs"] == (pytest.approx(rows, rel=0.5) if report["sampled_records"] else rows)
    assert (report["recall_interval"][0] < 1) == bool(report["sampled_records"])


def test_a_loss_is_traced_to_its_stage(cli, samples):
    cli("sketch sample.sets -o sketch.parquet")
    cli("candidates sketch.parquet -t 0.5 --bands 3 --rows 4 -o candidates.parquet")
    cli("prune candidates.parquet --sketch sketch.parquet --estimate --alpha 0.4 -o survivors.parquet")
    first, second = (
        evaluate(cli, f"{name}.parquet --input sample.sets") for name in ("candidates", "survivors")
    )
    assert 1 > first["recall"] >= second["recall"] and first["precision"] < second["precision"]
    assert second["score_error"]["within_delta"] > 0.9 and first["score_error"] is None


def test_known_pairs_and_the_page(cli):
    Path("a.csv").write_text("id,text\n<b>,a b c d\nq,a b c d\nr,a b c x\ns,z\n")
    Path("truth.csv").write_text("one|other\nq|<b>\ns|<b>\n")
    cli("join a.csv --id-column id -t 0.5 -o pairs.parquet")
    report = evaluate(cli, "pairs.parquet --truth truth.csv --html page.html")
    assert (report["precision"], report["recall"], report["f1"]) == (1 / 3, 0.5, 0.4)
    assert report["best"] == {"threshold": 1, "reported_pairs": 1, "precision": 1, "recall": 0.5, "f1": 2 / 3}
    page = Path("page.html").read_text()
    assert "<svg" in page and "&lt;b&gt;" in page and "<b>" not in page and "src=" not in page
    cli("evaluate pairs.parquet --input a.csv --html page.html")
    assert "promised" in Path("page.html").read_text()


@pytest.mark.parametrize("miss", [0.002, 0.05, 0.4])
def test_the_interval_covers_when_a_records_pairs_are_missed_together(miss):
    rng, trials = np.random.default_rng(0), 600
    true = rng.geometric(0.15, 100_000) * (rng.random(100_000) < 0.3)
    found = true * (rng.random(100_000) > miss)
    samples = rng.integers(0, 100_000, (trials, 1500))
    intervals = np.array([recall_interval(found[sample], true[sample], 0) for sample in samples])
    recall = found.sum() / true.sum()
    assert ((intervals[:, 0] <= recall) & (recall <= intervals[:, 1])).mean() > 0.95 - tolerance(0.05, trials)
    assert np.diff(intervals).mean() < 0.15


def test_no_pairs_have_no_precision(cli):
    Path("none.tsv").write_text("left\tright\n")
    Path("truth.tsv").write_text("left\tright\na\tb\n")
    assert cli("evaluate none.tsv --truth truth.tsv").out.splitlines()[1].split() == ["precision", "-"]


def test_a_header_that_both_files_have_is_no_pair(cli):
    Path("pairs.tsv").write_text("left\tright\na\tb\n")
    cli("evaluate pairs.tsv --truth pairs.tsv -o report.json")
    assert json.loads(Path("report.json").read_text())["true_pairs"] == 1


def test_a_next_best_partner_is_no_false_pair(cli):
    Path("a.sets").write_text("a b c\na b c d\na b x y\n")
    Path("best.tsv").write_text("left\tright\n0\t2\n1\t0\n2\t0\n")
    cli("evaluate best.tsv --input a.sets --top-k 1 -o report.json")
    report = json.loads(Path("report.json").read_text())
    assert (report["false_pairs"], report["precision"]) == (0, 2 / 3)
