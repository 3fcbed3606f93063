"""Time pymanopt-tucker beside its rivals, and print the tables of docs/benchmarks.md.

    python examples/benchmarks/speed.py                            # all but `huge`
    python examples/benchmarks/speed.py defaults optimizers        # some of them
    python examples/benchmarks/speed.py huge                       # 10⁸ entries, in 9 GB
    python examples/benchmarks/speed.py --write docs/benchmarks.md # and put them in the page

It needs the extra `benchmarks`, and an idle machine. That page describes the method.
"""

import argparse
import os
from importlib.metadata import version
from pathlib import Path

import default_calls
import high_order
import libraries
import optimizers
import scale
from tables import report

TABLES = {
    "defaults": (default_calls.HEADINGS, default_calls.rows),
    "libraries": (libraries.HEADINGS, libraries.rows),
    "optimizers": (optimizers.HEADINGS, optimizers.rows),
    "own-costs": (optimizers.OWN_COST_HEADINGS, optimizers.own_cost_rows),
    "trains": (high_order.HEADINGS, high_order.rows),
    "large": (scale.LARGE_HEADINGS, scale.large_rows),
    "huge": (scale.HUGE_HEADINGS, scale.huge_rows),
    "complex": (scale.COMPLEX_HEADINGS, scale.complex_rows),
    "overheads": (scale.OVERHEAD_HEADINGS, scale.overhead_rows),
}
PACKAGES = ("numpy", "scipy", "numba", "pymanopt", "tensorly", "pyttb", "scikit-learn", "teneva")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(TABLES)}")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="replace the tables of PAGE")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in TABLES]:
        parser.error(f"unknown table {unknown[0]!r}: choose from {', '.join(TABLES)}")
    if arguments.write and not arguments.write.is_file():
        parser.error(f"there is no file {arguments.write}")

    print(f"{os.cpu_count()} cores;", ", ".join(f"{name} {version(name)}" for name in PACKAGES))
    for name in arguments.names or [name for name in TABLES if name != "huge"]:
        headings, rows = TABLES[name]
        report(headings, rows(), arguments.write)


if __name__ == "__main__":
    main()
