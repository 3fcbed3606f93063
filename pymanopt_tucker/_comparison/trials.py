"""What `study` returns: its trials, their table and their plots."""

import re
from decimal import Decimal
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._support.arrays import Array
from .._support.extras import import_extra
from .._support.inputs import one_of
from .comparison import Comparison, curves_of, text_table
from .plots import History, plot_against, plot_medians, plot_profile, plot_shares
from .runs import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The numerical columns of `to_frame()`, and what a plot calls them.
_MEASURES = {
    "seconds": "time",
    "iterations": "iterations",
    "error": "final error",
    "cost_evaluations": "cost evaluations",
    "gradient_evaluations": "gradient evaluations",
    "hessian_evaluations": "Hessian products",
}
_COLUMNS = (
    *("repeat", "optimizer", "solved", "seconds", "iterations", "error", "failure"),
    *("cost_evaluations", "gradient_evaluations", "hessian_evaluations"),
)
RESERVED_NAMES = (*_COLUMNS, "rng", "axes")


class Trial(NamedTuple):
    """One comparison of a study, with the setting and the repeat that its problem was drawn for."""

    setting: dict[str, Any]
    repeat: int
    comparison: Comparison


class Study:
    """The comparisons of a study. It prints as a table with a row for each setting.

    The methods that take a `**setting` look only at the comparisons with those values of the grid,
    and pool all the values of the names that are left out.

    Attributes:
        target: The error at which a problem counts as solved, or `None`.
    """

    def __init__(
        self,
        grid: dict[str, list[Any]],
        names: list[str],
        trials: list[Trial],
        target: float | None,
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
            cells = [self._cell(name, [trial.comparison for trial in row]) for row in rows]
            columns.append((str(name), cells))
        caption = "The medians of the final error, the iterations and the time:"
        if self.target is not None:
            caption = (
                f"The share solved to {self.target:g}, and the median time of the solved runs:"
            )
        return f"{caption}\n{text_table(columns)}"

    def comparisons(self, /, **setting: Any) -> list[Comparison]:
        """Return what `compare` would for each problem at a setting, with every iterate."""
        return [trial.comparison for trial in self._matching(setting)]

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each run.

        Its columns are the grid's names, `repeat`, `optimizer`, `solved`, `seconds`, `iterations`,
        `error`, `failure`, `cost_evaluations`, `gradient_evaluations` and `hessian_evaluations`.
        The work is that until the problem was solved, or that of the whole run if it was not. The
        error is that of the last iterate. With no target there is no `solved`.
        """
        rows = [
            setting | {"repeat": repeat, "optimizer": name} | self._outcome(run)
            for setting, repeat, comparison in self._trials
            for name, run in comparison.items()
        ]
        columns = [name for name in _COLUMNS if name != "solved" or self.target is not None]
        return import_extra("pandas", "pandas").DataFrame(rows, columns=[*self._grid, *columns])

    def plot(self, /, *, quantity: str | None = None, axes: Any = None, **setting: Any) -> "Figure":
        """Plot each optimizer's median error against iterations and against time.

        A band holds the middle half of the runs. A cross marks the end of each unsolved run.

        Args:
            quantity: `"cost"` or `"gradient_norm"`, to plot in place of the `"error"`.
            axes: Two Matplotlib axes to draw on, in place of a new figure.
            **setting: The values of the grid to show.

        Returns:
            The Matplotlib figure.
        """
        histories: dict[str, list[History]] = {name: [] for name in self._names}
        for comparison in self._to_plot(setting):
            curves, label = curves_of(comparison, quantity)
            for (name, run), curve in zip(comparison.items(), curves):
                histories[name].append(History(run, curve, self._has_succeeded(run)))
        goal = self.target if quantity in (None, "error") else None
        has_target = self.target is not None
        return plot_medians(histories, label, goal, has_target, self._title(setting), axes)

    def plot_against(
        self, /, x: str, quantity: str, *, axes: Any = None, **setting: Any
    ) -> "Figure":
        """Plot a quantity against one of the grid's names, with a line for each optimizer.

        Args:
            x: The name whose values run across.
            quantity: `"solved"` for the share solved. Or a numerical column of `to_frame()`, for
                its median over all runs, in a band that holds their middle half.
            axes: A Matplotlib axes to draw on, in place of a new figure.
            **setting: Values for the grid's other names.

        Returns:
            The Matplotlib figure.
        """
        if x not in self._grid or x in setting:
            raise ValueError(
                f"x must be one of the grid's names {list(self._grid)} that is given no value, "
                f"but is {x!r}."
            )
        is_share = one_of(quantity, "quantity", ("solved", *_MEASURES)) == "solved"
        error_name = self._to_plot(setting)[0].error_name
        if is_share:
            label = self._share_label()
        else:
            labels = _MEASURES | {"seconds": "seconds", "error": f"final {error_name}"}
            label = f"{labels[quantity]} (median)"
        values = [value for value in self._grid[x] if self._matching(setting | {x: value})]
        groups = [self.comparisons(**setting, **{x: value}) for value in values]
        samples = {
            name: [self._column(quantity, name, runs) for runs in groups] for name in self._names
        }
        ticks = {_short(value): value for value in values}
        title = self._title(setting, shown=(x,))
        return plot_against(samples, ticks, (x, label), is_share, title, axes)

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
        label = self._share_label()
        self._to_plot(setting)  # which refuses a setting with no runs
        across, up = self._grid[x], self._grid[y]
        shares = {name: np.full((len(up), len(across)), np.nan) for name in self._names}
        for row, column in np.ndindex(len(up), len(across)):
            if cell := self.comparisons(**setting, **{x: across[column], y: up[row]}):
                for name, table in shares.items():
                    table[row, column] = self._column("solved", name, cell).mean()
        ticks = {name: [_short(value) for value in self._grid[name]] for name in (x, y)}
        return plot_shares(shares, ticks, label, self._title(setting, shown=(x, y)), axes)

    def plot_profile(
        self, /, *, measure: str = "seconds", axes: Any = None, **setting: Any
    ) -> "Figure":
        """Plot the performance profile of Dolan and Moré (Mathematical Programming, 2002).

        At each factor, a curve gives the share of the problems that its optimizer solved within
        that factor of the fastest optimizer's time. It ends at the share that was solved at all.
        With no target, every run counts that raised no exception.

        Args:
            measure: A numerical column of `to_frame()`, to compare in place of the time.
            axes: A Matplotlib axes to draw on, in place of a new figure.
            **setting: The values of the grid to show.

        Returns:
            The Matplotlib figure.
        """
        one_of(measure, "measure", _MEASURES)
        comparisons, efforts = self._to_plot(setting), {}
        for name in self._names:
            counts = [self._has_succeeded(runs[name]) for runs in comparisons]
            efforts[name] = np.where(counts, self._column(measure, name, comparisons), np.inf)
        has_target = self.target is not None
        share = self._share_label() if has_target else "share of the problems"
        labels = f"{_MEASURES[measure]}, as a multiple of the best optimizer's", share
        return plot_profile(efforts, labels, has_target, self._title(setting), axes)

    def _has_succeeded(self, run: Run) -> bool:
        """Whether a run solved its problem, or with no target, came to its own end."""
        return run.failure is None if self.target is None else run.solves(self.target)

    def _outcome(self, run: Run) -> dict[str, Any]:
        """Return a run's part of its row in `to_frame()`."""
        seconds, iterations, evaluations = run.result.time, run.iterations[-1], run.evaluations
        if solved := self.target is not None and run.solves(self.target):
            first = np.argmax(run.errors <= self.target)
            seconds, iterations = run.times[first], run.iterations[first]
            evaluations = {kind: counts[first] for kind, counts in run.evaluations_so_far.items()}
        return {
            "solved": solved,
            "seconds": seconds,
            "iterations": iterations,
            "error": run.errors[-1],
            "failure": run.failure,
            **{f"{kind}_evaluations": count for kind, count in evaluations.items()},
        }

    def _column(self, column: str, name: str, comparisons: list[Comparison]) -> Array:
        """Return a column of `to_frame()` for one optimizer. An error of NaN counts as infinite."""
        values = np.array([self._outcome(runs[name])[column] for runs in comparisons], float)
        return np.where(np.isnan(values), np.inf, values)

    def _share_label(self) -> str:
        if self.target is None:
            raise ValueError("This study has no target, so no share of its problems is solved.")
        return f"share solved to {self.target:g}"

    def _cell(self, name: str, comparisons: list[Comparison]) -> str:
        """Return the table's entry for the runs of one optimizer at one setting."""
        solved, seconds, iterations, errors = (
            self._column(column, name, comparisons)
            for column in ("solved", "seconds", "iterations", "error")
        )
        if self.target is None:
            time = _median_time(seconds)
            cell = f"{np.median(errors):.2e} {np.median(iterations):5g} {time:>8}"
        else:
            cell = f"{solved.mean():4.0%} {_median_time(seconds[solved > 0]):>8}"
        failures = sum(runs[name].failure is not None for runs in comparisons)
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

    def _to_plot(self, setting: dict[str, Any]) -> list[Comparison]:
        if not (comparisons := self.comparisons(**setting)):
            raise ValueError("There is nothing to plot: the study ended before it came to this.")
        return comparisons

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


def _median_time(seconds: Array) -> str:
    """Return the median with two significant digits and no exponent, or a dash if there is none."""
    return f"{Decimal(f'{np.median(seconds):.1e}'):f} s" if len(seconds) else "-"


def _short(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float) else label_of(value)
