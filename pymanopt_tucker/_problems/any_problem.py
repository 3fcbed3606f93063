"""What the optimizers and the comparisons ask of any problem: a start, a local model and threads.

This is the one place that tells an `EstimationProblem` from a problem that the user wrote. The
first has starts of its own. The second starts from a random point, whose size is all that can be
fitted to an unknown cost.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean

from .._manifolds.base import TensorManifold
from .._manifolds.frame import Frame, Point
from .._manifolds.points import checked_point, frame_at, random_point, rescaled, tensor_manifolds
from .._solver.model import LocalModel
from .estimation import EstimationProblem
from .own_costs.own_cost import first_order_model, own_cost_model
from .own_costs.own_rank import OwnRankModel
from .own_costs.plain import cost_at
from .own_costs.scaling import ScaledModel

SCALABLE = TensorManifold, Euclidean  # the manifolds that hold every multiple of a point
MOST_DECADES = 135  # between 1 and the units of any data whose squares can be rounded
_SHRINKING = 0.1
_STEEP = 5  # the least factor by which the cost falls with each shrinking, if the size dominates it


def starting_point(problem: pymanopt.Problem, initial_point: Any = None) -> Point:
    """Return the user's start as a point of the manifold, or one that favours no optimizer."""
    manifold = problem.manifold
    if initial_point is not None:
        return checked_point(manifold, initial_point)
    if isinstance(problem, EstimationProblem):
        return problem.spectral_start()
    if not (tensors := tensor_manifolds(manifold)):
        return manifold.random_point()
    return shrunk(problem, random_point(manifold, tensors[min(tensors)].rng))


def best_start(problem: pymanopt.Problem, deadline: float) -> Point:
    """Return a start that may take steps of its own to find, until the time `deadline`."""
    if isinstance(problem, EstimationProblem):
        return problem._format.continuation_start(problem._objective, problem.manifold, deadline)
    return starting_point(problem)


def shrunk(problem: pymanopt.Problem, point: Point) -> Point:
    """The point, shrunk while its own size is nearly all of its cost.

    A start far larger than the answer stays large wherever the cost does not see it.
    """
    best, cost = point, cost_at(problem, point)
    for _ in range(MOST_DECADES):
        smaller = rescaled(problem.manifold, best, _SHRINKING, SCALABLE)
        lower = cost_at(problem, smaller)
        if not 0 < lower < cost / _STEEP:
            return best
        best, cost = smaller, lower
    return point  # the cost vanishes with the point, and tells of no scale


def model_at(problem: pymanopt.Problem, point: Point, second_order: bool) -> LocalModel:
    """Return the local model at a point, for a method that will apply its operator H or not."""
    if isinstance(problem, EstimationProblem):
        return problem._format.model(
            problem._objective, problem.manifold.frame_at(point), second_order
        )
    return own_cost_model(problem, _first_frame(problem, point))


def gradient_model_at(problem: pymanopt.Problem, point: Point) -> LocalModel:
    """Return a local model for which the problem needs no Hessian."""
    if isinstance(problem, EstimationProblem):
        return model_at(problem, point, second_order=False)
    return first_order_model(problem, _first_frame(problem, point))


def offers_preconditioner(problem: pymanopt.Problem) -> bool:
    """Whether Pymanopt's optimizers get the preconditioner of the `gradient_model_at`, if any."""
    return not isinstance(problem, EstimationProblem) or problem._is_sampled_unevenly


def _first_frame(problem: pymanopt.Problem, point: Point) -> Frame:
    frame = frame_at(problem.manifold, point)
    if tensor_manifolds(problem.manifold):
        return frame
    # A start off its manifold could cost less than any point on it, so it is retracted.
    return frame.moved_in_chart(np.zeros(frame.size))


def reported_gradient_norm(model: LocalModel) -> float:
    """Return the gradient's norm in the manifold's own metric, though a model may rescale that."""
    return _unscaled(model).gradient_norm


def threads_for(problem: pymanopt.Problem) -> AbstractContextManager[None]:
    """Return the thread settings that suit a whole run, as far as the problem itself shows them."""
    if isinstance(problem, EstimationProblem):
        return problem._objective.operator.threads()
    return nullcontext()


def threads_of(model: LocalModel) -> AbstractContextManager[None]:
    """Return those for a user's cost, of which only a model shows which designs it calls."""
    plain = _unscaled(model)
    return plain.threads() if isinstance(plain, OwnRankModel) else nullcontext()


def _unscaled(model: LocalModel) -> LocalModel:
    return model.plain if isinstance(model, ScaledModel) else model
