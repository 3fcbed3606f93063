"""One column of pandas, Polars or PyArrow, as NumPy's. None of these libraries is imported.

Each library has types that NumPy lacks, and its own conversion would drop what they mean: a period
would become its number, and a time would lose its zone. So a column is kept in two parts, the plain
items and a function that turns items into labels. A long table then finds its distinct items
quickly, and makes Python objects only of those.
"""

import json
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np

from ..._support.arrays import Array
from .labels import keys_of, moment, object_array, pandas_module, period, time_zone


class Column(NamedTuple):
    """A column as plain items, such as times in UTC or the codes of categories.

    Attributes:
        items: One for each row. Unless they are objects, their order is that of the labels.
        decode: Turns any vector of such items into labels, with `None` for a missing one.
    """

    items: Array
    decode: Callable[[Array], Array] = np.asarray

    def labels(self) -> Array:
        return self.decode(self.items)


def pandas_column(items: Any) -> Column:
    """Read a Series or an Index."""
    pandas = sys.modules["pandas"]
    if isinstance(items.dtype, pandas.CategoricalDtype):
        categories = pandas_column(items.dtype.categories).labels()
        return _categorical(np.asarray(items.array.codes), categories)
    if isinstance(items.dtype, pandas.DatetimeTZDtype):
        return _zoned(np.asarray(items.array.tz_convert(None)), items.dtype.tz)
    if hasattr(items.dtype, "pyarrow_dtype"):
        return arrow_column(sys.modules["pyarrow"].array(items.array))
    return Column(np.asarray(items))


def polars_column(series: Any) -> Column:
    """Read a Series of Polars."""
    dtype = series.dtype
    if hasattr(dtype, "ext_name"):
        storage = series.ext.storage()
        if dtype.ext_name() in _EXTENSION_TYPES:
            return _extension(dtype.ext_name(), dtype.ext_metadata(), storage.to_list())
        return polars_column(storage)
    if isinstance(dtype, sys.modules["polars"].Enum):
        codes = series.to_physical().cast(int).fill_null(-1).to_numpy()
        return _categorical(codes, object_array(dtype.categories))
    # NumPy would get lists as a matrix, and has no integers of 128 bits.
    if dtype.is_nested() or str(dtype) in ("Int128", "UInt128"):
        return Column(object_array(series.to_list()))
    return _zoned(series.to_numpy(), getattr(dtype, "time_zone", None))


def arrow_column(array: Any, field_metadata: dict[bytes, bytes] | None = None) -> Column:
    """Read an array of Arrow, which may be in chunks.

    An extension type that no imported library has registered shows only in `field_metadata`.
    """
    types, metadata = sys.modules["pyarrow"].types, field_metadata or {}
    if types.is_dictionary(array.type):
        return _arrow_dictionary(array)
    array = array.combine_chunks() if hasattr(array, "combine_chunks") else array
    name = getattr(
        array.type, "extension_name", metadata.get(b"ARROW:extension:name", b"").decode()
    )
    if name in _EXTENSION_TYPES:
        serialize = getattr(array.type, "__arrow_ext_serialize__", None)
        parameters = serialize() if serialize else metadata.get(b"ARROW:extension:metadata")
        return _extension(name, parameters, getattr(array, "storage", array).to_pylist())
    if types.is_interval(array.type):  # each is a tuple of months, days and nanoseconds
        return Column(object_array(array.to_pylist()))
    value_type = array.type.value_type if types.is_run_end_encoded(array.type) else array.type
    return _zoned(array.to_numpy(zero_copy_only=False), getattr(value_type, "tz", None))


def _arrow_dictionary(array: Any) -> Column:
    """Read a dictionary-encoded array. The order of its dictionary counts only if it says so."""
    if hasattr(array, "combine_chunks"):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    codes = array.indices.cast("int64").fill_null(-1).to_numpy()
    dictionary = arrow_column(array.dictionary)
    if array.type.ordered:
        return _categorical(codes, dictionary.labels())
    if array.null_count:
        return Column(_categorical(codes, dictionary.labels()).labels())
    return Column(dictionary.items[codes], dictionary.decode)


def _categorical(codes: Array, categories: Array) -> Column:
    """Return a column of positions among the categories, with −1 for a missing label."""
    if (codes < 0).any():
        categories = object_array([*categories, None])
    return Column(codes, categories.take)


def _zoned(items: Array, zone: Any) -> Column:
    """Return a column of times in UTC whose labels are in `zone`, or with none a plain column."""
    if zone is None:
        return Column(items)
    return Column(items, partial(_in_zone, time_zone(zone) if isinstance(zone, str) else zone))


def _in_zone(zone: Any, times: Array) -> Array:
    keys: list[Any] = keys_of(times)
    return object_array(None if key is None else moment(key.nanoseconds, zone) for key in keys)


def _extension(name: str, parameters: str | bytes | None, stored: list[Any]) -> Column:
    """Return a column of one of `_EXTENSION_TYPES`, from its stored values and its JSON."""
    label_of, options = _EXTENSION_TYPES[name], json.loads(parameters or "{}")

    def decode(items: Array) -> Array:
        return object_array(None if item is None else label_of(item, options) for item in items)

    items = (tuple(item.values()) if isinstance(item, dict) else item for item in stored)
    return Column(object_array(items), decode)


def _interval(ends: tuple[Any, Any], options: dict[str, Any]) -> Any:
    pandas = pandas_module()
    return pandas.Interval(*pandas.Index(ends), options["closed"])  # which wraps times as its own


# Arrow's extension types whose stored values are not their labels, with the function that makes a
# label from a value and the type's options.
_EXTENSION_TYPES: dict[str, Callable[[Any, dict[str, Any]], Any]] = {
    "pandas.period": lambda ordinal, options: period(ordinal, options["freq"]),
    "pandas.interval": _interval,
    "arrow.uuid": lambda stored, _: UUID(bytes=stored),
}
