"""The Gauss-Newton operator of any cost that depends on the tensor alone.

X is written at three times the rank, so that a tangent vector is a change of its core and of
nothing else (`Frame.straightened`).

X is linear in its core, so the cost's Hessian along that change holds no curvature of the
manifold. Its blocks for the first core and factors are the gradient of ⟨∇²f ξ, X⟩, which gives
P ∇²f ξ. This asks nothing of how the cost is written, but the core is 3ᵈ times as large.
"""

import numpy as np

from ..._manifolds.points import arrays_of, regrouped
from ..._support.arrays import Array, norm
from ..._tensors.algebra import leading_block
from .plain import PlainModel

ANY_RANK = (
    "RiemannianGaussNewton evaluates the cost on the same tensor written at a higher rank, with "
    "factors that are not orthonormal. Do not hard-code the rank: take sizes from core.shape, "
    "and use the core and the factors only through the tensor that they form, for example "
    "through TuckerTensor(core, *factors).to_dense(), .entries() and .norm(), or the same of "
    "TensorTrain(*cores). Or use "
    "TrustRegions, which stays at the manifold's rank."
)


class TripledModel(PlainModel):
    """Applies P ∇²f P with the problem's Euclidean Hessian, at three times the rank."""

    def apply(self, step: Array) -> Array:
        length = norm(step) or 1.0
        point, direction = self.frame.straightened(step / length)
        changes = arrays_of(self.problem.euclidean_hessian(point, direction), like=point)
        shapes = [array.shape for array in arrays_of(point)]
        if list(map(np.shape, changes)) != shapes:
            raise ValueError(
                f"The Euclidean Hessian must have the shapes {shapes} of its arguments, but has "
                f"shapes {list(map(np.shape, changes))}. {ANY_RANK}"
            )
        pairs = zip(changes, arrays_of(self.frame.point))
        blocks = (np.asarray(change)[leading_block(array.shape)] for change, array in pairs)
        return length * self.from_changes(regrouped(blocks, self.frame.point), step / length)
