"""Damaged files give a result or a clean error. `make fuzz` runs many more rounds."""

import gzip
import lzma
import random
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from lshjoin.cli.main import run_command
from tests.reading import SAMPLES
from tests.rounds import ROUNDS
from tests.storing import store

GOLDEN = Path(__file__).parent / "golden"
_PIECES = [
    *(bytes([byte]) for byte in b' \n\r\t"{}[],:;#%-+.e0129\xe9\0\\'),
    b"9" * 19,
    b"1e308",
    b"null",
    b"\\ud800",
    "é".encode(),
]


def damaged(data, rng, keep_length):
    data = bytearray(data)
    for _ in range(rng.randrange(1, 4)):
        at = rng.randrange(len(data) + 1)
        if keep_length:
            data[at - 1] ^= 1 << rng.randrange(8)
        else:
            data[at : at + rng.randrange(3)] = b"".join(rng.choices(_PIECES, k=rng.randrange(3)))
    return data


def fuzz(name, data, commands, capfd, keep_length=False):
    """The output of each run on a damaged copy that succeeds.

    Refusing everything would be a clean error too, so every command must first accept the sound file.
    """

    def run(command):
        status = run_command([*command.split(), "-q", "--threads", "1"])
        out, err = capfd.readouterr()
        assert status in (0, 1, 2)
        assert err.count("lshjoin: error:") == (status != 0)
        return status, out, err

    Path(name).write_bytes(data)
    for command in commands:
        status, _, err = run(command)
        assert status == 0, err
    rng, outputs = random.Random(name), []
    for _ in range(ROUNDS):
        Path(name).write_bytes(damaged(data, rng, keep_length))
        status, out, _ = run(rng.choice(commands))
        if status == 0:
            outputs.append(out)
    return outputs


BINARY = ["a.npz", "a.npy", "a.parquet", "a.arrow", "a.arrows", "a.xlsx", "a.sets.gz", "a.sets.xz"]


@pytest.mark.parametrize("name", [*SAMPLES, *BINARY, "vectors.jsonl"])
def test_inputs(name, cli, capfd):
    scipy.sparse.save_npz("a.npz", scipy.sparse.csr_matrix(np.eye(3)), compressed=False)
    np.save("a.npy", np.eye(3) + 0.5)
    for table in ("a.parquet", "a.arrow", "a.arrows", "a.xlsx"):
        store(table, [{"text": text} for text in ("a b", "a", None)])
    Path("a.sets.gz").write_bytes(gzip.compress(b"a b\na\n", mtime=0))
    Path("a.sets.xz").write_bytes(2 * lzma.compress(b"a b\na\n"))
    shutil.copy(GOLDEN / "vectors.jsonl", ".")
    data = SAMPLES[name].encode() if name in SAMPLES else Path(name).read_bytes()
    distance = "hamming" if name in ("a.jsonl", "a.json") else "euclidean"  # Its lists differ in length.
    commands = [
        f"join {name} -t 0.3 -m cosine",
        f"join {name} -t 0.3 --on-error skip",
        f"dedup {name} -t 0.3 -o kept --on-error skip",
        f"join {name} -m {distance} --radius 1 --on-error skip -o pairs.parquet",
    ]
    commands = [f"{command} --id-column id" for command in commands] if name == "vectors.jsonl" else commands
    is_text = name in (*SAMPLES, "vectors.jsonl")
    outputs = fuzz(name, data, commands, capfd, keep_length=not is_text)
    # Some damage leaves a valid file, or a record to skip. Only a checksum can catch nearly all of it.
    assert outputs or name.endswith((".gz", ".xz"))
    for out in outputs:
        assert all(
            0.3 <= float(line.split("\t")[-1]) <= 1
            for line in out.splitlines()[1:]
            if line[-1:].isdigit() and line.count("\t") == 2
        )


