"""The estimator: from a cost to an `Estimate`, choosing what the user left open.

1. **Hold out** folds that are shaped like the holes (`folds.py`).
2. **Try for an exact fit**, by continuation in the rank. Noiseless data ends here.
3. **Follow each model** of a short list (`models.py`) along its path. The penalty falls in equal
   ratios, or the rank rises, and each fit starts from the one before. A step *fails* if it predicts
   hardly better, although it has a higher rank or fits the training data better. Two failures with
   no gain between them end the path. One is enough if it is clearly worse, or if the fit already
   interpolates. A model that starts from the best fit is also dropped once it cannot catch up.
4. **Choose** by one rule (`candidates.py`). Each candidate has a *handicap*, which is high for a
   guess and negative for a simple model. It replaces the best so far if its held-out loss is lower
   by h standard errors, where h is its handicap minus that of the best.
5. **Refit** the winner to all the data, from its fit to a fold. Unless a ridge is given, the best
   penalized candidate guards the refit. Weight decay stops once it fits clearly more closely than
   that candidate did. A hard rank that strays far from that candidate, or does not converge, is
   replaced by it.

Where nothing is left open, or a warm start settles it (`warm_start.py`), there is only the refit.
The thresholds are the fields of `Rules`, in `rules.py`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import numpy as np

from ..._manifolds.fixed_rank import require_step_memory
from ..._solver.stopping import Stop
from ..._support.arrays import Shape
from ..._support.inputs import non_negative
from ..._support.notices import warn
from ..._support.threads import in_parallel
from ..._tensors.ranks import as_rank, feasible_rank
from ..decomposition.full import decompose_full
from ..result import INTERRUPTED, Estimate
from ..rules import RULES
from ..solvers.base import Fitted, Setting, Solver, Start
from ..solvers.manifold import ManifoldFit
from ..solvers.profile import ProfiledObjective
from ..solvers.starts import growing_ranks
from .candidates import Candidate, Model, PathProgress, Standing
from .clock import Clock, OutOfTime
from .huber import next_pass
from .models import LATER_MODELS, first_model, fixed_model, ridge_model
from .report import report
from .smoothness import Places
from .spectrum import Spectrum
from .standardization import Scaling
from .task import Task
from .training import Answer
from .warm_start import Initial, confirms, warm_model

_NOTHING_TO_FIT = Stop("the zero tensor fits the data", converged=True)


class _Ended(Exception):
    """Raised with a `Stop`, from inside a refit that its guard ends."""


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
        return _best_effort(task, initial, clock)


def is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"


def _best_effort(task: Task, initial: Initial | None, clock: Clock) -> Estimate:
    """Fit the task, and report the best answer that there is, also after Ctrl-C or `max_time`.

    There is one pass, unless the threshold of the Huber loss is to be found (`huber.py`).
    """
    passes: list[Standing] = []
    try:
        while following := next_pass(task, passes):
            passes.append(standing := Standing(following))
            stop = standing.stop = _fit(standing, initial, clock)
    except KeyboardInterrupt:
        stop = INTERRUPTED
    except OutOfTime:
        stop = clock.out_of_time
    finally:
        clock.clear()
    finished = [each for each in passes if each.stop]
    return report((finished or passes or [Standing(task)])[-1], stop)


def _fit(standing: Standing, initial: Initial | None, clock: Clock) -> Stop:
    """Run the whole algorithm, and return how its last run ended.

    The best answer so far is always in `standing`, so that an interruption loses nothing.
    """
    task = standing.task
    if task.scales.is_trivial:
        return _NOTHING_TO_FIT
    if initial and (model := warm_model(task, initial)):
        stop = _refit(model, model.path, model.starts[0], standing, clock)
        if confirms(standing, initial, model.starts[0]):
            return stop
    if not task.folds:
        model = _untuned_model(task)
        return _refit(model, model.path, None, standing, clock)
    for candidate in _candidates(standing, clock):
        standing.consider(candidate)
        error = standing.path[standing.chosen].held_out_error
        clock.status = f"{len(standing.path)} models tried, held-out error {error:.3g}"
        if candidate.is_exact:
            break
    return _guarded_refit(standing, clock)


def _candidates(standing: Standing, clock: Clock) -> Iterator[Candidate]:
    """Yield every candidate in turn. Later models are made from the best one by then."""
    if exact := _exact_fit(standing, clock):
        yield exact
    yield from _follow(first_model(standing.task), standing, clock)
    for models in LATER_MODELS:
        assert standing.fallback is not None
        for model in models(standing.task, standing.fallback):
            yield from _follow(model, standing, clock)


def _exact_fit(standing: Standing, clock: Clock) -> Candidate | None:
    """Return a fit to the first fold that predicts it to rounding, if continuation finds one.

    With no given rank, the try ends at the first rank that gains little, which on noisy data is
    soon. Exact data that it misses is still recovered, more slowly, by the hard ranks.
    """
    task = standing.task
    if task.ridge or task.smooth or not task.objective.loss.has_units or clock.has_run_out:
        return None
    limit = task.rank or feasible_rank([RULES.highest_exact_rank] * len(task.shape), task.shape)
    model, previous_misfit = fixed_model(task, Scaling(), limit, 0.0), inf
    for local_model in growing_ranks(model.costs.folds[0].objective, limit):
        fit = ManifoldFit(local_model)
        setting = replace(model.path[0], rank=fit.tensor.rank)
        candidate = _scored(model, setting, [fit], standing)
        if candidate.is_exact:
            return candidate
        is_stalled = not task.rank and fit.misfit > RULES.exact_progress * previous_misfit
        if is_stalled or clock.has_run_out:
            break
        previous_misfit = fit.misfit
        clock.tick(may_end=False)
    return None


def _follow(model: Model, standing: Standing, clock: Clock) -> Iterator[Candidate]:
    """Yield a model's candidates along its path, until they stop improving."""
    solvers = [model.solver(training.objective) for training in model.costs.folds]
    starts: Sequence[Start] = model.starts or [None] * len(solvers)
    progress = PathProgress(rival=standing.winner)
    for setting in model.path:
        starts = fits = _advanced(solvers, setting, starts, standing, clock)
        candidate = _scored(model, setting, fits, standing)
        yield candidate
        if progress.ends_at(candidate):
            return


