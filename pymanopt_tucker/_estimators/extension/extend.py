"""New slices for a fitted tensor, whose core and other factors stay.

A new slice is one new row of a factor. Its entries are linear in that row, so it is found by a
small regression under the fit's loss (`regressions.py`), in an orthonormal basis of the possible
slices (`basis.py`). Recommender systems call this folding in. The regression has a Gaussian prior:

- If the user gave the penalty, the prior is that penalty, so that a fitted slice gets its own row
  back. With no penalty, only a slice that its observations leave vague gets the prior below.
- If the fit chose its penalty, the slice is taken to be drawn like the fitted ones, about their
  mean. Its covariance is that of the weight decay or, with no decay, that of the fitted rows.
"""

from dataclasses import replace

import numpy as np

from ..._problems.losses import Loss
from ..._solver.stopping import Stop
from ..._support.arrays import EPSILON, Array, norm
from ..._support.blas import serial_blas
from ..._support.sparse import Entries
from ..._support.threads import even_slices
from ..._tensors.algebra import mode_products, unfold
from ..._tensors.tucker import TuckerTensor
from ..accuracy import Accuracy
from ..outliers import are_codes, are_predicted, warn_of_outliers
from ..result import Estimate
from ..rules import RULES
from .basis import VALUES_PER_CHUNK, SliceBasis
from .regressions import Prior, Regressions, batches

_ROUNDING = 8 * EPSILON  # of a sum of squares
_LEAST_NOISE = 1e-12  # of the slices' variance: the weakest prior that normal equations can feel
# Even if the fitted slices all have one level, a new one may differ in it. Its variance along the
# mean slice is at least this share of theirs in an average direction.
_LEAST_LEVEL_VARIANCE = 0.25
_FIRM = 1e3  # the root of a penalty that acts as a constraint, beside observations of weight 1
_SAME = 1e-11  # a relative distance that rounding explains
_SOLVED = Stop("each new slice is at its minimum", converged=True)


def extended(estimate: Estimate, mode: int, known: Entries) -> Estimate:
    """The estimate for the slices of an array with holes, whose other modes are the fitted ones.

    The rows are found in the fit's standardized units, and the result is in the user's.
    """
    loss = estimate.loss
    if loss is None:
        raise ValueError(
            "This fit's loss was a function, which was not stored with it, and new slices need "
            "it. Fit again with that loss, and with initial= this fit."
        )
    if len(known.values):
        loss.require_domain(known.values)
    is_outlier = _gross_outliers(estimate, loss, mode, known)
    if not loss.is_robust:
        warn_of_outliers(known.values[is_outlier])
    found = _fitted(estimate, loss, mode, _among(known, ~is_outlier))
    return replace(found, outliers=int(is_outlier.sum()))


def _gross_outliers(estimate: Estimate, loss: Loss, mode: int, known: Entries) -> Array:
    """Return whether each entry is far from all that were fitted, and unexplained by its slice.

    A slice that is mostly far, and not by a code, is only on another scale. Each is judged alone,
    so its result does not depend on the slices that come with it.
    """
    if not estimate.ordinary:
        return np.zeros(len(known.values), bool)
    units = estimate.units.for_new_slices(mode, known, is_robust=True)
    indices = np.array(known.indices)
    (low, high), slices = estimate.ordinary, indices[mode]
    centre = (low + high) / 2
    distances = abs(units.standardized(known.values, indices) - centre)
    is_far = _beyond_a_gap(distances, slices, reach=(high - centre) or np.inf)
    for at in np.flatnonzero(2 * np.bincount(slices, is_far) > np.bincount(slices)):
        is_own = is_far & (slices == at)
        is_far[is_own] = are_codes(known.values[is_own])
    if is_far.any():
        far = indices[:, is_far]
        predictions = _fitted(estimate, loss, mode, _among(known, ~is_far)).tensor.entries(far.T)
        centres = units.restored(np.full(len(predictions), centre), far)
        is_far[is_far] = ~are_predicted(predictions, known.values[is_far], centres)
    return is_far


