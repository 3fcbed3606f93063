"""Which Tucker ranks exist, and how many parameters they have."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from .._support.arrays import Shape
from .._support.inputs import whole_numbers


def as_rank(rank: Any, shape: Shape) -> Shape:
    """A user's rank as one integer per mode, if some tensor of this shape has it.

    One integer stands for every mode, and `None` in a sequence for the highest rank of that mode.
    An unfolding of the core must have full row rank, so no rank may exceed the product of the
    others.
    """
    ranks = _one_per_mode(rank, shape)
    for mode, (value, size) in enumerate(zip(ranks, shape)):
        if not 1 <= value <= size:
            raise ValueError(
                f"The rank of mode {mode} must be between 1 and its size {size}, but is {value}."
            )
    for mode, value in enumerate(ranks):
        others = prod(ranks) // value
        if value > others:
            raise ValueError(
                f"No tensor has rank {ranks}: the rank {value} of mode {mode} exceeds {others}, "
                f"the product of the other ranks. The nearest is {feasible_rank(ranks, shape)}."
            )
    return ranks


def as_rank_limit(rank: Any, shape: Shape) -> Shape:
    """An upper limit on the rank, in the forms of `as_rank`, which may exceed the shape."""
    limits = _one_per_mode(rank, shape)
    if min(limits) < 1:
        raise ValueError(f"The rank of each mode must be at least 1, but the rank is {limits}.")
    return limits


def _one_per_mode(rank: Any, shape: Shape) -> Shape:
    """The rank as integers, with each `None` as high as its size and the other modes allow."""
    if isinstance(rank, str | Mapping):
        raise ValueError(f"rank must be an integer, or one integer per mode, but is {rank!r}.")
    if not np.iterable(rank):
        return whole_numbers(rank, "rank") * len(shape)
    rank = tuple(rank.tolist() if isinstance(rank, np.ndarray) else rank)
    if len(rank) != len(shape):
        raise ValueError(
            f"The shape {shape} has {len(shape)} modes, but the rank {rank} has {len(rank)}."
        )
    ranks = whole_numbers([size if r is None else r for r, size in zip(rank, shape)], "rank")
    highest = feasible_rank(ranks, shape)
    return tuple(most if r is None else value for r, value, most in zip(rank, ranks, highest))


def feasible_rank(rank: Sequence[int], shape: Shape) -> Shape:
    """The largest valid rank that is no larger than `rank`, and at least 1, in every mode."""
    ranks = [max(1, min(int(value), size)) for value, size in zip(rank, shape)]
    return tuple(min(value, prod(ranks) // value) for value in ranks)


def degrees_of_freedom(shape: Shape, rank: Shape) -> int:
    """The dimension of the set of tensors with this shape and rank."""
    return prod(rank) + sum(value * (size - value) for size, value in zip(shape, rank))
