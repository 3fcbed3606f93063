"""Functions that are linear in the core and in each factor, with their derivatives in NumPy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ..._support.arrays import EPSILON, Array, Shape, norm
from ..algebra import leading_block, mode_products, unfold, zero_padded
from ..sketches import Sketcher

Parts = Sequence[Array]  # a core and its factors
Pullback = Callable[[Parts], list[Array]]


class Form(ABC):
    """A multilinear map from parts to an array. What a method returns is the caller's own."""

    @abstractmethod
    def shape(self, parts: Parts) -> Shape:
        """The shape of the values."""

    @abstractmethod
    def values(self, parts: Parts) -> Array: ...

    @abstractmethod
    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        """The derivative of the values along the velocities."""

    @abstractmethod
    def vjp(self, parts: Parts, cotangent: Array) -> list[Array]:
        """The gradient of ⟨cotangent, values⟩."""

    @abstractmethod
    def hessian(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        """The derivative of that gradient along the velocities."""

    def gauss_newton(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        """What `hessian` would be if the tensor were linear in its parts."""
        return zeros_like(parts)


class LinearForm(Form):
    """A linear function of the tensor."""

    @abstractmethod
    def pullback(self, cotangent: Array) -> Pullback:
        """`vjp` as a function of the parts, which may have any rank."""

    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        return self.values(tangent_of(parts, velocities))

    def vjp(self, parts: Parts, cotangent: Array) -> list[Array]:
        return self.pullback(cotangent)(parts)

    def hessian(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        return _change_of(self.pullback(cotangent), parts, velocities)


class FullArray(LinearForm):
    """The tensor itself."""

    def shape(self, parts: Parts) -> Shape:
        return tuple(factor.shape[0] for factor in parts[1:])

    def values(self, parts: Parts) -> Array:
        return mode_products(parts[0], parts[1:])

    def pullback(self, cotangent: Array) -> Pullback:
        return lambda x: Sketcher(x[1:], dict.fromkeys(range(x[0].ndim), x[0])).of_array(cotangent)


class InnerProduct(Form):
    """⟨X, Y⟩, from the parts of X followed by those of Y."""

    def shape(self, parts: Parts) -> Shape:
        return ()

    def values(self, parts: Parts) -> Array:
        x, y = _halves(parts)
        if not _equal(x, y):
            return np.asarray(np.vdot(x[0], _pullback_of(y)(x)[0]))
        # The root of zero has no derivative, so a rounding error takes its place.
        size = frobenius_norm(x) or EPSILON * np.prod([norm(part) for part in x]) or 1e-100
        return np.asarray(np.square(size))

    def jvp(self, parts: Parts, velocities: Parts) -> Array:
        return np.asarray(sum(map(np.vdot, self.vjp(parts, np.ones(())), velocities)))

    def vjp(self, parts: Parts, cotangent: Array) -> list[Array]:
        return _in_each(lambda x, y: _pullback_of(y)(x), cotangent, parts)

    def hessian(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        def weingarten(x: Parts, dx: Parts, y: Parts, dy: Parts) -> list[Array]:
            return _change_of(_pullback_of(y), x, dx)

        straight = self.gauss_newton(parts, cotangent, velocities)
        return list(map(np.add, straight, _in_each(weingarten, cotangent, parts, velocities)))

    def gauss_newton(self, parts: Parts, cotangent: Array, velocities: Parts) -> list[Array]:
        def straight(x: Parts, dx: Parts, y: Parts, dy: Parts) -> list[Array]:
            return _pullback_of(tangent_of(y, dy))(x)

        return _in_each(straight, cotangent, parts, velocities)


def frobenius_norm(parts: Parts) -> float:
    """By QR: Gram matrices would square the error where the parts nearly cancel."""
    return norm(mode_products(parts[0], list(map(triangle_of, parts[1:]))))


def triangle_of(matrix: Array) -> Array:
    """The R of a QR factorization."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def tangent_of(parts: Parts, velocities: Parts) -> list[Array]:
    """The derivative of a tensor along velocities, as a tensor of twice the rank."""
    core = zero_padded(velocities[0], tuple(2 * size for size in parts[0].shape))
    for block in _side_blocks(parts[0].shape):
        core[block] = parts[0]
    return [core, *(np.concatenate(pair, 1) for pair in zip(parts[1:], velocities[1:]))]


def zeros_like(parts: Parts) -> list[Array]:
    return [np.zeros(part.shape) for part in parts]


def _side_blocks(rank: Shape) -> list[tuple[slice, ...]]:
    corner = leading_block(rank)
    return [(*corner[:k], slice(size, None), *corner[k + 1 :]) for k, size in enumerate(rank)]


def _change_of(pullback: Pullback, parts: Parts, velocities: Parts) -> list[Array]:
    """The derivative of a pullback, which is a part of its value at the tangent."""
    core, *factors = pullback(tangent_of(parts, velocities))
    rank = parts[0].shape
    sides = np.sum([core[block] for block in _side_blocks(rank)], axis=0)
    return [sides, *(factor[:, :size].copy() for factor, size in zip(factors, rank))]


def _pullback_of(other: Parts) -> Pullback:
    """The function that takes X to the gradient of ⟨other, X⟩."""

    def pullback(parts: Parts) -> list[Array]:
        overlaps = [ours.T @ theirs for ours, theirs in zip(parts[1:], other[1:])]
        partials = [mode_products(other[0], overlaps)]
        for mode, factor in enumerate(other[1:]):
            others = unfold(mode_products(other[0], overlaps, skip=mode), mode)
            partials.append(factor @ (others @ unfold(parts[0], mode).T))
        return partials

    return pullback


def _in_each(derivative: Callable[..., list[Array]], scale: Array, *pairs: Parts) -> list[Array]:
    """A derivative in X, and the same in Y. For a norm the two are one."""
    of_x, of_y = zip(*map(_halves, pairs))
    first = derivative(*of_x, *of_y)
    second = first if all(map(_equal, of_x, of_y)) else derivative(*of_y, *of_x)
    return [scale * part for part in (*first, *second)]


def _halves(parts: Parts) -> tuple[Parts, Parts]:
    return parts[: len(parts) // 2], parts[len(parts) // 2 :]


def _equal(first: Parts, second: Parts) -> bool:
    return all(a is b or np.array_equal(a, b) for a, b in zip(first, second))
