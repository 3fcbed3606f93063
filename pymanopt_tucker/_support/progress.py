"""One line of progress, for long work that someone is watching."""

import sys
import time

_QUIET_SECONDS = 2.0  # work that ends sooner shows nothing
_REFRESH_SECONDS = 0.2


class Progress:
    """Rewrites a line on standard error in a terminal or a notebook, and is silent elsewhere.

    Args:
        activity: The word with which the line begins.
    """

    def __init__(self, activity: str = "Fitting") -> None:
        self._activity = activity
        self._start = time.monotonic()
        self._due = self._start + _QUIET_SECONDS if _is_watched() else float("inf")
        self._width = 0

    def show(self, text: str) -> None:
        if (now := time.monotonic()) >= self._due:
            line = f"{self._activity}, {now - self._start:.0f} s: {text}"
            self._due, self._width = now + _REFRESH_SECONDS, max(self._width, len(line))
            print("\r" + line.ljust(self._width), end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._width:
            print("\r" + " " * self._width + "\r", end="", file=sys.stderr, flush=True)


def _is_watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or getattr(sys.stderr, "isatty", bool)()
