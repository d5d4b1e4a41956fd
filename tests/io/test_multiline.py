"""A file whose records span several lines is refused, and lines that only resemble one are read."""

import gzip
import io
from pathlib import Path

import pytest

FASTA = ">s1\nAAAACCCC\n>s2\nGGGGTTTT\n"
FASTQ = "@r1 x\nACGT\n+\nII,I\n@r2 x\nTTGA\n+\nII,I\n"
WARC = "WARC/1.0\r\nWARC-Type: conversion\r\nContent-Length: 3\r\n\r\na\0c\r\n\r\n"
SPANNING = [
    ("FASTA", FASTA),
    ("FASTA", "# a comment\n" + FASTA),
    ("FASTA", "; a comment\r\n\r\n>sp|P69905|HBA one, two\r\nMVLSPADKTN\r\nVKAAW*\r\n"),
    ("FASTA", "> masked\nacgtnnac gt\n>empty\n>last\nacgu\n"),
    ("FASTA", ">p\n" + "mvlspadktn" * 6 + "\nvk\n"),
    ("FASTQ", FASTQ),
    ("FASTQ", "@r1\nACGT\nAC\n+r1\nIIII\nII\n"),
    ("WARC", WARC),
    ("SDF", "\n  RDKit\n\n  1  0  0  0  0  0  0  0  0  0999 V2000\n 0.0 0.0 0.0 C\nM  END\n$$$$\n"),
    ("MOL2", "# made today\n@<TRIPOS>MOLECULE\nwater\n"),
    ("GenBank", "LOCUS       SCU49845     5028 bp    DNA\nDEFINITION  yeast\n//\n"),
    ("EMBL or UniProt", "ID   HBA_HUMAN   Reviewed;   142 AA.\nAC   P69905;\n//\n"),
    ("mbox", "From bo@example.org Mon Jan  1 10:00:00 2024\nSubject: hi\n\nhello\n"),
    ("BibTeX", "@article{ek2020,\n  title = {Shoes},\n}\n"),
    ("RIS", "TY  - JOUR\nTI  - Shoes\nER  - \n"),
    ("MEDLINE", "\nPMID- 123\nOWN - NLM\n"),
    ("vCard or iCalendar", "BEGIN:VCARD\nFN:Bo Ek\nEND:VCARD\n"),
    ("XML", '<?xml version="1.0"?>\n<a>\n</a>\n'),
    ("indented JSON", '{\n  "text": "a"\n}\n{\n  "text": "b"\n}\n'),
]


@pytest.mark.parametrize(("name", "text"), SPANNING)
def test_records_that_span_lines_are_refused(cli, name, text):
    Path("a.txt").write_text(text)
    finished = cli("dedup a.txt -m levenshtein --radius 1", status=1)
    assert f"a.txt: looks like {name}, whose records span several lines" in finished.err and not finished.out


@pytest.mark.parametrize("text", [FASTA, FASTQ, WARC])
@pytest.mark.parametrize(
    "command",
    ["dedup -", "join a.gz --work-dir work", "index a.sets -o a.index", "join a.csv", "join - --column 1"],
)
def test_they_are_known_however_they_arrive(cli, monkeypatch, text, command):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    for name in ("a.gz", "a.sets", "a.csv"):
        Path(name).write_bytes(gzip.compress(text.encode()))
    assert "span several lines" in cli(f"{command} -t 0.9", status=1).err


@pytest.mark.parametrize("title", [">chr1", "@read1"])
def test_a_sequence_that_is_longer_than_a_chunk(cli, title):
    Path("a").write_text(f"{title}\n{'ACGT' * 300_000}\n+\n")
    assert "span several lines" in cli("join a -t 1", status=1).err


@pytest.mark.parametrize(
    "text",
    [
        "> did you go\nyes\n> and then\nhome\n",
        ">s1\n>s2\n>s3\n",
        ">\nA\nAND\n",
        "> 5 years\nNO WAY\n",
        "@bob\nthanks\n+1\nagreed\n",
        "@bob see this\n@ann hello\n",
        "WARC/1.0 is a format\nso is ARC\n",
        "From here on\nNote: none\n",
    ],
)
def test_lines_that_only_resemble_them_are_read(cli, text):
    Path("a.txt").write_text(text)
    assert cli("dedup a.txt -m levenshtein --radius 0").out == text


def test_the_remedies_work(cli):
    Path("a.fa").write_text(FASTA)
    assert cli("join a.fa --format sets -m levenshtein --radius 1").rows == [["0", "2", "1.0"]]
    options = cli("join a.fa -t 1", status=1).err.partition("read that with ")[2].partition(",")[0]
    table = ['r1 x\tAAAACCCC\t"IIIIII"\n', "r2 x\tAAAACCCG\tIIIIIIII\n", "r3 x\tGGGGTTTT\tIIIIIIII\n"]
    Path("a.tab").write_text("".join(table))
    assert cli(f"dedup a.tab {options} -m levenshtein --radius 1").out == table[0] + table[2]
