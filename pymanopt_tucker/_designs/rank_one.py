"""Rank-one projections: each measurement pairs the tensor with an outer product of vectors.

The products are those of `separable.py`. This module adds the start.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from math import prod
from typing import Any

import numpy as np

from .._manifolds.tucker_frame import TuckerFrame
from .._support.arrays import Array, Shape
from .._support.fields import field_of, real_view
from .._support.inputs import finite_array, require_real
from .._support.threads import even_slices, in_parallel, parallel_sum
from .._tensors.algebra import flatten, khatri_rao, zero_padded
from .._tensors.lapack import qr
from .._tensors.subspaces import leading_eigenpairs, leading_subspace
from .._tensors.tucker import TuckerTensor
from . import separable
from .base import BuiltInDesign
from .jacobian import Jacobian
from .measurement_operator import MeasurementOperator, TensorPullback
from .trains.modes import DenseMode
from .trains.separable import SeparableMap

_MOST_FOR_DIRECT = 200  # unknowns, beyond which conjugate gradients are faster
_SAMPLES_PER_CHUNK = 64  # whose inner products with all the others are held at once


class RankOneDesign(BuiltInDesign):
    """Measures ⟨X, a₁ ∘ … ∘ a_d⟩, with a new vector in each mode for each measurement.

    Args:
        vectors: One `(n, p_k)` array per mode. Complex vectors are not conjugated.
    """

    def __init__(self, vectors: Any) -> None:
        arrays = [
            finite_array(array, f"vectors[{mode}]", allow_complex=True)
            for mode, array in enumerate(vectors)
        ]
        shapes = [array.shape for array in arrays]
        if not arrays or any(len(shape) != 2 or shape[0] != shapes[0][0] for shape in shapes):
            raise ValueError(
                "vectors must be one (n, size) array per mode, all with the same n, but their "
                f"shapes are {shapes[:8]}."
            )
        super().__init__(_RankOneOperator(arrays))


class _RankOneOperator(MeasurementOperator):
    """The operator, on one matrix of vectors per mode. No outer product is formed."""

    def __init__(self, arrays: list[Array]) -> None:
        super().__init__(tuple(array.shape[1] for array in arrays), len(arrays[0]))
        self.field = field_of(*arrays)
        self._arrays: list[Array] = [array.astype(self.field, copy=False) for array in arrays]
        self._vectors = [_DenseVectors(array) for array in self._arrays]

    def forward(self, array: Array) -> Array:
        parts = in_parallel(lambda at: separable.contract(array, *self._halves(at)), self._chunks)
        return np.concatenate(parts)

    def adjoint(self, values: Array) -> Array:
        def term(rows: slice) -> Array:
            left, right = self._halves(rows)
            return (left * values[rows].conj()) @ right.T

        return parallel_sum(term, self._chunks).conj().reshape(self.shape)

    @property
    def _chunks(self) -> list[slice]:
        return separable.chunk_rows(self.count, self.shape)

    def _halves(self, rows: slice) -> tuple[Array, Array]:
        """The Kronecker products of some samples' vectors, over each half of the modes."""
        columns = [np.ascontiguousarray(array[rows].T) for array in self._arrays]
        middle = len(columns) // 2
        return khatri_rao(columns[:middle]), khatri_rao(columns[middle:])

    def measure(self, tensor: TuckerTensor) -> Array:
        return separable.measure(self._vectors, tensor)

    def pullback(self, values: Array) -> TensorPullback:
        return partial(separable.partials, self._vectors, values)

    def linearize(self, frame: TuckerFrame) -> Jacobian:
        return _RankOneJacobian(self._vectors, frame)

    @cached_property
    def on_trains(self) -> SeparableMap:
        require_real(np.dtype(self.field), "The design of a train")
        return SeparableMap(list(map(DenseMode, self._arrays)), self._affords_array)

    @property
    def _affords_array(self) -> bool:
        """Whether a full array is no larger than the vectors."""
        return prod(self.shape) <= self.count * sum(self.shape)

    @cached_property
    def gain(self) -> float:
        views = zip(map(real_view, self._arrays), self.shape)
        mean_squares = [np.einsum("np,np->n", view, view) / size for view, size in views]
        return float(np.prod(mean_squares, axis=0).sum())

    def spectral(self, values: Array, rank: Shape, field: type = float) -> TuckerTensor:
        """The T-HOSVD of A*(values), which is formed only if no larger than the vectors.

        Otherwise each factor comes from the Gram matrix of an unfolding, within the span of that
        mode's vectors.
        """
        if self._affords_array:
            return super().spectral(values, rank, field)
        bases, arrays = zip(*map(_in_own_span, (array.conj() for array in self._arrays), rank))
        factors = [
            leading_eigenpairs(gram, size)[1]
            for gram, size in zip(_unfolding_grams(arrays, values), rank)
        ]
        factors = list(map(np.matmul, bases, factors))
        if field is float and self.field is complex:  # take the nearest real subspaces
            factors = [leading_subspace(real_view(u), 0, u.shape[1]).vectors for u in factors]
        return self.projected_adjoint(values, factors)


def _in_own_span(vectors: Array, rank: int) -> tuple[Array, Array]:
    """An orthonormal basis of the vectors' span, and their coordinates in it, up to scale.

    The basis is completed to `rank` columns if the vectors are fewer.
    """
    count, size = vectors.shape
    vectors = vectors / (abs(vectors).max() or 1)
    if count >= size:
        return np.eye(size), vectors
    basis, triangle = qr(zero_padded(vectors.T, (size, max(count, rank))))
    return basis, triangle[:, :count].T


def _unfolding_grams(arrays: Sequence[Array], values: Array) -> list[Array]:
    """The Gram matrix of each unfolding of A*(values), from the vectors' inner products.

    With a the conjugated vectors and b = y·a their products with the values, that of mode k is
    Σᵢⱼ bᵢₖ bⱼₖᴴ Π_{l≠k} ⟨aⱼₗ, aᵢₗ⟩.
    """
    weighted = [values[:, None] * array for array in arrays]
    sizes = [array.shape[1] for array in arrays]

    def terms(rows: slice) -> Array:
        overlaps = [array[rows].conj() @ array.T for array in arrays]
        others = (prod(overlaps[:k] + overlaps[k + 1 :]) for k in range(len(arrays)))
        return flatten(b[rows].T @ (other @ b).conj() for b, other in zip(weighted, others))

    total = parallel_sum(terms, even_slices(len(values), len(values) // _SAMPLES_PER_CHUNK))
    grams = np.split(total, np.cumsum([size**2 for size in sizes[:-1]]))
    return [gram.reshape(size, size) for gram, size in zip(grams, sizes)]


class _DenseVectors:
    """The `separable.Vectors` of one mode, as the rows of a full matrix."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    def __len__(self) -> int:
        return len(self._matrix)

    def __getitem__(self, rows: slice) -> "_DenseVectors":
        return _DenseVectors(self._matrix[rows])

    def gather(self, factor: Array) -> Array:
        return factor.T @ self._matrix.T

    def scatter(self, columns: Array) -> Array:
        return (columns @ self._matrix).T

    def outer(self, columns: Array) -> Array:
        return khatri_rao([np.ascontiguousarray(self._matrix.T), columns])


class _RankOneJacobian(separable.SeparableJacobian):
    @property
    def prefers_direct(self) -> bool:
        return self.frame.size <= _MOST_FOR_DIRECT
