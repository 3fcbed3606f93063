"""The derivatives of a user's function at one point, with its forms intercepted.

A *form* is one of this package's differentiable functions of a tensor, such as `entries` or
`norm`. To multiply the cost's Hessian by a vector, a library asks each form for three things:

1. the change of the form's values along the vector (`jvp`), which it passes through the rest of
   the cost, to get the change of the cost's slopes in those values;
2. the pullback of that change to the core and the factors (`vjp`);
3. the form's own second derivative (`hessian`), which holds the curvature of the manifold.

An `InterceptedForm` leaves that curvature out of the third, so the library computes a product with
the Gauss-Newton operator. It can also send a *signal* in place of the first, and keep the
*response* that comes back to the second. That shows the cost's Hessian in the form's values.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import count
from typing import Any

import autograd
import numpy as np
import pymanopt
from autograd.builtins import list as traced_list

from ..._manifolds.frame import Point, Vector
from ..._manifolds.points import arrays_of, regrouped
from ..._support.arrays import Array, Shape
from ..._tensors.autodiff.backends import Substitute, substituting
from ..._tensors.autodiff.forms import Form, Parts, zeros_like
from ..losses import Loss
from ..residual_functions import Derivative, conjugates


class ConstantForm(Form):
    """A form whose values are those of another, and whose derivatives are all zero."""

    def __init__(self, form: Form) -> None:
        self.form = form

    def shape(self, parts: Parts) -> Shape:
        return self.form.shape(parts)

    def field(self, parts: Parts) -> type:
        return self.form.field(parts)

    def values(self, parts: Parts) -> Array:
        return self.form.values(parts)

    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        return np.zeros(self.shape(parts), self.field(parts))

    def vjp(self, parts: Parts, cotangent: Array) -> list[Array]:
        return zeros_like(parts)

    def hessian(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        return zeros_like(parts)


class InterceptedForm(ConstantForm):
    """A form without the manifold's curvature, which can trade a signal for a response.

    Attributes:
        parts: The core and the factors at which the form was evaluated.
        signal: What `jvp` returns in place of the true change, or `None` for the true change.
        velocities: The direction for which `jvp` last returned a signal.
        response: What came back to `vjp` for that signal. None of it reaches the tensor.
        awaits_gradient: Whether the next `vjp` belongs to the gradient, and must be the true one.
    """

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self.parts: Parts = []
        self.signal: Array | None = None
        self.velocities: Parts = []
        self.response: Array = np.zeros(0)
        self.awaits_gradient = True

    def values(self, parts: Parts) -> Array:
        self.parts = parts
        return self.form.values(parts)

    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        if self.signal is None:
            return self.form.jvp(parts, velocities)
        self.velocities = velocities
        return self.signal

    def vjp(self, parts: Parts, cotangent: Array) -> list[Array]:
        if self.awaits_gradient or self.signal is None:
            self.awaits_gradient = False
            return self.form.vjp(parts, cotangent)
        self.response = cotangent
        return zeros_like(parts)

    def hessian(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        return self.form.gauss_newton(parts, cotangent, velocities)


Signals = Mapping[InterceptedForm, Array]


class Linearization:
    """The gradient of a cost at one point, and its derivative, in any of Pymanopt's backends.

    Each product runs the cost again, which must evaluate the same forms in the same order.

    Attributes:
        forms: The cost's forms, in that order.
        partials: The Euclidean gradient.
    """

    def __init__(self, problem: pymanopt.Problem, point: Point) -> None:
        self._problem, self._point = problem, point
        self.forms: list[InterceptedForm] = []
        with substituting(self._interceptor()):
            self.partials = self._gradient()

    def product(self, velocities: Vector, signals: Signals) -> Vector:
        """The change of the gradient along the velocities, while some forms send signals."""
        for form, signal in signals.items():
            form.signal = signal
            form.response = np.zeros(signal.shape)  # none comes where the cost is linear in it
        changes = self._product(velocities)
        for form in signals:
            form.signal = None
        return changes

    def _gradient(self) -> Vector:
        return self._problem.euclidean_gradient(self._point)

    def _product(self, velocities: Vector) -> Vector:
        with substituting(self._interceptor()):
            return self._problem.euclidean_hessian(self._point, velocities)

    def _interceptor(self) -> Substitute:
        """A function that replaces the forms of one run of the cost by `forms`, in turn."""
        positions = count()

        def intercept(form: Form) -> InterceptedForm:
            position = next(positions)
            if position == len(self.forms):
                self.forms.append(InterceptedForm(form))
            self.forms[position].awaits_gradient = True
            return self.forms[position]

        return intercept

    def _grouped(self, arrays: Iterable[Array]) -> Vector:
        """Return the arrays that a user's function takes one by one, in the form of a point."""
        return regrouped(iter(arrays), self._point)


