"""Runs as curves against iterations and time."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.arrays import Array
from .._support.extras import import_extra
from .._support.inputs import one_of
from .recording import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MARKERS = 40


def plot_runs(runs: Mapping[str, Run], quantity: str | None, axes: Any) -> "Figure":
    label, curves = _curves(runs, quantity)
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        _, axes = pyplot.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
    if np.size(axes) != 2:
        raise ValueError(f"axes must be two Matplotlib axes, but there are {np.size(axes)}.")
    by_iteration, by_time = np.ravel(axes)
    for (name, run), curve, marker in zip(runs.items(), curves, cycle("os^Dv<>")):
        every = 1 + len(curve) // _MOST_MARKERS
        style = {"label": str(name), "marker": marker, "markersize": 3.5, "markevery": every}
        by_iteration.plot(curve, **style)
        by_time.plot(run.times, curve, **style)
    for panel, title in [(by_iteration, "iteration"), (by_time, "seconds")]:
        panel.set_xlabel(title)
        panel.grid(alpha=0.3)
        if any((curve > 0).any() for curve in curves):
            panel.set_yscale("log", nonpositive="mask")
    by_iteration.locator_params(axis="x", integer=True)
    by_iteration.set_ylabel(label)
    by_time.legend()
    return by_time.figure


def _curves(runs: Mapping[str, Run], quantity: str | None) -> tuple[str, list[Array]]:
    has_errors = not any(np.isnan(run.errors[0]) for run in runs.values())
    if quantity is None:
        quantity = "error" if has_errors else "cost"
    if one_of(quantity, "quantity", ("error", "cost")) == "error":
        if not has_errors:
            raise ValueError("There are no errors to plot: pass truth to compare.")
        return "relative error", [run.errors for run in runs.values()]
    # Costs that level off, or are negative, show nothing on a logarithmic axis.
    lowest = min(np.nanmin(run.costs) for run in runs.values())
    return "cost above the lowest found", [run.costs - lowest for run in runs.values()]
