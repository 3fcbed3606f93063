"""The list of models: what the estimator tries, and in which order.

1. Weight decay, with an intercept, and with each variable in standard units.
2. The same in the user's units, if the variables were only detected.
3. Slice means alone (`offsets.py`). If they are the best, weight decay beside them comes next.
4. The best so far, made smooth in the longest mode that looks ordered and, unless that clearly
   harms ample data, in all that do. Then the best so far beside slice means, if they may help.
5. For the coefficients of a regression, a plain ridge. If that is the best, the list ends.
6. Hard ranks with no penalty, read from the spectrum of the best fit (`hard_ranks.py`). They remove
   the penalty's bias where the data is sharply of low rank.
7. If the user gave a rank, weight decay at that rank. The models before it are truncated to it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from ..._problems.penalties import Ridge
from ..._support.arrays import Shape
from ..._tensors.ranks import feasible_rank
from ..rules import RULES
from ..solvers.base import Setting, Solver
from ..solvers.full_array import FullArraySolver
from ..solvers.manifold import FixedRankSolver, GrowingRankSolver
from ..solvers.per_class import PerClassSolver
from ..solvers.profile import ProfiledObjective
from ..solvers.zero import ZeroSolver
from .candidates import Candidate, Model, Standing, falling
from .effort import economical_solver
from .hard_ranks import hard_ranks
from .offsets import Offsets
from .task import Task
from .training import Costs, Scaling

SLICE_MEANS, RIDGE = "slice means", "ridge"


def models(standing: Standing) -> Iterator[Model]:
    """Yield each model in turn. The later ones are made from the best candidates by then."""
    task = standing.task
    scaling = Scaling(task.variable_modes, task.may_have_intercept)
    if task.has_only_a_ridge and not task.smooth:
        yield ridge_model(task, scaling)
        return
    yield decay_model(task, scaling, task.smooth or ())
    if task.guesses_units:
        yield decay_model(task, scaling._replace(modes=()), task.smooth or ())
    has_slices = task.may_have_intercept and task.objective.operator.indices is not None
    if has_slices:
        yield from _from_slice_means(standing)
    yield from _smooth_models(standing)
    if has_slices and _slice_means_may_help(standing):
        yield from _centred(standing.best_under_decay())
    if task.smooth:
        return
    if task.ridge is None:
        yield from _plain_ridge(task, standing.best_under_decay())
    if standing.winner and standing.winner.model.method == RIDGE:  # then no rank is low
        return
    for modes in [scaling.modes, ()] if task.guesses_units else [scaling.modes]:
        yield from hard_ranks(standing.best_under_decay(modes))
    if task.ridge is None:
        yield from _at_the_given_rank(task, standing.best_under_decay())


def _smooth_models(standing: Standing) -> Iterator[Model]:
    """Yield the best model so far with more and more smooth modes.

    On ample data the list ends once smoothing clearly harms. On other data it goes on, as missing
    fibres may need the other modes to be smooth.
    """
    for smooth in _modes_to_smooth(standing.task):
        source = standing.best_under_decay()
        model = _smoothed(source, smooth)
        yield model
        harms = standing.leaders[model].score.gain_over(source.score) < -RULES.clear_change
        if harms and standing.task.is_ample:
            return


def _modes_to_smooth(task: Task) -> Iterator[Shape]:
    """Yield the longest mode that looks ordered, and then all that do, unless they are given."""
    if task.smooth is not None or not task.ordered:
        return
    longest = max(task.ordered, key=task.shape.__getitem__)
    if task.fits_in_full(task.shape, (longest,)):
        yield (longest,)
    if len(task.ordered) > 1:
        yield tuple(task.ordered)


def _smoothed(source: Candidate, smooth: Shape) -> Model:
    """Return the source's model with smooth modes, whose empty slices can have no means."""
    costs = source.model.costs
    centred = tuple(mode for mode in costs.scaling.centred if mode not in smooth)
    return _continued(
        decay_model(costs.task, costs.scaling._replace(centred=centred), smooth), source
    )


def _continued(model: Model, source: Candidate) -> Model:
    """Return a model of weight decay that starts from a source's fits.

    Its path begins one step before the source's penalty, unless that is too weak to move the holes.
    A source that has fitted mostly noise is no start, and the model stays as it is.
    """
    if source.score.unexplained > RULES.mostly_noise:
        return model
    first = max(_same_decay(source, model.costs) / RULES.ratio, RULES.weakest_start)
    strengths = falling(min(first, model.path[0].decay))
    return replace(model, path=_decays(model.costs, strengths, model.path[0].rank), source=source)


def _same_decay(source: Candidate, costs: Costs) -> float:
    """Return the λ that has a source's λκs² under other costs, if κ is the same."""
    return source.setting.decay * (source.model.costs.scales.size / costs.scales.size) ** 2


def _from_slice_means(standing: Standing) -> Iterator[Model]:
    """Yield slice means alone and, while those are the best, weight decay beside them.

    It is centred in one mode, and then in all, as suits ratings.
    """
    best = standing.best_under_decay().model.costs
    modes = _modes_but(standing.task, best.scaling.modes)
    costs = Costs(standing.task, best.scaling._replace(centred=modes))
    path = [Setting(Ridge(), standing.task.full_rank, is_hard=True)]
    yield Model(SLICE_MEANS, costs, path, ZeroSolver)

    def means_lead() -> bool:
        return standing.winner is not None and standing.winner.model.costs is costs

    unsmoothed = _modes_but(costs.task, best.scaling.modes + best.smooth)
    if unsmoothed and means_lead():
        yield _beside_means(best, _mode_to_centre(best))
    if len(unsmoothed) > 1 and means_lead():
        yield _beside_means(best, unsmoothed)


