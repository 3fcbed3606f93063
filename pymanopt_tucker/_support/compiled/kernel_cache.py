"""Numba's cache on disk, made safe to rely on: never stale, and never the cause of a failure."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):
    """A cache that counts as empty if it cannot be read, and is skipped if it cannot be written."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # Numba watches only the kernel's own file, but names its cache after the kernel.
        function.__qualname__ += f"_{_fingerprint(function)}"
        super().__init__(function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        return self._attempt(super().load_overload, signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        self._attempt(super().save_overload, signature, compiled)

    def _attempt(self, access: Callable[..., Any], *arguments: Any) -> Any:
        """The result of a read or a write, or `None` if it fails."""
        try:
            return access(*arguments)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()  # a new index, so that the next compilation can be saved
            return None


def _fingerprint(function: Callable[..., Any]) -> str:
    """A digest of the kernel's module, and of those of this package that it takes names from."""
    package = __name__.partition(".")[0]
    used = {str(getattr(value, "__module__", "")) for value in function.__globals__.values()}
    names = {name for name in used if name.startswith(f"{package}.")} | {function.__module__}
    sources = [inspect.getsource(sys.modules[name]) for name in sorted(names)]
    return hashlib.sha256("".join(sources).encode()).hexdigest()[:16]
