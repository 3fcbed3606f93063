"""When a run is over. Every rule is relative, so none depends on the data's units."""

from typing import NamedTuple

import numpy as np

from .._support.arrays import Array, norm
from .model import LocalModel

NEARLY_STATIONARY = 1e-6  # a gradient step that barely moves the point, relative to the point
_NEAR_ROUNDING = 1e3  # a decrease that barely lowers the cost, in units of its resolution
_SPIKE_GROWTH = 10  # of the unseen part of a tensor; a run that recovers stays within a factor of 2


class Stop(NamedTuple):
    """Why a run ended. `advice`, if there is any, becomes a warning."""

    reason: str
    converged: bool
    advice: str = ""


INTERRUPTED = Stop(
    "interrupted",
    converged=False,
    advice="Interrupted. The result holds the last iterate: pass it as initial_point to resume.",
)
DIVERGED = Stop("the cost is not finite after the next step", converged=False)
_SPIKE = Stop(
    "the iterate is growing where nothing is observed",
    converged=False,
    advice="The iterate is growing where nothing is observed, so the cost has no minimum nearby. "
    "A ridge would help, as would fit(), which adds a penalty by itself.",
)


def require_defined(model: LocalModel, where: str) -> None:
    """Refuse a point at which the cost or its gradient is not finite."""
    for name in ("cost", "gradient_norm"):
        if not np.isfinite(value := getattr(model, name)):
            raise ValueError(
                f"The {name.replace('_', ' ')} is {'NaN' if np.isnan(value) else 'infinite'} at "
                f"{where}, and must be finite. Check the cost's domain and the data's units, or "
                "give an initial_point at which it is defined."
            )


def judge_point(model: LocalModel) -> Stop | None:
    """A reason to stop that shows at the point itself, before a step is computed."""
    if stop := model.no_minimum:
        return stop
    if model.fits_exactly:
        return Stop("the data is fitted to rounding", converged=True)
    if model.gradient_norm == 0:
        return Stop("the gradient is zero", converged=True)
    return None


def spike(model: LocalModel, first_share: float) -> Stop | None:
    """The verdict on a run that lowers its cost by growing without end where nothing is observed.

    It compares the share of the tensor that the observations see with that share at the start.
    """
    return _SPIKE if _SPIKE_GROWTH * model.seen_share < min(first_share, 1) else None


def is_negligible(model: LocalModel, step_size: float, decrease: float) -> bool:
    """Whether a step, or the decrease that it promises, is lost in rounding."""
    return step_size <= model.least_step or decrease <= model.resolution


def is_nearly_stationary(model: LocalModel) -> bool:
    """Whether a gradient step would barely lower the cost, or barely move the point.

    This is far looser than `is_negligible`. It tells a run that rounding has stopped beside a
    minimum from one that is stuck at a kink, or misled by a wrong gradient.
    """
    slope, curvature = model.gradient_norm, model.typical_curvature
    slight_decrease = _NEAR_ROUNDING * model.resolution
    if slope / curvature * slope <= slight_decrease:
        return True
    # Measurements that cluster in a small part of the tensor are far stiffer than the mean.
    curvature = max(curvature, _curvature_along(model, model.gradient))
    step_size = slope / curvature
    if step_size * slope <= slight_decrease:
        return True
    # A point can be huge where nothing measures it. Only the part that the cost sees counts.
    seen = min(1, abs(_curvature_along(model, model.frame.position)) / curvature) ** 0.5
    return step_size <= NEARLY_STATIONARY * seen * model.point_norm


def _curvature_along(model: LocalModel, vector: Array) -> float:
    direction = vector / (norm(vector) or 1)
    return float(direction @ model.apply(direction))


def out_of_progress(model: LocalModel) -> Stop:
    """The verdict where no step lowers the cost: a minimum, or a kink or a wrong gradient."""
    if is_nearly_stationary(model) or model.explains_stall():
        return Stop("the cost is stationary to rounding", converged=True)
    return Stop("no step lowers the cost, though the gradient is not small", converged=False)
