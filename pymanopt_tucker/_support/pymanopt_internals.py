"""Every use of a private name of Pymanopt, whose version is bounded for the sake of this file.

Pymanopt has no public way to read or change an optimizer's settings, nor to keep its log.
"""

from collections.abc import Callable
from typing import Any

from pymanopt.optimizers.line_search import AdaptiveLineSearcher, BackTrackingLineSearcher

WRAPPED_COST = "_cost"  # the attribute of a `Problem` that cannot be pickled

FIRST_STEP_ATTRIBUTES = {
    AdaptiveLineSearcher: "_initial_step_size",
    BackTrackingLineSearcher: "initial_step_size",
}


def undecorated(function: Any) -> tuple[Callable[..., Any], str]:
    """Return the function under one of Pymanopt's decorators, and the name of its backend."""
    return function._original_function, str(function._backend)


def setting(optimizer: Any, name: str) -> Any:
    """The value of a constructor's option, such as `"max_time"`, or `None` if there is none."""
    return getattr(optimizer, f"_{name}", None)


def change_setting(optimizer: Any, name: str, value: Any) -> None:
    setattr(optimizer, f"_{name}", value)


def is_derived(derivative: Callable[..., Any]) -> bool:
    """Whether Pymanopt made a problem's Riemannian gradient or Hessian from the Euclidean one."""
    return getattr(derivative, "__qualname__", "").startswith("Problem.riemannian_")


def begin_log(optimizer: Any, parameters: dict[str, Any]) -> dict[str, Any]:
    """A new log, which `add_to_log` goes on to fill."""
    optimizer._initialize_log(optimizer_parameters=parameters)
    return optimizer._log


def add_to_log(optimizer: Any, entry: dict[str, Any]) -> None:
    optimizer._add_log_entry(**entry)


def log_of(optimizer: Any) -> dict[str, Any] | None:
    """Return the log of the optimizer's current or latest run."""
    return getattr(optimizer, "_log", None)


def listen_to_log(optimizer: Any, listener: Callable[[Any, dict[str, Any]], None]) -> None:
    """Have `listener(optimizer, entry)` called with each entry that is offered to the log.

    That happens whatever the `log_verbosity`. The optimizer is moved to a subclass of its own
    class, so that a copy of it reports too, and passes itself to the listener.
    """
    kind = type(optimizer)

    def add_log_entry(self: Any, **entry: Any) -> None:
        kind._add_log_entry(self, **entry)
        listener(self, entry)

    optimizer.__class__ = type(kind.__name__, (kind,), {"_add_log_entry": add_log_entry})
