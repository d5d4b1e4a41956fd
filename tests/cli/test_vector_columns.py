"""Several columns of numbers are one vector, and an empty cell never moves a number or turns them into words."""

from pathlib import Path

import pytest

import lshjoin
from tests.storing import store

POINTS = [(1, None), (50, 7), (1, 2), (2, 1), (None, 1), (900, 800), (None, None)]
XY = "--column x --column y"


def write(name, points):
    store(Path(name), [{"x": x, "y": y} for x, y in points])


@pytest.mark.parametrize("way", ["", "--work-dir work"])
@pytest.mark.parametrize("kind", ["", "--as vector"])
@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.jsonl"])
def test_a_row_with_an_empty_cell_is_a_bad_record(cli, name, kind, way):
    write(name, POINTS)
    line = f"join {name} {XY} -m euclidean --radius 3 {kind}"
    assert "column `y` is empty, but a vector needs all of its numbers" in cli(line, 1).err
    finished = cli(f"{line} --on-error skip {way}")
    assert [row[:2] for row in finished.rows] == [["2", "3"]] and "2 skipped" in finished.err


def test_a_missing_value_is_an_empty_cell(cli):
    Path("a.csv").write_text("x,y\n1,NA\n50,7\n1,2\n900,800\n")
    line = f"dedup a.csv {XY} -m euclidean --radius 3 --missing NA"
    assert "a.csv: line 2: column `y` is empty" in cli(line, 1).err.replace(", line", ": line")
    assert cli(f"{line} --on-error skip").out == Path("a.csv").read_text()


def test_numbers_never_move_to_another_column(cli):
    write("a.csv", [(1, None), (None, 1)])
    assert "column `y` is empty" in cli(f"join a.csv {XY} -m euclidean --radius 0", 1).err


def test_floats_with_an_empty_cell_stay_vectors_under_cosine(cli):
    write("a.csv", [(0.5, None), (0.5, -1.5), (1.0, -3.0)])
    assert cli(f"join a.csv {XY} -t 0.9 --on-error skip").rows == [["1", "2", "1.0"]]


def test_a_column_that_is_empty_throughout_is_left_out_with_a_warning(cli):
    write("a.csv", [(1, None), (2, None), (9, None)])
    finished = cli(f"join a.csv {XY} -m euclidean --radius 3")
    assert finished.rows == [["0", "1", "1.0"]] and "column `y` is empty, and is left out" in finished.err


def test_texts_with_an_empty_cell_are_still_joined(cli):
    write("a.csv", [("red shoe", None), ("red", "shoe")])
    assert cli(f"join a.csv {XY} -t 1").rows == [["0", "1", "1.0"]]


@pytest.mark.parametrize(
    ("name", "text"), [("a.csv", "p\n1 2\n3\n900 800\n"), ("a.txt", "0.5 2\n3\n9.5 8\n")]
)
def test_uneven_numbers_under_a_distance_get_a_warning(cli, name, text):
    Path(name).write_text(text)
    assert "not equally many in each value" in cli(f"join {name} -m euclidean --radius 3").err


@pytest.mark.parametrize("option", ["column", "id_column", "sheet"])
def test_python_is_told_to_write_the_number_of_a_column_as_text(option):
    with pytest.raises(lshjoin.OptionError, match='write a number as a text, such as "2"'):
        lshjoin.join(["a"], 0.5, **{option: 2})


def test_a_suggested_column_number_is_one_that_python_takes(tmp_path):
    (tmp_path / "a.fa").write_text(">s1\nACGT\n")
    with pytest.raises(lshjoin.InputError, match='column="2"'):
        lshjoin.join(tmp_path / "a.fa", 0.5)
