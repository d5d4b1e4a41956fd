"""What `dedup` merges from several text files has one encoding, one dialect and one kind of line end."""

import codecs
import csv
import io
import itertools
from pathlib import Path

import pytest

from tests.steering import steer

ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "cp1252", "utf-16"]


def save(name, text, encoding="utf-8"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(text.encode(encoding, "ignore"))
    return Path(name).read_bytes().decode(encoding)


@pytest.mark.parametrize(("first", "second"), list(itertools.product(ENCODINGS, repeat=2)))
def test_one_encoding(cli, first, second):
    steer(chunk_bytes=16)
    text = save("a.csv", "text\n" + "plain\n" + "x" * 300 + "\ncafé 5€\n", first)
    text += save("b.csv", "text\nplain\nthé vert\n", second).removeprefix("text\nplain\n")
    finished = cli("dedup a.csv b.csv -t 1 -o kept.csv")
    is_western = {first, second} <= {"ascii", "cp1252"}
    written = "cp1252" if is_western else first if first.startswith("utf") else "utf-8"
    assert Path("kept.csv").read_bytes() == text.encode(written)
    families = {name.removesuffix("-sig") for name in (first, second, written)} - {"ascii"}
    assert ("can have only one encoding" in finished.err) == (len(families) > 1)


def test_a_stated_encoding_beside_a_marked_one(cli):
    save("a.txt", "привет\n", "cp1251")
    save("b.txt", "你好\n", "utf-8-sig")
    assert cli("dedup a.txt b.txt --encoding cp1251 -t 1").out == "привет\n你好\n"


@pytest.mark.parametrize(
    ("city", "stated", "written"),
    [("Zürich", "", "cp1252"), ("Łódź", "", "utf-8"), ("Zürich", "--encoding cp850", "cp850")],
)
def test_a_folders_name_is_in_the_files_encoding(cli, city, stated, written):
    steer(chunk_bytes=16)
    save(f"d/city={city}/a.csv", f"text\n{'x' * 300}\ncafé\n", "cp850" if stated else "cp1252")
    cli(f"dedup d -t 1 -o kept.csv {stated}")
    assert Path("kept.csv").read_bytes().decode(written) == f"text,city\n{'x' * 300},{city}\ncafé,{city}\n"


def test_bytes_that_windows_1252_lacks_survive(cli):
    Path("d/k=v").mkdir(parents=True)
    Path("d/k=v/a.csv").write_bytes(b"text\ncaf\xe9 \x81\n")
    cli("dedup d -t 1 -o kept.csv")
    assert Path("kept.csv").read_bytes() == b"text,k\ncaf\xe9 \x81,v\n"


@pytest.mark.parametrize(("first", "second"), list(itertools.permutations(["\n", "\r\n", "\r"], 2)))
def test_rows_end_as_the_first_files_do_and_values_keep_their_own_line_ends(cli, first, second):
    header, row = '"the\ntitle",text', '2,"b\nc\r\nd"'
    save("a.csv", f"{header}{first}1,a")
    save("b.csv", f"{header}{second}{row}{second}3,e{second}")
    cli("dedup a.csv b.csv -t 1 -o kept.csv")
    assert Path("kept.csv").read_bytes().decode() == first.join([header, "1,a", row, "3,e", ""])


QUOTED, LITERAL = 'id\ttext\n1\t"say ""hi"""\n', 'id\ttext\n2\t5" nail\n'


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (QUOTED, LITERAL, "b.tsv: its quotes are just characters, but those of a.tsv enclose fields"),
        (LITERAL, QUOTED, "a.tsv: its quotes are just characters, but those of b.tsv enclose fields"),
        (QUOTED, "id,text\n2,b\n", "b.tsv: its separator is not the first file's"),
    ],
)
def test_two_dialects_are_not_merged(cli, first, second, cause):
    save("a.tsv", first)
    save("b.tsv", second)
    finished = cli("dedup a.tsv b.tsv -t 1", status=1)
    assert cause in finished.err and not finished.out


def test_a_folders_name_is_in_the_files_dialect(cli):
    save("d/size=5%22/a.tsv", LITERAL)
    assert cli("dedup d -t 1").out == 'id\ttext\tsize\n2\t5" nail\t5"\n'
    save("d/size=5%22/a.tsv", QUOTED)
    assert cli("dedup d -t 1").out == 'id\ttext\tsize\n1\t"say ""hi"""\t"5"""\n'
    save("e/size=5%096/a.tsv", LITERAL)
    assert "cannot be a cell of a file without quoting" in cli("dedup e -t 1", status=1).err


def test_a_folders_column_follows_the_headers_last(cli):
    save("d/lang=en/a.csv", 'id,text,note\n1,red shoe,,\n2,hat\n3,"a,\nb",x,"",\n4,"c,d"\n5,e,\n')
    assert list(csv.reader(io.StringIO(cli("dedup d -t 1").out))) == [
        ["id", "text", "note", "lang"],
        ["1", "red shoe", "", "en"],
        ["2", "hat", "", "en"],
        ["3", "a,\nb", "x", "en"],
        ["4", "c,d", "", "en"],
        ["5", "e", "", "en"],
    ]


def test_only_the_first_file_keeps_the_lines_above_its_records(cli):
    save("a.txt", "title\na b\n")
    save("b.txt", "title\nc d\n")
    assert cli("dedup a.txt b.txt --skip-rows 1 -t 1").out == "title\na b\nc d\n"
    for name, item, record in [("a.txt", "milk", "1 2"), ("b.txt", "milk", "1 3"), ("c.txt", "tea", "1 4")]:
        save(name, f"@ITEM=1={item}\n{record}\n")
    assert cli("dedup a.txt b.txt -t 1").out == "@ITEM=1=milk\n1 2\n1 3\n"
    assert "its `@` header is not the first file's" in cli("dedup a.txt c.txt -t 1", status=1).err


def test_an_encoding_whose_line_feed_is_another_byte(cli):
    save("a.txt", "a b\na b\nc d\n", "cp500")
    cli("dedup a.txt --encoding cp500 -t 1 -o kept.txt")
    assert codecs.decode(Path("kept.txt").read_bytes(), "cp500") == "a b\nc d\n"
