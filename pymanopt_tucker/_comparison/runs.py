"""The history of one optimizer's run in a comparison."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult

from .._support.arrays import Array


@dataclass(frozen=True, eq=False)
class Run:
    """One optimizer's history. Each array has one value per iterate, from the start on.

    Attributes:
        result: What the optimizer returned, with its `time` on the same clock as `times`. If the
            run failed or reached the target, it holds the last iterate and the reason.
        costs: The costs.
        times: The seconds until the iterate, its cost and its gradient were known.
        errors: The errors against `truth`, or NaN if none was given.
        gradient_norms: The norms of the Riemannian gradient.
        iterations: The number of each iterate: 0, 1, 2 and so on, unless some were missed.
        evaluations: How many the optimizer made, under `"cost"`, `"gradient"` and `"hessian"`.
            The last is any product with a second-order operator.
        failure: The text of the exception that ended the run, or `None`.
        evaluations_so_far: For each kind of evaluation, how many had been made by each iterate.
    """

    result: OptimizerResult
    costs: Array
    times: Array
    errors: Array
    gradient_norms: Array
    iterations: Array
    evaluations: dict[str, int]
    failure: str | None
    evaluations_so_far: dict[str, Array]

    def time_to(self, error: float) -> float:
        """Return the seconds until the error was first at most `error`, or else infinity."""
        if np.isnan(self.errors[0]):
            raise ValueError("There are no errors: pass truth to compare.")
        return float(self.times[self.errors <= error].min(initial=np.inf))

    def solves(self, target: float) -> bool:
        """Return whether the error came within `target`, in a run that raised no exception."""
        return self.failure is None and bool(np.any(self.errors <= target))


def excess_costs(runs: Mapping[str, Run]) -> list[Array]:
    """Return each run's costs, less the lowest finite cost that any of the runs found."""
    lowest = min(run.costs[np.isfinite(run.costs)].min() for run in runs.values())
    return [run.costs - lowest for run in runs.values()]
