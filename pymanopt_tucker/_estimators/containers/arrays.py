"""Data with a place for every entry: arrays, xarray's objects and wide tables.

An `ArraySource` and a `LongTable` are the two kinds of source. Each gives its `axes` and its
`known` entries, and puts other numbers back into the kind of object that it came from.
"""

import sys
from typing import Any

import numpy as np

from ..._support.arrays import Array
from ..._support.containers import is_xarray
from ..._support.extras import is_instance
from ..._support.inputs import numeric_array
from ..._support.notices import warn
from ..._support.sparse import Entries
from .axes import Axes, Axis, variables_axis
from .known_entries import aligned, known_entries, weights_at
from .labels import listed, object_array, quoted
from .tables import Table, as_table, index_axis
from .xarray_objects import axes_of, with_data


class ArraySource:
    """A plain array of any kind, dense or sparse.

    Attributes:
        array: The numbers, in any form that `known_entries` reads.
        axes: The names and labels of its modes, if it has any.
    """

    def __init__(self, array: Any, axes: Axes | None = None) -> None:
        self.array, self.axes = array, axes

    def known(self, observed: Any, weights: Any = None) -> tuple[Entries, Array | None]:
        """Return the known entries and their weights."""
        known = known_entries(self.array, self.companion(observed))
        return known, None if weights is None else weights_at(known, self.companion(weights))

    def companion(self, given: Any) -> Any:
        """Return a mask or weights with their modes in the array's order.

        Along each mode they go by position, so labels that say otherwise get a warning.
        """
        for ours, theirs in self._paired_axes(given):
            if _disagree(ours, theirs):
                warn(
                    f"A mask or weights have other labels along {quoted(ours.name)} than the "
                    "data, and are matched by position. Use reindex_like(data) to match labels."
                )
        return aligned(given, self.array)

    def with_numbers(self, numbers: Array) -> Any:
        """Return the kind of object that was given, around other numbers."""
        return with_data(self.array, numbers) if is_xarray(self.array) else numbers

    def _paired_axes(self, given: Any) -> list[tuple[Axis, Axis]]:
        """Pair each axis of a labelled mask or weights with the data's axis that it stands for."""
        if self.axes is None:
            return []
        ours, theirs = self.axes.each, _companion_axes(given)
        if is_xarray(given) and is_xarray(self.array):
            return [(a, b) for a in ours for b in theirs if a.name == b.name]
        if len(theirs) == len(ours):
            return [(a, b) for a, b in zip(ours, theirs) if len(a) == len(b)]
        # Without names, a companion with fewer modes is placed by its sizes.
        return [(a, b) for a in ours for b in theirs if len(a) == len(b)]


def _companion_axes(given: Any) -> tuple[Axis, ...]:
    if is_instance(given, "xarray.DataArray"):
        return axes_of(given)
    if is_instance(given, "pandas.Series"):
        return (index_axis(None, given.index),)
    table = as_table(given)
    return () if table is None else table.matrix_axes().each


def _disagree(ours: Axis, theirs: Axis) -> bool:
    """Return whether the labels of a mask or weights contradict those of the data.

    pandas labels an array's rows 0, 1, 2, … unasked. Those count only if the data has the same
    numbers, in another order.
    """
    if ours.is_numbered or theirs.is_numbered or ours.keys == theirs.keys:
        return False
    is_default = theirs.keys == list(range(len(theirs)))
    return not is_default or set(ours.keys) == set(theirs.keys)


def opened_array(data: Any, variables: Any = None) -> ArraySource:
    """Open anything but a long table. `variables` selects among those of a `Dataset`."""
    if is_dataset(data):
        return _Dataset(data, variables)
    if is_instance(data, "xarray.DataArray"):
        return ArraySource(data, Axes(axes_of(data), value_name=data.name))
    table = as_table(data)
    return ArraySource(data) if table is None else WideTable(table)


def is_dataset(data: Any) -> bool:
    return is_instance(data, "xarray.Dataset")


class _Dataset(ArraySource):
    """Some variables of a `Dataset`, stacked along a last mode."""

    axes: Axes

    def __init__(self, dataset: Any, variables: Any) -> None:
        self._dataset, self._names = dataset, _variable_names(dataset, variables)
        first = dataset[self._names[0]]
        self._dims = first.dims
        last = variables_axis(object_array(self._names), self._dims)
        self.axes = Axes((*axes_of(first), last), has_variables=True)
        self.array = self._stacked(dataset).variable

    def companion(self, given: Any) -> Any:
        return super().companion(self._stacked(given) if is_dataset(given) else given)

    def with_numbers(self, numbers: Array) -> Any:
        dataset = self._dataset.copy()
        for at, name in enumerate(self._names):
            old = dataset[name].variable
            turned = numbers[..., at].transpose([self._dims.index(dim) for dim in old.dims])
            dataset[name] = with_data(old, turned.copy())
        return dataset

    def _stacked(self, dataset: Any) -> Any:
        """Return the variables of the data, or of a mask or weights, as one `DataArray`."""
        layers = []
        for name in self._names:
            variable = dataset[name]
            if set(variable.dims) != set(self._dims):
                raise ValueError(
                    f"The variables must share their dimensions, but {quoted(name)} has "
                    f"{variable.dims} and {quoted(self._names[0])} has {self._dims}. Select those "
                    "to fit, as in dataset[[...]]."
                )
            in_order = variable.variable.transpose(*self._dims)
            layers.append(numeric_array(in_order, f"Variable {quoted(name)}"))
        stacked = np.stack(layers, axis=-1)
        return sys.modules["xarray"].DataArray(stacked, variable.coords, self.axes.names)


def _variable_names(dataset: Any, variables: Any) -> list[Any]:
    """Return the names that the option `values` gives: one, several, or by default all."""
    known = list(dataset.data_vars)
    if variables is None:
        names = known
    elif isinstance(variables, str) or not np.iterable(variables):
        names = [variables]
    else:
        names = list(variables)
    if not names or len(set(names) & set(known)) < len(names):
        raise ValueError(
            f"values must name some of the dataset's variables, each once, but is {names}. "
            f"It has {listed(known, 20) or 'none'}."
        )
    return names


class WideTable(ArraySource):
    """A table as a matrix, with the labels of its rows and of its columns."""

    def __init__(self, table: Table) -> None:
        self.table = table
        super().__init__(_matrix_of(table), table.matrix_axes())

    def with_numbers(self, numbers: Array) -> Any:
        return self.table.replaced(dict(enumerate(np.ascontiguousarray(numbers.T))))


def _matrix_of(table: Table) -> Array:
    dtypes = getattr(table.data, "dtypes", [None])
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return table.data.to_numpy(dtype=float)  # at once, since there may be very many columns
    matrix = np.empty((len(table), len(table.columns)))
    try:
        for at, name in enumerate(table.columns):
            matrix[:, at] = table.numbers(name, at)
    except TypeError as error:
        raise TypeError(
            f"{error} If this is a long table, name its columns: "
            "complete(table, modes=[...], values=...)."
        ) from None
    return matrix