def _advanced(
    solvers: Sequence[Solver],
    setting: Setting,
    starts: Sequence[Start],
    standing: Standing,
    clock: Clock,
) -> list[Fitted]:
    """Take each fold to a setting. Time may run out as soon as there is any answer."""

    def watch(_: Fitted) -> None:
        clock.tick(may_end=standing.winner is not None)

    def advance(fold: int) -> Fitted:
        return solvers[fold].advance(setting, starts[fold], watch)

    objective, folds = standing.task.objective, range(len(solvers))
    # Only large completions gain from threads: other designs have their own, and the work on a
    # small array holds the GIL.
    if objective.operator.reads_entries and objective.count > RULES.fewest_for_threads:
        return in_parallel(advance, folds)
    return [advance(fold) for fold in folds]


def _scored(
    model: Model, setting: Setting, fits: Sequence[Fitted], standing: Standing
) -> Candidate:
    answers = [Answer(training, setting, fit) for training, fit in zip(model.costs.folds, fits)]
    pairs = zip(answers, standing.task.folds)
    score = standing.validation.score([each.predictions(fold) for each, fold in pairs])
    return Candidate(model, setting, answers, score)


def _guarded_refit(standing: Standing, clock: Clock) -> Stop:
    """Refit the winner to all the data, or the fallback if a hard rank then goes wrong."""
    winner, fallback = standing.winner, standing.fallback
    assert winner is not None
    setting, fit = winner.setting, winner.best_answer.fit
    if winner.is_exact:  # spare directions would be free to grow at the holes
        rank = Spectrum(fit.tensor).within(RULES.exact**0.5 * fit.tensor.norm())
        return _refit(winner.model, [replace(setting, rank=rank)], fit, standing, clock)
    guard = fallback if standing.task.ridge is None else None
    stop = _refit(winner.model, [setting], fit, standing, clock, guard)
    if stop.converged or guard is None or guard is winner:
        return stop
    standing.fall_back()
    return _guarded_refit(standing, clock)


def _refit(
    model: Model,
    path: Sequence[Setting],
    start: Start,
    standing: Standing,
    clock: Clock,
    guard: Candidate | None = None,
) -> Stop:
    """Follow a path on all the data, and converge at its end. Each step becomes the answer.

    A `guard` is a validated candidate. It ends the run if the fit strays from it, or overfits.
    """
    training = model.costs.whole
    solver = model.solver(training.objective)

    def watch(setting: Setting, fit: Fitted) -> None:
        standing.answer = Answer(training, setting, fit)
        if guard and (verdict := guard.verdict_on(standing.answer)):
            raise _Ended(verdict)
        clock.tick()

    clock.status = "on all the data"
    try:
        for setting in path[:-1]:
            start = solver.advance(setting, start, partial(watch, setting))
        fit, stop = solver.converge(path[-1], start, partial(watch, path[-1]))
    except _Ended as ended:
        return ended.args[0]
    standing.answer = Answer(training, path[-1], fit)
    return stop


def _untuned_model(task: Task) -> Model:
    """Return the model where nothing is held out: of rank 1 and no ridge, unless they are given."""
    if task.open_options and not task.needs_every_entry:
        unsmoothed = ", and no mode is smooth" if task.smooth else ""
        warn(f"There are too few observations to hold any out, so nothing is tuned{unsmoothed}.")
    scaling = Scaling(task.scale or ())
    if task.class_rank:
        return ridge_model(replace(task, ridge=task.ridge or 0.0), scaling)
    return fixed_model(task, scaling, task.rank or (1,) * len(task.shape), task.ridge or 0.0)
