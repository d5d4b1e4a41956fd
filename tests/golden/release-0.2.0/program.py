"""A program that ran with release 0.2.0, in a folder that had the samples."""

import json

import numpy as np
import scipy.sparse

import lshjoin

records = [{"a", "b", "c"}, {"a", "b", "c", "d"}, {"x"}]
pairs = lshjoin.join(records, 0.7, measure="jaccard", recall=0.999, sort=True)
assert pairs.to_pylist() == [{"left": 0, "right": 1, "similarity": 0.75}]
assert json.loads(pairs.schema.metadata[b"lshjoin"])["guaranteed_recall"] == 1
assert lshjoin.evaluate(pairs, records)["recall"] == 1
assert lshjoin.dedup(records, threshold=0.7, linkage="components")["cluster"].to_pylist() == [0, 0, 2]
assert (
    sum(map(len, lshjoin.join_batches("sample.jsonl", "1/2", tokens="words:3", id_column="id", exact=True)))
    > 10
)

matrix = np.array([[1.0, 0], [2, 0], [0, 1]])
assert len(lshjoin.join(scipy.sparse.csr_matrix(matrix), 0.9, right=matrix)) == 5
assert lshjoin.join(matrix, measure="manhattan", top_k=1)["distance"].to_pylist() == [1, 1, 2]

with lshjoin.Index.build(records, "records.index", threshold=0.7) as index:
    index.add([{"x"}])
    assert len(index) == 4
    found = index.query([{"x"}], sort=True)
    assert found.to_pydict() == {"left": [0, 0], "right": [2, 3], "similarity": [1, 1]}

for data, threshold, expected in (
    ("absent.sets", 0.5, lshjoin.InputError),
    (records, 2, lshjoin.OptionError),
):
    try:
        lshjoin.join(data, threshold)
    except lshjoin.LshjoinError as error:
        assert isinstance(error, expected) and isinstance(error, ValueError)
    else:
        raise AssertionError(data)
assert issubclass(lshjoin.ResourceError, OSError) and lshjoin.__version__
