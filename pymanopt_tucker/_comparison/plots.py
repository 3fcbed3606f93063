"""The plots of comparisons and of studies.

They are meant for print. Optimizers differ in their marker, their dashes and the lightness of their
colour, so a grey copy loses nothing. The hues are from Paul Tol's schemes for colour-blind readers.
"""

from collections.abc import Mapping, Sequence
from math import ceil, isfinite
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._support.arrays import EPSILON, Array
from .._support.extras import import_extra
from .runs import Run

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

# The lists have different lengths, so that a long field repeats no combination.
_COLOURS = ("#000000", "#BB5566", "#DDAA33", "#004488", "#44AA99", "#882255", "#88CCEE", "#117733")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>"
_MOST_MARKERS = 15  # on one curve
_CURVE_SAMPLES = 400  # the places at which a median is taken
_WIDE = 10  # the ratio of the largest value to the least from which an axis is logarithmic
_MOST_TICKS = 8  # at the values of a grid, beyond which Matplotlib places its own
_LEAST_WIDTH = 0.5  # the share of its width that a panel keeps beside its legend
_QUARTILES = 0.25, 0.5, 0.75
_HEADROOM = 1e3  # over the highest start, where the axis ends if a run diverges
_PANELS_IN_A_ROW = 4
_PANEL_CHARACTERS = 26  # how many fit side by side under a panel of a phase plot
_MOST_LABELLED_COLUMNS = 8  # of a phase plot, beyond which numbers do not fit in the cells


class History(NamedTuple):
    """A run of a study, the values to plot for it, and whether it solved its problem."""

    run: Run
    curve: Array
    is_solved: bool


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
    _legend_beside(panels[1], panels[1].lines[-len(runs) :])
    return panels[1].figure


def plot_medians(
    histories: Mapping[str, Sequence[History]],
    quantity: str,
    goal: float | None,
    has_target: bool,
    title: str,
    axes: Any,
) -> "Figure":
    """Draw each optimizer's median curve and its quartiles, and a cross where a run gave up.

    The median alone would hide that up to half of the runs were unsolved, so if the study
    `has_target` the legend counts them. The curves and the vertical axis end at any `goal`.
    """
    panels, lines = _convergence_panels(axes, quantity, height=4), []
    curves = [each.curve for group in histories.values() for each in group]
    ceiling, end = _ceiling(curves), -np.inf if goal is None else goal
    values = np.concatenate([*curves, [end]])
    floor = min(values[values > 0], default=EPSILON)  # where a value of zero is drawn
    for number, (name, group) in enumerate(histories.items()):
        unsolved = [each for each in group if not each.is_solved]
        count = f" ({len(group) - len(unsolved)} of {len(group)} solved)" if has_target else ""
        for panel, effort in zip(panels, ("iterations", "times")):
            places, quartiles = _quartiles(group, effort, floor / 2)
            lower, median, upper = np.minimum(quartiles, ceiling)
            # The median is drawn until it reaches the goal, and the band until all of it has.
            shown, banded = _until(median, end), _until(upper, end)
            style = _style(number, f"{name}{count}", markevery=ceil(shown.stop / _MOST_MARKERS))
            (line,) = panel.plot(places[shown], median[shown], **style)
            colour = style["color"]
            _band(panel, places[banded], lower[banded], upper[banded], colour)
            ends = [getattr(each.run, effort)[-1] for each in unsolved]
            heights = np.fmin([each.curve[-1] for each in unsolved], ceiling).clip(floor / 2)
            panel.scatter(ends, heights, marker="x", color=colour, s=25, zorder=3, clip_on=False)
        lines.append(line)
    for panel in panels:
        panel.set_yscale("log")
        panel.set_ylim(top=min(panel.get_ylim()[1], ceiling))
        if end > panel.get_ylim()[0]:
            panel.set_ylim(bottom=end)
    if not all(each.is_solved for group in histories.values() for each in group):
        label = "an unsolved run" if has_target else "a failed run"
        lines.append(panels[1].scatter([], [], marker="x", color="grey", label=label))
    _legend_outside(panels[1], lines, axes, columns=3)
    panels[0].set_title(_literal(title), loc="left", fontsize="medium")
    return panels[1].figure


