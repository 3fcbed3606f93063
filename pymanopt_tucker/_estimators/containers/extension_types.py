"""Labels that Arrow stores as something else, as a period is stored as its number.

Arrow calls these extension types, and describes each by a name and some options in JSON. Narwhals
does not know them, and would give the stored values.
"""

import json
from collections.abc import Callable, Hashable
from typing import Any
from uuid import UUID

from ..._support.arrays import Array
from .labels import object_array, pandas_module, period

FieldMetadata = dict[bytes, bytes] | None


def extension_decoder(
    native: Any, field_metadata: FieldMetadata
) -> Callable[[Array], Array] | None:
    """Return what turns a series' stored values into labels, or `None` if they are the labels."""
    name, serialized = _name_and_options(native, field_metadata or {})
    if name not in _LABEL_MAKERS:
        return None
    make, options = _LABEL_MAKERS[name], json.loads(serialized or "{}")
    return lambda items: object_array(None if x is None else make(x, options) for x in items)


def _name_and_options(native: Any, metadata: dict[bytes, bytes]) -> tuple[str, str | bytes]:
    """Return those of the extension type of a series of Polars or PyArrow, or else two blanks.

    PyArrow shows a type that no imported library has registered only in the field's metadata.
    """
    kind = native.dtype if hasattr(native, "dtype") else native.type
    if hasattr(kind, "ext_name"):
        return kind.ext_name(), kind.ext_metadata()
    kind = getattr(kind, "value_type", kind)  # that of a dictionary's categories
    if hasattr(kind, "__arrow_ext_serialize__"):
        return kind.extension_name, kind.__arrow_ext_serialize__()
    name = metadata.get(b"ARROW:extension:name", b"").decode()
    return name, metadata.get(b"ARROW:extension:metadata", b"")


def _interval(ends: tuple[Hashable, Hashable], options: dict[str, str]) -> Hashable:
    pandas = pandas_module()
    return pandas.Interval(*pandas.Index(ends), options["closed"])  # which wraps times as its own


# For each type, the function that makes a label from a stored value and the options. PyArrow's own
# type for UUIDs needs none, and is not among those that `_name_and_options` finds.
_LABEL_MAKERS: dict[str, Callable[[Any, dict[str, str]], Hashable]] = {
    "pandas.period": lambda ordinal, options: period(ordinal, options["freq"]),
    "pandas.interval": _interval,
    "arrow.uuid": lambda stored, _: UUID(bytes=stored),
}
