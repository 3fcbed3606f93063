"""The command line, tables and figures that the experiments share."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def command_line(description: str | None, *, repetitions: int = 3) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--repetitions",
        type=positive_integer,
        default=repetitions,
        help="how often to draw each problem (default: %(default)s; the paper's simulations: 50)",
    )
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    parser.add_argument("--output", type=Path, default="figures", help="default: %(default)s")
    parser.add_argument("--miniature", action="store_true", help="small sizes, for a quick try")
    return parser


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive integer, but is {text!r}")
    return int(text)


def print_table(title: str, rows: Sequence[dict[str, Any]]) -> None:
    """A Markdown table, with the first row's keys as headings."""
    columns = [[heading, *(str(row[heading]) for row in rows)] for heading in rows[0]]
    widths = [max(map(len, column)) for column in columns]
    lines = [" | ".join(map(str.ljust, cells, widths)) for cells in zip(*columns)]
    lines.insert(1, " | ".join("-" * width for width in widths))
    print(f"\n{title}\n", *(f"| {line} |" for line in lines), sep="\n", flush=True)


def median(values: Sequence[float], style: str = "g") -> str:
    """The median as text, where infinity stands for a target that was not reached."""
    middle = np.median(values)
    return format(middle, style) if np.isfinite(middle) else "-"


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5 * columns, 3.6 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in axes.flat:
        panel.grid(alpha=0.3)
    return figure, axes


def draw_histories(panel: Any, histories: Sequence[np.ndarray], label: str, color: str) -> None:
    """One curve of errors per repetition."""
    for number, errors in enumerate(histories):
        panel.semilogy(errors, ".-", color=color, alpha=0.6, label=None if number else label)
    panel.set(xlabel="iteration", ylabel="relative error")
    panel.locator_params(axis="x", integer=True)
    panel.legend()


def save(figure: Figure, options: argparse.Namespace, name: str) -> None:
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / f"paper_{name}.png"
    figure.savefig(path, dpi=110)
    print(f"\nSaved {path}")
