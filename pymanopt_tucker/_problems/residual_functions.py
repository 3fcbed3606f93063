"""A user's function of residuals, as one real vector r with its Jacobian J.

J comes from the library that the function is written in, from the user, or from differences.
Each source is one class, and `residual_function` chooses among them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, TypeAlias

import autograd
import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox
from pymanopt.autodiff import Function
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._manifolds.points import real_vector, shaped_like
from .._support.arrays import EPSILON, Array, norm
from .._support.memory import require_memory
from .._support.pymanopt_internals import undecorated
from .._tensors.algebra import generic_array
from .._tensors.train import TensorTrain
from .._tensors.tucker import TuckerTensor

Arrays = Sequence[Array]
Matrix: TypeAlias = Array | sparse.csr_array | LinearOperator
# An array of autograd, PyTorch or JAX, which may be recording what is done to it.
Traced = Any

_RELATIVE_STEP = EPSILON ** (1 / 3)  # at which a central difference has its least error
_FAINT = 1e-3  # an entry with less than this share of the largest effect is moved further
_TRANSPOSE_GAP = 1e-4  # the relative gap between ⟨w, Jv⟩ and ⟨Jᵀw, v⟩ that rounding may explain
# What a function raises on arrays of a library that it was not written for.
_FOREIGN_ARRAYS = TypeError, AttributeError, RuntimeError


class Derivative(NamedTuple):
    """The Jacobian at one point.

    Attributes:
        times: Takes the velocities of the point's arrays to the change of the residuals.
        transpose: Takes a vector w to the gradient of ⟨w, r⟩ in those arrays.
        partials: The gradient of the cost in them.
        sparse_matrix: J itself, if it was given as a sparse matrix.
    """

    times: Callable[[Arrays], Array]
    transpose: Callable[[Array], Arrays]
    partials: Arrays
    sparse_matrix: sparse.csr_array | None = None


# The residuals, and a function from the cost's slope in each of them to the `Derivative`.
Evaluation = tuple[Array, Callable[[Array], Derivative]]


class ResidualFunction(ABC):
    """Residuals in one library. The defaults suit NumPy and autograd.

    Attributes:
        backend: The name of Pymanopt's decorator for a cost that is made of `vector`.
        domain_errors: What the function may raise at a point where it is not defined.
        jacobian_error: The relative error to expect in a column of J.
    """

    backend: str
    jacobian_error = EPSILON
    library = anp
    domain_errors: tuple[type[Exception], ...] = (np.linalg.LinAlgError, ArithmeticError)

    def __init__(self, function: Callable[..., Any]) -> None:
        self._residuals = function

    def vector(self, arrays: Sequence[Traced]) -> Traced:
        """Return the residuals as one real vector, which the library can differentiate."""
        return self._flattened(self._residuals(*arrays))

    def values(self, arrays: Arrays) -> Array:
        """Return that vector in NumPy. Where the function is not defined, it is a single NaN."""
        try:
            with np.errstate(all="ignore"):
                vector = self.vector([self.from_numpy(array) for array in arrays])
        except self.domain_errors:
            return np.array([np.nan])
        return self.to_numpy(vector).astype(float)

    @abstractmethod
    def evaluate(self, arrays: Arrays) -> Evaluation:
        """Return the residuals, and the means to differentiate them if the point is accepted."""

    def from_numpy(self, array: Array) -> Traced:
        return array

    def to_numpy(self, array: Traced) -> Array:
        """Return an array's values, without their derivatives."""
        return np.asarray(getval(array))

    def _flattened(self, returned: Any) -> Traced:
        if isinstance(returned, TuckerTensor | TensorTrain):  # a tuple, whose arrays would count
            raise TypeError(
                f"residuals must return arrays, but gave a {returned!r}. Return its to_dense() or "
                "its entries(), or give pymanopt.Problem the cost tensor.norm() ** 2, which forms "
                "no array."
            )
        library = self.library
        if isinstance(returned, list | tuple) and returned:
            return library.concatenate([self._flattened(part) for part in returned])
        values = self.to_numpy(returned)
        if values.dtype.kind not in "fciu" or values.size == 0:
            raise TypeError(
                "residuals must return an array of numbers, or a list of them, but gave "
                f"{returned!r}."
            )
        if isinstance(returned, np.ndarray | np.number | float | int):  # a constant
            returned = self.from_numpy(values)
        vector = returned if values.ndim == 1 else library.ravel(returned)
        if values.dtype.kind == "c":
            return library.concatenate([library.real(vector), library.imag(vector)])
        return vector