class AutogradLinearization(Linearization):
    """For a cost in autograd, whose graph can be kept. A product is one pass back through it."""

    def _gradient(self) -> Vector:
        def gradient(arguments: Any) -> Any:
            point = self._grouped(list(arguments))
            return traced_list(arrays_of(self._problem.euclidean_gradient(point)))

        self._backward, partials = autograd.make_vjp(gradient)(arrays_of(self._point))
        return self._grouped(partials)

    def _product(self, velocities: Vector) -> Vector:
        return self._grouped(conjugates(self._backward(conjugates(arrays_of(velocities)))))


class ResidualLinearization(Linearization):
    """For a `LeastSquaresProblem`, with residuals r and Jacobian J. A product is with JᵀWJ.

    J is not asked for until it is needed, which it is not at a trial point that is refused.

    Attributes:
        residuals: The vector r. If it is not finite, there are no derivatives.
        loss: The loss of each residual against 0.
    """

    def __init__(self, problem: pymanopt.Problem, point: Point) -> None:
        self._point, self.forms = point, []
        self.loss: Loss = problem._loss
        function = problem._residual_function
        try:  # a trial step may leave the domain, and is then refused
            with substituting(self._interceptor()), np.errstate(all="ignore"):
                self.residuals, self._differentiate = function.evaluate(arrays_of(point))
        except function.domain_errors:
            self.residuals = np.array([np.nan])
        self._zeros = np.zeros_like(self.residuals)

    @cached_property
    def losses(self) -> Array:
        with np.errstate(all="ignore"):
            return self.loss.value(self.residuals, self._zeros)

    @cached_property
    def slopes(self) -> Array:
        return self.loss.slope(self.residuals, self._zeros)

    @cached_property
    def weights(self) -> Array:
        """The diagonal of W: the loss's curvature, or its slope over the residual if that is more.

        A robust loss has little curvature at a large residual, or a negative one, which would set
        no step. The ratio is the weight of reweighted least squares, whose parabola lies above it.
        """
        curvatures = self.loss.curvature(self.residuals, self._zeros)
        if self.loss.is_quadratic:
            return curvatures
        ratios = self.slopes / np.where(self.residuals == 0, np.inf, self.residuals)
        return np.fmax(np.fmax(curvatures, ratios), 0)

    @cached_property
    def derivative(self) -> Derivative:
        with np.errstate(all="ignore"):
            return self._differentiate(self.slopes)

    @cached_property
    def partials(self) -> Vector:  # type: ignore[override]
        return self._grouped(self.derivative.partials)

    def times(self, velocities: Vector) -> Array:
        """The change of the residuals along the velocities."""
        return self.derivative.times(arrays_of(velocities))

    def transpose(self, values: Array) -> Vector:
        """The Euclidean gradient of ⟨values, r⟩."""
        return self._grouped(self.derivative.transpose(values))

    def product(self, velocities: Vector, signals: Signals) -> Vector:
        _ = self.derivative  # which must be recorded before any form sends a signal
        return super().product(velocities, signals)

    def _product(self, velocities: Vector) -> Vector:
        return self.transpose(self.weights * self.times(velocities))
