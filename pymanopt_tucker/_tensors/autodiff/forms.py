"""Functions of a core and its factors, with their first and second derivatives in NumPy.

A *form* is written once here, and each backend turns it into a primitive of its library. A cost
is then differentiated by the package's own kernels, and not operation by operation. It also lets
Gauss-Newton leave the curvature of the parametrization out of a cost's Hessian.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..._support.arrays import EPSILON, NEGLIGIBLE, Array, Shape, are_equal, norm
from ..._support.fields import as_double, field_of
from ..algebra import frobenius_norm, mode_product, mode_products, paired
from ..sketches import gradient_sketcher
from ..tangents import Parts, Pullback, linear_change, pullback_change

NOT_DIFFERENTIABLE = (
    "This is not differentiable, so it cannot be applied to a tensor inside a cost. A tensor's "
    "arithmetic is, and so are inner, norm, distance, mode_product, entries and to_dense."
)


class Form(ABC):
    """A map from parts to an array, which is linear in each part.

    Every method returns new arrays, which the caller may change.

    The parts are all real or all complex. A gradient is one for the inner product Re⟨·,·⟩, as in
    Pymanopt and PyTorch, and is in the field of the parts. `transposed` gives the other convention.
    """

    def field(self, parts: Parts) -> type:
        """Whether the values are `float` or `complex`."""
        return field_of(parts[0])

    @abstractmethod
    def shape(self, parts: Parts) -> Shape:
        """The shape of the values."""

    @abstractmethod
    def values(self, parts: Parts) -> Array:
        """The values at these parts."""

    @abstractmethod
    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        """The derivative of the values along the velocities."""

    @abstractmethod
    def vjp(self, parts: Parts, cotangent: Array) -> list[Array]:
        """The gradient of Re⟨cotangent, values⟩ in each part."""

    @abstractmethod
    def hessian(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        """The derivative of that gradient along the velocities, at a fixed cotangent."""

    def gauss_newton(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        """What `hessian` would be if a tensor were linear in its parts.

        That is zero for a form that is linear in the tensor.
        """
        return zeros_like(parts)


class LinearForm(Form):
    """A linear function of the tensor. Its derivatives follow from `values` and `pullback`."""

    @abstractmethod
    def pullback(self, cotangent: Array) -> Pullback:
        """`vjp` as a function of the parts, which may have any rank."""

    @property
    def on_trains(self) -> "LinearForm":
        """The same function of a tensor train. Only the forms of designs have one."""
        raise NotImplementedError

    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        return linear_change(self.values, parts, velocities)

    def vjp(self, parts: Parts, cotangent: Array) -> list[Array]:
        return self.pullback(cotangent)(parts)

    def hessian(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        return pullback_change(self.pullback(cotangent), parts, velocities)


class FullArray(LinearForm):
    """The tensor itself."""

    def shape(self, parts: Parts) -> Shape:
        return tuple(factor.shape[0] for factor in parts[1:])

    def values(self, parts: Parts) -> Array:
        return mode_products(parts[0], parts[1:])

    def pullback(self, cotangent: Array) -> Pullback:
        return lambda parts: gradient_sketcher(parts).of_array(cotangent)


class InnerProductWithArray(LinearForm):
    """⟨X, A⟩ for a fixed full array A, which is shrunk to the size of the core."""

    def __init__(self, array: Array) -> None:
        self._array = array

    def shape(self, parts: Parts) -> Shape:
        return ()

    def values(self, parts: Parts) -> Array:
        shrunk = mode_products(self._array, [factor.conj().T for factor in parts[1:]])
        return np.asarray(np.vdot(parts[0], shrunk))

    def pullback(self, cotangent: Array) -> Pullback:
        scale = cotangent.conj()
        return lambda parts: _scaled(scale, gradient_sketcher(parts).of_array(self._array))


class InnerProduct(Form):
    """⟨X, Y⟩, from the parts of X followed by those of Y."""

    def shape(self, parts: Parts) -> Shape:
        return ()

    def values(self, parts: Parts) -> Array:
        x, y = _halves(parts)
        if are_equal(x, y):
            return np.asarray(np.square(frobenius_norm(x)), field_of(x[0]))
        overlaps = [ours.conj().T @ theirs for ours, theirs in zip(x[1:], y[1:])]
        return np.asarray(np.vdot(x[0], mode_products(y[0], overlaps)))

    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        (in_x, in_y), (dx, dy) = _halves(self.vjp(parts, np.ones(()))), _halves(velocities)
        return np.asarray(sum(map(np.vdot, [*dx, *in_y], [*in_x, *dy])))

    def vjp(self, parts: Parts, cotangent: Array) -> list[Array]:
        return _in_both(lambda x, y: gradient_sketcher(x).of_tucker(y), cotangent, parts)

    def hessian(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        return _in_both(_gradient_change, cotangent, parts, velocities)

    def gauss_newton(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        def along_the_other(x: Parts, dx: Parts, y: Parts, dy: Parts) -> list[Array]:
            return _gradient_change(x, zeros_like(x), y, dy)

        return _in_both(along_the_other, cotangent, parts, velocities)


class InnerProductUnderRoot(InnerProduct):
    """Its real part, for a norm. The root of zero has no derivative, so ⟨X, X⟩ stays above zero."""

    def field(self, parts: Parts) -> type:
        return float

    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        return super().jvp(parts, velocities).real

    def values(self, parts: Parts) -> Array:
        values, (x, y) = super().values(parts).real, _halves(parts)
        if values == 0 and are_equal(x, y):
            rounding = EPSILON * np.prod([norm(part) for part in x])
            return np.asarray(np.square(rounding or NEGLIGIBLE))
        return values


class LinearMap(Form):
    """A fixed linear map of a single array, such as the product of a sparse matrix with a factor.

    Args:
        apply: The map, in NumPy.
        adjoint: Its conjugate transpose.
        shape: The shape of what `apply` returns.
    """

    def __init__(
        self, apply: Callable[[Array], Array], adjoint: Callable[[Array], Array], shape: Shape
    ) -> None:
        self._apply, self._adjoint, self._shape = apply, adjoint, shape

    def shape(self, parts: Parts) -> Shape:
        return self._shape

    def values(self, parts: Parts) -> Array:
        return self._apply(parts[0])

    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        return self._apply(velocities[0])

    def vjp(self, parts: Parts, cotangent: Array) -> list[Array]:
        return [self._adjoint(cotangent)]

    def hessian(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        return zeros_like(parts)


def zeros_like(parts: Parts) -> list[Array]:
    return [np.zeros(part.shape, field_of(part)) for part in parts]


def transposed(
    derivative: Callable[..., list[Array]], parts: Parts, cotangent: Array, *velocities: Parts
) -> list[Array]:
    """A form's `vjp` or `hessian` as autograd and JAX define it: a transpose, not an adjoint."""
    return [part.conj() for part in derivative(parts, as_double(cotangent).conj(), *velocities)]


