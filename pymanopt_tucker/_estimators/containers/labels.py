"""Single labels: when two are the same, their order, and how they read.

The same day can arrive as a `date`, a `datetime64` in any unit, a `Timestamp` or a date of cftime,
and these neither compare nor hash alike. So labels are matched by their *keys*, which are equal
exactly when the labels mean the same.
"""

import numbers
import sys
import unicodedata
from collections.abc import Hashable, Iterable
from datetime import date, datetime, timedelta, timezone, tzinfo
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..._support.arrays import Array
from ..._support.extras import import_extra, is_instance

EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
# The frequencies of periods that pandas 2.2 renamed. Earlier releases read the new names too.
_RENAMED_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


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
    """Return what two labels share if they mean the same, or `None` for a missing label.

    A time becomes a `Time`, a tuple the keys of its parts, and a scalar of NumPy that of Python.
    Any other label is its own key.
    """
    if type(label) is str:
        return label
    if isinstance(label, np.datetime64 | np.timedelta64):
        return keys_of(np.array([label]))[0]
    if label is None or type(label).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(label, datetime):  # by its fields, as pandas' own arithmetic can overflow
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
    return None if label != label else label  # only NaN differs from itself


def _cftime_key(label: Any) -> Time:
    """Return the key of a date, which in the standard calendar is that of its `datetime64`."""
    since = label - label.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0)
    kind = "date" if label.calendar in ("standard", "proleptic_gregorian") else label.calendar
    return Time(kind, 1000 * (since // _MICROSECOND + label.microsecond))


def keys_of(labels: Array) -> list[Hashable]:
    """Return the key of each label."""
    kind = labels.dtype.kind
    if kind in "biu":
        return labels.tolist()
    if kind not in "mM":
        return [*map(key_of, labels.tolist())]
    # Seconds and the rest are counted apart, as 64 bits of nanoseconds span less than 600 years.
    whole = labels.astype(f"{kind}8[s]")
    seconds = whole.astype(np.int64).tolist()
    nanoseconds = (labels - whole).astype("m8[ns]").astype(np.int64).tolist()
    name = "date" if kind == "M" else "duration"
    return [
        None if is_missing else Time(name, count * 10**9 + rest)
        for is_missing, count, rest in zip(np.isnat(labels), seconds, nanoseconds)
    ]


def sorted_order(keys: list[Any]) -> list[int]:
    """Return the positions that sort keys of any types: numbers first, and then type by type."""

    def group(key: Any) -> str:
        return "" if isinstance(key, numbers.Number) else type(key).__name__

    try:
        return sorted(range(len(keys)), key=lambda at: (group(keys[at]), keys[at]))
    except TypeError:  # a type with no order
        return sorted(range(len(keys)), key=lambda at: (group(keys[at]), repr(keys[at])))


def folded(text: str) -> str:
    """Return what texts share that a reader would take for one label.

    They may differ in case, in Unicode form, in their blanks, in invisible characters, and in a
    full stop at the end.
    """
    text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
    text = " ".join(text.split())
    if not text.isprintable():
        text = "".join(c for c in text if unicodedata.category(c) not in ("Cc", "Cf"))
    return text.removesuffix(".").strip()


def object_array(items: Iterable[Any]) -> Array:
    """Return a vector of objects. Unlike `np.array`, it keeps a tuple as one item."""
    return np.fromiter(items, dtype=object)


def moment(nanoseconds: int, zone: tzinfo | None) -> datetime:
    """Return the time so long after the start of 1970, as a `datetime` if that is fine enough."""
    count, rest = divmod(nanoseconds, 1000)
    if rest:
        return pandas_module().Timestamp(nanoseconds, tz=zone)
    plain = EPOCH + count * _MICROSECOND
    return plain if zone is None else plain.replace(tzinfo=timezone.utc).astimezone(zone)


def period(ordinal: int, frequency: str) -> Any:
    """Return a `Period`, whichever release of pandas named its frequency, as in `"15T"`."""
    multiple = frequency[: len(frequency) - len(frequency.lstrip("0123456789"))]
    unit, dash, anchor = frequency.removeprefix(multiple).partition("-")
    renamed = multiple + _RENAMED_FREQUENCIES.get(unit, unit) + dash + anchor
    return pandas_module().Period(ordinal=ordinal, freq=renamed)


def pandas_module() -> ModuleType:
    """Import pandas, for a label of a type that only it has."""
    return import_extra("pandas", "pandas")


def text_of(label: Any) -> str:
    """Return a label as a plot or a summary shows it. What cannot be printed is escaped."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto")).replace("T", " ")
    if isinstance(label, np.timedelta64) and "pandas" in sys.modules:
        label = sys.modules["pandas"].Timedelta(label)
    if isinstance(label, float):
        return f"{label:.12g}"
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(label))


def quoted(label: Any) -> str:
    """Return a label for a message: a number with every digit, and text in quotes."""
    if isinstance(label, float):
        return str(label)
    return repr(str(label)) if isinstance(label, str) else text_of(label)


def listed(labels: Any, most: int = 5) -> str:
    """Return the first few labels for a message."""
    return ", ".join(map(quoted, labels[:most])) + ", ..." * (len(labels) > most)
