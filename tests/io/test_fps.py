"""What the header of an `.fps` file states must hold for all that is compared or merged, and its ids may repeat."""

from pathlib import Path

import pytest

from tests.steering import steer

MORGAN = "#FPS1\n#num_bits=16\n#type=RDKit-Morgan/1 radius=2\n0f01\ta\n"
MACCS = "#FPS1\n#num_bits=16\n#type=RDKit-MACCS166/2\n0f01\tb\nf000\tc\n"
ROUTES = ["", "--work-dir work"]


@pytest.fixture
def files(cli):
    Path("a.fps").write_text(MORGAN)
    Path("b.fps").write_text(MACCS)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("inputs", ["a.fps b.fps", "a.fps --right b.fps"])
def test_fingerprints_of_two_types_are_joined_with_a_warning(cli, files, inputs, route):
    finished = cli(f"join {inputs} -t 1 {route}")
    assert finished.rows == [["a", "b", "1.0"]] and finished.err.count("warning") == 1
    assert (
        "b.fps: has fingerprints of #type=RDKit-MACCS166/2, but a.fps has RDKit-Morgan/1 radius=2"
        in finished.err
    )


def test_an_index_remembers_its_type(cli, files):
    cli("index a.fps -t 0.9 -o a.index")
    assert "warning" not in cli("query a.index a.fps").err
    for command in ("query a.index b.fps", "index b.fps --add -o a.index", "query a.index b.fps"):
        assert "but the index has RDKit-Morgan/1 radius=2" in cli(command).err


def test_two_types_in_one_file(cli):
    Path("both.fps").write_text(MORGAN + MACCS)
    assert "line 7: states #type=RDKit-MACCS166/2 after RDKit-Morgan/1" in cli("join both.fps -t 1").err


def test_files_of_two_types_are_not_merged(cli, files):
    finished = cli("dedup a.fps b.fps -t 1", status=1)
    assert "b.fps: has #type=RDKit-MACCS166/2, but a.fps has" in finished.err and finished.out == ""
    cli("dedup a.fps b.fps -t 1 -o kept/")
    assert Path("kept/a.fps").read_text() == MORGAN


def test_the_header_is_that_of_the_first_file_with_fingerprints(cli, files):
    Path("empty.fps").touch()
    Path("b.fps").write_text("#type=RDKit-Morgan/1  radius=2 \nf000\tc\n")
    finished = cli("dedup empty.fps a.fps b.fps -t 1")
    assert finished.out == MORGAN + "f000\tc\n" and "warning" not in finished.err


@pytest.mark.parametrize("route", ROUTES)
def test_an_id_may_repeat(cli, route):
    steer(chunk_bytes=12)
    Path("a.fps").write_text("#FPS1\n0f\tx\nf0\tx\n33\ty\nf0\tx\n")
    finished = cli(f"join a.fps -t 1 -o pairs.tsv {route}")
    assert finished.err.count("warning") == 1 and "line 3: the id 'x' repeats" in finished.err
    assert Path("pairs.tsv").read_text().splitlines()[1:] == ["x (line 3)\tx (line 5)\t1.0"]
    assert cli("dedup a.fps --pairs pairs.tsv -t 1").out == "#FPS1\n0f\tx\nf0\tx\n33\ty\n"
    assert "leave out --id-column" in cli("join a.fps --id-column id -t 1", status=1).err
