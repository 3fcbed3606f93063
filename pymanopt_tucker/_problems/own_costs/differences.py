"""A problem's derivatives against finite differences of its cost, one argument at a time.

No single step length suits every cost: a long step is off by truncation, and a short one by
rounding. So differences are taken at ten lengths, and each gets an uncertainty. The one with the
least is the estimate, and a derivative is called wrong only if it is far outside that uncertainty.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._manifolds.frame import Frame, Vector
from ..._manifolds.points import arrays_of
from ..._solver.model import LocalModel
from ..._solver.stationarity import NEARLY_STATIONARY
from ..._solver.stopping import Stop
from ..._support.arrays import Array, norm
from ..._tensors.algebra import generic_array

# Relative to an argument's size. The ratio is not round, so that rounding errors do not repeat.
_STEPS = 0.1 * 7.3 ** -np.arange(10.0)
_MARGIN = 10  # times the uncertainty, by which a derivative must be off to be called wrong
# One-sided slopes that keep this share of their gap at a shorter step never meet.
_STILL_APART = 0.9
_LEAST_SHARE = 1e-3  # of the whole point's norm, which a scalable argument is moved by at least
_GRADIENT_TOLERANCE = 1e-3  # a gradient that is this close still leads to the minimum
_JACOBIAN_STEPS = 1e-6 * np.array([1, -1, 0.37, -0.37, 0.14, -0.14])  # relative to each entry
# Slopes of residuals below these shares of the largest may be lost in the rounding of constants.
# The second is for a residual that did not change at all, as in single precision.
_FAINT_SLOPE, _UNSEEN_SLOPE = 1e-6, 0.1


class Argument(NamedTuple):
    """One argument of the cost, and a tangent vector of about its size that moves it alone."""

    name: str
    direction: Array

    def share_of(self, vector: Array) -> float:
        """The inner product of a vector with the direction, even if it is NaN elsewhere."""
        moves = self.direction != 0
        return float(vector[moves] @ self.direction[moves])


class Finding(NamedTuple):
    """A directional derivative in one argument: as `given` by the problem, and as estimated."""

    name: str
    given: float
    estimate: float
    uncertainty: float

    def is_wrong(self, tolerance: float) -> bool:
        """Whether the two differ beyond doubt, and by more than a relative tolerance."""
        allowed = _MARGIN * self.uncertainty + tolerance * abs(self.estimate)
        return not abs(self.given - self.estimate) <= allowed


def listed(findings: list[Finding]) -> str:
    """Each argument with its figures, for a message."""
    return " and in ".join(
        f"{name} (a slope of {given:.6g}, where differences give {estimate:.6g} +/- {doubt:.1g})"
        for name, given, estimate, doubt in findings
    )


def arguments_of(model: LocalModel, rng: np.random.Generator) -> list[Argument]:
    """Each argument of the cost, with a random direction for it.

    One that cannot move is left out, such as the factor of a mode whose rank is its size.
    """
    whole, arguments = model.frame, []
    # The same seed may have drawn the factors, and a direction in their span would not be tangent.
    rng = np.random.default_rng(rng.integers(2**63))
    for k, (frame, span) in enumerate(whole.components):
        where = f" in component {k} of the product" if len(whole.components) > 1 else ""
        for name, block in frame.arguments.items():
            direction = np.zeros(whole.size)
            part = direction[span][block]
            part[:] = rng.standard_normal(len(part))
            direction = whole.constrain(direction)
            if size := norm(direction):
                arguments.append(Argument(name + where, direction * (_reach(frame, whole) / size)))
    return arguments


def _reach(component: Frame, whole: Frame) -> float:
    """The distance over which the cost can be expected to change much in one component.

    One that can be scaled may be next to zero, whatever its units.
    """
    if not component.is_scalable:
        return 1.0
    return max(component.point_norm, _LEAST_SHARE * whole.point_norm) or 1.0


def change_along(model: LocalModel, direction: Array) -> Callable[[float], float]:
    """The function that takes t to the change of the cost after the step t·direction."""
    return cache(lambda t: model.at(model.frame.moved(t * direction)).cost - model.cost)


def gradient_finding(model: LocalModel, argument: Argument) -> Finding:
    """Compare the gradient in one argument with central differences.

    At a kink any slope between the two one-sided ones is right, so their gap counts as uncertainty.
    Where that gap does not close as the step shrinks, the difference says nothing at all.
    """
    change = change_along(model, argument.direction)
    ahead, behind = (np.array([change(sign * step) for step in _STEPS]) for sign in (1, -1))
    with np.errstate(all="ignore"):
        gaps = abs(ahead + behind) / _STEPS
        rounding = _rounding(model, ahead, behind) / _STEPS
        earlier_gaps = np.r_[np.inf, gaps[:-1]]
        is_kink = (gaps > _STILL_APART * earlier_gaps) & (gaps > _MARGIN * rounding)
        doubts = np.where(is_kink, np.inf, gaps / 2 + rounding)
        estimate = _best((ahead - behind) / (2 * _STEPS), doubts)
    return Finding(argument.name, argument.share_of(model.gradient), *estimate)


def hessian_finding(model: LocalModel, argument: Argument, step: Array, image: Array) -> Finding:
    """Compare `image`, the Hessian applied to `step`, with mixed second differences."""
    changes = [change_along(model, step + sign * argument.direction) for sign in (1, -1)]
    plus, minus = (np.array([change(t) + change(-t) for t in _STEPS]) for change in changes)
    with np.errstate(all="ignore"):
        estimate = _best(
            (plus - minus) / (4 * _STEPS**2), _rounding(model, plus, minus) / _STEPS**2
        )
    return Finding(argument.name, argument.share_of(image), *estimate)


def wrong_gradient(model: LocalModel) -> Stop | None:
    """The verdict, if finite differences contradict a user's gradient in any argument."""
    arguments = arguments_of(model, np.random.default_rng(0))
    findings = [gradient_finding(model, each) for each in arguments if _is_suspect(model, each)]
    wrong = [finding for finding in findings if finding.is_wrong(_GRADIENT_TOLERANCE)]
    if not wrong:
        return None
    return Stop(
        f"the gradient is wrong in {', '.join(finding.name for finding in wrong)}",
        converged=False,
        advice=f"The gradient does not match the cost. It is wrong in {listed(wrong)}. "
        "check_derivatives(problem) tells more.",
    )


