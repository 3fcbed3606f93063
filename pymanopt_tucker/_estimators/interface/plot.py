"""Pictures of a fit."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np

from ..._support.arrays import Array, Shape
from ..._support.extras import import_extra
from ..._tensors.algebra import unfold
from ..._tensors.hosvd import orthonormalized, truncate
from ..._tensors.ranks import degrees_of_freedom, feasible_rank
from ..._tensors.truncation import independently
from ..._tensors.tucker import TuckerTensor
from ..containers.axes import Axes, Axis
from ..containers.labels import text_of
from ..result import Estimate, PathPoint

_STAR = {"marker": "*", "markersize": 14, "color": "black", "linestyle": "", "label": "chosen"}
_PLAIN = {"parse_math": False, "usetex": False}  # a user's `$` is no formula
_COMPONENTS = 3  # the leading columns of each factor that are drawn
_PANELS_PER_ROW = 3
_MOST_TICKS = 20
_MOST_MARKERS = 60  # a longer factor is drawn as a bare line
_LONGEST_TEXT = 32  # characters; a longer label loses its middle


def figure_of(estimate: Estimate, axes: Axes | None) -> Any:
    """Draw how the fit was chosen, and below that each mode's leading factors.

    If nothing was held out there is no path to show, and the singular values take its place.
    """
    shape, error = estimate.tensor.shape, estimate.held_out_error
    each = axes.each if axes else [Axis.numbered(f"mode {k}", p) for k, p in enumerate(shape)]
    rows = ceil(len(shape) / _PANELS_PER_ROW)
    pyplot = import_extra("matplotlib.pyplot", "plot")
    figure = pyplot.figure(figsize=(11, 3.6 * (1 + rows)), layout="constrained")
    columns = ceil(len(shape) / rows)
    grid = figure.add_gridspec(1 + rows, 2 * columns)
    if error is None:
        _draw_spectra(figure.add_subplot(grid[0, :]), estimate.tensor, each)
    else:
        chosen = PathPoint(estimate.tensor.rank, estimate.ridge, error, estimate.decay)
        halves = figure.add_subplot(grid[0, :columns]), figure.add_subplot(grid[0, columns:])
        _draw_path(*halves, estimate.path, chosen, shape)
    # In standardized units, or the variable with the largest numbers would be all that shows.
    leading = truncate(
        estimate.standard, feasible_rank(estimate.standard.rank, shape), independently
    )
    for mode, (factor, axis) in enumerate(zip(leading.factors, each)):
        row, column = divmod(mode, columns)
        panel = figure.add_subplot(grid[1 + row, 2 * column : 2 * column + 2])
        _draw_factor(panel, factor[:, :_COMPONENTS], axis)
    return figure


def _draw_path(
    by_size: Any, by_penalty: Any, path: Sequence[PathPoint], chosen: PathPoint, shape: Shape
) -> None:
    """Draw the held-out error against the size of the fit and its penalty, a line to a model."""
    for name in dict.fromkeys(point.model for point in path):
        points = [point for point in path if point.model == name]
        errors = [point.held_out_error for point in points]
        sizes = [degrees_of_freedom(shape, point.rank) for point in points]
        by_size.loglog(sizes, errors, ".-", label=name)
        by_penalty.plot([point.decay or point.ridge for point in points], errors, ".-")
    by_size.plot(degrees_of_freedom(shape, chosen.rank), chosen.held_out_error, **_STAR)
    by_size.set(xlabel="parameters", ylabel="held-out error", title="By size")
    by_size.figure.legend(*by_size.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    by_size.xaxis.get_minor_locator().set_params(subs=(2, 5))
    by_penalty.plot(chosen.decay or chosen.ridge, chosen.held_out_error, **_STAR)
    # The axis is logarithmic down to the weakest penalty, and linear from there to zero.
    least = min(filter(None, (point.decay or point.ridge for point in path)), default=1.0)
    by_penalty.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
    by_penalty.set(xlabel="strength of the penalty", title="By penalty", yscale="log")


def _draw_spectra(panel: Any, tensor: TuckerTensor, each: Sequence[Axis]) -> None:
    """Draw the singular values of each unfolding."""
    core = orthonormalized(tensor).core
    for mode in range(core.ndim):
        values = np.linalg.svd(unfold(core, mode), compute_uv=False)
        panel.plot(range(1, len(values) + 1), values, ".-", label=f"mode {mode}")
    panel.set(xlabel="component", ylabel="singular value", yscale="log" if core.any() else "linear")
    for text, axis in zip(panel.legend().get_texts(), each):
        text.set(text=_short(axis.name), **_PLAIN)


def _draw_factor(panel: Any, factor: Array, axis: Axis) -> None:
    """Draw each column over evenly spaced labels. Its sign is free, so its largest entry is up."""
    for number, column in enumerate(factor.T, 1):
        upright = column * np.sign(column[abs(column).argmax()])
        panel.plot(
            upright, ".-" if len(axis) <= _MOST_MARKERS else "-", label=f"component {number}"
        )
    if axis.is_numbered:
        panel.xaxis.get_major_locator().set_params(integer=True)
    else:
        ticks = range(0, len(axis), ceil(len(axis) / _MOST_TICKS))
        texts = [_short(axis.labels[at]) for at in ticks]
        panel.set_xticks(ticks, texts, rotation=90, fontsize="small", **_PLAIN)
    panel.set_xlabel(_short(axis.name), **_PLAIN)
    panel.legend(fontsize="small")


def _short(label: Any) -> str:
    text, half = text_of(label), _LONGEST_TEXT // 2
    return text if len(text) <= _LONGEST_TEXT else f"{text[: half - 3]}...{text[-half:]}"
