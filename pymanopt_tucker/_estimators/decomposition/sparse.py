"""Plain least squares on a sparse array, in time and memory that follow its stored entries.

Slices that hold nothing get zero rows in the factors, so only the block of the other slices is
decomposed. If that block is small or well filled, it is made dense. Otherwise Gauss-Newton runs on
the list of its entries, from the start of `sparse_start.py`.
"""

from math import prod
from typing import Any

import numpy as np

from ..._designs.entries.design import EntryDesign
from ..._designs.identity import IdentityDesign
from ..._manifolds.fixed_rank import require_step_memory
from ..._manifolds.tucker_frame import TuckerFrame
from ..._problems.objective import Objective
from ..._solver.stopping import Stop
from ..._support.arrays import Array, Shape, norm
from ..._support.inputs import require_workable
from ..._support.sparse import Entries
from ..._tensors.hosvd import truncate
from ..._tensors.ranks import feasible_rank
from ..._tensors.tucker import TuckerTensor
from ..accuracy import Accuracy
from ..result import Estimate
from ..solvers.sparse_model import SparseSVDModel
from .full import decompose_full, estimate_of, run_from
from .sparse_start import SMALL, projection_on, singular_vectors, start_within
from .spectra import with_zero_slices

_DENSE = 8  # entries per stored one, up to which a block takes about the memory of their list


def decompose_sparse(
    stored: Entries,
    rank: Shape | None,
    ridge: float,
    tolerance: float | None,
    initial: TuckerTensor | None,
    rng: Any,
) -> Estimate:
    """The estimate for an array that is zero but for the `stored` entries.

    The other arguments are those of `decompose_full`. A given rank may exceed what the occupied
    block can have, and the tensor is then padded to it.
    """
    shape, size = stored.shape, norm(stored.values)
    require_step_memory(shape, rank or (1,) * len(shape))
    require_workable(size, "The norm of the array")
    places, block = _occupied_block(stored)
    block_rank = rank and feasible_rank(rank, block.shape)
    if initial:
        core, *factors = initial
        initial = TuckerTensor(core, *(factor[at] for factor, at in zip(factors, places)))
    if prod(block.shape) <= max(SMALL, _DENSE * len(block.values)):
        found = _of_dense_block(block, block_rank, ridge, tolerance, initial, rng)
        tensor, error, stop = found.tensor, found.error, found.stop
    else:
        tensor, error, stop = _of_sparse_block(block, block_rank, ridge, tolerance, initial)

    tensor = with_zero_slices(tensor, places, shape)
    if rank not in (None, tensor.rank):
        tensor = truncate(tensor, rank)
    accuracy = Accuracy.of_sparse_array(error * size, stored.values, prod(shape))
    is_warm = bool(initial and rank)
    return estimate_of(
        tensor, stop, accuracy, prod(shape), ridge, is_warm=is_warm, absent_is_zero=True
    )


def _occupied_block(stored: Entries) -> tuple[list[Array], Entries]:
    """For each mode the slices that have a nonzero entry, and the block of those slices.

    An array of zeros keeps its first slices, so that the block is not empty.
    """
    nonzero, places, columns = stored.values != 0, [], []
    for column, size in zip(stored.indices, stored.shape):
        is_used = np.bincount(column[nonzero], minlength=size) > 0
        is_used[0] |= not is_used.any()
        places.append(np.flatnonzero(is_used))
        columns.append((is_used.cumsum() - 1)[column[nonzero]])
    return places, Entries(tuple(map(len, places)), tuple(columns), stored.values[nonzero])


def _of_dense_block(
    block: Entries,
    rank: Shape | None,
    ridge: float,
    tolerance: float | None,
    initial: TuckerTensor | None,
    rng: Any,
) -> Estimate:
    array = np.zeros(block.shape)
    array[block.indices] = block.values
    objective = Objective.checked(IdentityDesign(block.shape), array, "squared", None)
    return decompose_full(objective, rank, ridge, tolerance, initial, np.random.default_rng(rng))


def _of_sparse_block(
    block: Entries,
    rank: Shape | None,
    ridge: float,
    tolerance: float | None,
    initial: TuckerTensor | None,
) -> tuple[TuckerTensor, float, Stop]:
    """Decompose a block from the list of its entries, without ever forming it.

    Returns:
        The tensor, its relative error, and why the run ended.
    """
    if rank is None and tolerance is None:
        raise ValueError(
            "Give a rank or a tolerance. The automatic rank is the one that stands out from noise "
            "in every entry, and most entries of this sparse array are exactly zero."
        )
    design = EntryDesign(block.indices, block.shape)
    objective = Objective.checked(design, block.values, "squared", None)

    def start() -> SparseSVDModel:
        if rank is None:
            assert tolerance is not None
            return start_within(objective, tolerance)
        factors = truncate(initial, rank).factors if initial else singular_vectors(objective, rank)
        return projection_on(objective, factors)

    with objective.operator.threads():
        (core, *factors), stop, _ = run_from(start, block.shape, rank)
        tensor = TuckerTensor(core / (1 + ridge), *factors)  # all that a ridge changes
        return tensor, SparseSVDModel(objective, TuckerFrame(tensor)).error, stop
