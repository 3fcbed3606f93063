"""The order of an axis: where its slices lie on a regular grid.

A smooth mode needs evenly spaced slices, but days can be absent and visits uneven. So labels that
have a distance (numbers, dates, periods and durations) are put on a grid, whose other slices are
holes:

1. Sort the labels, and take the typical gap between neighbours.
2. Try a step of that gap, then a half of it, a third, and so on. Round each gap to a whole number
   of steps, at least one, and keep the first step that leaves the gaps about right. Months, which
   differ by a tenth, are thus one step each.
3. If the grid is too long, shorten its longest gaps. Little is lost, since slices that far apart
   say little about each other.

Any other label is placed by linear interpolation between those of the axis. A shortened gap has
lost its middle, so a label in it keeps its true distance from the nearer end.
"""

import numbers
from collections import Counter
from collections.abc import Hashable
from datetime import time
from decimal import Decimal
from typing import Any

import numpy as np

from ..._support.arrays import Array, Shape
from ..._support.extras import is_instance
from .axes import Axes, Axis, modes_of
from .labels import Time, key_of, listed, quoted
from .text_dates import are_text_dates, malformed_dates

# The most places of the grid for each label. A fit's time grows with the length of the grid.
_MOST_PLACES_PER_LABEL = 4
# The relative error of a distance that still counts as right. It is above that of months.
_DISTANCE_TOLERANCE = 0.15


def ordered_modes(smooth: Any, axes: Axes | None, order: int) -> tuple[int, ...]:
    """Return the sorted positions of the modes that the option `smooth` names.

    Raises:
        ValueError: If the labels of one of them have no order.
    """
    modes = tuple(sorted(modes_of(smooth, axes, order, "smooth")))
    if axes is None:
        return modes
    for mode in modes:
        axis = axes.each[mode]
        if (axes.has_variables and mode == order - 1) or places_of(axis) is None:
            strays = stray_labels(axis)
            shown = strays if len(strays) else axis.labels
            raise ValueError(
                f"smooth names {quoted(axis.name)}, whose labels have no order: "
                f"{listed(shown, 3)}. A smooth mode needs labels that are all numbers, all "
                "dates or all durations, with none missing, and cannot be that of the variables. "
                "Convert text, as with pandas.to_datetime, or drop the labels to go by position."
            )
    return modes


def places_by_mode(axes: Axes | None, shape: Shape) -> tuple[Array | None, ...]:
    """Return `places_of` each mode. A mode of variables has no order, whatever their names."""
    if axes is None:
        return tuple(np.arange(size) for size in shape)
    places = tuple(map(places_of, axes.each))
    return (*places[:-1], None) if axes.has_variables else places


def places_of(axis: Axis) -> Array | None:
    """Return the place of each slice on a regular grid, or `None` if the labels have no order.

    The places are distinct integers, of which the least is 0. They rise with the labels, which
    need not be sorted. Slices with the same label are put side by side.
    """
    if axis.is_numbered:
        return np.arange(len(axis))
    coordinates = _coordinates(axis, along=axis)
    if not np.isfinite(coordinates).all():
        return None
    order = np.argsort(coordinates, kind="stable")
    places = np.zeros(len(axis), dtype=np.intp)
    places[order[1:]] = np.cumsum(_steps(np.diff(coordinates[order])))
    return places


def places_among(axis: Axis, places: Array, asked: Axis) -> Array:
    """Return the real-valued places of other labels, on the grid where `axis` has `places`.

    A label beyond the ends gets a place below 0 or above the last.

    Raises:
        ValueError: If a label has no distance from those of the axis, as text has none from dates.
    """
    known, first = np.unique(_coordinates(axis, along=axis), return_index=True)
    wanted = _coordinates(asked, along=axis)
    if not np.isfinite(wanted).all():
        raise ValueError(axis.refusal_of(asked.labels[~np.isfinite(wanted)]))
    inside = wanted.clip(known[0], known[-1])
    step = _typical(np.diff(known) / np.diff(places[first])) if len(known) > 1 else np.inf
    return np.interp(inside, *_knots(known, places[first], step)) + (wanted - inside) / step


def stray_labels(axis: Axis) -> Array:
    """Return the few labels that keep an axis of times from having an order, if there are any.

    They are those of another kind than most: text or a missing label among dates, a time with a
    zone among times with none, or a malformed date among dates that are text.
    """
    if are_text_dates(axis):
        return malformed_dates(axis.labels)
    scales = [_measure(key)[0] for key in axis.keys]
    usual, count = Counter(scales).most_common(1)[0]
    if usual in (None, "number") or 2 * count <= len(axis):
        return axis.labels[:0]
    return axis.labels[[scale != usual for scale in scales]]


