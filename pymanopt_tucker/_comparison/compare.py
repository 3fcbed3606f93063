"""Running several optimizers on one problem, under the same conditions.

All start from one point. Each runs as a silent copy, on a copy of the problem with nothing cached,
after one untimed step that pays for work done only once, such as compilation. `fairness` restates
Pymanopt's defaults in the problem's units, and `recording` watches the runs.
"""

from collections.abc import Mapping
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers import NelderMead, ParticleSwarm, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from .._manifolds.frame import Point
from .._optimizers.base import TuckerOptimizer
from .._problems.any_problem import starting_point, threads_for
from .._problems.estimation import EstimationProblem
from .._problems.own_costs.plain import cost_at
from .._solver.work import counting
from .._support.inputs import non_negative
from .._support.notices import warn
from .._support.pymanopt_internals import change_setting
from .comparison import Comparison
from .errors import error_against
from .fairness import (
    gradient_norm_at,
    rescale_defaults,
    subproblem_rescaler,
    suspend_tolerances,
    units_at,
)
from .recording import Ended, ObservedProblem, Record, Recorder, TrustRegionProblem
from .runs import Run


def compare(
    problem: pymanopt.Problem,
    optimizers: Mapping[str, Optimizer],
    *,
    initial_point: Any = None,
    truth: Any = None,
    target: float | None = None,
) -> Comparison:
    """Run optimizers from one start, and record the cost, time and error of every iterate.

    The times leave out the start, the recording, and one-off work such as compilation, for which
    each optimizer first takes one untimed step. The optimizers run as silent copies. Those
    defaults of Pymanopt's that depend on the data's units are rescaled to suit the problem.

    An optimizer that raises an exception keeps its iterates so far, and the others still run.

    Args:
        problem: An `EstimationProblem`, or any other Pymanopt problem.
        optimizers: The optimizers, by name.
        initial_point: The start. The default is the spectral start of an `EstimationProblem`,
            and a random point for another problem.
        truth: The tensor that errors are relative to, as a full array or in Tucker form. On a
            `Product` with several tensors, a list with one item per component. On a manifold with
            no tensor, a point, from which the error is the distance. Or a function of a point,
            which returns its error.
        target: Each run ends at its first iterate with an error this small. It needs `truth`.

    Returns:
        A mapping from the names to the runs. It prints as a table, and has `plot()` and
        `to_frame()`.
    """
    if not isinstance(problem, pymanopt.Problem):
        raise TypeError(f"problem must be a pymanopt.Problem, but is {problem!r}.")
    require_optimizers(optimizers)
    if target is not None:
        target = non_negative(target, "target")
        if truth is None:
            raise ValueError("target is an error to reach, so it needs a truth to measure from.")
    comparison = compared(
        problem, optimizers, initial_point, truth, target, catches_interrupts=True
    )
    warn_of_flaws([comparison])
    return comparison


def compared(
    problem: pymanopt.Problem,
    optimizers: Mapping[str, Optimizer],
    initial_point: Any,
    truth: Any,
    target: float | None,
    *,
    catches_interrupts: bool,
) -> Comparison:
    """Return the comparison for checked arguments of `compare`, with no warnings.

    If it `catches_interrupts`, Ctrl-C during a run of one of this package's optimizers ends only
    that run.
    """
    with threads_for(problem):
        contest = _Contest(problem, starting_point(problem, initial_point), truth, target)
        for optimizer in optimizers.values():
            contest.rehearse(optimizer)
        runs = {name: contest.run(each, catches_interrupts) for name, each in optimizers.items()}
    return Comparison(runs, contest.error.name)


