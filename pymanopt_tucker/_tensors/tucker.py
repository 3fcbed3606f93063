"""A tensor stored as a core and one factor per mode, and the forms in which users hold one."""

import numbers
import os
from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np

from .._support.arrays import Array, Shape, norm
from .._support.extras import import_extra, is_instance
from .._support.fields import field_of, is_complex
from .._support.inputs import (
    as_mode,
    float_array,
    non_negative,
    refuse_tangent_vector,
    require_finite,
    sparse_entries,
)
from .._support.memory import require_memory
from .._support.sparse import is_sparse
from .algebra import frobenius_norm
from .arithmetic import Blocks, matrix_times, sum_of
from .autodiff.backends import as_complex, backend_of, conjugate, evaluate, in_one_backend
from .autodiff.for_autograd import defer_products_to
from .autodiff.forms import (
    NOT_DIFFERENTIABLE,
    FullArray,
    InnerProduct,
    InnerProductUnderRoot,
    InnerProductWithArray,
    LinearForm,
)
from .ranks import as_rank, as_rank_limit
from .storage import TENSOR_FORMAT, part_names, write_archive
from .truncation import in_bases, orthonormal_parts, truncated_parts, within_tolerance

_entries_at: Callable[[Any, Shape], LinearForm]  # set by `read_entries_with`


