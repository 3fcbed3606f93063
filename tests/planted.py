"""Problems with a known answer, and dense reference operations that use NumPy alone."""

from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np

import pymanopt_tucker as pt

KINDS = ("dense", "rank_one", "entries", "identity", "operator")


def unfold(array, mode):
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def expand(point):
    """The full array of `(core, U1, …, Ud)`, by one sum over every index of the core."""
    core, *factors = point
    order = len(factors)
    operands = [part for k, factor in enumerate(factors) for part in (factor, [order + k, k])]
    return np.einsum(core, range(order), *operands, range(order, 2 * order), optimize=True)


def random_tucker(shape, rank, rng=0):
    """A tensor with a Gaussian core and orthonormal factors."""
    rng = np.random.default_rng(rng)
    factors = [np.linalg.qr(rng.standard_normal(size))[0] for size in zip(shape, rank)]
    return pt.TuckerTensor(rng.standard_normal(rank), *factors)


def falling_spectrum(shape, rng=0):
    """An array of unit variance with no gap in its singular values, as real ones have."""
    core, *factors = random_tucker(shape, shape, rng)
    array = expand((core, *(u / np.arange(1, len(u) + 1) for u in factors)))
    return array / array.std()


def hosvd(array, rank, *, sequential=True):
    """The ST-HOSVD or T-HOSVD of a full array, as `(core, U1, …, Ud)`."""
    core, factors = array, []
    for mode, count in enumerate(rank):
        source = core if sequential else array
        factors.append(np.linalg.svd(unfold(source, mode), full_matrices=False)[0][:, :count])
        core = np.moveaxis(np.tensordot(factors[-1].T, core, (1, mode)), 0, mode)
    return (core, *factors)


def tangent_basis(point):
    """Orthonormal columns that span the tangent space, over the C-ordered entries."""
    columns = [
        expand([*point[:at], unit.reshape(part.shape), *point[at + 1 :]]).ravel()
        for at, part in enumerate(point)
        for unit in np.eye(part.size)
    ]
    left, values, _ = np.linalg.svd(np.transpose(columns), full_matrices=False)
    return left[:, values > 1e-10 * values[0]]


def derivatives(point, cores):
    """The change of the full tensor for each unit change of the core and of a factor."""
    columns = []
    for at in [0, *(mode + 1 for mode in cores)]:
        part, parts = point[at], [cores.get(at - 1, point.core), *point.factors]
        for unit in np.eye(part.size):
            columns.append(expand([*parts[:at], unit.reshape(part.shape), *parts[at + 1 :]]))
    return np.reshape(columns, (len(columns), -1)).T


def relative_error(estimate, truth):
    """Each argument is a full array or a `(core, U1, …, Ud)` tuple, in any units."""
    estimate, truth = (expand(x) if isinstance(x, tuple) else x for x in (estimate, truth))
    unit = np.abs(truth).max()
    return float(np.linalg.norm((estimate - truth) / unit) / np.linalg.norm(truth / unit))


def make_design(kind, data, shape):
    if kind == "dense":
        return pt.DenseDesign(data)
    if kind == "rank_one":
        return pt.RankOneDesign(data)
    if kind == "entries":
        return pt.EntryDesign(data, shape)
    return pt.IdentityDesign(shape) if kind == "identity" else pt.OperatorDesign(data, shape)


def measurement_matrix(kind, data, shape):
    """The design as a matrix on the C-ordered entries."""
    if kind == "rank_one":
        return np.array([reduce(np.kron, rows) for rows in zip(*data)])
    if kind == "entries":
        matrix = np.zeros((len(data), prod(shape)))
        matrix[np.arange(len(data)), np.ravel_multi_index(tuple(data.T), shape)] = 1
        return matrix
    return np.eye(prod(shape)) if kind == "identity" else data.reshape(len(data), -1)


@dataclass
class Planted:
    """Measurements of `truth`. `data` is the covariates, vectors, indices or matrix."""

    kind: str
    truth: pt.TuckerTensor
    data: object
    observations: np.ndarray

    @property
    def design(self):
        return make_design(self.kind, self.data, self.truth.shape)

    @property
    def matrix(self):
        return measurement_matrix(self.kind, self.data, self.truth.shape)

    def problem(self, *, rank=None, retraction="st-hosvd", **options):
        rank = self.truth.rank if rank is None else rank
        manifold = pt.FixedRankTucker(self.truth.shape, rank, retraction=retraction, rng=0)
        return pt.EstimationProblem(manifold, self.design, self.observations, **options)

    def start(self, distance=0.1, rng=1):
        """The HOSVD of the truth plus noise of the given relative norm."""
        full = expand(self.truth)
        noise = np.random.default_rng(rng).standard_normal(full.shape)
        noise *= distance * np.linalg.norm(full) / np.linalg.norm(noise)
        return pt.TuckerTensor(*hosvd(full + noise, self.truth.rank))

    def error(self, estimate):
        return relative_error(estimate, self.truth)


def plant(kind, shape=(8, 7, 6), rank=(2, 3, 2), *, count=None, noise=0.0, rng=0):
    """Measure a random tensor `count` times: by default, 12 times per degree of freedom.

    Entries are drawn with replacement. `noise` is relative to the root mean square observation.
    """
    rng = np.random.default_rng(rng)
    truth = random_tucker(shape, rank, rng)
    count = count or 12 * (prod(rank) + sum(r * (p - r) for p, r in zip(shape, rank)))
    full = expand(truth)
    if kind == "identity":
        data, clean = None, full
    elif kind == "entries":
        data = rng.integers(shape, size=(count, len(shape)))
        clean = full[tuple(data.T)]
    else:
        sizes = {"dense": [shape], "operator": [[full.size]], "rank_one": zip(shape)}[kind]
        parts = [rng.standard_normal((count, *size)) for size in sizes]
        data = parts if kind == "rank_one" else parts[0]
        clean = measurement_matrix(kind, data, shape) @ full.ravel()
    spread = noise * np.sqrt(np.mean(clean**2))
    return Planted(kind, truth, data, clean + spread * rng.standard_normal(clean.shape))


def expand_train(cores):
    """The full array of a train, by contracting one bond after another."""
    return reduce(lambda left, core: np.tensordot(left, core, 1), cores)[0, ..., 0]


def random_train(shape, rank, seed):
    """A train of Gaussian cores, with one rank at every bond, even where no tensor needs it."""
    rng, ranks = np.random.default_rng(seed), [1, *[rank] * (len(shape) - 1), 1]
    return pt.TensorTrain(*map(rng.standard_normal, zip(ranks, shape, ranks[1:])))
