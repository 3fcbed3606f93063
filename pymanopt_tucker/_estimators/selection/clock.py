"""The passing of time in a fit: the line of progress, and `max_time`."""

import time

from ..._solver.stopping import Stop
from ..._support.progress import Progress


class OutOfTime(Exception):
    """Raised inside a fit whose `max_time` has passed."""


class Clock:
    """It is told of every step of a solver, so that neither progress nor the limit waits long.

    Attributes:
        status: What the line of progress says.
        out_of_time: The verdict on a fit that the limit has ended.
    """

    def __init__(self, max_time: float | None) -> None:
        self._progress, self.status = Progress(), "the first model"
        self._deadline = time.monotonic() + (float("inf") if max_time is None else max_time)
        advice = f"The fit was ended by max_time={max_time}, and is the best one so far."
        self.out_of_time = Stop("it ran out of time", converged=False, advice=advice)

    @property
    def has_run_out(self) -> bool:
        return time.monotonic() > self._deadline

    def tick(self, may_end: bool = True) -> None:
        """Show the status, and raise `OutOfTime` if the limit has passed and the fit may end."""
        self._progress.show(self.status)
        if may_end and self.has_run_out:
            raise OutOfTime

    def clear(self) -> None:
        self._progress.clear()
