"""Making small inputs take the paths of huge ones."""

from lshjoin.execution import durable as runner
from lshjoin.io import lines
from lshjoin.stores import sharding as reading


def cramp(monkeypatch, room, piece_bytes):
    """Give each task only `room` bytes for records, and cut files into pieces of `piece_bytes`."""
    start = runner.Runner.__init__

    def start_cramped(self, *arguments):
        start(self, *arguments)
        self.capacity = room

    monkeypatch.setattr(runner.Runner, "__init__", start_cramped)
    monkeypatch.setattr("lshjoin.stores.sharded.Spilled.fits_whole", lambda self, bytes_per_record=0: False)
    monkeypatch.setattr(reading, "PIECE_BYTES", piece_bytes)
    monkeypatch.setattr(lines, "CHUNK_BYTES", piece_bytes // 15)
