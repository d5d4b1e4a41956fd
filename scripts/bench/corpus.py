"""Deduplicating a corpus of text: beside other tools, in other forms and sizes, and with crowds of near-copies."""

import dataclasses
import gzip
import json
import shutil
import string
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bench.corpus_peers import PEERS
from bench.harness import Bench, Timing, megabytes, print_head, print_row, run_process
from bench.libraries import installed

OPTIONS = ["--tokens", "words:5", "-t", "0.8"]
_SHARDS, _RECORDS, _CROWD, _GROUP, _WORDS = 8, 200_000, 20_000, 200, 120


def _dedup(bench: Bench, source: Path, *options: str, threads: int = 1, output: str = "kept.jsonl") -> Timing:
    """The whole process. Its output is new, since freeing an earlier one's pages takes a while."""
    target = bench.scratch / output
    shutil.rmtree(target) if target.is_dir() else target.unlink(missing_ok=True)
    arguments = [str(source), *OPTIONS, *options, "-o", f"{bench.scratch}/{output}"]
    return dataclasses.replace(bench, threads=threads, repeat=1).ours(arguments, command="dedup")


def compare_peers(bench: Bench, corpus: Path) -> None:
    """Recall is the share of similar pairs that lose a record; a wrong drop has no similar record at all."""
    bench.ours([str(corpus), *OPTIONS, "--exact"])
    left, right = (
        pq.read_table(bench.scratch / "pairs.parquet")[side].to_numpy() for side in ("left", "right")
    )
    print_head("Tool", "Process s", "Times ours", "Peak MB", "Dropped", "Recall", "Wrong drops")
    output, ours = (bench.scratch / "kept.jsonl").resolve(), 0.0

    def run(name: str) -> Timing:
        if name == "lshjoin":
            return _dedup(bench, corpus, threads=bench.threads)
        output.unlink()
        command = [
            sys.executable,
            "-m",
            "bench.corpus_peers",
            name,
            str(corpus.resolve()),
            str(output),
            str(bench.threads),
        ]
        return run_process(command, cwd=Path(__file__).parents[1])

    for name in ["lshjoin", *filter(installed, PEERS)]:
        timing = min((run(name) for _ in range(bench.repeat)), key=lambda attempt: attempt.process_seconds)
        ours, kept_ids = ours or timing.process_seconds, {row["id"] for row in _rows(output)}
        kept = np.array([row["id"] in kept_ids for row in _rows(corpus)])
        wrong = int(np.setdiff1d(np.flatnonzero(~kept), np.concatenate((left, right))).size)
        recall = 1 - (kept[left] & kept[right]).mean()
        bench.check(
            name != "lshjoin" or (wrong == 0 and recall >= 0.99), f"dedup: {wrong} wrong, recall {recall}"
        )
        quality = [int((~kept).sum()), f"{recall:.4f}", wrong]
        print_row([name, timing.process_seconds, timing.process_seconds / ours, megabytes(timing), *quality])


def _rows(path: Path) -> Iterator[dict[str, str]]:
    with path.open("rb") as lines:
        yield from map(json.loads, lines)


def _written(path: Path, rows: Iterable[dict[str, str]]) -> Path:
    """A file of these rows, which is written once for each scratch folder."""
    if not path.exists():
        with (draft := path.with_stem("draft")).open("w") as file:
            file.writelines(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)
        draft.rename(path)
    return path


def _respelled(corpus: Path, alphabets: Iterable[str]) -> Iterator[dict[str, str]]:
    """The corpus once for each alphabet, whose letters replace a to z. Its similar pairs stay as they are."""
    for number, letters in enumerate(alphabets):
        table = str.maketrans(string.ascii_letters, letters + letters.upper())
        yield from (
            {"id": f"{number}/{row['id']}", "text": row["text"].translate(table)} for row in _rows(corpus)
        )


