"""Raising the rank of an estimate, by new directions from the gradient.

The Euclidean gradient of the misfit is A*(slopes). The part of it that lies outside the point's own
subspaces is what no step at the present rank can reach. Its leading directions become new columns
of the factors, and a line search sets their size.
"""

from collections.abc import Sequence

import numpy as np

from .._manifolds.tucker_frame import TuckerFrame
from .._support.arrays import Array, Shape, norm
from .._support.fields import clipped, squared
from .._tensors.algebra import leading_block, unfold, zero_padded
from .._tensors.subspaces import leading_subspace
from .._tensors.tucker import TuckerTensor
from .tucker_model import TuckerModel

_POWER_ITERATIONS = 2
_CLIP = 2.0  # root mean squares, beyond which a slope gets no more say in the new directions
_MOST_SHORTENINGS, _SHORTENING = 12, 4


def grown(model: TuckerModel, rank: Shape) -> TuckerModel:
    """The model at a point with wider factors, and a step along the gradient in the new part.

    The step is Newton's along that line, which is exact for the squared loss. Under another loss
    it is shortened until the misfit does not rise.
    """
    point, operator = model.frame.point, model.objective.operator
    if rank == point.rank:
        return model
    slopes = model.slopes
    direction = _steepest_addition(model, _clipped(slopes), rank)
    change = operator.measure(direction)
    curvature = model.curvatures @ squared(change) + model.objective.ridge
    length = np.vdot(slopes, change).real / max(curvature, model.typical_curvature)
    for _ in range(_MOST_SHORTENINGS):
        core = zero_padded(point.core, rank) - length * direction.core
        wider = model.at(
            TuckerFrame(TuckerTensor(core, *direction.factors), model.frame.truncation)
        )
        if wider.misfit <= model.misfit + model.resolution:
            break
        length /= _SHORTENING
    return wider


def _clipped(slopes: Array) -> Array:
    """The slopes at about length 1, with the largest cut down.

    In a thin sample, the leading directions would otherwise sit on a few large residuals.
    """
    unit = slopes / (norm(slopes) or 1)
    limit = _CLIP / np.sqrt(np.count_nonzero(unit) or 1)
    return clipped(unit, limit)


def _steepest_addition(model: TuckerModel, slopes: Array, rank: Shape) -> TuckerTensor:
    """A unit tensor close to A*(slopes), whose factors extend the point's own.

    This is orthogonal iteration on the new columns alone, from the design's spectral estimate.
    """
    point, operator = model.frame.point, model.objective.operator
    pullback = operator.pullback(slopes)

    def projected(candidates: Sequence[Array]) -> TuckerTensor:
        factors = [_extended(*arguments) for arguments in zip(point.factors, candidates, rank)]
        core = np.array(pullback(TuckerTensor(np.zeros(rank), *factors))[0])
        core[leading_block(point.rank)] = 0
        return TuckerTensor(core / (norm(core) or 1), *factors)

    core, *factors = operator.spectral(slopes, rank, model.objective.field)
    addition = projected([factor @ unfold(core, mode) for mode, factor in enumerate(factors)])
    for _ in range(_POWER_ITERATIONS):
        addition = projected(pullback(addition)[1:])
    return addition


def _extended(factor: Array, candidates: Array, width: int) -> Array:
    """`factor`, then orthonormal columns that capture most of what it misses of `candidates`."""
    known = factor.shape[1]
    if width == known:
        return factor
    missed = candidates - factor @ (factor.conj().T @ candidates)
    leading = leading_subspace(missed, 0, width - known).vectors
    # Householder's QR completes the basis even where nothing is missed.
    return np.hstack([factor, np.linalg.qr(np.hstack([factor, leading]))[0][:, known:]])