class AutogradResiduals(ResidualFunction):
    """Residuals that autograd differentiates.

    Reverse mode records the map w ↦ Jᵀw, whose value at the slopes is the gradient. That map is
    linear, so reverse mode applied to it in turn records v ↦ Jv. Neither runs the residuals again,
    and neither needs forward mode, which lacks many functions. PyTorch is used alike.
    """

    backend = "autograd"

    def vector(self, arrays: Sequence[Traced]) -> Traced:
        is_traced = isbox(arrays[0])
        with self._advising(ValueError) if is_traced else self._advising():
            returned = self._residuals(*arrays)
        with self._advising() if is_traced else nullcontext():
            vector = self._flattened(returned)
            if is_traced and not isbox(vector):
                raise TypeError("the result does not depend on the point")
        return vector

    def evaluate(self, arrays: Arrays) -> Evaluation:
        transpose, values = autograd.make_vjp(lambda traced: self.vector(list(traced)))(arrays)

        def differentiate(slopes: Array) -> Derivative:
            with self._advising():
                times, partials = autograd.make_vjp(transpose)(slopes)
            return Derivative(times, lambda w: conjugates(transpose(w)), conjugates(partials))

        return values, differentiate

    @contextmanager
    def _advising(self, *also: type[Exception]) -> Iterator[None]:
        """Say what to do about an error by which a function shows that it is not autograd's."""
        signs = _FOREIGN_ARRAYS + also
        try:
            yield
        except self.domain_errors:
            raise
        except signs as error:
            raise TypeError(
                "Autograd cannot differentiate the residuals. Write them with autograd.numpy in "
                "place of numpy, and do not assign to the entries of an array. Or give a "
                "jacobian. Or decorate them with pymanopt.function.pytorch or .jax if they use "
                f"that library, or with .numpy to have differences taken. The cause: {error}"
            ) from error


class PyTorchResiduals(ResidualFunction):
    """Residuals under Pymanopt's decorator for PyTorch."""

    backend = "pytorch"

    @property
    def library(self) -> Any:
        import torch

        return torch

    @property
    def domain_errors(self) -> tuple[type[Exception], ...]:  # type: ignore[override]
        return (*ResidualFunction.domain_errors, self.library.linalg.LinAlgError)

    def from_numpy(self, array: Array) -> Traced:
        return self.library.from_numpy(np.array(array))

    def to_numpy(self, array: Traced) -> Array:
        return array.numpy(force=True) if self.library.is_tensor(array) else np.asarray(array)

    def evaluate(self, arrays: Arrays) -> Evaluation:
        point = [self.from_numpy(array).requires_grad_() for array in arrays]
        vector = self.vector(point).double()
        if not vector.requires_grad:
            raise TypeError("The residuals do not depend on the point, as far as PyTorch can see.")

        def backward(outputs: Sequence[Traced], inputs: list[Traced], weights: Arrays) -> Arrays:
            tensors = [self.from_numpy(array) for array in weights]
            gradients = self.library.autograd.grad(
                outputs, inputs, tensors, retain_graph=True, materialize_grads=True
            )
            return [self.to_numpy(gradient) for gradient in gradients]

        def differentiate(slopes: Array) -> Derivative:
            weights = self.from_numpy(slopes).requires_grad_()
            partials = self.library.autograd.grad(
                vector, point, weights, create_graph=True, materialize_grads=True
            )
            return Derivative(
                lambda velocities: backward(partials, [weights], velocities)[0],
                lambda values: backward([vector], point, [values]),
                [self.to_numpy(partial) for partial in partials],
            )

        return self.to_numpy(vector), differentiate


