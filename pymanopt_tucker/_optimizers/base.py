"""What every optimizer here shares: it follows a method's steps under Pymanopt's conventions.

A subclass says which problems it takes, and yields its steps. This module adds the start, the
limits, the log, the printing, the callback, Ctrl-C and the result.
"""

import time
from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from .._manifolds.fixed_rank import FixedRankTucker
from .._manifolds.frame import Point
from .._problems.any_problem import (
    model_at,
    reported_gradient_norm,
    starting_point,
    threads_for,
    threads_of,
)
from .._solver.descent import Descent
from .._solver.model import LocalModel, Steps
from .._solver.stationarity import is_nearly_stationary, require_defined
from .._solver.stopping import Stop
from .._support.inputs import non_negative
from .._support.notices import warn
from .._support.pymanopt_internals import add_to_log, begin_log, setting

_CTRL_C = Stop(
    "interrupted",
    converged=False,
    advice="Interrupted. The result holds the last iterate: pass it as initial_point to resume.",
)
_PYMANOPT_OPTIONS = {
    "max_time": 1000,
    "max_iterations": 1000,
    "max_cost_evaluations": 5000,
    # Pymanopt's defaults for these two are absolute, and would stop at the start on small data.
    "min_gradient_norm": 0,
    "min_step_size": 0,
    "verbosity": 2,
    "log_verbosity": 0,
}


@dataclass
class Result(OptimizerResult):
    """Pymanopt's result, and whether the run reached a stationary point."""

    converged: bool = False


@dataclass(frozen=True)
class Iterate:
    """What a callback is given after each step."""

    iteration: int
    point: Point
    cost: float
    gradient_norm: float
    step_size: float


