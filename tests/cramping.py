"""Making small inputs take the paths of huge ones."""

from lshjoin.engine import crowds
from lshjoin.execution.durable import DurableExecutor
from lshjoin.io import lines
from lshjoin.io.formats import jsonl
from lshjoin.stores import sharding, streamed
from lshjoin.stores.sharded import ShardStore


def cramp(monkeypatch, room, piece_bytes):
    """Give each task only `room` bytes for records, and cut files into pieces of `piece_bytes`."""
    start = DurableExecutor.__init__

    def start_cramped(self, *arguments):
        start(self, *arguments)
        self.capacity = room

    monkeypatch.setattr(DurableExecutor, "__init__", start_cramped)
    monkeypatch.setattr(ShardStore, "whole", lambda self, bytes_per_record=0: None)
    monkeypatch.setattr(sharding, "PIECE_BYTES", piece_bytes)
    monkeypatch.setattr(lines, "CHUNK_BYTES", piece_bytes // 15)
    in_chunks(monkeypatch, room // 20)


def in_chunks(monkeypatch, size):
    """Search an index for about `size` bytes of queries at a time."""
    monkeypatch.setattr("lshjoin.stores.index.queries._FIRST_CHUNK_BYTES", size)
    monkeypatch.setattr("lshjoin.stores.index.queries._MAX_CHUNK_BYTES", size)


def stream(monkeypatch, usual_tokens=1 << 20):
    """Stream any text, however little there is. A group with more than `usual_tokens` is a crowd."""
    monkeypatch.setattr(streamed, "MIN_BYTES", 0)
    monkeypatch.setattr(streamed, "MIN_SHINGLES", {True: 0, False: 0})
    monkeypatch.setattr(streamed, "_MIN_PROBABILITY", 0.3)
    monkeypatch.setattr(streamed, "_USUAL_TOKENS", usual_tokens)
    monkeypatch.setattr(jsonl, "_MIN_LIFTED_BYTES", 0)
    monkeypatch.setattr(jsonl, "_MIN_LIFTED_LINE", 0)
    monkeypatch.setattr(crowds, "_FIRST_RUN", 2)
