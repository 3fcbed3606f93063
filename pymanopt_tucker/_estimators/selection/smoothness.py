"""Ordered modes: finding them, and the regular grid on which their slices lie.

A smooth mode needs evenly spaced slices. Each slice therefore has an integer *place*, and the fit
runs on a grid of all places, whose other slices are holes. The result is cropped to the data's own
slices, and keeps the rows of its factor on the grid for labels that are asked for later.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from ..._designs.entries.design import EntryOperator
from ..._support.arrays import Array, Shape
from ..._tensors.algebra import mode_products, unfold
from ..._tensors.tucker import TuckerTensor
from ..rules import RULES
from ..solvers.covariances import LONGEST_FOR_A_MATRIX
from ..solvers.profile import ProfiledObjective

Places = dict[int, Array]  # for each ordered mode, the place of each slice


def looks_ordered(picture: Array, mode: int, places: Array) -> bool:
    """Whether a slice tends to be more like its neighbour than like slices far away.

    This is a rank test. With no order, the neighbour is the nearer in half of the comparisons. It
    only screens: held-out data decides whether a mode that passes is fitted as smooth.

    Args:
        picture: A rough estimate of the tensor, with NaN where nothing is known.
        mode: The mode to test.
        places: The place of each of its slices.
    """
    slices = unfold(picture, mode)[np.argsort(places)]
    slices = slices[~np.isnan(slices).all(axis=1)]
    size = len(slices)
    lags = np.unique(np.linspace(size // 4, size - size // 4, RULES.rivals).astype(int))
    lags = lags[(lags > 1) & (lags < size - 1)]
    if not len(lags):
        return False

    def distances(lag: int) -> Array:
        squares = (slices - np.roll(slices, -lag, axis=0))[:-1] ** 2
        totals = np.fmax(squares, 0).sum(axis=1)  # as np.nansum, but several times as fast
        with np.errstate(invalid="ignore"):  # two slices may have no entry in common
            return totals / np.sum(~np.isnan(squares), axis=1)

    near = distances(1)
    outcomes = np.sign([distances(lag) - near for lag in lags])
    is_known = ~np.isnan(outcomes)
    if not is_known.any():
        return False
    share = (1 + outcomes[is_known].mean()) / 2
    variance = (len(lags) + 2) / (12 * len(lags)) / is_known.any(axis=0).sum()
    return share > 0.5 + RULES.likeness_errors * variance**0.5


def has_ordered_gaps(array: Array, places: Places) -> bool:
    """Whether a full array lacks slices of an ordered mode, and so has holes on its grid."""
    uneven = {mode: own for mode, own in places.items() if own.max() >= len(own)}
    return any(looks_ordered(array, mode, own) for mode, own in uneven.items())


def picture_of(objective: ProfiledObjective, values: Array) -> Array:
    """Return a rough estimate of the tensor from values on the scale of the predictions.

    For entries it is the array with NaN at its holes. For any other design it is A*(values).
    """
    operator = objective.operator
    picture = operator.adjoint(objective.weighted(values / (abs(values).max() or 1)))
    if operator.reads_entries:
        totals = operator.adjoint(np.array(objective.all_weights))
        picture = picture / np.where(totals, totals, np.nan)
    return (picture / (np.nanmax(abs(picture)) or 1)).astype(np.float32)


class Grid(NamedTuple):
    """A shape, and for each smooth mode the places in it of the data's slices."""

    shape: Shape
    places: Places

    @classmethod
    def of(cls, objective: ProfiledObjective, places: Places) -> "Grid":
        """Return the grid of these places. A long mode of entries is padded for a quick FFT."""
        shape = list(objective.operator.shape)
        for mode, own in places.items():
            shape[mode] = int(own.max()) + 1
            if shape[mode] > LONGEST_FOR_A_MATRIX and objective.operator.indices is not None:
                shape[mode] = next_fast_len(shape[mode], real=True)
        return cls(tuple(shape), places)

    def holding(self, objective: ProfiledObjective) -> ProfiledObjective:
        """Return the same cost for a tensor of the grid's shape. Only entries have to move."""
        if not self.places or objective.operator.indices is None:
            return objective
        indices = np.array(objective.operator.indices, dtype=np.intp)
        for mode, places in self.places.items():
            indices[mode] = places[indices[mode]]
        return replace(objective, operator=EntryOperator(indices, self.shape))

    def cropped(self, tensor: TuckerTensor) -> TuckerTensor:
        """Return the data's own slices of a tensor on the grid."""
        return TuckerTensor(tensor.core, *self._own_rows(tensor))

    def spread(self, tensor: TuckerTensor, seen_slices: list[Array]) -> TuckerTensor:
        """Return a tensor of the data's shape on the grid, interpolated between its seen slices."""
        core, *factors = tensor
        for mode, places in self.places.items():
            seen = seen_slices[mode] if seen_slices else slice(None)
            factors[mode] = rows_at(factors[mode][seen], places[seen], np.arange(self.shape[mode]))
        return TuckerTensor(core, *factors)

    def rows(self, on_grid: TuckerTensor, tensor: TuckerTensor, mode: int) -> Array:
        """Return the rows of a mode's factor with which `tensor` comes nearest to `on_grid`.

        `tensor` has the data's shape and orthonormal factors. There is a row for each place up to
        the data's last.
        """
        turns = [ours.T @ theirs for ours, theirs in zip(tensor.factors, self._own_rows(on_grid))]
        slices = unfold(mode_products(on_grid.core, turns, skip=mode), mode)
        turn = np.linalg.lstsq(unfold(tensor.core, mode).T, slices.T, rcond=None)[0].T
        rows = on_grid.factors[mode][: self.places[mode].max() + 1] @ turn
        rows[self.places[mode]] = tensor.factors[mode]
        return rows

    def _own_rows(self, tensor: TuckerTensor) -> list[Array]:
        everything = slice(None)
        return [u[self.places.get(mode, everything)] for mode, u in enumerate(tensor.factors)]


def rows_at(factor: Array, places: Array, asked: Array, grid: Array | None = None) -> Array:
    """Return the rows of a factor for new slices, at real-valued places on its mode's grid.

    Between two known rows they are interpolated linearly, and beyond the ends the last row stays.
    A place of NaN gets the mean row, which makes the mean slice.

    Args:
        factor: One row for each of the mode's own slices.
        places: The place of each of those.
        asked: The places of the new slices.
        grid: The fitted rows at all the places of the grid, where it has more than `places`.
    """
    if grid is None:
        order = np.argsort(places)
        known, rows = places[order], factor[order]
    else:
        known, rows = np.arange(len(grid)), grid
    interpolated = np.column_stack([np.interp(asked, known, column) for column in rows.T])
    interpolated[np.isnan(asked)] = factor.mean(axis=0)
    return interpolated