class _Contest:
    """A problem, a start and a goal, on which any number of optimizers can be run alike."""

    def __init__(
        self, problem: pymanopt.Problem, start: Point, truth: Any, target: float | None
    ) -> None:
        self.error = error_against(truth, problem.manifold, start)
        self._problem, self._target = problem, target
        self._reference = copy(problem)  # for work that no optimizer should find in its cache
        cost = cost_at(self._reference, start)
        if not np.isfinite(cost):
            raise ValueError(
                f"The cost is {cost} at the start, and must be finite. Give an initial_point at "
                "which it is defined."
            )
        gradient_norm = gradient_norm_at(self._reference, start)
        self._start = Record(start, cost, gradient_norm, self.error.at(start), seconds=0.0)
        self._units = units_at(self._reference, start, cost, gradient_norm)

    def rehearse(self, optimizer: Optimizer) -> None:
        """Have an optimizer take one step, so that no timed run pays for what is done once."""
        optimizer = _silent_copy(optimizer)
        if isinstance(optimizer, TuckerOptimizer):
            optimizer.callback = None
        change_setting(optimizer, "max_iterations", 1)
        self.run(optimizer, catches_interrupts=False)

    def run(self, optimizer: Optimizer, catches_interrupts: bool) -> Run:
        """Return the history of one optimizer, however its run ends.

        A run that reaches the target or raises an exception keeps its iterates so far.
        """
        optimizer, problem = _silent_copy(optimizer), copy(self._problem)
        if isinstance(optimizer, TuckerOptimizer):
            optimizer.catches_interrupts = catches_interrupts
        failure = None
        with counting() as evaluations:
            recorder = Recorder(
                optimizer, self._reference, self.error.at, self._target, evaluations
            )
            try:
                result = self._recorded_run(optimizer, problem, recorder)
                recorder.finish(result)
            except Ended as end:
                result = recorder.result_so_far(str(end), converged=True)
            except Exception as error:
                failure = f"{type(error).__name__}: {error}"
                result = recorder.result_so_far(f"failed with {failure}", converged=False)
        return recorder.as_run(result, failure)

    def _recorded_run(
        self, optimizer: Optimizer, problem: pymanopt.Problem, recorder: Recorder
    ) -> OptimizerResult:
        """Record the start, run the optimizer, and return its result.

        This package's optimizers get the problem itself: they log their iterates and count their
        work, and have no defaults to rescale. Any other gets a stand-in that reports its calls.
        """
        with recorder.paused():
            recorder.add(replace(self._start), seconds=0.0)
            options = {"initial_point": deepcopy(self._start.point)}
            if not isinstance(optimizer, TuckerOptimizer):
                if self._target is not None:
                    recorder.small_gradient = suspend_tolerances(optimizer, self._units)
                options |= rescale_defaults(optimizer, self._units)
            if isinstance(optimizer, TrustRegions):
                if isinstance(problem, EstimationProblem):
                    problem.expects_hessians = True
                rescale = subproblem_rescaler(optimizer, self._units)
                problem = TrustRegionProblem(problem, recorder, rescale)
            elif not isinstance(optimizer, TuckerOptimizer):
                problem = ObservedProblem(problem, recorder)
        result = optimizer.run(problem, **options)
        if isinstance(problem, TrustRegionProblem):
            problem.record_rejection()
        return result


def warn_of_flaws(comparisons: list[Comparison]) -> None:
    """Warn once for each optimizer that failed, and for each whose iterates were not all seen."""
    for name in comparisons[0]:
        runs = [comparison[name] for comparison in comparisons]
        if failures := [run.failure for run in runs if run.failure]:
            share = f" in {len(failures)} of {len(runs)} runs, first" if len(runs) > 1 else ""
            warn(f"The optimizer {name!r} failed{share} with {failures[0]}")
        if gapped := [run for run in runs if run.iterations[-1] >= len(run.iterations)]:
            warn(
                f"The optimizer {name!r} took {gapped[0].iterations[-1]} iterations, of which "
                f"only {len(gapped[0].iterations) - 1} could be recorded, so its curve has gaps "
                "and a target is noticed late. Have it pass each iterate to Pymanopt's "
                "self._add_log_entry(iteration=..., point=..., cost=...)."
            )


def require_optimizers(optimizers: Any) -> None:
    """Refuse all but a mapping from names to optimizers that can start from one point."""
    if not isinstance(optimizers, Mapping):
        raise TypeError(
            "optimizers must be a dict from names to optimizers, such as {'TR': TrustRegions()}, "
            f"but is of type {type(optimizers).__name__}."
        )
    if not optimizers:
        raise ValueError("optimizers is empty, so there is nothing to compare.")
    for name, optimizer in optimizers.items():
        if not isinstance(optimizer, Optimizer):
            raise TypeError(
                f"optimizers[{name!r}] must be an instance of a Pymanopt optimizer, but is "
                f"{optimizer!r}."
            )
        if isinstance(optimizer, NelderMead | ParticleSwarm):
            raise TypeError(
                f"{optimizer} moves a population of points, so it cannot share one start."
            )


def _silent_copy(optimizer: Optimizer) -> Optimizer:
    # Ours keep no state between runs, and their callback must stay the user's own object.
    optimizer = copy(optimizer) if isinstance(optimizer, TuckerOptimizer) else deepcopy(optimizer)
    change_setting(optimizer, "verbosity", 0)
    return optimizer
