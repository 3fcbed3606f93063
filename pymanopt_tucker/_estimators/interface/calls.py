"""The calls that fit a tensor with no tuning: `fit`, `complete` and `decompose`.

Each opens the user's data and options, gives the estimator a cost, and returns a `Fit`.
"""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from ..._designs.base import Design
from ..._designs.entries.design import EntryDesign
from ..._designs.identity import IdentityDesign
from ..._support.arrays import Shape
from ..._support.containers import computed
from ..._support.extras import is_instance
from ..._support.fields import field_of
from ..._support.inputs import finite_array, float_array, non_negative, require_real
from ..._support.sparse import Entries, is_sparse
from ..._tensors.ranks import as_rank
from ..containers.arrays import opened_array
from ..containers.axes import Axes, rank_by_position
from ..containers.known_entries import broadcast_weights, stored_among_zeros
from ..containers.matching import opened
from ..containers.misreading import warn_of_misreading
from ..containers.scalars import column_names, scalar_columns, text_names
from ..decomposition.sparse import decompose_sparse
from ..estimate import estimate, is_auto
from ..selection.huber import loss_to_estimate
from ..selection.smoothness import has_ordered_gaps
from ..solvers.profile import ProfiledObjective
from .fit import Fit, as_initial, reported
from .options import scaled_modes, smoothing
from .summary import warn_of_empty_slices


def fit(
    design: Design,
    observations: Any,
    rank: Any = "auto",
    *,
    ridge: float | str = "auto",
    loss: Any = "squared",
    weights: Any = None,
    covariates: Any = None,
    smooth: Any = "auto",
    initial: Any = None,
    max_time: float | None = None,
    rng: Any = None,
) -> Fit:
    """Estimate a low-rank tensor from linear measurements.

    By default it follows a path of falling weight decay, and picks a point on it by the loss on
    held-out observations. Gross outliers are left out, with a warning. A fit that does not
    converge, or predicts no better than the mean, warns too. Ctrl-C returns the best fit so far.

    Args:
        design: How the tensor was measured.
        observations: One value per measurement.
        rank: One integer per mode, one for all, or `"auto"`. A mode with `None` is not reduced.
        ridge: `"auto"` for weight decay, or no penalty where the data is sharply of low rank. A
            number is the weight of the penalty ½‖X‖², which takes the decay's place.
        loss: `"squared"`, `"logistic"`, `"poisson"`, `"huber"`, a `HuberLoss`, or an elementwise
            `f(predicted, observed)` written with `autograd.numpy`. `"huber"` takes its threshold
            from the spread of the residuals.
        weights: One non-negative weight per measurement.
        covariates: A matrix Z of scalars in any units, with one row per sample. Zγ is added to
            the measurements, and γ is not penalized. For an intercept, include a column of ones.
        smooth: The modes whose neighbouring slices are alike, such as time: one, several, or `()`
            for none. `"auto"` looks for them, and keeps those with which held-out data is
            predicted better. A number for `ridge` allows none.
        initial: A `Fit` or a tensor to start from. A fit's choices are kept if the data is much
            the same. Nothing is then held out, since the start may have seen it.
        max_time: Seconds, after which the best fit so far is returned, with a warning. The first
            candidate is always fitted, and the step under way is finished.
        rng: Anything that `numpy.random.default_rng` takes. It draws the held-out sets.
    """
    objective = ProfiledObjective.checked(design, observations, loss_to_estimate(loss), weights)
    if covariates is not None and (columns := scalar_columns(covariates, objective.operator)).size:
        objective = objective.beside(columns, column_names(covariates, columns.shape[1]))
    shape = objective.operator.shape
    rank, initial = _rank(rank, None, shape), as_initial(initial, None, shape)
    order = smoothing(smooth, None, shape, ridge)
    found = estimate(objective, rank, ridge, rng, initial=initial, max_time=max_time, **order)
    objective.warn_of_empty_slices(skipped=found.smooth)
    return reported(replace(found, covariate_names=text_names(covariates)))


def complete(
    data: Any,
    rank: Any = "auto",
    *,
    modes: Any = None,
    values: Any = None,
    observed: Any = None,
    scale: Any = "auto",
    smooth: Any = "auto",
    ridge: float | str = "auto",
    loss: Any = "squared",
    weights: Any = None,
    initial: Any = None,
    max_time: float | None = None,
    rng: Any = None,
) -> Fit:
    """`fit` for an array with holes, or for a long table.

    Args:
        data: An array, xarray object or wide table with NaN at the holes; a masked array; a sparse
            array, whose stored entries, zeros included, are the known ones; a long table of
            pandas, Polars or PyArrow; or a Series with a `MultiIndex`.
        rank: As for `fit`, or a dictionary by the modes' names. One left out is not reduced.
        modes: For a long table, its columns of labels.
        values: For a long table its column of values, or a list, which becomes the last mode. For
            a `Dataset`, the variables to fit, by default all.
        observed: A mask that is true, or 1, where an entry is known, over all modes or some. For
            a long table, a column's name or one value per row.
        scale: The modes whose slices have units of their own, by position or name: one, several,
            or `()` for none. `"auto"` takes the mode of several variables, or else looks for one,
            unless `ridge` is a number or the loss a likelihood.
        smooth: As for `fit`, by position or name. Dates and numbers count by their distance, and
            text has no order. `"auto"` never takes a mode of variables.
        ridge: As for `fit`.
        loss: As for `fit`.
        weights: A sparse array, or as `observed`. Those at holes are ignored.
        initial: As for `fit`. A fit's labels are matched with the data's.
        max_time: As for `fit`.
        rng: As for `fit`.
    """
    source = opened(data, modes, values, [observed, weights])
    known, weights = source.known(observed, weights)
    if not len(known.values):
        raise ValueError(f"Nothing is observed: all of the array of shape {known.shape} is holes.")
    axes, shape = source.axes, known.shape
    rank, initial = _rank(rank, axes, shape), as_initial(initial, axes, shape)
    scaled = scaled_modes(scale, axes, len(shape), ridge, loss)
    order = smoothing(smooth, axes, shape, ridge, scaled=scaled)
    is_plain = _is_full(known) and not (scaled or order["smooth"]) and weights is None
    if is_plain and not has_ordered_gaps(known.values.reshape(shape), order["places"]):
        design: Design = IdentityDesign(shape)
        scaled, order = (), smoothing((), axes, shape, ridge)
    else:
        design = EntryDesign(known.indices, shape)
    objective = ProfiledObjective.checked(design, known.values, loss_to_estimate(loss), weights)
    warn_of_misreading(source)
    found = estimate(
        objective, rank, ridge, rng, scale=scaled, initial=initial, max_time=max_time, **order
    )
    for mode, is_seen in enumerate(objective.seen_slices):
        if mode not in found.smooth:
            warn_of_empty_slices(is_seen, mode, axes)
    return reported(found, axes)


