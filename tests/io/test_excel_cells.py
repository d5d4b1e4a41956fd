"""What a workbook has saved in its cells is what is compared, and what `dedup` writes back."""

import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest

from lshjoin.io.formats.excel_cells import escaped, unescaped
from tests.storing import save_workbook

MAIN = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
SHEET = "xl/worksheets/sheet1.xml"
SHARED = (
    '<Override PartName="/xl/sharedStrings.xml" '
    'ContentType="application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"/></Types>'
)


def text(content):
    return f'<c t="inlineStr"><is><t>{content}</t></is></c>'


def save_cells(rows, shared=(), columns="", hidden=(), is_calculated=False):
    """Write `a.xlsx` from the XML of its cells, as programs other than openpyxl would."""
    save_workbook("a.xlsx", {"Sheet": []})
    with zipfile.ZipFile("a.xlsx") as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    data = "".join(
        f'<row r="{at}" hidden="{int(at in hidden)}">{row}</row>' for at, row in enumerate(rows, 1)
    )
    parts[SHEET] = f"<worksheet {MAIN}>{columns}<sheetData>{data}</sheetData></worksheet>"
    parts["xl/sharedStrings.xml"] = f"<sst {MAIN}>{''.join(f'<si><t>{own}</t></si>' for own in shared)}</sst>"
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace("</Types>", SHARED)
    if is_calculated:
        parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace('fullCalcOnLoad="1"', "")
    with zipfile.ZipFile("a.xlsx", "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def test_escapes_are_read_and_written(cli):
    saved = ["12 Main_x000D_\nStreet", "a_x005F_x000D_b", "ax005F_b _x0001_"]
    cells = [f'<c t="s"><v>{place}</v></c>' for place in range(3)]
    save_cells([text("text"), *cells, text("12 Main_x000d_Street"), text("a x000D b")], saved)
    assert cli("join a.xlsx -t 0.9 --exact --sort").rows == [["0", "3", "1.0"], ["1", "4", "1.0"]]
    cli("dedup a.xlsx -t 1 -o kept.xlsx")
    assert [row[0] for row in openpyxl.load_workbook("kept.xlsx").active.values] == ["text", *saved]


@pytest.mark.parametrize("content", ["_x0041\r", "_x0041_x0042_", "_x005F_", "\uffff\x00"])
def test_any_text_survives_its_escapes(content):
    assert unescaped(escaped(content)) == content and escaped(content).isprintable()
    assert unescaped("_xD83D__xDE00_ _xD83D_") == "\U0001f600 \ufffd"


def test_dedup_keeps_every_digit_and_what_is_hidden(cli):
    numbers = {"a": 0.1 + 0.2, "A": 1, "b": 1234567890123456789, "c": 1e22}
    rows = [text("text") + text("n"), *(f"{text(key)}<c><v>{own}</v></c>" for key, own in numbers.items())]
    save_cells(rows, columns='<cols><col min="2" max="3" width="31" hidden="1"/></cols>', hidden=[4])
    cli("dedup a.xlsx -t 1 -o kept.xlsx")
    sheet = openpyxl.load_workbook("kept.xlsx").active
    assert list(sheet.values)[1:] == [(key, numbers[key]) for key in "abc"]
    assert [number for number, row in sheet.row_dimensions.items() if row.hidden] == [3]
    column = sheet.column_dimensions["B"]
    assert (column.hidden, column.width, column.max) == (True, 31, 3)


@pytest.mark.parametrize("option", ["--column f", "--id-column f", "--block-by f"])
@pytest.mark.parametrize(
    ("value", "cause"), [("<v>0</v>", "only the placeholder 0"), ("<v/>", "no stored value")]
)
def test_a_formula_that_was_never_calculated_is_refused(cli, option, value, cause):
    save_cells([text("text") + text("f"), f"<c/><c><f>A2</f>{value}</c>"])
    assert f"row 2: the formula in B2 has {cause}" in cli(f"join a.xlsx {option} -t 1", status=1).err
    cli("join a.xlsx -t 1")


def test_a_calculated_zero_or_empty_text_is_a_value(cli):
    zero, empty = "<c><f>1-1</f><v>0</v></c>", '<c t="str"><f>""</f><v/></c>'
    save_cells([text("text"), zero, empty, text("0")], is_calculated=True)
    assert cli("join a.xlsx -t 1").rows == [["0", "1", "1.0"]]


def test_a_lock_file_is_passed_over(cli):
    Path("d").mkdir()
    save_workbook("d/a.xlsx", {"Sheet": [["text"], ["a"], ["a"]]})
    Path("d/~$a.xlsx").write_bytes(b"\x05owner")
    for source in ("d", "'d/*.xlsx'"):
        finished = cli(f"join {source} -t 1")
        assert finished.rows == [["0", "1", "1.0"]] and "warning" not in finished.err


def test_dedup_names_the_extra_that_it_lacks(cli, monkeypatch):
    save_workbook("a.xlsx", {"Sheet": [["text"], ["a"]]})
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    monkeypatch.delitem(sys.modules, "lshjoin.io.output.kept_excel", raising=False)
    assert "lshjoin[excel]" in cli("dedup a.xlsx -t 1 -o kept.xlsx", status=1).err
