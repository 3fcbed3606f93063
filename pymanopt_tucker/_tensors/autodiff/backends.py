"""Which library's arrays a cost was given, and the way from a form to that library.

A backend is a module with

- `adopt(part)`: any part as an array that the library computes with, in double precision;
- `as_numpy(part)`: the way back, for a part that is not being differentiated;
- `are_equal(first, second)`: false if two arrays are seen to differ;
- `concatenate(arrays, axis)` and `conj(array)`;
- `evaluate(form, parts)`: the form's values, with rules for their derivatives;
- `is_eager()`: whether those rules run now, and are not being compiled for later calls.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from autograd.tracer import isbox

from ..._support.fields import DOUBLE, is_complex
from ..._support.inputs import float_array
from . import for_autograd
from .forms import Form

Substitute = Callable[[Form], Form]

_substitute: ContextVar[Substitute | None] = ContextVar("substitute", default=None)


def backend_of(parts: Sequence[Any]) -> ModuleType | None:
    """The backend of the first part that has one, or `None` if all are NumPy's.

    A library that nobody has imported can have made no array, so none is imported to find out.
    """
    for part in parts:
        if type(part) is np.ndarray:
            continue
        if isbox(part):
            return for_autograd
        if (torch := sys.modules.get("torch")) and isinstance(part, torch.Tensor):
            return import_module(".for_pytorch", __package__)
        if (jax := sys.modules.get("jax")) and isinstance(part, jax.Array):
            backend = import_module(".for_jax", __package__)
            if backend.can_hold(part):
                return backend
    return None


def in_one_backend(arrays: Sequence[Any]) -> list[Any]:
    """The arrays in double precision, in the library that one of them has, or else in NumPy.

    If one is complex, all are made so.
    """
    if backend := backend_of(arrays):
        arrays = [backend.adopt(array) for array in arrays]
    else:
        arrays = [float_array(array, "A core or factor", allow_complex=True) for array in arrays]
    for array in arrays:
        if array.dtype is not DOUBLE and is_complex(array):
            return list(map(as_complex, arrays))
    return arrays


def as_complex(array: Any) -> Any:
    """An array of any backend, made complex in a way that the backend can differentiate."""
    return array if is_complex(array) else array + 0j


def conjugate(array: Any) -> Any:
    """The conjugate of an array of any backend."""
    if not is_complex(array):
        return array
    return (backend_of([array]) or np).conj(array)


def evaluate(form: Form, parts: Sequence[Any]) -> Any:
    """The form's values, as an array of the parts' own library, which can differentiate them."""
    if (backend := backend_of(parts)) is None:
        return form.values(parts)
    if (substitute := _substitute.get()) is not None and backend.is_eager():
        form = substitute(form)
    return backend.evaluate(form, parts)


@contextmanager
def substituting(substitute: Substitute) -> Iterator[None]:
    """In this thread, pass each form that a cost is about to differentiate through `substitute`.

    This is how Gauss-Newton sees inside a user's cost.
    """
    token = _substitute.set(substitute)
    try:
        yield
    finally:
        _substitute.reset(token)
