"""Nonlinear least squares on Pymanopt's own manifolds, beside its own optimizers.

Every optimizer gets the same `LeastSquaresProblem` and the same start. It is timed until its cost
is within a share `EXCESS` of the start's from the least that any of them reached.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from pymanopt.manifolds import Grassmann, Stiefel
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import pymanopt_tucker as pt

EXCESS = 1e-10
NOISES = (0.0, 0.01)  # relative to the size of the measurements
DISTANCE = 0.5  # of the start from the truth, for each column
SIZES = [(60, 4), (300, 8)]

Residuals = Callable[[Any], Any]


def procrustes(truth: np.ndarray, rng: np.random.Generator) -> Residuals:
    """The measurements AXB of weighted orthogonal Procrustes analysis (Viklands, 2006)."""
    rows, columns = truth.shape
    left = rng.standard_normal((2 * rows, rows))
    right = np.linalg.qr(rng.standard_normal((columns, columns)))[0] * np.geomspace(1, 3, columns)
    return lambda x: left @ x @ right


def subspace_energies(truth: np.ndarray, rng: np.random.Generator) -> Residuals:
    """The energy that each of many vectors has in a subspace, which is phase retrieval of it."""
    vectors = rng.standard_normal((5 * truth.size, len(truth)))
    return lambda x: anp.sum((vectors @ x) ** 2, axis=1)


def least_squares(
    sizes: Sequence[tuple[int, int]] = SIZES, repeats: int = 3
) -> Iterator[tuple[str, str]]:
    for kind, measurements in [(Stiefel, procrustes), (Grassmann, subspace_energies)]:
        for rows, columns in sizes:
            for noise in NOISES:
                manifold = kind(rows, columns)
                seconds = _seconds(
                    *_planted(manifold, (rows, columns), measurements, noise), repeats
                )
                work = f"least squares, {kind.__name__}({rows}, {columns}), noise {noise:g}"
                ours = seconds.pop("RGN")
                listed = ", ".join(f"{name} {each / ours:.1f}×" for name, each in seconds.items())
                yield work, f"{ours:.3f} s; {listed} as long"


def _planted(
    manifold: Any, shape: tuple[int, int], measurements: Callable[..., Residuals], noise: float
) -> tuple[pt.LeastSquaresProblem, np.ndarray]:
    """A problem whose answer is a random point, and a start near that point."""
    rng = np.random.default_rng(0)
    truth = np.linalg.qr(rng.standard_normal(shape))[0]
    measure = measurements(truth, rng)
    exact = measure(truth)
    observed = exact + noise * np.sqrt(np.mean(exact**2)) * rng.standard_normal(exact.shape)
    away = manifold.projection(truth, rng.standard_normal(shape))
    start = manifold.retraction(truth, DISTANCE * away / np.linalg.norm(away, axis=0))
    return pt.LeastSquaresProblem(manifold, lambda x: measure(x) - observed), start


def _seconds(problem: pt.LeastSquaresProblem, start: np.ndarray, repeats: int) -> dict[str, float]:
    optimizers = {
        "RGN": pt.RiemannianGaussNewton(),
        "TR": TrustRegions(),
        "CG": ConjugateGradient(),
    }
    comparisons = [pt.compare(problem, optimizers, initial_point=start) for _ in range(repeats)]
    least = min(run.costs[-1] for run in comparisons[0].values())
    goal = least + EXCESS * problem.cost(start)

    def seconds_to_goal(run: Any) -> float:
        return min((at for at, cost in zip(run.times, run.costs) if cost <= goal), default=np.inf)

    return {name: min(seconds_to_goal(runs[name]) for runs in comparisons) for name in optimizers}


if __name__ == "__main__":
    for row in least_squares():
        print(*row, sep=": ")