def plot_against(
    samples: Mapping[str, Sequence[Array]],
    ticks: Mapping[str, Any],
    labels: tuple[str, str],
    is_share: bool,
    title: str,
    axes: Any,
) -> "Figure":
    """Draw each optimizer's median and quartiles, or its share, over the values of a grid's name.

    `samples` holds the runs' results at each of the values, and `ticks` the values by their labels.
    Values that are not all numbers are spaced evenly.
    """
    (panel,), lines = panels_for(axes, 1, (5.5, 4.2)), []
    is_numeric = all(isinstance(value, Real) and isfinite(value) for value in ticks.values())
    places = np.array([*ticks.values()] if is_numeric else range(len(ticks)), float)
    order = np.argsort(places)
    for number, (name, groups) in enumerate(samples.items()):
        # Optimizers often agree, so their markers are hollow, and each is larger than the last.
        hollow: dict[str, Any] = {"markerfacecolor": "none", "markersize": 4 + 1.5 * number}
        style = _style(number, name, markevery=1) | hollow
        if is_share:
            heights = np.array([groups[k].mean() for k in order])
        else:
            with np.errstate(invalid="ignore"):  # of a run whose error is infinite
                lower, upper = np.transpose(
                    [np.quantile(groups[k], _QUARTILES[::2]) for k in order]
                )
            heights = np.array([np.median(groups[k]) for k in order])
            _band(panel, places[order], lower, upper, style["color"])
        lines += panel.plot(places[order], heights, **style)
    gaps = np.diff(places[order])
    if _is_wide(places) and not np.allclose(gaps / gaps[0], 1):
        panel.set_xscale("log")
    if not is_numeric or len(places) <= _MOST_TICKS:
        panel.set_xticks(places, map(_literal, ticks))
        panel.set_xticks([], minor=True)
    if is_share:
        _as_shares(panel)
    elif _is_wide(medians := np.concatenate([line.get_ydata() for line in lines])):
        panel.set_yscale("log")
        if medians.max() < _WIDE**2 * medians.min():  # too few powers of ten to read values from
            ticker = import_extra("matplotlib.ticker", "plot")
            panel.yaxis.set(major_locator=ticker.LogLocator(subs=(1, 2, 5)), minor_formatter="")
            panel.yaxis.set_major_formatter("{x:g}")
    panel.set(xlabel=_literal(labels[0]), ylabel=labels[1])
    return _finished(panel, lines, title, axes)


def _is_wide(values: Array) -> bool:
    """Whether the values are positive, and so far apart as to call for a logarithmic axis."""
    return bool(0 < _WIDE * values.min() <= values.max())


def _band(panel: "Axes", places: Array, lower: Array, upper: Array, colour: str) -> None:
    panel.fill_between(places, lower, upper, color=colour, alpha=0.18, linewidth=0)


def _ceiling(curves: Sequence[Array]) -> float:
    """Return the highest value to draw, so that a run that diverges does not flatten the others."""
    highest_start = max((curve[0] for curve in curves if curve[0] > 0), default=np.inf)
    return _HEADROOM * highest_start


def _quartiles(histories: Sequence[History], effort: str, floor: float) -> tuple[Array, Array]:
    """Return places along the iterations or the times, and the curves' three quartiles at each.

    A curve is interpolated on the logarithmic scale, and keeps its last value after it has ended.
    A value that is not finite counts as the largest that the curve had.
    """
    places = np.unique(np.concatenate([getattr(each.run, effort) for each in histories]))
    if len(places) > _CURVE_SAMPLES:
        places = np.quantile(places, np.linspace(0, 1, _CURVE_SAMPLES), method="nearest")
    logarithms = []
    for run, curve, _ in histories:
        is_finite = np.isfinite(curve)
        values = np.where(is_finite, curve, curve[is_finite].max(initial=floor)).clip(floor)
        logarithms.append(np.interp(places, getattr(run, effort), np.log(values)))
    return places, np.exp(np.quantile(logarithms, _QUARTILES, axis=0))


def _until(errors: Array, target: float) -> slice:
    """Return the part of a curve up to its first error within the target, or all of it."""
    reached = np.flatnonzero(errors <= target)
    return slice(reached[0] + 1 if len(reached) else len(errors))


