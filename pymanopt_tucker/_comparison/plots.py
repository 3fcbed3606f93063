"""The plots of comparisons and of studies.

They are meant for print. Optimizers differ in their marker, their dashes and the lightness of their
colour, so a grey copy loses nothing. The hues are from Paul Tol's schemes for colour-blind readers.
"""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.arrays import EPSILON, Array
from .._support.extras import import_extra
from .runs import Run

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The lists have different lengths, so that a long field repeats no combination.
_COLOURS = ("#000000", "#BB5566", "#DDAA33", "#004488", "#44AA99", "#882255", "#88CCEE", "#117733")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>"
_MOST_MARKERS = 15  # on one curve
_CURVE_SAMPLES = 400  # the places at which a median is taken
_ZERO = EPSILON / 10  # where an error of exactly zero is drawn on a logarithmic axis
_HEADROOM = 1e3  # over the highest start, where the axis ends if a run diverges
_PANELS_IN_A_ROW = 4
_PANEL_CHARACTERS = 26  # how many fit side by side under a panel of a phase plot
_MOST_LABELLED_COLUMNS = 8  # of a phase plot, beyond which numbers do not fit in the cells


def plot_runs(
    runs: Mapping[str, Run], curves: Sequence[Array], quantity: str, axes: Any
) -> "Figure":
    """Draw one curve for each run, against iterations and against time."""
    panels = _convergence_panels(axes, quantity)
    ceiling = _ceiling(curves)
    for number, ((name, run), curve) in enumerate(zip(runs.items(), curves)):
        label = f"{name} (failed)" if run.failure else name
        style = _style(number, label, markevery=ceil(len(curve) / _MOST_MARKERS))
        for panel, effort in zip(panels, (run.iterations, run.times)):
            panel.plot(effort, np.minimum(curve, ceiling), **style)
    if any((curve > 0).any() for curve in curves):
        for panel in panels:
            panel.set_yscale("log", nonpositive="mask")
            panel.set_ylim(top=min(panel.get_ylim()[1], ceiling))
    _add_legend(panels[1], panels[1].lines[-len(runs) :])
    return panels[1].figure


def plot_medians(
    runs: Mapping[str, Sequence[Run]], target: float, error_name: str, title: str, axes: Any
) -> "Figure":
    """Draw each optimizer's median error and its quartiles, and a cross where a run gave up.

    The median alone would hide that up to half of the runs were unsolved, so the legend counts
    them. Runs end at the target, and so does the vertical axis.
    """
    panels, lines = _convergence_panels(axes, error_name, height=4), []
    ceiling = _ceiling([run.errors for group in runs.values() for run in group])
    for number, (name, group) in enumerate(runs.items()):
        unsolved = [run for run in group if not run.solves(target)]
        label = f"{name} ({len(group) - len(unsolved)} of {len(group)} solved)"
        for panel, effort in zip(panels, ("iterations", "times")):
            places, quartiles = _quartiles(group, effort)
            lower, median, upper = np.minimum(quartiles, ceiling)
            # The median is drawn until it reaches the target, and the band until all of it has.
            shown, banded = _until(median, target), _until(upper, target)
            style = _style(number, label, markevery=ceil(shown.stop / _MOST_MARKERS))
            (line,) = panel.plot(places[shown], median[shown], **style)
            colour = style["color"]
            band = places[banded], lower[banded], upper[banded]
            panel.fill_between(*band, color=colour, alpha=0.18, linewidth=0)
            ends = [getattr(run, effort)[-1] for run in unsolved]
            errors = np.fmin([run.errors[-1] for run in unsolved], ceiling)
            panel.scatter(ends, errors, marker="x", color=colour, s=25, zorder=3, clip_on=False)
        lines.append(line)
    for panel in panels:
        panel.set_yscale("log")
        panel.set_ylim(top=min(panel.get_ylim()[1], ceiling))
        if target > panel.get_ylim()[0]:
            panel.set_ylim(bottom=target)
    if any(not run.solves(target) for group in runs.values() for run in group):
        lines.append(panels[1].scatter([], [], marker="x", color="grey", label="an unsolved run"))
    if axes is None:  # a legend inside could hide a cross
        _add_legend(panels[1].figure, lines, loc="outside lower center", ncols=3, frameon=False)
    else:
        _add_legend(panels[1], lines)
    panels[0].set_title(_literal(title), loc="left", fontsize="medium")
    return panels[1].figure


def _ceiling(curves: Sequence[Array]) -> float:
    """Return the highest value to draw, so that a run that diverges does not flatten the others."""
    highest_start = max((curve[0] for curve in curves if curve[0] > 0), default=np.inf)
    return _HEADROOM * highest_start


def _quartiles(runs: Sequence[Run], effort: str) -> tuple[Array, Array]:
    """Return places along the iterations or the times, and the errors' three quartiles at each.

    A run is interpolated on the logarithmic scale, and keeps its last error after it has ended.
    An error that is not finite counts as the largest that the run had.
    """
    places = np.unique(np.concatenate([getattr(run, effort) for run in runs]))
    if len(places) > _CURVE_SAMPLES:
        places = np.quantile(places, np.linspace(0, 1, _CURVE_SAMPLES), method="nearest")
    curves = []
    for run in runs:
        is_finite = np.isfinite(run.errors)
        errors = np.where(is_finite, run.errors, run.errors[is_finite].max())
        curves.append(np.interp(places, getattr(run, effort), np.log(np.maximum(errors, _ZERO))))
    return places, np.exp(np.quantile(curves, [0.25, 0.5, 0.75], axis=0))


def _until(errors: Array, target: float) -> slice:
    """Return the part of a curve up to its first error within the target, or all of it."""
    reached = np.flatnonzero(errors <= target)
    return slice(reached[0] + 1 if len(reached) else len(errors))


