"""A job imports only the formats, measures and methods that it uses."""

import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import lshjoin

SCRIPT = """
import sys
from lshjoin.cli.main import run_command
assert run_command(sys.argv[1:]) == 0
print(*sys.modules)
"""
OTHER_ROUTES = ("stores.shards", "stores.index", "clustering", "reviewing", "pruning", "methods.hashing")


@pytest.mark.parametrize(
    ("options", "used", "unused"),
    [
        (
            "sample.sets -t 0.8",
            ["io.formats.sets", "measures.sets", "methods.tokens.set_scan"],
            ["io.formats.jsonl", "measures.cosine", "measures.strings", "methods.vectors", "methods.strings"],
        ),
        (
            "products.csv -m levenshtein -t 0.8",
            ["io.formats.delimited", "measures.strings", "methods.strings"],
            ["io.formats.sets", "measures.distances", "methods.tokens", "methods.fields"],
        ),
    ],
)
def test_a_tiny_join_leaves_the_rest_unimported(tmp_path, options, used, unused):
    command = [sys.executable, "-c", SCRIPT, "join", *options.split(), "-q", "-o", str(tmp_path / "a.tsv")]
    for _ in range(2):  # The first run may have to compile.
        printed = subprocess.check_output(command, cwd=Path(__file__).parents[1] / "datasets", text=True)
    assert "numba" not in printed.split()
    modules = {name.removeprefix("lshjoin.") for name in printed.split() if name.startswith("lshjoin.")}
    assert modules.issuperset(used) and modules.isdisjoint([*unused, *OTHER_ROUTES])


def test_no_module_hides_a_public_name():
    """Importing a module binds its name in the package, and would replace a function of that name."""
    assert {module.name for module in pkgutil.iter_modules(lshjoin.__path__)}.isdisjoint(lshjoin.__all__)
