"""The list of models: what the estimator tries, and in which order.

Each may start from the best candidate of those before it:

1. Weight decay, with an intercept, and with each variable in standard units.
2. The same in the user's units, if the variables were detected automatically.
3. For data that is mostly noise, stronger decay beside shrunken main effects.
4. The best so far, made smooth in the longest mode that looks ordered, and then in all that do.
5. Hard ranks with no penalty, read from the spectrum of the best fit. They remove the penalty's
   bias where the data is sharply of low rank.
6. If the user gave a rank, weight decay at that rank. The models before it are truncated to it.
7. For the coefficients of a regression, a plain ridge.

A model that rests on a guess has a *handicap* of some standard errors, which it must overcome to
win. A simpler model has a negative one: it wins unless it is clearly worse.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from math import inf, prod

from ..._problems.penalties import Ridge
from ..._support.arrays import Shape
from ..._tensors.ranks import feasible_rank
from ..rules import RULES
from ..solvers.base import Setting, Solver
from ..solvers.full_array import FullArraySolver
from ..solvers.manifold import FixedRankSolver, GrowingRankSolver
from ..solvers.per_class import PerClassSolver
from ..solvers.profile import ProfiledObjective
from .candidates import Candidate, Model
from .spectrum import Spectrum, compact
from .standardization import Scaling, plus_offsets
from .task import Task
from .training import Answer, Costs

_FALLING = [RULES.ratio**step for step in range(RULES.longest_path)]


def first_model(task: Task) -> Model:
    """Return weight decay, or a ridge where the tensor has no rank to choose."""
    scaling = Scaling(task.variable_modes, task.may_have_intercept)
    if task.has_only_a_ridge and not task.smooth:
        return ridge_model(task, scaling)
    return decay_model(task, scaling, task.smooth or ())


def _in_the_users_units(task: Task, best: Candidate) -> Iterator[Model]:
    """Yield the first model without standardized variables, if those were only detected."""
    costs = best.model.costs
    if costs.scaling.modes and task.scale is None:
        yield decay_model(task, costs.scaling._replace(modes=()), costs.smooth)


def _for_mostly_noise(task: Task, best: Candidate) -> Iterator[Model]:
    """Yield stronger decay, beside main effects if the observations can have any.

    Without main effects, only the decays above the first model's path are new. They are tried if
    the best candidate is at the very start of that path.
    """
    if task.ridge is not None or best.score.unexplained <= RULES.mostly_noise:
        return
    scaling, smooth, objective = best.model.costs.scaling, best.model.costs.smooth, task.objective
    strengths = [RULES.first_decay_under_noise * ratio for ratio in _FALLING]
    has_slices = scaling.has_intercept and objective.operator.indices is not None
    if has_slices and objective.loss.has_units and not task.rank:
        yield decay_model(task, scaling._replace(has_main_effects=True), smooth, strengths)
    elif best.setting.decay == RULES.first_decay:
        stronger = [each for each in strengths if RULES.ratio**0.5 * each > RULES.first_decay]
        yield decay_model(task, scaling, smooth, stronger)


def _plain_ridge(task: Task, best: Candidate) -> Iterator[Model]:
    """Yield a ridge for the coefficients of a regression, which need not be near any low rank.

    It is as simple a model as the first hard rank, and has the same handicap. Otherwise the best of
    many low ranks would win by luck where samples are few.
    """
    if task.ridge is not None or task.has_only_a_ridge or task.smooth:
        return
    has_full_rank = task.highest_rank == task.full_rank and task.fits_in_full(task.shape)
    if has_full_rank and not task.objective.operator.reads_entries:
        # Under a Gaussian prior the best ridge is the noise's variance over a coefficient's.
        samples = task.objective.count / task.objective.operator.per_sample
        noise_to_signal = (best.uncertainty / (best.answers[0].fit.tensor.norm() or inf)) ** 2
        first = RULES.ridge_margin * noise_to_signal * prod(task.shape) / samples
        model = ridge_model(task, best.model.costs.scaling, min(first or inf, RULES.first_ridge))
        path = [replace(setting, handicap=-RULES.rank_handicap) for setting in model.path]
        yield replace(model, path=path)


def _at_the_given_rank(task: Task, best: Candidate) -> Iterator[Model]:
    """Yield weight decay at a rank that the user gave, from the best fit truncated to it.

    That fit had spare directions, which lead out of local minima, and perhaps an intercept. This
    one has neither, so that none of it is lost to truncation.
    """
    costs, decay = best.model.costs, best.setting.decay
    if task.rank in (None, task.full_rank) or task.ridge is not None or costs.smooth:
        return
    plain = Costs(task, Scaling(costs.scaling.modes))
    first = decay * (costs.scales.size / plain.scales.size) ** 2  # the same λκs², if κ is the same
    model = decay_at_the_rank(plain, [first * ratio for ratio in _FALLING])
    yield replace(model, starts=best.starts_for(plain))


def _smooth_in_the_longest(task: Task, best: Candidate) -> Iterator[Model]:
    if task.smooth is None and task.ordered:
        longest = max(task.ordered, key=task.shape.__getitem__)
        if task.fits_in_full(task.shape, (longest,)):
            yield _smoothed(task, best, (longest,))


def _smooth_in_all(task: Task, best: Candidate) -> Iterator[Model]:
    if task.smooth is None and len(task.ordered) > 1:
        yield _smoothed(task, best, tuple(task.ordered))


def _hard_ranks(task: Task, best: Candidate) -> Iterator[Model]:
    """Yield hard ranks that absorb the best fit's intercept, or keep it apart if it is large.

    A tensor of low rank plus a constant has one more direction in each mode, with a core that is
    mostly zero. Beside an intercept, it has fewer unknowns to fit.
    """
    if task.has_only_a_ridge or task.smooth:
        return
    source, answer = best.model.costs, best.answers[0]
    typical_entry = source.scales.size / prod(task.shape) ** 0.5
    is_large = abs(answer.intercept) > RULES.large_intercept * typical_entry
    ridge = _ridge_at_a_hard_rank(task, best)
    for has_intercept in (False, True) if is_large else (False,):
        costs = Costs(task, Scaling(source.scaling.modes, has_intercept))
        paths = _paths_of_ranks(task, *_spectrum_of(answer, has_intercept), best)
        starts = best.starts_for(costs) if paths else []
        for first_place, ranks in enumerate(paths, start=int(has_intercept)):
            path = [
                Setting(ridge, rank, _hard_rank_handicap(costs, rank, place), is_hard=True)
                for place, rank in enumerate(ranks, start=first_place)
            ]
            yield Model(costs, path, FixedRankSolver, starts)


LATER_MODELS = (
    _in_the_users_units,
    _for_mostly_noise,
    _smooth_in_the_longest,
    _smooth_in_all,
    _hard_ranks,
    _at_the_given_rank,
    _plain_ridge,
)


def decay_model(
    task: Task, scaling: Scaling, smooth: Shape = (), strengths: Sequence[float] = ()
) -> Model:
    """Return weight decay, by default along its whole path, at a rank that does not bind.

    Where the full tensor is too large, a given rank bounds the work. Scarce data gets room for
    spare directions beyond it.
    """
    costs = Costs(task, scaling, smooth)
    strengths = strengths or [RULES.first_decay * ratio for ratio in _FALLING]
    if smooth or task.fits_in_full(task.shape):
        solver = partial(FullArraySolver, scales=costs.scales, smooth=smooth)
        return Model(costs, _decays(costs, strengths, task.full_rank), solver)
    limit = task.highest_rank
    if not task.determines(limit, RULES.scarce):
        limit = feasible_rank([2 * size + 2 for size in limit], task.shape)
    return Model(costs, _decays(costs, strengths, limit), GrowingRankSolver)


def decay_at_the_rank(costs: Costs, strengths: Sequence[float]) -> Model:
    """Return weight decay at the rank that the user gave."""
    return Model(costs, _decays(costs, strengths, costs.task.highest_rank), FixedRankSolver)


def _decays(costs: Costs, strengths: Sequence[float], rank: Shape) -> list[Setting]:
    """Return a path of weight decay. Under a given ridge it cannot win, and only suggests ranks."""
    handicap = _handicap(costs) if costs.task.ridge is None else inf
    return [Setting(costs.scales.decay(strength), rank, handicap) for strength in strengths]


def ridge_model(task: Task, scaling: Scaling, first: float = RULES.first_ridge) -> Model:
    """Return a path of falling ridges at the highest rank. A given ridge ends it."""
    costs, rank = Costs(task, scaling), task.class_rank or task.highest_rank
    ridges = [costs.scales.ridge(first * ratio) for ratio in _FALLING]
    path = [Setting(ridge, rank) for ridge in ridges]
    if task.ridge is not None:  # stronger ridges only lead up to it, past local minima
        weakest = max(task.ridge, RULES.weak_ridge * costs.scales.curvature)
        path = [Setting(ridge, rank) for ridge in ridges[::2] if ridge.strength > weakest]
        path.append(Setting(Ridge(task.ridge), rank))
    solver: Callable[[ProfiledObjective], Solver] = (
        PerClassSolver if task.class_rank else FixedRankSolver
    )
    if not task.has_only_a_ridge:
        solver = partial(FullArraySolver, scales=costs.scales, smooth=())
    return Model(costs, path, solver)


def fixed_model(task: Task, scaling: Scaling, rank: Shape, ridge: float) -> Model:
    """Return the model of a single rank and ridge."""
    return Model(Costs(task, scaling), [Setting(Ridge(ridge), rank, is_hard=True)], FixedRankSolver)


def _smoothed(task: Task, source: Candidate, smooth: Shape) -> Model:
    """Return weight decay with smooth modes, which starts from the source's fits.

    Its path begins one step before the source's decay, unless that is too weak to move the holes.
    A source that explains little has fitted mostly noise, and is no start.
    """
    scaling, decay = source.model.costs.scaling, source.setting.decay
    if not decay or source.score.unexplained > RULES.mostly_noise:
        return decay_model(task, scaling, smooth)
    strengths = [max(decay / RULES.ratio, RULES.first_smooth_decay) * ratio for ratio in _FALLING]
    model = decay_model(task, scaling, smooth, strengths)
    return replace(model, starts=source.starts_for(model.costs))


def _handicap(costs: Costs) -> float:
    """Return the handicap for each guess in a model. Main effects are simpler than a tensor."""
    guesses_units = bool(costs.scaling.modes) and costs.task.scale is None
    guesses_order = bool(costs.smooth) and costs.task.smooth is None
    guesses = guesses_units + guesses_order - costs.scaling.has_main_effects
    return RULES.structure_handicap * guesses


def _hard_rank_handicap(costs: Costs, rank: Shape, place: int) -> float:
    """Return the handicap of a hard rank, which rises with its place on the path.

    A rank that the user gave is no simpler than weight decay at that rank, and so is not favoured.
    """
    first = RULES.rank_handicap if rank == costs.task.rank else -RULES.rank_handicap
    return _handicap(costs) + first + RULES.wider_handicap * place


def _spectrum_of(answer: Answer, beside_intercept: bool) -> tuple[Spectrum, Shape]:
    """Return the spectrum of what a hard rank has to hold of an answer, and its active rank.

    Main effects add two directions to each mode, and an intercept adds one.
    """
    scaling, tensor = answer.training.costs.scaling, answer.compacted
    added = 2 if scaling.has_main_effects else scaling.has_intercept - beside_intercept
    if beside_intercept:
        tensor = compact(plus_offsets(answer.unfilled, {}, -answer.intercept))
    active = [size + added for size in answer.fit.active_rank]
    return Spectrum(tensor), feasible_rank(active, answer.training.costs.task.highest_rank)


def _paths_of_ranks(
    task: Task, spectrum: Spectrum, limit: Shape, best: Candidate
) -> list[list[Shape]]:
    """Return one path of rising ranks for each gap of the spectrum, from that gap to the next.

    A gap counts if what lies beyond it is within the best fit's estimated error.

    With no gap, only a given rank is worth a try. A given ridge needs a rank whatever the spectrum,
    and the best one may be far below any gap, so its one path rises from the strongest direction.
    """
    gaps, rising = spectrum.at_gaps(limit, best.uncertainty), spectrum.rising_ranks()

    def between(lowest: Shape, highest: Shape) -> list[Shape]:
        ranks = [lowest, *([*map(min, map(max, rank, lowest), highest)] for rank in rising)]
        return list(dict.fromkeys(feasible_rank(rank, task.highest_rank) for rank in ranks))

    if task.ridge is not None:
        stops = [(1,) * len(limit), *(gaps or [limit]), task.highest_rank]
        return [list(dict.fromkeys(rank for ends in pairwise(stops) for rank in between(*ends)))]
    stops = [*(gaps or ([task.rank] if task.rank else [])), task.highest_rank]
    is_noiseless = best.score.unexplained < RULES.least_loss
    needed = RULES.exactly_determined if is_noiseless else RULES.determined
    paths = [[r for r in between(*ends) if task.determines(r, needed)] for ends in pairwise(stops)]
    return [ranks for ranks in paths if ranks]


def _ridge_at_a_hard_rank(task: Task, source: Candidate) -> Ridge:
    """Return the given ridge, or else none. But a noisy likelihood overshoots without any."""
    if task.ridge is not None:
        return Ridge(task.ridge)
    is_noisy = source.score.unexplained > RULES.noisy
    if is_noisy and not task.objective.loss.has_units:
        return Ridge(RULES.light_ridge * source.answers[0].fit.ridge)
    return Ridge()
