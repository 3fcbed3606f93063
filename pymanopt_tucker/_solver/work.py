"""Counts of the evaluations that a run makes, for whoever is comparing optimizers.

The methods here evaluate local models, not the problem, so their work cannot be seen from outside
as that of Pymanopt's optimizers can. They report it with `count`, which does nothing unless the
caller is inside `counting`. Each thread has its own counts.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_COUNTS: ContextVar[dict[str, int] | None] = ContextVar("counts", default=None)


@contextmanager
def counting() -> Iterator[dict[str, int]]:
    """Give a dictionary that fills with the evaluations reported inside the block."""
    counts = {"cost": 0, "gradient": 0, "hessian": 0}
    token = _COUNTS.set(counts)
    try:
        yield counts
    finally:
        _COUNTS.reset(token)


def count(*, cost: int = 0, gradient: int = 0, hessian: int = 0) -> None:
    """Report costs, gradients, and products with any second-order operator.

    An operator that is formed as a matrix counts as one product for each of its columns.
    """
    if (counts := _COUNTS.get()) is not None:
        counts["cost"] += cost
        counts["gradient"] += gradient
        counts["hessian"] += hessian
