"""Estimation from linear measurements, as a Pymanopt problem."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymanopt

from .._designs.base import Design
from .._designs.jacobian import Operator
from .._manifold.fixed_rank import FixedRankTucker, frames_of
from .._manifold.tangent import TangentVector
from .._support.arrays import Array
from .._support.cache import RecentPoints, cached_property
from .._support.inputs import non_negative
from .._support.pymanopt_internals import WRAPPED_COST
from .._tensors.algebra import unfold
from .._tensors.tucker import TuckerTensor
from .dispatch import model_of
from .measured import MeasuredModel
from .objective import Objective
from .penalties import Ridge
from .start import spectral_start

# The counts per slice must vary by this share of their mean before a preconditioner, which costs
# Pymanopt's optimizers a tenth to a third of their time, saves more than that.
_UNEVEN = 0.5


class EstimationProblem(pymanopt.Problem):
    """The cost Σ wᵢ·loss(A(X)ᵢ, yᵢ) + ½·ridge·‖X‖², with its exact gradient and Hessian.

    Any Pymanopt optimizer runs on it. The cost, the gradient and the Hessian at one point share
    their work. Entries that are sampled unevenly come with a `preconditioner`.

    Args:
        manifold: The shape and the rank of X.
        design: The linear map A.
        observations: One value y per measurement.
        loss: `"squared"` (half the squared residual), `"logistic"`, `"poisson"`, a `HuberLoss`,
            or an elementwise `f(predicted, observed)` written with `autograd.numpy`.
        weights: One non-negative weight per measurement.
        ridge: The weight of the penalty.
    """

    _expects_hessians = False

    def __init__(
        self,
        manifold: FixedRankTucker,
        design: Design,
        observations: Any,
        *,
        loss: Any = "squared",
        weights: Any = None,
        ridge: float = 0.0,
    ) -> None:
        if not isinstance(manifold, FixedRankTucker):
            raise TypeError(f"manifold must be a FixedRankTucker, but is {manifold}.")
        ridge = non_negative(ridge, "ridge")
        objective = Objective.checked(design, observations, loss, weights)
        objective = replace(objective, penalty=Ridge(ridge))
        if design.shape != manifold.shape:
            raise ValueError(
                f"The design has shape {design.shape}, but the manifold has {manifold.shape}."
            )
        objective.warn_of_empty_slices()
        objective.warn_if_underdetermined(manifold.rank)
        self._objective = objective
        self._set_up(manifold)

    def __getstate__(self) -> dict[str, Any]:
        """All but the functions and the caches, so a copy starts with nothing computed."""
        rebuilt = {WRAPPED_COST, "preconditioner", "_models", "_inverses"}
        return {name: value for name, value in vars(self).items() if name not in rebuilt}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._set_up(self.__dict__.pop("manifold"))

    def _set_up(self, manifold: FixedRankTucker) -> None:
        self._models = RecentPoints[MeasuredModel]()
        self._inverses = RecentPoints[Operator | None]()
        # The methods below take the place of the decorated functions that Pymanopt would wrap.
        super().__init__(manifold, None, preconditioner=self._precondition)

    def spectral_start(self) -> TuckerTensor:
        """The paper's start: a truncation of A*(y), scaled for the design and the loss."""
        with self._objective.operator.threads():
            return spectral_start(self._objective, self.manifold.rank)

    def cost(self, point: Any) -> float:
        """The cost at a point."""
        with self._objective.operator.threads():
            return self._model(point).cost

    def riemannian_gradient(self, point: Any) -> TangentVector:
        """The gradient at a point."""
        with self._objective.operator.threads():
            model = self._model(point)
            return model.frame.to_velocities(model.gradient.copy())

    def riemannian_hessian(self, point: Any, tangent_vector: Any) -> TangentVector:
        """The Hessian, with the manifold's curvature, applied to a tangent vector."""
        with self._objective.operator.threads():
            model = self._model(point)
            step = model.frame.from_velocities(tangent_vector)
            return model.frame.to_velocities(model.hessian(step))

    def euclidean_gradient(self, point: Any) -> list[Array]:
        """The gradient with respect to the core and the factors."""
        model = self._model(point)
        frame = frames_of(self.manifold).for_partials(point)
        core, *factors = model.pullback(frame.point)
        penalty = self._objective.ridge * frame.point.core
        grams = [unfold(penalty, k) @ unfold(frame.point.core, k).T for k in range(core.ndim)]
        return [core + penalty, *(g + u @ m for g, u, m in zip(factors, frame.factors, grams))]

    def euclidean_hessian(self, point: Any, tangent_vector: Any) -> list[Array]:
        raise NotImplementedError("An EstimationProblem computes riemannian_hessian directly.")

    def _precondition(self, point: Any, tangent_vector: Any) -> Any:
        """The design's preconditioner, scaled so that a trust region's radius stays a length."""
        if not self._is_sampled_unevenly:
            return tangent_vector
        with self._objective.operator.threads():
            model = self._model(point)
            inverse = self._inverses.get(point, lambda _: model.preconditioner(0.0))
            if inverse is None:
                return tangent_vector
            image = inverse(model.frame.from_velocities(tangent_vector))
            return model.frame.to_velocities(model.typical_curvature * image)

    @cached_property
    def _is_sampled_unevenly(self) -> bool:
        counts = self._objective.operator.slice_weights(self._objective.weights)
        return any(np.std(count / count.mean()) > _UNEVEN for count in counts)

    def _model(self, point: Any) -> MeasuredModel:
        def model_at(point: Any) -> MeasuredModel:
            frame = frames_of(self.manifold).at(point)
            return model_of(self._objective, frame, self._expects_hessians)

        return self._models.get(point, model_at)


def objective_of(problem: EstimationProblem) -> Objective:
    """The cost of a problem, from which the optimizers of this package make local models."""
    return problem._objective


def expect_hessians(problem: EstimationProblem) -> None:
    """Have costs and gradients come from the Jacobian, which a Hessian needs anyway."""
    problem._expects_hessians = True
