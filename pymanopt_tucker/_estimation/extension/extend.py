"""The estimate for new slices: each is one row of a factor, under the fit's loss and penalty."""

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
from ..result import Estimate, expected
from .basis import VALUES_PER_CHUNK, SliceBasis
from .regressions import Regressions, batches

_LEAST_NOISE = 1e-12  # of the mean square: the weakest prior that normal equations can feel
_SAME = 1e-11  # a relative distance that rounding explains
_SOLVED = Stop("each new slice is at its minimum", converged=True)


def extended(estimate: Estimate, mode: int, known: Entries) -> Estimate:
    """For the slices of an array with holes, whose other modes are those of the estimate."""
    if (loss := estimate.loss) is None:
        raise ValueError(
            "This fit's loss was a function, which was not stored with it, and new slices need "
            "it. Fit again with that loss, and with initial= this fit."
        )
    if len(known.values):
        loss.require_domain(known.values)
    units, indices = estimate.units.for_new_slices(mode, known), np.array(known.indices)
    standardized = known._replace(values=units.standardized(known.values, indices))
    with serial_blas():
        rows, fitted, unsettled = _rows(estimate, loss, mode, standardized)
    tensor = standard = _with_factor(estimate.standard, mode, rows)
    if units.modes:
        tensor = _with_core_of(estimate.tensor, mode, units.restored_tensor(standard))
    accuracy = Accuracy.of(expected(loss, units.restored(fitted, indices)), known.values)
    reason = f"{unsettled} of the new slices had not settled" if unsettled else _SOLVED.reason
    stop = Stop(reason, converged=not unsettled)
    return replace(
        _anew(estimate, mode, tensor, accuracy), standard=standard, units=units, stop=stop
    )


def extended_sparse(estimate: Estimate, mode: int, stored: Entries) -> Estimate:
    """For the slices of a sparse array whose other entries are zeros: their projections."""
    basis, count = SliceBasis(estimate.tensor, mode, len(stored.values)), len(stored.values)
    projections = np.zeros((stored.shape[mode], len(basis.to_rows)))
    for at in even_slices(count, count * len(basis.to_rows) // VALUES_PER_CHUNK):
        indices = [column[at] for column in stored.indices]
        np.add.at(projections, indices[mode], stored.values[at, None] * basis.at(indices))
    points, size = projections / (1 + estimate.ridge), norm(stored.values)
    misfit = max(size**2 - norm(projections) ** 2, 8 * EPSILON * size**2)
    residual = (misfit + norm(points - projections) ** 2) ** 0.5
    accuracy = Accuracy.of_sparse_array(residual, stored.values, basis.size * len(points))
    tensor = _with_factor(estimate.tensor, mode, points @ basis.to_rows)
    return _anew(estimate, mode, tensor, accuracy)


def _rows(estimate: Estimate, loss: Loss, mode: int, known: Entries) -> tuple[Array, Array, int]:
    """The new rows, their predictions at the known entries, and how many did not converge.

    Where the fit has no penalty, a slice whose estimate would be more uncertain than a single
    observation is taken to be drawn like the fitted slices.
    """
    prior, basis = estimate.priors[mode], SliceBasis(estimate.standard, mode, len(known.values))
    mean, root = prior.mean @ basis.to_coordinates, basis.to_rows @ prior.root
    mean_square = norm(basis.to_coordinates * prior.spread) ** 2 / basis.size
    noise = max(estimate.dispersion, _LEAST_NOISE * mean_square) ** 0.5
    like_the_others = {"root": basis.to_rows * (noise / prior.spread), "centre": mean}

    is_ridge = estimate.ridge and not estimate.decay  # which holds an empty slice at zero
    rows = np.tile(prior.mean * (not is_ridge), (known.shape[mode], 1))
    fitted, unsettled = np.empty(len(known.values)), 0
    for batch, at, is_real in batches(known.indices[mode], len(rows), len(mean)):
        design = basis.at([column[at.ravel()] for column in known.indices]).reshape(*at.shape, -1)
        costs = Regressions(design, known.values[at], is_real, loss, root, prior.is_centred * mean)
        points, settled = costs.solved(mean)
        if not root.size and (vague := costs.variances(points) > 1.001 * basis.size).any():
            costs = replace(costs.of(vague), **like_the_others)
            points[vague], settled[vague] = costs.solved(mean)
        rows[batch], fitted[at] = points @ basis.to_rows, (design @ points[..., None])[..., 0]
        unsettled += int(np.sum(~settled))
    return rows, fitted, unsettled


def _anew(estimate: Estimate, mode: int, tensor: TuckerTensor, accuracy: Accuracy) -> Estimate:
    """The same model for other slices, on which nothing was held out or chosen."""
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
        variable_errors=(),
        calibration=None,
        places={k: places for k, places in estimate.places.items() if k != mode},
        grids={k: rows for k, rows in estimate.grids.items() if k != mode and has_same_core},
        path=(),
        tuned=(),
        is_warm=False,
    )


def _with_factor(tensor: TuckerTensor, mode: int, factor: Array) -> TuckerTensor:
    return TuckerTensor(*tensor[: mode + 1], factor, *tensor[mode + 2 :])


def _with_core_of(old: TuckerTensor, mode: int, new: TuckerTensor) -> TuckerTensor:
    """`new` in the core and the other factors of `old`, unless those cannot hold its offsets."""
    maps = [
        theirs if k == mode else np.linalg.lstsq(ours, theirs, rcond=None)[0]
        for k, (ours, theirs) in enumerate(zip(old.factors, new.factors))
    ]
    slices = unfold(mode_products(new.core, maps, skip=mode), mode)
    turn = np.linalg.lstsq(unfold(old.core, mode).T, slices.T, rcond=None)[0].T
    kept = _with_factor(old, mode, maps[mode] @ turn)
    return kept if kept.distance(new) <= _SAME * new.norm() else new
