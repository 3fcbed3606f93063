"""Limited-memory BFGS (Nocedal, 1980), as a method of its own and as a part of Gauss-Newton.

`lbfgs_steps` is the Riemannian method (Huang, Gallivan and Absil, 2015). It retracts each step,
and transports what it has learnt to the new tangent space.

`LBFGS.continued` carries a Gauss-Newton step further. Its steps are taken in the *chart* of one
frame. A tensor's core and factors then move along straight lines, and do not stay orthonormal.
While the chart stays, a step needs no retraction, no transport and no new preconditioner. The first
guess at the inverse Hessian is the inner solver's inverse of the Gauss-Newton operator, so only
what that lacks has to be learnt.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from .._designs.jacobian import Operator
from .._manifolds.frame import Frame
from .._support.arrays import Array, norm
from .model import LocalModel, Step, Steps
from .stationarity import is_negligible, is_no_worse
from .stopping import STALLED
from .work import count

_EVALUATIONS = 10  # in one chart, after which its preconditioner is worth renewing
_PAIRS = 6  # from 4 to 16 it hardly matters
_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant
_SHORTENINGS = 0.1, 0.5  # the least and the most of a refused step that is tried next
_STILL_STEEP = 0.9  # Wolfe's constant: a step that leaves this share of the slope is too short
_LENGTHENING = 4.0  # the factor by which such a step grows
_MOST_LENGTHENINGS = 10  # in one search, so that a cost with no minimum is soon found out
_CLEAR_DECREASE = 1e3  # a decrease that rounding cannot hide, in units of the cost's resolution
_NEAR_ZERO = 1e-8  # the share of its first norm at which a point may be on its way to zero
_LEAST_COSINE = 1e-8  # a pair with less shows no positive curvature, and is left out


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


class _Found(NamedTuple):
    """The model at the end of a step, with the step and the gradient's change in its frame."""

    model: LocalModel
    step: Array
    change: Array


class LBFGS:
    """What the latest steps of one run have shown of the Hessian.

    `remember`, `carry_to`, `scale_of` and `solve` are the quasi-Newton approximation itself, and
    `continued` takes steps with it.

    Args:
        memory: The number of steps that are kept.
    """

    def __init__(self, memory: int = _PAIRS) -> None:
        self._pairs: deque[_Pair] = deque(maxlen=memory)
        self._frame: Frame | None = None

    def __len__(self) -> int:
        return len(self._pairs)

    def continued(self, model: LocalModel, step: Array, inverse: Operator) -> Array | None:
        """The coordinates in the model's chart that `step` and a few more steps reach.

        `inverse` is that of the model's operator, roughly and up to a multiple. The result is
        `None` if the first step fails in the chart, where the HOSVD may yet do better.
        """
        self.carry_to(model.frame)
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
            self.remember(step, change)
            reached, cost, gradient = reached + step, trial_cost, gradient + change
            if self._pairs and attempt + 1 < _EVALUATIONS:
                scale = scale or self.scale_of(inverse)
                step = self.solve(-gradient, inverse, scale)
        return reached if cost < model.cost else None

    def remember(self, step: Array, change: Array) -> None:
        """Keep a step and the gradient's change along it, if they show positive curvature."""
        length, size = norm(step), norm(change) or 1.0
        self._add(step / length, change / size, length / size)

    def _add(self, step: Array, change: Array, ratio: float) -> None:
        if (cosine := float(step @ change)) > _LEAST_COSINE:
            self._pairs.append(_Pair(step, change, cosine, ratio))

    def carry_to(self, frame: Frame) -> None:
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

    def scale_of(self, inverse: Operator) -> float:
        """The multiple of `inverse` that has the curvature which the latest pair has shown."""
        _, change, cosine, ratio = self._pairs[-1]
        return cosine * ratio / float(change @ inverse(change))

    def solve(self, right_side: Array, inverse: Operator, scale: float) -> Array:
        """The two-loop recursion: apply `scale·inverse`, corrected by each pair."""
        weights = []
        for step, change, cosine, _ in reversed(self._pairs):
            weights.append(float(step @ right_side) / cosine)
            right_side = right_side - weights[-1] * change
        solution = scale * inverse(right_side)
        for step, change, cosine, ratio in self._pairs:
            solution += (weights.pop() * ratio - float(change @ solution) / cosine) * step
        return solution


