"""Forms that stand in for those of a cost, to change its derivatives or to watch them."""

import numpy as np

from ..._support.arrays import Array, Shape
from ..._tensors.autodiff.forms import Form, Parts, zeros_like


class Frozen(Form):
    """The values of a form, with no derivatives."""

    def __init__(self, form: Form) -> None:
        self.form = form

    def shape(self, parts: Parts) -> Shape:
        return self.form.shape(parts)

    def values(self, parts: Parts) -> Array:
        return self.form.values(parts)

    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        return np.zeros(self.shape(parts))

    def vjp(self, parts: Parts, cotangent: Array) -> list[Array]:
        return zeros_like(parts)

    def hessian(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        return zeros_like(parts)


class Tap(Frozen):
    """A form whose Hessian leaves out the tensor's curvature, and which can be cut open.

    In a product with the cost's Hessian, the form's `jvp` goes out to the rest of the cost, and
    the change of the cost's slopes comes back to its `vjp`. An open tap sends `signal` instead,
    and keeps the `response`.

    Attributes:
        parts: Where the form was evaluated.
        signal: What an open tap sends. `None` closes it.
        velocities: What an open tap was last asked to differentiate along.
        response: What last came back to it, if anything did.
        awaits_slopes: Whether the next `vjp` is that of the gradient, which must get through.
    """

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self.parts: Parts = []
        self.velocities: Parts = []
        self.signal: Array | None = None
        self.response: Array | None = None
        self.awaits_slopes = True

    def values(self, parts: Parts) -> Array:
        self.parts = parts
        return self.form.values(parts)

    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        if self.signal is None:
            return self.form.jvp(parts, velocities)
        self.velocities = velocities
        return self.signal

    def vjp(self, parts: Parts, cotangent: Array) -> list[Array]:
        is_gradient, self.awaits_slopes = self.awaits_slopes, False
        if is_gradient or self.signal is None:
            return self.form.vjp(parts, cotangent)
        self.response = cotangent
        return zeros_like(parts)

    def hessian(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        return self.form.gauss_newton(parts, cotangent, velocities)