def has_distances(axis: Axis, asked: Axis) -> bool:
    """Return whether all the labels of `asked` have a distance from those of an ordered axis."""
    return bool(np.isfinite(_coordinates(asked, along=axis)).all())


def require_comparable(axis: Axis, asked: Axis) -> None:
    """Refuse labels that are no times of the kind that all those of an axis are.

    Such a label is not a new time. It is text that was not parsed, or it has gained or lost a zone.
    """
    scales = {_measure(key)[0] for key in axis.keys}
    if len(scales) > 1 or scales & {None, "number"}:
        return
    if len(others := asked.labels[np.isnan(_coordinates(asked, along=axis))]):
        raise ValueError(axis.refusal_of(others))


def _knots(coordinates: Array, places: Array, step: float) -> tuple[Array, Array]:
    """Return the rising coordinates and their places, between which others are interpolated.

    Each shortened gap gains two knots at its middle place, one for the half that is left at each
    of its ends. All the coordinates between these two have that place.
    """
    widths = np.diff(places)
    starts = np.flatnonzero(np.diff(coordinates) / step > widths + 1)  # more than rounding explains
    halves = widths[starts] / 2
    after_start = coordinates[starts] + step * halves
    before_end = coordinates[starts + 1] - step * halves
    middles = places[starts] + halves
    all_coordinates = np.concatenate([coordinates, after_start, before_end])
    return np.sort(all_coordinates), np.sort(np.concatenate([places, middles, middles]))


def _steps(gaps: Array) -> Array:
    """Return the number of steps of the grid that each gap between sorted labels becomes."""
    if not gaps.any():
        return np.ones(len(gaps), dtype=np.intp)
    typical = _typical(gaps[gaps > 0])
    most_steps = _MOST_PLACES_PER_LABEL * len(gaps)
    gaps = np.minimum(gaps, most_steps * typical)
    for division in range(1, _MOST_PLACES_PER_LABEL + 1):
        step = typical / division
        steps = np.maximum(np.rint(gaps / step), 1)
        errors = (steps * step - gaps) / np.maximum(gaps, typical)
        is_right = np.sqrt(np.mean(errors[gaps > 0] ** 2)) <= _DISTANCE_TOLERANCE
        if is_right or steps.sum() >= most_steps:
            break
    return _shortened(steps, most_steps).astype(np.intp)


def _typical(gaps: Array) -> float:
    """Return the mean of the gaps near the median, which for months is 30.4 days and not 31."""
    median = np.quantile(gaps, 0.5, method="lower")
    return float(gaps[np.abs(gaps - median) <= _DISTANCE_TOLERANCE * median].mean())


def _shortened(steps: Array, total: int) -> Array:
    """Cap the steps at the highest level at which their sum is at most `total`."""
    ascending = np.sort(steps)
    sum_of_shorter = np.concatenate([[0], np.cumsum(ascending[:-1])])
    # If the gaps from the k-th on share what the shorter ones leave, each gets this much.
    shares = (total - sum_of_shorter) // np.arange(len(steps), 0, -1)
    return np.minimum(steps, shares.max())


def _coordinates(axis: Axis, along: Axis) -> Array:
    """Return each label's coordinate on the scale of the labels of `along`, or NaN if it has none.

    Whole numbers are counted from the first label before they become floating point, which would
    round away small differences between times in nanoseconds.
    """
    scale, origin = _measure(key_of(along.labels[0]))
    if scale is None:
        return np.full(len(axis), np.nan)
    origin = origin if isinstance(origin, int) else 0
    measures = map(_measure, axis.keys)
    return np.array([value - origin if own == scale else np.nan for own, value in measures], float)


def _measure(key: Any) -> tuple[Hashable, Any]:
    """Return the scale on which a label's key lies, and its value there. Text has the scale `None`.

    Two labels have a distance only if they are on the same scale.
    """
    if isinstance(key, Time):
        return key.kind, key.nanoseconds
    if isinstance(key, int):
        return (None, None) if isinstance(key, bool) else ("number", key)
    if isinstance(key, numbers.Real | Decimal):
        return "number", float(key)
    if isinstance(key, time):
        return "time of day", 60 * (60 * key.hour + key.minute) + key.second + key.microsecond / 1e6
    if is_instance(key, "pandas.Period"):
        return key.freqstr, key.ordinal
    if is_instance(key, "pandas.Interval"):
        return _measure(key_of(key.mid))
    return None, None