def decompose(
    array: Any,
    rank: Any = "auto",
    *,
    tolerance: float | None = None,
    ridge: float | str = "auto",
    loss: Any = "squared",
    weights: Any = None,
    initial: Any = None,
    rng: Any = None,
) -> Fit:
    """`fit` for a full array.

    With the squared loss and no weights, nothing is held out: the automatic ridge is zero, and
    the automatic rank is the one whose singular values stand out from the noise. A complex array
    is fitted only so, and needs a rank or a tolerance.

    Args:
        array: An array, xarray object or wide table. In a sparse array the other entries are
            zeros; it takes a rank or a tolerance, the squared loss and no weights. A `Dataset`,
            whose variables have units of their own, is fitted as by `complete`, unless there is a
            tolerance or a given ridge.
        rank: As for `complete`.
        tolerance: In place of a rank, the relative error that is allowed.
        ridge: As for `fit`.
        loss: As for `fit`.
        weights: An array over all modes or some.
        initial: As for `complete`. Plain least squares uses it only with a given rank.
        rng: As for `fit`.
    """
    if is_instance(array, "pandas.Series"):
        raise TypeError("decompose takes a full array, but got a Series. Give it to complete().")
    source = opened_array(array)
    is_plain = weights is None and loss_to_estimate(loss).is_quadratic
    tolerance = _tolerance(tolerance, is_plain and is_auto(rank), ridge)
    axes, held = source.axes, computed(source.array)
    if is_sparse(held):
        if not is_plain:
            raise ValueError(
                "A sparse array is decomposed by plain least squares: weights or another loss "
                "would need every zero. Make it dense, or if the rest is unknown use complete()."
            )
        stored = stored_among_zeros(held)
        rank, initial = _rank(rank, axes, stored.shape), as_initial(initial, axes, stored.shape)
        ridge = 0.0 if is_auto(ridge) else non_negative(ridge, "ridge", alternative="auto")
        rank = None if is_auto(rank) else rank
        start = initial.tensor if initial else None
        return reported(decompose_sparse(stored, rank, ridge, tolerance, start, rng), axes)
    numbers = float_array(held, "The array", allow_complex=True)
    if not is_plain or (is_auto(rank) and tolerance is None):  # the choices are for real data
        require_real(numbers.dtype, "With weights, another loss or an automatic rank, the array")
    if tolerance is None and scaled_modes("auto", axes, numbers.ndim, ridge, loss):
        finite_array(numbers, "The dataset, unless it is given to complete(),")
        return complete(
            array, rank, smooth=(), loss=loss, weights=weights, initial=initial, rng=rng
        )
    design, shape = IdentityDesign(numbers.shape), numbers.shape
    weights = None if weights is None else broadcast_weights(source.companion(weights), shape)
    field = field_of(numbers)
    objective = ProfiledObjective.checked(design, numbers, loss_to_estimate(loss), weights, field)
    rank, initial = _rank(rank, axes, shape), as_initial(initial, axes, shape, field)
    warn_of_misreading(source)
    found = estimate(objective, rank, ridge, rng, tolerance=tolerance, initial=initial)
    return reported(found, axes)


def _rank(rank: Any, axes: Axes | None, shape: Shape) -> Any:
    return rank if is_auto(rank) else as_rank(rank_by_position(rank, axes, len(shape)), shape)


def _tolerance(tolerance: Any, stands_alone: bool, ridge: Any) -> float | None:
    if tolerance is None:
        return None
    if (tolerance := non_negative(tolerance, "tolerance")) >= 1:
        raise ValueError(f"tolerance is a relative error, below 1, but is {tolerance:g}.")
    if not (stands_alone and (is_auto(ridge) or ridge == 0)):
        raise ValueError(
            "tolerance chooses the rank for plain least squares. It cannot be combined with a "
            "rank, a ridge, weights or another loss."
        )
    return tolerance


def _is_full(known: Entries) -> bool:
    """Whether every entry is there once. In a table, repeats could make up the number."""
    if len(known.values) != prod(known.shape):
        return False
    is_new = np.zeros(len(known.values) - 1, bool)
    for column in known.indices:
        is_new |= column[1:] != column[:-1]
    return bool(is_new.all())
