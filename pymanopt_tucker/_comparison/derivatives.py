"""Comparing a problem's derivatives with its cost."""

from typing import Any

import numpy as np
import pymanopt

from .._manifold.product import checked_point, frame_at
from .._optimizers.starts import MOST_DECADES, random_point, rescaled, shrunk
from .._problems.own_costs.differences import (
    arguments_of,
    change_along,
    gradient_finding,
    hessian_finding,
)
from .._problems.own_costs.plain import PlainModel, as_cost
from .._support.arrays import Array, norm
from .derivative_report import DerivativeReport, Remainder

_STEPS = np.logspace(-8, 0, 33)  # relative to the point
_FELT = 1e-3  # the share of the cost that a point must account for


def check_derivatives(
    problem: pymanopt.Problem, point: Any = None, *, rng: Any = None
) -> DerivativeReport:
    """Compare a problem's gradient and Hessian with finite differences of its cost.

    Each argument of the cost is moved on its own, in a random tangent direction.

    Args:
        problem: A problem on `FixedRankTucker`, on a manifold of real arrays, or on a `Product`
            of those.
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
    change = change_along(model, step)
    errors = np.array([change(t) for t in _STEPS]) - _STEPS * (model.gradient @ step)
    lengths, floor = _STEPS * norm(step), model.resolution
    gradient = Remainder([gradient_finding(model, a) for a in arguments], lengths, errors, floor)
    if (image := _hessian_along(model, step)) is None:
        return DerivativeReport(gradient, None)
    findings = [hessian_finding(model, argument, step, image) for argument in arguments]
    errors = errors - _STEPS**2 * (step @ image) / 2
    return DerivativeReport(gradient, Remainder(findings, lengths, errors, floor))


def _grown(problem: Any, point: Any) -> Any:
    """The point, grown until the cost feels it. Beside far larger data, it is lost in rounding."""
    with np.errstate(all="ignore"):
        cost = as_cost(problem.cost(point))
        for power in range(1, MOST_DECADES):
            change = as_cost(problem.cost(rescaled(problem.manifold, point, 10.0**power))) - cost
            if not abs(change) < _FELT * abs(cost):
                return rescaled(problem.manifold, point, 10.0 ** (power - 1))
    return point


def _require_gradient(model: PlainModel) -> None:
    if not np.isfinite(model.cost):
        raise ValueError(f"The cost is {model.cost} at the point. Give one at which it is defined.")
    try:
        _ = model.gradient
    except NotImplementedError as error:
        raise ValueError("The problem has no gradient, so there is nothing to check.") from error


def _hessian_along(model: PlainModel, step: Array) -> Array | None:
    try:
        return model.apply(step)
    except NotImplementedError:
        return None
