"""What `study` returns: its trials, their table and their plots."""

import re
from decimal import Decimal
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._support.arrays import Array
from .._support.extras import import_extra
from .comparison import Comparison, text_table
from .plots import plot_medians, plot_profile, plot_shares
from .runs import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("repeat", "optimizer", "solved", "seconds", "iterations", "error", "failure")
RESERVED_NAMES = (*_COLUMNS, "rng", "axes")


class Trial(NamedTuple):
    """One comparison of a study, with the setting and the repeat that its problem was drawn for."""

    setting: dict[str, Any]
    repeat: int
    comparison: Comparison


class Study:
    """The comparisons of a study. It prints as a table of the share solved and the median time.

    The methods that take a `**setting` look only at the comparisons with those values of the grid,
    and pool all the values of the names that are left out.

    Attributes:
        target: The error at which a problem counts as solved.
    """

    def __init__(
        self, grid: dict[str, list[Any]], names: list[str], trials: list[Trial], target: float
    ) -> None:
        self._grid, self._names, self.target = grid, names, target
        self._trials = sorted(trials, key=lambda trial: self._positions(trial.setting))

    def __repr__(self) -> str:
        groups: dict[tuple[int, ...], list[Trial]] = {}
        for trial in self._trials:
            groups.setdefault(self._positions(trial.setting), []).append(trial)
        rows = groups.values()
        columns = [(name, [_short(row[0].setting[name]) for row in rows]) for name in self._grid]
        columns.append(("problems", [str(len(row)) for row in rows]))
        for name in self._names:
            cells = [self._cell([trial.comparison[name] for trial in row]) for row in rows]
            columns.append((str(name), cells))
        caption = f"The share solved to {self.target:g}, and the median time of the solved runs:"
        return f"{caption}\n{text_table(columns)}"

    def comparisons(self, /, **setting: Any) -> list[Comparison]:
        """Return what `compare` would for each problem at a setting, with every iterate."""
        return [trial.comparison for trial in self._matching(setting)]

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each run.

        Its columns are the grid's names, `repeat`, `optimizer`, `solved`, `seconds`, `iterations`,
        `error` and `failure`. The seconds and the iterations are those until the problem was
        solved, or those of the whole run if it was not. The error is that of the last iterate.
        """
        rows = []
        for setting, repeat, comparison in self._trials:
            for name, run in comparison.items():
                if solved := run.solves(self.target):
                    first = np.argmax(run.errors <= self.target)
                    effort = run.times[first], run.iterations[first]
                else:
                    effort = run.result.time, run.iterations[-1]
                outcome = solved, *effort, run.errors[-1], run.failure
                rows.append((*setting.values(), repeat, name, *outcome))
        return import_extra("pandas", "pandas").DataFrame(rows, columns=[*self._grid, *_COLUMNS])

    def plot(self, /, *, axes: Any = None, **setting: Any) -> "Figure":
        """Plot each optimizer's median error against iterations and against time.

        A band holds the middle half of the runs. A cross marks the end of each unsolved run.

        Args:
            axes: Two Matplotlib axes to draw on, in place of a new figure.
            **setting: The values of the grid to show.

        Returns:
            The Matplotlib figure.
        """
        runs = self._runs_to_plot(setting)
        error_name = self.comparisons(**setting)[0].error_name
        return plot_medians(runs, self.target, error_name, self._title(setting), axes)

    def plot_phase(self, /, x: str, y: str, *, axes: Any = None, **setting: Any) -> "Figure":
        """Plot the share of problems solved over two of the grid's names, in a panel per optimizer.

        Args:
            x: The name whose values run across.
            y: The name whose values run up.
            axes: One Matplotlib axes for each optimizer, in place of a new figure.
            **setting: Values for the grid's other names.

        Returns:
            The Matplotlib figure.
        """
        if len({x, y} & (set(self._grid) - set(setting))) != 2:
            raise ValueError(
                f"x and y must be two of the grid's names {list(self._grid)} that are given no "
                f"value, but are {x!r} and {y!r}."
            )
        self._runs_to_plot(setting)  # which refuses a setting with no runs
        across, up = self._grid[x], self._grid[y]
        shares = {name: np.full((len(up), len(across)), np.nan) for name in self._names}
        for row, column in np.ndindex(len(up), len(across)):
            if cell := self.comparisons(**setting, **{x: across[column], y: up[row]}):
                for name, table in shares.items():
                    table[row, column] = np.mean([runs[name].solves(self.target) for runs in cell])
        ticks = {name: [_short(value) for value in self._grid[name]] for name in (x, y)}
        return plot_shares(shares, ticks, self.target, self._title(setting, shown=(x, y)), axes)

    def plot_profile(self, /, *, axes: Any = None, **setting: Any) -> "Figure":
        """Plot the performance profile of Dolan and Moré (Mathematical Programming, 2002).

        At each factor, a curve gives the share of the problems that its optimizer solved within
        that factor of the fastest optimizer's time. It ends at the share that was solved at all.

        Args:
            axes: A Matplotlib axes to draw on, in place of a new figure.
            **setting: The values of the grid to show.

        Returns:
            The Matplotlib figure.
        """
        by_name = self._runs_to_plot(setting)
        seconds = {name: self._seconds_to_solve(runs) for name, runs in by_name.items()}
        return plot_profile(seconds, self.target, self._title(setting), axes)

    def _seconds_to_solve(self, runs: list[Run]) -> Array:
        """Return each run's time to the target, which is infinite for an unsolved run."""
        target = self.target
        return np.array([run.time_to(target) if run.solves(target) else np.inf for run in runs])

    def _cell(self, runs: list[Run]) -> str:
        """Return the table's entry for the runs of one optimizer at one setting."""
        seconds = [time for time in self._seconds_to_solve(runs) if time < np.inf]
        median = f"{_two_digits(float(np.median(seconds)))} s" if seconds else "-"
        cell = f"{len(seconds) / len(runs):4.0%} {median:>8}"
        failures = sum(run.failure is not None for run in runs)
        return f"({failures} failed) {cell}" if failures else cell

    def _positions(self, setting: dict[str, Any]) -> tuple[int, ...]:
        """Return where each value of a setting stands in the grid, which has to hold it."""
        positions = []
        for name, value in setting.items():
            if name not in self._grid:
                raise ValueError(f"The grid has no {name!r}. Its names are {list(self._grid)}.")
            labels = [label_of(each) for each in self._grid[name]]
            if label_of(value) not in labels:
                raise ValueError(f"The grid has no {name}={value!r}, only {', '.join(labels)}.")
            positions.append(labels.index(label_of(value)))
        return tuple(positions)

    def _matching(self, setting: dict[str, Any]) -> list[Trial]:
        self._positions(setting)  # which refuses what the grid lacks
        wanted = {name: label_of(value) for name, value in setting.items()}
        return [
            trial
            for trial in self._trials
            if all(label_of(trial.setting[name]) == label for name, label in wanted.items())
        ]

    def _runs_to_plot(self, setting: dict[str, Any]) -> dict[str, list[Run]]:
        if not (comparisons := self.comparisons(**setting)):
            raise ValueError("There is nothing to plot: the study ended before it came to this.")
        return {name: [comparison[name] for comparison in comparisons] for name in self._names}

    def _title(self, setting: dict[str, Any], shown: tuple[str, ...] = ()) -> str:
        """Return a title that gives the setting, and says which of the grid's names are pooled."""
        free = [name for name in self._grid if name not in (*setting, *shown)]
        pooled = [name for name in free if len(self._grid[name]) > 1]
        fixed = setting | {name: self._grid[name][0] for name in free if name not in pooled}
        parts = [describe(fixed), f"pooled over {' and '.join(pooled)}" if pooled else ""]
        return "; ".join(filter(None, parts))


def label_of(value: Any) -> str:
    """Return the text by which a value of a grid is known, the same in every process.

    Equal numbers read alike whatever their type. Floats keep twelve digits, so that the 0.3 of a
    user finds the 0.30000000000000004 of `numpy.arange`.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, tuple | list):
        return f"({', '.join(map(label_of, value))})"
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{float(value):.12g}"
    text = str(getattr(value, "__name__", value))
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)  # an address differs from run to run


def describe(setting: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {_short(value)}" for name, value in setting.items())


def _two_digits(value: float) -> str:
    """Return a number with two significant digits, and no exponent."""
    return format(Decimal(f"{value:.1e}"), "f")


def _short(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float) else label_of(value)