def _gradient_change(x: Parts, dx: Parts, y: Parts, dy: Parts) -> list[Array]:
    """The derivative along (dx, dy) of the gradient of ⟨X, Y⟩ in the parts of X.

    With X = S ×_k U_k, Y = T ×_k V_k and M_k = U_kᴴ V_k, the gradient in S is T ×_k M_k. That in
    U_k pairs T ×_{j<k} M_j with S ×_{j>k} M_jᴴ, and multiplies by V_k. Here each of those products
    is carried along with its derivative. Stacking the tangents would be shorter, but 2^d times as
    large, and differential equations have many modes.
    """
    modes = range(x[0].ndim)
    overlaps = [x[k + 1].conj().T @ y[k + 1] for k in modes]
    rates = [dx[k + 1].conj().T @ y[k + 1] + x[k + 1].conj().T @ dy[k + 1] for k in modes]

    def product(pair: Parts, matrix: Array, rate: Array, mode: int) -> Parts:
        core, change = pair
        moved = mode_product(change, matrix, mode) + mode_product(core, rate, mode)
        return mode_product(core, matrix, mode), moved

    from_x: list[Parts] = [(x[0], dx[0])]
    for k in reversed(modes[1:]):
        from_x.append(product(from_x[-1], overlaps[k].conj().T, rates[k].conj().T, k))
    from_y: Parts = y[0], dy[0]
    of_factors = []
    for k in modes:
        (theirs, their_change), (ours, our_change) = from_y, (a.conj() for a in from_x.pop())
        pairing_change = paired(their_change, ours, k) + paired(theirs, our_change, k)
        of_factors.append(dy[k + 1] @ paired(theirs, ours, k) + y[k + 1] @ pairing_change)
        from_y = product(from_y, overlaps[k], rates[k], k)
    return [from_y[1], *of_factors]


def _in_both(derivative: Callable[..., list[Array]], scale: Array, *pairs: Parts) -> list[Array]:
    """A derivative of ⟨X, Y⟩ in X, and then in Y by swapping the two. For a norm they are equal.

    Each of `pairs` holds arrays for X followed by arrays for Y, such as parts or velocities.
    """
    of_x, of_y = zip(*map(_halves, pairs))
    in_x = derivative(*of_x, *of_y)
    in_y = in_x if all(map(are_equal, of_x, of_y)) else derivative(*of_y, *of_x)
    return [*_scaled(scale.conj(), in_x), *_scaled(scale, in_y)]


def _scaled(scale: Array, parts: Parts) -> list[Array]:
    return [scale * part for part in parts]


def _halves(parts: Parts) -> tuple[Parts, Parts]:
    return parts[: len(parts) // 2], parts[len(parts) // 2 :]
