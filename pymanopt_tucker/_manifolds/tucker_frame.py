"""Orthonormal coordinates for the tangent space at a Tucker tensor.

They are those of Lemma 1 of Luo and Zhang (JMLR 2023). Beside the interface of `Frame`, the designs
and the baselines use their blocks.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._support.arrays import NEGLIGIBLE, Array, Shape, norm
from .._support.fields import complex_view, in_field, is_complex, real_view
from .._support.inputs import FOR_COMPLEX_DATA, float_array
from .._tensors.algebra import (
    consecutive_slices,
    flatten,
    fold,
    generic_array,
    mode_product,
    mode_products,
    unfold,
    zero_padded,
)
from .._tensors.hosvd import orthonormalized
from .._tensors.lapack import inverse_triangle, qr
from .._tensors.ranks import degrees_of_freedom
from .._tensors.sketches import Sketcher
from .._tensors.tangents import Parts, Pullback, stacked
from .._tensors.truncation import Truncation, sequentially
from .._tensors.tucker import TuckerTensor
from .frame import Frame
from .tangent import TangentVector, refuse_tensor, require_shapes

_SMALLEST_SINGULAR_VALUE = 1e-16  # relative to the core's norm
_NUDGE = 4  # times that: how far a core below it is moved, so that once is mostly enough


class TuckerFrame(Frame[TuckerTensor, Parts]):
    """The tangent space at X = S ×₁ U₁ … ×_d U_d, whose factors are orthonormal.

    Let S_(k)ᵀ = V_k R_k be a QR factorization, and C_k the core that unfolds to V_kᵀ. Then

        ξ = B ×₁ U₁ … ×_d U_d + Σ_k C_k ×_k D_k ×_{j≠k} U_j,    with U_kᴴ D_k = 0,

    is a tangent vector, and its *coordinates* are (B, D₁, …, D_d) in one flat array. They are
    orthonormal, so a system written in them does not inherit the core's condition number. The
    *velocities* of the same vector are δS = B and δU_k = D_k R_k⁻ᵀ.

    A mode whose rank is its size has no D_k: its factor stays, and the core moves for it.

    At a complex tensor, B and the D_k are complex. Their entries are the frame's `numbers`, and the
    coordinates hold the real and the imaginary part of each in turn. The dot product of coordinates
    is then the metric Re⟨·,·⟩.

    Attributes:
        point: X.
        dtype: That of X.
        core: S, or a core within rounding of it if S lacks full rank: the tangent space at that
            neighbour lets an optimizer leave a rank-deficient point.
        truncation: The HOSVD that retracts, or `None` to add the velocities and orthonormalize.
        reduced: The modes that have a D_k.
        bases: Their factors.
        blocks: Where B and each D_k lie in the coordinates.
        size: The number of coordinates, which exceeds `dimension` by the constraints on the D_k.
    """

    is_scalable = True

    def __init__(self, point: TuckerTensor, truncation: Truncation | None = sequentially) -> None:
        self.point = point
        self.factors = point.factors
        self.truncation = truncation
        self.reduced = [mode for mode, u in enumerate(self.factors) if u.shape[1] < len(u)]
        self.bases = [self.factors[mode] for mode in self.reduced]
        self._parts = [point.core, *self.bases]
        self.dtype, self._is_complex = point.core.dtype, is_complex(point.core)
        self._spans = consecutive_slices([part.size for part in self._parts])  # among the numbers
        self.blocks = self._spans
        if self._is_complex:
            self.blocks = [slice(2 * span.start, 2 * span.stop) for span in self._spans]
        self.size = self.blocks[-1].stop

    @property
    def dimension(self) -> int:
        return (2 if self._is_complex else 1) * degrees_of_freedom(
            self.point.shape, self.point.rank
        )

    @cached_property
    def _factorization(self) -> tuple[Array, list[Array], list[Array]]:
        """The core, with the V_k and the R_k of each reduced mode.

        A core that lacks full rank is nudged until every R_k can be inverted.
        """
        core = self.point.core
        floor = _SMALLEST_SINGULAR_VALUE * norm(core) or NEGLIGIBLE
        while True:
            pairs = [qr(unfold(core, mode).T) for mode in self.reduced]
            if not any(abs(triangle.diagonal()).min() < floor for _, triangle in pairs):
                return core, [basis for basis, _ in pairs], [triangle for _, triangle in pairs]
            core = core + _NUDGE * floor * generic_array(core.shape)

    @property
    def core(self) -> Array:
        return self._factorization[0]

    @cached_property
    def orthonormal_cores(self) -> dict[int, Array]:
        """The core C_k of each reduced mode."""
        bases = zip(self.reduced, self._factorization[1])
        return {mode: fold(basis.T, mode, self.core.shape) for mode, basis in bases}

    @property
    def triangles(self) -> list[Array]:
        """The matrix R_k of each reduced mode."""
        return self._factorization[2]

    @cached_property
    def inverse_triangles(self) -> list[Array]:
        return [inverse_triangle(triangle) for triangle in self.triangles]

    @cached_property
    def sketcher(self) -> Sketcher:
        """Takes a tensor to B and the D_k of its projection, which `constrain` must then finish."""
        return Sketcher(self.factors, self.orthonormal_cores)

    @cached_property
    def position(self) -> Array:
        """The coordinates of X, which lies in its own tangent space."""
        coordinates = np.zeros(self.size)
        coordinates[self.blocks[0]] = real_view(self.point.core.ravel())
        return coordinates

    @cached_property
    def point_norm(self) -> float:
        return norm(self.point.core)

    @cached_property
    def regular_point(self) -> TuckerTensor:
        return TuckerTensor(self.core, *self.factors)

    @property
    def arguments(self) -> dict[str, slice]:
        names = ["the core", *(f"the factor of mode {mode}" for mode in self.reduced)]
        return dict(zip(names, self.blocks))

    def numbers(self, coordinates: Array) -> Array:
        """A view of some coordinates, or of rows of them, in the field of the point."""
        return complex_view(coordinates) if self._is_complex else coordinates

    def joined(self, parts: Iterable[Array]) -> Array:
        """The coordinates of B and the D_k, or of their numbers. It inverts `split`."""
        numbers = flatten(parts)
        if self._is_complex:
            return real_view(in_field(numbers, complex))
        if numbers.dtype.kind == "c":
            raise TypeError(f"A vector at a real tensor must be real. {FOR_COMPLEX_DATA}")
        return numbers

    def joined_gradient(self, numbers: Array) -> Array:
        """The coordinates of a gradient in the numbers, which complex measurements make complex."""
        return real_view(in_field(numbers, self.dtype))

    def real_matrix(self, matrix: Array) -> Array:
        """The symmetric matrix that does to coordinates what a Hermitian one does to numbers."""
        if not self._is_complex:
            return in_field(matrix, float)
        rows = np.stack([matrix, -1j * matrix], axis=1)  # whose products' real parts are wanted
        return real_view(rows.conj()).reshape(self.size, self.size)

    def split(self, coordinates: Array) -> list[Array]:
        """Views of B and of each D_k."""
        numbers = self.numbers(coordinates)
        return [numbers[at].reshape(part.shape) for at, part in zip(self._spans, self._parts)]

    @cached_property
    def _constraints(self) -> list[tuple[slice, Array, Array]]:
        """For each D_k, where it lies among the numbers, with U_k and U_kᴴ."""
        return [(span, basis, basis.conj().T) for span, basis in zip(self._spans[1:], self.bases)]

    def constrain(self, coordinates: Array) -> Array:
        """Enforce U_kᴴ D_k = 0, on a vector or on each column of a matrix."""
        if not self.reduced:
            return coordinates
        numbers = complex_view(coordinates.T).T if self._is_complex else coordinates
        result = np.array(numbers, order="C")
        for span, basis, adjoint in self._constraints:
            rows = result[span].reshape(len(basis), -1)
            rows -= basis.dot(adjoint.dot(rows))
        return real_view(result.T).T if self._is_complex else result

    def checked(self, vector: Parts, name: str) -> list[Array]:
        return checked_parts(vector, [part.shape for part in self.point], name, self.dtype)

    def from_velocities(self, velocities: Parts) -> Array:
        """The coordinates of a tangent vector as Pymanopt holds it."""
        refuse_tensor(velocities)
        moves = (velocities[mode + 1] @ r.T for mode, r in zip(self.reduced, self.triangles))
        return self.joined([velocities[0], *moves])

    def to_velocities(self, coordinates: Array) -> TangentVector:
        """The inverse of `from_velocities`."""
        core, *moves = self.split(coordinates)
        rates = {mode: d @ r.T for mode, d, r in zip(self.reduced, moves, self.inverse_triangles)}
        factors = (
            rates[k] if k in rates else np.zeros(u.shape, u.dtype)
            for k, u in enumerate(self.factors)
        )
        return TangentVector([core, *factors]).at(self.point)

    def from_partials(self, partials: Parts) -> Array:
        return self.constrain(self.pulled_back(partials))

    def pulled_back(self, partials: Parts) -> Array:
        """The transpose of `to_velocities`, which is `from_partials` before the constraint."""
        pairs = zip(self.reduced, self.inverse_triangles)
        moves = (partials[mode + 1] @ inverse.conj() for mode, inverse in pairs)
        return self.joined([partials[0], *moves])

    def project(self, tensor: TuckerTensor | Array) -> Array:
        """The coordinates of the orthogonal projection of a tensor onto the tangent space."""
        if isinstance(tensor, TuckerTensor):
            return self.constrain(self.joined(self.sketcher.of_tucker(tensor)))
        return self.constrain(self.joined(self.sketcher.of_array(tensor)))

    def project_by(self, pullback: Pullback) -> Array:
        """The same for a tensor Z that is known by its pullback, such as a sparse one.

        The gradient of ⟨Z, X⟩ in U_k is the sketch D_k if X has the core C_k. One call for each
        mode spares a division by the core's singular values, which may be tiny.
        """
        cores = self.orthonormal_cores
        gradients = {mode: pullback([core, *self.factors]) for mode, core in cores.items()}
        any_gradient = next(iter(gradients.values()), None) or pullback(self.point)
        moves = [gradient[mode + 1] for mode, gradient in gradients.items()]
        return self.constrain(self.joined([any_gradient[0], *moves]))

    def transported(self, origin: "TuckerFrame", vectors: Array) -> Array:
        """Tangent vectors at a nearby point, carried to this one. They are rows of coordinates.

        Each block is projected on its own counterpart. That differs from the whole projection by
        the order of the distance between the points, and is far cheaper.
        """
        overlaps = [ours.conj().T @ theirs for ours, theirs in zip(self.factors, origin.factors)]
        vectors = self.numbers(vectors)
        cores = vectors[:, self._spans[0]].reshape(-1, *self.point.rank)
        for mode, overlap in enumerate(overlaps):
            cores = mode_product(cores, overlap, mode + 1)
        parts = [cores]
        for mode, block, basis in zip(self.reduced, self._spans[1:], self.bases):
            theirs = mode_products(origin.orthonormal_cores[mode], overlaps, skip=mode)
            turn = unfold(theirs, mode) @ unfold(self.orthonormal_cores[mode], mode).conj().T
            moves = (vectors[:, block].reshape(-1, len(turn)) @ turn).reshape(-1, *basis.shape)
            parts.append(moves - basis @ (basis.conj().T @ moves))
        return real_view(np.hstack([part.reshape(len(vectors), -1) for part in parts]))

    def embed(self, coordinates: Array) -> TuckerTensor:
        """The tangent vector as a tensor of twice the rank in each reduced mode (Lemma 2)."""
        core, *moves = self.split(coordinates)
        by_mode = dict(zip(self.reduced, moves))
        return TuckerTensor(*stacked(core, self.factors, by_mode, self.orthonormal_cores))

    def straightened(self, coordinates: Array) -> tuple[TuckerTensor, list[Array]]:
        """Return X at three times the rank, and the step as a change of its core alone.

        A tangent vector is a tensor with the factors [U_k, D_k]. So X gets the factors
        [U_k, U_k, D_k] and its core in the first diagonal block, and the step changes the second.
        """
        rank, tangent = self.point.rank, self.embed(coordinates)
        core = zero_padded(self.core, tuple(map(sum, zip(rank, tangent.rank))))
        factors = [np.hstack(pair) for pair in zip(self.factors, tangent.factors)]
        change = np.zeros_like(core)
        change[tuple(slice(size, None) for size in rank)] = tangent.core
        return TuckerTensor(core, *factors), [change, *map(np.zeros_like, factors)]

    def retract(self, coordinates: Array) -> TuckerTensor:
        """The HOSVD of X + ξ, computed on its core of twice the rank.

        A mode that is not reduced keeps its factor, and needs no SVD. With no `truncation` the
        result is instead the tensor that `chart` gives, which agrees with it to first order.
        """
        if self.truncation is None:
            return orthonormalized(self.chart(coordinates)[0])
        core, *factors = self.embed(self.position + coordinates)
        for mode in self.reduced:
            factors[mode], triangle = qr(factors[mode])
            core = mode_product(core, triangle, mode)
        rank = [size if k in self.reduced else None for k, size in enumerate(self.point.rank)]
        core, *rotations = self.truncation(core, rank)
        for mode in self.reduced:
            factors[mode] = factors[mode] @ rotations[mode]
        return TuckerTensor(core, *factors)

    def moved(self, coordinates: Array) -> "TuckerFrame":
        """The frame at the retraction of a step."""
        return TuckerFrame(self.retract(coordinates), self.truncation)

    def chart(self, coordinates: Array) -> tuple[TuckerTensor, Callable[[Parts], Array]]:
        """The tensor reached by moving the core and each factor straight along its velocity.

        Its factors are not orthonormal. Unlike `retract` this is a polynomial in the coordinates,
        and its derivative is the same at every point of the chart.
        """
        velocities = self.to_velocities(coordinates)
        return TuckerTensor(*map(np.add, self.regular_point, velocities)), self.from_partials

    def moved_in_chart(self, coordinates: Array) -> "TuckerFrame":
        """The frame at the tensor that `chart` gives."""
        tensor, _ = self.chart(coordinates)
        return TuckerFrame(orthonormalized(tensor), self.truncation)


def checked_parts(
    parts: Any, expected: Sequence[Shape], name: str, dtype: DTypeLike
) -> list[Array]:
    """Return one array of this dtype for the core and one per factor, or say what `name` lacks."""
    require_shapes(parts, expected, name, "one array for the core and one per factor, with shapes")
    allow_complex = np.dtype(dtype).kind == "c"
    arrays = [float_array(part, f"The {name}", allow_complex=allow_complex) for part in parts]
    return [in_field(array, complex) for array in arrays] if allow_complex else arrays
