"""A fit at labels that it has not seen: for predictions, and as the start of another fit.

A new label gets a row of its mode's factor, without any data. In a mode whose neighbouring slices
are alike, the row is read off at the label's place among the fitted ones. In any other mode it is
the mean row, which makes the mean slice.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._support.arrays import Array, Shape
from ..._tensors.algebra import unfold
from ..._tensors.hosvd import finite_tensor, truncate
from ..._tensors.ranks import feasible_rank
from ..._tensors.tucker import TuckerTensor
from ..containers.axes import Axes, Axis
from ..containers.long_tables import coded
from ..containers.matching import transposed
from ..containers.misreading import warn_of_new_lookalikes
from ..containers.ordering import has_distances, places_among, places_of, require_comparable
from ..containers.tables import Table
from ..result import Estimate
from ..selection.smoothness import looks_ordered, rows_at
from ..selection.warm_start import Initial


def locate_rows(
    estimate: Estimate, axes: Axes, table: Table, estimates_unknown: bool
) -> tuple[Estimate, list[Array]]:
    """Find the entries that the rows of a long table ask for.

    Returns:
        The estimate, with a slice appended for each unknown label if those are to be estimated,
        and for each mode the indices in it. A fit of several variables gets an entry for each of
        them in each row.
    """
    table.require(axes.key_names)
    indices = []
    for mode, name in enumerate(axes.key_names):
        codes, asked = coded(table, name)
        positions = axes.each[mode].look_up(asked, allow_unknown=estimates_unknown)
        if (positions < 0).any():
            require_comparable(axes.each[mode], asked)
        estimate, positions = _with_unknown(estimate, mode, axes.each[mode], asked, positions)
        indices.append(positions[codes])
    if axes.has_variables:
        count = axes.shape[-1]
        indices = [*(at.repeat(count) for at in indices), np.tile(np.arange(count), len(table))]
    return estimate, indices


def initial_from_fit(
    earlier: Estimate, fitted: Axes | None, axes: Axes | None, shape: Shape
) -> Initial:
    """Arrange an earlier fit as the data is, by name and label where both have them."""
    if not (fitted and axes):
        _require_shape(earlier.tensor.shape, shape)
        return Initial(earlier.tensor, earlier)
    order, factors = axes.order_in(fitted), list(earlier.tensor.factors)
    for mode, axis in zip(order, axes.each):
        positions = fitted.each[mode].find(axis, allow_unknown=True)
        wider, positions = _with_unknown(earlier, mode, fitted.each[mode], axis, positions)
        factors[mode] = wider.tensor.factors[mode][positions]
    tensor = transposed(TuckerTensor(earlier.tensor.core, *factors), order)
    # The earlier choices name modes by position, so they hold only if the modes keep their order.
    return Initial(tensor, earlier if order == sorted(order) else None)


def initial_from_tensor(given: Any, shape: Shape) -> Initial:
    """Return a start from a Tucker tensor in any form, or from a full array."""
    tensor = finite_tensor(given)
    _require_shape(tensor.shape, shape)
    if not isinstance(tensor, TuckerTensor):
        tensor = truncate(tensor, feasible_rank(shape, shape))
    return Initial(tensor)


def _require_shape(given: Shape, shape: Shape) -> None:
    if given != shape:
        raise ValueError(f"initial has shape {given}, but the data has {shape}.")


def _with_unknown(
    estimate: Estimate, mode: int, fitted: Axis, asked: Axis, positions: Array
) -> tuple[Estimate, Array]:
    """Append a slice for each label of `asked` whose position is negative, and give it that one."""
    is_new = positions < 0
    if not is_new.any():
        return estimate, positions
    new = Axis(asked.name, asked.labels[is_new])
    warn_of_new_lookalikes(fitted, new)
    places, new_places = _places(estimate, mode, fitted, new)
    positions = np.where(is_new, len(fitted) + is_new.cumsum() - 1, positions)
    return _appended(estimate, mode, places, new_places), positions


def _places(estimate: Estimate, mode: int, fitted: Axis, new: Axis) -> tuple[Array, Array]:
    """Return the places of a mode's slices and of new labels, which are NaN if order says nothing.

    Order counts in a smooth mode. It also counts where the fitted slices are like their neighbours
    although the fit had no use for that, as a fit of data with no holes has not.
    """
    places = estimate.places[mode] if mode in estimate.places else places_of(fitted)
    if places is not None and mode in estimate.smooth:
        return places, places_among(fitted, places, new)
    if places is not None and has_distances(fitted, new):
        core, *factors = estimate.standard
        # Each slice in the orthonormal factors of the other modes, which keep its distances.
        slices = factors[mode] @ unfold(core, mode)
        if looks_ordered(slices, 0, places):
            return places, places_among(fitted, places, new)
    return np.arange(len(fitted)), np.full(len(new), np.nan)


def _appended(estimate: Estimate, mode: int, places: Array, new_places: Array) -> Estimate:
    """Return an estimate with further, empty slices, which is good for predictions and intervals.

    `places` are those of its own slices. A new place of NaN stands for the mean slice.
    """

    def longer(values: Array) -> Array:
        """Carry a number for each slice over to the new ones, as the factor's rows are."""
        return np.append(values, rows_at(values[:, None], places, new_places))

    core, *factors = estimate.tensor
    rows = rows_at(factors[mode], places, new_places, estimate.grids.get(mode))
    factors[mode] = np.vstack([factors[mode], rows])

    units = estimate.units
    offsets, spreads = (
        tuple(longer(values) if k == mode else values for k, values in zip(units.modes, each))
        for each in (units.offsets, units.spreads)
    )
    calibration = estimate.calibration
    return replace(
        estimate,
        tensor=TuckerTensor(core, *factors),
        units=replace(units, offsets=offsets, spreads=spreads),
        calibration=calibration and calibration.with_empty_slices(mode, new_places, longer),
    )
