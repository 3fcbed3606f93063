"""The Riemannian Hessian, from derivatives in the core and the factors.

On a submanifold it is P ∇²f P plus the Weingarten map applied to the normal part of the Euclidean
gradient Z (Absil, Mahony and Trumpf, 2013; for this manifold, Heidel and Schulz, 2018).
Gauss-Newton keeps only the first term. `riemannian_hessian` gives the sum.
`weingarten_by_pullback` and `ArrayWeingarten` give the second term alone.
"""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from .._support.arrays import Array
from .._tensors.algebra import fold, mode_product, shrinking_order, unfold
from .._tensors.tangents import pullback_change
from .._tensors.tucker import TuckerTensor
from .tucker_frame import TuckerFrame


def riemannian_hessian(
    frame: TuckerFrame, gradient: Array, change: Sequence[Array], velocities: Sequence[Array]
) -> Array:
    """The coordinates of the Hessian, curvature included, applied to a tangent vector.

    A straight line in core and factors is a bent curve of tensors. Subtracting the gradient's
    share of that curve's tangential acceleration leaves the Riemannian Hessian.

    Args:
        frame: The tangent space.
        gradient: The coordinates of the Riemannian gradient.
        change: The derivative along `velocities` of the gradient in the core and the factors.
        velocities: The tangent vector.
    """
    core_change, *factor_changes = change
    _, *descents = frame.to_velocities(gradient)
    for mode in frame.reduced:
        descent = descents[mode]
        overlap = unfold(frame.core, mode) @ unfold(velocities[0], mode).conj().T
        turn = velocities[mode + 1].conj().T @ descent
        core_change = core_change - mode_product(frame.core, turn, mode)
        factor_changes[mode] = factor_changes[mode] - descent @ overlap
    return frame.from_partials([core_change, *factor_changes])


def orthonormality_term(
    frame: TuckerFrame, partials: Sequence[Array], velocities: Sequence[Array]
) -> list[Array]:
    """The term that a cost's Hessian lacks if the cost counts on orthonormal factors.

    `sum(core**2)` is such a cost. A straight line in a factor leaves the orthonormal matrices at
    second order, and this corrects for it. It is zero for a cost that depends on the tensor alone.
    """
    terms = [0 * frame.core]
    for mode, factor in enumerate(frame.factors):
        through_core = unfold(partials[0], mode) @ unfold(frame.core, mode).conj().T
        gap = through_core - factor.conj().T @ partials[mode + 1]
        terms.append(velocities[mode + 1] @ (gap + gap.conj().T) / 2)
    return terms


def weingarten_by_pullback(
    frame: TuckerFrame,
    gradient: Array,
    pullback: Callable[[TuckerTensor], list[Array]],
    step: Array,
) -> Array:
    """The curvature's term of the Hessian, for a Euclidean gradient Z that is never formed.

    Args:
        frame: The tangent space.
        gradient: The coordinates of the projection of Z.
        pullback: Takes X to the gradient of ⟨Z, X⟩ in its core and factors.
        step: The coordinates of the tangent vector.
    """
    velocities = frame.to_velocities(step)
    parts = [frame.core, *frame.factors]
    change = pullback_change(lambda x: pullback(TuckerTensor(*x)), parts, velocities, frame.reduced)
    return riemannian_hessian(frame, gradient, change, velocities)


class ArrayWeingarten:
    """The curvature's term of the Hessian, for a Euclidean gradient Z that is a full array.

    The term is the Hessian of Σ_k ⟨Z, B ×_k δU_k⟩ + Σ_{k<j} ⟨Z, S ×_k δU_k ×_j δU_j⟩, with the
    other modes at their factors and only the part of B_(k) outside the rows of S_(k). So it needs Z
    with all modes projected but one, or but two. Those are kept, and Z is not read for each tangent
    vector.
    """

    def __init__(self, frame: TuckerFrame, array: Array) -> None:
        self._frame, self._singles, self._pairs = frame, {}, {}
        # For each mode: the smallest array at hand that has it whole, and all that are whole there.
        sources = dict.fromkeys(frame.reduced, (array, set(range(array.ndim))))
        for pair in combinations(frame.reduced, 2):
            partial = _projected(array, frame, set(range(array.ndim)) - set(pair))
            self._pairs[pair] = _between(partial, *pair), _between(frame.core, *pair)
            sources |= dict.fromkeys(pair, (partial, set(pair)))
        for mode, (source, whole) in sources.items():
            single = unfold(_projected(source, frame, whole - {mode}), mode)
            rows = unfold(frame.orthonormal_cores[mode], mode)
            self._singles[mode] = single - single @ rows.conj().T @ rows

    def __call__(self, step: Array) -> Array:
        change, *velocities = self._frame.to_velocities(step)
        core, factors = np.zeros_like(change), [np.empty(0)] * len(velocities)
        for mode, single in self._singles.items():
            core += fold(velocities[mode].conj().T @ single, mode, change.shape)
            factors[mode] = single @ unfold(change, mode).conj().T
        for (k, j), (pair, inner) in self._pairs.items():
            moved_j = mode_product(inner, velocities[j], 2).conj()
            moved_k = (velocities[k] @ unfold(inner, 0)).conj()
            factors[k] += unfold(pair, 0) @ unfold(moved_j, 0).T
            factors[j] += pair.reshape(-1, pair.shape[2]).T @ moved_k.reshape(-1, inner.shape[2])
        return self._frame.from_partials([core, *factors])


def _projected(array: Array, frame: TuckerFrame, modes: set[int]) -> Array:
    """The array times U_kᴴ in each of the given modes."""
    transposes = [factor.conj().T for factor in frame.factors]
    for mode in shrinking_order(transposes):
        if mode in modes:
            array = mode_product(array, transposes[mode], mode)
    return array


def _between(array: Array, first: int, last: int) -> Array:
    """The array with two of its modes outermost, and the others merged between them."""
    moved = np.ascontiguousarray(np.moveaxis(array, (first, last), (0, -1)))
    return moved.reshape(array.shape[first], -1, array.shape[last])