def _beyond_a_gap(distances: Array, slices: Array, reach: float) -> Array:
    """Return whether a wide gap parts each distance from `reach`, among those of its own slice."""
    is_far = np.zeros(len(distances), bool)
    beyond = np.flatnonzero(distances > reach)
    for at in np.unique(slices[distances > RULES.outlier_gap * reach]):
        own = beyond[slices[beyond] == at]
        own = own[distances[own].argsort()]
        is_gap = distances[own] > RULES.outlier_gap * np.append(reach, distances[own[:-1]])
        is_far[own] = np.logical_or.accumulate(is_gap)
    return is_far


def _among(known: Entries, is_kept: Array) -> Entries:
    indices = tuple(column[is_kept] for column in known.indices)
    return Entries(known.shape, indices, known.values[is_kept])


def _fitted(estimate: Estimate, loss: Loss, mode: int, known: Entries) -> Estimate:
    """Return the estimate for new slices, from all of these entries."""
    units, indices = estimate.units.for_new_slices(mode, known), np.array(known.indices)
    standardized = known._replace(values=units.standardized(known.values, indices))
    with serial_blas():
        rows, fitted, unsettled = _new_rows(estimate, loss, mode, standardized)
    tensor = standard = _with_factor(estimate.standard, mode, rows)
    if units.modes:
        tensor = _with_core_of(estimate.tensor, mode, units.restored_tensor(standard))
    accuracy = Accuracy.of(loss.expected(units.restored(fitted, indices)), known.values)
    stop = Stop(f"{unsettled} of the new slices had not settled", False) if unsettled else _SOLVED
    result = _of_new_slices(estimate, mode, tensor, accuracy)
    return replace(result, standard=standard, units=units, stop=stop)