def _slice_means_may_help(standing: Standing) -> bool:
    """Whether slice means alone have predicted the folds any better than a constant.

    Where there are variables, each has a constant of its own, so the folds do not tell.
    """
    means = next(best for model, best in standing.leaders.items() if model.method == SLICE_MEANS)
    return means.score.unexplained < 1 or bool(standing.task.variable_modes)


def _centred(best: Candidate) -> Iterator[Model]:
    """Yield a candidate's model beside the slice means of one mode, unless it has some.

    Where a given rank is already full, the means would be lost in the truncation to it.
    """
    costs = best.model.costs
    if costs.scaling.centred or best.is_held_by_the_rank:
        return
    if centred := _mode_to_centre(costs):
        yield _continued(_beside_means(costs, centred), best)


def _mode_to_centre(costs: Costs) -> Shape:
    """Return the one mode whose slice means explain most for their number, if any can have them.

    The means of many short slices would take a part of the signal with them.
    """
    modes = _modes_but(costs.task, costs.scaling.modes + costs.smooth)
    means = Offsets.of(costs.folds[0].in_standard_units, modes).means
    return tuple(sorted(modes, key=lambda mode: means[mode].var() / len(means[mode]))[-1:])


def _beside_means(costs: Costs, centred: Shape) -> Model:
    scaling = costs.scaling._replace(centred=centred)
    return decay_model(costs.task, scaling, costs.smooth, falling(RULES.first_decay_if_centred))


def _modes_but(task: Task, others: Shape) -> Shape:
    return tuple(mode for mode in range(len(task.shape)) if mode not in others)


def _at_the_given_rank(task: Task, best: Candidate) -> Iterator[Model]:
    """Yield weight decay at a rank that the user gave, from the best fit truncated to it.

    That fit had spare directions, which lead out of local minima, and perhaps offsets. This one
    has neither, so that none of it is lost to truncation.
    """
    costs = best.model.costs
    if task.rank in (None, task.full_rank) or costs.smooth:
        return
    plain = Costs(task, Scaling(costs.scaling.modes))
    yield replace(decay_at_the_rank(plain, falling(_same_decay(best, plain))), source=best)


def _plain_ridge(task: Task, best: Candidate) -> Iterator[Model]:
    """Yield a ridge for the coefficients of a regression, which need not be near any low rank."""
    has_full_rank = task.highest_rank == task.full_rank and task.fits_in_full(task.shape)
    if has_full_rank and not task.objective.operator.reads_entries:
        yield ridge_model(task, best.model.costs.scaling)


def decay_model(
    task: Task,
    scaling: Scaling,
    smooth: Shape = (),
    strengths: Sequence[float] = (),
    is_warm: bool = False,
) -> Model:
    """Return weight decay, by default along its whole path, at a rank that does not bind.

    Where the full tensor is too large, a given rank bounds the work. Scarce data gets room for
    spare directions beyond it. A warm start has new data to catch up with, so it spares no effort.
    """
    costs = Costs(task, scaling, smooth, softens_classes=scaling.has_intercept)
    strengths = strengths or falling(RULES.first_decay)
    if smooth or task.fits_in_full(task.shape):
        thorough = partial(FullArraySolver, scales=costs.scales, smooth=smooth)
        solver = thorough if is_warm else partial(economical_solver, costs)
        return Model("weight decay", costs, _decays(costs, strengths, task.full_rank), solver)
    limit = task.highest_rank
    if not task.determines(limit, RULES.scarce):
        limit = feasible_rank([2 * size + 2 for size in limit], task.shape)
    return Model("weight decay", costs, _decays(costs, strengths, limit), GrowingRankSolver)


def decay_at_the_rank(costs: Costs, strengths: Sequence[float]) -> Model:
    """Return weight decay at the rank that the user gave."""
    path = _decays(costs, strengths, costs.task.highest_rank)
    return Model("weight decay at the given rank", costs, path, FixedRankSolver)


def _decays(costs: Costs, strengths: Sequence[float], rank: Shape) -> list[Setting]:
    return [Setting(costs.scales.decay(strength), rank) for strength in strengths]


def ridge_model(task: Task, scaling: Scaling) -> Model:
    """Return a path of falling ridges at the highest rank. A given ridge ends it."""
    costs, rank = Costs(task, scaling), task.class_rank or task.highest_rank
    ridges = [costs.scales.ridge(strength) for strength in falling(RULES.first_ridge)]
    if task.ridge is not None:  # stronger ridges only lead up to it, past local minima
        weakest = max(task.ridge, costs.scales.curvature / RULES.first_ridge)
        ridges = [*(ridge for ridge in ridges[::2] if ridge.strength > weakest), Ridge(task.ridge)]
    solver: Callable[[ProfiledObjective], Solver] = FixedRankSolver
    if task.class_rank:
        solver = PerClassSolver
    elif not task.has_only_a_ridge:
        solver = partial(FullArraySolver, scales=costs.scales, smooth=())
    return Model(RIDGE, costs, [Setting(ridge, rank) for ridge in ridges], solver)


def fixed_model(task: Task, scaling: Scaling, rank: Shape, ridge: float) -> Model:
    """Return the model of a single rank and ridge."""
    path = [Setting(Ridge(ridge), rank, is_hard=True)]
    return Model("hard rank", Costs(task, scaling), path, FixedRankSolver)
