"""Starts for tensor trains.

At a high order a sample holds a vanishing share of the entries, so A*(y) shows nothing of the
tensor but its mean. The starts therefore begin from a constant. The default one then fits each
rank in turn, as Steinlechner (SIAM J. Sci. Comput. 2016) does. Where every slice has a mean of
zero and the order is high, no start is known to work.
"""

import time
from dataclasses import replace
from math import inf

from .._manifolds.train import FixedRankTensorTrain
from .._manifolds.train_frame import TrainFrame
from .._support.arrays import Shape, norm
from .._tensors.train import TensorTrain, tt_svd
from .._tensors.train_algebra import left_orthogonal, padded
from .._tensors.train_ranks import feasible_train_rank
from .continuation import roughly_fitted
from .objective import Objective
from .penalties import Ridge
from .start import best_length
from .train_model import TrainModel

_PADDING = 1e-2  # the size of a core's new entries, relative to its old ones
_LEAST_STEPS = 3  # at each rank, as the first ones only turn the padding towards the residual
_GROWTH = 0.25  # the share by which a high rank grows at each stage, so that the stages stay few


def train_spectral_start(objective: Objective, rank: Shape) -> TensorTrain:
    """Return a start that takes no steps.

    It is the best constant C, padded to the rank. Where a full array is about as large as the data,
    it is the TT-SVD of C + A*(y − A(C)) / ρ, with ρ the mean eigenvalue of A*A. That is the paper's
    start, less the sampling noise that the mean would cause.
    """
    operator, design = objective.operator, objective.operator.on_trains
    constant = TensorTrain(*left_orthogonal(design.constant()))
    constant = _least_squares_multiple(objective, constant)
    if design.affords_array:
        residuals = objective.weighted(objective.targets - design.measure(constant))
        correction = operator.adjoint(residuals) / (objective.gain or 1)
        start = tt_svd(constant.to_dense() + correction, rank)
    else:
        start = TensorTrain(*padded(constant, rank, _PADDING))
    if objective.loss.is_quadratic:
        return _least_squares_multiple(objective, start)
    direction = start / (start.norm() or 1)
    return best_length(objective, design.measure(direction))[0] * direction


def train_continuation_start(
    objective: Objective, manifold: FixedRankTensorTrain, deadline: float
) -> TensorTrain:
    """Return a start on the manifold, reached by fits at lower ranks only.

    Once `time.time()` has passed `deadline`, the missing directions are added all at once.
    """
    rank = manifold.rank
    if objective.is_tensor_svd:  # whose truncation is nearly optimal
        return train_spectral_start(objective, rank)
    train = train_spectral_start(objective, (1,) * len(rank))
    while train.rank != rank:
        model = _with_ridge(TrainModel(objective, TrainFrame(train)))
        train = roughly_fitted(model, deadline, _LEAST_STEPS).frame.point
        higher = _next_rank(train, rank) if time.time() < deadline else rank
        train = TensorTrain(*padded(train, higher, _PADDING))
    return train


def _with_ridge(model: TrainModel) -> TrainModel:
    """Return the model with a further ridge, which keeps a fit at too low a rank from spiking.

    Such a fit can explain a few large observations by growing where there are none. The ridge is
    the data's own curvature times the share of the data that is unexplained, so it fades away.
    """
    objective = model.objective
    residual = norm(objective.weighted(objective.targets - model.predictions))
    share = min(residual / (norm(objective.weighted(objective.targets)) or inf), 1) ** 2
    ridge = Ridge(objective.ridge + share * model.typical_curvature)
    return TrainModel(replace(objective, penalty=ridge), model.frame)


def _next_rank(train: TensorTrain, limit: Shape) -> Shape:
    raised = [value + max(1, int(_GROWTH * value)) for value in train.rank]
    return feasible_train_rank(list(map(min, raised, limit)), train.shape)


def _least_squares_multiple(objective: Objective, train: TensorTrain) -> TensorTrain:
    """Return the multiple of a train that fits the targets best, with any weights and ridge."""
    train = train / (train.norm() or 1)
    seen = objective.operator.on_trains.measure(train)
    weighted = objective.weighted(seen)
    curvature = float(weighted @ seen) + objective.ridge
    return float(weighted @ objective.targets) / (curvature or inf) * train