def plot_shares(
    shares: Mapping[str, Array], ticks: dict[str, list[str]], quantity: str, title: str, axes: Any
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
    figure.colorbar(image, ax=panels, label=quantity, format="{x:.0%}")
    if title and axes is None:
        figure.suptitle(_literal(title), fontsize="medium")
    return figure


def plot_profile(
    efforts: Mapping[str, Array], labels: tuple[str, str], has_target: bool, title: str, axes: Any
) -> "Figure":
    """Draw the performance profile from each optimizer's efforts, infinite where it did not solve.

    Each effort is divided by the least on its problem, and a curve is the distribution function of
    one optimizer's ratios. The axis runs on past the largest ratio, so that the level at which each
    curve ends can be read.
    """
    (panel,), lines = panels_for(axes, 1, (5.5, 4.2)), []
    table = np.array(list(efforts.values()))
    least = table.min(axis=0)
    with np.errstate(all="ignore"):
        ratios = np.where(table == least, 1, table / least)  # a solved start takes no effort
    ratios[np.isinf(table)] = np.inf
    right_edge = 2 * ratios[np.isfinite(ratios)].max(initial=1)
    for number, ((name, effort), own) in enumerate(zip(efforts.items(), ratios)):
        factors = np.unique([1, *own[np.isfinite(own)], right_edge])
        shares = np.mean(own <= factors[:, None], axis=1)
        count = f" ({np.isfinite(effort).sum()} of {len(own)} solved)" if has_target else ""
        style = _style(number, f"{name}{count}", markevery=ceil(len(factors) / _MOST_MARKERS))
        lines += panel.plot(factors, shares, drawstyle="steps-post", **style)
    panel.set_xscale("log", base=2)
    panel.xaxis.set_major_formatter("{x:g}")
    panel.set(xlim=(0.97, right_edge), xlabel=labels[0], ylabel=labels[1])
    _as_shares(panel)
    return _finished(panel, lines, title, axes)


def _as_shares(panel: "Axes") -> None:
    panel.yaxis.set_major_formatter("{x:.0%}")
    panel.set_ylim(-0.02, 1.02)


def _finished(panel: "Axes", lines: Sequence["Artist"], title: str, axes: Any) -> "Figure":
    """Give a plot of one panel its title, grid and legend, and return its figure."""
    panel.set_title(_literal(title), loc="left", fontsize="medium")
    panel.grid(alpha=0.3)
    _legend_outside(panel, lines, axes, columns=2)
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
    by_time.locator_params(axis="x", nbins=5)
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


def _legend_outside(panel: "Axes", lines: Sequence["Artist"], axes: Any, columns: int) -> None:
    """Put the legend where it can cover no curve: under a new figure, or beside the user's axes."""
    if axes is None:
        rows = ceil(len(lines) / columns)
        _add_legend(panel.figure, lines, loc="outside lower center", ncols=ceil(len(lines) / rows))
    else:
        _legend_beside(panel, lines)


def _legend_beside(panel: "Axes", lines: Sequence["Artist"]) -> None:
    """Put the legend to the right of a panel, which gives up the room if no layout engine does."""
    legend = _add_legend(panel, lines, loc="upper left", bbox_to_anchor=(1, 1))
    if panel.figure.figure.get_layout_engine() is None:
        share = legend.get_window_extent().width / panel.get_window_extent().width
        panel.set_position(panel.get_position().shrunk(max(1 - share, _LEAST_WIDTH), 1))
        panel.set_in_layout(True)  # so that a later tight_layout() still moves it


def _add_legend(owner: "Axes | Figure", lines: Sequence["Artist"], **place: Any) -> "Legend":
    # Left to itself, Matplotlib would drop a label that begins with an underscore.
    look: dict[str, Any] = {"fontsize": "small", "handlelength": 3, "frameon": False}
    legend = owner.legend(lines, ["curve"] * len(lines), **look, **place)
    for text, line in zip(legend.get_texts(), lines):
        text.set_text(line.get_label())
    return legend


def _literal(text: Any) -> str:
    """Return a user's text in a form that Matplotlib does not read as mathematics."""
    return str(text).replace("$", r"\$")
