"""Write `kernels.json`, which tells lshjoin how to compile a kernel before it is called.

It runs a tiny job down each path, and records the kernels that each calls, with the types of their arguments.
Run it after adding a kernel or changing one's arguments. A test checks that the file is current.
"""

import dataclasses
import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

import lshjoin
from lshjoin import Index
from lshjoin.data.model import SourceLocations
from lshjoin.data.vocabulary import Vocabulary
from lshjoin.engine.searcher import Searcher
from lshjoin.execution.executor import Executor
from lshjoin.io.formats.json_strings import decode_literals
from lshjoin.io.tokenise import tokenise_spans
from lshjoin.measures.abilities import as_hashed
from lshjoin.measures.registry import MEASURES
from lshjoin.methods.base import AnyMethod
from lshjoin.methods.hashing.buckets import buckets_of
from lshjoin.methods.hashing.sketch_filter import FilterLimits, make_filter
from lshjoin.methods.hashing.spanning import span_buckets
from lshjoin.methods.tokens.cosine_scan import CosineScan
from lshjoin.methods.tokens.set_index import SetIndex
from lshjoin.methods.vectors.multi_index import MultiIndexHashing
from lshjoin.options.choices import PARAMETERS
from lshjoin.options.spec import JobSpec
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.compiling.ahead import LISTING, name_of
from lshjoin.runtime.compiling.signatures import Signature, type_of
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import kernel
from lshjoin.runtime.mixing import random_words
from lshjoin.sketches.base import HASH_STEP
from lshjoin.sketches.packed import sketch_dataset
from lshjoin.stores.input import InputRequest
from lshjoin.stores.memory_store import MemoryStore
from lshjoin.stores.prepared import PreparedRecords

_FILES = {
    "a.sets": "b a\nb a c\n",
    "a.svm": "0 1:1 2:1\n0 1:1 2:2\n",
    "a.edges": "a c\nb c\n",
    "a.csv": "key,text\n1,a b\n1,a b c\n",
    "a.json": '[{"text": "a"}]',
}
_SETS = [{0, 1, 2, 3, 4, 5, 10 + number} for number in range(300)]
_ROWS = np.arange(12).reshape(4, 3)
_ANY_KERNEL = kernel(lambda: None)  # All kernels are called through the same code.
# Only the calls of this thread are recorded.
join, dedup = partial(lshjoin.join, threads=1), partial(lshjoin.dedup, threads=1)


def listing() -> str:
    """The text of `kernels.json`."""
    signatures: dict[str, Signature] = {}
    jobs: list[str] = []
    called: dict[str, None] = {}

    def record(frame: FrameType, event: str, _: object) -> None:
        if event == "call" and frame.f_code is _ANY_KERNEL.__code__:
            name = name_of(frame.f_locals["function"])
            called[name] = None
            signatures.setdefault(name, list(map(type_of, frame.f_locals["arguments"])))

    with tempfile.TemporaryDirectory() as scratch:
        for job in _tiny_jobs(Path(scratch)):
            called.clear()
            sys.setprofile(record)
            job()
            sys.setprofile(None)
            jobs.append(json.dumps(list(called)))
    kernels = [f"{json.dumps(name)}: {json.dumps(signatures[name])}" for name in sorted(signatures)]
    return (
        '{"signatures": {\n'
        + ",\n".join(kernels)
        + '\n}, "jobs": [\n'
        + ",\n".join(dict.fromkeys(jobs))
        + "\n]}\n"
    )


