"""The simulations of Luo and Zhang (JMLR 2023, "Numerical Studies on RGN"), and their methods.

The paper's tensors have a Gaussian core of 3 × 3 × 3. Those of `planted` are used here, with the
norm and the condition number that are typical of such a core.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import pymanopt_tucker as pt

RANK = 3
NORM = RANK**1.5
CONDITION = 2
MOST_ITERATIONS = 300
STEP_MULTIPLES = (0.1, 0.5, 1.0)  # of 1/n
RECOVERED = 1e-12  # the relative error that counts as exact

ALGORITHM_1 = pt.RiemannianGaussNewton(
    damping=0, inner_solver="direct", max_iterations=MOST_ITERATIONS
)


def sample_size(size: int, multiple: float) -> int:
    """Return a multiple of p^(3/2)·r, the sample size that the spectral start needs."""
    return int(multiple * size**1.5 * RANK)


def norm_at(size: int, strength: float | None) -> float:
    """Return the truth's norm: the usual one, or that with a least singular value λ.

    `strength` is λ over p^(3/4), the threshold of tensor SVD.
    """
    if strength is None:
        return NORM
    return strength * size**0.75 * float(np.linalg.norm(np.geomspace(1, CONDITION, RANK)))


def simulate(
    rng: Any,
    design: str,
    size: int,
    count: int | None = None,
    noise: float = 0,
    strength: float | None = None,
) -> tuple[pt.EstimationProblem, pt.TuckerTensor]:
    """Return a planted problem and its truth, in the paper's units."""
    problem, truth = pt.planted(design, (size,) * 3, RANK, count, condition=CONDITION, rng=rng)
    scale = norm_at(size, strength) / truth.norm()
    observations = rng.normal(scale * problem.observations, noise)
    return pt.EstimationProblem(problem.manifold, problem.design, observations), scale * truth


def error_histories(
    make: Callable[..., Any], name: str, values: Any, options: argparse.Namespace
) -> dict[Any, list[np.ndarray]]:
    """Return the errors of Algorithm 1's iterates in each repetition, by an argument's value."""
    study = pt.study(
        make,
        {"RGN": ALGORITHM_1},
        {name: values},
        repeats=options.repetitions,
        target=0,  # each run goes on to its own end
        rng=options.seed,
    )
    return {
        value: [runs["RGN"].errors for runs in study.comparisons(**{name: value})]
        for value in values
    }


def best_multiple(method: type, problem: pt.EstimationProblem, count: int) -> float:
    """Return the paper's step size, times n, that has the lowest cost after 20 iterations."""
    start = problem.spectral_start()

    def cost(multiple: float) -> float:
        optimizer = method(step_size=multiple / count, max_iterations=20, verbosity=0)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The run diverged")
            return optimizer.run(problem, initial_point=start).cost

    return min(STEP_MULTIPLES, key=cost)


def iterations_to(errors: np.ndarray, target: float) -> float:
    """Return the first iteration with an error of at most `target`, or infinity."""
    return float(min(np.flatnonzero(errors <= target), default=np.inf))
