"""The Gauss-Newton operator of any cost that depends on the tensor alone.

A tangent vector at X is a tensor of twice the rank, with factors [U_k, D_k]. So X is written at
three times the rank, with factors [U_k, U_k, D_k] and its core in the first diagonal block. The
tangent vector is then a change of the second diagonal block of the core, and of nothing else.

X is linear in its core, so the cost's Hessian along that change holds no curvature of the
manifold. Its blocks for the first core and factors are the gradient of ⟨∇²f ξ, X⟩, which gives
P ∇²f ξ. This asks nothing of how the cost is written, but the core is 3ᵈ times as large.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._support.arrays import Array, norm
from ..._tensors.algebra import leading_block, zero_padded
from ..._tensors.tucker import TuckerTensor
from .plain import PlainModel, call_with_lists

ANY_RANK = (
    "RiemannianGaussNewton evaluates the cost on the same tensor written at a higher rank, with "
    "factors that are not orthonormal. Do not hard-code the rank: take sizes from core.shape, "
    "and use the core and the factors only through the tensor that they form, for example "
    "through TuckerTensor(core, *factors).to_dense(), .entries() and .norm(). Or use "
    "TrustRegions, which stays at the manifold's rank."
)


class TripledModel(PlainModel):
    """Applies P ∇²f P with the problem's Euclidean Hessian, at three times the rank."""

    def apply(self, step: Array) -> Array:
        length = norm(step) or 1.0
        points, directions = self.at_triple_rank(step / length)
        changes = list(self.hessian_at(points, directions))
        for k, frame in enumerate(self.product.frames):
            if isinstance(frame, TuckerFrame):
                changes[k] = _first_blocks(changes[k], points[k], frame)
        return length * self.from_changes(changes, step / length)

    def hessian_at(self, points: Sequence[Any], directions: Sequence[Any]) -> Sequence[Any]:
        return call_with_lists(self.problem, self.problem.euclidean_hessian, points, directions)

    def at_triple_rank(self, step: Array) -> tuple[list[Any], list[Any]]:
        """The point with its tensors at three times the rank, and the step as a change of it."""
        points, directions = list(self.points), self.velocities(step)
        for k, (frame, part) in enumerate(self.product.paired(step)):
            if isinstance(frame, TuckerFrame):
                points[k], directions[k] = _tripled(frame, part)
        return points, directions


def _tripled(frame: TuckerFrame, step: Array) -> tuple[TuckerTensor, list[Array]]:
    """One tensor at three times the rank, and a step as a change of its core alone."""
    rank, tangent = frame.point.rank, frame.embed(step)
    core = zero_padded(frame.core, tuple(map(sum, zip(rank, tangent.rank))))
    factors = [np.hstack(pair) for pair in zip(frame.factors, tangent.factors)]
    change = np.zeros_like(core)
    change[tuple(slice(size, None) for size in rank)] = tangent.core
    return TuckerTensor(core, *factors), [change, *map(np.zeros_like, factors)]


def _first_blocks(image: Any, point: TuckerTensor, frame: TuckerFrame) -> list[Array]:
    """The part of a derivative at the tripled `point` that is in the frame's core and factors."""
    if [np.shape(part) for part in image] != [part.shape for part in point]:
        raise ValueError(
            f"The Euclidean Hessian must have the shapes {[part.shape for part in point]} of "
            f"its arguments, but has shapes {[np.shape(part) for part in image]}. {ANY_RANK}"
        )
    return [np.asarray(g)[leading_block(part.shape)] for g, part in zip(image, frame.point)]
