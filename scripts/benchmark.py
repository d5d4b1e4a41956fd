"""Time lshjoin beside the peers that are present, check every result, and print Markdown tables.

With --data, the jobs are the rows of the folder's expected.tsv (file, measure, threshold, fewest and
most pairs), or else each of its files at --threshold. Without it, the data is generated.
"""

import contextlib
import csv
import sys
import tempfile
from pathlib import Path
from typing import Any

import click

from bench import (
    cliffs,
    cores,
    corpus,
    indexes,
    libraries,
    methods,
    molecules,
    native,
    neighbours,
    own,
    peers,
    people,
    scaling,
    sizes,
    strings,
    vectors,
)
from bench.harness import LSHJOIN, Bench, Job, run_process
from generate import Shape, tokens_part, write_parts

_SUITES = (
    "peers",
    "neighbours",
    "dedup",
    "forms",
    "gzip",
    "crowds",
    "cliffs",
    "strings",
    "people",
    "vectors",
    "molecules",
    "index",
    "tradeoff",
    "methods",
    "planner",
    "threads",
    "io",
    "startup",
    "growth",
    "sizes",
    "limits",
    "memory",
    "cluster",
)
_FILE = click.Path(exists=True, path_type=Path)


def _folder_jobs(
    bench: Bench, folder: Path, chosen: tuple[str, ...], thresholds: tuple[str, ...]
) -> list[Job]:
    """`chosen` names such as FILE, FILE:MEASURE and FILE:MEASURE:T select rows; a full one may add a row."""
    rows: dict[tuple[str, ...], tuple[int, int] | None] = {}
    if (folder / "expected.tsv").exists():
        for *key, fewest, most in list(
            csv.reader((folder / "expected.tsv").read_text().splitlines(), delimiter="\t")
        )[1:]:
            rows[tuple(key)] = int(fewest), int(most)
    else:
        names = sorted({path.name.removesuffix(".xz") for path in folder.iterdir()})
        known = [name for name in names if name.endswith((".sets", ".svm", ".edges", ".jsonl"))]
        rows = {
            (name, "cosine" if name.endswith(".svm") else "jaccard", threshold): None
            for name in known
            for threshold in thresholds
        }
    wanted = [tuple(name.split(":")) for name in chosen] or [()]
    keys = [
        key for want in wanted for key in ([want] if len(want) == 3 else rows) if key[: len(want)] == want
    ]
    if not keys:
        raise click.UsageError(f"{folder} has no such job")
    return [Job(bench.unpacked(folder / key[0]), key[1], key[2], rows.get(key)) for key in keys]


def _small_jobs(bench: Bench) -> list[Job]:
    write_parts(iter([tokens_part(5000)]), bench.scratch / "tokens-5k.sets")
    sets, vectors = (
        bench.generated("zipf.sets", Shape(30_000)),
        bench.generated("zipf.svm", Shape(10_000, 100)),
    )
    return [
        Job(sets, "jaccard", "0.8"),
        Job(sets, "jaccard", "0.5"),
        Job(vectors, "cosine", "0.7"),
        Job(bench.scratch / "tokens-5k.sets", "jaccard", "0.8"),
    ]


@click.command(help=__doc__)
@click.argument("suites", nargs=-1, type=click.Choice(_SUITES))
@click.option("--data", type=_FILE, help="A folder of data files, plain or .xz.")
@click.option("--only", multiple=True, metavar="FILE[:MEASURE[:T]]", help="Run just these jobs. Repeatable.")
@click.option("--threshold", multiple=True, default=["0.5", "0.8"], help="For a folder without expected.tsv.")
@click.option("--set-sim-join", type=_FILE, help="The program of Mann, Augsten and Bouros.")
@click.option(
    "--algorithm", multiple=True, default=native.SET_ALGORITHMS, help="Which of its algorithms. Default: all."
)
@click.option("--apss", type=_FILE, help="The program of Anastasiu and Karypis.")
@click.option(
    "--library",
    multiple=True,
    type=click.Choice([*libraries.MEASURES, "none"]),
    help="Default: those installed.",
)
@click.option("--peer-timeout", default=60.0, show_default=True, help="Past it, a ratio is a lower bound.")
@click.option(
    "--texts", multiple=True, metavar="FILE[,RIGHT]", help="For neighbours and threads: lines of text."
)
@click.option(
    "--embeddings", type=_FILE, help="For neighbours, threads, tradeoff and methods: a .npy of float32 rows."
)
@click.option("--smiles", type=_FILE, help="For molecules: a CSV file with a column of that name.")
@click.option(
    "--within",
    multiple=True,
    metavar="FILE:T",
    help="For neighbours and threads: such a .npy, and a least cosine.",
)
@click.option(
    "--vector-file",
    multiple=True,
    metavar="FILE:MEASURE:BOUND",
    help="For vectors: a .npy, in place of generated ones.",
)
@click.option("--names", type=_FILE, help="For strings: a name on each line.")
@click.option("--titles", type=_FILE, help="For strings, threads and cliffs: a title on each line.")
@click.option("--corpus", type=_FILE, help="For dedup, forms, gzip and threads: JSON Lines with id and text.")
@click.option(
    "--records",
    default=100_000,
    show_default=True,
    help="For people, growth, sizes, memory and cluster: the smaller size. For index: a fifth of the size.",
)
@click.option("--memory", default="1G", show_default=True, help="For memory and cluster: the budget.")
@click.option("--threads", default=1, show_default=True, help="For lshjoin, and the peers that can use them.")
@click.option(
    "--repeat",
    default=3,
    show_default=True,
    help="Short runs, ours and the native peers', take the best of this many.",
)
@click.option("--scratch", type=click.Path(path_type=Path), help="Keep converted and generated files here.")
def main(suites: tuple[str, ...], data: Path | None, scratch: Path | None, **options: Any) -> None:
    with contextlib.nullcontext(str(scratch)) if scratch else tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options["threads"], options["repeat"])
        bench.scratch.mkdir(parents=True, exist_ok=True)
        run_process([*LSHJOIN, "warmup"])
        jobs = (
            _folder_jobs(bench, data, options["only"], options["threshold"]) if data else _small_jobs(bench)
        )
        for suite in suites or ["peers"]:
            _run_suite(suite, bench, jobs, options)
    sys.exit(f"{len(bench.faults)} checks failed" if bench.faults else 0)


