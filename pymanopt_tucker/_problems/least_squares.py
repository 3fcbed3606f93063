"""Nonlinear least squares on any manifold, as a Pymanopt problem."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from .._manifolds.points import checked_point, frame_at, real_vector, shaped_like, tensor_manifolds
from .._support.arrays import EPSILON, Array, norm
from .losses import as_loss
from .own_costs.entry_errors import entry_errors
from .own_costs.residuals import ResidualModel
from .residual_functions import Arrays, Derivative, Traced, residual_function

# Of the difference in the Hessian, relative to the point. J may itself be made of differences.
_HESSIAN_STEP = EPSILON ** (1 / 4)


class LeastSquaresProblem(pymanopt.Problem):
    """The cost ½‖residuals(*point)‖², or the sum of a loss of each residual, on any manifold.

    Every Pymanopt optimizer runs on it. `RiemannianGaussNewton` solves it by the method of
    Levenberg and Marquardt. Residuals that are not finite at a trial point, or that raise a
    `LinAlgError` there, shorten the step.

    Args:
        manifold: Where the unknowns lie.
        residuals: A function of the arguments that a cost on the manifold would take. It returns
            an array of any shape, real or complex, or a list of such arrays. It may bear Pymanopt's
            decorator for autograd, PyTorch, JAX or NumPy. With none it is written with
            `autograd.numpy`, unless there is a `jacobian`. Under NumPy's, with no `jacobian`,
            differences stand in for derivatives.
        jacobian: A function of the same arguments, as NumPy arrays. It returns an array, a SciPy
            sparse matrix or a `LinearOperator`, with a row for each residual and a column for each
            entry of the point's arrays, both in C order.
        loss: `"squared"`, a `HuberLoss`, or an elementwise function `f(residuals, zeros)` that is
            written with `autograd.numpy`.
        preconditioner: As for `pymanopt.Problem`: a function of a point and a tangent vector
            that approximates the inverse of JᵀJ, where J is the Jacobian of the residuals.
    """

    def __init__(
        self,
        manifold: Manifold,
        residuals: Callable[..., Any],
        *,
        jacobian: Callable[..., Any] | None = None,
        loss: Any = "squared",
        preconditioner: Callable[[Any, Any], Any] | None = None,
    ) -> None:
        if not isinstance(manifold, Manifold):
            raise TypeError(f"manifold must be a Pymanopt manifold, but is {manifold!r}.")
        self._residuals = residuals
        self._residual_function = residual_function(residuals, jacobian)
        self._loss = as_loss(loss)
        if not (self._loss.has_units or self._loss.is_own):
            raise ValueError(
                f"The loss {loss!r} is not one of residuals. Use 'squared', a HuberLoss, or a "
                "function f(residuals, zeros)."
            )
        self._loss.require_domain(np.zeros(2))

        decorate = getattr(pymanopt.function, self._residual_function.backend)(manifold)
        if self._residual_function.backend == "numpy":
            super().__init__(
                manifold,
                decorate(lambda *arrays: self._total(self._residual_function.values(arrays))),
                euclidean_gradient=decorate(lambda *arrays: _unpacked(self._partials(arrays))),
                euclidean_hessian=decorate(lambda *arrays: _unpacked(self._changes(arrays))),
                preconditioner=preconditioner,
            )
        else:
            cost = decorate(lambda *arrays: self._traced_cost(arrays))
            super().__init__(manifold, cost, preconditioner=preconditioner)

    @property
    def residuals(self) -> Callable[..., Any]:
        """The function that was given."""
        return self._residuals

    def standard_errors(self, point: Any) -> Any:
        """The standard error of each entry of an estimate.

        They assume that the residuals are independent and alike, with a spread that is estimated
        from them, and that the model is nearly linear across the error.

        Args:
            point: A minimum of this problem, such as the `point` of a run that converged.

        Returns:
            An array of the point's shape, or on a `Product` a list of such arrays.

        Raises:
            ValueError: If the point is not near a minimum, or the residuals do not determine it.
                The message gives the cause.
            TypeError: If the point holds a Tucker tensor.
        """
        if tensor_manifolds(self.manifold):
            raise TypeError(
                "The core and the factors of a tensor are not determined, so they have no standard "
                "errors. EstimationProblem.standard_errors gives those of the tensor's entries."
            )
        frame = frame_at(self.manifold, checked_point(self.manifold, point))
        return entry_errors(ResidualModel(self, frame))

    @property
    def riemannian_hessian(self) -> Callable[[Any, Any], Any]:
        """The Hessian on the manifold, as a function of a point and a tangent vector."""
        if isinstance(self.manifold, Product):
            return self._hessian_on_a_product
        return super().riemannian_hessian

    def _hessian_on_a_product(self, point: Any, vector: Any) -> Any:
        """Return the Hessian's product with a vector, each part of which is embedded first.

        Pymanopt's `Product` skips the `embedding` of its components. That makes its own Hessian
        wrong beside a rotation, whose tangent vectors are held as skew matrices.
        """
        parts = zip(self.manifold.manifolds, point, vector)
        embedded = [manifold.embedding(at, part) for manifold, at, part in parts]
        gradient, product = self.euclidean_gradient(point), self.euclidean_hessian(point, embedded)
        return self.manifold.euclidean_to_riemannian_hessian(point, gradient, product, vector)

    def _total(self, values: Array) -> float:
        return float(np.sum(self._loss.value(values, np.zeros_like(values))))

    def _traced_cost(self, arrays: Arrays) -> Traced:
        """Return the cost in the library of the residuals.

        A loss is not written in that library. So its Taylor polynomial stands in, which has the
        same value and the same two derivatives.
        """
        function, loss = self._residual_function, self._loss
        vector = function.vector(arrays)
        if loss.is_quadratic:
            return (vector**2).sum() / 2
        values = function.to_numpy(vector)
        slopes = function.from_numpy(loss.slope(values, np.zeros_like(values)))
        curvatures = function.from_numpy(loss.curvature(values, np.zeros_like(values)))
        change = vector - function.from_numpy(values)
        return (change * (slopes + curvatures * change / 2)).sum() + self._total(values)

    def _derivative(self, arrays: Arrays) -> tuple[Array, Derivative]:
        values, differentiate = self._residual_function.evaluate(arrays)
        return values, differentiate(self._loss.slope(values, np.zeros_like(values)))

    def _partials(self, arrays: Arrays) -> Arrays:
        return self._derivative(arrays)[1].partials

    def _changes(self, arguments: Arrays) -> Arrays:
        """Return the Euclidean Hessian's product, given a point's arrays and then their velocities.

        With the loss's slopes s and curvatures C, it is JᵀCJv plus the change of Jᵀs along v for a
        fixed s. Only that change is a difference, so none is taken across a kink of the loss.
        """
        arrays, velocities = arguments[: len(arguments) // 2], arguments[len(arguments) // 2 :]
        values, derivative = self._derivative(arrays)
        zeros = np.zeros_like(values)
        weighted = self._loss.curvature(values, zeros) * derivative.times(velocities)
        slopes = self._loss.slope(values, zeros)

        def partials_at(time: float) -> Array:
            moved = [array + time * velocity for array, velocity in zip(arrays, velocities)]
            return real_vector(self._residual_function.evaluate(moved)[1](slopes).partials)

        speed = max(norm(rate) / (norm(array) or 1) for array, rate in zip(arrays, velocities))
        time = _HESSIAN_STEP / (speed or 1)
        bend = (partials_at(time) - partials_at(-time)) / (2 * time)
        return shaped_like(real_vector(derivative.transpose(weighted)) + bend, arrays)


def _unpacked(arrays: Arrays) -> Arrays | Array:
    """Return derivatives as Pymanopt expects them: a list only if there are several."""
    return arrays if len(arrays) > 1 else arrays[0]
