"""Ordered modes, whose slices lie at places on a regular grid."""

import numpy as np

from .._support.arrays import Array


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
