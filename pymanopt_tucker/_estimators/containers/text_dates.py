"""Recognizing dates that are still text, and the malformed ones among them, for a warning."""

import re
from collections import Counter
from contextlib import suppress
from datetime import date

from ..._support.arrays import Array
from .axes import Axis

# Text that begins as 2024-03-01 or 1/3/2024 does.
_YEAR_FIRST = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?(?!\d)")
_YEAR_LAST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{4}(?!\d)")


def are_text_dates(axis: Axis) -> bool:
    """Return whether most labels of an axis are text that looks like a date."""
    return 2 * sum(map(_looks_like_date, axis.labels)) > len(axis)


def _looks_like_date(label: object) -> bool:
    return isinstance(label, str) and bool(_YEAR_FIRST.match(label) or _YEAR_LAST.match(label))


def malformed_dates(labels: Array) -> Array:
    """Return the labels that are written otherwise than most, or that name no day or time.

    One of them is enough for the reader of a file to leave the whole column as text.
    """
    layouts = [re.sub(r"\d+", "0", str(label)) for label in labels]
    usual = Counter(layouts).most_common(1)[0][0]
    pairs = zip(labels, layouts)
    return labels[[layout != usual or not _is_real_date(label) for label, layout in pairs]]


def _is_real_date(label: object) -> bool:
    """Return whether a text names a day and a time that exist, with day and month in either order.

    Only a text that starts with the year has a fixed order.
    """
    if not _looks_like_date(label):
        return False
    first, second, third, *clock = map(int, re.findall(r"\d+", str(label))[:6])
    is_year_first = _YEAR_FIRST.match(str(label))
    readings = [(third, first, second), (third, second, first)]
    for fields in [(first, second, third)] if is_year_first else readings:
        with suppress(ValueError, OverflowError):
            date(*fields)
            return all(count < limit for count, limit in zip(clock, (24, 60, 60)))
    return False
