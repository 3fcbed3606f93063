"""Telling a long table from a matrix, for a warning."""

from math import prod

import numpy as np

from .._support.arrays import Array
from .._support.notices import warn
from .frames import Table

_MOST_KEYS, _MOST_COLUMNS, _FEWEST_ROWS = 8, 64, 8
_MOST_VARIABLES = 3  # beside an index of several levels; more columns make a likely matrix
_MOST_REPEATS = 4  # measurements of one entry, on average
_BEYOND_CHANCE = 5  # repeats that chance would make: to have none is then 1 case in 150


def warn_if_long(table: Table, matrix: Array) -> None:
    """Say what to pass if the rows look like measurements, each under a key."""
    if len(table.levels) > 1 and len(table.columns) <= _MOST_VARIABLES:
        modes, values = list(table.levels), table.columns
    elif keys := _key_columns(matrix):
        modes = [table.columns[at] for at in keys]
        values = [name for at, name in enumerate(table.columns) if at not in keys]
    else:
        return
    warn(
        f"This looks like a long table, but is fitted as a matrix of shape {matrix.shape}. If its "
        f"rows are measurements, call complete(table, modes={modes}, "
        f"values={values[0] if len(values) == 1 else values!r}). If it is a matrix, pass its "
        "array to silence this."
    )


def _key_columns(matrix: Array) -> list[int]:
    """Columns that each repeat a few labels, and yet together tell most rows apart."""
    count, width = matrix.shape
    if count < _FEWEST_ROWS or not 3 <= width <= _MOST_COLUMNS:
        return []
    shares = [np.unique(column, return_counts=True)[1] / count for column in matrix.T]
    is_whole = [not np.isnan(column).any() for column in matrix.T]
    keys = [at for at in range(width) if is_whole[at] and 1 < len(shares[at]) <= 0.75 * count]
    are_values_discrete = all(len(each) <= 0.75 * count for each in shares) and all(is_whole)
    keys = keys[:-1] if are_values_discrete else keys
    if not 2 <= len(keys) <= _MOST_KEYS:
        return []
    distinct = len(np.unique(matrix[:, keys], axis=0))
    if not are_values_discrete:
        return keys if _MOST_REPEATS * distinct >= count else []
    # In a matrix of counts or ratings, the leading columns repeat as often as chance has it.
    chance = count**2 / 2 * prod(float(shares[at] @ shares[at]) for at in keys)
    return keys if distinct == count and chance >= _BEYOND_CHANCE else []
