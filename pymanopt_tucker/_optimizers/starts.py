"""Where a run begins, if it does not make a start of its own.

An `EstimationProblem` has its spectral start. Any other problem starts from a random point, whose
size is all that can be fitted to an unknown cost.
"""

from typing import Any

import numpy as np
from pymanopt.manifolds import Euclidean, Product

from .._manifolds.fixed_rank import FixedRankTucker, generator_of, random_tensor
from .._manifolds.product import checked_point, components_of, holds_tensor
from .._problems.estimation import EstimationProblem
from .._problems.own_costs.plain import as_cost

MOST_DECADES = 135  # between 1 and the units of any data whose squares can be rounded
_SHRINKING = 0.1
_STEEP = 5  # the least factor by which the cost falls with each shrinking, if the size dominates it


def starting_point(problem: Any, initial_point: Any) -> Any:
    """The user's start as a point of the manifold, or the one that all optimizers can share."""
    manifold = problem.manifold
    if initial_point is not None:
        return checked_point(manifold, initial_point)
    if isinstance(problem, EstimationProblem):
        return problem.spectral_start()
    if not holds_tensor(manifold):
        return manifold.random_point()
    first = next(each for each in components_of(manifold) if isinstance(each, FixedRankTucker))
    return shrunk(problem, random_point(manifold, generator_of(first)))


def shrunk(problem: Any, point: Any) -> Any:
    """The point, shrunk while its own size is nearly all of its cost.

    A start far larger than the answer stays large wherever the cost does not see it.
    """
    with np.errstate(all="ignore"):
        best, cost = point, as_cost(problem.cost(point))
        for _ in range(MOST_DECADES):
            smaller = rescaled(problem.manifold, best, _SHRINKING)
            lower = as_cost(problem.cost(smaller))
            if not 0 < lower < cost / _STEEP:
                return best
            best, cost = smaller, lower
    return point  # the cost vanishes with the point, and tells of no scale


def rescaled(manifold: Any, point: Any, factor: float) -> Any:
    """The point with its tensors and its Euclidean components multiplied by a factor."""
    if isinstance(manifold, Product):
        return [rescaled(*pair, factor) for pair in zip(manifold.manifolds, point)]
    if isinstance(manifold, FixedRankTucker):
        return factor * point
    return factor * point if isinstance(manifold, Euclidean) else point


def random_point(manifold: Any, rng: np.random.Generator) -> Any:
    """A random point of any manifold that depends on `rng` alone."""
    if isinstance(manifold, Product):
        return [random_point(each, rng) for each in manifold.manifolds]
    if isinstance(manifold, FixedRankTucker):
        return random_tensor(manifold, rng)
    # Pymanopt's manifolds draw from NumPy's global state, which is the user's.
    state = np.random.get_state()  # noqa: NPY002
    try:
        np.random.seed(rng.integers(2**32))  # noqa: NPY002
        return manifold.random_point()
    finally:
        np.random.set_state(state)  # noqa: NPY002
