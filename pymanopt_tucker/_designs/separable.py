"""NumPy kernels for measurements of the form ⟨X, a₁ ∘ … ∘ a_d⟩.

Rank-one projections have this form, and so have entries, whose vectors are unit vectors. Each
vector is first *projected* on its mode's factor, as b_k = U_kᵀ a_k. The measurement is then the
core contracted with all the b_k. Its derivative in U_k is a_k times the *dual* of that mode: the
core contracted with every b_j but b_k.

Arrays here have one column per measurement, so that NumPy's inner loops are long.

Nothing is conjugated in a measurement, so J is written the same way in both fields. Its adjoint
conjugates the values before the transpose, and the result after it.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Protocol

import numpy as np

from .._manifolds.tucker_frame import TuckerFrame
from .._support.arrays import Array, Shape
from .._support.fields import field_of, in_field
from .._support.memory import require_memory
from .._support.threads import even_slices, in_parallel, parallel_sum
from .._tensors.algebra import flatten, khatri_rao, unflatten, unfold
from .._tensors.tucker import TuckerTensor
from .jacobian import Jacobian, Operator

_VALUES_PER_CHUNK = 2**19  # in its largest temporary
_SHORTEST_CHUNK = 2**9  # measurements, below which Python's overhead shows
_LONGEST_CHUNK = 2**13

Duals = Mapping[int, Array]  # `Chunk.leaving_out` of each mode that moves


class Vectors(Protocol):
    """The vectors of one mode, as the rows of a matrix V."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice) -> "Vectors": ...

    def gather(self, factor: Array) -> Array:
        """(V factor)ᵀ."""

    def scatter(self, columns: Array) -> Array:
        """(columns V)ᵀ, the transpose of `gather`."""

    def outer(self, columns: Array) -> Array:
        """The Kronecker product of each vector with its column."""


class Chunk:
    """Some of the measurements, with their vectors projected on the factors."""

    def __init__(self, vectors: Sequence[Vectors], rows: slice, factors: Sequence[Array]) -> None:
        self.rows = rows
        self.vectors = [mode[rows] for mode in vectors]
        self.projected = [mode.gather(factor) for mode, factor in zip(self.vectors, factors)]

    def halves(self) -> tuple[Array, Array]:
        """Two matrices whose Khatri-Rao product is the core's block of Jᵀ, and far smaller."""
        middle = len(self.projected) // 2
        return khatri_rao(self.projected[:middle]), khatri_rao(self.projected[middle:])

    def leaving_out(self, mode: int, core: Array) -> Array:
        """The dual of a mode: the core contracted with the projected vectors of all the others."""
        return unfold(core, mode) @ khatri_rao(self.projected[:mode] + self.projected[mode + 1 :])

    def spread(self, values: Array, halves: Sequence[Array], duals: Duals) -> Array:
        """This chunk's term of Jᵀ values, from its `halves` and its duals."""
        values = values.conj()
        core = (halves[0] * values) @ halves[1].T
        factors = [self.vectors[mode].scatter(dual * values) for mode, dual in duals.items()]
        return flatten([core, *factors]).conj()


def contract(core: Array, left: Array, right: Array) -> Array:
    """The measurements of a core, from `Chunk.halves`."""
    return np.einsum("an,an->n", left, core.reshape(len(left), -1) @ right)


def chunk_rows(count: int, rank: Shape) -> list[slice]:
    """Slices of the measurements whose temporaries stay near the cache."""
    size = min(max(_VALUES_PER_CHUNK * min(rank) // prod(rank), _SHORTEST_CHUNK), _LONGEST_CHUNK)
    return even_slices(count, -(-count // size))


def measure(vectors: Sequence[Vectors], tensor: TuckerTensor) -> Array:
    """The measurements of a Tucker tensor."""

    def of_rows(rows: slice) -> Array:
        return contract(tensor.core, *Chunk(vectors, rows, tensor.factors).halves())

    return np.concatenate(in_parallel(of_rows, chunk_rows(len(vectors[0]), tensor.rank)))


def partials(vectors: Sequence[Vectors], values: Array, tensor: TuckerTensor) -> list[Array]:
    """The gradient of ⟨values, A(X)⟩ in the core and the factors."""

    def of_rows(rows: slice) -> Array:
        chunk = Chunk(vectors, rows, tensor.factors)
        duals = {mode: chunk.leaving_out(mode, tensor.core) for mode in range(len(vectors))}
        return chunk.spread(values[rows], chunk.halves(), duals)

    gradient = parallel_sum(of_rows, chunk_rows(len(values), tensor.rank))
    return unflatten(in_field(gradient, tensor.core.dtype), tensor)


class SeparableJacobian(Jacobian):
    """The Jacobian, which keeps the projected vectors and duals: 2 Σ r_k numbers a measurement."""

    frame: TuckerFrame

    def __init__(self, vectors: Sequence[Vectors], frame: TuckerFrame) -> None:
        super().__init__(frame)
        self.count, rank = len(vectors[0]), frame.point.rank
        require_memory(
            2 * frame.dtype.itemsize * self.count * sum(rank),
            f"The Jacobian of {self.count} measurements at rank {rank}",
            "Choose a lower rank. For entries, the extra 'fast' needs far less.",
        )
        self._chunks = in_parallel(
            lambda rows: Chunk(vectors, rows, frame.factors), chunk_rows(self.count, rank)
        )

    @cached_property
    def _with_duals(self) -> list[tuple[Chunk, Duals]]:
        cores = self.frame.orthonormal_cores
        return in_parallel(
            lambda c: (c, {k: c.leaving_out(k, cores[k]) for k in cores}), self._chunks
        )

    def summed(self, term: Callable[[Chunk, Duals], Array]) -> Array:
        """The sum of `term` over the chunks, each with its duals."""
        return parallel_sum(lambda pair: term(*pair), self._with_duals)

    def values(self) -> Array:
        core = self.frame.point.core
        return np.concatenate(in_parallel(lambda c: contract(core, *c.halves()), self._chunks))

    def transpose(self, values: Array) -> Array:
        gradient = self.summed(lambda c, duals: c.spread(values[c.rows], c.halves(), duals))
        return self.frame.joined_gradient(gradient)

    def normal(self, weights: Array) -> Operator:
        def apply(step: Array) -> Array:
            core, *factors = self.frame.split(step)

            def term(chunk: Chunk, duals: Duals) -> Array:
                halves = chunk.halves()
                change = contract(core, *halves)
                for factor, (mode, dual) in zip(factors, duals.items()):
                    change += np.einsum("an,an->n", chunk.vectors[mode].gather(factor), dual)
                return chunk.spread(weights[chunk.rows] * change, halves, duals)

            return self.frame.joined_gradient(self.summed(term))

        return apply

    def gram(self, weights: Array) -> Array:
        """JᵀWJ, from the rows of J, which are formed a few hundred at a time."""
        size = len(self.frame.numbers(self.frame.position))

        def term(chunk: Chunk, duals: Duals) -> Array:
            roots = np.sqrt(weights[chunk.rows])
            gram: Array = np.zeros((size, size), field_of(*chunk.projected))
            for at in even_slices(len(roots), len(roots) // _SHORTEST_CHUNK):
                core = khatri_rao([roots[None, at], *(rows[:, at] for rows in chunk.projected)])
                factors = [chunk.vectors[k][at].outer(roots[at] * duals[k][:, at]) for k in duals]
                sketches = np.concatenate([core, *factors])
                gram += sketches.conj() @ sketches.T
            return gram

        return self.frame.real_matrix(self.summed(term))