@pytest.mark.parametrize(
    ("name", "text", "options"),
    [
        ("hex.csv", "v\n0x8f37\n0xa\n0x8f36\n", "--as bits -m hamming --radius 3"),
        ("decimal.txt", "-17\n18446744073709551615\n", "--as bits -m hamming --radius 3"),
        ("vectors.csv", 'v\n"[0.5, -1]"\n1e0 -2\n', "--as vector -t 0.3"),
        ("tokens.csv", "v\n\"['a', 'b']\"\n[1 2]\n", "--as tokens -t 0.3"),
        (
            "chat.jsonl",
            '{"m": [{"c": "a"}, {"c": "b"}], "k": {"i": 1}}\n' * 2,
            "--column m[].c --block-by k.i -t 0.3",
        ),
        ("document", "One, two.\nThree", "--format files -t 0.3 --keep-symbols --fold-accents"),
    ],
)
def test_values(name, text, options, cli, capfd):
    commands = [f"join {name} {options}", f"dedup {name} {options} --on-error skip"]
    assert fuzz(name, text.encode(), commands, capfd)


def test_the_xml_of_a_sheet(cli, capfd):
    """The archive's checksums would catch nearly all damage to the file itself."""
    with zipfile.ZipFile(store("a.xlsx", [{"text": "a b", "n": 1.5}, {"text": "a b", "n": 2}])) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    rng, statuses = random.Random(0), set()
    for _ in range(ROUNDS):
        sheet = {
            "xl/worksheets/sheet1.xml": damaged(members["xl/worksheets/sheet1.xml"], rng, keep_length=False)
        }
        with zipfile.ZipFile("a.xlsx", "w") as archive:
            for name, content in (members | sheet).items():
                archive.writestr(name, bytes(content))
        statuses.add(status := run_command(["dedup", "a.xlsx", "-t", "1", "-o", "kept.xlsx", "-q"]))
        assert capfd.readouterr().err.count("lshjoin: error:") == (status != 0)
    assert statuses == {0, 1}


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("jaccard-sketch.parquet", "candidates {} -t 0.6"),
        ("lists.index", f"query {{}} {GOLDEN}/records.csv"),
        ("bands.index", f"query {{}} {GOLDEN}/vectors.jsonl"),
        ("jaccard-candidates.parquet", f"prune {{}} --sketch {GOLDEN}/jaccard-sketch.parquet"),
        ("jaccard-survivors.parquet", f"join {GOLDEN}/records.csv --pairs {{}} --id-column id -t 0.6"),
    ],
)
def test_a_damaged_stored_file_never_changes_the_result(name, command, cli, capfd):
    # To `join`, pairs that have lost their header are another tool's, and so may come in another order.
    arrange = sorted if command.startswith("join") else list
    sound = arrange(cli(command.format(GOLDEN / name)).out.splitlines())
    outputs = fuzz(name, (GOLDEN / name).read_bytes(), [command.format(name)], capfd, keep_length=True)
    assert len(sound) > 1
    assert [out for out in outputs if arrange(out.splitlines()) != sound] == []


def test_a_sketch_without_its_header_is_not_read_as_records(cli):
    data = (GOLDEN / "jaccard-sketch.parquet").read_bytes()
    Path("a.parquet").write_bytes(data.replace(b"lshjoin", b"lshjoim"))
    assert "altered or damaged" in cli("candidates a.parquet -t 0.6", status=1).err


@pytest.mark.parametrize(
    ("text", "message"),
    [('null\n{"text": "a"}\n', "line 1: not a JSON object"), ('{"\\ud800": "a"}\n', "--column")],
)
def test_json_that_arrow_cannot_take(cli, text, message):
    Path("a.jsonl").write_text(text)
    assert message in cli("join a.jsonl -t 0.5", status=1).err


def test_pair_files_and_configs(cli, capfd):
    Path("a.sets").write_text("a b\na b\na\n")
    outputs = fuzz(
        "pairs.csv",
        b"left,right,similarity\n0,1,1.0\n0,2,0.5\n",
        [
            "join a.sets -t 0.5 --pairs pairs.csv",
            "evaluate pairs.csv --truth pairs.csv",
            "evaluate pairs.csv --input a.sets -t 0.5",
        ],
        capfd,
    )
    assert any(outputs)
    for out in outputs:
        assert set(out.splitlines()[1:]) <= {"0\t1\t1.0", "0\t2\t0.5", "1\t2\t0.5"}
    outputs = fuzz(
        "a.toml",
        b"threshold = 0.5\nseed = 1\n[join]\nrecall = 0.9\nsort = true\n",
        ["join a.sets --config a.toml"],
        capfd,
    )
    assert outputs
    for out in outputs:
        assert out.startswith("left\tright\tsimilarity\n")