def extended_sparse(estimate: Estimate, mode: int, stored: Entries) -> Estimate:
    """The estimate for the slices of a sparse array, whose other entries are zeros.

    Every entry is known, so each regression is a projection, to which the zeros add nothing.
    """
    count = len(stored.values)
    basis = SliceBasis(estimate.tensor, mode, count)
    projections = np.zeros((stored.shape[mode], len(basis.to_rows)))
    for at in even_slices(count, count * len(basis.to_rows) // VALUES_PER_CHUNK):
        indices = [column[at] for column in stored.indices]
        np.add.at(projections, indices[mode], stored.values[at, None] * basis.at(indices))
    points, squares = projections / (1 + estimate.ridge), norm(stored.values) ** 2
    left_out = max(squares - norm(projections) ** 2, _ROUNDING * squares)
    residual = (left_out + norm(points - projections) ** 2) ** 0.5
    accuracy = Accuracy.of_sparse_array(residual, stored.values, basis.size * len(points))
    tensor = _with_factor(estimate.tensor, mode, points @ basis.to_rows)
    return _of_new_slices(estimate, mode, tensor, accuracy)


def _new_rows(
    estimate: Estimate, loss: Loss, mode: int, known: Entries
) -> tuple[Array, Array, int]:
    """Solve the regression of each new slice.

    Returns:
        The rows of the new factor, their predictions at the known entries, and the number of
            slices that did not converge.
    """
    basis = SliceBasis(estimate.standard, mode, len(known.values))
    prior, like_the_others = _priors(estimate, mode, basis)
    start, constant = like_the_others.centre, _constant_to_keep(estimate, mode, basis)
    if constant is not None:
        firm = _FIRM * constant / norm(constant)
        prior = prior._replace(root=np.column_stack([prior.root, firm]))
    points = np.tile(prior.centre, (known.shape[mode], 1))  # where a slice has no observation
    fitted, unsettled = np.empty(len(known.values)), 0
    for batch, at, is_real in batches(known.indices[mode], len(points), len(start)):
        design = basis.at([column[at.ravel()] for column in known.indices]).reshape(*at.shape, -1)
        regressions = Regressions(design, known.values[at], is_real, loss, prior)
        found, is_settled = regressions.solved(start)
        if not prior.root.size and (is_vague := regressions.are_vague(found, basis.size)).any():
            again = replace(regressions.of(is_vague), prior=like_the_others)
            found[is_vague], is_settled[is_vague] = again.solved(start)
        points[batch], fitted[at] = found, (design @ found[..., None])[..., 0]
        unsettled += int(np.sum(~is_settled))
    if constant is not None:  # the firm prior has left very little to correct
        points += np.outer(1 - points @ constant, constant / (constant @ constant))
    return points @ basis.to_rows, fitted, unsettled


def _constant_to_keep(estimate: Estimate, mode: int, basis: SliceBasis) -> Array | None:
    """The `RowPrior.constant` in the basis's coordinates, if the new slices must have it too.

    In the user's units, the intercept and the variables' offsets are one component of the tensor.
    A slice with an intercept of its own would part them, and so need another core.
    """
    constant, modes = estimate.priors[mode].constant, estimate.units.modes
    if constant is None or not modes or mode in modes or not _has_chosen_penalty(estimate):
        return None
    return basis.to_rows @ constant


def _has_chosen_penalty(estimate: Estimate) -> bool:
    return bool(estimate.decay) or "ridge" in estimate.tuned


def _priors(estimate: Estimate, mode: int, basis: SliceBasis) -> tuple[Prior, Prior]:
    """The prior of a new slice's coordinates, and that of a slice drawn like the fitted ones."""
    row = estimate.priors[mode]
    mean = row.mean @ basis.to_coordinates
    second_moment = norm(basis.to_coordinates * row.spread) ** 2
    variance = max(second_moment - norm(mean) ** 2, _ROUNDING * second_moment)
    level_variance = _LEAST_LEVEL_VARIANCE * variance / len(mean)
    least_share = level_variance / (level_variance + norm(mean) ** 2) if level_variance else 1.0

    noise = max(estimate.dispersion, _LEAST_NOISE * variance / basis.size) ** 0.5
    root = row.root if estimate.decay else noise / row.spread * np.eye(len(row.mean))
    like_the_others = Prior(basis.to_rows @ row.centred(root, least_share), mean)
    if _has_chosen_penalty(estimate):
        return like_the_others, like_the_others
    return Prior(basis.to_rows @ row.root, 0 * mean if estimate.ridge else mean), like_the_others


def _of_new_slices(
    estimate: Estimate, mode: int, tensor: TuckerTensor, accuracy: Accuracy
) -> Estimate:
    """The same model for other slices, of which nothing was held out."""
    has_same_core = np.array_equal(tensor.core, estimate.tensor.core)  # to which the grids refer
    return replace(
        estimate,
        tensor=tensor,
        standard=tensor,
        stop=_SOLVED,
        error=accuracy.error,
        explained_variance=accuracy.explained_variance,
        held_out_error=None,
        error_in_seen_slices=None,
        error_of_slice_means=None,
        variable_errors=(),
        calibration=None,
        places={k: places for k, places in estimate.places.items() if k != mode},
        grids={k: rows for k, rows in estimate.grids.items() if k != mode and has_same_core},
        path=(),
        is_warm=False,
    )


def _with_factor(tensor: TuckerTensor, mode: int, factor: Array) -> TuckerTensor:
    core, *factors = tensor
    factors[mode] = factor
    return TuckerTensor(core, *factors)


def _with_core_of(old: TuckerTensor, mode: int, new: TuckerTensor) -> TuckerTensor:
    """Write `new` with the core and the other factors of `old`, if they can hold it.

    Restoring the units gives a tensor new parts, but an extension should show the fitted ones.
    They may lack room for the offsets of new slices, and `new` is then returned as it is.
    """
    maps = [
        theirs if k == mode else np.linalg.lstsq(ours, theirs, rcond=None)[0]
        for k, (ours, theirs) in enumerate(zip(old.factors, new.factors))
    ]
    slices = unfold(mode_products(new.core, maps, skip=mode), mode)
    change = np.linalg.lstsq(unfold(old.core, mode).T, slices.T, rcond=None)[0].T
    kept = _with_factor(old, mode, maps[mode] @ change)
    return kept if kept.distance(new) <= _SAME * new.norm() else new
