"""Printing a Markdown table as its rows are measured, and putting it into a page of the manual."""

import re
import sys
from collections.abc import Iterable
from pathlib import Path


def report(headings: list[str], rows: Iterable[list[str]], page: Path | None) -> None:
    """Print a table. With a `page`, it also replaces the table there that has the same headings."""
    lines = [_line(headings), "|---" * len(headings) + "|"]
    old = re.compile(rf"^{re.escape(lines[0])}\n(\|.*\n)+", re.MULTILINE)
    if page and not old.search(page.read_text(encoding="utf-8")):
        raise ValueError(f"{page} has no table that begins with {lines[0]}")
    sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack the page's symbols
    print("", *lines, sep="\n")
    for row in rows:
        lines.append(_line(row))
        print(lines[-1], flush=True)
    if page:
        text = old.sub(lambda _: "\n".join(lines) + "\n", page.read_text(encoding="utf-8"))
        page.write_text(text, encoding="utf-8")


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"