def lbfgs_steps(model: LocalModel, memory: int, is_preconditioned: bool) -> Steps:
    """Yield the steps of Riemannian L-BFGS, which keeps `memory` pairs.

    Where the pairs lead to no decrease they are dropped, and the gradient has the last word.
    """
    lbfgs, length, trials = LBFGS(memory), _first_length(model), 0
    largest = model.frame.point_norm
    while True:
        inverse = (model.preconditioner(0.0) if is_preconditioned else None) or np.array
        if 0 < model.frame.point_norm < _NEAR_ZERO * largest:
            # No step towards an answer of zero is ever lost in rounding, so zero is tried.
            direction, largest = -model.frame.position, model.frame.point_norm
        elif len(lbfgs):
            direction = lbfgs.solve(-model.gradient, inverse, lbfgs.scale_of(inverse))
        else:
            direction = inverse(-model.gradient / model.gradient_norm)
            direction = direction / norm(direction)
            shortest = _CLEAR_DECREASE * model.resolution / abs(float(model.gradient @ direction))
            direction *= max(length, shortest, _CLEAR_DECREASE * model.least_step)
        found, more = _line_search(model, direction)
        trials += more
        if found is None and len(lbfgs) and model.wants_all_digits:
            found, more = _slope_search(model, direction)
            trials += more
        if found is not None:
            model, length = found.model, norm(found.step)
            lbfgs.carry_to(model.frame)
            lbfgs.remember(found.step, found.change)
            yield Step(model, length, trials)
            trials = 0
        elif len(lbfgs):
            lbfgs, length = LBFGS(memory), 0.0
        else:
            count(cost=trials)
            return STALLED


def _first_length(model: LocalModel) -> float:
    """Return the step to the minimum of a parabola that falls to zero, or the point's length."""
    lengths = 2 * model.excess / model.gradient_norm, model.frame.point_norm
    return min((length for length in lengths if length > 0), default=1.0)


def _line_search(model: LocalModel, step: Array) -> tuple[_Found | None, int]:
    """Shorten a step until it meets Armijo's condition, or lengthen it until it meets Wolfe's.

    It returns what it has found, if any step lowers the cost, and the number of its trials.
    """
    best: _Found | None = None
    trials, may_lengthen = 0, True
    while True:
        slope = -float(model.gradient @ step)
        if not np.isfinite(slope) or is_negligible(model, norm(step), slope / 2):
            return best, trials
        trial, trials = model.at(model.frame.moved(step)), trials + 1
        decrease = model.decrease_to(trial)
        is_sufficient = _SUFFICIENT_DECREASE * slope < decrease < np.inf
        if best is not None and not (is_sufficient and best.model.decrease_to(trial) > 0):
            return best, trials
        if not is_sufficient:
            step, may_lengthen = _shortening(slope, -decrease) * step, False
            continue
        count(gradient=int(best is not None))  # the descent counts one for each step
        best = _found(model, step, trial)
        is_steep = -float(trial.gradient @ best.step) > _STILL_STEEP * slope
        if not (is_steep and may_lengthen) or trials > _MOST_LENGTHENINGS:
            return best, trials
        step = _LENGTHENING * step


def _slope_search(model: LocalModel, step: Array) -> tuple[_Found | None, int]:
    """Search by slopes alone, where the cost cannot show a decrease (Hager and Zhang, 2005).

    A step is taken if the slope at its end is smaller. Failing that, the secant's zero is tried.
    """
    trials = 0
    while trials < 2 and norm(step) > model.least_step:
        trial, trials = model.at(model.frame.moved(step)), trials + 1
        if not is_no_worse(model, trial):
            break
        found = _found(model, step, trial)
        before, after = float(model.gradient @ step), float(trial.gradient @ found.step)
        if abs(after) < -_STILL_STEEP * before:
            return found, trials
        count(gradient=1)
        if not after > before:
            break
        step = before / (before - after) * step
    return None, trials


def _found(model: LocalModel, step: Array, end: LocalModel) -> _Found:
    carried, gradient = end.frame.transported(model.frame, np.array([step, model.gradient]))
    return _Found(end, carried, end.gradient - gradient)


def _shortening(slope: float, rise: float) -> float:
    """The share of a refused step to try next: the minimum of a parabola through both its ends."""
    least, most = _SHORTENINGS
    vertex = slope / 2 / (rise + slope)
    return min(max(least, vertex), most)  # in this order, a cost of NaN gives the least
