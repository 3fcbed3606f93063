"""When and how the Numba kernels are used. Importing this module does not import Numba."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from ..arrays import Array
from ..memory import fits_in_memory

LANE = 8  # doubles that a kernel handles as one value: a cache line
_ROOM_TO_COMPILE = 2**27  # bytes; the compiler keeps about 50 MB, and the work needs the rest

# Kernels allocate nothing, so they can do without reference counts on their arrays.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def numba_enabled() -> bool:
    """Whether Numba is installed, has room, and is not off by `PYMANOPT_TUCKER_NO_NUMBA=1`."""
    if _is_set("PYMANOPT_TUCKER_NO_NUMBA"):
        return False
    return ("numba" in sys.modules or fits_in_memory(_ROOM_TO_COMPILE)) and _numba_works()


def numba_preferred() -> bool:
    """Whether `PYMANOPT_TUCKER_PREFER_NUMBA=1` asks for the kernels on small problems too.

    That pays in a process that solves many of them. It is not chosen by whether a kernel happens to
    be loaded, because a fit's rounding would then depend on what the process had done before.
    """
    return _is_set("PYMANOPT_TUCKER_PREFER_NUMBA")


def _is_set(variable: str) -> bool:
    return os.environ.get(variable, "0") not in ("", "0")


@cache
def _numba_works() -> bool:
    try:
        return not import_module("numba").config.DISABLE_JIT
    except ImportError:
        return False


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, without the GIL, and cached on disk where that is possible."""
    compiled = import_module("numba").njit(nogil=True, **_OPTIONS)(function)
    # A cache needs a writable folder, the kernel's source, and a Numba whose internals we know.
    with suppress(RuntimeError, OSError, ImportError):
        from .kernel_cache import KernelCache

        compiled._cache = KernelCache(function)  # in place of the one that `cache=True` sets
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel. LLVM inlines it, which takes far less time than Numba's own inlining."""
    return import_module("numba").njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(
        function
    )


def whole_lanes(size: int) -> int:
    """The size, rounded up to a multiple of the lane's."""
    return -(-size // LANE) * LANE


def aligned_zeros(size: int) -> Array:
    """Zeros that begin on a cache line, so that no lane straddles two."""
    buffer = np.zeros(size + LANE)
    return buffer[-buffer.ctypes.data // 8 % LANE :][:size]
