"""The normal equations of the core and the covariates' factors: a regression of the scores.

Sample i and score s have the weight wᵢλ_s. With G = Σᵢ wᵢ zᵢzᵢᵀ for the R features zᵢ that meet the
core, the core's block is G ⊗ diag(λ), and never formed.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..._support.arrays import Array
from ..._tensors.algebra import flatten, unflatten
from ..._tensors.lapack import triangle_of
from ..jacobian import Operator
from .differential import Features
from .kronecker import KroneckerInverse, complement_inverse, shifted_cholesky, solved
from .projection import sketches, summed_products


class Equations(NamedTuple):
    """What the matrix of the normal equations is made of.

    Attributes:
        features: The samples.
        factors: The U_k of every mode that has a side among the features, or of none.
        cores: Their C_k, as S × r_k × R / r_k.
        weights: The wᵢ.
        scales: The λ_s, which are at most 1.
        shift: A positive multiple of the identity to add.
    """

    features: Features
    factors: Sequence[Array]
    cores: Sequence[Array]
    weights: Array
    scales: Array
    shift: float


class ScoreRegression:
    """Solves the equations by the Schur complement of the core's block.

    A factor moves in a basis of its orthogonal complement, which at a high rank is small.

    Attributes:
        gram: G.
    """

    def __init__(self, equations: Equations) -> None:
        features, factors, cores, weights, scales, shift = equations
        self._bases = [np.linalg.qr(u, "complete")[0][:, u.shape[1] :] for u in factors]
        self._cores = [scales[:, None, None] * core for core in cores]
        roots = [np.sqrt(scales)[:, None, None] * core for core in cores]
        self.gram, *self._couplings, schur = features.summed(
            partial(_normal_blocks, self._bases, roots), weights
        )
        self._core_inverse = KroneckerInverse(self.gram, scales, shift)
        for columns, triangle in self._core_inverse.groups if cores else []:
            sides = [_whitened(triangle, coupling) for coupling in self._couplings]
            schur = schur - _factor_gram(sides, [root[columns] for root in roots])
        self._triangle = shifted_cholesky(schur, shift) if cores else schur

    def __call__(self, core: Array, moves: Sequence[Array]) -> list[Array]:
        """The solution, for a right side of R × S numbers and one matrix per factor."""
        core = self._core_inverse(core)
        if not moves:
            return [core]
        blocks = list(zip(self._bases, self._couplings, self._cores))
        rests = [
            basis.T @ move - summed_products(np.tensordot(core, coupling, (0, 0)), dual)
            for move, (basis, coupling, dual) in zip(moves, blocks)
        ]
        steps = unflatten(solved(self._triangle, flatten(rests)), rests)
        change = sum(
            np.tensordot(coupling, step @ dual, ([1, 2], [1, 2]))
            for step, (_, coupling, dual) in zip(steps, blocks)
        )
        return [core - self._core_inverse(np.asarray(change)), *map(np.matmul, self._bases, steps)]


def separate_inverses(equations: Equations) -> list[Operator]:
    """An approximate inverse of each factor's own block.

    The block is replaced by the Kronecker product that has its partial traces. That is exact for
    vectors, and where the covariates' Gram matrix is a Kronecker product too.
    """
    features, factors, cores, weights, scales, shift = equations
    cores = [np.sqrt(scales)[:, None, None] * core for core in cores]
    roots = [triangle_of(core.reshape(-1, core.shape[2])) for core in cores]
    traces = features.summed(partial(_partial_traces, roots), weights)
    inverses = []
    for factor, core, left, others in zip(factors, cores, traces, traces[len(cores) :]):
        right = summed_products(core @ others, core)
        inverses.append(complement_inverse(left, right / (right.trace() or 1), factor, shift))
    return inverses


def _normal_blocks(
    bases: list[Array], cores: list[Array], parts: list[Array], weights: Array
) -> list[Array]:
    """Some samples' terms of G, of its coupling to each side, and of the factors' block."""
    features, *sides = _weighted(parts[: 1 + len(bases)], weights)
    sides = [basis.T @ side for basis, side in zip(bases, sides)]
    couplings = [np.tensordot(features, side, (0, 0)) for side in sides]
    block = _factor_gram(sides, cores) if sides else np.empty((0, 0))
    return [features.T @ features, *couplings, block]


def _factor_gram(sides: list[Array], cores: list[Array]) -> Array:
    """The factors' block, from the sketches or from the sides' Gram matrix, as is cheaper."""
    unknowns = sum(side.shape[1] * core.shape[1] for side, core in zip(sides, cores))
    if len(cores[0]) * unknowns**2 < sum(side[0].size for side in sides) ** 2:
        rows = sketches(sides, cores).reshape(-1, unknowns)
        return rows.T @ rows

    def block(k: int, j: int) -> Array:
        of_sides, of_cores = (np.tensordot(x[k], x[j], (0, 0)) for x in (sides, cores))
        product = np.tensordot(of_sides, of_cores, ([1, 3], [1, 3])).swapaxes(1, 2)
        return product.reshape(len(of_sides) * len(of_cores), -1)

    modes = range(len(sides))
    upper = {(k, j): block(k, j) for k in modes for j in modes[k:]}
    return np.block([[upper[k, j] if k <= j else upper[j, k].T for j in modes] for k in modes])


def _partial_traces(roots: list[Array], parts: list[Array], weights: Array) -> list[Array]:
    """Some samples' terms of the two partial traces of each factor's block.

    First come the Gram matrices over each factor's rows, and then those over each side's columns.
    """
    sides = _weighted(parts[1:], weights)
    by_rows = [
        np.tensordot(root, side, (1, 2)).reshape(-1, side.shape[1])
        for root, side in zip(roots, sides)
    ]
    by_columns = [side.reshape(-1, side.shape[2]) for side in sides]
    return [matrix.T @ matrix for matrix in by_rows + by_columns]


def _weighted(parts: list[Array], weights: Array) -> list[Array]:
    """Each sample's parts, times the root of its weight."""
    roots = np.sqrt(weights)
    return [(part.T * roots).T for part in parts]


def _whitened(triangle: Array, stack: Array) -> Array:
    """The stack times the inverse of the triangle's transpose, along its first axis."""
    rows = solve_triangular(triangle, stack.reshape(len(stack), -1), "T", check_finite=False)
    return rows.reshape(stack.shape)
