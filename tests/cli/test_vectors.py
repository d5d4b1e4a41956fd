"""Dense vectors, packed bits and distances through every command."""

import gzip
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

import lshjoin
from tests.vectors import as_rows, clustered, fingerprints, score_matrix

ROWS = clustered(0, 600, 9).astype("f2").astype("f8")
BITS = fingerprints(0, 600, 128)
JOBS = [
    "a.npy -m cosine -t 0.99",
    "a.npy -m euclidean --radius 0.35",
    "a.npy -m manhattan --radius 0.8",
    "bits.npy --packed-bits -m hamming --radius 5",
    "bits.npy --packed-bits -m jaccard -t 0.92",
    "a.sets -m hamming --radius 5",
    "a.npz -m euclidean --radius 2.3",
]


@pytest.fixture
def files(cli):
    np.save("a.npy", ROWS.astype("f4"))
    np.save("bits.npy", np.packbits(BITS, axis=1))
    Path("a.sets").write_text("".join(" ".join(map(str, np.flatnonzero(row))) + "\n" for row in BITS))
    scipy.sparse.save_npz(
        "a.npz", scipy.sparse.csr_array(fingerprints(0, 600, 900, density=0.02).astype(float))
    )


def write_lines(name, values):
    Path(name).write_text("".join(json.dumps({"vector": value}) + "\n" for value in values))


@pytest.mark.parametrize("job", ["-t 0.99", "-m euclidean --radius 0.35"])
def test_every_format_gives_the_same_pairs(cli, files, job):
    for name, array in {
        "half": ROWS.astype("f2"),
        "double": ROWS,
        "big": ROWS.astype(">f4"),
        "columns": np.asfortranarray(ROWS),
    }.items():
        np.save(f"{name}.npy", array)
    Path("a.npy.gz").write_bytes(gzip.compress(Path("a.npy").read_bytes()))
    write_lines("a.jsonl", ROWS.tolist())
    kinds = {
        "list": pa.list_(pa.float32()),
        "large": pa.large_list(pa.float64()),
        "fixed": pa.list_(pa.float32(), 9),
    }
    for name, kind in kinds.items():
        pq.write_table(
            pa.table({"vector": pa.array(ROWS.tolist(), kind)}), f"{name}.parquet", row_group_size=70
        )
    pq.write_table(pa.table({"vector": pa.FixedShapeTensorArray.from_numpy_ndarray(ROWS)}), "tensor.parquet")
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array(ROWS))
    expected = np.array(cli(f"join a.npy {job} --sort").rows, float)
    assert len(expected) > 100
    names = (
        "half.npy double.npy big.npy columns.npy a.npy.gz a.jsonl list.parquet large.parquet "
        "fixed.parquet tensor.parquet sparse.npz"
    )
    for name in names.split():
        assert np.array(cli(f"join {name} {job} --sort").rows, float) == pytest.approx(expected, abs=2e-7)
    mixed, plain = (
        np.array(cli(f"join a.npy --right {name} {job} --sort").rows, float)
        for name in ("sparse.npz", "double.npy")
    )
    assert mixed == pytest.approx(plain, abs=2e-7)


def test_every_spelling_of_bits(cli):
    bits = BITS[:, :64]
    packed = np.packbits(bits, axis=1)
    for name, array in {
        "bytes": packed,
        "words": packed.view("u8").ravel(),
        "signed": packed.view("i4"),
        "flags": bits,
        "ones": bits.astype("f4"),
    }.items():
        np.save(f"{name}.npy", array)
    pq.write_table(
        pa.table(
            {
                "word": packed.view("u8").ravel(),
                "list": list(packed),
                "data": [row.tobytes() for row in packed],
            }
        ),
        "a.parquet",
    )
    expected = cli("join flags.npy -m hamming --radius 3 --sort").rows
    distances = score_matrix("hamming", bits, bits)
    assert [[float(cell) for cell in row] for row in expected] == [
        [a, b, distances[a, b]] for a, b in np.argwhere(np.triu(distances <= 3, 1))
    ]
    sources = [
        "bytes.npy",
        "words.npy",
        "signed.npy",
        *(f"a.parquet --column {name}" for name in ("word", "list", "data")),
    ]
    for source in ("ones.npy", *(f"{source} --packed-bits" for source in sources)):
        assert cli(f"join {source} -m hamming --radius 3 --sort").rows == expected


