"""Warnings for data that can be fitted, but is probably not what the user meant.

The cases are a long table that is given as a matrix, one label that is spelled in two ways, and
dates that are still text or have a malformed one among them. None is corrected, since the data may
be meant as it is.
"""

from math import prod
from typing import Any

import numpy as np

from ..._support.arrays import Array
from ..._support.notices import warn
from .arrays import ArraySource, WideTable
from .axes import Axes, Axis
from .labels import folded, listed, quoted, text_of
from .long_tables import LongTable
from .ordering import stray_labels
from .tables import Table
from .text_dates import are_text_dates

# A table outside these sizes is taken for a matrix without a look.
_FEWEST_ROWS, _FEWEST_COLUMNS, _MOST_COLUMNS = 8, 3, 64
# A long table has at most this many columns of labels.
_MOST_KEYS = 8
# Under an index of several levels, this many columns are variables. More make a likely matrix.
_MOST_VARIABLES = 3
# A column repeats its values if it has at most this many distinct ones for each row.
_MOST_DISTINCT = 0.75
# A long table has at most this many measurements of one entry, on average.
_MOST_REPEATS = 4
# If chance would make this many pairs of equal rows, it makes none in only 1 case of 150.
_BEYOND_CHANCE = 5
# With fewer dates than this, their order is worth little.
_FEWEST_DATES = 10


def warn_of_misreading(source: ArraySource | LongTable) -> None:
    """Warn if the data of a new fit looks like a long table, or has labels that look alike."""
    if isinstance(source, WideTable):
        _warn_if_long(source.table, source.array)
    # The names of variables and of plain columns are exempt: `t` beside `T` is usually meant.
    if axes := source.axes:
        for axis in axes.each[: len(axes.key_names) if axes.has_own_names else 1]:
            _warn_of_lookalikes(axis)


def warn_of_text_dates(axes: Axes) -> None:
    """Warn of dates that have no order, in a search for smooth modes, which passes them over.

    They are text, or a few labels among them are no dates. Text is not parsed here, since
    01/03/2024 has two readings.
    """
    for axis in axes.each[: len(axes.key_names)]:
        if axis.labels.dtype.kind not in "OMm" or len(axis) < _FEWEST_DATES:
            continue
        if len(strays := stray_labels(axis)):
            warn(
                f"Most labels of {quoted(axis.name)} are dates or times of one form, but not "
                f"{listed(strays)}, so their order is not used. The fills may be much better if "
                "you correct those, and convert any text, as with pandas.to_datetime. To silence "
                "this, pass smooth=()."
            )
        elif are_text_dates(axis):
            warn(
                f"The labels of {quoted(axis.name)}, such as {quoted(axis.labels[0])}, look like "
                "dates but are text, so their order is not used. The fills may be much better if "
                "you convert them, as with pandas.to_datetime. To silence this, pass smooth=()."
            )


def warn_of_new_lookalikes(fitted: Axis, asked: Axis) -> None:
    """Warn if a label that a fit lacks looks like one that it has, as `"7"` looks like 7."""
    if object not in (fitted.labels.dtype, asked.labels.dtype):
        return
    known = {_appearance(label): label for label in fitted.labels}
    for label in asked.labels[fitted.lacks(asked)]:
        if (form := _appearance(label)) in known:
            _warn_of_twins(known[form], label, fitted)
            return


def _warn_of_lookalikes(axis: Axis) -> None:
    """Warn of the first two texts of an axis that a reader would take for one."""
    if axis.labels.dtype != object:
        return
    seen: dict[str, str] = {}
    for label in axis.labels:
        if isinstance(label, str) and seen.setdefault(folded(label), label) != label:
            _warn_of_twins(seen[folded(label)], label, axis)
            return


def _appearance(label: Any) -> str:
    return folded(label if isinstance(label, str) else text_of(label))


def _warn_of_twins(first: object, second: object, axis: Axis) -> None:
    # Escapes show a difference that the eye would miss.
    shown = [ascii(label) if isinstance(label, str) else quoted(label) for label in (first, second)]
    warn(
        f"The labels {shown[0]} and {shown[1]} of {quoted(axis.name)} look alike, but are taken as "
        "two. If they are one, give them one type and one spelling."
    )


def _warn_if_long(table: Table, matrix: Array) -> None:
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
    """Return the columns that look like labels, or none if the matrix does not look long.

    Each such column has no holes and repeats a few values, and yet together they tell most rows
    apart. In a matrix of counts or ratings all columns repeat their values, so there the evidence
    must be stronger: no two rows share all but their last value, although chance would have it so.
    """
    count, width = matrix.shape
    if count < _FEWEST_ROWS or not _FEWEST_COLUMNS <= width <= _MOST_COLUMNS:
        return []
    shares = [np.unique(column, return_counts=True)[1] / count for column in matrix.T]
    has_holes = [np.isnan(column).any() for column in matrix.T]
    discrete = [
        at for at in range(width) if not has_holes[at] and len(shares[at]) <= _MOST_DISTINCT * count
    ]
    keys = [at for at in discrete if len(shares[at]) > 1]
    are_values_discrete = len(discrete) == width
    if are_values_discrete:
        keys = keys[:-1]
    if not 2 <= len(keys) <= _MOST_KEYS:
        return []
    distinct_rows = len(np.unique(matrix[:, keys], axis=0))
    if not are_values_discrete:
        return keys if _MOST_REPEATS * distinct_rows >= count else []
    equal_pairs_by_chance = count**2 / 2 * prod(float(shares[at] @ shares[at]) for at in keys)
    is_beyond_chance = distinct_rows == count and equal_pairs_by_chance >= _BEYOND_CHANCE
    return keys if is_beyond_chance else []
