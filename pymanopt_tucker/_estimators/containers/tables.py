"""A user's table: the names of its columns, their contents, and a copy with other numbers.

Narwhals reads the columns, whichever library holds them. What it leaves out is the index of pandas,
so that is handled here, both in a DataFrame and where pandas has stored it in an Arrow table.
"""

import json
import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._support.arrays import Array
from ..._support.extras import is_instance
from ..._support.inputs import numeric_array
from .axes import Axes, Axis
from .columns import Column, categorical, column_of
from .labels import listed, object_array, pandas_module, quoted

_WITHOUT_INDEX = ("polars.DataFrame", "pyarrow.Table", "pyarrow.RecordBatch")


class Table(ABC):
    """A user's table, whose columns can be read and replaced.

    Attributes:
        data: The user's object.
        columns: The names of its columns.
        levels: The names of the levels of its index, if it has one. They can be read as columns.
    """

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
        """Return the one column of this name, or else the level."""
        self.require([name])
        count = self.columns.count(name) or self.levels.count(name)
        if count > 1:
            raise ValueError(f"The table has {count} columns named {quoted(name)}. Rename them.")
        if name in self.columns:
            return self.column_at(self.columns.index(name))
        return self._level(name)

    def numbers(self, name: Hashable, position: int | None = None) -> Array:
        """Return a column as floats, with NaN where a value is missing.

        A `position` picks among columns of the same name.

        Raises:
            TypeError: If it holds anything else. For text, the message names a row to look at.
        """
        items = (self.column(name) if position is None else self.column_at(position)).labels()
        try:
            return numeric_array(items, f"The column {quoted(name)}").astype(float)
        except TypeError:
            texts = [row for row, item in enumerate(items) if isinstance(item, str)]
            if not texts:
                raise
        # One bad cell makes a reader take the whole column for text, so name that cell.
        row = next((row for row in texts if not _reads_as_number(items[row])), texts[0])
        raise TypeError(
            f"The column {quoted(name)} must hold numbers, but has the text {quoted(items[row])} "
            f"in {self.row_name(row)}. Convert it, or tell the reader of the file which decimal "
            "mark it has and what marks a missing value."
        )

    def matrix_axes(self) -> Axes:
        """Return the names and labels of the rows and the columns, for a table that is a matrix."""
        rows = Axis.numbered("index", len(self))
        return Axes((rows, Axis("columns", object_array(self.columns))), has_own_names=False)

    def row_name(self, row: int) -> str:
        """Return what a message calls a row."""
        return f"row {row} (counting from 0)"

    def aligned(self, given: Any) -> Any:
        """Return a mask or weights, which have a value for each row, in the order of the rows."""
        return given

    @abstractmethod
    def column_at(self, position: int) -> Column:
        """Return the column at this place among `columns`."""

    @abstractmethod
    def replaced(self, columns: Mapping[int, Array]) -> Any:
        """Return a copy of the user's object, with other numbers in the columns at these places."""

    @abstractmethod
    def _level(self, name: Hashable) -> Column:
        """Return one of `levels` as a column."""


def as_table(data: Any) -> Table | None:
    """Return a table, a Series with a `MultiIndex` or such an index as a `Table`, else `None`."""
    if is_instance(data, "pandas.MultiIndex"):
        return _Pandas(pandas_module().DataFrame(index=data))
    is_series = is_instance(data, "pandas.Series") and data.index.nlevels > 1
    if is_series or is_instance(data, "pandas.DataFrame"):
        return _Pandas(data)
    if is_instance(data, "polars.LazyFrame"):
        raise TypeError("A table must be in memory, but this is a LazyFrame. Call its collect().")
    return _Columnar(data) if any(is_instance(data, name) for name in _WITHOUT_INDEX) else None


def index_axis(name: Hashable, index: Any) -> Axis:
    """Return the axis of a pandas index. The labels of a `MultiIndex` are tuples."""
    levels = tuple(index.names) if is_instance(index, "pandas.MultiIndex") else ()
    return Axis(name, _pandas_column(index.to_series()).labels(), levels=levels)


def _pandas_column(series: Any) -> Column:
    """Read a Series. Its categories keep their order, even if they are not marked as ordered."""
    if is_instance(series.dtype, "pandas.CategoricalDtype"):
        categories = _pandas_column(series.cat.categories.to_series()).labels()
        return categorical(series.cat.codes.to_numpy(), categories)
    if is_instance(series.dtype, "pandas.ArrowDtype"):
        return column_of(series.array.__arrow_array__())
    return column_of(series)


def _reads_as_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


