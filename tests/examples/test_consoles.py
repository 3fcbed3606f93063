"""The examples and the package print on a console that is not UTF-8."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import pymanopt_tucker as pt

EXAMPLES = Path(__file__).parents[2] / "examples"
# These print through `tables.report`, which also writes their tables into the manual.
REPORTED = {
    "default_calls",
    "high_order",
    "libraries",
    "optimizers",
    "real_data",
    "scale",
    "speed",
    "workloads",
}

PRINTING = """
import compare_optimizers, pymanopt_tucker as pt
from benchmarks.tables import report

compare_optimizers.regression(size=8, rank=2)
manifold = pt.FixedRankTucker((6, 5, 4), 2, rng=0)
print(manifold, pt.decompose(manifold.random_point().to_dense()))
report(["shape"], [["6 \\N{MULTIPLICATION SIGN} 5\\N{SUPERSCRIPT FOUR}"]], None)
"""


def texts_beyond_ascii(path):
    """Return those strings of a module that could be printed, and are not ASCII."""
    source = path.read_text(encoding="utf-8")
    module = ast.parse(source)
    docstrings = [node.value for node in ast.walk(module) if isinstance(node, ast.Expr)]
    if "__doc__" in source:  # it is the script's help
        docstrings.remove(module.body[0].value)
    constants = [node for node in ast.walk(module) if isinstance(node, ast.Constant)]
    return [n.value for n in constants if not str(n.value).isascii() and n not in docstrings]


def test_all_that_can_be_printed_is_ascii():
    scripts = [path for path in EXAMPLES.rglob("*.py") if path.stem not in REPORTED]
    paths = [*scripts, *Path(pt.__file__).parent.rglob("*.py")]
    assert {path.name: texts for path in paths if (texts := texts_beyond_ascii(path))} == {}


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_comparison_a_fit_and_a_benchmarks_table_print(encoding, tmp_path):
    pytest.importorskip("matplotlib")
    pytest.importorskip("tensorly")
    folders = os.pathsep.join([str(EXAMPLES), *sys.path])
    environment = os.environ | {"PYTHONIOENCODING": encoding, "PYTHONPATH": folders}
    command = [sys.executable, "-c", PRINTING]
    run = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stderr
    assert b"8x8x8" in run.stdout and b"6x5x4" in run.stdout and b"| 6 " in run.stdout
