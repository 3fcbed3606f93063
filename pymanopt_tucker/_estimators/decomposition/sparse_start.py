"""Starts for a sparse array: at a given rank, and at a low one within a tolerance.

In each function the objective lists the array's nonzero entries, and no slice is empty.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse

from ..._manifolds.tucker_frame import TuckerFrame
from ..._problems.objective import Objective
from ..._support.arrays import Array, Shape, norm
from ..._tensors.ranks import degrees_of_freedom, feasible_rank
from ..._tensors.subspaces import leading_eigenvectors
from ..._tensors.truncation import in_bases, within_tolerance
from ..solvers.settling import Settling
from ..solvers.sparse_model import SparseSVDModel

SMALL = 2**18  # numbers, which may be held however few entries are stored
_TRIAL_STEPS = 3  # at each rank, before its error is compared with the tolerance
_LEAST_TOLERANCE = 1e-7  # about the root of the rounding, as the error comes from sums of squares


def projection_on(objective: Objective, factors: Sequence[Array]) -> SparseSVDModel:
    """The model at the array's projection on some orthonormal factors."""
    point = objective.operator.projected_adjoint(objective.observations, list(factors))
    return SparseSVDModel(objective, TuckerFrame(point))


def singular_vectors(objective: Objective, rank: Shape) -> list[Array]:
    """Each unfolding's leading singular vectors, with the entries weighted by the factors so far.

    Found separately, the factors of a very sparse array can sit on slices that share no entry. A
    sequential HOSVD avoids that, but fills the array in. Scaling a mode's slices by their leverage
    also draws the next factor to the same entries, and leaves an array of this rank its subspaces.
    """
    columns, shape = np.asarray(objective.operator.indices), objective.operator.shape
    values, factors = objective.observations, []
    for mode, column in enumerate(columns):
        values = values / (norm(values) or 1)
        others = [k for k in range(len(shape)) if k != mode]
        fibres, count = _fibre_numbers(columns[others], [shape[k] for k in others])
        matrix = scipy.sparse.csr_array((values, (fibres, column)), shape=(count, shape[mode]))
        factors.append(leading_eigenvectors(partial(_gram_times, matrix), shape[mode], rank[mode]))
        values = values * np.linalg.norm(factors[-1], axis=1)[column]
    return factors


def start_within(objective: Objective, tolerance: float) -> SparseSVDModel:
    """The model at a tensor of low rank whose relative error is at most `tolerance`.

    A sparse array's singular values are too costly to find, so the rank is doubled until the error
    is small enough. What is left of the tolerance is then spent on trimming the core.
    """
    if tolerance < _LEAST_TOLERANCE:
        raise ValueError(
            f"The error on a sparse array is resolved down to {_LEAST_TOLERANCE:g}, but "
            f"tolerance is {tolerance:g}. Give a larger one, or a rank."
        )
    shape = objective.operator.shape
    most_unknowns = max(SMALL, len(shape) * objective.count)
    model = projection_on(objective, [np.eye(size, 1) for size in shape])
    while model.error > tolerance:
        rank = model.frame.point.rank
        wider = feasible_rank([2 * max(rank)] * len(rank), shape)
        if wider == rank or degrees_of_freedom(shape, wider) > most_unknowns:
            raise ValueError(
                f"The error is still {model.error:.3g} at rank {rank}, and a tensor of twice "
                "that rank is larger than the sparse array. Give a larger tolerance, or a rank."
            )
        start = projection_on(objective, singular_vectors(objective, wider))
        model = Settling(start).roughly(_TRIAL_STEPS, share=0)

    # A projection is orthogonal to its residual, so the error of trimming adds to it in squares.
    model = projection_on(objective, model.frame.point.factors)
    core, *bases = model.frame.point
    spare = objective.observation_norm * max(tolerance**2 - model.error**2, 0) ** 0.5
    trimmed = within_tolerance(core, spare / (norm(core) or 1), shape)
    return projection_on(objective, in_bases(trimmed, bases)[1:])


def _gram_times(matrix: scipy.sparse.csr_array, block: Array) -> Array:
    return matrix.T @ (matrix @ block)


def _fibre_numbers(columns: Array, sizes: Sequence[int]) -> tuple[Array, int]:
    """A number for each combination of indices, and a bound on those numbers.

    They are flat indices, renumbered whenever the bound passes the number of entries. So they
    neither overflow, nor make an unfolding with more rows than entries.
    """
    numbers, bound = np.zeros(columns.shape[1], np.int64), 1
    for column, size in zip(columns, sizes):
        numbers, bound = numbers * size + column, bound * size
        if bound > len(numbers):
            distinct, numbers = np.unique(numbers, return_inverse=True)
            bound = len(distinct)
    return numbers, bound