class _Pandas(Table):
    """A DataFrame, or a Series as its one column. A plain index with no name is not a level."""

    def __init__(self, data: Any) -> None:
        self.is_series = data.ndim == 1
        super().__init__(data, [data.name] if self.is_series else list(data.columns))
        names = data.index.names
        if len(names) > 1 or names[0] is not None:
            self.levels = tuple(f"level_{k}" if n is None else n for k, n in enumerate(names))

    def matrix_axes(self) -> Axes:
        index, columns = self.data.index, self.data.columns
        names = (
            "index" if index.name is None else index.name,
            "columns" if columns.name is None else columns.name,
        )
        if names[0] == names[1]:
            names = "index", "columns"
        each = index_axis(names[0], index), index_axis(names[1], columns)
        return Axes(each, has_own_names=names == (index.name, columns.name))

    def row_name(self, row: int) -> str:
        (label,) = self.data.index[row : row + 1].tolist()
        if type(label) is int and label == row:
            return super().row_name(row)
        return f"row {row} (counting from 0; index {quoted(label)})"

    def aligned(self, given: Any) -> Any:
        """Reorder a pandas object whose index has the table's own labels in another order."""
        if not (is_instance(given, "pandas.Series") or is_instance(given, "pandas.DataFrame")):
            return given
        ours, theirs = self.data.index, given.index
        are_alike = len(ours) == len(theirs) and ours.nlevels == theirs.nlevels
        if not (are_alike and ours.is_unique and theirs.is_unique):
            return given
        positions = theirs.get_indexer(ours)
        return given.iloc[positions] if (positions >= 0).all() else given

    def column_at(self, position: int) -> Column:
        return _pandas_column(self.data if self.is_series else self.data.iloc[:, position])

    def replaced(self, columns: Mapping[int, Array]) -> Any:
        data, pandas = self.data, pandas_module()
        if self.is_series:
            return pandas.Series(columns[0], data.index, name=data.name).__finalize__(data)
        if len(columns) == len(self.columns):  # in one block, as pandas is slow with many
            array = np.column_stack([columns[at] for at in range(len(columns))])
            return pandas.DataFrame(array, data.index, data.columns).__finalize__(data)
        data = data.copy()
        for position, numbers in columns.items():
            data.isetitem(position, numbers)
        return data

    def _level(self, name: Hashable) -> Column:
        index, position = self.data.index, self.levels.index(name)
        # A position is used only for want of a name: pandas would look for a level named so first.
        has_name = index.names[position] is not None
        return _pandas_column(index.get_level_values(name if has_name else position).to_series())


class _Columnar(Table):
    """A table of Polars or PyArrow. The fields in which pandas stored its index are levels."""

    def __init__(self, data: Any) -> None:
        import narwhals.stable.v2 as nw  # not before there is a table

        self._is_batch = is_instance(data, "pyarrow.RecordBatch")
        whole = sys.modules["pyarrow"].table(data) if self._is_batch else data
        self._frame = nw.from_native(whole, eager_only=True)
        self._pandas_record = getattr(data.schema, "pandas_metadata", None) or {}
        index, names = self._pandas_record.get("index_columns", []), self._frame.columns
        self.levels = tuple(name for name in index if name in names)
        super().__init__(data, [name for name in names if name not in self.levels])

    def matrix_axes(self) -> Axes:
        axes = super().matrix_axes()
        if len(self.levels) != 1:
            return axes
        return axes.with_axis(0, Axis(None, self._level(self.levels[0]).labels()))

    def column_at(self, position: int) -> Column:
        return self._level(self.columns[position])

    def replaced(self, columns: Mapping[int, Array]) -> Any:
        import narwhals.stable.v2 as nw

        by_name = {str(self.columns[at]): numbers for at, numbers in columns.items()}
        new = nw.from_dict(by_name, backend=self._frame.implementation)
        data = self._frame.with_columns(new.iter_columns()).to_native()
        if record := self._pandas_record:
            # pandas would cast the fills back to the type that it recorded, such as its integers.
            for column in record["columns"]:
                if column.get("field_name") in by_name:
                    column.update(pandas_type="float64", numpy_type="float64", metadata=None)
            metadata = self.data.schema.metadata | {b"pandas": json.dumps(record).encode()}
            data = data.replace_schema_metadata(metadata)
        if not self._is_batch:
            return data
        arrays = [column.combine_chunks() for column in data.columns]
        return type(self.data).from_arrays(arrays, schema=data.schema)

    def _level(self, name: Hashable) -> Column:
        is_arrow = self._frame.implementation.is_pyarrow()
        metadata = self.data.schema.field(name).metadata if is_arrow else None
        return column_of(self._frame.get_column(str(name)).to_native(), metadata)
