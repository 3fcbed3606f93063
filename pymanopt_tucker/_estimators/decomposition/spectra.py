"""The singular values and vectors of all the unfoldings of a full array.

They are those of the HOSVD (De Lathauwer, De Moor and Vandewalle, SIAM J. Matrix Anal. Appl. 2000).
"""

from collections.abc import Sequence

import numpy as np

from ..._support.arrays import Array, Shape, norm
from ..._tensors.algebra import mode_products
from ..._tensors.subspaces import leading_subspace
from ..._tensors.tucker import TuckerTensor


class Spectra:
    """The SVD of each unfolding of an array, without its right singular vectors.

    Args:
        array: The array.
        resolution: The smallest singular value that matters, as a share of the largest.

    Attributes:
        norm: The array's, or 1 if it is zero.
        vectors: For each mode, the left singular vectors.
        values: For each mode, the singular values over `norm`.
        rounding: The share of the largest value below which the others are not to be trusted.
    """

    def __init__(self, array: Array, resolution: float) -> None:
        self.array, self.norm = array, norm(array) or 1.0
        found = [leading_subspace(array, k, resolution=resolution) for k in range(array.ndim)]
        self.vectors = [subspace.vectors for subspace in found]
        self.values = [subspace.values / self.norm for subspace in found]
        self.rounding = max(subspace.rounding for subspace in found)

    def factors(self, rank: Sequence[int]) -> list[Array]:
        """So many leading vectors in each mode, and at least one."""
        return [vectors[:, : max(1, size)] for vectors, size in zip(self.vectors, rank)]

    def projected(self, factors: list[Array]) -> TuckerTensor:
        """The array's projection on some orthonormal factors."""
        return TuckerTensor(mode_products(self.array, [factor.T for factor in factors]), *factors)


def with_zero_slices(tensor: TuckerTensor, places: Sequence[Array], shape: Shape) -> TuckerTensor:
    """The tensor of a larger shape that has this one's slices at `places`, and zeros elsewhere."""
    factors = [np.zeros(sizes) for sizes in zip(shape, tensor.rank)]
    for factor, at, rows in zip(factors, places, tensor.factors):
        factor[at] = rows
    return TuckerTensor(tensor.core, *factors)
