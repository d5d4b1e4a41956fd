"""One shard file stores any kind of record."""

from collections import deque

import numpy as np
import pyarrow as pa
import pytest

from lshjoin.data.batch import concatenate
from lshjoin.data.digest import content_sums
from lshjoin.io.read import stream_batches
from lshjoin.io.schema import InputSchema
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context
from lshjoin.storage.location import locate
from lshjoin.stores.shards.shard import Shard
from lshjoin.stores.shards.shard_file import DISTINCT, ShardWriter

RECORDS = 300


def _words(random, distinct):
    sizes = random.integers(0, 9, RECORDS)
    return [" ".join(f"w{word}" for word in random.integers(distinct, size=size)) for size in sizes]


KINDS = {
    "few tokens": lambda random: (_words(random, 20), {}),
    "many tokens": lambda random: (_words(random, 10**9), {}),
    "vectors": lambda random: (random.normal(size=(RECORDS, 5)).astype(np.float32), {}),
    "bits": lambda random: (random.random((RECORDS, 70)) < 0.5, {"kind": "bits"}),
    "strings": lambda random: (_words(random, 20), {"measure": "levenshtein", "threshold": 0.8}),
    "fields": lambda random: (
        pa.table({"name": _words(random, 20), "tags": _words(random, 10**9)}),
        {"fields": ["name,measure=jaro-winkler", "tags,measure=jaccard"], "threshold": 0.8},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_records_come_back_as_they_were_stored(tmp_path, kind):
    random = np.random.default_rng(0)
    source, options = KINDS[kind](random)
    [batch] = stream_batches([source], InputSchema(JobSpec.of(**options)), Context())
    assert batch.kind == kind.split()[-1]
    writer = ShardWriter(tmp_path, max_bytes=np.inf)
    for start in range(0, RECORDS, 70):
        writer.add(batch.part(start, start + 70), size=1)
    [summary] = writer.finish()
    shard = Shard.of(locate(tmp_path), summary, side=0, first=0)
    assert ("keys" + DISTINCT in shard.content) == (kind == "few tokens")

    sums, rows = content_sums(batch), np.flatnonzero(random.random(RECORDS) < 0.3)
    assert len(set(sums.tolist())) > RECORDS // 2
    assert type(shard.load()) is type(batch)
    assert content_sums(shard.load()).tolist() == sums.tolist()
    assert content_sums(shard.between(40, 90)).tolist() == sums[40:90].tolist()
    assert content_sums(shard.fetch(rows)).tolist() == sums[rows].tolist()
    halves = deque([batch.take(rows[:9]), batch.take(rows[9:])])
    assert content_sums(concatenate(halves)).tolist() == sums[rows].tolist()
