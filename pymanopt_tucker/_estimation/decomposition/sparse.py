"""The estimate for a sparse array whose other entries are zeros."""

from math import prod
from typing import Any

import numpy as np

from ..._designs.identity import IdentityDesign
from ..._manifold.fixed_rank import require_step_memory
from ..._manifold.frame import Frame
from ..._problems.losses import SquaredLoss
from ..._problems.objective import Objective
from ..._problems.penalties import Ridge
from ..._solver.stopping import Stop
from ..._support.arrays import Array, Shape, norm
from ..._support.blas import serial_blas
from ..._support.inputs import require_workable
from ..._support.sparse import Entries
from ..._tensors.hosvd import truncate
from ..._tensors.ranks import feasible_rank
from ..._tensors.tucker import TuckerTensor, scaled
from ..accuracy import Accuracy
from ..extension.row_priors import row_priors
from ..result import INTERRUPTED, Estimate
from .full import decompose_full
from .sparse_run import SMALL, SparseDecomposition

_DENSE = 8  # entries per stored one, up to which a block takes about the memory of their list


def decompose_sparse(
    stored: Entries,
    rank: Shape | None,
    ridge: float,
    tolerance: float | None,
    initial: TuckerTensor | None,
    rng: Any,
) -> Estimate:
    """Decompose the block of the slices that hold anything. The other factor rows are zero."""
    shape, size = stored.shape, norm(stored.values)
    require_step_memory(shape, rank or (1,) * len(shape))
    require_workable(size, "The norm of the array")
    places, block = _occupied(stored)
    inner_rank = rank and feasible_rank(rank, block.shape)
    if initial:
        core, *factors = initial
        initial = TuckerTensor(core, *(u[at] for u, at in zip(factors, places)))
    if prod(block.shape) <= max(SMALL, _DENSE * len(block.values)):
        tensor, error, stop = _of_dense_block(block, inner_rank, rng, tolerance, initial)
    else:
        tensor, error, stop = _of_sparse_block(block, inner_rank, tolerance, initial)

    # A ridge only shrinks the projection, which is orthogonal to what it leaves.
    residual = float(np.hypot(error * size, norm(tensor.core) * ridge / (1 + ridge)))
    accuracy = Accuracy(residual, size, 0.0).among_zeros(float(stored.values.sum()), prod(shape))
    tensor = _spread_out(scaled(tensor, 1 / (1 + ridge)), places, shape)
    tensor = tensor if rank in (None, tensor.rank) else truncate(tensor, rank)
    return Estimate(
        tensor=tensor,
        standard=tensor,
        priors=row_priors(tensor, Ridge(ridge).at(Frame(tensor))),
        loss=SquaredLoss(),
        stop=stop,
        count=prod(shape),
        error=accuracy.error,
        explained_variance=accuracy.explained_variance,
        dispersion=residual**2 / prod(shape),
        ridge=ridge,
        is_warm=bool(initial and rank),
        absent_is_zero=True,
    )


def _occupied(stored: Entries) -> tuple[list[Array], Entries]:
    """For each mode the slices with a nonzero entry, or else the first, and the block of those."""
    nonzero, places, columns = stored.values != 0, [], []
    for column, size in zip(stored.indices, stored.shape):
        is_used = np.bincount(column := column[nonzero], minlength=size) > 0
        is_used[0] |= not len(column)
        places.append(np.flatnonzero(is_used))
        columns.append((is_used.cumsum() - 1)[column])
    return places, Entries(tuple(map(len, places)), tuple(columns), stored.values[nonzero])


def _spread_out(tensor: TuckerTensor, places: list[Array], shape: Shape) -> TuckerTensor:
    factors = [np.zeros(sizes) for sizes in zip(shape, tensor.rank)]
    for factor, at, rows in zip(factors, places, tensor.factors):
        factor[at] = rows
    return TuckerTensor(tensor.core, *factors)


def _of_dense_block(
    block: Entries,
    rank: Shape | None,
    rng: Any,
    tolerance: float | None,
    initial: TuckerTensor | None,
) -> tuple[TuckerTensor, float, Stop]:
    array = np.zeros(block.shape)
    array[block.indices] = block.values
    objective = Objective.checked(IdentityDesign(block.shape), array, "squared", None)
    found = decompose_full(objective, rank, 0.0, tolerance, initial, np.random.default_rng(rng))
    return found.tensor, found.error, found.stop


def _of_sparse_block(
    block: Entries, rank: Shape | None, tolerance: float | None, initial: TuckerTensor | None
) -> tuple[TuckerTensor, float, Stop]:
    if rank is None and tolerance is None:
        raise ValueError(
            "Give a rank or a tolerance. The automatic rank is the one that stands out from noise "
            "in every entry, and most entries of this sparse array are exactly zero."
        )
    with serial_blas():
        run = SparseDecomposition(block)
        try:
            if tolerance is not None:
                run.start_within(tolerance)
            elif initial and rank:
                run.start_at(truncate(initial, rank))
            elif rank:
                run.start_at_rank(rank)
            stop = run.run()
        except KeyboardInterrupt:
            stop = INTERRUPTED
        return run.tensor, run.error, stop
