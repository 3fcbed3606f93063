"""The search for the best model of a task.

1. **Hold out** folds that are like what will be predicted (`folds.py`).
2. **Try for an exact fit**, by continuation in the rank. Noiseless data ends here.
3. **Follow each model** of a short list (`models.py`) along its path. The penalty falls in equal
   ratios, or the rank rises, and each fit starts from the one before. The path ends once it has
   stopped predicting better (`progress.py`).
4. **Choose** the candidate with the least held-out loss. Along one path, a higher rank counts only
   if it gains enough to matter (`candidates.py`).
5. **Fit all the data** in the same way as the folds.

Where nothing is left open, or a warm start settles it (`warm_start.py`), there is only one fit, to
all the data.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import inf

from ..._solver.stopping import Stop
from ..._support.notices import warn
from ..._support.threads import in_parallel
from ..._tensors.ranks import feasible_rank
from ..rules import RULES
from ..solvers.base import Fitted, Setting, Solver, Start
from ..solvers.manifold import ManifoldFit
from ..solvers.spectrum import Spectrum
from ..solvers.starts import growing_ranks
from .candidates import Candidate, Model, Standing
from .clock import Clock
from .models import fixed_model, models, ridge_model
from .progress import PathProgress
from .task import Task
from .training import Answer, Scaling
from .warm_start import Initial, confirms, warm_model

_NOTHING_TO_FIT = Stop("the zero tensor fits the data", converged=True)
_VALIDATED = Stop("it followed the validated path to its end", converged=True)


def search(standing: Standing, initial: Initial | None, clock: Clock) -> Stop:
    """Run the whole algorithm, and return how its last run ended.

    The best answer so far is always in `standing`, so that an interruption loses nothing.
    """
    task = standing.task
    if task.scales.is_trivial:
        return _NOTHING_TO_FIT
    if initial and (warm := warm_model(task, initial)):
        stop = _converged(warm.model, warm.model.path, warm.start, standing, clock)
        if confirms(standing, initial):
            return stop
    if not task.folds:
        model = _untuned_model(task)
        return _converged(model, model.path, None, standing, clock)
    for candidate in _candidates(standing, clock):
        standing.consider(candidate)
        error = standing.path[standing.chosen].held_out_error
        clock.status = f"{len(standing.path)} models tried, held-out error {error:.3g}"
        if candidate.is_exact:
            break
    return _on_all_the_data(standing, clock)


def _candidates(standing: Standing, clock: Clock) -> Iterator[Candidate]:
    """Yield every candidate in turn. Later models are made from the best one by then."""
    if exact := _exact_fit(standing, clock):
        yield exact
    for model in models(standing):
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
        if candidate.is_exact:  # it then fits what any other fold would hold out
            return _scored(model, setting, [fit] * len(task.folds), standing)
        is_stalled = not task.rank and fit.misfit > RULES.exact_progress * previous_misfit
        if is_stalled or clock.has_run_out:
            break
        previous_misfit = fit.misfit
        clock.tick(may_end=False)
    return None


def _follow(model: Model, standing: Standing, clock: Clock) -> Iterator[Candidate]:
    """Yield a model's candidates along its path, until they stop improving."""
    solvers = [model.solver(training.objective) for training in model.costs.folds]
    starts: Sequence[Start] = [None] * len(solvers)
    if model.source:
        pairs = zip(model.source.answers, model.costs.folds)
        starts = [answer.as_start_for(training) for answer, training in pairs]
    progress = PathProgress(standing)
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
    first = standing.task.folds[0]
    uncertainty = model.costs.scales.distance(fits[0].predictions[first], first)
    trainings = model.costs.folds
    answers = [Answer(each, setting, fit, uncertainty) for each, fit in zip(trainings, fits)]
    pairs = zip(answers, standing.task.folds)
    score = standing.validation.score([each.predictions(fold) for each, fold in pairs])
    return Candidate(model, setting, answers, score)


def _on_all_the_data(standing: Standing, clock: Clock) -> Stop:
    """Fit all the data by the procedure that won on the folds, and return how that ended."""
    winner = standing.winner
    assert winner is not None
    clock.status = "on all the data"
    setting, fit = winner.setting, winner.best_answer.fit
    if winner.is_exact:  # spare directions would be free to grow at the holes
        rank = Spectrum(fit.tensor).within(RULES.exact**0.5 * fit.tensor.norm())
        return _converged(winner.model, [replace(setting, rank=rank)], fit, standing, clock)
    has_stated_cost = standing.task.ridge is not None or not (setting.decay or setting.is_hard)
    if has_stated_cost:
        return _converged(winner.model, [setting], fit, standing, clock)
    standing.answer = _walked(winner, clock)
    return _VALIDATED


def _walked(candidate: Candidate, clock: Clock) -> Answer:
    """Walk a candidate's path on all the data, after that of the candidate which it started from.

    The costs are not convex, and the folds stop short of their minima. So what they validate is the
    whole walk, and not only its last setting. A hard rank, which forgets its way, needs no walk.

    On ample data, the fold's fits stand in for the early part of the walk: for the source's path,
    for the strong penalties of a path that goes on to weak ones, or for all of a path that has
    filled the given rank.
    """
    model, training = candidate.model, candidate.model.costs.whole
    solver, path = model.solver(training.objective), model.path
    task, of_a_fold = model.costs.task, candidate.answers[0].fit
    start: Start = None
    if candidate.setting.is_hard or candidate.is_held_by_the_rank:
        start, path = of_a_fold, [candidate.setting]
    elif model.source:
        source = model.source.answers[0] if task.is_ample else _walked(model.source, clock)
        start = source.as_start_for(training)
    elif task.is_ample and candidate.setting.decay < RULES.weakest_start:
        start = of_a_fold
        path = [setting for setting in path if setting.decay < RULES.weakest_start]
    for setting in path:
        start = fit = solver.advance(setting, start, lambda _: clock.tick())
        if setting is candidate.setting:
            break
    return Answer(training, candidate.setting, fit, candidate.uncertainty)


def _converged(
    model: Model, path: Sequence[Setting], start: Start, standing: Standing, clock: Clock
) -> Stop:
    """Follow a path on all the data, to the minimum at its end. Each step becomes the answer.

    Weight decay, as of a warm start, takes only the few steps that it was validated with.
    """
    training = model.costs.whole
    solver = model.solver(training.objective)

    def watch(setting: Setting, fit: Fitted) -> None:
        standing.answer = Answer(training, setting, fit)
        clock.tick()

    for setting in path[:-1]:
        start = solver.advance(setting, start, partial(watch, setting))
    last, stop = path[-1], _VALIDATED
    if last.decay:
        fit = solver.advance(last, start, partial(watch, last))
    else:
        fit, stop = solver.converge(last, start, partial(watch, last))
    standing.answer = Answer(training, last, fit)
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
