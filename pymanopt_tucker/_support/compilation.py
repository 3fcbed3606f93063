"""When the Numba kernels are used. Importing this module does not import Numba."""

import os
import sys
from functools import cache
from importlib import import_module

from .memory import fits_in_memory

_ROOM_TO_COMPILE = 2**27  # bytes; the compiler keeps about 50 MB, and the work needs the rest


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
