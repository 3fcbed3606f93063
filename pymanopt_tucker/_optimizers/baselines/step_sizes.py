"""How far the first-order methods step: by a fixed multiple of the gradient, or adaptively."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._solver.model import LocalModel
from ..._solver.stopping import Stop, is_negligible, out_of_progress
from ..._support.arrays import Array, norm
from ..._support.inputs import non_negative

_MEMORY = 10  # iterations
_SUFFICIENT_DECREASE = 1e-4
_ALIGNED = 0.8  # the squared cosine from which a move counts as an eigenvector of the Hessian
_MOST_GROWTH = 1e3
_BLOWN_UP = 1e12  # times the start's cost or size

_TOO_LONG = Stop(
    "the cost grows without bound",
    converged=False,
    advice="The run diverged. Lower step_size, or leave it at 'adaptive'.",
)


class FixedStep:
    """One step size, with which every step is taken unless the run has clearly diverged."""

    def __init__(self, size: float, first: LocalModel) -> None:
        self._size = size
        self._ceiling = _BLOWN_UP * (first.excess + first.resolution)
        self._longest = _BLOWN_UP * (
            first.point_norm + first.gradient_norm / first.typical_curvature
        )
        self._diverged = False

    def candidates(self, model: LocalModel, slope: float) -> Iterator[float]:
        length = self._size * slope
        self._diverged = length > self._longest  # such a step could overflow
        if not self._diverged and not is_negligible(model, length, np.inf):
            yield self._size

    def accepts(self, trial: LocalModel, promised: float, penalty: float = 0.0) -> bool:
        self._diverged = not trial.excess <= self._ceiling
        return not self._diverged

    def learn(self, move: Array, gradient_change: Array) -> None:
        pass

    def verdict(self, model: LocalModel) -> Stop:
        return _TOO_LONG if self._diverged else out_of_progress(model)


class AdaptiveStep:
    """Barzilai-Borwein steps, halved until the cost is below the highest of the last ten.

    The choice between the long and the short step is the rule ABBmin of Frassoldati, Zanni and
    Zanghirati (2008), and the safeguard is that of Grippo, Lampariello and Lucidi (1986). Forcing
    the cost down at every step would lose most of the speed.
    """

    def __init__(self, first: LocalModel) -> None:
        self._size = 1 / first.typical_curvature
        self._costs = deque([first.cost], _MEMORY)
        self._taken: deque[float] = deque(maxlen=_MEMORY)
        self._short: deque[float] = deque(maxlen=_MEMORY // 2)

    def candidates(self, model: LocalModel, slope: float) -> Iterator[float]:
        """The sizes to try along a gradient of norm `slope`, until they are lost in rounding."""
        # Short steps prepare long ones, so one short step is no reason to stop.
        reach = max([self._size, *self._taken]) * slope
        while not is_negligible(model, reach, reach * slope):
            yield self._size
            self._size /= 2
            reach = self._size * slope

    def accepts(self, trial: LocalModel, promised: float, penalty: float = 0.0) -> bool:
        """Whether to take the latest candidate, given its decrease to first order."""
        if not trial.cost + penalty <= max(self._costs) - _SUFFICIENT_DECREASE * promised:
            return False
        self._costs.append(trial.cost + penalty)
        self._taken.append(self._size)
        return True

    def learn(self, move: Array, gradient_change: Array) -> None:
        """Set the next size from the curvature along the step just taken."""
        length, change = norm(move), norm(gradient_change)
        cosine = float((move / length) @ (gradient_change / change)) if length and change else 0.0
        if cosine <= 0:
            self._size *= 2
            return
        self._short.append(length / change * cosine)
        size = length / change / cosine if cosine**2 > _ALIGNED else min(self._short)
        self._size = min(size, _MOST_GROWTH * self._size)

    def verdict(self, model: LocalModel) -> Stop:
        """Why the run ends, once no candidate is accepted."""
        return out_of_progress(model)


def step_rule(step_size: float | str, first: LocalModel) -> FixedStep | AdaptiveStep:
    return AdaptiveStep(first) if isinstance(step_size, str) else FixedStep(step_size, first)


def as_step_size(value: Any) -> float | str:
    """A positive number, or "adaptive"."""
    if isinstance(value, str) and value == "adaptive":
        return value
    if (size := non_negative(value, "step_size", alternative="adaptive")) == 0:
        raise ValueError("step_size must be positive or 'adaptive', but is 0.")
    return size