class TuckerTensor(tuple[Array, ...]):
    """The tensor `core ×₁ U₁ … ×_d U_d`, stored as the tuple `(core, U1, …, Ud)`.

    Tensors of one shape can be added, subtracted and given to `sum`, and a tensor can be
    multiplied or divided by a number. The result is a `TuckerTensor`, which may share arrays with
    its operands. Ranks grow in a sum, and `truncate` brings them down again.

    If any part is complex, all are made so. No factor is conjugated in the product.

    The factors need not be orthonormal. The parts may be arrays of autograd, PyTorch or JAX, as
    inside a cost. That library can then differentiate the arithmetic twice, and likewise `inner`,
    `norm`, `distance`, `mode_product`, `entries` and `to_dense`, which return its arrays.

    Args:
        core: An array of shape `rank`.
        *factors: One matrix of shape `(shape[k], rank[k])` per mode.
    """

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__
    _known_blocks: Sequence[Blocks] | None = None

    def __new__(cls, core: Any, *factors: Any) -> "TuckerTensor":
        if len(factors) == 1 and isinstance(factors[0], tuple | list):
            raise TypeError("Pass each factor as its own argument: TuckerTensor(core, *factors).")
        parts = in_one_backend([core, *factors])
        _require_matching(parts[0], parts[1:])
        return super().__new__(cls, parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self)

    def __repr__(self) -> str:
        return f"TuckerTensor(shape={self.shape}, rank={self.rank})"

    def __add__(self, other: Any) -> "TuckerTensor":
        if isinstance(other, numbers.Real) and other == 0:  # where a sum begins
            return self
        self._require_addable(other)
        parts, blocks = sum_of(self, self._blocks, other, other._blocks)
        return _with_blocks(parts, blocks)

    def __radd__(self, other: Any) -> "TuckerTensor":
        if isinstance(other, Sequence):  # which is being joined with the core and the factors
            return NotImplemented
        return self + other

    def __sub__(self, other: Any) -> "TuckerTensor":
        self._require_addable(other)
        return self + -other

    def __rsub__(self, other: Any) -> "TuckerTensor":
        return -self + other

    def __neg__(self) -> "TuckerTensor":
        return _with_blocks([-self.core, *self.factors], self._blocks)

    def __mul__(self, number: Any) -> "TuckerTensor":
        core, number = _core_and_number(self.core, number)
        return _with_blocks([core * number, *self.factors], self._blocks)

    __rmul__ = __mul__

    def __truediv__(self, number: Any) -> "TuckerTensor":
        core, number = _core_and_number(self.core, number)
        return _with_blocks([core / number, *self.factors], self._blocks)

    @property
    def core(self) -> Array:
        """The core array."""
        return self[0]

    @property
    def factors(self) -> tuple[Array, ...]:
        """The factor matrices, one per mode."""
        return self[1:]

    @property
    def shape(self) -> Shape:
        """The shape of the full tensor."""
        return tuple(factor.shape[0] for factor in self.factors)

    @property
    def rank(self) -> Shape:
        """The shape of the core."""
        return tuple(self.core.shape)

    def to_dense(self) -> Array:
        """Form the full tensor."""
        require_memory(
            np.dtype(field_of(self.core)).itemsize * prod(self.shape),
            f"The full tensor of shape {self.shape}",
            "Read the entries that you need with entries(indices).",
        )
        return evaluate(FullArray(), self)

    def entries(self, indices: Any) -> Array:
        """The entries at `indices`, an `(n, d)` array.

        The full tensor is formed only if it is at most 40 times as large as the result, and that is
        the faster way.
        """
        return evaluate(entries_form(indices, self.shape), self)

    def norm(self) -> float:
        """The Frobenius norm, without forming the full tensor."""
        if backend_of(self):
            return evaluate(InnerProductUnderRoot(), [*self, *self]) ** 0.5
        return frobenius_norm(self)

    def conj(self) -> "TuckerTensor":
        """The complex conjugate."""
        return TuckerTensor(*map(conjugate, self))

    def inner(self, other: Any) -> Any:
        """The Frobenius inner product with a Tucker tensor of any rank, or a full or sparse array.

        This tensor is conjugated, as the first argument of `np.vdot` is. The full tensor is formed
        only if `other` is a full array of autograd, PyTorch or JAX.
        """
        if is_sparse(other):
            self._require_shape_of(other)
            _, indices, values = sparse_entries(other, "The array", allow_complex=True)
            ours, theirs = in_one_backend([self.entries(indices), values])
            return (conjugate(ours) * theirs).sum()
        other = _in_own_backend(other)
        self._require_shape_of(other)
        if isinstance(other, TuckerTensor):
            return evaluate(InnerProduct(), in_one_backend([*self, *other]))[()]
        if not backend_of([other]):
            parts = list(map(as_complex, self)) if is_complex(other) else self
            return evaluate(InnerProductWithArray(other), parts)[()]
        ours, theirs = in_one_backend([self.to_dense(), other])
        return (conjugate(ours) * theirs).sum()

    def distance(self, other: Any) -> float:
        """The Frobenius distance to a Tucker tensor of any rank, or to a full array.

        The tensors are subtracted before anything is squared, so a distance far below the square
        root of the machine precision is still resolved.
        """
        other = _in_own_backend(other)
        self._require_shape_of(other)
        if isinstance(other, TuckerTensor):
            return (self - other).norm()
        ours, theirs = in_one_backend([self.to_dense(), other])
        if backend_of([ours]):
            difference = ours - theirs
            return abs((conjugate(difference) * difference).sum()) ** 0.5
        return norm(ours - theirs)

    def mode_product(self, matrix: Any, mode: int) -> "TuckerTensor":
        """The tensor with each fibre along one mode multiplied by a matrix.

        Only that mode's factor changes, so the rank stays.

        Args:
            matrix: An array, a sparse matrix or a SciPy `LinearOperator`, with `shape[mode]`
                columns. Its number of rows is the new size of the mode.
            mode: The position of the mode. A negative one counts from the last.
        """
        mode = as_mode(mode, self.shape)
        factors, blocks = list(self.factors), list(self._blocks)
        factors[mode] = matrix_times(matrix, factors[mode], mode)
        blocks[mode] = [factors[mode]]
        return _with_blocks([self.core, *factors], blocks)

    def truncate(self, rank: Any = None, *, tolerance: float | None = None) -> "TuckerTensor":
        """The sequentially truncated HOSVD, at a rank or within a relative error.

        It works on the core and the factors alone, in NumPy, and is not differentiable.

        Args:
            rank: One integer per mode, or one for all. Beside a `tolerance` it is an upper limit,
                and it wins where the two conflict.
            tolerance: The error that is allowed, as a share of the tensor's norm.

        Returns:
            A tensor with orthonormal factors, which is a point of the manifold of its field,
                shape and rank.
        """
        if any(getattr(part, "requires_grad", False) for part in self):  # PyTorch would not notice
            raise TypeError(f"{NOT_DIFFERENTIABLE} Outside a cost, detach() the parts.")
        if rank is None and tolerance is None:
            raise ValueError("truncate needs a rank, or a tolerance such as tolerance=1e-12.")
        if tolerance is None:
            return TuckerTensor(*truncated_parts(finite_parts(self), as_rank(rank, self.shape)))
        tolerance = non_negative(tolerance, "tolerance")
        limits = None if rank is None else as_rank_limit(rank, self.shape)
        core, *bases = orthonormal_parts(finite_parts(self))
        return TuckerTensor(*in_bases(within_tolerance(core, tolerance, self.shape, limits), bases))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an `.npz` file at exactly `path`. A failed write leaves an old file whole."""
        write_archive(path, TENSOR_FORMAT, dict(zip(part_names(self.core.ndim), _in_numpy(self))))

    def to_tensorly(self) -> Any:
        """A copy as TensorLy's `TuckerTensor`, in its current backend."""
        tensorly = import_extra("tensorly", "examples")
        core, *factors = (tensorly.tensor(part) for part in _in_numpy(self))
        return tensorly.tucker_tensor.TuckerTensor((core, factors))

    @property
    def _blocks(self) -> Sequence[Blocks]:
        """For each mode, the matrices from which sums have joined its factor. See `sum_of`."""
        return self._known_blocks or [[factor] for factor in self.factors]

    def _require_shape_of(self, other: Any) -> None:
        if (shape := tuple(other.shape)) != self.shape:
            raise ValueError(f"The shapes differ: {self.shape} and {shape}.")

    def _require_addable(self, other: Any) -> None:
        refuse_tangent_vector(other, "Each term of a sum of tensors")
        if not isinstance(other, TuckerTensor):
            raise TypeError(
                "A TuckerTensor can be added only to another TuckerTensor, but the other term is "
                f"of type {type(other).__name__}. Compress a full array with st_hosvd, or expand "
                "the tensor with to_dense()."
            )
        self._require_shape_of(other)


