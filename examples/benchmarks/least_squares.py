"""Nonlinear least squares on Pymanopt's own manifolds, beside its own optimizers.

Every optimizer gets the same `LeastSquaresProblem` and the same start. It is timed until its cost
exceeds the least that any of them reached by less than `EXCESS` times the cost at the start. The
table gives the time of Gauss-Newton, and that of each other optimizer as a multiple of it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import autograd.numpy as anp
import numpy as np
from pymanopt.manifolds import Grassmann, Stiefel
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import pymanopt_tucker as pt

EXCESS = 1e-10
CONDITIONS = (1, 10)  # the largest spread of the measuring vectors' entries, over the least
NOISE = 0.01  # relative to the size of the measurements
DISTANCE = 0.5  # of the start from the truth, for each column
SIZES = [(30, 3), (200, 5)]
HEADINGS = ["manifold", "condition", "Gauss-Newton", "`TrustRegions`", "`ConjugateGradient`"]

Residuals = Callable[[Any], Any]


def procrustes(truth: np.ndarray, rng: np.random.Generator, condition: float) -> Residuals:
    """The measurements AXB of weighted orthogonal Procrustes analysis."""
    size, columns = truth.shape
    left = _vectors(2 * size, size, condition, rng)
    right = np.linalg.qr(rng.standard_normal((columns, columns)))[0] * np.geomspace(1, 3, columns)
    return lambda x: left @ x @ right


def subspace_energies(truth: np.ndarray, rng: np.random.Generator, condition: float) -> Residuals:
    """The energy that each of many vectors has in a subspace, which is phase retrieval of it."""
    vectors = _vectors(5 * truth.size, len(truth), condition, rng)
    return lambda x: anp.sum((vectors @ x) ** 2, axis=1)


def _vectors(count: int, size: int, condition: float, rng: np.random.Generator) -> np.ndarray:
    """Gaussian rows, whose entries have spreads from 1 up to `condition`."""
    return rng.standard_normal((count, size)) * np.geomspace(1, condition, size)


def rows(sizes: Sequence[tuple[int, int]] = SIZES, repeats: int = 5) -> Iterator[list[str]]:
    """The cells of one line of the table for each manifold, size and condition number."""
    kinds = [(Stiefel, procrustes), (Grassmann, subspace_energies)]
    for (kind, measurements), shape, condition in product(kinds, sizes, CONDITIONS):
        problem, start = _planted(kind(*shape), shape, partial(measurements, condition=condition))
        ours, *theirs = _seconds(problem, start, repeats)
        ratios = (f"{seconds / ours:.1f}" for seconds in theirs)
        yield [f"{kind.__name__}{shape}", f"{condition:g}", f"{ours:.3f} s", *ratios]


def _planted(
    manifold: Any, shape: tuple[int, int], measurements: Callable[..., Residuals]
) -> tuple[pt.LeastSquaresProblem, np.ndarray]:
    """A problem whose answer is a random point, and a start near that point."""
    rng = np.random.default_rng(0)
    truth = np.linalg.qr(rng.standard_normal(shape))[0]
    measure = measurements(truth, rng)
    exact = measure(truth)
    observed = exact + NOISE * np.sqrt(np.mean(exact**2)) * rng.standard_normal(exact.shape)
    away = manifold.projection(truth, rng.standard_normal(shape))
    start = manifold.retraction(truth, DISTANCE * away / np.linalg.norm(away, axis=0))
    return pt.LeastSquaresProblem(manifold, lambda x: measure(x) - observed), start


def _seconds(problem: pt.LeastSquaresProblem, start: np.ndarray, repeats: int) -> list[float]:
    optimizers = {
        "RGN": pt.RiemannianGaussNewton(),
        "TR": TrustRegions(),
        "CG": ConjugateGradient(max_iterations=10**4, max_cost_evaluations=10**5),
    }
    comparisons = [pt.compare(problem, optimizers, initial_point=start) for _ in range(repeats)]
    least = min(run.costs[-1] for run in comparisons[0].values())
    goal = least + EXCESS * problem.cost(start)

    def seconds_to_goal(run: Any) -> float:
        return min((at for at, cost in zip(run.times, run.costs) if cost <= goal), default=np.inf)

    return [min(seconds_to_goal(runs[name]) for runs in comparisons) for name in optimizers]


if __name__ == "__main__":
    print(f"| {' | '.join(HEADINGS)} |\n{'|---' * len(HEADINGS)}|")
    for cells in rows():
        print(f"| {' | '.join(cells)} |", flush=True)
