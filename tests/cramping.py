"""Making small inputs take the paths of huge ones."""

from lshjoin.execution.durable import DurableExecutor
from lshjoin.io import lines
from lshjoin.stores import sharding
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