def _run_suite(suite: str, bench: Bench, jobs: list[Job], options: dict[str, Any]) -> None:
    present = [
        name
        for name in options["library"] or libraries.MEASURES
        if name != "none" and libraries.installed(name)
    ]
    timeout = options["peer_timeout"]
    match suite:
        case "peers":
            peers.compare_joins(
                bench,
                jobs,
                peers.Peers(options["set_sim_join"], options["apss"], options["algorithm"], present, timeout),
            )
        case "neighbours" if options["texts"] or options["embeddings"] or options["within"]:
            if options["texts"]:
                neighbours.compare_texts(bench, options["texts"])
            if options["embeddings"]:
                neighbours.compare_embeddings(bench, options["embeddings"])
            if options["within"]:
                neighbours.compare_thresholds(bench, options["within"])
        case "dedup" if options["corpus"]:
            corpus.compare_peers(bench, options["corpus"])
        case "forms" if options["corpus"]:
            corpus.compare_forms(bench, options["corpus"])
        case "gzip" if options["corpus"]:
            corpus.compare_gzip(bench, options["corpus"])
        case "strings" if options["names"] and options["titles"]:
            strings.compare(bench, options["names"], options["titles"], timeout)
        case "people" if libraries.installed("splink"):
            people.compare(bench, options["records"])
        case "cliffs" if options["titles"]:
            cliffs.compare(bench, options["titles"])
        case "crowds":
            corpus.compare_crowds(bench)
        case "vectors" if libraries.installed("faiss"):
            vectors.compare(bench, options["vector_file"] or vectors.generated(bench), timeout)
        case "molecules" if options["smiles"] and libraries.installed("FPSim2"):
            molecules.compare(bench, options["smiles"])
        case "tradeoff" if options["embeddings"]:
            methods.tradeoff(bench, options["embeddings"])
        case "methods":
            methods.beside_lsh(bench, jobs, options["embeddings"])
        case "index":
            indexes.build_and_query(bench, 5 * options["records"])
            indexes.in_process(
                bench, [job for job in jobs if job.measure == "jaccard"], "datasketch" in present
            )
        case "planner":
            own.planner(bench, jobs + own.generated_jobs(bench))
        case "threads":
            data = (
                options[name] for name in ("corpus", "texts", "titles", "embeddings", "within", "records")
            )
            cores.compare(bench, cores.commands(bench, jobs, *data))
        case "io":
            own.input_output(bench, jobs)
        case "startup":
            own.startup(bench, jobs[0])
        case "growth":
            own.growth(bench, options["records"])
        case "sizes":
            sizes.readers(bench, options["records"])
            sizes.commands(bench, options["records"])
        case "limits":
            own.limits(bench, jobs[0])
        case "memory":
            scaling.memory(bench, options["records"], options["memory"])
        case "cluster":
            scaling.cluster(bench, jobs, options["records"], options["memory"])
        case _:
            raise click.UsageError(
                "neighbours needs --texts, --embeddings or --within, vectors needs faiss-cpu, dedup, forms and "
                "gzip need --corpus, "
                "strings needs --names and --titles, people needs splink, molecules needs --smiles and FPSim2, "
                "tradeoff needs --embeddings, and cliffs needs --titles"
            )


if __name__ == "__main__":
    main()