def _tiny_jobs(folder: Path) -> Iterator[Callable[[], object]]:
    """Yield jobs that together reach every kernel. Their files go into `folder`."""
    for name, text in _FILES.items():
        (folder / name).write_text(text)
        yield partial(join, folder / name, 0.5, block_by="key" if name == "a.csv" else None)
    for name, measure in MEASURES.items():
        bound: Any = {"radius": 2} if measure.is_distance else {"threshold": 0.5}
        bound |= {PARAMETERS[name]: 0.5} if name in PARAMETERS else {}
        records = ["one", "once"] if "strings" in measure.kinds else _SETS
        yield partial(join, records, measure=name, method="lsh" if measure.family else None, **bound)
    yield partial(join, _SETS, measure="hamming", radius=2)
    for method in ("allpairs", "lsh"):
        yield partial(join, _ROWS, 0.5, method=method)
        yield partial(join, _ROWS, measure="hamming", radius=2, packed_bits=True, method=method)
    yield partial(join, [*_SETS, {0, 1}, {0, 2}], measure="hamming", top_k=1)
    yield partial(join, _SETS, 0.5, method="cpsjoin", test="ci", recall=0.6)
    yield partial(join, _SETS, 0.5, measure="braun-blanquet", method="chosen-path")
    for method, name in (("folding", "jaccard"), ("filters", "cosine")):
        yield partial(join, _SETS, 0.5, measure=name, method=method)
    yield partial(join, _ROWS, measure="minkowski", power=0.5, radius=2)
    yield partial(join, [*_SETS, {0, 1}, {0, 2}], top_k=2)  # The sets alone are twins, and so count as one.
    yield partial(join, _ROWS, top_k=2, method="cells")
    yield partial(join, np.arange(64).reshape(32, 2), 0.5, method="lsh")
    yield partial(join, [{"a": "one"}, {"a": "once"}], 0.5, fields=["a,measure=osa"], one_to_one=True)
    yield partial(join, [f"{number:05}" for number in range(2000)], measure="osa", radius=0)
    yield partial(join, [f"{number:03}" * 50 for number in range(300)], 0.9, measure="levenshtein")
    yield partial(dedup, _SETS, 0.5)
    yield partial(dedup, ["a"], 1)
    yield partial(dedup, _SETS, 0.5, linkage="components")
    yield lambda: Index.build(_SETS, folder / "a.index", 0.5, threads=1).query(
        _SETS[:1], memory="1G", threads=1
    )
    yield lambda: Index(folder / "a.index").query(_SETS[:1])
    words = random_words(0, "warmup", 1 << 18)  # so many that an index has bands, and a vocabulary grows
    bits: Any = {"measure": "hamming", "radius": 1, "packed_bits": True}
    yield lambda: Index.build(words, folder / "b.index", threads=1, **bits).query(words[:1], threads=1)
    yield _unplanned_methods
    yield _first_hashes
    yield _streaming
    yield lambda: Vocabulary().number(words)


def _unplanned_methods() -> None:
    """Run the methods that the planner never picks for a tiny input."""
    jobs: list[tuple[JobSpec, AnyMethod]] = [
        (JobSpec.of(threshold=0.5, measure="jaccard"), SetIndex.variants()[0]),
        (JobSpec.of(threshold=0.5, measure="cosine"), CosineScan.variants()[0]),
        (JobSpec.of(radius=2, measure="hamming"), MultiIndexHashing(3, 1)),
    ]
    for spec, method in jobs:
        prepared, context = _prepared(spec), Context(1)
        found = method.search(prepared.dataset, prepared.measure, context)
        list(Searcher(context).passing(found, prepared.measure.verifier(prepared.dataset)))


def _first_hashes() -> None:
    """Make the hashes of version 1, which only the files of an earlier release ask for."""
    for name in ("cosine", "weighted-jaccard"):
        prepared = _prepared(JobSpec.of(measure=name))
        family = dataclasses.replace(as_hashed(prepared.measure), hash_version=1).hash_family(HASH_STEP, 0)
        sketch_dataset(prepared.dataset, family, family.hash_bits, Context(1))


def _streaming() -> None:
    """Run the kernels that only a large corpus reaches."""
    texts = decode_literals(["é".encode()])
    assert texts
    tokenise_spans(texts.text, texts.bounds, ReadOptions(rolls_keys=True), SourceLocations("", "row", ()))
    buckets = buckets_of(np.arange(2, dtype=np.uint64), np.empty(2, np.uint64))
    list(span_buckets(*buckets, make_filter(np.zeros((2, 1), np.uint64), FilterLimits(0, 0, 0.0)), -1))


def _prepared(spec: JobSpec) -> PreparedRecords:
    return MemoryStore.read(InputRequest([[_SETS]], spec), Executor(Context(1))).prepared


if __name__ == "__main__":
    LISTING.write_text(listing())
