"""Reading small inputs, and the same few records in every text format."""

from lshjoin.data.collect import collect
from lshjoin.data.digest import ContentDigest
from lshjoin.io.read import stream_batches
from lshjoin.io.schema import InputSchema
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context

RECORDS = [[0, 2], [1], [0, 1, 2]]
SAMPLES = {
    "a.sets": "0 2\n1\n0 1 2\n",
    "spmf.txt": "@CONVERTED_FROM_TEXT\n@ITEM=0=milk\n0 2\n1\n0 1 2\n",
    "a.svm": "# note\n1,2 qid:4 2:1e0 0:1 5:0 # x\n\n 1:1.0\n-1 0:1 1:1 2:+1\n",
    "a.mtx": "%%MatrixMarket matrix coordinate pattern general\n% note\n3 3 6\n1 1\n1 3\n2 2\n3 1\n3 2\n3 3\n",
    "array.mtx": "%%MatrixMarket matrix array real general\n3 3\n1\n0\n1\n0\n1\n1\n1\n0\n1\n",
    "a.clu": "3 3 6\n1 1 3 1\n2 1\n1 1 2 1 3 1\n",
    "dense.clu": "3 3\n1 0 1\n0 1 0\n1 1 1\n",
    "docword.a.txt": "3\n3\n6\n1 1 1\n1 3 1\n2 2 1\n3 1 1\n3 2 1\n3 3 1\n",
    "a.edges": "# note\nx 0\ny\t1\nz 0\nx 2\nz 1\nz 2\n",
    "a.csv": 'id;Text\n007;"0\n2"\n7;1\n8;0 1 2\n',
    "a.tsv": 'id\ttext\na\t"0 2\nb\t1\nc\t0"1 2\n',
    "a.jsonl": '{"id": 1, "tokens": [0, 2]}\n{"tokens": [1], "id": 2}\n{"id": 3, "tokens": [0, 1, 2], "x": {}}\n',
    "a.json": '[\n{"t": [0, 2]},\n {"t": [1]}, {"x": {"y": "]"},\n"t": [0, 1, 2]}\n]\n',
    "a.fps": "#FPS1\n#num_bits=8\n05\ta\n02\tb\n07\tc\n",
    "text.jsonl": '{"text": "0, 2"}\n\n{"text": "1"}\n{"text": "0\\n1 2"}\n',
}


def read(source, data=None, threads=1, **options):
    """Read `source`, having first written `data` to it."""
    if data is not None:
        source.write_bytes(data.encode() if isinstance(data, str) else data)
    return collect([stream_batches([source], InputSchema(ReadOptions(**options)), Context(threads))])


def content(source, data=None, **options):
    """What compares equal for the same records."""
    return digest_of(read(source, data, **options))


def digest_of(records):
    digest = ContentDigest()
    digest.add(records.content)
    return digest.hex()
