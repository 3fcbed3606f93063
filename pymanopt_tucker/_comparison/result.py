"""What `compare` returns."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from .plot import plot_runs
from .recording import Run
from .table import table_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Mapping[str, Run]):
    """The runs of several optimizers, by name. It prints as a table."""

    def __init__(self, runs: Mapping[str, Run]) -> None:
        self._runs = dict(runs)

    def __getitem__(self, name: str) -> Run:
        return self._runs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def __repr__(self) -> str:
        return table_of(self)

    def plot(self, *, quantity: str | None = None, axes: Any = None) -> "Figure":
        """Plot the runs against iterations and against time.

        Args:
            quantity: `"error"` or `"cost"`. The default is the error, if `truth` was given.
            axes: Two Matplotlib axes to draw on, in place of a new figure.

        Returns:
            The Matplotlib figure.
        """
        return plot_runs(self, quantity, axes)
