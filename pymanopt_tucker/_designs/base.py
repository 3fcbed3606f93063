"""What a design is to its user, and the way from a design to its measurement operator."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from .._support.arrays import Array, Shape, norm
from .._support.fields import as_double, field_of, is_complex
from .._support.inputs import as_shape, finite_array, require_shape, require_workable, whole_numbers
from .._support.memory import require_memory
from .._tensors.algebra import generic_array
from .._tensors.autodiff.backends import evaluate
from .._tensors.train import TensorTrain
from .._tensors.tucker import TuckerTensor, as_tucker
from .measurement import MeasurementForm
from .measurement_operator import ArrayPullback, MeasurementOperator, TensorPullback

_ARRAYS_HELD = 4  # full arrays, at once, in a step on a design that has only its two maps
_MOST_PROBES = 200
_PROBED_MEASUREMENTS = 2000  # in all, from which the mean gain is known to a few percent
_PROBED_ENTRIES = 2**22  # in all, which bounds the probes' memory
_ADJOINT_TOLERANCE = 1e-4  # relative; loose enough for maps in single precision


class Design(ABC):
    """A linear map A from tensors to measurements.

    A subclass calls this constructor and writes `forward` and `adjoint`. Gradients, Hessians,
    the spectral start and `fit` follow from those two, by way of full arrays.

    The tensor and the measurements may be complex. `forward` is then linear over the complex
    numbers, and `adjoint` is its conjugate transpose.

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
        """The measurements of a `TuckerTensor` or a `TensorTrain`, differentiable twice.

        They equal `forward(tensor.to_dense())`, but entries and rank-one projections do not form a
        tensor that is far larger than their data. The result is an array of the library that the
        tensor's parts are in.
        """
        form = self._measurement_form()
        if isinstance(tensor, TensorTrain):
            form = form.on_trains
        else:
            tensor = as_tucker(tensor)
        if tensor.shape != form.operator.shape:
            raise ValueError(
                f"The design has shape {form.operator.shape}, but the tensor has {tensor.shape}."
            )
        form.operator.require_field(tensor[0])
        return evaluate(form, tensor)

    def _measurement_form(self) -> MeasurementForm:
        """Return a new form at each call, as a user's design may change between calls."""
        return MeasurementForm(_ProbedOperator(self))


class BuiltInDesign(Design):
    """A design that checks its user's input, and leaves the work to an operator of its own."""

    def __init__(self, operator: MeasurementOperator) -> None:
        super().__init__(operator.shape, operator.count)
        # Under names that no attribute of a user's subclass can have.
        self.__operator, self.__measurement = operator, MeasurementForm(operator)

    def forward(self, tensor: Array) -> Array:
        """The measurements of a full array, as a vector of length `n_observations`."""
        array = _constant(tensor, self.shape, "tensor")
        self.__operator.require_field(array)
        return self.__operator.forward(array)

    def adjoint(self, values: Array) -> Array:
        """The full array Z for which ⟨Z, X⟩ = ⟨values, forward(X)⟩ for every X."""
        require_memory(
            8 * prod(self.shape),
            f"The adjoint, a full array of shape {self.shape},",
            "RiemannianGaussNewton and fit() do not need it.",
        )
        values = _constant(values, (self.n_observations,), "values")
        self.__operator.require_field(values)
        array = self.__operator.adjoint(values)
        return array.copy() if self.__operator.is_identity else array

    def _measurement_form(self) -> MeasurementForm:
        return self.__measurement


def _constant(data: Any, shape: Shape, name: str) -> Array:
    """Checked input to a map in NumPy, where a cost in PyTorch would silently lose its gradient."""
    if getattr(data, "grad_fn", None) is not None:
        raise TypeError(
            "forward and adjoint are not differentiable. In a cost, use design.measure(tensor). "
            f"Outside one, pass {name}.detach()."
        )
    return require_shape(finite_array(data, name, allow_complex=True), shape, name)


def operator_of(design: Any) -> MeasurementOperator:
    """The measurement operator of a design. Anything but a design is refused."""
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a Design, but is of type {type(design).__name__}. Wrap covariates in "
            "DenseDesign, or indices in EntryDesign."
        )
    return design._measurement_form().operator


