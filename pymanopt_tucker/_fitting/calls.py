"""One call, no tuning."""

from math import prod
from typing import Any

from .._designs.base import Design
from .._designs.entries.design import EntryDesign
from .._designs.identity import IdentityDesign
from .._problems.objective import Objective
from .._support.inputs import float_array, non_negative
from .._support.notices import warn
from .estimate import estimate, is_auto
from .holes import aligned, broadcast_weights, known_entries, weights_at
from .result import Fit


def fit(
    design: Design,
    observations: Any,
    rank: Any = "auto",
    *,
    ridge: float | str = "auto",
    loss: Any = "squared",
    weights: Any = None,
    rng: Any = None,
) -> Fit:
    """Estimate a low-rank tensor from linear measurements.

    The rank grows from 1. What is left at `"auto"` is chosen by the loss on held-out
    observations, and the chosen model is then refitted on all of them. A fit that does not
    converge warns, and Ctrl-C returns the best fit so far.

    Args:
        design: How the tensor was measured.
        observations: One value per measurement.
        rank: One integer per mode, one for all, or `"auto"`.
        ridge: The weight of the penalty ½‖X‖², or `"auto"`, which can choose zero, and can add
            a pull towards a fit of lower rank.
        loss: `"squared"`, `"logistic"`, `"poisson"`, a `HuberLoss`, or an elementwise
            `f(predicted, observed)` written with `autograd.numpy`.
        weights: One non-negative weight per measurement.
        rng: Anything that `numpy.random.default_rng` takes. It draws the held-out sets.
    """
    objective = Objective.checked(design, observations, loss, weights)
    return _reported(estimate(objective, rank, ridge, rng))


def complete(
    data: Any,
    rank: Any = "auto",
    *,
    observed: Any = None,
    ridge: float | str = "auto",
    loss: Any = "squared",
    weights: Any = None,
    rng: Any = None,
) -> Fit:
    """`fit` for an array with holes.

    Args:
        data: An array with NaN at the holes, a masked array, or a SciPy sparse array, whose
            stored entries, zeros included, are the known ones.
        rank: As for `fit`.
        observed: A mask of the data's shape that is true, or 1, where an entry is known.
        ridge: As for `fit`.
        loss: As for `fit`.
        weights: An array of the data's shape, dense or sparse. Those at holes are ignored.
        rng: As for `fit`.
    """
    known = known_entries(data, observed)
    if not len(known.values):
        raise ValueError(f"Nothing is observed: all of the array of shape {known.shape} is holes.")
    is_full = len(known.values) == prod(known.shape)
    design = IdentityDesign(known.shape) if is_full else EntryDesign(known.indices, known.shape)
    weights = None if weights is None else weights_at(known, aligned(weights, data))
    return fit(design, known.values, rank, ridge=ridge, loss=loss, weights=weights, rng=rng)


def decompose(
    array: Any,
    rank: Any = "auto",
    *,
    tolerance: float | None = None,
    ridge: float | str = "auto",
    loss: Any = "squared",
    weights: Any = None,
    rng: Any = None,
) -> Fit:
    """`fit` for a full array.

    With the squared loss and no weights, nothing is held out: the automatic ridge is zero, and
    the automatic rank is the one whose singular values stand out from the noise.

    Args:
        array: The array.
        rank: As for `fit`.
        tolerance: In place of a rank, the relative error that is allowed.
        ridge: As for `fit`.
        loss: As for `fit`.
        weights: An array of the same shape.
        rng: As for `fit`.
    """
    weights = aligned(weights, array)
    array = float_array(array, "The array")
    design = IdentityDesign(array.shape)
    weights = None if weights is None else broadcast_weights(weights, array.shape)
    objective = Objective.checked(design, array, loss, weights)
    if tolerance is not None:
        tolerance = non_negative(tolerance, "tolerance")
        if tolerance >= 1:
            raise ValueError(f"tolerance is a relative error, below 1, but is {tolerance:g}.")
        if not (is_auto(rank) and objective.is_tensor_svd and (is_auto(ridge) or ridge == 0)):
            raise ValueError(
                "tolerance chooses the rank for plain least squares. It cannot be combined with a "
                "rank, a ridge, weights or another loss."
            )
    return _reported(estimate(objective, rank, ridge, rng, tolerance))


def _reported(result: Fit) -> Fit:
    if not result.converged:
        warn(result._warning)
    return result