class TuckerOptimizer(Optimizer):
    """A Pymanopt optimizer whose method is written as a generator of steps."""

    _uses_operator = True  # whether the method applies H, and not only the gradient
    catches_interrupts = True  # whether Ctrl-C ends a run with a result, or is passed on

    def __init__(
        self, *, callback: Callable[[Iterate], Any] | None = None, **pymanopt_options: Any
    ) -> None:
        options = dict(_PYMANOPT_OPTIONS)
        for name, value in pymanopt_options.items():
            if name in options:
                if not (isinstance(value, float) and value == np.inf):
                    non_negative(value, name)
                options[name] = value
            elif owner := _owner_of(name, "__init__"):
                warn(f"{self} ignores {name}, which is an option of {owner}.")
            else:
                raise TypeError(
                    f"Unknown option {name!r} for {self}. Pymanopt's options are "
                    f"{', '.join(_PYMANOPT_OPTIONS)}."
                )
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one argument, but is {callback!r}.")
        super().__init__(**options)
        self.callback = callback

    @abstractmethod
    def _steps(self, model: Any) -> Steps:
        """Yield each accepted step from `model` on, and return why there are no more."""

    def _descent(self, problem: pymanopt.Problem, start: Point) -> Descent[LocalModel]:
        """The run of the method from a start, before its first step."""
        return Descent(model_at(problem, start, self._uses_operator), self._steps)

    def _default_start(self, problem: pymanopt.Problem, deadline: float) -> Point:
        """The start of a run that was given none, found by the time `deadline` if possible."""
        return starting_point(problem)

    def _parameters(self) -> dict[str, Any]:
        """The method's own settings, for the log."""
        return {}

    def _require_suitable(self, problem: Any) -> None:
        """Refuse a problem on which the method cannot run, before any work is done."""
        if not isinstance(problem.manifold, FixedRankTucker):
            raise TypeError(
                f"{self} needs a pymanopt.Problem on a FixedRankTucker manifold, but got "
                f"{problem.manifold}. Use RiemannianGaussNewton or RiemannianLBFGS there."
            )
        if problem.manifold.field is complex or np.iscomplexobj(
            getattr(problem, "observations", 0)
        ):
            raise TypeError(
                f"{self} takes only real tensors and real data. For complex ones, use "
                "RiemannianGaussNewton, RiemannianLBFGS or one of Pymanopt's optimizers."
            )

    def run(self, problem: pymanopt.Problem, initial_point: Any = None, **ignored: Any) -> Result:
        """Minimize a problem.

        Ctrl-C ends the run with a warning, and the result holds the last iterate.

        Args:
            problem: The problem.
            initial_point: A point, or for a tensor anything that `manifold.as_point` takes. On an
                `EstimationProblem` the default is its `continuation_start()` for Gauss-Newton with
                adaptive damping, and its `spectral_start()` otherwise. On another problem it is a
                random point.
            **ignored: What `run` takes in Pymanopt's own optimizers, such as `Delta_bar`. It draws
                a warning, so that a script still runs once its optimizer is swapped.

        Returns:
            Pymanopt's `OptimizerResult`, which here also has `converged`.
        """
        start_time = time.time()
        if not isinstance(problem, pymanopt.Problem):
            raise TypeError(f"{self} needs a pymanopt.Problem, but got {problem!r}.")
        for name in ignored:
            if not (owner := _owner_of(name, "run")):
                raise TypeError(
                    f"Unknown option {name!r} for {self}.run, which takes initial_point."
                )
            warn(f"{self} ignores {name}, which is an option of {owner}.")
        self._require_suitable(problem)
        with threads_for(problem):
            if initial_point is None:
                start = self._default_start(problem, start_time + setting(self, "max_time"))
            else:
                start = starting_point(problem, initial_point)
            # Only the descent holds a model, so that each one's arrays are freed after its step.
            descent = self._descent(problem, start)
            with threads_of(descent.model):
                # Pymanopt keeps the log on the optimizer; a copy lets threads share this one.
                return copy(self)._follow(descent, start_time)

    def _follow(self, descent: Descent[LocalModel], start_time: float) -> Result:
        """Record each step until something ends the run.

        That is the method itself, the callback, a limit, a mistake in the cost, or Ctrl-C.
        """
        log = begin_log(self, self._parameters())
        if setting(self, "verbosity") >= 1:
            print("Optimizing...")
        if setting(self, "verbosity") >= 2:
            print(f"{'Iteration':>9}  {'Cost':>23}  {'Gradient norm':>14}  {'Step size':>10}")
        state, evaluations = _iterate(0, descent.model, np.nan), 1
        try:
            self._record(state)
            stop = self._limit(state, descent, evaluations, start_time)
            while stop is None and (step := next(descent, None)):
                state = _iterate(state.iteration + 1, step.model, step.size)
                evaluations += step.cost_evaluations
                self._record(state)
                if self.callback is not None and self.callback(state):
                    stop = Stop("the callback asked to stop", converged=False)
                stop = stop or self._limit(state, descent, evaluations, start_time)
            stop = stop or descent.stop
            assert stop is not None
        except KeyboardInterrupt:
            if not self.catches_interrupts:
                raise
            stop = _CTRL_C
        return self._result(state, stop, evaluations, start_time, log)

    def _record(self, state: Iterate) -> None:
        add_to_log(self, vars(state))
        if setting(self, "verbosity") >= 2:
            print(
                f"{state.iteration:9d}  {state.cost:+.16e}  {state.gradient_norm:.8e}  "
                f"{state.step_size:10.3e}"
            )

    def _limit(
        self, state: Iterate, descent: Descent[LocalModel], evaluations: int, start_time: float
    ) -> Stop | None:
        """A reason to stop by the user's tolerances and budgets.

        A run that spends its budget on reaching an exact fit has still converged.
        """
        if state.gradient_norm < setting(self, "min_gradient_norm"):
            return descent.reviewed(Stop("min grad norm reached", converged=True))
        if state.step_size < setting(self, "min_step_size"):
            stop = Stop("min step_size reached", converged=is_nearly_stationary(descent.model))
            return descent.reviewed(stop) if stop.converged else stop
        budgets = {
            "time": time.time() - start_time >= setting(self, "max_time"),
            "iterations": state.iteration >= setting(self, "max_iterations"),
            "cost evals": evaluations >= setting(self, "max_cost_evaluations"),
        }
        for name, spent in budgets.items():
            if spent:
                return descent.verdict() or Stop(f"max {name} reached", converged=False)
        return None

    def _result(
        self, state: Iterate, stop: Stop, evaluations: int, start_time: float, log: dict[str, Any]
    ) -> Result:
        """Announce the verdict as Pymanopt does, warn of any advice, and build the result."""
        seconds = time.time() - start_time
        reason = (
            f"Terminated - {stop.reason} after {state.iteration} iterations, {seconds:.2f} seconds."
        )
        if setting(self, "verbosity") >= 1:
            print(reason + ("" if stop.converged else " The run did not converge.") + "\n")
        if stop.advice:
            warn(stop.advice)
        return Result(
            point=state.point,
            cost=state.cost,
            iterations=state.iteration,
            stopping_criterion=reason,
            time=seconds,
            cost_evaluations=evaluations,
            step_size=state.step_size,
            gradient_norm=state.gradient_norm,
            log=log,
            converged=stop.converged,
        )


def _owner_of(option: str, method: str) -> str | None:
    """The name of an optimizer of Pymanopt's whose `method` takes the option, if there is one."""
    for kind in (TrustRegions, ConjugateGradient):  # the latter has all those of SteepestDescent
        if option in signature(getattr(kind, method)).parameters.keys() - {"args", "kwargs"}:
            return kind.__name__
    return None


def _iterate(iteration: int, model: LocalModel, step_size: float) -> Iterate:
    require_defined(model, f"iteration {iteration}")
    slope = reported_gradient_norm(model)
    return Iterate(iteration, model.frame.point, model.cost, slope, step_size)
