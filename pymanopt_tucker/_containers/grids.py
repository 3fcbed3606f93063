"""Data with a place for every entry: arrays, xarray's objects and wide tables."""

import sys
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._support.arrays import Array
from .._support.extras import is_instance
from .._support.inputs import numeric_array
from .._support.notices import warn
from .._support.sparse import Entries
from .axes import Axes, Axis, variables_axis
from .frames import Table, as_table, pandas_column
from .holes import aligned, known_entries, weights_at
from .labels import listed, object_array, quoted
from .long_tables import as_numbers


class Grid:
    """A plain array of any kind, dense or sparse.

    Attributes:
        array: What `holes.py` reads.
        axes: Its labels, if it has any.
    """

    def __init__(self, array: Any, axes: Axes | None = None) -> None:
        self.array, self.axes = array, axes

    def known(self, observed: Any, weights: Any = None) -> tuple[Entries, Array | None]:
        """The known entries and their weights."""
        known = known_entries(self.array, self.companion(observed))
        return known, None if weights is None else weights_at(known, self.companion(weights))

    def companion(self, given: Any) -> Any:
        """A mask or weights, with the modes in the array's order."""
        return given

    def with_numbers(self, numbers: Array) -> Any:
        """The kind of object that was given, around other numbers."""
        return numbers


def as_grid(data: Any, variables: Any = None) -> Grid:
    if is_dataset(data):
        return _Dataset(data, variables)
    if is_instance(data, "xarray.DataArray"):
        return _DataArray(data, Axes(_axes_of(data), value_name=data.name))
    if (table := as_table(data)) is not None:
        return WideTable(table)
    return _Variable(data) if is_instance(data, "xarray.Variable") else Grid(data)


def is_dataset(data: Any) -> bool:
    return is_instance(data, "xarray.Dataset")


class _Variable(Grid):
    def companion(self, given: Any) -> Any:
        return aligned(given, self.array)

    def with_numbers(self, numbers: Array) -> Any:
        return self.array.copy(data=numbers)


class _DataArray(_Variable):
    axes: Axes

    def companion(self, given: Any) -> Any:
        if is_instance(given, "xarray.DataArray"):
            theirs = {axis.name: axis for axis in _axes_of(given) if not axis.is_numbered}
            for axis in self.axes.each:
                other = theirs.get(axis.name, axis)
                if other is not axis and not axis.is_numbered and other.keys != axis.keys:
                    warn(
                        f"A mask or weights have other labels along {quoted(axis.name)} than the "
                        "data, and are matched by position. Use reindex_like(data) to match labels."
                    )
        return super().companion(given)


class _Dataset(_DataArray):
    """Its variables, stacked along a last mode."""

    def __init__(self, dataset: Any, variables: Any) -> None:
        known = list(dataset.data_vars)
        is_one = isinstance(variables, str) or not np.iterable(variables)
        names = known if variables is None else [variables] if is_one else list(variables)
        if not names or len(set(names) & set(known)) < len(names):
            raise ValueError(
                f"values must name some of the dataset's variables, each once, but is {names}. "
                f"It has {listed(known, 20) or 'none'}."
            )
        self._dataset, self._names, self._dims = dataset, names, dataset[names[0]].dims
        last = variables_axis(object_array(names), self._dims)
        self.axes = Axes((*_axes_of(dataset[names[0]]), last), has_variables=True)
        self.array = self._stacked(dataset)

    def _stacked(self, dataset: Any) -> Any:
        layers = []
        for name in self._names:
            if set((variable := dataset[name]).dims) != set(self._dims):
                raise ValueError(
                    f"The variables must share their dimensions, but {quoted(name)} has "
                    f"{variable.dims} and {quoted(self._names[0])} has {self._dims}. Select those "
                    "to fit, as in dataset[[…]]."
                )
            layers.append(
                numeric_array(variable.transpose(*self._dims), f"Variable {quoted(name)}")
            )
        return sys.modules["xarray"].Variable(self.axes.names, np.stack(layers, axis=-1))

    def companion(self, given: Any) -> Any:
        return super().companion(self._stacked(given) if is_dataset(given) else given)

    def with_numbers(self, numbers: Array) -> Any:
        dataset = self._dataset.copy()
        for at, name in enumerate(self._names):
            old = dataset[name].variable
            turned = numbers[..., at].transpose([self._dims.index(dim) for dim in old.dims])
            dataset[name] = old.copy(data=turned.copy())
        return dataset


def _axes_of(array: Any) -> tuple[Axis, ...]:
    def axis(name: Hashable, size: int) -> Axis:
        if name in array.indexes:
            return Axis(name, pandas_column(array.indexes[name]).labels())
        if name in array.coords and array.coords[name].dims == (name,):
            return Axis(name, np.asarray(array.coords[name]))
        return Axis.numbered(name, size)

    return tuple(map(axis, array.dims, array.shape))


class WideTable(Grid):
    """A table as a matrix, with the labels of its rows and of its columns."""

    def __init__(self, table: Table) -> None:
        self.table, data = table, table.data
        if is_instance(data, "pandas.DataFrame"):
            names = data.index.name, data.columns.name
            has_names = None not in names and names[0] != names[1]
            names = names if has_names else _default_names(*names)
            rows, columns = (pandas_column(each).labels() for each in (data.index, data.columns))
            axes = Axes((Axis(names[0], rows), Axis(names[1], columns)), has_own_names=has_names)
        else:
            each = Axis.numbered("index", len(table)), Axis("columns", object_array(table.columns))
            axes = Axes(each, has_own_names=False)
        super().__init__(self._matrix(), axes)

    def _matrix(self) -> Array:
        table = self.table
        dtypes = getattr(table.data, "dtypes", [None])
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
            return table.data.to_numpy(dtype=float)
        matrix = np.empty((len(table), len(table.columns)))
        try:
            for at, name in enumerate(table.columns):
                matrix[:, at] = as_numbers(table, table.column_at(at), name)
        except TypeError as error:
            raise TypeError(
                f"{error} If this is a long table, name its columns: "
                "complete(table, modes=[…], values=…)."
            ) from None
        return matrix

    def with_numbers(self, numbers: Array) -> Any:
        return self.table.replaced(dict(enumerate(np.ascontiguousarray(numbers.T))))


def _default_names(rows: Hashable, columns: Hashable) -> tuple[Hashable, Hashable]:
    names = "index" if rows is None else rows, "columns" if columns is None else columns
    return names if names[0] != names[1] else ("index", "columns")
