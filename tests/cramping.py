"""Making small inputs take the paths of huge ones."""

from lshjoin.records import lines
from lshjoin.tasks import reading, runner


def cramp(monkeypatch, room, piece_bytes):
    """Give each task only `room` bytes for records, and cut files into pieces of `piece_bytes`."""
    start = runner.Runner.__init__

    def start_cramped(self, *arguments):
        start(self, *arguments)
        self.room = room

    monkeypatch.setattr(runner.Runner, "__init__", start_cramped)
    monkeypatch.setattr("lshjoin.tasks.spilled.Spilled.fits_whole", lambda self, bytes_per_record=0: False)
    monkeypatch.setattr(reading, "PIECE_BYTES", piece_bytes)
    monkeypatch.setattr(lines, "CHUNK_BYTES", piece_bytes // 15)
