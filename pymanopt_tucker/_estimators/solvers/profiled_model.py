"""The local model of a cost with scalar covariates Q.

Their coefficients are not unknowns of the step. They are the best ones at every tensor
(`profile.py`), and that takes WQ(QᵀWQ)⁺QᵀW from the curvature W of the losses, as in Kaufman's
(1975) form of variable projection.
"""

from functools import cached_property
from typing import TypeVar

import numpy as np

from ..._designs.jacobian import Operator, matrix_of
from ..._manifolds.frame import Frame
from ..._manifolds.tucker_frame import TuckerFrame
from ..._problems.measured import MeasuredModel
from ..._problems.penalties import LocalPenalty
from ..._problems.tensor_svd import TensorSVDModel
from ..._problems.tucker_model import TuckerModel
from ..._support.arrays import Array
from .covariates import Covariates, Curvature, Information
from .profile import ProfiledObjective, best_coordinates

Self = TypeVar("Self", bound="ProfiledModel")


class ProfiledModel(MeasuredModel):
    """The model of an objective that has covariates, in any frame."""

    objective: ProfiledObjective
    takes_single_precision = False  # the covariates' share of H may nearly cancel the rest
    _nearby_coordinates: Array | None = None

    def at(self: Self, frame: Frame) -> Self:
        """Return a nearby model, whose search for the coefficients starts from those found here."""
        model = super().at(frame)
        model._nearby_coordinates = vars(self).get("coordinates")
        return model

    @cached_property
    def coordinates(self) -> Array:
        """The best coefficients of the covariates at this tensor, in their orthogonal basis."""
        return best_coordinates(self.objective, self.measurements, self._nearby_coordinates)

    @cached_property
    def predictions(self) -> Array:
        return self.objective.predictions(self.measurements, self.coordinates)

    @cached_property
    def curvatures(self) -> Array:
        return self._curvature.diagonal

    @cached_property
    def normal(self) -> Operator:
        """JᵀWJ, less what the covariates take from it.

        A few coefficients are a correction of low rank to the design's fused kernel. Where each
        response has its own, as classes do, they are eliminated between the products with J and Jᵀ.
        """
        jacobian, curvature = self.jacobian, self._curvature
        if self._covariates.width > 1:
            residuals = self._information.residuals
            return lambda step: jacobian.transpose(curvature(residuals(jacobian.times(step))))
        normal, explained = jacobian.normal(curvature.diagonal), self._explained
        return lambda step: normal(step) - explained @ step @ explained

    def gram(self) -> Array:
        if self._covariates.width > 1:
            return matrix_of(self.normal, self.frame.size)
        return super().gram() - self._explained.T @ self._explained

    @property
    def _covariates(self) -> Covariates:
        assert self.objective.covariates is not None
        return self.objective.covariates

    @cached_property
    def _curvature(self) -> Curvature:
        return self.objective.curvature(self.predictions)

    @cached_property
    def _information(self) -> Information:
        return Information(self._covariates, self._curvature)

    @cached_property
    def _explained(self) -> Array:
        """The matrix V, with a row per covariate, whose VᵀV the covariates take from H."""
        return np.array([self.jacobian.transpose(root) for root in self._information.roots()])


class _ProfiledTuckerModel(ProfiledModel, TuckerModel):
    """The same at a Tucker tensor."""


def local_model(
    objective: ProfiledObjective, frame: TuckerFrame, previous: LocalPenalty | None = None
) -> TuckerModel:
    """Return the fastest model of an estimator's cost. The arguments are `MeasuredModel`'s."""
    if objective.is_tensor_svd:
        return TensorSVDModel(objective, frame)
    kind = _ProfiledTuckerModel if objective.covariates else TuckerModel
    return kind(objective, frame, previous=previous)
