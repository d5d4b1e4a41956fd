import itertools
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import fit_fields
import generate
import lshjoin
from bench.checks import data_of, faults_of, recall_and_precision
from bench.harness import Job


def sets_of(part):
    return [set(part.tokens[start:end].tolist()) for start, end in itertools.pairwise(part.offsets)]


def test_zipf_plants_what_it_claims():
    shape = generate.Shape(2000, 200, 0, 10**7, 0, planted=0.1, similarity=0.6, duplicates=0.05)
    rows = sets_of(next(generate.zipf_parts(shape)))
    clusters = lshjoin.dedup(rows, 0.35, linkage="components", exact=True)
    assert len(set(clusters["cluster"].to_pylist())) == 1700
    assert 100 <= 2000 - len(set(map(frozenset, rows))) < 115  # an edit may change nothing


def test_tokens_has_its_groups():
    rows = sets_of(generate.tokens_part(50))
    assert sorted(map(len, rows)) == [333] * 50 + [
        size for size in (710, 788, 857, 919, 974) for _ in range(100)
    ]
    group = [row for row in rows if len(row) == 857]
    assert np.mean([len(a & b) / len(a | b) for a, b in itertools.pairwise(group)]) == pytest.approx(
        0.75, abs=0.01
    )


@pytest.mark.parametrize("name", ["a.sets", "a.svm", "a.jsonl"])
def test_a_seed_gives_the_same_bytes(tmp_path, name):
    def write(seed):
        CliRunner().invoke(
            generate.main,
            ["zipf", str(tmp_path / name), "--records", "50", "--vocabulary", "99", "--seed", seed],
            catch_exceptions=False,
        )
        return (tmp_path / name).read_bytes()

    assert write("1") == write("1") != write("2")


@pytest.mark.parametrize("measure", ["jaccard", "cosine"])
def test_the_benchmark_catches_wrong_results(measure):
    job = Job(Path("datasets/sample.svm"), measure, "0.6")
    table = lshjoin.join(job.path, 0.6, measure=measure, weights="tfidf" if measure == "cosine" else None)
    keys, scores = table["left"].to_numpy() << 32 | table["right"].to_numpy(), table["similarity"].to_numpy()
    assert faults_of(keys, scores, job, data_of(job)) == []
    assert faults_of(keys, scores + 1e-4, job, data_of(job)) == ["a score is wrong"]
    assert faults_of(np.tile(keys, 2), np.tile(scores, 2), job, data_of(job)) == ["a pair is repeated"]
    assert recall_and_precision(np.array([1, 2, 3, 9]), np.arange(1, 7)) == (0.5, 0.75)


def test_fitting_gives_the_field_that_tells_the_most_weight(cli):
    rows = "".join(f"{number},name{number},{{}}\n" for number in range(20))
    Path("a.csv").write_text("id,name,noise\n" + rows.format(*range(20)))
    Path("b.csv").write_text("id,name,noise\n" + rows.format(*range(19, -1, -1)).replace("name1", "nme1"))
    Path("known.csv").write_text("a,b\n" + "".join(f"{number},{number}\n" for number in range(20)))
    fields = "".join(f'[[field]]\ncolumn = "{name}"\nmeasure = "indel"\n' for name in ("name", "noise"))
    Path("a.toml").write_text(f'id-column = "id"\n{fields}')
    output = CliRunner().invoke(fit_fields.main, ["a.toml", "a.csv", "b.csv", "known.csv"]).output
    name, noise = map(float, output.splitlines()[0].split("weights ")[1].split(", "))
    assert name > noise and "F1 on the other half: 1.0000" in output
