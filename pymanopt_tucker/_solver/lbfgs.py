"""Limited-memory BFGS (Nocedal, 1980), which carries a Gauss-Newton step further.

The steps are taken on the cost itself, in the *chart* of one frame: the core and the factors move
along straight lines, and the factors do not stay orthonormal. While the chart stays, a step needs
no retraction, no transport and no new preconditioner. The first guess at the inverse Hessian is
the inner solver's inverse of the Gauss-Newton operator, so only what that lacks has to be learnt.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._manifolds.tucker_frame import TuckerFrame
from .._support.arrays import Array, norm
from .model import LocalModel
from .stopping import is_negligible
from .work import count

_EVALUATIONS = 10  # in one chart, after which its preconditioner is worth renewing
_PAIRS = 6  # from 4 to 16 it hardly matters
_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant
_SHORTENINGS = 0.1, 0.5  # the least and the most of a refused step that is tried next
_LEAST_COSINE = 1e-8  # a pair with less shows no positive curvature, and is left out

Inverse = Callable[[Array], Array]


class _Pair(NamedTuple):
    """A step and the gradient's change along it, both at length 1 so that units do not matter.

    Attributes:
        cosine: Their inner product.
        ratio: The step's true length over that of the change.
    """

    step: Array
    change: Array
    cosine: float
    ratio: float


class LBFGS:
    """The latest pairs of a run, which are carried from each chart to the next."""

    def __init__(self) -> None:
        self._pairs: deque[_Pair] = deque(maxlen=_PAIRS)
        self._frame: TuckerFrame | None = None

    def continued(self, model: LocalModel, step: Array, inverse: Inverse) -> Array | None:
        """The coordinates in the model's chart that `step` and a few more steps reach.

        `inverse` is that of the model's operator, roughly and up to a multiple. The result is
        `None` if the first step fails in the chart, where the HOSVD may yet do better.
        """
        self._carry_to(model.frame)
        reached, cost, gradient = np.zeros_like(step), model.cost, model.gradient
        scale = 0.0  # of `inverse`; once for each chart serves as well as once for each step
        for attempt in range(_EVALUATIONS):
            slope = -float(gradient @ step)
            if is_negligible(model, norm(step), slope / 2):
                break
            trial_cost, gradient_there = model.in_chart(reached + step)
            count(cost=1)
            if not cost - trial_cost > _SUFFICIENT_DECREASE * slope:
                if attempt == 0:
                    break
                step = _shortening(slope, trial_cost - cost) * step
                continue
            change = gradient_there() - gradient
            count(gradient=1)
            length, size = norm(step), norm(change) or 1.0
            self._add(step / length, change / size, length / size)
            reached, cost, gradient = reached + step, trial_cost, gradient + change
            if self._pairs and attempt + 1 < _EVALUATIONS:
                scale = scale or self._scale_of(inverse)
                step = self._solve(-gradient, inverse, scale)
        return reached if cost < model.cost else None

    def _add(self, step: Array, change: Array, ratio: float) -> None:
        if (cosine := float(step @ change)) > _LEAST_COSINE:
            self._pairs.append(_Pair(step, change, cosine, ratio))

    def _carry_to(self, frame: TuckerFrame) -> None:
        """Transport the pairs to the coordinates of another frame."""
        origin, pairs = self._frame, list(self._pairs)
        self._frame = frame
        self._pairs.clear()
        if origin is None or not pairs:
            return
        vectors = np.array([vector for pair in pairs for vector in (pair.step, pair.change)])
        vectors = frame.transported(origin, vectors)
        for step, change, pair in zip(vectors[::2], vectors[1::2], pairs):
            self._add(step, change, pair.ratio)

    def _scale_of(self, inverse: Inverse) -> float:
        """The multiple of `inverse` that has the curvature which the latest pair has shown."""
        _, change, cosine, ratio = self._pairs[-1]
        return cosine * ratio / float(change @ inverse(change))

    def _solve(self, right_side: Array, inverse: Inverse, scale: float) -> Array:
        """The two-loop recursion: apply `scale·inverse`, corrected by each pair."""
        weights = []
        for step, change, cosine, _ in reversed(self._pairs):
            weights.append(float(step @ right_side) / cosine)
            right_side = right_side - weights[-1] * change
        solution = scale * inverse(right_side)
        for step, change, cosine, ratio in self._pairs:
            solution += (weights.pop() * ratio - float(change @ solution) / cosine) * step
        return solution


def _shortening(slope: float, rise: float) -> float:
    """The share of a refused step to try next: the minimum of a parabola through both its ends."""
    least, most = _SHORTENINGS
    vertex = slope / 2 / (rise + slope)
    return min(max(least, vertex), most)  # in this order, a cost of NaN gives the least
