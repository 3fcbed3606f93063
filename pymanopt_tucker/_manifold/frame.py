"""Orthonormal coordinates for the tangent space at one point (the paper's Lemma 1)."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg.lapack import dtrtri

from .._support.arrays import Array, norm
from .._tensors.algebra import fold, generic_array, leading_block, mode_products, unfold
from .._tensors.hosvd import Truncation, sequentially, truncate
from .._tensors.lapack import qr
from .._tensors.ranks import degrees_of_freedom
from .._tensors.sketches import Sketcher
from .._tensors.tucker import TuckerTensor
from .tangent import TangentVector

_SMALLEST_SINGULAR_VALUE = 1e-16  # relative to the core's norm


class Frame:
    """The tangent space at X = S ×₁ U₁ … ×_d U_d, whose factors are orthonormal.

    Let S_(k)ᵀ = V_k R_k be a QR factorization, and C_k the core that unfolds to V_kᵀ. Then

        ξ = B ×₁ U₁ … ×_d U_d + Σ_k C_k ×_k D_k ×_{j≠k} U_j,    with U_kᵀ D_k = 0,

    is a tangent vector, and its *coordinates* are (B, D₁, …, D_d) in one flat array. They are
    orthonormal, so a system written in them does not inherit the core's condition number. The
    *velocities* of the same vector are δS = B and δU_k = D_k R_k⁻ᵀ.

    Attributes:
        point: X.
        core: S, or a core within rounding of it if S lacks full rank: the tangent space at that
            neighbour lets an optimizer leave a rank-deficient point.
        blocks: Where B and each D_k lie in the coordinates.
    """

    def __init__(self, point: TuckerTensor, truncation: Truncation = sequentially) -> None:
        self.point = point
        self.factors = point.factors
        self.truncation = truncation
        ends = list(accumulate((part.size for part in point), initial=0))
        self.blocks = [slice(*pair) for pair in pairwise(ends)]
        self.size = ends[-1]

    @property
    def dimension(self) -> int:
        return degrees_of_freedom(self.point.shape, self.point.rank)

    @cached_property
    def _factorization(self) -> tuple[Array, Sequence[Array], Sequence[Array]]:
        core = self.point.core
        floor = _SMALLEST_SINGULAR_VALUE * norm(core) or 1e-100
        while True:
            bases, triangles = zip(*(qr(unfold(core, k).T) for k in range(core.ndim)))
            if not min(abs(triangle.diagonal()).min() for triangle in triangles) < floor:
                return core, bases, triangles
            core = core + 4 * floor * generic_array(core.shape)

    @property
    def core(self) -> Array:
        return self._factorization[0]

    @cached_property
    def orthonormal_cores(self) -> list[Array]:
        """The cores C_k."""
        return [fold(v.T, mode, self.core.shape) for mode, v in enumerate(self._factorization[1])]

    @cached_property
    def inverse_triangles(self) -> list[Array]:
        """The matrices R_k⁻¹."""
        return [dtrtri(triangle)[0] for triangle in self._factorization[2]]

    @cached_property
    def sketcher(self) -> Sketcher:
        """Takes a full array to the coordinates of its projection, but for `constrain`."""
        return Sketcher(self.factors, self.orthonormal_cores)

    @cached_property
    def position(self) -> Array:
        """The coordinates of X, which lies in its own tangent space."""
        coordinates = np.zeros(self.size)
        coordinates[self.blocks[0]] = self.point.core.ravel()
        return coordinates

    def split(self, coordinates: Array) -> list[Array]:
        """Views of B and of each D_k."""
        return [coordinates[at].reshape(part.shape) for at, part in zip(self.blocks, self.point)]

    def join(self, parts: Sequence[Array]) -> Array:
        return np.concatenate([part.ravel() for part in parts])

    def constrain(self, coordinates: Array) -> Array:
        """Enforce U_kᵀ D_k = 0, on a vector or on each column of a matrix."""
        result = np.array(coordinates, order="C")
        for block, factor in zip(self.blocks[1:], self.factors):
            rows = result[block].reshape(len(factor), -1)
            if len(factor) == factor.shape[1]:
                rows[:] = 0  # exactly: the rounding would be all that is left
            else:
                rows -= factor.dot(factor.T.dot(rows))
        return result

    def from_velocities(self, velocities: Sequence[Array]) -> Array:
        core, *factors = velocities
        return self.join([core, *(u @ r.T for u, r in zip(factors, self._factorization[2]))])

    def to_velocities(self, coordinates: Array) -> TangentVector:
        core, *factors = self.split(coordinates)
        return TangentVector([core, *(d @ r.T for d, r in zip(factors, self.inverse_triangles))])

    def from_partials(self, partials: Sequence[Array]) -> Array:
        """The transpose of `to_velocities`: takes a gradient in core and factors to coordinates."""
        core, *factors = partials
        return self.join([core, *(g @ r for g, r in zip(factors, self.inverse_triangles))])

    def project(self, tensor: TuckerTensor | Array) -> Array:
        """The coordinates of the orthogonal projection of a tensor onto the tangent space."""
        if not isinstance(tensor, TuckerTensor):
            return self.constrain(self.join(self.sketcher.of_array(tensor)))
        overlaps = [ours.T @ theirs for ours, theirs in zip(self.factors, tensor.factors)]
        parts = [mode_products(tensor.core, overlaps)]
        for mode, core in enumerate(self.orthonormal_cores):
            others = unfold(mode_products(tensor.core, overlaps, skip=mode), mode)
            parts.append(tensor.factors[mode] @ (others @ unfold(core, mode).T))
        return self.constrain(self.join(parts))

    def embed(self, coordinates: Array) -> TuckerTensor:
        """The tangent vector as a tensor of twice the rank (the paper's Lemma 2)."""
        return self.stack(self.split(coordinates), self.orthonormal_cores)

    def stack(self, parts: Sequence[Array], cores: Sequence[Array]) -> TuckerTensor:
        """parts[0] ×_k U_k + Σ_k cores[k] ×_k parts[k + 1] ×_{j≠k} U_j, with stacked factors."""
        stacked = np.zeros([2 * size for size in self.point.rank])
        stacked[leading_block(self.point.rank)] = parts[0]
        for mode, core in enumerate(cores):
            stacked[self.side_block(mode)] = core
        return TuckerTensor(stacked, *(np.concatenate(p, 1) for p in zip(self.factors, parts[1:])))

    def side_block(self, mode: int) -> tuple[slice, ...]:
        """The block of a stacked core that meets the second half of one factor only."""
        block = list(leading_block(self.point.rank))
        block[mode] = slice(self.point.rank[mode], None)
        return tuple(block)

    def retract(self, coordinates: Array) -> TuckerTensor:
        """The HOSVD of X + ξ."""
        return truncate(self.embed(self.position + coordinates), self.point.rank, self.truncation)

    def moved(self, coordinates: Array) -> "Frame":
        """The frame at the retraction of a step."""
        return Frame(self.retract(coordinates), self.truncation)
