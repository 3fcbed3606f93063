"""The subspaces of a tangent space in which only the core, or only one factor, moves.

The tensor is linear in each part, so these subspaces lie in the manifold. Each has orthonormal
coordinates: `lift` takes them to the frame's, and `restrict` is its transpose.
"""

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._support.arrays import Array
from ..._tensors.algebra import mode_product, unfold


class CoreBlock:
    """The tensors B ×₁ U₁ … ×_d U_d."""

    def __init__(self, frame: TuckerFrame) -> None:
        self._frame = frame
        self.columns = frame.blocks[0]  # of the design's Jacobian

    def lift(self, step: Array) -> Array:
        coordinates = np.zeros(self._frame.size)
        coordinates[self.columns] = step
        return coordinates

    def restrict(self, coordinates: Array) -> Array:
        return coordinates[self.columns]


class FactorBlock:
    """The tensors C_k ×_k W ×_{j≠k} U_j, where W need not be orthogonal to U_k."""

    def __init__(self, frame: TuckerFrame, mode: int) -> None:
        self._frame, self.mode = frame, mode
        self._factor, self._core = frame.factors[mode], frame.orthonormal_cores[mode]
        self.columns = frame.blocks[frame.reduced.index(mode) + 1]

    def lift(self, step: Array) -> Array:
        inside = self._factor.T @ step.reshape(self._factor.shape)
        coordinates = np.zeros(self._frame.size)
        coordinates[self._frame.blocks[0]] = mode_product(self._core, inside, self.mode).ravel()
        coordinates[self.columns] = step
        return self._frame.constrain(coordinates)

    def restrict(self, coordinates: Array) -> Array:
        core = coordinates[self._frame.blocks[0]].reshape(self._core.shape)
        inside = unfold(core, self.mode) @ unfold(self._core, self.mode).T
        return coordinates[self.columns] + (self._factor @ inside).ravel()


Block = CoreBlock | FactorBlock
