"""The run of a method on a local model, one step at a time.

A method is a generator: given a local model, it yields each step that it accepts, and returns a
`Stop` when it has no more. A `Descent` draws those steps one at a time, and keeps the latest
model, so that whoever runs it can stop after any step, or on Ctrl-C, and lose nothing. The
optimizers, the continuation and the estimators each loop over it, and stop by their own rules.

The verdicts that all methods share are passed here. So a method is never asked for a step at a
point where the gradient is zero, and it returns `STALLED` if no step lowers the cost.
"""

from collections.abc import Callable, Iterator
from typing import Generic, TypeVar, cast

from .gauss_newton import GaussNewton
from .model import LocalModel, Step, Steps
from .stationarity import is_nearly_stationary, require_defined
from .stopping import STALLED, STATIONARY, Occasion, Stop
from .work import count

_FIRST_REFUSALS = 10  # of trial steps, after which the problem is first told of them
_BACKOFF = 4  # the factor between the refusals at two such times, so they stay rare in a long run
_ZERO_GRADIENT = Stop("the gradient is zero", converged=True)

Model = TypeVar("Model", bound=LocalModel)


class Descent(Generic[Model]):
    """The run of a method from a model. Iterating over it takes steps, and yields each.

    Args:
        model: The model at the start, where the cost and its gradient must be finite.
        method: What takes the steps. The default is Gauss-Newton with adaptive damping.

    Attributes:
        model: The model at the latest point.
        stop: Why the run has ended, or `None` while it can go on.
    """

    def __init__(self, model: Model, method: Callable[[Model], Steps] | None = None) -> None:
        require_defined(model, "the start")
        count(cost=1, gradient=1)
        self.model, self._start = model, model.frame
        self.stop: Stop | None = None
        self._steps = (method or GaussNewton())(model)
        self._occasion = Occasion.STEP
        self._refusals, self._notable_refusals = 0, _FIRST_REFUSALS

    def __iter__(self) -> Iterator[Step]:
        return self

    def __next__(self) -> Step:
        self.stop = self.stop or self.verdict()
        if self.stop is not None:
            raise StopIteration
        try:
            step = next(self._steps)
        except StopIteration as end:
            is_minimum = end.value is STALLED and is_nearly_stationary(self.model)
            self.stop = self.reviewed(STATIONARY if is_minimum else end.value)
            raise
        count(cost=step.cost_evaluations, gradient=1)
        self.model, self._occasion = cast(Model, step.model), self._occasion_after(step)
        return step

    def verdict(self) -> Stop | None:
        """Return a reason to stop that shows at the latest point, before a step is computed."""
        stop = self.model.verdict(self._occasion, self._start)
        if stop is None and self.model.gradient_norm == 0:
            return self.reviewed(_ZERO_GRADIENT)
        return stop

    def reviewed(self, stop: Stop) -> Stop:
        """Return the reason for which the run is about to end, or the problem's truer one."""
        occasion = Occasion.CONVERGENCE if stop.converged else Occasion.STALL
        verdict = self.model.verdict(occasion, self._start)
        if verdict is None or (verdict.converged and stop.converged):
            return stop
        if verdict.converged or stop.converged:
            return verdict
        return verdict._replace(reason=f"{stop.reason}; {verdict.reason}")

    def _occasion_after(self, step: Step) -> Occasion:
        self._refusals += step.cost_evaluations - 1
        if self._refusals >= self._notable_refusals:
            self._notable_refusals = _BACKOFF * self._refusals
            return Occasion.REFUSALS
        return Occasion.SLOW_STEP if step.is_slow else Occasion.STEP
