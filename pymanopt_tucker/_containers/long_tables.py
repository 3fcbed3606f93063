"""Long tables: one row per measurement, with a column of labels for each mode."""

import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._support.arrays import Array, Shape
from .._support.inputs import numeric_array
from .._support.notices import warn
from .._support.sparse import Entries, c_order
from .axes import Axes, Axis, variables_axis
from .frames import Column, Table
from .holes import as_booleans
from .labels import key_of, keys_of, listed, object_array, quoted, sorted_order


class LongTable:
    """A table's keys as indices, and its values. It is never made dense.

    Args:
        table: The columns.
        modes: The names of those that hold labels.
        values: The name of the one that holds values, or a list, which becomes a last mode.

    Attributes:
        axes: The labels that occur, sorted or in the order of their categories.
        codes: For each of `modes`, each row's position among those.
    """

    def __init__(self, table: Table, modes: Sequence[Hashable], values: Any) -> None:
        self._table, self._is_list = table, isinstance(values, list)
        self._values = values if self._is_list else [values]
        names = [*modes, *self._values]
        if repeated := [name for at, name in enumerate(names) if name in names[:at]]:
            raise ValueError(f"modes and values name the column {quoted(repeated[0])} twice.")
        self.codes, each = zip(*(coded(table, name) for name in modes))
        if self._is_list:
            self.axes = Axes((*each, variables_axis(object_array(values), modes)), True)
        else:
            self.axes = Axes(each, value_name=values)

    @property
    def shape(self) -> Shape:
        return self.axes.shape

    def numbers(self, observed: Any) -> Array:
        """One column per variable, with NaN at the holes."""
        numbers = np.column_stack([column_numbers(self._table, name) for name in self._values])
        if observed is not None:
            numbers[~as_booleans(np.nan_to_num(self._per_row(observed, "observed")))] = np.nan
        if np.isinf(numbers).any():
            row, column = np.argwhere(np.isinf(numbers))[0].tolist()
            raise ValueError(
                f"The values must be finite, but {quoted(self._values[column])} is infinite in "
                f"{self._table.row_name(row)}. Mark holes with NaN."
            )
        return numbers

    def indices(self, rows: Array, variables: Array) -> list[Array]:
        """Those of some cells of `numbers`."""
        return [codes[rows] for codes in self.codes] + [variables] * self._is_list

    def known(self, observed: Any, weights: Any = None) -> tuple[Entries, Array | None]:
        """The measurements and their weights, in an order that does not depend on the rows'."""
        numbers = self.numbers(observed)
        cells = np.nonzero(~np.isnan(numbers))
        indices, values = np.array(self.indices(*cells)), numbers[cells]
        weights = None if weights is None else self._per_row(weights, "weights")[cells]
        order = c_order(indices, self.shape)
        if not (is_new := np.diff(indices[:, order], prepend=-1).any(axis=0)).all():
            ties = [values[order]] if weights is None else [weights[order], values[order]]
            order = order[np.lexsort([*ties, is_new.cumsum()])]
        known = Entries(self.shape, tuple(indices.take(order, axis=1)), values[order])
        return known, None if weights is None else weights[order]

    def like_values(self, numbers: Array) -> Array:
        """One column per variable, or a vector if there is no list of them."""
        return numbers if self._is_list else numbers[:, 0]

    def with_numbers(self, numbers: Array) -> Any:
        """The user's table, with these as its values."""
        return self._table.replaced(
            dict(zip(map(self._table.columns.index, self._values), numbers.T))
        )

    def _per_row(self, given: Any, option: str) -> Array:
        """A mask or weights in the shape of `numbers`, from a column's name or from an array."""
        table, shape = self._table, (len(self._table), len(self._values))
        given = table.aligned(given)
        is_name = isinstance(given, str) or (np.ndim(given) == 0 and table.has(given))
        array = column_numbers(table, given) if is_name else numeric_array(given, option)
        if array.shape not in (shape[:1], (shape[0], 1), shape):
            raise ValueError(
                f"For a long table, {option} must name a column or have one value for each of the "
                f"{shape[0]} rows, but has shape {array.shape}."
            )
        return np.broadcast_to(array[:, None] if array.ndim == 1 else array, shape)


def column_numbers(table: Table, name: Hashable) -> Array:
    """A column of numbers, with NaN where one is missing."""
    return as_numbers(table, table.column(name), name)


