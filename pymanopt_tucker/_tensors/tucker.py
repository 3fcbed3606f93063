"""A tensor stored as a core and one factor per mode."""

import os
from collections.abc import Sequence
from math import prod
from typing import Any, NoReturn

import autograd.numpy as anp
import numpy as np
from autograd.tracer import isbox

from .._support.arrays import Array, Shape, norm
from .._support.extras import import_extra
from .._support.indices import index_columns
from .._support.inputs import float_array
from .._support.memory import require_memory
from .algebra import mode_products
from .storage import read_arrays, write_arrays

_VALUES_PER_CHUNK = 2**18


class TuckerTensor(tuple[Array, ...]):
    """The tensor `core ×₁ U₁ … ×_d U_d`, stored as the tuple `(core, U1, …, Ud)`.

    The factors need not be orthonormal. Inside a cost, autograd can differentiate `to_dense`,
    `entries` and `norm` twice.

    Args:
        core: An array of shape `rank`.
        *factors: One matrix of shape `(shape[k], rank[k])` per mode.
    """

    __slots__ = ()

    def __new__(cls, core: Any, *factors: Any) -> "TuckerTensor":
        if len(factors) == 1 and isinstance(factors[0], tuple | list):
            raise TypeError("Pass each factor as its own argument: TuckerTensor(core, *factors).")
        core, *matrices = (
            part if isbox(part) else float_array(part, "A core or factor")
            for part in (core, *factors)
        )
        _require_matching(core, matrices)
        return super().__new__(cls, (core, *matrices))

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self)

    def __repr__(self) -> str:
        return f"TuckerTensor(shape={self.shape}, rank={self.rank})"

    def _refuse_arithmetic(self, other: Any) -> NoReturn:
        raise TypeError("A TuckerTensor has no arithmetic: scale its core, or use to_dense().")

    __add__ = __mul__ = __rmul__ = _refuse_arithmetic  # a tuple would be joined or repeated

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
        return self.core.shape

    def to_dense(self) -> Array:
        """Form the full tensor."""
        require_memory(
            8 * prod(self.shape),
            f"The full tensor of shape {self.shape}",
            "Read the entries that you need with entries(indices).",
        )
        if any(map(isbox, self)):
            return _differentiable_products(self.core, self.factors)
        return mode_products(self.core, self.factors)

    def entries(self, indices: Any) -> Array:
        """The entries at `indices`, an `(n, d)` array, without forming the full tensor."""
        columns = index_columns(indices, self.shape)
        step = max(256, _VALUES_PER_CHUNK * self.rank[0] // self.core.size)
        starts = range(0, max(columns.shape[1], 1), step)
        return anp.concatenate([self._entries(columns[:, at : at + step]) for at in starts])

    def _entries(self, columns: Array) -> Array:
        first, *others = (factor[column] for factor, column in zip(self.factors, columns))
        partial = anp.dot(first, anp.reshape(self.core, (self.rank[0], -1)))
        for rows in others:
            partial = anp.reshape(partial, (*rows.shape, partial.shape[1] // rows.shape[1]))
            partial = anp.einsum("nab,na->nb", partial, rows)
        return partial[:, 0]

    def norm(self) -> float:
        """The Frobenius norm, without forming the full tensor."""
        if any(map(isbox, self)):  # autograd has no derivative of QR
            grams = [anp.dot(factor.T, factor) for factor in self.factors]
            return anp.sqrt(anp.sum(self.core * _differentiable_products(self.core, grams)))
        return norm(mode_products(self.core, [_triangle(u) for u in self.factors]))

    def distance(self, other: Any) -> float:
        """The Frobenius distance to a Tucker tensor of any rank, or to a full array.

        Both tensors are written in one orthonormal basis and subtracted, so a distance far
        below the square root of the machine precision is still resolved.
        """
        other = as_tensor(other)
        if other.shape != self.shape:
            raise ValueError(f"The shapes differ: {self.shape} and {other.shape}.")
        if not isinstance(other, TuckerTensor):
            return norm(self.to_dense() - other)
        joint = [_triangle(np.hstack(pair)) for pair in zip(self.factors, other.factors)]
        ours = mode_products(self.core, [r[:, :size] for r, size in zip(joint, self.rank)])
        theirs = mode_products(other.core, [r[:, size:] for r, size in zip(joint, self.rank)])
        return norm(ours - theirs)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an `.npz` file at exactly `path`. A failed write leaves an old file whole."""
        write_arrays(path, self)

    def to_tensorly(self) -> Any:
        """A copy as TensorLy's `TuckerTensor`, in its current backend."""
        tensorly = import_extra("tensorly", "examples")
        core, *factors = (tensorly.tensor(part) for part in self)
        return tensorly.tucker_tensor.TuckerTensor((core, factors))


def load(path: str | os.PathLike[str]) -> TuckerTensor:
    """Read what `TuckerTensor.save` wrote. Nothing is ever unpickled.

    Raises:
        ValueError: If the file is truncated, foreign, inconsistent or of a newer format.
        MemoryError: If its arrays do not fit in memory.
    """
    arrays = read_arrays(path)
    try:
        return TuckerTensor(*arrays)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(path)} is inconsistent. {error}") from None


def as_tensor(data: Any) -> TuckerTensor | Array:
    """A Tucker tensor from `(core, U1, …)` or `(core, factors)`; from anything else, an array."""
    if isinstance(data, TuckerTensor):
        return data
    if hasattr(data, "core") and isinstance(getattr(data, "factors", None), tuple | list):
        return TuckerTensor(data.core, *data.factors)  # TensorLy's
    parts = _tucker_parts(data) if isinstance(data, tuple | list) and len(data) >= 2 else None
    return TuckerTensor(*parts) if parts else float_array(data, "The tensor")


def _tucker_parts(data: Sequence[Any]) -> list[Any] | None:
    """The core and the factors, unless the items are the slices of one array."""
    core, *rest = data
    shape, is_array = _nested_shape(core), isinstance(core, np.ndarray)
    alike = all(_nested_shape(part) == shape for part in rest)
    if len(rest) == 1 and isinstance(rest[0], tuple | list) and len(_nested_shape(rest[0])) == 3:
        return [core, *rest[0]] if is_array or not alike else None
    if not alike:
        return list(data) if len(shape) >= 2 else None
    # Three square matrices could be either. A tuple of arrays is how a point is held.
    square = len(rest) == len(shape) == 2 and shape[0] == shape[1]
    return list(data) if square and is_array and isinstance(data, tuple) else None


def _nested_shape(data: Any) -> Shape:
    """The shape that the first items suggest, also where the rest are ragged."""
    if isinstance(data, tuple | list):
        return (len(data), *(_nested_shape(data[0]) if data else ()))
    return np.shape(data)


def scaled(tensor: TuckerTensor, scale: float) -> TuckerTensor:
    return TuckerTensor(scale * tensor.core, *tensor.factors)


def _triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _differentiable_products(tensor: Array, matrices: Sequence[Array]) -> Array:
    for matrix in matrices:
        tensor = anp.tensordot(tensor, matrix, (0, 1))
    return tensor


def _require_matching(core: Array, factors: Sequence[Array]) -> None:
    if core.ndim < 2 or len(factors) != core.ndim:
        raise ValueError(
            "A Tucker tensor needs a core with at least 2 modes and one factor per mode, but the "
            f"core has shape {core.shape} and there are {len(factors)} factors."
        )
    for mode, factor in enumerate(factors):
        if factor.ndim != 2 or factor.shape[1] != core.shape[mode] or factor.size == 0:
            raise ValueError(
                f"The factor of mode {mode} has shape {factor.shape}, but a core of shape "
                f"{core.shape} needs a non-empty matrix with {core.shape[mode]} columns."
            )