class JaxResiduals(ResidualFunction):
    """Residuals under Pymanopt's decorator for JAX.

    J is applied in forward mode over reverse mode, as Pymanopt's Hessians are. This package's forms
    support that order alone.
    """

    backend = "jax"

    @property
    def library(self) -> Any:
        import jax.numpy

        return jax.numpy

    def from_numpy(self, array: Array) -> Traced:
        return self.library.asarray(array)

    def to_numpy(self, array: Traced) -> Array:
        import jax

        return np.asarray(jax.lax.stop_gradient(array) if isinstance(array, jax.Array) else array)

    def evaluate(self, arrays: Arrays) -> Evaluation:
        import jax

        point = [self.from_numpy(array) for array in arrays]

        def in_reverse(*traced: Traced) -> tuple[Traced, Callable[[Array], Arrays]]:
            return jax.vjp(lambda *point: self.vector(point).astype(float), *traced)

        values, times, pullback = jax.linearize(in_reverse, *point, has_aux=True)

        def transpose(weights: Array) -> Arrays:
            return conjugates(map(np.asarray, pullback(weights)))

        def differentiate(slopes: Array) -> Derivative:
            return Derivative(lambda rates: np.asarray(times(*rates)), transpose, transpose(slopes))

        return np.asarray(values), differentiate


class DifferencedResiduals(ResidualFunction):
    """Residuals in NumPy, whose Jacobian is a matrix of central differences."""

    backend = "numpy"
    jacobian_error = _RELATIVE_STEP**2

    def from_numpy(self, array: Array) -> Traced:
        """Return a copy, as a function in NumPy may write to its arguments."""
        return np.array(array)

    def evaluate(self, arrays: Arrays) -> Evaluation:
        values = self.values(arrays)

        def differentiate(slopes: Array) -> Derivative:
            matrix = self._matrix(arrays, values)
            transposed = matrix.T

            def transpose(weights: Array) -> Arrays:
                return shaped_like(transposed @ weights, arrays)

            return Derivative(
                lambda velocities: matrix @ real_vector(velocities),
                transpose,
                transpose(slopes),
                matrix if sparse.issparse(matrix) else None,
            )

        return values, differentiate

    def _matrix(self, arrays: Arrays, values: Array) -> Matrix:
        """Return J, from steps that are in proportion to the entries, whatever their units.

        An entry that happens to be near zero then changes the residuals by little more than their
        rounding. It is moved again, as if it were large enough to matter, but at most 1.
        """
        entries = real_vector(arrays)
        require_memory(
            2 * 8 * len(values) * len(entries),
            f"A Jacobian of {len(values)} x {len(entries)} differences",
            "Give a sparse jacobian, or write the residuals with autograd.numpy.",
        )

        def difference(entry: int, size: float) -> Array:
            step = _RELATIVE_STEP * size * np.eye(1, len(entries), entry)[0]
            ahead = self.values(shaped_like(entries + step, arrays))
            behind = self.values(shaped_like(entries - step, arrays))
            return np.broadcast_to((ahead - behind) / (2 * step[entry]), values.shape)

        sizes = np.where(abs(entries) > np.finfo(float).tiny / EPSILON, abs(entries), 1.0)
        columns = np.array([difference(*pair) for pair in enumerate(sizes)])
        effects = sizes * abs(columns).max(axis=1)
        faint = _FAINT * max(effects.max(), abs(values[columns.any(axis=0)]).max(initial=0))
        for entry in np.flatnonzero((effects <= faint) & (sizes < 1)).tolist():
            needed = sizes[entry] * faint / effects[entry] if effects[entry] else 1.0
            if np.isfinite(column := difference(entry, min(needed, 1.0))).all():
                columns[entry] = column
        return columns.T


