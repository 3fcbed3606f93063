"""What earlier steps have shown of the true curvature: limited-memory BFGS (Nocedal, 1980)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._manifold.frame import Frame
from .._support.arrays import Array, norm
from .model import LocalModel
from .stopping import is_negligible
from .work import count

_EVALUATIONS = 10  # in one chart, after which its preconditioner is worth renewing
_PAIRS = 6  # from 4 to 16 it hardly matters
_SUFFICIENT_DECREASE = 1e-4

Inverse = Callable[[Array], Array]


class _Pair(NamedTuple):
    """A step and the gradient's change along it, at length 1 so that units do not matter."""

    step: Array
    change: Array
    cosine: float
    ratio: float  # of their lengths


class Memory:
    """Takes a few quasi-Newton steps on the cost itself, in the chart of one frame.

    While the chart stays they need no retraction, no transport and no new preconditioner.
    """

    def __init__(self) -> None:
        self._pairs: list[_Pair] = []
        self._frame: Frame | None = None

    def corrected(self, model: LocalModel, step: Array, inverse: Inverse) -> Array | None:
        """The coordinates reached from a Gauss-Newton step, or `None` if no cost was lower.

        `inverse` is that of the model's operator, roughly and up to a multiple.
        """
        self._carry_to(model.frame)
        reached, cost, gradient = 0 * step, model.cost, model.gradient
        for attempt in range(_EVALUATIONS):
            if is_negligible(model, norm(step), (slope := -float(gradient @ step)) / 2):
                break
            trial_cost, gradient_there = model.in_chart(reached + step)
            count(cost=1)
            if not cost - trial_cost > _SUFFICIENT_DECREASE * slope:
                if not attempt:  # the chart may be too bent, where the HOSVD is not
                    break
                vertex = slope / 2 / (trial_cost - cost + slope)  # of a parabola through both ends
                step = min(max(0.1, vertex), 0.5) * step
                continue
            change = gradient_there() - gradient
            count(gradient=1)
            length, size = norm(step), norm(change) or 1.0
            self._add(step / length, change / size, length / size)
            reached, cost, gradient = reached + step, trial_cost, gradient + change
            step = self._solve(-gradient, inverse) if self._pairs else step
        return reached if cost < model.cost else None

    def _add(self, step: Array, change: Array, ratio: float) -> None:
        if (cosine := float(step @ change)) > 1e-8:
            self._pairs = [*self._pairs[1 - _PAIRS :], _Pair(step, change, cosine, ratio)]

    def _carry_to(self, frame: Frame) -> None:
        origin, pairs, self._frame, self._pairs = self._frame, self._pairs, frame, []
        if origin and pairs:
            vectors = frame.transported(origin, np.array([v for pair in pairs for v in pair[:2]]))
            for step, change, pair in zip(vectors[::2], vectors[1::2], pairs):
                self._add(step, change, pair.ratio)

    def _solve(self, right_side: Array, inverse: Inverse) -> Array:
        """The two-loop recursion, around the multiple of `inverse` that suits the last pair."""
        weights = []
        for step, change, cosine, _ in reversed(self._pairs):
            weights.append(float(step @ right_side) / cosine)
            right_side = right_side - weights[-1] * change
        _, change, cosine, ratio = self._pairs[-1]
        solution = cosine * ratio / float(change @ inverse(change)) * inverse(right_side)
        for step, change, cosine, ratio in self._pairs:
            solution += (weights.pop() * ratio - float(change @ solution) / cosine) * step
        return solution
