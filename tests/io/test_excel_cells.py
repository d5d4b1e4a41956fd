"""What a workbook has saved in its cells is what is compared, and what `dedup` writes back."""

import datetime
import re
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest
from openpyxl.comments import Comment
from openpyxl.styles import Font
from openpyxl.utils.datetime import CALENDAR_MAC_1904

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
    parts["xl/sharedStrings.xml"] = (
        f"<sst {MAIN}>{''.join(f'<si><t>{item}</t></si>' for item in shared)}</sst>"
    )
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
    rows = [text("text") + text("n"), *(f"{text(key)}<c><v>{n}</v></c>" for key, n in numbers.items())]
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


def part_of(workbook, name):
    with zipfile.ZipFile(workbook) as archive:
        return archive.read(name).decode()


def change_part(workbook, name, change):
    """Replace a file in the workbook's archive by what `change` makes of it, or remove it for None."""
    with zipfile.ZipFile(workbook) as archive:
        parts = {part: archive.read(part).decode() for part in archive.namelist()}
    parts[name] = change(parts[name])
    with zipfile.ZipFile(workbook, "w") as archive:
        for part, content in parts.items():
            if content is not None:
                archive.writestr(part, content)


def save_dates(name, values, number_format="yyyy-mm-dd", epoch=None):
    workbook = openpyxl.Workbook()
    workbook.epoch = epoch or workbook.epoch
    workbook.active.append(["text"])
    for row, value in enumerate(values, 2):
        workbook.active.cell(row, 1, value).number_format = number_format
    workbook.save(name)


def test_a_number_in_the_format_of_a_date_that_is_none_stays_a_number(cli):
    save_dates("a.xlsx", [20240131, 19991231, 59, 60, 61, -1e9, 45322.1234567891, 20240131])
    assert cli("join a.xlsx -t 1").rows == [["0", "7", "1.0"]]
    cli("dedup a.xlsx -t 1 -o kept.xlsx")
    digits = [re.findall("<v>(.*?)</v>", part_of(name, SHEET)) for name in ("a.xlsx", "kept.xlsx")]
    assert digits[1] == digits[0][:-1]
    cli("dedup kept.xlsx -t 1 --id-column text --clusters clusters.tsv")
    ids = [line.split("\t")[0] for line in Path("clusters.tsv").read_text().splitlines()]
    assert ids[1:7] == ["20240131", "19991231", "1900-02-28", "60", "1900-03-01", "-1000000000"]


def test_dates_keep_their_day_when_workbooks_count_from_different_years(cli):
    days = [datetime.datetime(2024, 1, 31), datetime.datetime(1999, 12, 25, 6)]
    save_dates("a.xlsx", days[:1])
    save_dates("b.xlsx", days[1:], epoch=CALENDAR_MAC_1904)
    for inputs, order in [("a.xlsx b.xlsx", 1), ("b.xlsx a.xlsx", -1)]:
        cli(f"dedup {inputs} -t 1 -o kept.xlsx")
        assert [row[0] for row in openpyxl.load_workbook("kept.xlsx").active.values][1:] == days[::order]


def test_a_built_in_format_of_another_country_is_kept(cli):
    save_dates("a.xlsx", [45322], "mm-dd-yy")
    change_part("a.xlsx", "xl/styles.xml", lambda styles: styles.replace('numFmtId="14"', 'numFmtId="57"'))
    cli("dedup a.xlsx -t 1 -o kept.xlsx")
    assert 'numFmtId="57"' in part_of("kept.xlsx", "xl/styles.xml")


@pytest.mark.parametrize(
    ("source", "output", "written"),
    [("a.xlsm", "b.xlsm", "b.xlsm"), ("a.xlsm", "b.xlsx", "b.xlsx"), ("a.xlsm", "out/", "out/a.xlsm")],
)
def test_the_content_type_fits_the_name(cli, source, output, written):
    save_workbook(source, {"Sheet": [["text"], ["a"]]})
    cli(f"dedup {source} -t 1 -o {output}")
    types = part_of(written, "[Content_Types].xml")
    assert (
        ("sheet.macroEnabled.main+xml" in types)
        == written.endswith(".xlsm")
        != ("ml.sheet.main+xml" in types)
    )


def test_a_missing_sheet_is_not_replaced_by_the_next(cli):
    save_workbook("a.xlsx", {"First": [["text"], ["a"]], "Second": [["text"], ["b"]]})
    change_part("a.xlsx", SHEET, lambda sheet: None)
    assert "its sheet 'First' is missing" in cli("join a.xlsx --sheet 1 -t 1", status=1).err


def test_what_a_workbook_holds_beside_its_cells_is_copied_or_named(cli):
    save_workbook("a.xlsx", {"Sheet": [["text"], ["a"], ["a"], ["b"]]})
    assert "warning" not in cli("dedup a.xlsx -t 1 -o kept.xlsx").err
    workbook = openpyxl.load_workbook("a.xlsx")
    sheet = workbook.active
    workbook.properties.title, sheet.freeze_panes, sheet.row_dimensions[4].height = "Stock", "A2", 40
    workbook._fonts[0] = Font(name="Meiryo", size=9)
    workbook.loaded_theme = workbook.loaded_theme.replace(b"4F81BD", b"123456")
    sheet["A2"].comment, sheet["A4"].hyperlink = Comment("check", "Bo"), "#A1"
    sheet.merge_cells("B1:C1")
    sheet.auto_filter.ref = "A1:A4"
    workbook.save("a.xlsx")
    warning = "lacks the input's comments, filters, links, merged cells; to keep them"
    assert warning in cli("dedup a.xlsx -t 1 -o kept.xlsx").err
    kept = openpyxl.load_workbook("kept.xlsx")
    assert (kept.properties.title, kept.loaded_theme) == ("Stock", workbook.loaded_theme)
    assert (kept.active.freeze_panes, kept.active.row_dimensions[3].height) == ("A2", 40)
    assert kept.active["A2"].font.name == "Meiryo"
