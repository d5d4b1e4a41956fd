"""An input that changes after it has been searched is refused by whatever reads it again."""

import json
import os
from pathlib import Path

import pytest

from lshjoin.clustering import in_groups
from lshjoin.clustering.clusters import Clusters
from lshjoin.reviewing.page import Review
from tests.steering import steer, stream

TEXTS = ["red shoe for the day", "red shoe for the day", "a wide hat of straw"]
OPTIONS = "--column text --tokens words -t 0.8"
REFUSAL = "1.jsonl: changed while it was being read"


def write(path, texts):
    Path(path).write_text("".join(json.dumps({"text": text, "shop": "x"}) + "\n" for text in texts))


def by_rename(path):
    """The new file has the old one's size and date, as after `rsync -t`."""
    write("next", TEXTS[::-1])
    os.utime("next", ns=(0, path.stat().st_mtime_ns))
    Path("next").replace(path)


CHANGES = {
    "renamed": by_rename,
    "in place": lambda path: write(path, TEXTS[::-1]),
    "cut short": lambda path: path.write_text('{"te'),
    "deleted": Path.unlink,
}


@pytest.fixture(params=CHANGES)
def change_before(request, cli, monkeypatch):
    """Write two shards. The fixture is a function that has the second one changed just before some call."""
    Path("shards").mkdir()
    for name in ("shards/0.jsonl", "shards/1.jsonl", "other.jsonl"):
        write(name, TEXTS)
        os.utime(name, (0, 0))

    def patch(owner, name):
        function = getattr(owner, name)

        def changed_first(*arguments):
            monkeypatch.setattr(owner, name, function)
            CHANGES[request.param](Path("shards/1.jsonl"))
            return function(*arguments)

        monkeypatch.setattr(owner, name, changed_first)

    return patch


@pytest.mark.parametrize(
    "line",
    [
        f"join shards {OPTIONS} --show shop -o out.csv --review page.html",
        f"join shards {OPTIONS} -o out.csv --review page.html --work-dir work",
        f"dedup other.jsonl --right shards {OPTIONS} -o out.jsonl --review page.html",
        "review pairs.parquet --input shards -o page.html",
    ],
)
def test_no_page_shows_the_records_of_a_changed_file(cli, change_before, line):
    if line.startswith("review"):
        cli(f"join shards {OPTIONS} -o pairs.parquet")
    change_before(Review, "write")
    assert REFUSAL in cli(line, status=1).err
    assert not [*Path().glob("out*"), *Path().glob("page*")]


@pytest.mark.parametrize("output", ["", "-o out.jsonl", "-o out/ --work-dir work"])
@pytest.mark.parametrize("moment", ["report", "keep"], ids=["before writing", "while writing"])
def test_no_record_of_a_changed_file_is_kept(cli, change_before, output, moment):
    change_before(Clusters, moment)
    finished = cli(f"dedup shards {OPTIONS} {output}", status=1)
    assert REFUSAL in finished.err
    assert not list(Path().glob("out*"))
    assert moment == "keep" or not finished.out


def test_a_streamed_corpus_is_refused_if_it_changes_after_it_is_sketched(cli, change_before):
    stream()
    steer(piece_bytes=1)  # Each file is then read again in place.
    change_before(in_groups, "keeping_order")
    assert REFUSAL in cli(f"dedup shards {OPTIONS} --clusters out.csv --work-dir work", status=1).err