def _in_chinese(size: int) -> Iterator[dict[str, str]]:
    """So many bytes of random Chinese characters and punctuation, by Zipf's law."""
    rng, characters = (
        np.random.default_rng(0),
        np.array([0xFF0C, 0x3002, *range(0x4E00, 0x4E00 + 5000)], np.uint32),
    )
    chances = np.cumsum(1 / np.arange(3, len(characters) + 3))
    for number in range(size // 12_000):
        codes = characters[np.searchsorted(chances, rng.random(4000) * chances[-1])]
        yield {"id": str(number), "text": codes.tobytes().decode("utf-32-le")}


def tenfold_of(bench: Bench, corpus: Path) -> Path:
    """The corpus in ten alphabets."""
    letters = string.ascii_lowercase
    alphabets = (letters[step:] + letters[:step] for step in range(10))
    return _written(bench.scratch / "tenfold.jsonl", _respelled(corpus, alphabets))


def shards_of(bench: Bench, corpus: Path, name: str) -> Path:
    """A folder with the corpus in files that end in `name`."""
    if not (folder := bench.scratch / f"{corpus.stem}-{name}").exists():
        (draft := bench.scratch / "draft").mkdir()
        lines = corpus.read_bytes().splitlines(keepends=True)
        for part in range(_SHARDS):
            SHARD_WRITERS[name](
                draft / f"{part}.{name}",
                lines[len(lines) * part // _SHARDS : len(lines) * (part + 1) // _SHARDS],
            )
        draft.rename(folder)
    return folder


def _write_parquet(path: Path, lines: list[bytes]) -> None:
    pq.write_table(
        pa.Table.from_pylist(list(map(json.loads, lines))), path, compression="zstd", row_group_size=1000
    )


SHARD_WRITERS: dict[str, Callable[[Path, list[bytes]], object]] = {
    "jsonl": lambda path, lines: path.write_bytes(b"".join(lines)),
    "parquet": _write_parquet,
    "jsonl.gz": lambda path, lines: path.write_bytes(gzip.compress(b"".join(lines), 6)),
}


def compare_gzip(bench: Bench, corpus: Path) -> None:
    """Shards of gzip beside plain ones, in turn. The output's size is set against that of `gzip -6`."""
    plain, packed = (shards_of(bench, corpus, name) for name in ("jsonl", "jsonl.gz"))
    print_head("Threads", "Plain s", "gzip s", "Ratio", "Size of the output")
    for threads in (1, 2):
        runs = [
            [
                _dedup(bench, folder, threads=threads, output="kept/").process_seconds
                for folder in (plain, packed)
            ]
            for _ in range(bench.repeat)
        ]
        outputs = list(map(Path.read_bytes, (bench.scratch / "kept").iterdir()))
        usual = sum(len(gzip.compress(gzip.decompress(output), 6)) for output in outputs)
        seconds = np.median(runs, axis=0).tolist()
        print_row([threads, *seconds, seconds[1] / seconds[0], sum(map(len, outputs)) / usual])


def compare_forms(bench: Bench, corpus: Path) -> None:
    """The same corpus stored, spelled and run in other ways. Its copies in other alphabets make it tenfold."""
    print_head("Corpus", "MB", "Records", "Dropped", "Process s", "MB/s", "Peak MB")
    tenfold = tenfold_of(bench, corpus)
    russian = _written(
        bench.scratch / "russian.jsonl", _respelled(corpus, ["".join(map(chr, range(0x430, 0x44A)))])
    )
    chinese = _written(bench.scratch / "chinese.jsonl", _in_chinese(corpus.stat().st_size))

    def show(label: str, text: Path, timing: Timing) -> None:
        size, report, seconds = text.stat().st_size // 10**6, timing.report, timing.process_seconds
        print_row(
            [label, size, report["records"], report["dropped"], seconds, size / seconds, megabytes(timing)]
        )

    show("JSON Lines", corpus, _dedup(bench, corpus))
    parquet = shards_of(bench, corpus, "parquet")
    show(f"{_SHARDS} shards of Parquet", corpus, _dedup(bench, parquet, output="kept/"))
    show("in Cyrillic letters", russian, _dedup(bench, russian))
    show("random Chinese", chinese, _dedup(bench, chinese))
    show("tenfold", tenfold, _dedup(bench, tenfold))
    if installed("distributed"):
        from distributed import LocalCluster

        folder = shards_of(bench, tenfold, "jsonl")
        for workers in (1, 2):
            with LocalCluster(
                n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            ) as cluster:
                tasks = ["--scheduler", cluster.scheduler_address, "--work-dir", str(bench.scratch / "work")]
                show(
                    f"tenfold in {_SHARDS} shards, {workers} on Dask",
                    tenfold,
                    _dedup(bench, folder, *tasks, output="kept/"),
                )


def _near_copies(groups: Iterable[int]) -> Iterator[dict[str, str]]:
    """Groups of these sizes, shuffled. Each member has one word of its own, so two have about 0.85 in common."""
    rng, sizes = np.random.default_rng(0), np.fromiter(groups, np.int64)
    words, originals = (
        np.array([f"w{word:x}" for word in range(50_000)]),
        rng.integers(0, 50_000, (len(sizes), _WORDS)),
    )
    for number, group in enumerate(rng.permutation(np.repeat(np.arange(len(sizes)), sizes)).tolist()):
        text = words[originals[group]].tolist()
        text[rng.integers(_WORDS)] = f"own{number}"
        yield {"id": str(number), "text": " ".join(text)}


def compare_crowds(bench: Bench) -> None:
    """Generated texts, with and without large groups of near-copies."""
    print_head("Corpus", "Options", "Dropped", "Process s", "Peak MB")
    jobs = (
        ("unlike", [1] * _RECORDS, ["--memory", "448M"]),
        ("crowd", [*[1] * _RECORDS, _CROWD], ["--memory", "448M"]),
        ("groups", [_GROUP] * (_RECORDS // _GROUP), ["--linkage", "greedy"]),
        ("groups", [_GROUP] * (_RECORDS // _GROUP), ["--linkage", "components"]),
    )
    for name, groups, options in jobs:
        timing = _dedup(bench, _written(bench.scratch / f"{name}.jsonl", _near_copies(groups)), *options)
        bench.check(
            timing.report["kept"] == len(groups), f"{name}: kept {timing.report['kept']}, not {len(groups)}"
        )
        print_row(
            [name, " ".join(options), timing.report["dropped"], timing.process_seconds, megabytes(timing)]
        )
