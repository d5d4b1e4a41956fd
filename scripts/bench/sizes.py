"""Every reader and every command at two sizes, to show that time and memory grow with the job."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
import scipy.sparse

from bench.harness import LSHJOIN, Bench, Timing, megabytes, print_head, print_row, run_process
from generate import Shape, as_matrix, clustered_vectors, write_parts, zipf_parts

_COMMANDS = {
    "join": "join {} -t 0.8 -o pairs.parquet",
    "join --top-k": "join {} -t 0.8 --top-k 3 -o best.parquet",
    "dedup": "dedup {} -t 0.8 -o kept.sets",
    "sketch": "sketch {} -o sketch.parquet",
    "candidates": "candidates sketch.parquet -t 0.8 -o candidates.parquet",
    "prune": "prune candidates.parquet --sketch sketch.parquet -o survivors.parquet",
    "join --pairs": "join {} --pairs survivors.parquet -o pairs.parquet",
    "evaluate": "evaluate pairs.parquet --input {} --sample 1000 --min-recall 0.9",
    "index": "index {} -t 0.8 -o corpus.index",
    "query": "query corpus.index {} -o found.parquet",
    "info": "info {}",
}


def readers(bench: Bench, records: int) -> None:
    """`info` reads every record. Each file holds the same Zipf records of about 20 tokens, but for the dense one."""
    runs: dict[str, list[Timing]] = {}
    for count in (records, 10 * records):
        (folder := bench.scratch / "formats").mkdir(exist_ok=True)
        for path in _every_format(Shape(count, 22), folder):
            runs.setdefault(path.name, []).append(
                run := run_process([*LSHJOIN, "info", str(path), "--json", "--threads", "1", "-q"])
            )
            bench.check(json.loads(run.output)["records"] == count, f"{path.name}: not {count} records")
        shutil.rmtree(folder)
    _print("File", records, runs)


def commands(bench: Bench, records: int) -> None:
    runs: dict[str, list[Timing]] = {}
    for count in (records, 10 * records):
        source = str(bench.planted_job(count).path.resolve())
        for name, line in _COMMANDS.items():
            arguments = [word.format(source) for word in line.split()]
            runs.setdefault(name, []).append(
                run_process([*LSHJOIN, *arguments, "--threads", "1"], cwd=bench.scratch)
            )
    _print("Command", records, runs)


def _print(title: str, records: int, runs: dict[str, list[Timing]]) -> None:
    print_head(title, f"{records:,}: s", "Peak MB", f"{10 * records:,}: s", "Peak MB")
    for name, timings in runs.items():
        print_row([name, *(cell for run in timings for cell in (run.seconds, megabytes(run)))])


def _every_format(shape: Shape, folder: Path) -> Iterator[Path]:
    parts = list(zipf_parts(shape))
    matrix = as_matrix(parts, shape)
    for name in ("a.sets", "a.svm"):
        write_parts(iter(parts), folder / name)
        yield folder / name
    entries = [matrix.tocoo().row + 1, matrix.indices + 1, matrix.data]
    sizes = " ".join(map(str, (*matrix.shape, matrix.nnz)))
    columns, values = (pa.array(column).cast(pa.string()) for column in entries[1:])
    text, pairs = (
        pc.binary_join(pa.LargeListArray.from_arrays(matrix.indptr, fields), " ")
        for fields in (columns, pc.binary_join_element_wise(columns, values, " "))
    )
    objects = pc.binary_join_element_wise('{"text": "', text, '"}', "")
    for name, header, table in (
        ("a.mtx", f"%%MatrixMarket matrix coordinate real general\n{sizes}\n", entries),
        ("docword.a", sizes.replace(" ", "\n") + "\n", entries),
        ("a.edges", "", entries[:2]),
    ):
        with (folder / name).open("wb") as file:
            file.write(header.encode())
            options = pyarrow.csv.WriteOptions(include_header=False, delimiter=" ")
            pyarrow.csv.write_csv(pa.table(table, list("abc")[: len(table)]), file, options)
        yield folder / name
    for name, first, lines in (
        ("a.clu", [sizes], pairs),
        ("a.csv", ["text"], text),
        ("a.jsonl", [], objects),
    ):
        (folder / name).write_text("\n".join([*first, *lines.to_pylist(), ""]))
        yield folder / name
    pq.write_table(pa.table({"text": text}), folder / "a.parquet")
    scipy.sparse.save_npz(folder / "a.npz", matrix, compressed=False)
    np.save(folder / "a.npy", clustered_vectors(shape.records, 32))
    yield from (folder / name for name in ("a.parquet", "a.npz", "a.npy"))
