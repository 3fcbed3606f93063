"""How each kind of optimizer is made to show its iterates."""

from typing import Any

from pymanopt.optimizers import TrustRegions

from .._optimizers.base import Iterate, TuckerOptimizer
from .recording import Recorder


def observe_callbacks(optimizer: TuckerOptimizer, recorder: Recorder) -> None:
    """Record ahead of the user's own callback."""
    users = optimizer._callback

    def callback(iterate: Iterate) -> Any:
        recorder.add(iterate.point, iterate.cost)
        return users is not None and users(iterate)

    optimizer._callback = callback


def observe_gradients(optimizer: Any, problem: Any, recorder: Recorder) -> "ObservedProblem":
    """The problem to give an optimizer that has no callback and, perhaps, no log."""
    if isinstance(optimizer, TrustRegions):
        check = optimizer._check_stopping_criterion

        def check_and_record(*, iteration: int, **state: Any) -> str | None:
            if len(recorder.costs) <= iteration:  # a rejected step asks for no gradient
                recorder.repeat()
            return check(iteration=iteration, **state)

        optimizer._check_stopping_criterion = check_and_record
    return ObservedProblem(problem, recorder)


class ObservedProblem:
    """A problem that takes each point at which a gradient is asked for to be an iterate."""

    def __init__(self, problem: Any, recorder: Recorder) -> None:
        self._problem, self._recorder = problem, recorder
        self._last_cost: tuple[Any, float | None] = (None, None)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def cost(self, point: Any) -> float:
        cost = self._problem.cost(point)
        self._last_cost = point, cost
        return cost

    def riemannian_gradient(self, point: Any) -> Any:
        return self._recorded(point, self._problem.riemannian_gradient(point))

    def euclidean_gradient(self, point: Any) -> Any:
        return self._recorded(point, self._problem.euclidean_gradient(point))

    def _recorded(self, point: Any, gradient: Any) -> Any:
        (costed, cost), self._last_cost = self._last_cost, (None, None)
        if not self._recorder.is_at_start(point):
            self._recorder.add(point, cost if costed is point else None)
        return gradient
