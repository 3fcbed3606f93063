"""The forms behind `TuckerTensor.entries`, kept for the indices that a cost passes again.

A cost asks for the same entries at every evaluation. Checking and sorting them anew would take
longer than reading them, and about double the time of a large run. So the latest lists are kept,
for as long as the user keeps the indices.
"""

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support.arrays import Array, Shape, are_equal
from ..._support.indices import index_columns
from ..._tensors.autodiff.forms import LinearForm, zeros_like
from ..._tensors.autodiff.train_forms import LinearTrainForm
from ..._tensors.tangents import Parts, Pullback
from ..measurement import MeasurementForm
from .design import EntryOperator

# These bound the memory that is held, and change no result.
_MOST_LISTS = 16
_MOST_ORPHANED_ENTRIES = 2**20  # in lists whose arrays are gone, as `indices[mask]` soon is
_FIRST_ROWS = 16  # lists that differ mostly do so within these


def entries_at(indices: Any, shape: Shape) -> LinearForm:
    """The form that reads these entries of a tensor.

    Indices are matched by content, so those that were changed in place are not mistaken for
    their former selves.
    """
    is_per_mode = type(indices) is tuple and len(indices) == len(shape)
    given = list(indices) if is_per_mode else [indices]
    owner = given[0]
    if not all(type(array) is np.ndarray and array.dtype.kind in "iuf" for array in given):
        indices = index_columns(indices, shape).T
        given = [indices]
    known = next((k for k in _recent if k.shape == shape and k.holds(given)), None)
    if known is None:
        columns = index_columns(indices, shape)
        form = MeasurementForm(EntryOperator(columns, shape)) if columns.size else _NoEntries()
        known = _IndexList([array.copy("K") for array in given], shape, form)
    known.owner = _watch(owner) or _watch(given[0])
    _keep([known, *(other for other in _recent if other is not known)])
    return known.form


@dataclass(eq=False)
class _IndexList:
    """A copy of one list of indices, with the form that reads it."""

    indices: list[Array]
    shape: Shape
    form: LinearForm
    owner: Any = None  # a weak reference to the object that these indices last came in

    def holds(self, indices: list[Array]) -> bool:
        """Whether these are the same indices. A mismatch seldom needs a whole pass."""
        starts = ([array[:_FIRST_ROWS] for array in arrays] for arrays in (indices, self.indices))
        return are_equal(*starts) and are_equal(indices, self.indices)


def _watch(owner: Any) -> Any:
    """A weak reference that prunes the kept lists when the object goes, if it can take one.

    A view stands for the array behind it, which outlives it.
    """
    if isinstance(getattr(owner, "base", None), np.ndarray):
        owner = owner.base
    try:
        return weakref.ref(owner, lambda _: _keep(_recent))
    except TypeError:
        return None


def _keep(lists: list[_IndexList]) -> None:
    """Keep the first of these lists, within the bounds on their number and their orphans."""
    global _recent
    kept, orphaned = [], 0
    for known in lists[:_MOST_LISTS]:
        count = len(known.indices[0]) if known.owner() is None else 0
        if orphaned + count <= _MOST_ORPHANED_ENTRIES:
            kept.append(known)
            orphaned += count
    _recent = kept  # replaced whole, so threads can share it


class _NoEntries(LinearForm):
    """The form of an empty list, for which there is no design."""

    def shape(self, parts: Parts) -> Shape:
        return (0,)

    def values(self, parts: Parts) -> Array:
        return np.zeros(0)

    def pullback(self, cotangent: Array) -> Pullback:
        return zeros_like

    @property
    def on_trains(self) -> LinearForm:
        return _NoTrainEntries()


class _NoTrainEntries(LinearTrainForm, _NoEntries):
    """The same, with the derivatives of a train."""


_recent: list[_IndexList] = []
