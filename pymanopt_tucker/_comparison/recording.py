"""Watching an unmodified optimizer, and writing down its iterates.

Pymanopt has no callbacks, so the iterates are inferred, from the best evidence that there is:

1. An optimizer that offers entries to Pymanopt's log is taken at its word. Pymanopt's line-search
   methods do so, and all of this package's optimizers.
2. Otherwise each new point at which it asks for a gradient is an iterate.
3. `TrustRegions` logs nothing, and asks for no gradient after a step that it rejects. Such a step
   is recognized by its trial cost, which no gradient follows.

The point that a run returns is always its last iterate. Whatever the optimizer did not compute at
an iterate is computed for the record, on a clock that stands still meanwhile.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from .._manifolds.frame import Point, Vector
from .._manifolds.points import arrays_of
from .._optimizers.base import Result, TuckerOptimizer
from .._problems.own_costs.plain import as_cost
from .._solver.work import count
from .._support.arrays import Array, are_equal
from .._support.pymanopt_internals import change_setting, listen_to_log, log_of, setting
from .fairness import gradient_norm_at
from .runs import Run

_PATIENCE = 10  # iterations with a small gradient and no lower error, after which a run has settled


class Ended(BaseException):
    """Ends a run from outside. It is no `Exception`, so that no optimizer catches it."""


@dataclass
class Record:
    """What is known about one point. `None` stands for what nobody has computed yet."""

    point: Point
    cost: float | None = None
    gradient_norm: float | None = None
    error: float | None = None
    seconds: float | None = None
    iteration: int = 0
    evaluations: dict[str, int] = field(default_factory=dict)


class Recorder:
    """Collects the iterates of one run, and ends the run when one of them reaches the target.

    Args:
        optimizer: The optimizer, which is changed so that its log reports here.
        reference: A copy of the problem, for evaluations that the optimizer must not find cached.
        error: The error of a point, or NaN if there is no truth.
        target: The error at which the run ends, if any.
        evaluations: The counts of the run's work, which grow as it goes on.

    Attributes:
        small_gradient: The norm below which a run also ends once its error no longer falls.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        reference: pymanopt.Problem,
        error: Callable[[Point], float],
        target: float | None,
        evaluations: dict[str, int],
    ) -> None:
        self.records: list[Record] = []
        self._optimizer, self._reference = optimizer, reference
        self._error, self._target = error, target
        self._evaluations, self.small_gradient = evaluations, 0.0
        self._max_time = setting(optimizer, "max_time")
        self._began, self._paused_seconds = perf_counter(), 0.0
        self._pending: Record | None = None
        self._logged_iteration: int | None = None
        listen_to_log(optimizer, self._on_log_entry)

    @property
    def seconds(self) -> float:
        """The time that the optimizer has spent."""
        return perf_counter() - self._began - self._paused_seconds

    @contextmanager
    def paused(self) -> Iterator[float]:
        """Stop the clock, and give its reading. The optimizer's `max_time` grows by the pause."""
        seconds, paused_at = self.seconds, perf_counter()
        try:
            yield seconds
        finally:
            self._paused_seconds += perf_counter() - paused_at
            if self._max_time is not None:
                change_setting(self._optimizer, "max_time", self._max_time + self._paused_seconds)

    def record_of(self, point: Point) -> Record:
        """Return the record in which evaluations at a point gather, until it is an iterate."""
        if self._pending is None or not _are_equal(point, self._pending.point):
            self._pending = Record(deepcopy(point))  # the optimizer may change its own in place
        return self._pending

    def add(self, record: Record, seconds: float, steps: int = 1) -> None:
        """Complete a record, and keep it as the iterate so many steps after the last one.

        Call this while the clock is paused. `seconds` is the iterate's time, unless its gradient
        was known earlier. If the iterate is within the target, this raises `Ended`.
        """
        with np.errstate(all="ignore"):
            if record.cost is None:
                record.cost = as_cost(self._reference.cost(record.point))
            if record.gradient_norm is None:
                record.gradient_norm = gradient_norm_at(self._reference, record.point)
            if record.error is None:
                record.error = self._error(record.point)
        if record.seconds is None:
            record.seconds = seconds
        record.evaluations = dict(self._evaluations)
        if self.records:
            record.iteration = self.records[-1].iteration + steps
        if len(self.records) > 1:  # the points of a long run would fill the memory
            self.records[-1].point = None
        self.records.append(record)
        self._pending = None
        if self._target is None:
            return
        if record.error <= self._target:
            raise Ended("target reached")
        if record.gradient_norm < self.small_gradient and self._has_settled():
            raise Ended("min grad norm reached, and the error no longer falls")

    def _has_settled(self) -> bool:
        errors = np.array([record.error for record in self.records], float)
        return not errors[-_PATIENCE:].min() < errors[:-_PATIENCE].min(initial=np.inf)

    def on_gradient(self, record: Record, seconds: float) -> None:
        """Take a new point with a gradient as an iterate, unless the log tells the iterates."""
        if self._logged_iteration is None and not self._is_latest(record.point):
            self.add(record, seconds)

    def _on_log_entry(self, optimizer: Optimizer, entry: dict[str, Any]) -> None:
        """Take a logged point as an iterate, with as many steps as its number has advanced."""
        self._optimizer = optimizer  # ours run as copies, and the copy has the time limit
        with self.paused() as seconds:
            previous, self._logged_iteration = self._logged_iteration, entry["iteration"]
            is_ours = isinstance(optimizer, TuckerOptimizer)
            if previous is None and (is_ours or self._is_start(entry["point"])):
                return  # the start is recorded already
            if previous is None:
                del self.records[1:]  # they were only inferred, and may be trial points
            record = self.record_of(entry["point"])
            if is_ours:  # others may log a cost of their own
                record.cost, record.gradient_norm = entry["cost"], entry["gradient_norm"]
            self.add(record, seconds, steps=max(entry["iteration"] - (previous or 0), 1))

    def finish(self, result: OptimizerResult) -> None:
        """Put a result's time on this clock, and keep its point if that is not yet recorded."""
        with self.paused() as seconds:
            result.time = seconds
            self._target = None  # the run is over, and keeps its own reason
            if not self._is_latest(result.point):
                # Some optimizers count the start as an iteration, so two steps may be only one.
                steps = (result.iterations or 0) - self.records[-1].iteration
                self.add(self.record_of(result.point), seconds, steps if steps > 2 else 1)

    def result_so_far(self, reason: str, *, converged: bool) -> Result:
        """Return a result with the last iterate, for a run that could not return its own."""
        last = self.records[-1]
        return Result(
            point=last.point,
            cost=last.cost,
            iterations=last.iteration,
            stopping_criterion=f"Terminated - {reason}",
            time=self.seconds,
            gradient_norm=last.gradient_norm,
            log=log_of(self._optimizer),
            converged=converged,
        )

    def as_run(self, result: OptimizerResult, failure: str | None) -> Run:
        def column(name: str) -> Array:
            return np.array([getattr(record, name) for record in self.records])

        return Run(
            result=result,
            costs=column("cost"),
            times=column("seconds"),
            errors=column("error"),
            gradient_norms=column("gradient_norm"),
            iterations=column("iteration"),
            evaluations=self._evaluations,
            failure=failure,
            evaluations_so_far={
                kind: np.array([record.evaluations[kind] for record in self.records])
                for kind in self._evaluations
            },
        )

    def _is_latest(self, point: Point) -> bool:
        return _are_equal(point, self.records[-1].point)

    def _is_start(self, point: Point) -> bool:
        return len(self.records) == 1 and self._is_latest(point)


