"""From a cost and a user's options to an `Estimate`.

Gross outliers are left out first (`outliers.py`). Plain least squares on a full array then needs
nothing held out (`decomposition/`). Any other cost is searched for its best model
(`selection/search.py`): once, or a few times if the threshold of the Huber loss is to be found.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._manifolds.fixed_rank import require_step_memory
from .._solver.stopping import Stop
from .._support.arrays import Array, Shape, norm
from .._support.inputs import non_negative
from .._support.memory import require_memory
from .._tensors.ranks import as_rank
from .decomposition.full import decompose_full
from .outliers import gross_outliers, warn_of_outliers, without
from .result import INTERRUPTED, Estimate
from .selection.candidates import Standing
from .selection.clock import Clock, OutOfTime
from .selection.huber import best_pass, next_pass
from .selection.report import report
from .selection.search import search
from .selection.smoothness import Places
from .selection.task import BYTES_PER_ENTRY, Task
from .selection.warm_start import Initial
from .solvers.profile import ProfiledObjective


def estimate(
    objective: ProfiledObjective,
    rank: Any,
    ridge: Any,
    rng: Any,
    *,
    tolerance: float | None = None,
    scale: Shape | None = (),
    smooth: Shape | None = (),
    places: Places | None = None,
    class_rank: Shape | None = None,
    initial: Initial | None = None,
    max_time: float | None = None,
) -> Estimate:
    """Fit a cost, choosing the rank and the penalty where they are `"auto"`.

    The options are those of `Task`, and `tolerance` is that of `decompose`. The caller warns, in
    its own way, of empty slices and of a fit that did not converge.
    """
    shape = objective.operator.shape
    rank = None if is_auto(rank) else as_rank(rank, shape)
    ridge = None if is_auto(ridge) else non_negative(ridge, "ridge", alternative="auto")
    clock = Clock(None if max_time is None else non_negative(max_time, "max_time"))
    require_step_memory(shape, rank or (1,) * len(shape))
    rng = np.random.default_rng(rng)
    if objective.is_tensor_svd and not smooth:
        if rank is None and tolerance is None:
            return _denoised(objective, ridge or 0.0, clock, rng)
        start = initial.tensor if initial else None
        return decompose_full(objective, rank, ridge or 0.0, tolerance, start, rng)
    task = Task(
        objective=objective,
        rank=rank,
        ridge=ridge,
        scale=scale,
        smooth=smooth,
        places=places or {},
        class_rank=class_rank,
        rng=rng,
    )
    task.require_room_to_smooth()
    if rank:
        objective.warn_if_underdetermined(rank)
    with objective.operator.threads():
        return _Searches(task, initial, clock).best_effort()


def is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"


class _Searches:
    """The searches of one task, each without some suspects, and each of one or more passes."""

    def __init__(self, task: Task, initial: Initial | None, clock: Clock) -> None:
        self._task, self._initial, self._clock = task, initial, clock
        self._passes: dict[tuple[int, ...], list[Standing]] = {}

    def best_effort(self) -> Estimate:
        """Report the best answer that there is, also after Ctrl-C or `max_time`.

        A given ridge states a cost whose minimum a user can check. So its outliers are fitted, and
        are only warned of.
        """
        task = self._task
        try:
            outliers = gross_outliers(task.objective, task.scale, self._predictions_without)
            standing = self._without(outliers if task.ridge is None else outliers[:0])
        except (KeyboardInterrupt, OutOfTime) as ending:
            return self.cut_short(ending)
        assert standing.stop is not None
        return self._reported(standing, standing.stop, outliers)

    def cut_short(self, ending: KeyboardInterrupt | OutOfTime) -> Estimate:
        """Report the first search, which is the safest, as it leaves out every suspect."""
        stop = self._clock.out_of_time if isinstance(ending, OutOfTime) else INTERRUPTED
        suspects, passes = next(iter(self._passes.items()), ((), []))
        finished = [each for each in passes if each.stop]
        standing = best_pass(finished or passes or [Standing(self._task)])
        return self._reported(standing, stop, np.array(suspects, int))

    def repaired(self) -> tuple[ProfiledObjective, int]:
        """Return a full array's cost with predictions in place of gross outliers, and their number.

        Any suspects are holes to a search, which is much slower than a decomposition.
        """
        objective = self._task.objective

        def predictions_without(positions: Array) -> Array:
            work = f"A fit to {objective.count} entries without those that look like gross outliers"
            advice = "Give a rank or a tolerance, which fit all."
            require_memory(BYTES_PER_ENTRY * objective.count, work, advice)
            with objective.operator.threads():
                return self._predictions_without(positions)

        outliers = gross_outliers(objective, (), predictions_without)
        if not len(outliers):
            return objective, 0
        values = objective.observations.copy()
        values[outliers] = predictions_without(outliers)[outliers]
        warn_of_outliers(objective.observations[outliers])
        return replace(objective, observations=values, observation_norm=norm(values)), len(outliers)

    def _reported(self, standing: Standing, stop: Stop, outliers: Array) -> Estimate:
        objective = self._task.objective
        left_out = objective.count - standing.task.objective.count
        if not objective.loss.is_robust:  # else the user expects them
            warn_of_outliers(objective.observations[outliers], are_fitted=not left_out)
        return replace(report(standing, stop), outliers=left_out)

    def _without(self, positions: Array) -> Standing:
        """Return the best pass of the search that leaves out some positions, run only once."""
        passes = self._passes.setdefault(tuple(positions.tolist()), [])
        task = replace(self._task, objective=without(self._task.objective, positions))
        try:
            while following := next_pass(task, passes):
                standing = Standing(following)
                passes.append(standing)
                standing.stop = search(standing, self._initial, self._clock)
        finally:
            self._clock.clear()
        return best_pass(passes)

    def _predictions_without(self, positions: Array) -> Array:
        """Return the predictions of all observations, by a search that leaves some out."""
        standing = self._without(positions)
        if standing.answer is None:
            return standing.task.scales.null_predictions
        return standing.answer.predictions_of(standing.answer.tensor)


def _denoised(
    objective: ProfiledObjective, ridge: float, clock: Clock, rng: np.random.Generator
) -> Estimate:
    """Return the decomposition of a full array at the rank of its signal.

    If the search for its outliers is cut short, that search's best fit is returned instead.
    """
    searches = _default_searches(objective, clock, rng)
    try:
        repaired, outliers = searches.repaired()
    except (KeyboardInterrupt, OutOfTime) as ending:
        return searches.cut_short(ending)
    found = decompose_full(repaired, None, ridge, None, None, rng)
    values = repaired.observations
    return replace(found, outliers=outliers, ordinary=(float(values.min()), float(values.max())))


def with_outliers_replaced(objective: ProfiledObjective, rng: np.random.Generator) -> Array:
    """Return the entries of a full array, with predictions in place of its gross outliers."""
    repaired, _ = _default_searches(objective, Clock(None), rng).repaired()
    return repaired.observations


def _default_searches(
    objective: ProfiledObjective, clock: Clock, rng: np.random.Generator
) -> _Searches:
    return _Searches(Task(objective=objective, rank=None, ridge=None, rng=rng), None, clock)
