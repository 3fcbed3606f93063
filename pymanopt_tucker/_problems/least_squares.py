"""Nonlinear least squares on any manifold, as a Pymanopt problem."""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
import pymanopt
from autograd.tracer import getval
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from .._tensors.train import TensorTrain
from .._tensors.tucker import TuckerTensor


class LeastSquaresProblem(pymanopt.Problem):
    """The cost ½‖residuals(*point)‖², on any manifold.

    Every Pymanopt optimizer runs on it, with the exact gradient and Hessian.
    `RiemannianGaussNewton` solves it by the method of Levenberg and Marquardt: on
    `FixedRankTucker`, on each of Pymanopt's manifolds whose points are real arrays, and on a
    `Product` of those. Residuals that are not finite at a trial point shorten the step.

    Args:
        manifold: Where the unknowns lie.
        residuals: A function written with `autograd.numpy`, and not decorated. It takes the
            arguments that a cost on the manifold would. It returns an array of any shape, real
            or complex, or a list of such arrays.
        preconditioner: As for `pymanopt.Problem`: a function of a point and a tangent vector
            that approximates the inverse of JᵀJ, where J is the Jacobian of the residuals.
    """

    def __init__(
        self,
        manifold: Manifold,
        residuals: Callable[..., Any],
        *,
        preconditioner: Callable[[Any, Any], Any] | None = None,
    ) -> None:
        if not isinstance(manifold, Manifold):
            raise TypeError(f"manifold must be a Pymanopt manifold, but is {manifold!r}.")
        if not callable(residuals):
            raise TypeError(f"residuals must be a function of the point, but is {residuals!r}.")
        self._residuals = residuals

        @pymanopt.function.autograd(manifold)
        def cost(*point: Any) -> Any:
            return anp.sum(residual_vector(residuals(*point)) ** 2) / 2

        super().__init__(manifold, cost, preconditioner=preconditioner)

    @property
    def residuals(self) -> Callable[..., Any]:
        """The function that was given."""
        return self._residuals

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


def residual_vector(returned: Any) -> Any:
    """What a function of residuals returned, as one real vector that autograd can follow."""
    if isinstance(returned, TuckerTensor | TensorTrain):  # a tuple, whose arrays would count
        raise TypeError(
            f"residuals must return arrays, but gave a {returned!r}. Return its to_dense() or its "
            "entries(), or give pymanopt.Problem the cost tensor.norm() ** 2, which forms no array."
        )
    if isinstance(returned, list | tuple) and returned:
        return anp.concatenate([residual_vector(part) for part in returned])
    values = np.asarray(getval(returned))
    if values.dtype.kind not in "fciu" or values.size == 0:
        raise TypeError(
            f"residuals must return an array of numbers, or a list of them, but gave {returned!r}."
        )
    vector = returned if values.ndim == 1 else anp.ravel(returned)
    if values.dtype.kind == "c":
        return anp.concatenate([anp.real(vector), anp.imag(vector)])
    return vector
