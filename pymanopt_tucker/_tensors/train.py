"""A tensor stored as a train of cores, whose size grows only linearly with the order."""

import numbers
import os
from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np

from .._support.arrays import EPSILON, Array, Shape, norm
from .._support.fields import field_of
from .._support.inputs import (
    as_shape,
    finite_array,
    float_array,
    non_negative,
    refuse_tangent_vector,
    require_finite,
    require_real,
    sparse_entries,
)
from .._support.memory import require_memory
from .._support.sparse import is_sparse
from .autodiff import for_autograd
from .autodiff.backends import backend_of, evaluate, in_one_backend
from .autodiff.forms import NOT_DIFFERENTIABLE
from .autodiff.train_forms import FullTrain, TrainInnerProduct
from .storage import TRAIN_FORMAT, core_names, write_archive
from .train_algebra import (
    RankRule,
    at_most,
    inner_product,
    padded,
    rank_of,
    rounded,
    shape_of,
    split_array,
    train_norm,
    within,
)
from .train_ranks import as_train_rank, as_train_rank_limit, feasible_train_rank
from .tucker import entries_form

_COPIES_IN_AN_SVD = 3  # of the array, that its TT-SVD holds at once


class TensorTrain(tuple[Array, ...]):
    """The tensor with the entries `G1[:, i1, :] @ … @ Gd[:, id, :]`, stored as `(G1, …, Gd)`.

    Trains of one shape can be added, subtracted and given to `sum`, and a train can be multiplied
    or divided by a number. The result may share arrays with its operands. Ranks add up in a sum,
    and `truncate` brings them down again.

    The cores may be arrays of autograd, as inside a cost. It can then differentiate the arithmetic
    twice, and likewise `inner`, `norm`, `distance`, `entries` and `to_dense`.

    Args:
        *cores: One real array of shape `(r[k - 1], shape[k], r[k])` per mode. The first begins
            with a size of 1, and the last ends with one.
    """

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__

    def __new__(cls, *cores: Any) -> "TensorTrain":
        if len(cores) == 1 and isinstance(cores[0], tuple | list):
            raise TypeError("Pass each core as its own argument: TensorTrain(*cores).")
        if backend_of(cores):
            arrays = in_one_backend(cores)
            require_real(np.dtype(field_of(*arrays)), "A core")
        else:
            arrays = [float_array(core, "A core") for core in cores]
        _require_chain([tuple(core.shape) for core in arrays])
        return super().__new__(cls, arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self)

    def __repr__(self) -> str:
        return f"TensorTrain(shape={self.shape}, rank={self.rank})"

    def __add__(self, other: Any) -> "TensorTrain":
        if isinstance(other, numbers.Real) and other == 0:  # where a sum begins
            return self
        self._require_addable(other)
        cores = in_one_backend([*self, *other])
        return TensorTrain(*_sum_of(cores[: len(self)], cores[len(self) :]))

    def __radd__(self, other: Any) -> "TensorTrain":
        if isinstance(other, Sequence):  # which is being joined with the cores
            return NotImplemented
        return self + other

    def __sub__(self, other: Any) -> "TensorTrain":
        self._require_addable(other)
        return self + -other

    def __rsub__(self, other: Any) -> "TensorTrain":
        return -self + other

    def __neg__(self) -> "TensorTrain":
        return TensorTrain(*self[:-1], -self[-1])

    def __mul__(self, number: Any) -> "TensorTrain":
        core, number = _core_and_number(self[-1], number)
        return TensorTrain(*self[:-1], core * number)

    __rmul__ = __mul__

    def __truediv__(self, number: Any) -> "TensorTrain":
        core, number = _core_and_number(self[-1], number)
        return TensorTrain(*self[:-1], core / number)

    @property
    def shape(self) -> Shape:
        """The shape of the full tensor."""
        return shape_of(self)

    @property
    def rank(self) -> Shape:
        """The d − 1 sizes that neighbouring cores share."""
        return rank_of(self)

    def to_dense(self) -> Array:
        """Form the full tensor."""
        require_memory(
            8 * prod(self.shape),
            f"The full tensor of shape {self.shape}",
            "Read the entries that you need with entries(indices).",
        )
        return evaluate(FullTrain(), self)

    def entries(self, indices: Any) -> Array:
        """The entries at `indices`, an `(n, d)` array, without forming the full tensor."""
        return evaluate(entries_form(indices, self.shape).on_trains, self)

    def norm(self) -> float:
        """The Frobenius norm, without forming the full tensor."""
        return self.inner(self) ** 0.5 if backend_of(self) else train_norm(self)

    def inner(self, other: Any) -> float:
        """The Frobenius inner product with a train of any rank, or a full or sparse array.

        The full tensor is formed only if `other` is a full array.
        """
        if is_sparse(other):
            self._require_shape_of(other)
            _, indices, values = sparse_entries(other, "The array")
            ours, theirs = in_one_backend([self.entries(indices), values])
            return (ours * theirs).sum()
        other = train_or_array(other)
        self._require_shape_of(other)
        if not isinstance(other, TensorTrain):
            ours, theirs = in_one_backend([self.to_dense(), other])
            return (ours * theirs).sum()
        if backend_of([*self, *other]):
            return evaluate(TrainInnerProduct(), in_one_backend([*self, *other]))[()]
        return inner_product(self, other)

    def distance(self, other: Any) -> float:
        """The Frobenius distance to a train of any rank, or to a full array.

        The tensors are subtracted before anything is squared, so a distance far below the square
        root of the machine precision is still resolved.
        """
        other = train_or_array(other)
        self._require_shape_of(other)
        if isinstance(other, TensorTrain):
            return (self - other).norm()
        ours, theirs = in_one_backend([self.to_dense(), other])
        return ((ours - theirs) ** 2).sum() ** 0.5 if backend_of([ours]) else norm(ours - theirs)

    def truncate(self, rank: Any = None, *, tolerance: float | None = None) -> "TensorTrain":
        """The TT-SVD, computed on the cores alone. It is not differentiable.

        The arguments and the result are those of `tt_svd`.
        """
        return _compressed(partial(rounded, finite_train(self)), self.shape, rank, tolerance)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an `.npz` file at exactly `path`. A failed write leaves an old file whole."""
        write_archive(path, TRAIN_FORMAT, dict(zip(core_names(len(self)), _in_numpy(self))))

    def _require_shape_of(self, other: Any) -> None:
        if (shape := tuple(other.shape)) != self.shape:
            raise ValueError(f"The shapes differ: {self.shape} and {shape}.")

    def _require_addable(self, other: Any) -> None:
        refuse_tangent_vector(other, "Each term of a sum of tensors")
        if not isinstance(other, TensorTrain):
            raise TypeError(
                "A TensorTrain can be added only to another TensorTrain, but the other term is of "
                f"type {type(other).__name__}. Compress a full array with tt_svd, or expand the "
                "train with to_dense()."
            )
        self._require_shape_of(other)


for_autograd.defer_products_to(TensorTrain)


def tt_svd(array: Any, rank: Any = None, *, tolerance: float | None = None) -> TensorTrain:
    """The train of a full array, at a rank or within a relative error (Oseledets, 2011).

    At a given rank, its error is at most √(d − 1) times the least possible.

    Args:
        array: A real array with at least 2 modes.
        rank: The d − 1 inner ranks, or one for all, which is lowered near the ends where it must
            be. Beside a `tolerance` it is an upper limit, and it wins where the two conflict.
        tolerance: The error that is allowed, as a share of the tensor's norm.

    Returns:
        A point of the `FixedRankTensorTrain` of its shape and rank.
    """
    array = finite_array(array, "The array")
    shape = as_shape(array.shape)
    work = f"The TT-SVD of an array of shape {shape}"
    require_memory(_COPIES_IN_AN_SVD * array.nbytes, work, "Fit a sample of its entries.")
    return _compressed(partial(split_array, array), shape, rank, tolerance)


def train_or_array(data: Any) -> Any:
    """Return a user's tensor as a `TensorTrain` if it is a sequence of cores, or else as an array.

    A list or tuple of arrays with three axes each is read as cores, never as the slices of a full
    array with four.
    """
    if isinstance(data, TensorTrain):
        return data
    refuse_tangent_vector(data, "The argument")
    if isinstance(data, tuple | list) and all(getattr(part, "ndim", 0) == 3 for part in data):
        return TensorTrain(*data)
    return data if backend_of([data]) else float_array(data, "The tensor")


def finite_train(train: TensorTrain) -> TensorTrain:
    """Return the train in NumPy, if it is free of NaN and infinity."""
    if any(getattr(core, "requires_grad", False) for core in train):  # PyTorch would not notice
        raise TypeError(f"{NOT_DIFFERENTIABLE} Outside a cost, detach() the cores.")
    train = _in_numpy(train)
    for mode, core in enumerate(train):
        require_finite(core, f"The core of mode {mode}")
    return train


def _compressed(
    svd: Callable[[RankRule], list[Array]], shape: Shape, rank: Any, tolerance: Any
) -> TensorTrain:
    """Return the result of a TT-SVD under the rule that a user's rank and tolerance ask for."""
    if rank is None and tolerance is None:
        raise ValueError("This needs a rank, or a tolerance such as tolerance=1e-12.")
    if tolerance is None:
        ranks = as_train_rank(rank, shape)
        return TensorTrain(*padded(svd(at_most(ranks)), ranks, EPSILON**0.5))
    limit = as_train_rank_limit(np.iinfo(int).max if rank is None else rank, shape)
    cores = svd(within(non_negative(tolerance, "tolerance"), limit))
    # A cut at one bond can leave the bond before it with more than any tensor has.
    feasible = feasible_train_rank(rank_of(cores), shape)
    return TensorTrain(
        *(cores if feasible == rank_of(cores) else rounded(cores, at_most(feasible)))
    )


