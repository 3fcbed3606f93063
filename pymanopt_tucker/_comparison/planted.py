"""Random problems with a known answer, for the four designs of Luo and Zhang (JMLR, 2023).

The true tensor has uniformly random factors and a random core with prescribed singular values. The
core starts as a Gaussian array whose entries shrink with their largest index. Each unfolding in
turn is then given the wanted singular values, which disturbs the others, until all of them agree.
This is a form of the tensor scaling of Bürgisser, Franks, Garg, Oliveira, Walter and Wigderson
(FOCS, 2018). A diagonal core would have those singular values too, but it is a CP tensor of low
rank, and so would favour some methods. A true train is a random one, scaled likewise at each bond.
"""

from collections.abc import Iterator
from functools import reduce
from math import prod
from typing import Any

import numpy as np

from .._designs.base import Design
from .._designs.dense.design import DenseDesign
from .._designs.entries.design import EntryDesign
from .._designs.identity import IdentityDesign
from .._designs.rank_one import RankOneDesign
from .._manifolds.base import TensorManifold
from .._manifolds.fixed_rank import FixedRankTucker
from .._manifolds.train import FixedRankTensorTrain
from .._problems.estimation import EstimationProblem
from .._support.arrays import Array, Shape, norm
from .._support.fields import gaussian
from .._support.inputs import non_negative, one_of, whole_numbers
from .._support.memory import require_memory
from .._tensors.algebra import fold, unfold
from .._tensors.train import TensorTrain
from .._tensors.train_algebra import mirrored
from .._tensors.tucker import TuckerTensor

_DESIGNS = ("completion", "regression", "rank-one", "svd")
_MANIFOLDS = FixedRankTucker, FixedRankTensorTrain

# The scaling ends when no condition number is off by more than this share. That takes some tens of
# sweeps at equal ranks. At unequal ranks no such core may exist, so the sweeps are limited too.
_CONDITION_TOLERANCE = 1e-10
_MOST_SWEEPS = 1000


def planted(
    design: str,
    shape: Any,
    rank: Any,
    n_observations: int | None = None,
    *,
    condition: float = 1,
    noise: float = 0,
    manifold: type[TensorManifold] = FixedRankTucker,
    rng: Any = None,
) -> tuple[EstimationProblem, Any]:
    """Draw a least-squares problem whose answer is a known tensor of low rank.

    The tensor is scaled so that a measurement has a mean square of 1 before the noise is added.
    So `noise` is also the ratio of noise to signal, whatever the design and the shape.

    Args:
        design: `"completion"` (distinct entries, uniformly at random), `"regression"` (inner
            products with Gaussian arrays), `"rank-one"` (with outer products of Gaussian vectors)
            or `"svd"` (every entry).
        shape: The sizes of the modes.
        rank: The rank, as the manifold takes it.
        n_observations: The number of measurements. `"svd"` takes none.
        condition: The largest singular value of each unfolding over its smallest nonzero one. At
            equal ranks this is exact, and the values fall in geometric progression. At unequal
            ranks it may be only approximate.
        noise: The standard deviation of the Gaussian noise in each measurement.
        manifold: The class of the manifold: `FixedRankTucker`, `FixedRankTensorTrain` or
            `ComplexFixedRankTucker`. With the last, all that is Gaussian is complex.
        rng: The source of all that is random, the manifold's `random_point` included.

    Returns:
        The `EstimationProblem`, on the manifold of that shape and rank, and the true tensor.
    """
    design = one_of(design, "design", _DESIGNS)
    condition, noise = non_negative(condition, "condition"), non_negative(noise, "noise")
    if condition < 1:
        raise ValueError(f"condition is a ratio of at least 1, but is {condition:g}.")
    rng = np.random.default_rng(rng)
    if not (isinstance(manifold, type) and issubclass(manifold, _MANIFOLDS)):
        raise TypeError(
            f"manifold must be a class such as FixedRankTucker or FixedRankTensorTrain, but is "
            f"{manifold!r}."
        )
    space = manifold(shape, rank, rng=rng.integers(2**63))
    count = _checked_count(n_observations, design, space)

    # A Gaussian measurement has the tensor's squared norm as its mean square. An entry has that
    # divided by the number of entries.
    size = prod(p**0.5 for p in space.shape) if design in ("completion", "svd") else 1.0
    truth: TuckerTensor | TensorTrain
    if isinstance(space, FixedRankTensorTrain):
        truth = size * _conditioned_train(space.random_point(), condition)
    else:
        core = _conditioned_core(space.rank, condition, space.field, rng)
        truth = TuckerTensor(size / norm(core) * core, *space.random_point().factors)

    measurements = _random_design(design, space.shape, count, space.field, rng)
    observations = measurements.measure(truth) + noise * gaussian(rng, (count,), space.field)
    return EstimationProblem(space, measurements, observations), truth


