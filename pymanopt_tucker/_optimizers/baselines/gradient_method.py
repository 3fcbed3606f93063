"""What the first-order methods share: their options, and how far they step.

A step is a multiple of a gradient. The multiple is either fixed, as in the papers, or adaptive:
Barzilai and Borwein's (1988), with a line search that lets the cost rise for a few iterations.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._solver.model import LocalModel
from ..._solver.stationarity import is_negligible
from ..._solver.stopping import STALLED, Stop
from ..._support.arrays import Array, norm
from ..._support.inputs import non_negative
from ..base import Iterate, TuckerOptimizer

_WINDOW = 10  # iterations, the highest of whose costs the next one must stay below
_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant
_ALIGNED = 0.8  # the squared cosine from which a move counts as an eigenvector of the Hessian
_MOST_GROWTH = 1e3  # of the step size, from one iteration to the next
_BLOWN_UP = 1e12  # times the start's cost or size

_TOO_LONG = Stop(
    "the cost grows without bound",
    converged=False,
    advice="The run diverged. Lower step_size, or leave it at 'adaptive'.",
)

# Takes a step size to the model at that step's end, and to any penalty of the method's own there.
Trial = Callable[[float], tuple[LocalModel, float]]


class GradientMethod(TuckerOptimizer):
    """An optimizer with a `step_size`, which is a positive number or `"adaptive"`."""

    _uses_operator = False

    def __init__(
        self,
        *,
        step_size: float | str = "adaptive",
        callback: Callable[[Iterate], Any] | None = None,
        **pymanopt_options: Any,
    ) -> None:
        super().__init__(callback=callback, **pymanopt_options)
        if not (isinstance(step_size, str) and step_size == "adaptive"):
            step_size = non_negative(step_size, "step_size", alternative="adaptive")
            if step_size == 0:
                raise ValueError("step_size must be positive or 'adaptive', but is 0.")
        self._step_size = step_size

    def _parameters(self) -> dict[str, Any]:
        return {"step_size": self._step_size}

    def _step_rule(self, first: LocalModel, share: float = 1.0) -> "StepRule":
        """The rule for a run from `first`. A fixed step size is multiplied by `share`."""
        if isinstance(self._step_size, str):
            return AdaptiveStep(first)
        return FixedStep(share * self._step_size, first)


def tucker_frame(model: LocalModel) -> TuckerFrame:
    """Return the frame of a model in a baseline's run, which has refused any other manifold."""
    return cast(TuckerFrame, model.frame)


class Found(NamedTuple):
    """The model at the end of an accepted step, its step size, and the costs evaluated."""

    model: LocalModel
    size: float
    cost_evaluations: int


class StepRule(ABC):
    """Chooses the step sizes of one run."""

    @abstractmethod
    def search(self, model: LocalModel, slope: float, trial_at: Trial) -> Found | Stop:
        """A step along a gradient of norm `slope`, or the reason why there is none."""

    def learn(self, move: Array, gradient_change: Array) -> None:  # noqa: B027
        """Take note of the step just made, and of how the gradient changed along it."""


class FixedStep(StepRule):
    """One step size, with which every step is taken unless the run has clearly diverged."""

    def __init__(self, size: float, first: LocalModel) -> None:
        self._size = size
        self._highest_cost = _BLOWN_UP * (first.excess + first.resolution)
        first_move = first.gradient_norm / first.typical_curvature
        self._longest_move = _BLOWN_UP * (first.frame.point_norm + first_move)

    def search(self, model: LocalModel, slope: float, trial_at: Trial) -> Found | Stop:
        length = self._size * slope
        if length > self._longest_move:  # such a step could overflow
            return _TOO_LONG
        if is_negligible(model, length, np.inf):
            return STALLED
        trial, _ = trial_at(self._size)
        return Found(trial, self._size, 1) if trial.excess <= self._highest_cost else _TOO_LONG


class AdaptiveStep(StepRule):
    """Barzilai-Borwein steps, halved until the cost is below the highest of the last ten.

    The choice between the long and the short step is the rule ABBmin of Frassoldati, Zanni and
    Zanghirati (2008), and the safeguard is that of Grippo, Lampariello and Lucidi (1986). Forcing
    the cost down at every step would lose most of the speed.
    """

    def __init__(self, first: LocalModel) -> None:
        self._size = 1 / first.typical_curvature
        self._costs = deque([first.cost], _WINDOW)
        self._sizes_taken: deque[float] = deque(maxlen=_WINDOW)
        self._short_sizes: deque[float] = deque(maxlen=_WINDOW // 2)

    def search(self, model: LocalModel, slope: float, trial_at: Trial) -> Found | Stop:
        # Short steps prepare long ones, so one short step is no reason to stop.
        reach = max([self._size, *self._sizes_taken]) * slope
        evaluations = 0
        while not is_negligible(model, reach, reach * slope):
            trial, penalty = trial_at(self._size)
            evaluations += 1
            promised = self._size * slope * slope
            if trial.cost + penalty <= max(self._costs) - _SUFFICIENT_DECREASE * promised:
                self._costs.append(trial.cost + penalty)
                self._sizes_taken.append(self._size)
                return Found(trial, self._size, evaluations)
            self._size /= 2
            reach = self._size * slope
        return STALLED

    def learn(self, move: Array, gradient_change: Array) -> None:
        """Set the next size from the curvature along the step just taken."""
        length, change = norm(move), norm(gradient_change)
        cosine = float((move / (length or 1)) @ (gradient_change / (change or 1)))
        if cosine <= 0:  # no positive curvature bounds the step
            self._size *= 2
            return
        long_size, short_size = length / change / cosine, length / change * cosine
        self._short_sizes.append(short_size)
        size = long_size if cosine**2 > _ALIGNED else min(self._short_sizes)
        self._size = min(size, _MOST_GROWTH * self._size)