class ResidualsWithJacobian(DifferencedResiduals):
    """Residuals in any library, with the user's own Jacobian in place of differences."""

    jacobian_error = EPSILON

    def __init__(self, source: ResidualFunction, jacobian: Callable[..., Any]) -> None:
        self._source, self._jacobian = source, jacobian

    def values(self, arrays: Arrays) -> Array:
        return self._source.values(arrays)

    def _matrix(self, arrays: Arrays, values: Array) -> Matrix:
        """Return a copy of the user's J, who may fill the same array anew at each call."""
        given = self._jacobian(*map(self.from_numpy, arrays))
        matrix = given
        if not (sparse.issparse(given) or isinstance(given, LinearOperator)):
            matrix = np.asarray(given)
        if matrix.dtype.kind not in "fiub":
            raise TypeError(
                "jacobian must return a real array, sparse matrix or LinearOperator, but gave a "
                f"{type(given).__name__} of {matrix.dtype}. If the residuals are complex, split "
                "them and their rows of the Jacobian into real and imaginary parts."
            )
        shape = len(values), len(real_vector(arrays))
        if matrix.shape != shape:
            raise ValueError(
                f"The jacobian must have shape {shape}, with a row for each residual and a column "
                f"for each real entry of the point, but has shape {matrix.shape}."
            )
        if isinstance(matrix, LinearOperator):
            _require_transpose(matrix)
            return matrix
        matrix = matrix.astype(float)
        return sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix


def _require_transpose(operator: LinearOperator) -> None:
    """Refuse an operator whose `rmatvec` is not the transpose of its `matvec`.

    The gradient is made by `rmatvec`, and differences of the residuals test only `matvec`.
    """
    rows, columns = operator.shape
    weights, velocity = np.split(generic_array((rows + columns,)), [rows])
    change = operator.matvec(velocity)
    try:
        gradient = operator.rmatvec(weights)
    except NotImplementedError as error:
        raise TypeError("The jacobian's LinearOperator needs an rmatvec.") from error
    forward, backward = weights @ change, gradient @ velocity
    if abs(forward - backward) > _TRANSPOSE_GAP * (norm(change) + norm(gradient)):
        raise ValueError(
            "The jacobian's rmatvec is not the transpose of its matvec: for random v and w, "
            f"w @ matvec(v) is {forward:.6g}, but rmatvec(w) @ v is {backward:.6g}."
        )


_BY_BACKEND: dict[str, type[ResidualFunction]] = {
    "Autograd": AutogradResiduals,
    "PyTorch": PyTorchResiduals,
    "Jax": JaxResiduals,
    "NumPy": DifferencedResiduals,
}


def residual_function(residuals: Any, jacobian: Any) -> ResidualFunction:
    """Return a user's residuals with the source of derivatives that suits them."""
    if not callable(residuals):
        raise TypeError(f"residuals must be a function of the point, but is {residuals!r}.")
    if not (jacobian is None or callable(jacobian)) or isinstance(jacobian, LinearOperator):
        raise TypeError(f"jacobian must be a function of the point, but is {jacobian!r}.")
    backend = "Autograd" if jacobian is None else "NumPy"
    if isinstance(residuals, Function):
        residuals, backend = undecorated(residuals)
    if backend not in _BY_BACKEND:
        raise TypeError(f"residuals must be in autograd, PyTorch, JAX or NumPy, not in {backend}.")
    source = _BY_BACKEND[backend](residuals)
    return source if jacobian is None else ResidualsWithJacobian(source, jacobian)


def conjugates(arrays: Iterable[Array]) -> list[Array]:
    """Convert between the complex gradients of autograd or JAX and Pymanopt's, their conjugates."""
    return [np.conj(array) if np.iscomplexobj(array) else array for array in arrays]