def plot_shares(
    shares: Mapping[str, Array], ticks: dict[str, list[str]], target: float, title: str, axes: Any
) -> "Figure":
    """Draw each optimizer's table of shares as an image, white where all problems are solved.

    `ticks` has the labels across, then those up. A cell that was never run is hatched.
    """
    (x_name, across), (y_name, up) = ticks.items()
    columns = ceil(len(shares) / ceil(len(shares) / _PANELS_IN_A_ROW))
    rows = ceil(len(shares) / columns)
    panels = panels_for(axes, len(shares), (2.6 * columns + 1, 2.7 * rows), columns)
    for number, (panel, (name, table)) in enumerate(zip(panels, shares.items())):
        panel.patch.set(hatch="////", edgecolor="grey")
        image = panel.imshow(table, "gray", vmin=0, vmax=1, origin="lower", aspect="auto")
        panel.set(title=_literal(name), xlabel=_literal(x_name))
        is_crowded = sum(len(label) + 1 for label in across) > _PANEL_CHARACTERS
        panel.set_xticks(range(len(across)), map(_literal, across), rotation=90 * is_crowded)
        panel.set_yticks(range(len(up)), map(_literal, up))
        if number % columns == 0:
            panel.set_ylabel(_literal(y_name))
        if max(table.shape) <= _MOST_LABELLED_COLUMNS:
            for row, column in np.argwhere(np.isfinite(table)):
                share = table[row, column]
                colour = "black" if share > 0.5 else "white"
                text = f"{100 * share:.0f}"
                panel.text(column, row, text, color=colour, ha="center", va="center", size=8)
    figure = panels[0].figure
    figure.colorbar(image, ax=panels, label=f"share solved to {target:g}", format="{x:.0%}")
    if title and axes is None:
        figure.suptitle(_literal(title), fontsize="medium")
    return figure


def plot_profile(seconds: Mapping[str, Array], target: float, title: str, axes: Any) -> "Figure":
    """Draw the performance profile from each optimizer's times, infinite where it did not solve.

    Each time is divided by the least on its problem, and a curve is the distribution function of
    one optimizer's ratios. The axis runs on past the largest ratio, so that the level at which each
    curve ends can be read.
    """
    (panel,) = panels_for(axes, 1, (5.5, 3.8))
    times = np.array(list(seconds.values()))
    fastest = times.min(axis=0)
    with np.errstate(all="ignore"):
        ratios = np.where(times == fastest, 1, times / fastest)  # a solved start takes no time
    ratios[np.isinf(times)] = np.inf
    right_edge = 2 * ratios[np.isfinite(ratios)].max(initial=1)
    lines = []
    for number, (name, own) in enumerate(zip(seconds, ratios)):
        factors = np.unique([1, *own[np.isfinite(own)], right_edge])
        shares = np.mean(own <= factors[:, None], axis=1)
        label = f"{name} ({np.isfinite(own).sum()} of {len(own)} solved)"
        style = _style(number, label, markevery=ceil(len(factors) / _MOST_MARKERS))
        lines += panel.plot(factors, shares, drawstyle="steps-post", **style)
    panel.set_xscale("log", base=2)
    panel.xaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_major_formatter("{x:.0%}")
    panel.set(xlim=(0.97, right_edge), ylim=(-0.02, 1.02))
    panel.set_xlabel("time, as a multiple of the fastest optimizer's")
    panel.set_ylabel(f"share solved to {target:g}")
    panel.set_title(_literal(title), loc="left", fontsize="medium")
    panel.grid(alpha=0.3)
    _add_legend(panel, lines)
    return panel.figure


def panels_for(axes: Any, count: int, size: tuple[float, float], columns: int = 1) -> list["Axes"]:
    """Return the user's axes if there are as many as are needed, or those of a new figure."""
    if axes is None:
        figure = import_extra("matplotlib.pyplot", "plot").figure(None, size, layout="constrained")
        return [figure.add_subplot(ceil(count / columns), columns, k + 1) for k in range(count)]
    if np.size(axes) != count:
        raise ValueError(f"axes must be {count} Matplotlib axes, but there are {np.size(axes)}.")
    return list(np.ravel(axes))


def _convergence_panels(axes: Any, quantity: str, height: float = 3.5) -> list["Axes"]:
    """Return two labelled panels, for a quantity against iterations and against time."""
    by_iteration, by_time = panels_for(axes, 2, (9, height), columns=2)
    if axes is None:
        by_time.sharey(by_iteration)
        by_time.tick_params(labelleft=False)
    by_iteration.set(xlabel="iteration", ylabel=quantity)
    by_iteration.locator_params(axis="x", integer=True)
    by_time.set_xlabel("seconds")
    for panel in by_iteration, by_time:
        panel.grid(alpha=0.3)
    return [by_iteration, by_time]


def _style(number: int, label: Any, markevery: int) -> dict[str, Any]:
    """Return the look of an optimizer's curve, which is the same in every plot."""
    return {
        "label": _literal(label),
        "color": _COLOURS[number % len(_COLOURS)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "markersize": 3.5,
        "markevery": markevery,
    }


def _add_legend(owner: "Axes | Figure", lines: Sequence["Artist"], **place: Any) -> None:
    # Left to itself, Matplotlib would drop a label that begins with an underscore.
    legend = owner.legend(lines, ["curve"] * len(lines), fontsize="small", handlelength=3, **place)
    for text, line in zip(legend.get_texts(), lines):
        text.set_text(line.get_label())


def _literal(text: Any) -> str:
    """Return a user's text in a form that Matplotlib does not read as mathematics."""
    return str(text).replace("$", r"\$")
