"""The tables of pandas, Polars and PyArrow behind one interface. None of them is imported."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array
from .._support.extras import is_instance
from .labels import keys_of, listed, moment, object_array, quoted, time_zone


class Column(NamedTuple):
    """A column in NumPy.

    Attributes:
        items: With a zone, times in UTC. With categories, positions in them, or −1 for none.
        zone: A time zone.
        categories: Labels whose order means something.
    """

    items: Array
    zone: Any = None
    categories: Array | None = None

    def labels(self) -> Array:
        """What the items stand for."""
        if self.categories is not None:
            if (self.items < 0).any():
                return object_array([*self.categories, None])[self.items]
            return self.categories[self.items]
        if self.zone is None:
            return self.items
        zone = time_zone(self.zone) if isinstance(self.zone, str) else self.zone
        keys: list[Any] = keys_of(self.items)
        return object_array(key and moment(key.nanoseconds, zone) for key in keys)


class Table(ABC):
    """Named columns, of which some may be the levels of a pandas index."""

    levels: tuple[Hashable, ...] = ()

    def __init__(self, data: Any, columns: list[Hashable]) -> None:
        self.data, self.columns = data, columns

    def __len__(self) -> int:
        return len(self.data)

    def has(self, name: Any) -> bool:
        return isinstance(name, Hashable) and (name in self.columns or name in self.levels)

    def require(self, names: Sequence[Any]) -> None:
        if absent := [name for name in names if not self.has(name)]:
            present = listed([*self.levels, *self.columns], 20)
            raise ValueError(f"The table has no column {listed(absent)}. It has {present}.")

    def column(self, name: Any) -> Column:
        self.require([name])
        if (count := self.columns.count(name) or self.levels.count(name)) > 1:
            raise ValueError(f"The table has {count} columns named {quoted(name)}. Rename them.")
        if name in self.columns:
            return self.column_at(self.columns.index(name))
        return pandas_column(self.data.index.get_level_values(self._level_at(name)))

    def _level_at(self, name: Hashable) -> Any:
        own_name = self.data.index.names[at := self.levels.index(name)]
        return at if own_name is None else own_name  # pandas takes a number for a name first

    def row_name(self, row: int) -> str:
        return f"row {row} (counting from 0)"

    def aligned(self, given: Any) -> Any:
        """Something with a value for each row, in the order of the rows."""
        return given

    @abstractmethod
    def column_at(self, position: int) -> Column: ...

    @abstractmethod
    def replaced(self, columns: Mapping[int, Array]) -> Any:
        """A copy of the user's object, with other numbers in the columns at these positions."""


def as_table(data: Any) -> Table | None:
    """`None` for anything but a table, a Series with a `MultiIndex`, or such an index."""
    if is_instance(data, "pandas.MultiIndex"):
        return _Pandas(sys.modules["pandas"].DataFrame(index=data))
    is_series = is_instance(data, "pandas.Series") and data.index.nlevels > 1
    if is_series or is_instance(data, "pandas.DataFrame"):
        return _Pandas(data)
    if is_instance(data, "polars.LazyFrame"):
        raise TypeError("A table must be in memory, but this is a LazyFrame. Call its collect().")
    if is_instance(data, "polars.DataFrame"):
        return _Polars(data, data.columns)
    if is_instance(data, "pyarrow.Table") or is_instance(data, "pyarrow.RecordBatch"):
        return _Arrow(data, data.schema.names)
    return None


def pandas_column(items: Any) -> Column:
    """From a Series or an Index."""
    pandas = sys.modules["pandas"]
    if isinstance(items.dtype, pandas.CategoricalDtype):
        categories = pandas_column(items.dtype.categories).labels()
        return Column(np.asarray(items.array.codes), categories=categories)
    if isinstance(items.dtype, pandas.DatetimeTZDtype):
        return Column(np.asarray(items.array.tz_convert(None)), items.dtype.tz)
    if hasattr(items.dtype, "pyarrow_dtype"):
        return _arrow_column(sys.modules["pyarrow"].array(items.array))
    return Column(np.asarray(items))


class _Pandas(Table):
    def __init__(self, data: Any) -> None:
        self.is_series = data.ndim == 1
        super().__init__(data, [data.name] if self.is_series else list(data.columns))
        if len(names := data.index.names) > 1 or names[0] is not None:
            self.levels = tuple(f"level_{k}" if n is None else n for k, n in enumerate(names))

    def row_name(self, row: int) -> str:
        label = self.data.index[row : row + 1].tolist()[0]
        is_position = type(label) is int and label == row
        return f"row {row} (counting from 0{'' if is_position else f'; index {quoted(label)}'})"

    def aligned(self, given: Any) -> Any:
        """As in pandas, by the index, if it has the table's own labels in another order."""
        if is_instance(given, "pandas.Series") or is_instance(given, "pandas.DataFrame"):
            ours, theirs = self.data.index, given.index
            if ours.is_unique and theirs.is_unique and len(ours) == len(theirs):
                positions = theirs.get_indexer(ours) if ours.nlevels == theirs.nlevels else [-1]
                return given.iloc[positions] if np.min(positions, initial=0) >= 0 else given
        return given

    def column_at(self, position: int) -> Column:
        return pandas_column(self.data if self.is_series else self.data.iloc[:, position])

    def replaced(self, columns: Mapping[int, Array]) -> Any:
        data, pandas = self.data, sys.modules["pandas"]
        if self.is_series:
            return pandas.Series(columns[0], data.index, name=data.name).__finalize__(data)
        if len(columns) == len(self.columns):
            array = np.column_stack([columns[at] for at in range(len(columns))])
            return pandas.DataFrame(array, data.index, data.columns).__finalize__(data)
        data = data.copy()
        for position, numbers in columns.items():
            data.isetitem(position, numbers)
        return data


class _Polars(Table):
    def column_at(self, position: int) -> Column:
        series = self.data.to_series(position)
        if isinstance(series.dtype, sys.modules["polars"].Enum):
            codes = series.to_physical().cast(int).fill_null(-1).to_numpy()
            return Column(codes, categories=object_array(series.dtype.categories))
        if series.dtype.is_nested():  # which NumPy would get as a matrix
            return Column(object_array(series.to_list()))
        return Column(series.to_numpy(), getattr(series.dtype, "time_zone", None))

    def replaced(self, columns: Mapping[int, Array]) -> Any:
        data, series = self.data.clone(), sys.modules["polars"].Series
        for position, numbers in columns.items():
            data.replace_column(position, series(self.columns[position], numbers))
        return data


class _Arrow(Table):
    def column_at(self, position: int) -> Column:
        return _arrow_column(self.data.column(position))

    def replaced(self, columns: Mapping[int, Array]) -> Any:
        data, arrow = self.data, sys.modules["pyarrow"]
        for position, numbers in columns.items():
            field = data.schema.field(position).with_type(arrow.float64())
            data = data.set_column(position, field, arrow.array(numbers))
        return data


def _arrow_column(array: Any) -> Column:
    array = array.combine_chunks() if hasattr(array, "combine_chunks") else array
    if not hasattr(array, "dictionary"):
        return Column(array.to_numpy(zero_copy_only=False), getattr(array.type, "tz", None))
    if not array.type.ordered:
        return _arrow_column(array.dictionary_decode())
    codes = array.indices.cast("int64").fill_null(-1).to_numpy()
    return Column(codes, categories=_arrow_column(array.dictionary).labels())