def wrong_jacobian(
    residuals: Callable[[list[Array]], Array],
    times: Callable[[Vector], Array],
    frame: Frame,
    start: Frame,
) -> Stop | None:
    """The verdict, if differences contradict any row of a user's Jacobian, applied by `times`.

    The gradient would not show every mistake, as it is zero at an exact fit whatever J is. The
    spread of several one-sided slopes is the uncertainty, which covers noise and kinks alike.
    """
    step = generic_array((frame.size,))
    for (component, span), (first, _) in zip(frame.components, start.components):
        if component.is_scalable:
            step[span] *= component.magnitudes(first)
    rates = frame.rates(frame.constrain(step))
    arrays, velocities = arrays_of(frame.regular_point), arrays_of(rates)
    values, given = residuals(arrays), times(rates)

    def slope(time: float) -> Array:
        moved = [array + time * velocity for array, velocity in zip(arrays, velocities)]
        return (residuals(moved) - values) / time

    slopes = np.array([slope(time) for time in _JACOBIAN_STEPS])
    if not slopes.any():
        return None
    estimate = slopes.mean(axis=0)
    faint = np.where(slopes.any(axis=0), _FAINT_SLOPE, _UNSEEN_SLOPE) * abs(given).max()
    allowed = _MARGIN * np.ptp(slopes, axis=0) + _GRADIENT_TOLERANCE * abs(estimate) + faint
    rounding = _MARGIN * np.spacing(abs(values)) / abs(_JACOBIAN_STEPS).min()
    wrong = np.flatnonzero(abs(given - estimate) > allowed + rounding)
    if not len(wrong):
        return None
    return Stop(
        "the Jacobian is wrong",
        converged=False,
        advice=f"The jacobian does not match the residuals in {len(wrong)} of its rows. In row "
        f"{wrong[0]} it gives a slope of {given[wrong[0]]:.6g}, where differences give "
        f"{estimate[wrong[0]]:.6g}. check_derivatives(problem) tells more.",
    )


def _is_suspect(model: LocalModel, argument: Argument) -> bool:
    """Whether the slope lies outside the two one-sided differences, where a right one cannot.

    This takes two evaluations, and spares a sound gradient the many of the full test.
    """
    change, step = change_along(model, argument.direction), NEARLY_STATIONARY
    low, high = sorted([change(step) / step, -change(-step) / step])
    return not low <= argument.share_of(model.gradient) <= high


def _rounding(model: LocalModel, *changes: Array) -> Array:
    """The rounding error of the cost's change at each step length.

    If long steps change the cost and a short one does not, the cost is rounded more coarsely than
    its size suggests, as in single precision. That short step is then of no use.
    """
    is_still = ~np.any(changes, axis=0)
    return np.where(is_still & ~is_still.all(), np.inf, model.resolution)


def _best(estimates: Array, doubts: Array) -> tuple[float, float]:
    """The most certain estimate and its uncertainty, to which its neighbours' gaps are added."""
    gaps = abs(np.diff(estimates))
    doubts = np.nan_to_num(doubts[1:-1] + gaps[:-1] + gaps[1:], nan=np.inf, posinf=np.inf)
    best = doubts.argmin()
    return float(np.nan_to_num(estimates[1 + best])), float(doubts[best])