def as_numbers(table: Table, column: Column, name: Hashable) -> Array:
    items = column.labels()
    try:
        return numeric_array(items, f"The column {quoted(name)}").astype(float)
    except TypeError:
        texts = [row for row, item in enumerate(items) if isinstance(item, str)]
        if not texts:
            raise
    row = next((row for row in texts if not _reads_as_number(items[row])), texts[0])
    raise TypeError(
        f"The column {quoted(name)} must hold numbers, but has the text {quoted(items[row])} in "
        f"{table.row_name(row)}. Convert it, or tell the reader of the file which decimal mark it "
        "has and what marks a missing value."
    )


def _reads_as_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def coded(table: Table, name: Hashable) -> tuple[Array, Axis]:
    """Each row's position among the distinct labels of a column, and those."""
    column = table.column(name)
    distinct, codes = _distinct(column.items)
    labels = column._replace(items=distinct).labels()
    keys = keys_of(labels)
    if missing := [at for at, key in enumerate(keys) if key is None]:
        rows = np.flatnonzero(np.isin(codes, missing))
        raise ValueError(
            f"The label in the column {quoted(name)} is missing in {table.row_name(int(rows[0]))}"
            + f" and in {len(rows) - 1} more" * (len(rows) > 1)
            + ". Drop such rows, or give them a label."
        )
    if distinct.dtype == object:
        order = np.array(sorted_order(keys), dtype=np.intp)
        labels, codes = labels[order], order.argsort()[codes]
    return codes, Axis(name, labels)


def _distinct(items: Array) -> tuple[Array, Array]:
    """The distinct items, sorted unless they are objects, and each item's place among them."""
    if items.dtype != object:
        return np.unique(items, return_inverse=True)
    keys = items.tolist()
    if set(map(type, keys)) != {str}:
        keys = [*map(key_of, keys)]
    firsts: dict[Hashable, int] = {}
    rows = np.fromiter(map(firsts.setdefault, keys, range(len(keys))), np.intp, len(keys))
    places = np.fromiter(firsts.values(), np.intp, len(firsts))
    return items[places], places.searchsorted(rows)


def warn_of_lookalikes(axes: Axes) -> None:
    """Text that differs only in blanks at its ends, or in its Unicode form, is two labels."""
    for axis in axes.each:
        seen: dict[str, str] = {}
        for label in axis.labels if axis.labels.dtype == object else ():
            if not isinstance(label, str):
                continue
            if (
                twin := seen.setdefault(unicodedata.normalize("NFC", label).strip(), label)
            ) != label:
                warn(
                    f"The labels {twin!a} and {label!a} of {quoted(axis.name)} look alike, but are "
                    "taken as two. Strip or normalize them if they are one."
                )
                break


def asked_for(table: Table, modes: Any, values: Any, besides: Sequence[Any] = ()) -> LongTable:
    """From the options of `complete`. The columns `besides` hold no values."""
    if modes is None and not table.levels:
        raise ValueError("With values, give modes too: the columns that hold the labels.")
    modes = list(table.levels) if modes is None else _as_names(table, modes)
    modes = modes if isinstance(modes, list) else [modes]
    table.require(modes)
    if values is None:
        values = _only_other_column(table, [*modes, *besides], "Name the values with values=.")
    values = _as_names(table, values)
    if not modes or values == [] or len(modes) + isinstance(values, list) < 2:
        raise ValueError(
            "A tensor needs at least 2 modes: two columns of labels, or one and a list of values. "
            f"But modes is {modes} and values is {values!r}."
        )
    return LongTable(table, modes, values)


def for_fit(table: Table, axes: Axes, besides: Sequence[Any], new_variables: bool) -> LongTable:
    """With the columns of labels and of values that a fit had."""
    modes = axes.key_names
    others = [name for name in table.columns if name not in (*modes, *besides)]
    if not axes.has_variables:
        if axes.value_name in others:
            return LongTable(table, modes, axes.value_name)
        advice = "" if axes.value_name is None else f"The fit's is {quoted(axes.value_name)}."
        return LongTable(table, modes, _only_other_column(table, [*modes, *besides], advice))
    variables = axes.each[-1].labels.tolist()
    if not (values := others if new_variables else [name for name in variables if name in others]):
        raise ValueError(f"The table has none of the fit's value columns: {listed(variables, 20)}.")
    return LongTable(table, modes, values)


def _as_names(table: Table, names: Any) -> Any:
    """One name, or a list of them. A tuple can be either."""
    is_one = isinstance(names, str) or table.has(names) or not np.iterable(names)
    return names if is_one else list(names)


def _only_other_column(table: Table, taken: Sequence[Any], advice: str) -> Hashable:
    others = [name for name in table.columns if name not in taken]
    if len(others) != 1:
        raise ValueError(
            f"The table must have one column of values beside its labels, but has {len(others)}"
            f"{': ' * bool(others)}{listed(others, 20)}. {advice}".rstrip()
        )
    return others[0]
