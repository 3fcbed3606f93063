"""Why a run ends, and the occasions on which its problem is asked whether it should."""

from enum import Enum, auto
from typing import NamedTuple


class Stop(NamedTuple):
    """Why a run ended. `advice`, if there is any, becomes a warning."""

    reason: str
    converged: bool
    advice: str = ""


class Occasion(Enum):
    """How a run stands, which tells a problem which of its costly tests are worth making.

    Attributes:
        STEP: The run is about to take a step, and there is nothing to remark on.
        SLOW_STEP: The last step gained little, and convergence has become linear.
        REFUSALS: Many trial steps have failed to lower the cost.
        STALL: The method has no more steps, and the run is about to end as not converged.
        CONVERGENCE: The run is about to end as converged.
    """

    STEP = auto()
    SLOW_STEP = auto()
    REFUSALS = auto()
    STALL = auto()
    CONVERGENCE = auto()

    @property
    def is_end(self) -> bool:
        return self in (Occasion.STALL, Occasion.CONVERGENCE)


DIVERGED = Stop("the cost is not finite after the next step", converged=False)
STALLED = Stop("no step lowers the cost, though the gradient is not small", converged=False)
STATIONARY = Stop("the cost is stationary to rounding", converged=True)
EXACT_FIT = Stop("the data is fitted to rounding", converged=True)
