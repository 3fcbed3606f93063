"""What is asked of a design on tensor trains, and the answers by way of full arrays."""

from functools import partial
from math import prod

import numpy as np

from ..._manifolds.train_frame import TrainFrame
from ..._support.arrays import Array, Shape
from ..._support.inputs import require_real
from ..._support.memory import require_memory
from ..._tensors.tangents import Pullback
from ..._tensors.train_algebra import Cores, array_gradient, full_array
from ..jacobian import Jacobian, Operator

_ARRAYS_HELD = 3  # at once, in a product with the Jacobian


class TrainMap:
    """The linear map A of any design, on trains. A design with structure has a subclass.

    Args:
        shape: The shape of the measured tensor.
        forward: A, on a full array.
        adjoint: Its adjoint.

    Attributes:
        affords_array: Whether a start may form a full array, as the design itself does.
    """

    affords_array = True

    def __init__(self, shape: Shape, forward: Operator, adjoint: Operator) -> None:
        self.shape, self._forward, self._adjoint = shape, forward, adjoint

    def measure(self, cores: Cores) -> Array:
        """Return A(X)."""
        require_memory(
            _ARRAYS_HELD * 8 * prod(self.shape),
            f"This design, which measures a train as a full array of shape {self.shape},",
            "EntryDesign and RankOneDesign need none.",
        )
        values = self._forward(full_array(cores))
        require_real(values.dtype, "The measurement of a train")
        return values

    def pullback(self, values: Array) -> Pullback:
        """Return the function that takes X to the gradient of ⟨values, A(X)⟩ in its cores."""
        return partial(array_gradient, self._adjoint(values))

    def linearize(self, frame: TrainFrame) -> Jacobian:
        """Return the restriction of A to one tangent space."""
        return _EmbeddingJacobian(self, frame)

    def constant(self) -> list[Array]:
        """Return a train of rank 1 that stands for a constant, from which a start is grown."""
        return [np.ones((1, size, 1)) for size in self.shape]


class _EmbeddingJacobian(Jacobian):
    """The Jacobian of any design: a tangent vector is measured as a train of twice the rank."""

    frame: TrainFrame

    def __init__(self, design: TrainMap, frame: TrainFrame) -> None:
        super().__init__(frame)
        self._design = design

    def values(self) -> Array:
        return self._design.measure(self.frame.point)

    def times(self, step: Array) -> Array:
        return self._design.measure(self.frame.embed(step))

    def transpose(self, values: Array) -> Array:
        return self.frame.gradient_by(self._design.pullback(values))

    def normal(self, weights: Array) -> Operator:
        return lambda step: self.transpose(weights * self.times(step))
