"""What a design is to its user."""

from abc import ABC, abstractmethod
from math import prod
from typing import Any

from .._support.arrays import Array, Shape
from .._support.inputs import as_shape, finite_array, require_shape, whole_numbers
from .._support.memory import require_memory
from .._tensors.autodiff.backends import evaluate
from .._tensors.tucker import as_tucker
from .measurement import MeasurementForm
from .measurement_operator import MeasurementOperator, ProbedOperator


class Design(ABC):
    """A linear map A from tensors to measurements.

    A subclass calls this constructor and writes `forward` and `adjoint`. Gradients, Hessians,
    the spectral start and `fit` follow from those two, by way of full arrays.

    Args:
        shape: The shape of the measured tensor.
        n_observations: The number of measurements.
    """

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

    def measure(self, tensor: Any) -> Array:
        """The measurements of a `TuckerTensor`, which a cost can differentiate twice.

        They equal `forward(tensor.to_dense())`, but entries and rank-one projections never form
        the full tensor. The result is an array of the library that the tensor's parts are in.
        """
        # Nothing is kept for a user's design, which may change between calls.
        form = getattr(self, "_BuiltInDesign__measurement", None) or MeasurementForm(
            operator_of(self)
        )
        tensor = as_tucker(tensor)
        if tensor.shape != form.operator.shape:
            raise ValueError(
                f"The design has shape {form.operator.shape}, but the tensor has {tensor.shape}."
            )
        return evaluate(form, tensor)


class BuiltInDesign(Design):
    """A design that checks its user's input, and leaves the work to kernels of its own."""

    def __init__(self, operator: MeasurementOperator) -> None:
        super().__init__(operator.shape, operator.count)
        # Under names that no attribute of a user's subclass can have.
        self.__operator, self.__measurement = operator, MeasurementForm(operator)

    def forward(self, tensor: Array) -> Array:
        """The measurements of a full array, as a vector of length `n_observations`."""
        return self.__operator.forward(_constant(tensor, self.shape, "tensor"))

    def adjoint(self, values: Array) -> Array:
        """The full array Z for which ⟨Z, X⟩ = ⟨values, forward(X)⟩ for every X."""
        require_memory(
            8 * prod(self.shape),
            f"The adjoint, a full array of shape {self.shape},",
            "RiemannianGaussNewton and fit() do not need it.",
        )
        array = self.__operator.adjoint(_constant(values, (self.n_observations,), "values"))
        return array.copy() if self.__operator.is_identity else array


def _constant(data: Any, shape: Shape, name: str) -> Array:
    """Checked input to a map in NumPy, where a cost in PyTorch would silently lose its gradient."""
    if getattr(data, "grad_fn", None) is not None:
        raise TypeError(
            "forward and adjoint are not differentiable. In a cost, use design.measure(tensor). "
            f"Outside one, pass {name}.detach()."
        )
    return require_shape(finite_array(data, name), shape, name)


def operator_of(design: Any) -> MeasurementOperator:
    """What the layers above use in place of a design. Anything but a design is refused."""
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a Design, but is of type {type(design).__name__}. Wrap covariates in "
            "DenseDesign, or indices in EntryDesign."
        )
    if not hasattr(design, "shape") or not hasattr(design, "n_observations"):
        raise TypeError(
            f"{type(design).__name__}.__init__ must call super().__init__(shape, n_observations)."
        )
    return getattr(design, "_BuiltInDesign__operator", None) or ProbedOperator(design)
