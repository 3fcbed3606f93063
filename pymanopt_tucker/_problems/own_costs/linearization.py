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
from itertools import count
from typing import Any

import autograd
import numpy as np
import pymanopt
from autograd.builtins import list as traced_list
from autograd.tracer import isbox

from ..._manifolds.frame import Point, Vector
from ..._manifolds.points import arrays_of, regrouped
from ..._support.arrays import Array, Shape
from ..._tensors.autodiff.backends import Substitute, substituting
from ..._tensors.autodiff.forms import Form, Parts, zeros_like
from ..least_squares import residual_vector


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
        return self._grouped(_conjugates(self._backward(_conjugates(arrays_of(velocities)))))


class ResidualLinearization(Linearization):
    """For a `LeastSquaresProblem`, with residuals r and Jacobian J. A product is with JᵀJ.

    Reverse mode records the map w ↦ Jᵀw, whose value at r is the gradient. That map is linear, so
    reverse mode applied to it in turn records v ↦ Jv. Neither runs the residuals again, and
    neither needs autograd's forward mode, which lacks many functions.

    Attributes:
        residuals: The vector r. If it is not finite, there are no derivatives.
    """

    residuals: Array

    def times(self, velocities: Vector) -> Array:
        """The change of the residuals along the velocities."""
        return self._times(arrays_of(velocities))

    def transpose(self, values: Array) -> Vector:
        """The Euclidean gradient of ⟨values, r⟩."""
        return self._grouped(_conjugates(self._transpose(values)))

    def _gradient(self) -> Vector:
        def residuals(arguments: Any) -> Any:
            vector = residual_vector(self._problem.residuals(*arguments))
            if not isbox(vector):
                raise TypeError("the result does not depend on the point")
            return vector

        with np.errstate(all="ignore"):  # a trial step may leave the domain, and is then refused
            self._transpose, self.residuals = autograd.make_vjp(residuals)(arrays_of(self._point))
            if not np.isfinite(self.residuals).all():
                return []
            self._times, partials = autograd.make_vjp(self._transpose)(self.residuals)
        return self._grouped(_conjugates(partials))

    def _product(self, velocities: Vector) -> Vector:
        return self.transpose(self.times(velocities))


def _conjugates(arrays: Iterable[Array]) -> list[Array]:
    """Convert between autograd's complex gradients and Pymanopt's, which are their conjugates."""
    return [np.conj(array) if np.iscomplexobj(array) else array for array in arrays]
