"""Labels and names as JSON, from which they come back with their types.

Text, numbers and booleans stand as they are. Any other label is a list of a tag and its parts,
such as `["date", "2024-03-01"]`. The tags are part of the file format, so none may change.
"""

from collections.abc import Callable, Hashable
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from ..._support.extras import import_extra, is_instance
from .labels import key_of, moment, pandas_module, period


def encoded(label: Any, lost: set[str]) -> Any:
    """Return a label's JSON.

    A label of a type with no tag becomes its text, and the type's name is added to `lost`.
    """
    if isinstance(label, np.datetime64 | np.timedelta64):
        return ["numpy", label.dtype.str[1:], int(label.astype(np.int64))]
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or isinstance(label, str | int | float):
        return label
    key: Any = key_of(label)
    if key is None:
        return None
    if isinstance(label, datetime):
        offset = label.utcoffset()
        zone = [] if offset is None else [offset.total_seconds(), _zone_name(label.tzinfo)]
        is_pandas = is_instance(label, "pandas.Timestamp")
        return ["timestamp" if is_pandas else "datetime", key.nanoseconds, *zone]
    if isinstance(label, timedelta):
        return ["timedelta", key.nanoseconds]
    if isinstance(label, tuple):
        return ["tuple", *(encoded(part, lost) for part in label)]
    if is_instance(label, "pandas.Period"):
        return ["period", label.ordinal, label.freqstr]
    if is_instance(label, "pandas.Interval"):
        return ["interval", encoded(label.left, lost), encoded(label.right, lost), label.closed]
    if is_instance(label, "cftime.datetime"):
        fields = *label.timetuple()[:6], label.microsecond
        return ["cftime", type(label).__name__, label.calendar, label.has_year_zero, *fields]
    for tag, form in _AS_TEXT.items():
        if isinstance(label, form.kind):
            return [tag, form.write(label)]
    lost.add(type(label).__name__)
    return str(label)


def decoded(item: Any) -> Any:
    """Return the label whose JSON this is."""
    if not isinstance(item, list):
        return item
    tag, *parts = item
    return _AS_TEXT[tag].read(*parts) if tag in _AS_TEXT else _READERS[tag](*parts)


def _zone_name(zone: tzinfo | None) -> str | None:
    return getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, or pytz's


def _datetime(nanoseconds: int, offset: float | None = None, name: str | None = None) -> datetime:
    zone: tzinfo | None = None if offset is None else timezone(timedelta(seconds=offset))
    try:
        return moment(nanoseconds, ZoneInfo(name) if name else zone)
    except ZoneInfoNotFoundError:  # the offset still gives the same instant and the same clock
        return moment(nanoseconds, zone)


def _timedelta(nanoseconds: int) -> timedelta:
    if nanoseconds % 1000:
        return pandas_module().Timedelta(nanoseconds)
    return timedelta(microseconds=nanoseconds // 1000)


def _cftime(kind: str, calendar: str, has_year_zero: bool, *fields: int) -> Any:
    cftime = import_extra("cftime", "xarray")
    kinds = {each.__name__: each for each in (cftime.datetime, *cftime.datetime.__subclasses__())}
    return kinds[kind](*fields, calendar=calendar, has_year_zero=has_year_zero)


def _interval(left: Any, right: Any, closed: str) -> Any:
    return pandas_module().Interval(decoded(left), decoded(right), closed)


class _TextForm(NamedTuple):
    """A type whose labels are stored as one piece of text."""

    kind: type
    write: Callable[[Any], str]
    read: Callable[[str], Any]


_AS_TEXT = {
    "date": _TextForm(date, date.isoformat, date.fromisoformat),
    "time": _TextForm(time, time.isoformat, time.fromisoformat),
    "bytes": _TextForm(bytes, bytes.hex, bytes.fromhex),
    "decimal": _TextForm(Decimal, str, Decimal),
    "uuid": _TextForm(UUID, str, UUID),
}
_READERS: dict[str, Callable[..., Hashable]] = {
    "numpy": lambda dtype, count: np.int64(count).astype(dtype),
    "datetime": _datetime,
    "timestamp": lambda *parts: pandas_module().Timestamp(_datetime(*parts)),
    "timedelta": _timedelta,
    "tuple": lambda *parts: tuple(map(decoded, parts)),
    "period": period,
    "interval": _interval,
    "cftime": _cftime,
}
