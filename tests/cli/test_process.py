"""Faults that only a real process can meet."""

import contextlib
import json
import os
import re
import resource
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest

import generate

COMMAND = [sys.executable, "-m", "lshjoin"]
ROOT = Path(__file__).parents[2]
PAIRS = f"left\tright\tsimilarity\n0\t1\t{2 / 3}\n"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.sets").write_text("a b\na b c\n")


def run(line, **settings):
    return subprocess.run([*COMMAND, *line.split()], capture_output=True, text=True, check=False, **settings)


def draft_sizes(process):
    """The files that a process is writing here, which may have no name."""
    with contextlib.suppress(OSError):
        for link in Path(f"/proc/{process}/fd").iterdir():
            if (
                link.readlink().parent == Path.cwd()
                and link.readlink().name[0] in "#."
                and "llvmlite" in Path(f"/proc/{process}/maps").read_text()
            ):
                yield link.stat().st_size


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
@pytest.mark.parametrize("phase", ["read", "join", "write"])
def test_a_signal_leaves_the_previous_output(phase, number, status):
    Path("out.parquet").write_text("before")
    if phase == "join":
        generate.write_parts(
            generate.zipf_parts(generate.Shape(50_000, 60, 0, 200, 0, planted=0)), Path("a.sets")
        )
    else:
        Path("a.sets").write_text("a b\n" * 70_000)
    os.mkfifo("pipe")
    line = (
        f"join {'pipe' if phase == 'read' else 'a.sets'} -t 0.6 -m cosine --exact --threads 2 -o out.parquet"
    )
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        [*COMMAND, *line.split()], stderr=subprocess.PIPE, text=True, preexec_fn=restore
    ) as process:
        if phase == "read":
            pipe = os.open("pipe", os.O_WRONLY)
        else:  # the draft is made when the search starts, and grows once pairs come
            least = 1 << 16 if phase == "write" else 0
            wait_for(lambda: any(size >= least for size in draft_sizes(process.pid)))
        process.send_signal(number)
        errors = process.communicate(timeout=100)[1]
    if phase == "read":
        os.close(pipe)
    assert (process.returncode, "Traceback" in errors) == (status, False)
    assert Path("out.parquet").read_text() == "before"
    assert ("2,449,965,000 pairs" in errors) == (phase == "write")
    assert not list(Path().glob(".out*"))


def test_a_closed_pipe_is_quiet():
    Path("a.sets").write_text("a b\n" * 3000)
    finished = shell("lshjoin join - -t 0.5 -q < a.sets | head -n 2")
    assert finished.returncode == 141
    assert (finished.stdout, finished.stderr) == ("left\tright\tsimilarity\n0\t1\t1.0\n", "")


@pytest.mark.parametrize("name", ["out.parquet", "out.csv"])
def test_a_full_disk_is_one_line_and_leaves_the_previous_output(name):
    run("join a.sets -t 0.5")  # so that nothing is left to compile
    Path("a.sets").write_text("a b\n" * 3000)
    Path(name).write_text("before")
    finished = run(
        f"join a.sets -t 0.5 -q -o {name}",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
    )
    assert (finished.returncode, finished.stderr.count("\n")) == (
        1,
        1,
    ) and f"{name}: cannot write" in finished.stderr
    assert (
        sorted(path.name for path in Path().iterdir()) == ["a.sets", name]
        and Path(name).read_text() == "before"
    )


def test_dedup_reads_a_pipe_twice():
    assert run("dedup - -t 0.5", input="a b\nx\na b c\n").stdout == "a b\nx\n"