defer_products_to(TuckerTensor)


def _with_blocks(parts: Sequence[Any], blocks: Sequence[Blocks]) -> TuckerTensor:
    """A tensor that knows the blocks of its factors, so that a later sum can find shared ones."""
    tensor = TuckerTensor(*parts)
    tensor._known_blocks = blocks
    return tensor


def _core_and_number(core: Any, number: Any) -> Sequence[Any]:
    """The two in one backend, if the number is single. It may be in an array."""
    if isinstance(number, numbers.Real):
        return core, float(number)
    if isinstance(number, numbers.Complex):
        return core, complex(number)
    is_array = isinstance(number, np.ndarray) or backend_of([number])
    if not is_array or tuple(number.shape) not in [(), (1,)]:
        raise TypeError(
            "A TuckerTensor can be multiplied or divided only by one number, but the other "
            f"operand is of type {type(number).__name__}. Use inner for an inner product, "
            "mode_product for a matrix, and to_dense() to work entry by entry."
        )
    return in_one_backend([core, number])


def read_entries_with(form_at: Callable[[Any, Shape], LinearForm]) -> None:
    """Say how `TuckerTensor.entries` finds its form.

    The fast ways to a list of entries belong to `EntryDesign`, in a layer that this one cannot
    import. So the package hands them down when it is imported.
    """
    global _entries_at
    _entries_at = form_at


def entries_form(indices: Any, shape: Shape) -> LinearForm:
    """The form that reads these entries of a tensor."""
    return _entries_at(indices, shape)


def as_tensor(data: Any) -> TuckerTensor | Array:
    """A user's tensor in NumPy, as a `TuckerTensor` if it has that form, and else as a full array.

    The forms are a `(core, U1, …)` tuple, a `(core, factors)` pair, and the Tucker tensors of
    TensorLy and pyttb.
    """
    tensor = _in_own_backend(data)
    if isinstance(tensor, TuckerTensor):
        return _in_numpy(tensor)
    backend = backend_of([tensor])
    return (
        float_array(backend.as_numpy(tensor), "The tensor", allow_complex=True)
        if backend
        else tensor
    )