class ObservedProblem:
    """Stands in for a problem, counts its evaluations, and passes them on to a recorder."""

    def __init__(self, problem: pymanopt.Problem, recorder: Recorder) -> None:
        self._problem, self._recorder = problem, recorder

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def cost(self, point: Point) -> float:
        cost = self._problem.cost(point)
        with self._recorder.paused():
            count(cost=1)
            self._recorder.record_of(point).cost = as_cost(cost)
        return cost

    def riemannian_gradient(self, point: Point) -> Vector:
        gradient = self._problem.riemannian_gradient(point)
        with self._recorder.paused() as seconds:
            count(gradient=1)
            record = self._recorder.record_of(point)
            record.gradient_norm = float(self.manifold.norm(point, gradient))
            record.seconds = seconds
            self._after_gradient(record, seconds)
        return gradient

    def euclidean_gradient(self, point: Point) -> Vector:
        gradient = self._problem.euclidean_gradient(point)
        with self._recorder.paused() as seconds:
            count(gradient=1)
            self._after_gradient(self._recorder.record_of(point), seconds)
        return gradient

    def riemannian_hessian(self, point: Point, tangent_vector: Vector) -> Vector:
        count(hessian=1)
        return self._problem.riemannian_hessian(point, tangent_vector)

    def euclidean_hessian(self, point: Point, tangent_vector: Vector) -> Vector:
        count(hessian=1)
        return self._problem.euclidean_hessian(point, tangent_vector)

    def _after_gradient(self, record: Record, seconds: float) -> None:
        self._recorder.on_gradient(record, seconds)


class TrustRegionProblem(ObservedProblem):
    """An observed problem that also records the steps that `TrustRegions` rejects.

    Each iteration of that method takes Hessian products, then the cost of a trial point, and then
    its gradient only if it accepts the point.

    Args:
        problem: The problem.
        recorder: Where the iterates go.
        rescale: Is called with the cost and the gradient's norm of each accepted iterate.
    """

    def __init__(
        self, problem: pymanopt.Problem, recorder: Recorder, rescale: Callable[..., None]
    ) -> None:
        super().__init__(problem, recorder)
        self._rescale = rescale
        self._has_begun = self._has_trial = False

    def cost(self, point: Point) -> float:
        self._has_trial = self._has_begun  # the first cost is that of the start
        return super().cost(point)

    def riemannian_hessian(self, point: Point, tangent_vector: Vector) -> Vector:
        if self._recorder.records[-1].gradient_norm == 0:
            raise Ended("the gradient is zero")  # the method would divide by its norm
        self.record_rejection()
        return super().riemannian_hessian(point, tangent_vector)

    def record_rejection(self) -> None:
        """If the last trial point got no gradient, record an iteration that stayed in place."""
        if self._has_trial:
            self._has_trial = False
            with self._recorder.paused() as seconds:
                self._recorder.add(replace(self._recorder.records[-1], seconds=seconds), seconds)

    def _after_gradient(self, record: Record, seconds: float) -> None:
        if self._has_trial:
            self._recorder.add(record, seconds)
        self._has_begun, self._has_trial = True, False
        self._rescale(self._recorder.records[-1].cost, record.gradient_norm)


def _are_equal(first: Point, second: Point) -> bool:
    return are_equal(arrays_of(first), arrays_of(second))
