"""Estimation from linear measurements, as a Pymanopt problem."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymanopt

from .._designs.base import Design, operator_of
from .._designs.identity import IdentityDesign
from .._designs.jacobian import Operator
from .._manifolds.base import TensorManifold
from .._manifolds.fixed_rank import FixedRankTucker
from .._manifolds.tangent import TangentVector
from .._support.arrays import Array
from .._support.cache import RecentPoints
from .._support.fields import is_complex
from .._support.inputs import non_negative
from .._support.pymanopt_internals import WRAPPED_COST
from .dispatch import model_of
from .formats import EstimationModel, format_of
from .objective import Objective
from .penalties import Ridge
from .standard_errors import standard_errors

# The counts per slice must vary by this share of their mean before a preconditioner, which costs
# Pymanopt's optimizers a tenth to a third of their time, saves more than that.
_UNEVEN = 0.5


class EstimationProblem(pymanopt.Problem):
    """The cost Σ wᵢ·loss(A(X)ᵢ, yᵢ) + ½·ridge·‖X‖², with its exact gradient and Hessian.

    Any Pymanopt optimizer runs on it. The cost, the gradient and the Hessian at one point share
    their work. Entries that are sampled unevenly come with a `preconditioner`.

    Args:
        manifold: A `FixedRankTucker`, a `ComplexFixedRankTucker` or a `FixedRankTensorTrain`: the
            shape and the rank of X.
        design: The linear map A.
        observations: One value y per measurement. Complex ones take the squared loss alone.
        loss: `"squared"` (half the squared residual), `"logistic"`, `"poisson"`, a `HuberLoss`,
            or an elementwise `f(predicted, observed)` written with `autograd.numpy`.
        weights: One non-negative weight per measurement.
        ridge: The weight of the penalty.
    """

    # Set for an optimizer that will use the Hessian at every point. The cost and the gradient then
    # come from the design's Jacobian, which the Hessian needs anyway.
    expects_hessians = False

    def __init__(
        self,
        manifold: TensorManifold,
        design: Design,
        observations: Any,
        *,
        loss: Any = "squared",
        weights: Any = None,
        ridge: float = 0.0,
    ) -> None:
        self._format = format_of(manifold)
        ridge = non_negative(ridge, "ridge")
        field = manifold.field if isinstance(manifold, FixedRankTucker) else None
        objective = Objective.checked(design, observations, loss, weights, field)
        objective = replace(objective, penalty=Ridge(ridge))
        _require_shape(design, manifold)
        objective.warn_of_empty_slices()
        objective.warn_if_underdetermined(manifold.rank, manifold.dim)
        self._design, self._objective = design, objective
        self._set_up(manifold)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the functions and the caches, so a copy starts with nothing computed."""
        rebuilt = {WRAPPED_COST, "preconditioner", "_form", "_models", "_inverses"}
        return {name: value for name, value in vars(self).items() if name not in rebuilt}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._set_up(self.__dict__.pop("manifold"))

    def _set_up(self, manifold: TensorManifold) -> None:
        """Make the parts that cannot be pickled: empty caches, and Pymanopt's own attributes."""
        self._form = self._format.measurement(self._objective.operator)
        self._models = RecentPoints[EstimationModel]()
        self._inverses = RecentPoints[Operator | None]()
        # The methods below take the place of the decorated functions that Pymanopt would wrap.
        super().__init__(manifold, None, preconditioner=self._precondition)

    @property
    def design(self) -> Design:
        """The linear map A."""
        return self._design

    @property
    def observations(self) -> Array:
        """The values y, as a read-only vector in the order of the design's measurements.

        An observation without weight, which may have been NaN, is replaced by a finite one.
        """
        return _read_only(self._objective.observations)

    @property
    def weights(self) -> Array | None:
        """One weight for each observation, as a read-only vector, or `None` if none were given."""
        weights = self._objective.weights
        return None if weights is None else _read_only(weights)

    @property
    def ridge(self) -> float:
        """The weight of the penalty."""
        return self._objective.ridge

    def spectral_start(self) -> Any:
        """The paper's start: a truncation of A*(y), scaled for the design and the loss.

        A train that is far larger than its data starts from the best constant instead.
        """
        with self._objective.operator.threads():
            return self._format.spectral_start(self._objective, self.manifold.rank)

    def continuation_start(self) -> Any:
        """A start that also holds the components which are too weak for the spectral start.

        It begins at the highest rank that the spectral start resolves, and raises the rank after a
        few Gauss-Newton steps at each. It takes no step at the manifold's own rank, so on a
        well-conditioned problem with enough data it is the spectral start. A train begins at
        rank 1.
        """
        with self._objective.operator.threads():
            return self._format.continuation_start(self._objective, self.manifold, np.inf)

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
        """The gradient with respect to the point's arrays, which need not be orthonormal."""
        parts = self.manifold.checked_parts(point, "point")
        slopes = self._objective.slopes(self._form.values(parts))
        gradient = TangentVector(self._form.vjp(parts, slopes))
        if self.ridge:
            # The gradient of ½‖X‖² is that of ⟨X, X⟩ in its first argument.
            gradient += self._format.inner_product.vjp(2 * parts, np.array(self.ridge))[
                : len(parts)
            ]
        return list(gradient)

    def euclidean_hessian(self, point: Any, tangent_vector: Any) -> list[Array]:
        """The derivative of `euclidean_gradient` along any change of the point's arrays."""
        objective, form = self._objective, self._form
        parts = self.manifold.checked_parts(point, "point")
        change = self.manifold.checked_parts(tangent_vector, "direction")
        predictions = form.values(parts)
        change_of_slopes = objective.exact_curvatures(predictions) * form.jvp(parts, change)
        image = TangentVector(form.hessian(parts, objective.slopes(predictions), change))
        image += form.vjp(parts, change_of_slopes)
        if self.ridge:
            of_both = self._format.inner_product.hessian(
                2 * parts, np.array(self.ridge), 2 * change
            )
            image += of_both[: len(parts)]
        return list(image)

    def standard_errors(self, point: Any, design: Design | None = None) -> Array:
        """The standard errors of an estimate's entries, or of any linear measurements of it.

        They assume that the rank is right, and that a ridge shrinks the estimate too little to
        matter. Under the logistic and Poisson losses the noise is that of the likelihood. Under
        any other its size is estimated from the residuals, and weights count as precisions.

        Args:
            point: A minimum of this problem, such as the `point` of a run that converged.
            design: The measurements. For a few of them no matrix is formed, so the tensor may
                have any size. The default is all entries.

        Returns:
            One standard error for each of the design's measurements, or by default an array of
            the tensor's shape.

        Raises:
            ValueError: If the point is not near a minimum, or the observations do not determine
                the tensor there. The message gives the cause.
        """
        manifold = self.manifold
        if not isinstance(manifold, FixedRankTucker):
            raise TypeError(f"Standard errors are for Tucker tensors, but this is on a {manifold}.")
        asked = IdentityDesign(manifold.shape) if design is None else design
        operator = operator_of(asked)
        _require_shape(asked, manifold)
        if is_complex(self.observations) or operator.field is complex:
            raise TypeError(
                "standard_errors takes only real tensors and designs. For complex ones, solve the "
                "problem again on resampled observations, and take the spread of the answers."
            )
        with self._objective.operator.threads():
            frame = manifold.frame_at(manifold.as_point(point))
            errors = standard_errors(model_of(self._objective, frame), operator)
        return errors.reshape(manifold.shape) if design is None else errors

    def _precondition(self, point: Any, tangent_vector: TangentVector) -> TangentVector:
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
        """Whether some slices have many more observations than others."""
        counts = self._objective.operator.slice_weights(self._objective.weights)
        return any(np.std(count / count.mean()) > _UNEVEN for count in counts)

    def _model(self, point: Any) -> EstimationModel:
        """The local model at a point, which Pymanopt's separate calls there all share."""

        def new_model(point: Any) -> EstimationModel:
            frame = self.manifold.recent_frame(point)
            return self._format.model(self._objective, frame, self.expects_hessians)

        return self._models.get(point, new_model)


def _require_shape(design: Design, manifold: TensorManifold) -> None:
    if design.shape != manifold.shape:
        raise ValueError(
            f"The design has shape {design.shape}, but the manifold has {manifold.shape}."
        )


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
