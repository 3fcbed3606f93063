"""Single labels: when two are the same, their order, and how they read."""

import numbers
import re
import sys
from collections.abc import Hashable, Iterable
from datetime import date, datetime, timedelta, timezone, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from .._support.arrays import Array
from .._support.extras import import_extra, is_instance

EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)


class Time(NamedTuple):
    """The key of a label that is a time, whatever its library and its resolution.

    Attributes:
        kind: `"date"` for a time with no zone, `"instant"` for one with a zone, `"duration"`, or
            the name of a calendar of cftime's that is not ours, such as `"360_day"`.
        nanoseconds: The length of a duration, or else the time since the start of 1970.
    """

    kind: str
    nanoseconds: int


def key_of(label: Any) -> Hashable:
    """What two labels share if they mean the same. It is `None` for a missing one."""
    if type(label) is str:
        return label
    if isinstance(label, np.datetime64 | np.timedelta64):
        return keys_of(np.array([label]))[0]
    if label is None or type(label).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(label, datetime):
        since = datetime(*label.timetuple()[:6], label.microsecond) - EPOCH
        offset = label.utcoffset()
        count = (since - (offset or timedelta())) // _MICROSECOND
        kind = "date" if offset is None else "instant"
        return Time(kind, 1000 * count + getattr(label, "nanosecond", 0))
    if isinstance(label, date):
        return key_of(datetime(label.year, label.month, label.day))
    if isinstance(label, timedelta):
        count = timedelta(label.days, label.seconds, label.microseconds) // _MICROSECOND
        return Time("duration", 1000 * count + getattr(label, "nanoseconds", 0))
    if is_instance(label, "cftime.datetime") and label.calendar:
        return _cftime_key(label)
    if isinstance(label, tuple):
        return tuple(map(key_of, label))
    if not isinstance(label, Hashable):
        raise TypeError(f"A label must be a single value, but one is {label!r}.")
    label = label.item() if isinstance(label, np.generic) else label
    return None if label != label else label


def _cftime_key(label: Any) -> Time:
    """A date in the standard calendar gets the key of the same `datetime64`."""
    since = label - label.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0)
    kind = "date" if label.calendar in ("standard", "proleptic_gregorian") else label.calendar
    return Time(kind, 1000 * (since // _MICROSECOND + label.microsecond))


def keys_of(labels: Array) -> list[Hashable]:
    """The key of each label."""
    if labels.dtype.kind in "biu":
        return labels.tolist()
    if labels.dtype.kind not in "mM":
        return [*map(key_of, labels.tolist())]
    # In two parts, as nanoseconds alone span less than 600 years.
    kind, seconds = labels.dtype.kind, labels.astype(f"{labels.dtype.kind}8[s]")
    parts = seconds.astype(np.int64), (labels - seconds).astype("m8[ns]").astype(np.int64)
    return [
        None if is_missing else Time("date" if kind == "M" else "duration", whole * 10**9 + rest)
        for is_missing, whole, rest in zip(np.isnat(labels), *(part.tolist() for part in parts))
    ]


def sorted_order(keys: list[Any]) -> list[int]:
    """Numbers come first, and then one type after another."""

    def group(key: Any) -> str:
        return "" if isinstance(key, numbers.Number) else type(key).__name__

    try:
        return sorted(range(len(keys)), key=lambda at: (group(keys[at]), keys[at]))
    except TypeError:  # a type with no order
        return sorted(range(len(keys)), key=lambda at: (group(keys[at]), repr(keys[at])))


def object_array(items: Iterable[Any]) -> Array:
    """A vector, also of tuples."""
    return np.fromiter(items, dtype=object)


def time_zone(name: str) -> tzinfo:
    """From a name such as `"Europe/Oslo"`, or an offset such as `"+05:30"`."""
    if name == "UTC":
        return timezone.utc
    if offset := re.fullmatch(r"([+-])(\d\d):?(\d\d)", name):
        sign = -1 if offset[1] == "-" else 1
        return timezone(sign * timedelta(hours=int(offset[2]), minutes=int(offset[3])))
    return ZoneInfo(name)


def moment(nanoseconds: int, zone: tzinfo | None) -> datetime:
    """From the time since 1970. Only pandas has a type for one between two microseconds."""
    count, rest = divmod(nanoseconds, 1000)
    if rest:
        return import_extra("pandas", "xarray").Timestamp(nanoseconds, tz=zone)
    plain = EPOCH + count * _MICROSECOND
    return plain if zone is None else plain.replace(tzinfo=timezone.utc).astimezone(zone)


def text_of(label: Any) -> str:
    """For a message or an axis. What cannot be printed is escaped."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto")).replace("T", " ")
    if isinstance(label, np.timedelta64) and "pandas" in sys.modules:
        label = sys.modules["pandas"].Timedelta(label)
    if isinstance(label, float):
        return f"{label:.12g}"
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(label))


def quoted(label: Any) -> str:
    """As `text_of`, but with every digit, and so that text is told from a number or a date."""
    if isinstance(label, float):
        return str(label)
    return repr(str(label)) if isinstance(label, str) else text_of(label)


def listed(labels: Any, most: int = 5) -> str:
    return ", ".join(map(quoted, labels[:most])) + ", …" * (len(labels) > most)
