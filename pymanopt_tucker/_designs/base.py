"""What a design is, and the defaults that follow from its forward map and adjoint."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from .._manifold.frame import Frame
from .._support.arrays import Array, Shape, norm
from .._support.inputs import as_shape, finite_array, require_workable, whole_numbers
from .._support.memory import require_memory
from .._support.threads import serial_blas
from .._tensors.algebra import generic_array
from .._tensors.hosvd import independently
from .._tensors.sketches import Sketcher
from .._tensors.tucker import TuckerTensor
from .jacobian import Jacobian, Operator

Pullback = Callable[[TuckerTensor], list[Array]]


class Design(ABC):
    """A linear map A from tensors to measurements.

    A subclass calls this constructor and writes `forward` and `adjoint`. Gradients, Hessians,
    the spectral start and `fit` follow from those two, by way of full arrays.

    Args:
        shape: The shape of the measured tensor.
        n_observations: The number of measurements.
    """

    # The built-in designs override the private methods below to use their structure.
    _has_own_threads = False

    def __init__(self, shape: Any, n_observations: int) -> None:
        self.shape = as_shape(shape)
        (self.n_observations,) = whole_numbers(n_observations, "n_observations")
        if self.n_observations < 1:
            raise ValueError("Nothing is observed: a design needs at least one measurement.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, n_observations={self.n_observations})"

    @abstractmethod
    def forward(self, tensor: Array) -> Array:
        """The measurements of a full array, as a vector of length `n_observations`."""

    @abstractmethod
    def adjoint(self, values: Array) -> Array:
        """The full array Z for which ⟨Z, X⟩ = ⟨values, forward(X)⟩ for every X."""

    def _measure(self, tensor: TuckerTensor) -> Array:
        """A(X)."""
        return np.asarray(self.forward(tensor.to_dense()), dtype=float)

    def _pullback(self, values: Array) -> Pullback:
        """The function that takes X to the gradient of ⟨values, A(X)⟩ in its core and factors."""
        array = self._adjoint_array(values)
        return lambda x: Sketcher(x.factors, [x.core] * x.core.ndim).of_array(array)

    def _linearize(self, frame: Frame) -> Jacobian:
        """A on one tangent space."""
        return _FullArrayJacobian(self, frame)

    def _spectral(self, values: Array, rank: Shape) -> TuckerTensor:
        """A low-rank estimate of A*(values): its T-HOSVD."""
        return independently(self._adjoint_array(values), rank)

    @cached_property
    def _gain(self) -> float:
        """The mean eigenvalue ρ of A*A, estimated from random probes, which test the maps too."""
        require_memory(
            4 * 8 * prod(self.shape),
            f"{self!r}, which works on full arrays,",
            "EntryDesign and RankOneDesign never form one.",
        )
        count = max(1, min(200, 2000 // self.n_observations, 2**22 // prod(self.shape)))
        probes = np.sign(generic_array((count, *self.shape)))
        images = [finite_array(self.forward(probe), "What forward returns") for probe in probes]
        self._require_adjoint(probes[0], images[0])
        size = norm(np.array(images)) / probes.size**0.5
        require_workable(size, f"The typical gain of {self!r}")
        return size**2

    def _weighted_gain(self, weights: Array) -> float:
        """The mean eigenvalue of A*WA, if all measurements are of one size."""
        return self._gain * float(weights.mean())

    def _slice_indices(self) -> Array | None:
        """Each measurement's index in each mode, if it has one."""
        return None

    def _threads(self) -> AbstractContextManager[None]:
        """The thread settings under which a long computation on this design is fastest."""
        return serial_blas() if self._has_own_threads else nullcontext()

    def _adjoint_array(self, values: Array) -> Array:
        return np.asarray(self.adjoint(values), dtype=float)

    def _projected_adjoint(self, values: Array, factors: list[Array]) -> TuckerTensor:
        """A*(values), projected on orthonormal factors."""
        zero = TuckerTensor(np.zeros([factor.shape[1] for factor in factors]), *factors)
        return TuckerTensor(self._pullback(values)(zero)[0], *factors)

    def _checked_tensor(self, tensor: Any) -> Array:
        return _of_shape(finite_array(tensor, "tensor"), self.shape, "tensor")

    def _checked_values(self, values: Any) -> Array:
        """The argument of `adjoint`, whose result must fit in memory."""
        require_memory(
            8 * prod(self.shape),
            f"The adjoint, a full array of shape {self.shape},",
            "RiemannianGaussNewton and fit() do not need it.",
        )
        return _of_shape(finite_array(values, "values"), (self.n_observations,), "values")

    def _require_adjoint(self, probe: Array, image: Array) -> None:
        _of_shape(image, (self.n_observations,), "What forward returns")
        back = finite_array(self.adjoint(image / (norm(image) or 1)), "What adjoint returns")
        product = np.vdot(_of_shape(back, self.shape, "What adjoint returns"), probe)
        if abs(product - norm(image)) > 1e-4 * norm(image):
            raise ValueError(
                f"The adjoint of {self!r} does not match its forward map: for one X and y, "
                f"⟨y, forward(X)⟩ is {norm(image):.6g} but ⟨adjoint(y), X⟩ is {product:.6g}."
            )


class _FullArrayJacobian(Jacobian):
    def __init__(self, design: Design, frame: Frame) -> None:
        super().__init__(frame)
        self._design = design

    def values(self) -> Array:
        return self._design._measure(self.frame.point)

    def transpose(self, values: Array) -> Array:
        return self.frame.join(self.frame.sketcher.of_array(self._design._adjoint_array(values)))

    def normal(self, weights: Array) -> Operator:
        return lambda step: self.transpose(weights * self._design._measure(self.frame.embed(step)))


def require_design(design: Any) -> None:
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a Design, but is of type {type(design).__name__}. Wrap covariates in "
            "DenseDesign, or indices in EntryDesign."
        )
    if not hasattr(design, "shape") or not hasattr(design, "n_observations"):
        raise TypeError(
            f"{type(design).__name__}.__init__ must call super().__init__(shape, n_observations)."
        )


def _of_shape(array: Array, shape: Shape, name: str) -> Array:
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}.")
    return array
