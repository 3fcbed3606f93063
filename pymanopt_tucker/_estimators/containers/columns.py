"""One column of a table as NumPy's, read through Narwhals whichever library holds it.

Tables have types that NumPy lacks, and a plain conversion would drop what they mean: a time would
lose its zone, and categories their order. So a column is kept in two parts, the plain items and a
function that turns items into labels. A long table then finds its distinct items quickly, and makes
Python objects only of those.
"""

import re
from collections.abc import Callable, Hashable
from datetime import timedelta, timezone, tzinfo
from functools import partial
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from ..._support.arrays import Array
from .extension_types import FieldMetadata, extension_decoder
from .labels import Time, key_of, keys_of, moment, object_array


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


def column_of(native: Any, field_metadata: FieldMetadata = None) -> Column:
    """Read a series of any library. `field_metadata` is that of its field in an Arrow table."""
    import narwhals.stable.v2 as nw  # not before there is a table

    series = nw.from_native(native, series_only=True)
    dtype = series.dtype
    if decode := extension_decoder(native, field_metadata):
        stored = series.to_list()  # an interval is a dictionary, which could not be a key
        items = (tuple(item.values()) if isinstance(item, dict) else item for item in stored)
        return Column(object_array(items), decode)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return Column(series.to_numpy(), partial(_in_zone, _time_zone(dtype.time_zone)))
    is_plain = dtype.is_numeric() or dtype.is_temporal() or dtype == nw.Boolean
    if is_plain and dtype not in (nw.Int128, nw.UInt128):  # NumPy has no integers so long
        return Column(series.to_numpy())
    if isinstance(dtype, nw.Enum):
        return _in_order_of(object_array(dtype.categories), series.to_list())
    if dtype != nw.Categorical or series.implementation.is_polars():  # whose order means nothing
        return Column(object_array(series.to_list()))
    categories = series.cat.get_categories()
    # Text comes much faster as an array, but PyArrow then takes a missing label for another.
    is_whole_text = categories.dtype == nw.String and not series.null_count()
    rows = series.to_numpy().tolist() if is_whole_text else series.to_list()
    if nw.is_ordered_categorical(series):
        return _in_order_of(column_of(categories.to_native()).labels(), rows)
    return Column(object_array(rows))


def _in_order_of(categories: Array, rows: list[Hashable]) -> Column:
    """Return a column of labels that are to be sorted as their categories are."""
    positions = {key: at for at, key in enumerate(keys_of(categories))}
    codes = np.array([positions.get(key_of(row), -1) for row in rows], np.intp)
    return categorical(codes, categories)


def categorical(codes: Array, categories: Array) -> Column:
    """Return a column of positions among the categories, with −1 for a missing label."""
    if (codes < 0).any():
        categories = object_array([*categories, None])
    return Column(codes, categories.take)


def _in_zone(zone: tzinfo, times: Array) -> Array:
    """Return times in UTC as objects in a zone."""
    keys = keys_of(times)
    return object_array(moment(k.nanoseconds, zone) if isinstance(k, Time) else None for k in keys)


def _time_zone(name: str) -> tzinfo:
    """Return the zone that a table names, as `"Europe/Oslo"`, `"utc"` or `"+05:30"`.

    A zone that is not known here becomes UTC. Its times still match, as the same instants.
    """
    if offset := re.fullmatch(r"(?:UTC)?([+-])(\d\d):?(\d\d)?", name):
        sign = -1 if offset[1] == "-" else 1
        return timezone(sign * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    try:
        return timezone.utc if name == "UTC" else ZoneInfo(name.removeprefix("dateutil/"))
    except (ZoneInfoNotFoundError, ValueError):
        return timezone.utc
