"""A solver for many classes, each of which has a tensor of a given rank.

The classes share a loss but no factors, so the point is on a product of manifolds. To the rest of
the estimator they are one tensor, whose last mode is that of the classes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..._manifolds.product import ProductFrame
from ..._manifolds.tucker_frame import TuckerFrame
from ..._problems.measured import MeasuredModel
from ..._problems.start import start_values
from ..._support.arrays import Shape, norm
from ..._tensors.hosvd import truncate
from ..._tensors.ranks import feasible_rank
from ..._tensors.tucker import TuckerTensor
from .base import Fitted, Setting, Start
from .manifold import FixedRankSolver
from .per_class_model import PerClassModel


def tensors_of_classes(tensor: TuckerTensor, rank: Shape) -> list[TuckerTensor]:
    """Return each slice of a tensor's last mode, at a rank."""
    core, *factors, of_classes = tensor
    return [truncate(TuckerTensor(core @ row, *factors), rank) for row in of_classes]


def stacked(tensors: Sequence[TuckerTensor]) -> TuckerTensor:
    """The inverse of `tensors_of_classes`. It is no larger than the classifier's coefficients."""
    array = np.stack([tensor.to_dense() for tensor in tensors], axis=-1)
    return truncate(array, feasible_rank(array.shape, array.shape))


class _PerClassFit(Fitted):
    def __init__(self, model: PerClassModel) -> None:
        self.frame, self._ridge = model.frame, model.penalty.strength
        self.predictions, self.coordinates = model.predictions, model.coordinates
        self.misfit = model.misfit

    @property
    def tensor(self) -> TuckerTensor:
        return stacked(self.frame.point)

    @property
    def active_rank(self) -> Shape:
        tensors = self.frame.point
        return (*tensors[0].rank, len(tensors))

    @property
    def ridge(self) -> float:
        return self._ridge


class PerClassSolver(FixedRankSolver):
    """Fits a ridge to a vector of responses, each with a tensor of the setting's rank."""

    def _model_at(self, setting: Setting, start: Start) -> MeasuredModel:
        objective = replace(self.objective, penalty=setting.penalty)
        if isinstance(start, _PerClassFit):
            return PerClassModel(objective, start.frame)
        # Under a strong ridge, each tensor is near the truncated gradient at zero.
        operator = objective.operator
        values = operator.by_sample(objective.weighted(start_values(objective)))
        length = norm(values) or 1
        size = length / operator.per_sample / (objective.gain + objective.ridge or 1)
        columns = values.T.copy() / length
        tensors = [operator.one_response.spectral(column, setting.rank) for column in columns]
        frame = ProductFrame([TuckerFrame(size * tensor) for tensor in tensors])
        return PerClassModel(objective, frame)

    def _fit_of(self, model: MeasuredModel) -> Fitted:
        return _PerClassFit(cast(PerClassModel, model))
