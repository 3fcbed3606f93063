"""Refusing work that cannot fit, before it starts."""

import math
import os
import re
import sys
from contextlib import suppress
from functools import cache

import numpy as np

from .cgroups import PROCESS, memory_limit, system_text

ALWAYS_FITS = 2**24  # bytes; below this, asking the system costs more than the work
_ADDRESS_SPACE = 2.0**47  # bytes; the limit where the system tells of no other
_LARGEST_REUSED = 2**23  # bytes; the process may keep twice this much that it has freed


def require_memory(size: float, work: str, alternative: str) -> None:
    """Raise a `MemoryError` unless `size` bytes are free.

    Args:
        size: The bytes that the work needs.
        work: What it is, as the subject of the message.
        alternative: A sentence on what the user can do instead.
    """
    if not fits_in_memory(size):
        raise MemoryError(
            f"{work} needs {_in_words(size)} of memory, but only "
            f"{_in_words(_available())} is available. {alternative}"
        )


def fits_in_memory(size: float) -> bool:
    return size < ALWAYS_FITS or size <= _available()


@cache
def keep_freed_memory() -> None:
    """Lead the C library to reuse the memory of mid-sized arrays, and not to map it anew each time.

    glibc gives the top of its heap back to the system once that is twice the largest block that it
    has ever freed. A fit on arrays of a megabyte therefore spends a quarter of its time on page
    faults. Freeing one larger block, which is never touched, moves that threshold, as it would in
    any program that had used such an array. Other allocators are not affected.
    """
    with suppress(MemoryError):
        np.empty(_LARGEST_REUSED, np.uint8)


def _available() -> float:
    """The bytes that this process can still take.

    That is the least that is left of the machine's memory, of its control groups' limits and of the
    process's own. What other processes use is not counted, as it may be gone by then.
    """
    limits = [_ADDRESS_SPACE, memory_limit()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    used = _usage()
    limits = [limit - used.get("RssAnon", 0) for limit in limits]
    if sys.platform != "win32":
        import resource

        for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            cap = resource.getrlimit(kind)[0]
            if cap != resource.RLIM_INFINITY:
                limits.append(cap - used.get(field, 0))
    return max(min(limits), 0)


def _usage() -> dict[str, int]:
    """The bytes that this process uses, by Linux's names for them. It is empty elsewhere."""
    # The file begins with the process's name, which may be any bytes.
    sizes = re.findall(r"^(\w+):\s+(\d+) kB$", system_text(PROCESS / "status"), re.MULTILINE)
    return {field: 1024 * int(size) for field, size in sizes}


def _in_words(size: float) -> str:
    """A size in bytes, to three digits and with a unit."""
    units = ["bytes", "kB", "MB", "GB", "TB", "PB", "EB"]
    digits = int(math.log10(max(size, 1)))
    if digits >= 3 * len(units):  # perhaps too large for a float
        return f"over 1e{digits} bytes"
    return f"{round(size / 1000 ** (digits // 3), 2 - digits % 3):g} {units[digits // 3]}"
