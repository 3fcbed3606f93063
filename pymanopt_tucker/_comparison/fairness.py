"""Pymanopt's defaults suit problems of size 1. This restates them in a problem's own units."""

from collections.abc import Callable
from inspect import signature
from math import hypot
from typing import Any, NamedTuple

import numpy as np
from pymanopt.optimizers import TrustRegions
from pymanopt.optimizers.line_search import AdaptiveLineSearcher, BackTrackingLineSearcher
from pymanopt.optimizers.optimizer import Optimizer

from .._tensors.tucker import TuckerTensor, scaled

_TOLERANCE = 1e-12
_FIRST_STEP = 0.5  # of the start's norm


class Units(NamedTuple):
    """The size of a problem's points and gradients. A manifold with no tensor has no `length`."""

    length: float | None
    gradient: float
    starting_cost: float


def units_at(problem: Any, start: Any) -> Units:
    cost = np.asarray(problem.cost(start), float).item()
    if not np.isfinite(cost):
        raise ValueError(
            f"The cost is {cost} at the start, and must be finite. Give an initial_point at "
            "which it is defined."
        )
    gradient = _gradient_norm(problem, start)
    if not (norms := _tensor_norms(start)):
        return Units(None, gradient or 1.0, cost)
    length = hypot(*norms) or (abs(cost) / gradient if gradient else 0.0) or 1.0
    # The gradient at a good start is nearly zero; halfway to the origin it has its usual size.
    return Units(length, max(gradient, _gradient_norm(problem, _halved(start))) or 1.0, cost)


def adapt(optimizer: Any, units: Units, current_cost: Callable[[], float]) -> dict[str, Any]:
    """Rescale what was left at its default, in place, and return the options for `run`."""
    length = units.length or 1.0
    for name, unit in [("min_gradient_norm", units.gradient), ("min_step_size", length)]:
        if getattr(optimizer, f"_{name}", None) == _default(Optimizer, name):
            setattr(optimizer, f"_{name}", _TOLERANCE * unit)
    if isinstance(optimizer, TrustRegions):
        _adapt_subproblems(optimizer, units.gradient, units.gradient * length, current_cost)
    if units.length is None:
        return {}
    _adapt_line_search(getattr(optimizer, "_line_searcher", None), length)
    if isinstance(optimizer, TrustRegions) and "Delta_bar" in signature(optimizer.run).parameters:
        # Any cap on the radius would hold back a start that is far smaller than the answer.
        return {"Delta0": _FIRST_STEP * length, "Delta_bar": np.inf}
    return {}


def _adapt_line_search(searcher: Any, length: float) -> None:
    for kind, attribute in [
        (AdaptiveLineSearcher, "_initial_step_size"),
        (BackTrackingLineSearcher, "initial_step_size"),
    ]:
        default = _default(kind, "initial_step_size")
        if isinstance(searcher, kind) and getattr(searcher, attribute) == default:
            setattr(searcher, attribute, _FIRST_STEP * length)


def _adapt_subproblems(
    optimizer: Any, gradient_unit: float, cost_unit: float, current_cost: Callable[[], float]
) -> None:
    """Trust regions compares the gradient's norm and the cost with 1, in every iteration."""
    solve, regularization = optimizer._truncated_conjugate_gradient, optimizer.rho_regularization

    def solve_in_units(
        problem: Any,
        point: Any,
        gradient: Any,
        guess: Any,
        radius: float,
        theta: float,
        kappa: float,
        *limits: int,
    ) -> Any:
        if (size := problem.manifold.norm(point, gradient)) == 0:  # Pymanopt would divide by it
            return gradient, gradient, 0, optimizer.REACHED_TARGET_LINEAR
        if regularization == _default(TrustRegions, "rho_regularization"):
            cost = abs(current_cost())
            optimizer.rho_regularization = regularization * max(cost_unit, cost) / max(1, cost)
        # The inner tolerance is min(‖gradient‖^theta, kappa), so theta = 0 leaves it to kappa.
        tolerance = min((size / gradient_unit) ** theta, kappa)
        return solve(problem, point, gradient, guess, radius, 0, tolerance, *limits)

    optimizer._truncated_conjugate_gradient = solve_in_units


def _default(kind: type, option: str) -> Any:
    return signature(kind).parameters[option].default


def _gradient_norm(problem: Any, point: Any) -> float:
    with np.errstate(all="ignore"):
        size = float(problem.manifold.norm(point, problem.riemannian_gradient(point)))
    return size if np.isfinite(size) else 0.0


def _tensor_norms(point: Any) -> list[float]:
    """The norm of each Tucker tensor in a point, which may be that of a `Product`."""
    parts = point if isinstance(point, list) or type(point) is tuple else [point]
    return [part.norm() for part in parts if isinstance(part, TuckerTensor)]


def _halved(point: Any) -> Any:
    if isinstance(point, TuckerTensor):
        return scaled(point, 0.5)
    return [scaled(part, 0.5) if isinstance(part, TuckerTensor) else part for part in point]