def test_a_row_of_zeros_is_a_point_and_a_missing_row_is_not(cli):
    write_lines("a.jsonl", [[0, 0], None, [0.0, 0.5], [], [0, 0]])
    Path("a.svm").write_text("1\n1 oops\n1 2:0.5\n1 1:nan\n1 1:0\n")
    for source in ("a.jsonl", "a.svm --on-error skip"):
        assert cli(f"join {source} -m euclidean --radius 1 --sort").rows == [
            ["0", "2", "0.5"],
            ["0", "4", "0.0"],
            ["2", "4", "0.5"],
        ]
    assert "4 empty" in cli("join a.jsonl -t 0.1").err
    write_lines("whole.jsonl", [[0, 0], [3, 4]])
    assert cli("join whole.jsonl -m euclidean --radius 5").out == "left\tright\tdistance\n0\t1\t5.0\n"
    assert as_rows(lshjoin.join([[0, 0], [3, 4]], measure="manhattan", radius=7)) == [(0, 1, 7.0)]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("join ragged.jsonl -t 0.5", 1, "ragged.jsonl, line 2: has 3 values, but others have 2"),
        ("join hole.jsonl -t 0.5", 1, "hole.jsonl, line 2: the vector holds a null"),
        (
            "join a.npy --right short.npy -t 0.5",
            1,
            "short.npy, row 0 on: has rows of 4 values, but a.npy starts with 9",
        ),
        ("join a.npy short.npy -t 0.5 --work-dir work", 1, "short.npy, row 0 on: has rows of 4 values"),
        ("sketch a.npy --right short.npy -o s.parquet", 1, "short.npy, row 0 on: has rows of 4 values"),
        ("join nan.npy -t 0.5", 1, "nan.npy, row 1: holds NaN"),
        ("join huge.npy -m euclidean --radius 1", 1, "huge.npy, row 1: has a value past"),
        ("join cut.npy -t 0.5", 1, "cut.npy: has 10 bytes of data"),
        ("join claim.npy -t 0.5", 1, "claims 1,000,000,000,000 rows"),
        ("join objects.npy -t 0.5", 1, "objects.npy: holds object values"),
        ("join flat.npy -m euclidean --radius 1", 1, "flat.npy: "),
        ("join a.npy --packed-bits -t 0.5", 1, "not integers"),
        ("join a.sets --packed-bits -t 0.5", 1, "line 1: has 55 values, but others have 63"),
        ("join a.npy -m euclidean -t 0.5", 2, "give --radius in place of -t"),
        ("join a.npy -m euclidean", 2, "--radius"),
        ("join a.npy --radius 1", 2, "-m hamming"),
        ("join a.npy -m euclidean --radius -1", 2, "--radius must be"),
        ("join a.npy -m euclidean --radius nan", 2, "--radius must be"),
        ("join bits.npy --packed-bits -m braun-blanquet -t 0.5 --method chosen-path", 2, "packed bits"),
    ],
)
def test_refusals(cli, files, line, status, message):
    write_lines("ragged.jsonl", [[1.0, 2], [1, 2, 3], [4, 5]])
    write_lines("hole.jsonl", [[1.0, 2], [1, None]])
    arrays = {
        "short": ROWS[:, :4],
        "nan": [[1], [np.nan]],
        "huge": [[1], [1e200]],
        "objects": np.array([[{}]]),
        "flat": np.arange(3),
    }
    for name, array in arrays.items():
        np.save(f"{name}.npy", array)
    Path("cut.npy").write_bytes(Path("a.npy").read_bytes()[:138])
    with Path("claim.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**12, 0)}
        )
    assert message in cli(line, status).err


def test_bad_rows_can_be_skipped_and_levels_are_noticed(cli):
    np.save("a.npy", [[1, 2], [np.inf, 0], [2, 4]])
    assert cli("join a.npy -t 1 --on-error skip").rows == [["0", "2", "1.0"]]
    assert "did you mean -m manhattan" in cli("join a.npy -m hamming --radius 0 --on-error skip").err


def test_arrays_of_two_widths_still_join_as_sparse_matrices():
    with pytest.warns(UserWarning, match="count as zeros"):
        assert as_rows(lshjoin.join(np.ones((1, 1)), 0.5, right=np.ones((1, 4)))) == [(0, 0, 0.5)]


