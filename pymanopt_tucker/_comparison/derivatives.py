"""Checking a problem's derivatives against its cost.

There are two tests. The verdict comes from finite differences in each argument of the cost alone,
so that a wrong derivative can be named. The plot is the Taylor test of Boumal (An Introduction to
Optimization on Smooth Manifolds, 2023, sections 4.8 and 6.8): along a step of length t, the error
of the linear model falls as t² if the gradient is right, and that of the quadratic model as t³ if
the Hessian is. Steps follow geodesics, as the second test needs.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pymanopt

from .._manifolds.frame import Point
from .._manifolds.points import checked_point, frame_at, random_point, rescaled
from .._problems.any_problem import MOST_DECADES, SCALABLE, shrunk
from .._problems.own_costs.differences import (
    Finding,
    arguments_of,
    change_along,
    gradient_finding,
    hessian_finding,
    listed,
)
from .._problems.own_costs.plain import PlainModel, cost_at
from .._support.arrays import Array, norm
from .plots import panels_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STEPS = np.logspace(-8, 0, 33)  # of the Taylor test, relative to the point
_TOLERANCE = 1e-6  # the relative error that a right derivative may have
_CONCLUSIVE = 0.01  # the relative uncertainty below which differences confirm a derivative
_NOTICEABLE = 1e-3  # the share of the cost that a random point must account for
_ABOVE_ROUNDING = 1e3  # the multiple of the rounding from which an error counts towards a slope
_FITTED_STEPS = 5  # how many such errors the slope is fitted to


def check_derivatives(
    problem: pymanopt.Problem, point: Any = None, *, rng: Any = None
) -> "DerivativeReport":
    """Compare a problem's gradient and Hessian with finite differences of its cost.

    Each argument of the cost is moved on its own, in a random tangent direction.

    Args:
        problem: Any Pymanopt problem that has a gradient.
        point: Where to compare. The default is a random point, at a scale that suits the cost.
        rng: The source of the point and the directions.

    Returns:
        A report with `gradient_ok`, `hessian_ok` (`None` if there is no Hessian) and `plot()`. It
        prints as a summary, which names each argument whose derivative is off.
    """
    if not isinstance(problem, pymanopt.Problem):
        raise TypeError(f"problem must be a pymanopt.Problem, but is {problem!r}.")
    rng, manifold = np.random.default_rng(rng), problem.manifold
    if point is None:
        point = _grown(problem, shrunk(problem, random_point(manifold, rng)))
    model = PlainModel(problem, frame_at(manifold, checked_point(manifold, point), geodesic=True))
    _require_gradient(model)
    arguments = arguments_of(model, rng)
    step = np.sum([argument.direction for argument in arguments_of(model, rng)], axis=0)
    lengths, change = _STEPS * norm(step), change_along(model, step)

    linear_errors = np.array([change(t) for t in _STEPS]) - _STEPS * (model.gradient @ step)
    findings = [gradient_finding(model, argument) for argument in arguments]
    gradient = Remainder(findings, lengths, linear_errors, model.resolution)
    try:
        image = model.apply(step)
    except NotImplementedError:
        return DerivativeReport(gradient, None)

    quadratic_errors = linear_errors - _STEPS**2 * (step @ image) / 2
    findings = [hessian_finding(model, argument, step, image) for argument in arguments]
    hessian = Remainder(findings, lengths, quadratic_errors, model.resolution)
    return DerivativeReport(gradient, hessian)


def _grown(problem: pymanopt.Problem, point: Point) -> Point:
    """Return the point, scaled up by powers of ten until it makes a difference to the cost.

    Beside far larger data, the change of the cost along a step from a small point would be lost in
    rounding, and finite differences would show nothing.
    """
    cost, smaller = cost_at(problem, point), point
    for _ in range(1, MOST_DECADES):
        larger = rescaled(problem.manifold, smaller, 10.0, SCALABLE)
        if not abs(cost_at(problem, larger) - cost) < _NOTICEABLE * abs(cost):
            return smaller
        smaller = larger
    return point


def _require_gradient(model: PlainModel) -> None:
    if not np.isfinite(model.cost):
        raise ValueError(f"The cost is {model.cost} at the point. Give one at which it is defined.")
    try:
        _ = model.gradient
    except NotImplementedError as error:
        raise ValueError("The problem has no gradient, so there is nothing to check.") from error


class Remainder(NamedTuple):
    """The findings on one derivative, and the errors of the Taylor polynomial that ends with it."""

    findings: list[Finding]
    lengths: Array
    errors: Array
    rounding: float

    @property
    def wrong(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.is_wrong(_TOLERANCE)]

    @property
    def slope(self) -> float:
        """The errors' slope on logarithmic axes, at the shortest steps clear of rounding."""
        is_clear = np.isfinite(self.errors) & (abs(self.errors) > _ABOVE_ROUNDING * self.rounding)
        at = np.flatnonzero(is_clear)[:_FITTED_STEPS]
        if len(at) < 2:
            return np.nan
        return float(np.polyfit(np.log(self.lengths[at]), np.log(abs(self.errors[at])), 1)[0])

    def verdict(self) -> str:
        """Return the end of a sentence whose subject is the derivative."""
        if self.wrong:
            return f"is wrong in {listed(self.wrong)}."
        doubt = max(finding.uncertainty for finding in self.findings)
        size = max(abs(finding.estimate) for finding in self.findings)
        if not doubt < _CONCLUSIVE * size:
            return "is not refuted, but finite differences resolve too little of it at this point."
        return f"agrees with finite differences, which are accurate to {doubt / size:.0e} of it."


