"""The one loop that runs a method, for the optimizers and for the estimators.

A method is a generator: given a local model, it yields each step that it accepts, and returns a
`Stop` when it has no more. A `Descent` draws those steps one at a time, and keeps the latest
model, so that whoever runs it can stop after any step, or on Ctrl-C, and lose nothing.

An optimizer iterates over a descent, and applies Pymanopt's limits. An estimator needs less than
the exact minimum, and stops by the *gain* of a step: the share of the model's `reducible_cost`
that the step removed.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Generic, TypeVar, cast

from .gauss_newton import GaussNewton
from .model import LocalModel, Method, Step
from .stopping import SETTLED, Stop, require_defined, still_falling
from .work import count

MOST_STEPS = 500
_LINEAR_TAIL = 0.3  # a gain over the one before it, above which convergence is no longer fast
_SLIGHT_GAIN = 1e-5  # far below the statistical error of any estimate
_TINY = 1e-300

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

    def __init__(self, model: Model, method: Method | None = None) -> None:
        require_defined(model, "the start")
        count(cost=1, gradient=1)
        self.model = model
        self.stop: Stop | None = None
        self._steps = (method or GaussNewton())(model)
        self._previous_cost = float("inf")

    def __iter__(self) -> Iterator[Step]:
        return self

    def __next__(self) -> Step:
        if self.stop is not None:
            raise StopIteration
        try:
            step = next(self._steps)
        except StopIteration as end:
            self.stop = end.value
            raise
        count(cost=step.cost_evaluations, gradient=1)
        self._previous_cost, self.model = self.model.cost, cast(Model, step.model)
        return step

    @property
    def gain(self) -> float:
        """The decrease of the latest step, over the reducible cost that it left."""
        return self._share_of_cost(self._previous_cost - self.model.cost)

    def roughly(self, steps: int, share: float = 1e-4) -> Model:
        """Take at most `steps` steps, until one gains less than `share`, and return the model.

        This suits a point on a path, from which the next one carries on. It passes no verdict,
        and can be called again for more steps.
        """
        for _ in islice(self, steps):
            if self.gain < share:
                break
        return self.model

    def until(self, steps: int, tolerance: float) -> Iterator[Model]:
        """Yield the model after each step, until one gains less than `tolerance`.

        Afterwards `stop` says whether the run converged, or used up its `steps`.
        """
        for _ in islice(self, steps):
            yield self.model
            if self.gain < tolerance:
                self.stop = SETTLED
        self._conclude(steps)

    def to_convergence(self, steps: int = MOST_STEPS) -> Iterator[Model]:
        """Yield the model after each step, until further steps could not matter to an estimate.

        While convergence is fast, the run goes on to rounding, as that takes only a step or two.
        A linear tail is left once two gains in a row are below the model's `settled_share`.
        Afterwards `stop` says whether the run converged, or used up its `steps`.
        """
        tolerance = self.model.settled_share
        for _ in range(steps):
            previous_gain = self.gain
            if self._takes_unchecked_last_step(tolerance):
                yield self.model
                return
            if next(self, None) is None:
                break
            yield self.model
            is_linear = self.gain > _LINEAR_TAIL * previous_gain
            if is_linear and max(previous_gain, self.gain) < tolerance:
                self.stop = SETTLED
                break
        self._conclude(steps)

    def _takes_unchecked_last_step(self, tolerance: float) -> bool:
        """End the run with a step whose cost is never computed, if it promises little enough.

        Where the operator is a multiple of the identity, as on a full array, a step is free, and
        all the work is in reading the array again for the cost at its end.
        """
        model = self.model
        if self.stop is not None or not model.is_scalar or model.fits_exactly:
            return False
        step = -model.gradient / model.typical_curvature
        promised = -float(model.gradient @ step) / 2
        if self._share_of_cost(promised) >= tolerance:
            return False
        self.model = cast(Model, model.at(model.frame.moved(step)))
        self.stop = SETTLED
        return True

    def _conclude(self, steps: int) -> None:
        """Judge a run that ran out of steps, or that stalled with no known cause, by its gain."""
        if self.stop is not None and (self.stop.converged or self.stop.advice):
            return
        if self.gain < _SLIGHT_GAIN:
            self.stop = SETTLED
        elif self.stop is None:
            self.stop = still_falling(steps)

    def _share_of_cost(self, decrease: float) -> float:
        return decrease / max(self.model.reducible_cost, self.model.resolution, _TINY)
