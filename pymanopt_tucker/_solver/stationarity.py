"""Tests of a local model. Each is relative, so none depends on the data's units."""

import numpy as np

from .._support.arrays import Array, norm
from .model import LocalModel

NEARLY_STATIONARY = 1e-6  # a gradient step that barely moves the point, relative to the point
_NEAR_ROUNDING = 1e3  # a decrease that barely lowers the cost, in units of its resolution
_FEW_ROUNDINGS = 10


def require_defined(model: LocalModel, where: str) -> None:
    """Refuse a point at which the cost or its gradient is not finite."""
    for name in ("cost", "gradient_norm"):
        if not np.isfinite(value := getattr(model, name)):
            raise ValueError(
                f"The {name.replace('_', ' ')} is {'NaN' if np.isnan(value) else 'infinite'} at "
                f"{where}, and must be finite. Check the cost's domain and the data's units, or "
                "give an initial_point at which it is defined."
            )


def is_negligible(model: LocalModel, step_size: float, decrease: float) -> bool:
    """Whether a step, or the decrease that it promises, is lost in rounding."""
    return step_size <= model.least_step or decrease <= model.resolution


def is_no_worse(model: LocalModel, trial: LocalModel) -> bool:
    """Whether the cost at a trial point has risen by no more than a few rounding errors."""
    return trial.cost <= model.cost + _FEW_ROUNDINGS * model.resolution


def is_clearly_lower(model: LocalModel, trial: LocalModel) -> bool:
    """Whether a trial lowers the cost by far more than its rounding."""
    return model.decrease_to(trial) > _NEAR_ROUNDING * model.resolution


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
    return step_size <= NEARLY_STATIONARY * seen * model.frame.point_norm


def _curvature_along(model: LocalModel, vector: Array) -> float:
    direction = vector / (norm(vector) or 1)
    return float(direction @ model.apply(direction))
