"""What `compare` returns: the runs by name, their table and their plot."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.arrays import Array
from .._support.extras import import_extra
from .._support.inputs import one_of
from .plots import plot_runs
from .runs import Run, excess_costs

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Mapping[str, Run]):
    """The runs of several optimizers on one problem, by name. It prints as a table.

    Attributes:
        error_name: What the runs' `errors` are, such as `"relative error"`.
    """

    def __init__(self, runs: Mapping[str, Run], error_name: str) -> None:
        self._runs, self.error_name = dict(runs), error_name

    def __getitem__(self, name: str) -> Run:
        return self._runs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def __repr__(self) -> str:
        runs = self.values()
        columns = {
            "optimizer": [str(name) for name in self],
            "iterations": [str(run.iterations[-1]) for run in runs],
            "seconds": [f"{run.result.time:.3f}" for run in runs],
            "cost": [f"{run.costs[-1]:.6e}" for run in runs],
            "error": [f"{run.errors[-1]:.2e}" for run in runs],
            "stopped because": [_reason(run) for run in runs],
        }
        if not self._has_errors:
            del columns["error"]
        return text_table(list(columns.items()), flush_left=("optimizer", "stopped because"))

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each iterate of each run.

        Its columns are `optimizer`, `iteration`, `seconds`, `cost`, `error` and `gradient_norm`.
        """
        rows = [
            (name, *row)
            for name, run in self.items()
            for row in zip(run.iterations, run.times, run.costs, run.errors, run.gradient_norms)
        ]
        columns = ["optimizer", "iteration", "seconds", "cost", "error", "gradient_norm"]
        return import_extra("pandas", "pandas").DataFrame(rows, columns=columns)

    def plot(self, *, quantity: str | None = None, axes: Any = None) -> "Figure":
        """Plot the runs against iterations and against time.

        Args:
            quantity: `"error"`, `"cost"` or `"gradient_norm"`. The default is the error if `truth`
                was given, and otherwise the cost.
            axes: Two Matplotlib axes to draw on, in place of a new figure.

        Returns:
            The Matplotlib figure.
        """
        return plot_runs(self, *curves_of(self, quantity), axes)

    @property
    def _has_errors(self) -> bool:
        return not any(np.isnan(run.errors[0]) for run in self.values())


def curves_of(comparison: Comparison, quantity: str | None) -> tuple[list[Array], str]:
    """Return each run's values of a quantity that `plot` takes, and the label for their axis."""
    if quantity is None:
        quantity = "error" if comparison._has_errors else "cost"
    quantity = one_of(quantity, "quantity", ("error", "cost", "gradient_norm"))
    if quantity == "gradient_norm":
        return [run.gradient_norms for run in comparison.values()], "gradient norm"
    if quantity == "cost":
        # Costs that level off, or are negative, show nothing on a logarithmic axis.
        return excess_costs(comparison), "cost above the lowest found"
    if not comparison._has_errors:
        raise ValueError("There are no errors to plot: pass truth to compare.")
    return [run.errors for run in comparison.values()], comparison.error_name


def text_table(columns: list[tuple[str, list[str]]], flush_left: Collection[str] = ()) -> str:
    """Return aligned text from the title and the cells of each column."""
    aligned = []
    for title, cells in columns:
        align = str.ljust if title in flush_left else str.rjust
        width = max(map(len, [title, *cells]))
        aligned.append([align(cell, width) for cell in [title, *cells]])
    return "\n".join("  ".join(row).rstrip() for row in zip(*aligned))


def _reason(run: Run) -> str:
    """Return why a run ended, in one line, without the counts that have columns of their own."""
    if run.failure:
        return "failed with " + " ".join(run.failure.split())
    reason = re.sub(r"^Terminated - | after \d.*$", "", str(run.result.stopping_criterion))
    return reason if getattr(run.result, "converged", True) else f"{reason} (not converged)"