def _checked_count(n_observations: Any, design: str, manifold: TensorManifold) -> int:
    """Return the number of measurements, if the design can have that many."""
    entries = prod(manifold.shape)
    if design == "svd":
        if n_observations not in (None, entries):
            raise ValueError(f"'svd' observes all {entries} entries, so leave n_observations out.")
        require_memory(8 * entries, f"An array of shape {manifold.shape}", "Try 'completion'.")
        return entries
    if n_observations is None or np.iterable(n_observations):
        raise TypeError(
            f"{design!r} needs one number as n_observations, but got {n_observations!r}. The "
            f"tensor has {manifold.dim} unknowns, and recovery takes several times as many."
        )
    (count,) = whole_numbers(n_observations, "n_observations")
    if count < 1:
        raise ValueError(f"n_observations must be at least 1, but is {count}.")
    if design == "completion" and count > entries:
        raise ValueError(
            f"n_observations is {count}, but shape {manifold.shape} has only {entries} entries."
        )
    return count


def _random_design(
    design: str, shape: Shape, count: int, field: type, rng: np.random.Generator
) -> Design:
    if design == "svd":
        return IdentityDesign(shape)
    if design == "rank-one":
        return RankOneDesign([gaussian(rng, (count, size), field) for size in shape])
    if design == "regression":
        work = f"A regression on {count} arrays of shape {shape}"
        size = np.dtype(field).itemsize * count * prod(shape)
        require_memory(size, work, "Try 'rank-one', which stores only vectors.")
        return DenseDesign(gaussian(rng, (count, *shape), field))
    if prod(shape) > np.iinfo(np.intp).max:
        # The entries are too many to number, and for the same reason none is drawn twice.
        return EntryDesign(rng.integers(shape, size=(count, len(shape))), shape)
    positions = rng.choice(prod(shape), count, replace=False)
    return EntryDesign(np.unravel_index(positions, shape), shape)


def _spectra(rank: Shape, condition: float) -> list[Array]:
    """Return the singular values that each unfolding is to have, up to a factor."""
    # An unfolding of higher rank repeats the smallest value. Further large ones would need large
    # values in the others too, and would push the condition numbers far apart.
    shortest = min((size for size in rank if size > 1), default=1)
    values = np.geomspace(1, 1 / condition, shortest)
    return [values.take(range(size), mode="clip") for size in rank]


def _conditioned_train(train: TensorTrain, condition: float) -> TensorTrain:
    """Return a point of norm 1 near a left-orthogonal train, whose bonds have the condition number.

    Each sweep runs back along the train, and leaves it left-orthogonal in its mirror image.
    """
    cores, spectra = list(train), [s / norm(s) for s in _spectra(train.rank, condition)]
    for sweep in range(1, _MOST_SWEEPS + 1):
        cores, spectra, misfit = mirrored(cores), spectra[::-1], 0.0
        for bond, spectrum in enumerate(spectra):
            matrix = cores[bond].reshape(-1, len(spectrum))
            left, values, right = np.linalg.svd(matrix, full_matrices=False)
            misfit = max(misfit, abs(values / spectrum - 1).max())
            cores[bond] = left.reshape(cores[bond].shape)
            cores[bond + 1] = np.tensordot(spectrum[:, None] * right, cores[bond + 1], 1)
        if misfit < _CONDITION_TOLERANCE and sweep % 2 == 0:
            break
    return TensorTrain(*cores)


def _conditioned_core(
    rank: Shape, condition: float, field: type, rng: np.random.Generator
) -> Array:
    """Return a random core whose unfoldings come as near to the condition number as was found."""
    spectra = _spectra(rank, condition)
    start = gaussian(rng, rank, field) * reduce(np.minimum.outer, spectra)
    best, least = start, np.inf
    for core in _scaling_sweeps(start, spectra):
        conditions = [np.linalg.cond(unfold(core, k)) for k, size in enumerate(rank) if size > 1]
        misfit = np.abs(np.log(np.divide(conditions, condition))).max(initial=0)
        if misfit < least:
            best, least = core, misfit
        if misfit < _CONDITION_TOLERANCE:
            break
    return best


def _scaling_sweeps(core: Array, spectra: list[Array]) -> Iterator[Array]:
    """Yield the core, and then its state after each sweep that imposes every mode's spectrum."""
    for _ in range(_MOST_SWEEPS):
        yield core
        for mode, spectrum in enumerate(spectra):
            rows = np.linalg.svd(unfold(core, mode), full_matrices=False)[2]
            core = fold(spectrum[:, None] * rows, mode, core.shape)