def as_tucker(data: Any) -> TuckerTensor:
    """A `TuckerTensor` from any of the forms of `as_tensor`, left in its backend.

    A full array is refused.
    """
    if not isinstance(tensor := _in_own_backend(data), TuckerTensor):
        raise TypeError(
            f"This needs a TuckerTensor, but got an array of shape {tuple(tensor.shape)}. A design "
            "measures a full array with forward()."
        )
    return tensor


def finite_parts(tensor: TuckerTensor) -> TuckerTensor:
    """Return the tensor in NumPy, if it is free of NaN and infinity."""
    tensor = _in_numpy(tensor)
    for part in tensor:
        require_finite(part, "The core and the factors")
    return tensor


def _in_own_backend(data: Any) -> Any:
    """As `as_tensor`, but arrays of autograd, PyTorch and JAX stay so."""
    if isinstance(data, TuckerTensor):
        return data
    refuse_tangent_vector(data, "The argument")
    if hasattr(data, "core") and isinstance(getattr(data, "factors", None), tuple | list):
        return TuckerTensor(data.core, *data.factors)  # TensorLy's
    if is_instance(data, "pyttb.ttensor"):  # whose core may be sparse
        return TuckerTensor(data.core.full(), *data.factor_matrices)
    is_listed = isinstance(data, tuple | list) and not hasattr(data, "to_dense")  # as a train has
    if is_listed and (parts := _tucker_parts(data)):
        return TuckerTensor(*parts)
    return data if backend_of([data]) else float_array(data, "The tensor", allow_complex=True)


def _in_numpy(tensor: TuckerTensor) -> TuckerTensor:
    backend = backend_of(tensor)
    return TuckerTensor(*map(backend.as_numpy, tensor)) if backend else tensor


def _tucker_parts(data: Sequence[Any]) -> list[Any] | None:
    """The core and the factors that a sequence holds, or `None` if it holds an array's slices.

    Slices all have one shape, and a core and its factors seldom do. Where they do, the types
    decide: a point is a tuple of arrays, and TensorLy's pair is an array and a list.
    """
    if len(data) < 2:
        return None
    core, *rest = data
    shape = _nested_shape(core)
    is_array = isinstance(core, np.ndarray) or backend_of([core]) is not None
    are_alike = all(_nested_shape(part) == shape for part in rest)
    is_pair = len(rest) == 1 and isinstance(rest[0], tuple | list)
    if is_pair and len(_nested_shape(rest[0])) == 3:  # the second item is a list of matrices
        could_be_slices = are_alike and not is_array
        return None if could_be_slices else [core, *rest[0]]
    if not are_alike:
        return list(data) if len(shape) >= 2 else None
    are_three_squares = len(rest) == len(shape) == 2 and shape[0] == shape[1]
    is_point = are_three_squares and is_array and isinstance(data, tuple)
    return list(data) if is_point else None


def _nested_shape(data: Any) -> Shape:
    """The shape that the first items suggest, also where the rest are ragged."""
    if isinstance(data, tuple | list):
        return (len(data), *(_nested_shape(data[0]) if data else ()))
    return tuple(data.shape if backend_of([data]) else np.shape(data))


def _require_matching(core: Array, factors: Sequence[Array]) -> None:
    if core.ndim < 2 or len(factors) != core.ndim:
        raise ValueError(
            "A Tucker tensor needs a core with at least 2 modes and one factor per mode, but the "
            f"core has shape {core.shape} and there are {len(factors)} factors."
        )
    for mode, factor in enumerate(factors):
        if factor.ndim != 2 or factor.shape[1] != core.shape[mode] or 0 in factor.shape:
            raise ValueError(
                f"The factor of mode {mode} has shape {factor.shape}, but a core of shape "
                f"{core.shape} needs a non-empty matrix with {core.shape[mode]} columns."
            )
