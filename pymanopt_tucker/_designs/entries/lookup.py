"""The kernels behind `TuckerTensor.entries`, kept for the indices that a cost passes again."""

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support.arrays import Array, Shape
from ..._support.indices import index_columns
from ..._support.snapshots import Snapshot
from ..._tensors.autodiff.forms import LinearForm, zeros_like
from ..._tensors.tangents import Parts, Pullback
from ..measurement import MeasurementForm
from .design import EntryOperator

# These bound the memory that is held, and change no result.
_MOST_LISTS = 16
_MOST_ORPHANED_ENTRIES = 2**20  # in lists whose arrays are gone, as `indices[mask]` soon is


def entries_at(indices: Any, shape: Shape) -> LinearForm:
    """The form that reads these entries of a tensor.

    Indices are matched by content, so those that were changed in place are not mistaken for
    their former selves.
    """
    given = list(indices) if type(indices) is tuple and len(indices) == len(shape) else [indices]
    owner = given[0]
    if not all(type(array) is np.ndarray and array.dtype.kind in "iuf" for array in given):
        given = [indices := index_columns(indices, shape).T]
    known = next((k for k in _recent if k.shape == shape and k.indices.matches(given)), None)
    if known is None:
        columns = index_columns(indices, shape)
        form = MeasurementForm(EntryOperator(columns, shape)) if columns.size else _NoEntries()
        known = _IndexList(Snapshot(given), shape, form)
    known.owner = _watch(owner) or _watch(given[0])
    _keep([known, *(other for other in _recent if other is not known)])
    return known.form


@dataclass(eq=False)
class _IndexList:
    indices: Snapshot
    shape: Shape
    form: LinearForm
    owner: Any = None  # a weak reference to the object that these indices last came in


def _watch(owner: Any) -> Any:
    """A weak reference, if the object takes one. A view stands for the array behind it."""
    if isinstance(getattr(owner, "base", None), np.ndarray):
        owner = owner.base
    try:
        return weakref.ref(owner, lambda _: _keep(_recent))
    except TypeError:
        return None


def _keep(lists: list[_IndexList]) -> None:
    global _recent
    kept, orphaned = [], 0
    for known in lists[:_MOST_LISTS]:
        count = len(known.indices.arrays[0]) if known.owner() is None else 0
        if orphaned + count <= _MOST_ORPHANED_ENTRIES:
            kept.append(known)
            orphaned += count
    _recent = kept  # replaced whole, so threads can share it


class _NoEntries(LinearForm):
    def shape(self, parts: Parts) -> Shape:
        return (0,)

    def values(self, parts: Parts) -> Array:
        return np.zeros(0)

    def pullback(self, cotangent: Array) -> Pullback:
        return zeros_like


_recent: list[_IndexList] = []