class DerivativeReport:
    """The outcome of `check_derivatives`. It prints as a summary.

    Attributes:
        gradient_ok: Whether the gradient agrees with finite differences in every argument.
        hessian_ok: The same for the Riemannian Hessian, or `None` if the problem has none.
    """

    def __init__(self, gradient: Remainder, hessian: Remainder | None) -> None:
        self._gradient, self._hessian = gradient, hessian
        self.gradient_ok = not gradient.wrong
        self.hessian_ok = None if hessian is None else not hessian.wrong

    def __repr__(self) -> str:
        if self._hessian is None:
            second = "There is no Hessian."
        elif self.gradient_ok or self.hessian_ok:
            second = f"The Hessian {self._hessian.verdict()}"
        else:
            second = "The Riemannian Hessian is off too, but it is made from the gradient."
        return f"The gradient {self._gradient.verdict()}\n{second}"

    def plot(self, *, axes: Any = None) -> "Figure":
        """Plot the errors of the Taylor polynomials against the length of the step.

        Until rounding takes over, their slopes are 2 for a right gradient and 3 for a right
        Hessian, as those of the dashed lines are.

        Args:
            axes: A Matplotlib axes to draw on, in place of a new figure.

        Returns:
            The Matplotlib figure.
        """
        (axes,) = panels_for(axes, 1, (5.5, 4))
        for name, order, curve in [("gradient", 2, self._gradient), ("Hessian", 3, self._hessian)]:
            if curve is not None:
                _draw(axes, curve, order, f"{name}: slope {curve.slope:.2f}, should be {order}")
        axes.set(xlabel="length of the step", ylabel="error of the Taylor polynomial")
        axes.grid(alpha=0.3)
        axes.legend()
        return axes.figure


def _draw(axes: "Axes", curve: Remainder, order: int, label: str) -> None:
    """Draw the errors, and just above them a dashed line with the slope that they should have."""
    errors = np.where(curve.errors == 0, np.nan, abs(curve.errors))
    (line,) = axes.loglog(curve.lengths, errors, "o-", markersize=3, label=label)
    anchor = 3 * len(errors) // 4
    reference = 3 * errors[anchor] * (curve.lengths / curve.lengths[anchor]) ** order
    shown = reference > curve.rounding
    axes.loglog(curve.lengths[shown], reference[shown], "--", color=line.get_color(), linewidth=1)
