"""Completion of tensor trains, beside the alternating least squares of teneva."""

import time
from collections.abc import Callable, Iterator

import numpy as np
import teneva
from threadpoolctl import threadpool_limits
from workloads import Row, digits, timed

import pymanopt_tucker as pt

HEADINGS = ["train", "entries", "seconds", "error", "teneva's seconds", "its error", "lead"]
SWEEPS = 100  # of teneva, which stops sooner if its cores no longer change
TESTED = 2000  # other entries, on which the errors are measured

Entries = Callable[[np.ndarray], np.ndarray]


def rows() -> Iterator[Row]:
    yield completion("uniform cores", 10, 10, 3, 10)
    yield completion("uniform cores", 6, 20, 4, 10)
    yield completion("uniform cores", 20, 5, 3, 20)
    yield completion("Gaussian cores", 4, 20, 3, 20)
    yield completion("sin(Σ x)", 16, 8, 2, 10)
    yield completion("exp(−‖x‖)", 4, 20, 5, 10)


def completion(kind: str, order: int, size: int, rank: int, oversampling: int) -> Row:
    """Time both libraries on a sample of `oversampling` entries for each unknown."""
    rng, shape = np.random.default_rng(0), (size,) * order
    manifold = pt.FixedRankTensorTrain(shape, rank)
    tensor = _tensor(kind, manifold, rng)
    seen = rng.integers(shape, size=(oversampling * manifold.dim, order))
    unseen = rng.integers(shape, size=(TESTED, order))
    values, expected = tensor(seen), tensor(unseen)

    def ours() -> list[np.ndarray]:
        problem = pt.EstimationProblem(manifold, pt.EntryDesign(seen, shape), values)
        return list(pt.RiemannianGaussNewton(verbosity=0).run(problem).point)

    def theirs() -> list[np.ndarray]:
        start = teneva.anova(seen, values, rank, seed=0)
        return teneva.als(seen, values, start, SWEEPS, 1e-12, lamb=1e-12)

    def error(cores: list[np.ndarray]) -> str:
        gap = np.linalg.norm(teneva.get_many(cores, unseen) - expected)
        return f"{gap / np.linalg.norm(expected):.0e}"

    with threadpool_limits(1):  # neither side gains from threads, whose spinning would be counted
        seconds, cores = timed(ours, clock=time.process_time)
        their_seconds, their_cores = timed(theirs, repeats=2, clock=time.process_time)
    return [
        f"{kind}, {order} modes of {size}, rank {rank}",
        f"{len(seen):,}",
        *(digits(seconds), error(cores)),
        *(digits(their_seconds), error(their_cores)),
        f"{digits(their_seconds / seconds)}×",
    ]


def _tensor(kind: str, manifold: pt.FixedRankTensorTrain, rng: np.random.Generator) -> Entries:
    """Return the function from indices to entries. The variables x lie on a grid in [0, 1]."""
    nodes = np.linspace(0, 1, manifold.shape[0])
    if kind.startswith("sin"):
        return lambda indices: np.sin(nodes[indices].sum(axis=1))
    if kind.startswith("exp"):
        return lambda indices: np.exp(-np.linalg.norm(nodes[indices], axis=1))
    draw = rng.random if kind == "uniform cores" else rng.standard_normal
    cores = [draw(shape) for shape in manifold.part_shapes]
    return lambda indices: teneva.get_many(cores, indices)
