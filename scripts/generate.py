"""Seeded test data with planted pairs: Zipf sets, weighted vectors, text, TOKENS, embeddings and fingerprints."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

Array = np.ndarray[Any, Any]
_TOKENS_PER_PART = 1 << 22
_SYLLABLES = [consonant + vowel for consonant in "bdfgklmnprstvz" for vowel in "aeiou"]


class Part(NamedTuple):
    """Consecutive records: `tokens[offsets[i]:offsets[i + 1]]`, ascending, and how often each was drawn."""

    offsets: Array
    tokens: Array
    counts: Array


@dataclass(frozen=True)
class Shape:
    records: int = 100_000
    length: float = 50  # tokens drawn for a record, on average
    spread: float = 0.4  # of the lengths' logarithm
    vocabulary: int = 100_000
    skew: float = 0.9  # Zipf's exponent; 0 is flat
    planted: float = 0.05  # the share of records that are edited copies of others
    similarity: float = 0.5  # their Jaccard similarity is spread from about this up to 1
    duplicates: float = 0.0  # the share that are exact copies
    seed: int = 0


def zipf_parts(shape: Shape) -> Iterator[Part]:
    """The records, a few million tokens at a time. A copy lies in the same part as its original."""
    rng = np.random.default_rng(shape.seed)
    step = max(int(_TOKENS_PER_PART / shape.length), 1)
    for start in range(0, shape.records, step):
        yield _zipf_part(shape, min(step, shape.records - start), rng)


def as_matrix(parts: Iterable[Part], shape: Shape) -> Any:
    """The counts, with a row for each record and a column for each token."""
    return scipy.sparse.vstack(
        [scipy.sparse.csr_array(part[::-1], (len(part.offsets) - 1, shape.vocabulary + 1)) for part in parts]
    )


def _draw(shape: Shape, count: int, rng: np.random.Generator) -> Array:
    """Ranks by the inverse of the continuous law."""
    power = 1 - shape.skew or 1e-6
    ranks = (1 + rng.random(count) * ((shape.vocabulary + 1) ** power - 1)) ** (1 / power)
    return np.asarray(np.minimum(ranks.astype(np.int64), shape.vocabulary))


def _zipf_part(shape: Shape, records: int, rng: np.random.Generator) -> Part:
    edited, copied = int(records * shape.planted), int(records * shape.duplicates)
    originals = max(records - edited - copied, 1)
    lengths = np.maximum(
        np.rint(shape.length * rng.lognormal(-(shape.spread**2) / 2, shape.spread, originals)), 1
    ).astype(np.int64)
    drawn = _draw(shape, int(lengths.sum()), rng)
    sources = np.concatenate((np.arange(originals), rng.integers(0, originals, records - originals)))
    # Replacing a share r of the tokens leaves a similarity of (1 - r) / (1 + r).
    similarity = np.ones(records)
    similarity[originals : originals + edited] = rng.uniform(
        shape.similarity, 1, min(edited, records - originals)
    )
    order = rng.permutation(records)
    sources, replaced = sources[order], ((1 - similarity) / (1 + similarity))[order]
    sizes = lengths[sources]
    owners = np.repeat(np.arange(records), sizes)
    tokens = drawn[np.arange(len(owners)) + np.repeat(np.cumsum(lengths)[sources] - np.cumsum(sizes), sizes)]
    changed = np.flatnonzero(rng.random(len(tokens)) < replaced[owners])
    tokens[changed] = _draw(shape, len(changed), rng)
    entries, counts = np.unique(owners << 32 | tokens, return_counts=True)
    return Part(np.searchsorted(entries, np.arange(records + 1) << 32), entries & 0xFFFFFFFF, counts)


def tokens_part(records: int = 30_000, seed: int = 0) -> Part:
    """TOKENS (Christiani, Pagh and Sivertsen): every one of 1,000 tokens is frequent, so no prefix is rare.

    Two random sets of 1000 * 2J / (1 + J) tokens have a Jaccard similarity of about J.
    """
    rng = np.random.default_rng(seed)
    planted = [round(2000 * jaccard / (1 + jaccard)) for jaccard in (0.55, 0.65, 0.75, 0.85, 0.95)]
    sizes = rng.permutation(np.concatenate((np.full(records, 333), np.repeat(planted, 100))))
    tokens = np.concatenate([np.sort(rng.permutation(1000)[:size]) for size in sizes])
    return Part(np.concatenate(([0], np.cumsum(sizes))), tokens, np.ones_like(tokens))


def clustered_vectors(records: int, width: int, seed: int = 0, decay: float = 0.0) -> Array:
    """float32 rows around Gaussian centres, a hundred to each; two of a cluster have a cosine of 0.7 to 0.97.

    Coordinate `i` is scaled by `i^-decay`, and the rows are then rotated. At 0, no direction says more than another.
    """
    rng = np.random.default_rng(seed)
    centres = rng.standard_normal((records // 100 + 1, width), np.float32)
    noise = rng.standard_normal((records, width), np.float32) * rng.uniform(0.17, 0.65, (records, 1))
    rows = (centres[rng.integers(len(centres), size=records)] + noise) * np.arange(1, width + 1) ** -decay
    rows = rows @ np.linalg.qr(rng.standard_normal((width, width)))[0]
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True), np.float32)


def fingerprints(records: int, bits: int, most_flips: int, seed: int = 0) -> Array:
    """Random packed bits. A tenth of the rows are copies of others, with up to `most_flips` bits flipped."""
    rng = np.random.default_rng(seed)
    rows, copies = rng.integers(256, size=(records, bits // 8), dtype=np.uint8), np.arange(records // 10)
    rows[copies] = rows[rng.integers(len(copies), records, len(copies))]
    flips = rng.integers(most_flips + 1, size=len(copies))
    for turn in range(most_flips):
        places = rng.integers(bits, size=len(copies))
        rows[copies, places // 8] ^= ((turn < flips) << places % 8).astype(np.uint8)
    return rng.permutation(rows)


def write_parts(parts: Iterator[Part], path: Path) -> None:
    """As SVMlight with the counts as weights if the name ends in .svm; else as sets."""
    with path.open("wb") as file:
        for offsets, tokens, counts in parts:
            fields = pa.array(tokens).cast(pa.string())
            if path.suffix == ".svm":
                fields = pc.binary_join_element_wise(fields, pa.array(counts).cast(pa.string()), ":")
            lines = pc.binary_join(pa.LargeListArray.from_arrays(offsets, fields), " ").to_pylist()
            file.write("".join(f"{'0 ' if path.suffix == '.svm' else ''}{line}\n" for line in lines).encode())


def write_text(shape: Shape, path: Path) -> None:
    """JSON Lines of `id`, `shelf` and `text`: sentences of invented words, some of them edited copies."""
    rng = np.random.default_rng(shape.seed)
    words = ["".join(rng.choice(_SYLLABLES, rng.integers(1, 4))) for _ in range(shape.vocabulary + 1)]
    texts: list[Array] = []
    with path.open("w") as file:
        for number in range(shape.records):
            if texts and rng.random() < shape.planted:
                ranks = texts[rng.integers(len(texts))].copy()
                edits = int(rng.integers(0, 3))
                ranks[rng.integers(0, len(ranks), edits)] = _draw(shape, edits, rng)
            else:
                ranks = _draw(shape, max(round(shape.length * rng.lognormal(0, shape.spread)), 1), rng)
            texts.append(ranks)
            text = " ".join(words[rank] for rank in ranks).capitalize() + "."
            file.write(json.dumps({"id": f"doc-{number}", "shelf": len(ranks) % 3, "text": text}) + "\n")


def _shape_options(command: Any) -> Any:
    for name, default in reversed(vars(Shape()).items()):
        command = click.option(
            f"--{name}", default=default, type=Shape.__annotations__[name], show_default=True
        )(command)
    return command


@click.group()
def main() -> None:
    """Write seeded test data."""


@main.command()
@click.argument("output", type=click.Path(path_type=Path))
@_shape_options
def zipf(output: Path, **shape: Any) -> None:
    """Zipf records with planted pairs: sets, weighted vectors (.svm) or text (.jsonl), by OUTPUT's name."""
    if output.suffix == ".jsonl":
        write_text(Shape(**shape), output)
    else:
        write_parts(zipf_parts(Shape(**shape)), output)


@main.command()
@click.argument("output", type=click.Path(path_type=Path))
@click.option(
    "--records", default=30_000, show_default=True, help="Sets of 333, besides the 500 larger ones."
)
@click.option("--seed", default=0)
def tokens(output: Path, records: int, seed: int) -> None:
    """The TOKENS sets, on which prefix filters fail."""
    write_parts(iter([tokens_part(records, seed)]), output)


@main.command()
@click.argument("output", type=click.Path(path_type=Path))
@click.option("--records", default=200_000, show_default=True)
@click.option("--width", default=128, show_default=True, help="Coordinates, or bits.")
@click.option("--flips", type=int, help="Write packed bits, whose planted copies differ in up to so many.")
@click.option("--seed", default=0)
def dense(output: Path, records: int, width: int, flips: int | None, seed: int) -> None:
    """Clustered vectors or fingerprints, as .npy."""
    rows = (
        clustered_vectors(records, width, seed)
        if flips is None
        else fingerprints(records, width, flips, seed)
    )
    np.save(output, rows)


if __name__ == "__main__":
    main()