def test_first_runs_at_once_in_a_bare_environment_and_then_a_damaged_cache(tmp_path):
    bare = {"LC_ALL": "C", "LSHJOIN_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}
    line = [*COMMAND, "join", "a.sets", "-t", "0.5"]
    processes = [
        subprocess.Popen(line, env=bare, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        for _ in range(2)
    ]
    outputs = [process.communicate() for process in processes]
    expected = f"left\tright\tsimilarity\n0\t1\t{2 / 3}\n"
    assert [out for out, _ in outputs] == [expected] * 2 and "compiling" in outputs[0][1] + outputs[1][1]
    assert "compiling" not in run("join a.sets -t 0.5", env=bare).stderr
    code = next((tmp_path / "cache").glob("_expand-*"))
    code.write_bytes(code.read_bytes()[:500] + bytes(2000) + code.read_bytes()[2500:])
    mended = run("join a.sets -t 0.5", env=bare)
    assert mended.stdout == expected and "compiling" in mended.stderr
    assert "compiling" not in run("join a.sets -t 0.5", env=bare).stderr


def test_a_read_only_install_is_never_written_to(tmp_path):
    """Root may write anywhere, so the files are compared as well as protected."""
    install = tmp_path / "site" / "lshjoin"
    shutil.copytree(ROOT / "lshjoin", install, ignore=shutil.ignore_patterns("__pycache__"))
    before = sorted(install.rglob("*"))
    subprocess.run(["chmod", "-R", "a-w", install], check=True)
    bare = {"PYTHONPATH": str(install.parent), "PYTHONDONTWRITEBYTECODE": "1", "TMPDIR": str(tmp_path)}
    unusable = dict.fromkeys(("LSHJOIN_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(tmp_path / "a.sets"))
    finished = run("join a.sets -t 0.5", env=bare | unusable)
    subprocess.run(["chmod", "-R", "u+w", install], check=True)
    assert finished.stdout.splitlines()[1:] == [f"0\t1\t{2 / 3}"] and sorted(install.rglob("*")) == before
    assert any(tmp_path.glob("lshjoin-cache-*/_expand-*"))


def test_help_and_completion_import_nothing_heavy():
    check = (
        "import sys; from lshjoin.cli.main import run_command; run_command(['join', '--help']); "
        "print(sorted({'numpy', 'numba', 'pyarrow', 'scipy'} & set(sys.modules)))"
    )
    assert subprocess.run(
        [sys.executable, "-c", check], capture_output=True, text=True, check=True
    ).stdout.endswith("[]\n")
    completing = {
        "_LSHJOIN_COMPLETE": "bash_complete",
        "COMP_WORDS": "lshjoin join --method cp",
        "COMP_CWORD": "3",
    }
    assert run("", env=os.environ | completing).stdout == "plain,cpsjoin\n"


def test_warmup_leaves_nothing_to_compile():
    assert "the kernels are ready" in run("warmup").stderr
    check = (
        "import write_kernels, sys; sys.modules['numba.core'] = None; print(write_kernels.listing(), end='')"
    )
    listing = subprocess.run(
        [sys.executable, "-c", check], cwd=ROOT / "scripts", capture_output=True, text=True
    )
    stored = (ROOT / "lshjoin/runtime/compiling/kernels.json").read_text()
    assert (listing.stderr, listing.stdout) == ("", stored), "run scripts/write_kernels.py"
    written = {
        f"{'.'.join(path.relative_to(ROOT).with_suffix('').parts)}:{part.split('(')[0]}"
        for path in (ROOT / "lshjoin").rglob("*.py")
        for part in path.read_text().split("@kernel\ndef ")[1:]
    }
    assert len(written) > 30 and written == set(json.loads(stored)["signatures"])


def test_other_processes_compile_ahead_and_end_with_the_run(tmp_path):
    def started(options):
        cold = os.environ | {"LSHJOIN_CACHE_DIR": tempfile.mkdtemp(dir=tmp_path)}
        line = [*COMMAND, "join", "a.sets", "-t", "0.5", "-q", *options.split()]
        process, cache = subprocess.Popen(line, env=cold), Path(cold["LSHJOIN_CACHE_DIR"])
        wait_for(lambda: any(cache.glob("_split_tokens-*")))
        return process, cache, psutil.Process(process.pid).children()

    for options in ("--threads 1", "--threads 2 --memory 1G"):
        process, _, children = started(options)
        process.kill(), process.wait()
        assert children == []
    process, cache, [child] = started("--threads 2")
    process.send_signal(signal.SIGSTOP)
    wait_for(lambda: any(path.stat().st_size for path in cache.glob("_verify-*")))
    process.kill(), process.wait()
    wait_for(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)


def shell(line):
    """Run a shell line in which `lshjoin` is the command under test."""
    script = f'set -o pipefail; lshjoin() {{ {shlex.join(COMMAND)} "$@"; }}; {line}'
    return subprocess.run(["bash", "-c", script], capture_output=True, text=True, timeout=200, check=False)


def is_one_error(finished, words):
    return finished.returncode == 1 and re.fullmatch(f"lshjoin: error: .*{words}.*\n", finished.stderr)


def test_standard_streams_are_appended_to():
    for name in ("all", "log"):
        Path(name).write_text("before\n")
    assert (
        shell("lshjoin join a.sets -t 0.5 -q -o /dev/stdout --report /dev/stderr >> all 2>> log").returncode
        == 0
    )
    assert Path("all").read_text() == f"before\n{PAIRS}"
    assert Path("log").read_text().startswith('before\n{\n  "')


def test_closed_standard_streams():
    finished = shell("lshjoin join a.sets -t 0.5 -q -o out.tsv >&-")
    assert (finished.returncode, finished.stderr, Path("out.tsv").read_text()) == (0, "", PAIRS)
    finished = shell("lshjoin join a.sets -t 0.5 2>&-")
    assert (finished.returncode, finished.stdout) == (0, PAIRS)
    assert is_one_error(shell("lshjoin join a.sets -t 0.5 >&-"), "standard output: is closed")
    assert is_one_error(shell("lshjoin info a.sets >&-"), "standard output: is closed")
    assert is_one_error(shell("lshjoin join a.sets -t 0.5 -o /dev/stdout >&-"), "not open for writing")


@pytest.mark.skipif(sys.platform != "linux", reason="It uses /dev/full.")
def test_text_for_a_full_disk_is_one_line():
    assert is_one_error(shell("lshjoin --help > /dev/full"), "No space left")


def test_a_report_does_not_replace_the_file_that_takes_the_rows():
    finished = shell("lshjoin join a.sets -t 0.5 --report out > out")
    assert finished.returncode == 2 and "also another output" in finished.stderr


@pytest.mark.parametrize("line", ["--help", "join --help", "info a.sets -q"])
def test_text_for_a_closed_pipe_ends_with_141(line):
    reading, writing = os.pipe()
    os.close(reading)
    finished = subprocess.run([*COMMAND, *line.split()], stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert (finished.returncode, finished.stderr) == (141, b"")


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems do not enforce every limit.")
@pytest.mark.parametrize("limit", ["-n 6", "-n 12", "-v 100000", "-v 400000", "-v 560000", "-v 800000"])
def test_a_limit_gives_the_result_or_one_line_that_names_it(limit):
    finished = shell(f"ulimit {limit}; lshjoin join a.sets -t 0.5 -q --work-dir work")
    assert (finished.returncode, finished.stdout) == (0, PAIRS) or is_one_error(finished, f"`ulimit {limit}`")
