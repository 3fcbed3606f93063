"""Raising the rank of an estimate. New directions come from the gradient."""

from collections.abc import Sequence

import numpy as np

from .._manifold.frame import Frame
from .._support.arrays import Array, Shape, norm
from .._tensors.algebra import leading_block, unfold, zero_padded
from .._tensors.subspaces import leading_singular_vectors
from .._tensors.tucker import TuckerTensor
from .measured import MeasuredModel

_POWER_ITERATIONS = 2


def grown(model: MeasuredModel, rank: Shape) -> MeasuredModel:
    """The model at a point with wider factors, and a step along the gradient in the new part."""
    point, operator = model.frame.point, model.objective.operator
    if rank == point.rank:
        return model
    direction = _steepest_addition(model, model.slopes / (norm(model.slopes) or 1), rank)
    change = operator.measure(direction)
    curvature = model.curvatures @ change**2 + model.objective.ridge
    length = (model.slopes @ change) / max(curvature, model.typical_curvature)
    for _ in range(12):  # the first length is exact for the squared loss
        core = zero_padded(point.core, rank) - length * direction.core
        wider = model.at(Frame(TuckerTensor(core, *direction.factors)))
        if wider.misfit <= model.misfit + model.resolution:
            break
        length /= 4
    return wider


def _steepest_addition(model: MeasuredModel, slopes: Array, rank: Shape) -> TuckerTensor:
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

    core, *factors = operator.spectral(slopes, rank)
    addition = projected([factor @ unfold(core, mode) for mode, factor in enumerate(factors)])
    for _ in range(_POWER_ITERATIONS):
        addition = projected(pullback(addition)[1:])
    return addition


def _extended(factor: Array, candidates: Array, width: int) -> Array:
    """`factor`, then orthonormal columns that capture most of what it misses of `candidates`."""
    known = factor.shape[1]
    if width == known:
        return factor
    missed = candidates - factor @ (factor.T @ candidates)
    leading = leading_singular_vectors(missed, 0, width - known)
    # Householder's QR completes the basis even where nothing is missed.
    return np.hstack([factor, np.linalg.qr(np.hstack([factor, leading]))[0][:, known:]])
