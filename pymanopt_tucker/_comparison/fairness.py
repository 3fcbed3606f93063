"""Pymanopt's default settings, restated in the units of a problem.

Those defaults suit points and gradients of size 1. On small data its optimizers would stop at the
start, and on large data they would crawl, and a comparison would only measure that. So each
setting that the user left at its default is multiplied by the problem's own unit of length or of
gradient. docs/comparing.md lists the settings.
"""

from collections.abc import Callable
from inspect import signature
from math import hypot
from typing import Any, NamedTuple

import numpy as np
import pymanopt
from pymanopt.optimizers import TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from .._manifolds.base import TensorManifold
from .._manifolds.frame import Point
from .._manifolds.points import rescaled, tensors_in
from .._support.arrays import EPSILON
from .._support.pymanopt_internals import FIRST_STEP_ATTRIBUTES, change_setting, setting

_TOLERANCE = 1e-12  # of the units: so small that a run is not cut off before it nears rounding
_FIRST_STEP = 0.5  # of the start's norm


class Units(NamedTuple):
    """The size of a problem's points and gradients. A manifold with no tensor has no `length`."""

    length: float | None
    gradient: float


def units_at(problem: pymanopt.Problem, start: Point, cost: float, gradient_norm: float) -> Units:
    """Return the units of a problem, from its start and the cost and the gradient's norm there."""
    gradient = _finite_or_zero(gradient_norm)
    if not (tensors := tensors_in(problem.manifold, start)):
        return Units(None, gradient or 1.0)
    length = hypot(*(tensor.norm() for tensor in tensors))
    if length == 0 and gradient > 0:
        length = abs(cost) / gradient  # the step along which the cost's tangent falls to zero
    # The gradient at a good start is nearly zero; halfway to the origin it has its usual size.
    halved = rescaled(problem.manifold, start, 0.5, TensorManifold)
    halfway = _finite_or_zero(gradient_norm_at(problem, halved))
    return Units(length or 1.0, max(gradient, halfway) or 1.0)


def gradient_norm_at(problem: pymanopt.Problem, point: Point) -> float:
    """Return the norm of the Riemannian gradient, or NaN if the problem has no gradient."""
    try:
        with np.errstate(all="ignore"):
            return float(problem.manifold.norm(point, problem.riemannian_gradient(point)))
    except NotImplementedError:
        return np.nan


def rescale_defaults(optimizer: Optimizer, units: Units) -> dict[str, float]:
    """Rescale in place what was left at its default, and return the options for `run`.

    A setting that equals its default is taken not to have been chosen. The radii of trust regions
    are arguments of `run` and not settings, which is why they are returned.
    """
    length = units.length or 1.0
    for name, unit in [("min_gradient_norm", units.gradient), ("min_step_size", length)]:
        if _is_default(optimizer, name):
            change_setting(optimizer, name, _TOLERANCE * unit)
    if units.length is None:
        return {}
    searcher = setting(optimizer, "line_searcher")
    for kind, attribute in FIRST_STEP_ATTRIBUTES.items():
        default = _default(kind, "initial_step_size")
        if isinstance(searcher, kind) and getattr(searcher, attribute) == default:
            setattr(searcher, attribute, _FIRST_STEP * length)
    if isinstance(optimizer, TrustRegions) and "Delta_bar" in signature(optimizer.run).parameters:
        # Any cap on the radius would hold back a start that is far smaller than the answer.
        return {"Delta0": _FIRST_STEP * length, "Delta_bar": np.inf}
    return {}


def suspend_tolerances(optimizer: Optimizer, units: Units) -> float:
    """Lower the default tolerances to rounding, so that none stops a run short of a target.

    It returns the gradient's norm at which the run would have ended, or 0 if the user chose that.
    """
    if _is_default(optimizer, "min_step_size"):
        change_setting(optimizer, "min_step_size", EPSILON * (units.length or 1.0))
    if not _is_default(optimizer, "min_gradient_norm"):
        return 0.0
    change_setting(optimizer, "min_gradient_norm", EPSILON**2 * units.gradient)
    return _TOLERANCE * units.gradient


def subproblem_rescaler(optimizer: TrustRegions, units: Units) -> Callable[[float, float], None]:
    """Return a function to call with the cost and the gradient's norm at each of TR's iterates.

    `TrustRegions` compares both with 1: the cost when it guards its ratio against rounding, and
    the gradient when it sets the tolerance of the subproblem. It reads the settings for those anew
    in every iteration, so the function can change them to undo the dependence on the units.
    """
    theta, kappa, regularization = optimizer.theta, optimizer.kappa, optimizer.rho_regularization
    is_default = regularization == _default(TrustRegions, "rho_regularization")
    cost_unit = units.gradient * (units.length or 1.0)

    def rescale(cost: float, gradient_norm: float) -> None:
        if is_default:
            size = abs(cost)
            optimizer.rho_regularization = regularization * max(cost_unit, size) / max(1, size)
        # The inner tolerance is min(‖gradient‖^theta, kappa), so theta = 0 leaves it to kappa.
        optimizer.theta = 0
        optimizer.kappa = min((gradient_norm / units.gradient) ** theta, kappa)

    return rescale


def _is_default(optimizer: Optimizer, name: str) -> bool:
    return setting(optimizer, name) == _default(Optimizer, name)


def _default(kind: type, option: str) -> Any:
    return signature(kind).parameters[option].default


def _finite_or_zero(value: float) -> float:
    return value if np.isfinite(value) else 0.0
