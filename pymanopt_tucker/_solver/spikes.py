"""Noticing a run that lowers its cost by growing without end where nothing is observed."""

from .model import LocalModel
from .stopping import Stop

_GROWTH = 10  # a run that recovers stays within a factor of 2

_SPIKE = Stop(
    "the iterate is growing where nothing is observed",
    converged=False,
    advice="The iterate is growing where nothing is observed, so the cost has no minimum nearby. "
    "A ridge would help, as would fit(), which adds a penalty by itself.",
)


def spike(model: LocalModel, first_share: float) -> Stop | None:
    """Compares the share of the tensor that the observations see with that at the start."""
    return _SPIKE if _GROWTH * model.seen_share < min(first_share, 1) else None
