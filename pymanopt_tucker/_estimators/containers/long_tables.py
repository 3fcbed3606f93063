"""Long tables: one row per measurement, with a column of labels for each mode."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ..._support.arrays import Array, Shape
from ..._support.inputs import numeric_array
from ..._support.sparse import Entries, c_order
from .axes import Axes, Axis, variables_axis
from .known_entries import as_booleans
from .labels import key_of, keys_of, listed, object_array, quoted, sorted_order
from .tables import Table, as_table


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
        """Return the values as a matrix with a column for each variable, and NaN at the holes."""
        numbers = np.column_stack([self._table.numbers(name) for name in self._values])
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
        """Return the tensor's indices of some cells of `numbers`, as one vector for each mode."""
        indices = [codes[rows] for codes in self.codes]
        return [*indices, variables] if self._is_list else indices

    def known(self, observed: Any, weights: Any = None) -> tuple[Entries, Array | None]:
        """Return the measurements and their weights.

        They are sorted by index, and repeats of one entry by value and weight. The order of the
        table's rows then has no effect on a fit, not even on its held-out sets or its rounding.
        """
        numbers = self.numbers(observed)
        cells = np.nonzero(~np.isnan(numbers))
        indices, values = np.array(self.indices(*cells)), numbers[cells]
        weights = None if weights is None else self._per_row(weights, "weights")[cells]
        order = c_order(indices, self.shape)
        is_new = np.diff(indices[:, order], prepend=-1).any(axis=0)
        if not is_new.all():
            ties = [values[order]] if weights is None else [weights[order], values[order]]
            order = order[np.lexsort([*ties, is_new.cumsum()])]
        known = Entries(self.shape, tuple(indices.take(order, axis=1)), values[order])
        return known, None if weights is None else weights[order]

    def like_values(self, numbers: Array) -> Array:
        """Return a column for each variable, or a vector if `values` was a single name."""
        return numbers if self._is_list else numbers[:, 0]

    def with_numbers(self, numbers: Array) -> Any:
        """Return a copy of the user's table, with these as its values."""
        positions = map(self._table.columns.index, self._values)
        return self._table.replaced(dict(zip(positions, numbers.T)))

    def _per_row(self, given: Any, option: str) -> Array:
        """Return a mask or weights in the shape of `numbers`, from a column's name or an array.

        A table that has the names of the value columns is matched with them by name.
        """
        table, shape = self._table, (len(self._table), len(self._values))
        given = table.aligned(given)
        other = as_table(given)
        if other is not None and set(other.columns) == set(self._values):
            array = np.column_stack([other.numbers(name) for name in self._values])
        elif isinstance(given, str) or (np.ndim(given) == 0 and table.has(given)):
            array = table.numbers(given)
        else:
            array = numeric_array(given, option)
        if array.shape not in (shape[:1], (shape[0], 1), shape):
            raise ValueError(
                f"For a long table, {option} must name a column or have one value for each of the "
                f"{shape[0]} rows, but has shape {array.shape}."
            )
        return np.broadcast_to(array[:, None] if array.ndim == 1 else array, shape)


def coded(table: Table, name: Hashable) -> tuple[Array, Axis]:
    """Return each row's position among the distinct labels of a column, and the axis of those.

    The labels are sorted, or in the order of their categories. A missing one is refused.
    """
    column = table.column(name)
    distinct, codes = _distinct(column.items)
    labels = column.decode(distinct)
    keys = keys_of(labels)
    if missing := [at for at, key in enumerate(keys) if key is None]:
        rows = np.flatnonzero(np.isin(codes, missing))
        others = f" and in {len(rows) - 1} more" if len(rows) > 1 else ""
        raise ValueError(
            f"The label in the column {quoted(name)} is missing in {table.row_name(int(rows[0]))}"
            f"{others}. Drop such rows, or give them a label."
        )
    if distinct.dtype == object:
        order = np.array(sorted_order(keys), dtype=np.intp)
        labels, codes = labels[order], order.argsort()[codes]
    return codes, Axis(name, labels)


def _distinct(items: Array) -> tuple[Array, Array]:
    """Return the distinct items, sorted unless they are objects, and each item's place there."""
    if items.dtype != object:
        return np.unique(items, return_inverse=True)
    keys = items.tolist()
    if set(map(type, keys)) != {str}:  # text is its own key, and is by far the most common
        keys = [*map(key_of, keys)]
    # Each row is mapped to the first row that has its key.
    first_rows: dict[Hashable, int] = {}
    firsts = np.fromiter(map(first_rows.setdefault, keys, range(len(keys))), np.intp, len(keys))
    distinct_rows = np.fromiter(first_rows.values(), np.intp, len(first_rows))
    return items[distinct_rows], distinct_rows.searchsorted(firsts)


def asked_for(table: Table, modes: Any, values: Any, besides: Sequence[Any] = ()) -> LongTable:
    """Open a table as the options `modes` and `values` of `complete` say.

    By default the modes are the levels of its index, and the values its only other column. The
    columns `besides` hold a mask or weights, and so are not taken for the values.
    """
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
    """Open a table by the columns of labels and of values that a fit had.

    It may lack some of the fit's variables. With `new_variables`, all its other columns are values.
    """
    modes = axes.key_names
    others = [name for name in table.columns if name not in (*modes, *besides)]
    if not axes.has_variables:
        if axes.value_name in others:
            return LongTable(table, modes, axes.value_name)
        advice = "" if axes.value_name is None else f"The fit's is {quoted(axes.value_name)}."
        return LongTable(table, modes, _only_other_column(table, [*modes, *besides], advice))
    variables = axes.each[-1].labels.tolist()
    values = others if new_variables else [name for name in variables if name in others]
    if not values:
        raise ValueError(f"The table has none of the fit's value columns: {listed(variables, 20)}.")
    return LongTable(table, modes, values)


def _as_names(table: Table, names: Any) -> Any:
    """Return one name as it is, and several as a list. A tuple is one if a column has that name."""
    is_one = isinstance(names, str) or table.has(names) or not np.iterable(names)
    return names if is_one else list(names)


def _only_other_column(table: Table, taken: Sequence[Any], advice: str) -> Hashable:
    others = [name for name in table.columns if name not in taken]
    if len(others) != 1:
        found = f"{len(others)}: {listed(others, 20)}" if others else "0"
        message = f"The table must have one column of values beside its labels, but has {found}."
        raise ValueError(f"{message} {advice}".rstrip())
    return others[0]
