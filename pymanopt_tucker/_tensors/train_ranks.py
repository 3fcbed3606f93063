"""Which ranks of a tensor train exist, and how many parameters they have.

A train of d modes has d − 1 *bonds*, one between each two cores, and a rank at each bond.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._support.arrays import Shape
from .._support.inputs import whole_numbers


def as_train_rank(rank: Any, shape: Shape) -> Shape:
    """Return a user's rank as one integer per bond, if some tensor of this shape has it.

    One integer stands for every bond, and is lowered near the ends where it must be.
    """
    ranks = as_train_rank_limit(rank, shape)
    nearest = feasible_train_rank(ranks, shape)
    if np.iterable(rank) and ranks != nearest:
        raise ValueError(
            f"No train of shape {shape} has rank {ranks}: a rank cannot exceed its neighbour times "
            f"the size of the mode between them. The nearest is {nearest}."
        )
    return nearest


def as_train_rank_limit(rank: Any, shape: Shape) -> Shape:
    """Return an upper limit on the rank as one integer per bond. It may exceed what exists."""
    if isinstance(rank, str | Mapping):
        raise ValueError(f"rank must be an integer, or a sequence of them, but is {rank!r}.")
    bonds = len(shape) - 1
    ranks = whole_numbers(rank, "rank") * (1 if np.iterable(rank) else bonds)
    if len(ranks) != bonds:
        raise ValueError(
            f"A train of {len(shape)} modes has {bonds} ranks, one between each two cores, but the "
            f"rank {ranks} has {len(ranks)}. Leave out the ones at the two ends."
        )
    if min(ranks) < 1:
        raise ValueError(f"Each rank must be at least 1, but the rank is {ranks}.")
    return ranks


def feasible_train_rank(rank: Sequence[int], shape: Shape) -> Shape:
    """Return the largest rank that exists and is no larger than `rank` at any bond."""
    ranks = [1, *rank, 1]
    for k in range(1, len(shape)):
        ranks[k] = min(ranks[k], ranks[k - 1] * shape[k - 1])
    for k in reversed(range(1, len(shape))):
        ranks[k] = min(ranks[k], shape[k] * ranks[k + 1])
    return tuple(ranks[1:-1])


def core_shapes(shape: Shape, rank: Shape) -> list[Shape]:
    """Return the shape of each core."""
    return list(zip((1, *rank), shape, (*rank, 1)))


def train_dimension(shape: Shape, rank: Shape) -> int:
    """Return the number of entries in the cores, less a change of basis at each bond."""
    entries = sum(left * size * right for left, size, right in core_shapes(shape, rank))
    return entries - sum(value**2 for value in rank)
