"""The forms of tensor trains, whose parts are the cores. `forms.py` says what a form is."""

from functools import partial

import numpy as np

from ..._support.arrays import NEGLIGIBLE, Array, Shape, are_equal
from ..tangents import Parts, Pullback
from ..train_algebra import (
    array_gradient,
    full_array,
    inner_gradient,
    inner_product,
    shape_of,
    tangent_blocks,
    tangent_train,
    train_norm,
)
from .forms import Form, LinearForm


def train_pullback_change(pullback: Pullback, cores: Parts, velocities: Parts) -> list[Array]:
    """Return the derivative, along the velocities, of the gradient of ⟨Z, X⟩ in the cores of X.

    The derivative of X is a train of twice the rank, which holds each core of X twice. So this is
    the gradient of its product with Z in those two places.
    """
    return tangent_blocks(pullback(tangent_train(cores, velocities, cores)))[1]


class LinearTrainForm(LinearForm):
    """A linear function of a train. Its derivatives follow from `values` and `pullback`."""

    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        return self.values(tangent_train(parts, velocities, parts))

    def hessian(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        return train_pullback_change(self.pullback(cotangent), parts, velocities)


class FullTrain(LinearTrainForm):
    """The tensor itself."""

    def shape(self, parts: Parts) -> Shape:
        return shape_of(parts)

    def values(self, parts: Parts) -> Array:
        return full_array(parts)

    def pullback(self, cotangent: Array) -> Pullback:
        return partial(array_gradient, cotangent)


class TrainInnerProduct(Form):
    """⟨X, Y⟩, from the cores of X followed by those of Y.

    ⟨X, X⟩ is kept above zero, where its root, the norm, would have no derivative.
    """

    def shape(self, parts: Parts) -> Shape:
        return ()

    def values(self, parts: Parts) -> Array:
        (x, y), _ = _both_ways(parts)
        if are_equal(x, y):
            return np.asarray(np.square(train_norm(x) or NEGLIGIBLE))
        return np.asarray(inner_product(x, y))

    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        return np.asarray(sum(map(np.vdot, self.vjp(parts, np.ones(())), velocities)))

    def vjp(self, parts: Parts, cotangent: Array) -> list[Array]:
        return [cotangent * core for x, y in _both_ways(parts) for core in inner_gradient(y, x)]

    def hessian(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        curvature = []
        for (x, y), (dx, _) in zip(_both_ways(parts), _both_ways(velocities)):
            curvature += train_pullback_change(partial(inner_gradient, y), x, dx)
        straight = self.gauss_newton(parts, cotangent, velocities)
        return [first + cotangent * second for first, second in zip(straight, curvature)]

    def gauss_newton(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        changes = []
        for (x, y), (_, dy) in zip(_both_ways(parts), _both_ways(velocities)):
            changes += inner_gradient(tangent_train(y, dy, y), x)
        return [cotangent * change for change in changes]


def _both_ways(parts: Parts) -> list[tuple[Parts, Parts]]:
    """Return the arrays of (X, Y) and of (Y, X). A derivative in Y is that in X, swapped."""
    x, y = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    return [(x, y), (y, x)]