class _ProbedOperator(MeasurementOperator):
    """The operator of a design that is known only by its `forward` and `adjoint`."""

    def __init__(self, design: Design) -> None:
        if not hasattr(design, "shape") or not hasattr(design, "n_observations"):
            raise TypeError(
                f"{type(design).__name__}.__init__ must call "
                "super().__init__(shape, n_observations)."
            )
        super().__init__(design.shape, design.n_observations)
        self._design = design

    def forward(self, array: Array) -> Array:
        values = as_double(self._design.forward(array))
        if is_complex(array) and not is_complex(values):
            raise self._not_complex_linear("forward returns real values for a complex tensor")
        return values

    def adjoint(self, values: Array) -> Array:
        return as_double(self._design.adjoint(values))

    def pullback(self, values: Array) -> TensorPullback:
        """A real adjoint serves a real tensor, but would give a complex one half its gradient."""
        array = self.adjoint(values)
        pullback = ArrayPullback(array)

        def for_real_tensors(tensor: TuckerTensor) -> list[Array]:
            if is_complex(tensor.core):
                raise self._not_complex_linear("adjoint returns a real array for complex values")
            return pullback(tensor)

        drops_imaginary_part = is_complex(values) and not is_complex(array)
        return for_real_tensors if drops_imaginary_part else pullback

    def threads(self) -> AbstractContextManager[None]:
        """The user's own settings, as the design's maps may make good use of a threaded BLAS."""
        return nullcontext()

    @cached_property
    def field(self) -> type:  # type: ignore[override]
        return field_of(self.forward(np.ones(self.shape)))

    def require_complex_linear(self) -> None:
        probe = generic_array(self.shape, complex)
        image = self.forward(probe)
        if norm(self.forward(1j * probe) - 1j * image) > _ADJOINT_TOLERANCE * norm(image):
            raise self._not_complex_linear("forward(1j * X) is not 1j * forward(X)")
        self._require_adjoint(probe, image)

    def _not_complex_linear(self, sign: str) -> TypeError:
        return TypeError(
            f"{self._design!r} is not linear over the complex numbers: {sign}. Keep the imaginary "
            "parts in forward and adjoint, or write the residuals for a LeastSquaresProblem."
        )

    @cached_property
    def gain(self) -> float:
        """Hutchinson's estimate, from the measurements of arrays of random signs.

        Every problem asks for it at the outset, so this is also where the user's two maps are
        tested.
        """
        design = self._design
        require_memory(
            _ARRAYS_HELD * 8 * prod(self.shape),
            f"{design!r}, which works on full arrays,",
            "EntryDesign and RankOneDesign need none at this size.",
        )
        count = min(
            _MOST_PROBES, _PROBED_MEASUREMENTS // self.count, _PROBED_ENTRIES // prod(self.shape)
        )
        probes = np.sign(generic_array((max(count, 1), *self.shape)))
        images = [
            finite_array(design.forward(probe), "What forward returns", allow_complex=True)
            for probe in probes
        ]
        self._require_adjoint(probes[0], images[0])
        size = norm(np.array(images)) / probes.size**0.5
        require_workable(size, f"The typical gain of {design!r}")
        return size**2

    def _require_adjoint(self, probe: Array, image: Array) -> None:
        """Refuse maps for which ⟨y, A(X)⟩ and ⟨A*(y), X⟩ differ, at the probe X and y = A(X)."""
        design, size = self._design, norm(image)
        require_shape(image, (self.count,), "What forward returns")
        name = "What adjoint returns"
        back = finite_array(design.adjoint(image / (size or 1)), name, allow_complex=True)
        product = np.vdot(require_shape(back, self.shape, name), probe).real
        if abs(product - size) > _ADJOINT_TOLERANCE * size:
            raise ValueError(
                f"The adjoint of {design!r} does not match its forward map: for one X and y, "
                f"<y, forward(X)> is {size:.6g} but <adjoint(y), X> is {product:.6g}."
                + (" The adjoint is the conjugate transpose." if is_complex(image) else "")
            )