@pytest.mark.parametrize("tasks", [False, True])
@pytest.mark.parametrize("job", JOBS)
def test_the_stages(cli, files, job, tasks, request):
    if tasks:
        request.getfixturevalue("cramped")
    more, source = "--work-dir work" * tasks, job.split()[0]
    cli(f"sketch {job} -o sketch.parquet {more}")
    cli(f"candidates sketch.parquet -o candidates.parquet {more}")
    cli(f"prune candidates.parquet --sketch sketch.parquet -o survivors.parquet {more}")
    cli(f"join {source} --pairs survivors.parquet -o pairs.parquet {more}")
    cli(f"evaluate pairs.parquet --input {source} -o recall.json --min-recall 0.95")
    report = json.loads(Path("recall.json").read_text())
    assert (
        report["precision"] == 1
        and report["score_error"]["worst"] < 1e-6
        and report["guaranteed_recall"] >= 0.99
    )
    assert sum(band["true_pairs"] for band in report["by_similarity"]) == report["true_pairs"] > 100
    cli(f"candidates {job} --method allpairs -o exact.parquet {more}")
    assert cli(f"join {source} --pairs exact.parquet --sort").out == cli(f"join {job} --exact --sort").out


@pytest.mark.parametrize("job", [JOBS[1], JOBS[3], JOBS[5]])
def test_a_sketch_needs_no_radius(cli, files, job):
    reading, _, radius = job.partition(" --radius ")
    assert ("give --radius" in cli(f"sketch {reading} -o sketch.parquet").err) == ("bits" not in job)
    cli(f"candidates sketch.parquet --radius {radius} -o candidates.parquet")
    cli(f"evaluate candidates.parquet --input {job.split()[0]} --min-recall 0.95")


def test_sketches_of_two_files_must_suit_one_radius(cli, files):
    for name, radius in (("a", 1), ("b", 1), ("c", 2)):
        cli(f"sketch a.npy -m euclidean --radius {radius} -o {name}.parquet")
    assert len(cli("candidates a.parquet --right b.parquet").rows) >= 600
    assert "another radius" in cli("candidates a.parquet --right c.parquet", status=1).err


@pytest.mark.parametrize("job", JOBS)
def test_tasks_give_the_same_rows(cli, files, cramped, job):
    source = job.split()[0]
    for options in (
        "--exact --sort",
        f"--right {source} --top-k 2 --exact --sort",
        "--method lsh --recall 0.999999 --sort",
    ):
        assert cli(f"join {job} {options} --work-dir work").out == cli(f"join {job} {options}").out
    cli(f"dedup {job} --exact -o kept --work-dir work")
    cli(f"dedup {job} --exact -o expected")
    if source.endswith("npz"):  # An archive's bytes may hold the time at which it was written.
        kept, expected = (scipy.sparse.load_npz(name).toarray() for name in ("kept", "expected"))
        assert np.array_equal(kept, expected) and 0 < len(kept) < 600
    else:
        assert Path("kept").read_bytes() == Path("expected").read_bytes()


def test_dedup_writes_an_array(cli, files):
    np.save("columns.npy", np.asfortranarray(ROWS.astype("f4")))
    cli("dedup a.npy columns.npy -m euclidean --radius 0.35 -o kept.npy")
    kept = []
    for row in ROWS:
        kept += [row] if not kept or score_matrix("euclidean", [row], kept).min() > 0.35 else []
    assert (np.load("kept.npy") == kept).all() and np.load("kept.npy").dtype == "f4"


def test_reports_explain_and_evaluate_speak_of_distances(cli, files):
    job = "a.npy -m euclidean --radius 0.35"
    assert "euclidean <= 0.35" in cli(f"join {job} -o pairs.tsv --report report.json").err
    report = json.loads(Path("report.json").read_text())
    assert (report["threshold"], report["radius"]) == (None, 0.35)
    assert f"0.35  {report['pairs']:,}  <- this one" in cli(f"join {job} --explain").out
    cli("join a.npy -m euclidean --radius 0.5 -o more.tsv")
    cli("evaluate more.tsv --truth pairs.tsv -o truth.json --html truth.html")
    best = json.loads(Path("truth.json").read_text())["best"]
    assert best["f1"] == 1 and 0.34 < best["threshold"] <= 0.35
    assert (
        "Recall by distance" in cli(f"evaluate pairs.tsv --input {job} --sample 100 --html recall.html").out
    )
    cli("join a.npy -m euclidean --top-k 2 -o best.parquet")
    cli("evaluate best.parquet --input a.npy --min-recall 1")
    assert json.loads(cli("info a.npy --json").out)["row_length"] == 9