def _sum_of(ours: Sequence[Any], theirs: Sequence[Any]) -> list[Any]:
    """Return the cores of a sum in any backend: those of its terms, on a block diagonal."""
    library = backend_of(ours) or for_autograd  # whose functions take NumPy's arrays too
    join = library.concatenate
    sizes = (
        (len(a) + len(b)) * a.shape[1] * (a.shape[2] + b.shape[2]) for a, b in zip(ours, theirs)
    )
    advice = "Ranks add up in a sum: call truncate() on the terms, or after each addition."
    require_memory(8 * sum(sizes), "This sum of trains", advice)

    def diagonal(a: Any, b: Any) -> Any:
        above = library.adopt(np.zeros((*a.shape[:2], b.shape[2])))
        below = library.adopt(np.zeros((*b.shape[:2], a.shape[2])))
        return join([join([a, above], 2), join([below, b], 2)], 0)

    inner = map(diagonal, ours[1:-1], theirs[1:-1])
    return [join([ours[0], theirs[0]], 2), *inner, join([ours[-1], theirs[-1]], 0)]


def _core_and_number(core: Any, number: Any) -> Sequence[Any]:
    """Return the two in one backend, if the number is real and single. It may be in an array."""
    if isinstance(number, numbers.Real):
        return core, float(number)
    is_array = isinstance(number, np.ndarray) or backend_of([number])
    if not is_array or tuple(number.shape) not in [(), (1,)]:
        raise TypeError(
            "A TensorTrain can be multiplied or divided only by one real number, but the other "
            f"operand is of type {type(number).__name__}. Use inner for an inner product."
        )
    return in_one_backend([core, number])


def _in_numpy(train: TensorTrain) -> TensorTrain:
    backend = backend_of(train)
    return TensorTrain(*map(backend.as_numpy, train)) if backend else train


def _require_chain(shapes: list[Shape]) -> None:
    """Refuse cores whose slices, multiplied in turn, would not give a number."""
    if len(shapes) < 2:
        raise ValueError(f"A train needs at least 2 cores, but has {len(shapes)}.")
    for mode, shape in enumerate(shapes):
        if len(shape) != 3 or 0 in shape:
            raise ValueError(
                f"A core must be a non-empty array with 3 axes, but core {mode} has shape {shape}."
            )
        if mode and shapes[mode - 1][2] != shape[0]:
            raise ValueError(
                f"The cores do not chain: core {mode - 1} has shape {shapes[mode - 1]}, so core "
                f"{mode} must begin with {shapes[mode - 1][2]}, but has shape {shape}."
            )
    if shapes[0][0] != 1 or shapes[-1][2] != 1:
        raise ValueError(
            "The first core must begin with a size of 1 and the last must end with one, but their "
            f"shapes are {shapes[0]} and {shapes[-1]}."
        )
