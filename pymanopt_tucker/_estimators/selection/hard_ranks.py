"""Hard ranks: models with no penalty, at the ranks that a penalized fit suggests.

Weight decay shrinks even the strong directions a little. Where the data is sharply of low rank,
its singular values have a gap, and a plain fit at that rank is free of this bias.
"""

from collections.abc import Iterator
from functools import partial
from itertools import dropwhile
from math import inf, prod

from ..._problems.penalties import Ridge
from ..._support.arrays import Shape
from ..._tensors.ranks import degrees_of_freedom, feasible_rank
from ..._tensors.tucker import TuckerTensor
from ..rules import RULES
from ..solvers.base import Setting
from ..solvers.manifold import FixedRankSolver
from ..solvers.spectrum import Spectrum, compact, strongest_part
from .candidates import Candidate, Model
from .offsets import Offsets
from .training import Costs, Scaling


def hard_ranks(source: Candidate) -> Iterator[Model]:
    """Yield hard ranks that absorb the source's offsets, and others beside a free intercept.

    A tensor of low rank plus a constant has one more direction in each mode, with a core that is
    mostly zero. So an intercept that stands out from the source's error is also kept apart.
    """
    task, scaling = source.model.costs.task, source.model.costs.scaling
    answer = source.answers[0]
    active = [size + bool(scaling.centred) for size in answer.fit.active_rank]
    whole = answer.compacted
    gaps = _gaps(Spectrum(whole), [size + scaling.has_intercept for size in active], source)
    yield from _rising(Costs(task, Scaling(scaling.modes)), whole, gaps, source)
    if abs(answer.intercept) * prod(task.shape) ** 0.5 > source.uncertainty:
        rest = compact(Offsets(-answer.intercept).added_to(answer.unfilled))
        gaps = _gaps(Spectrum(rest), active, source) or gaps[:1]
        yield from _rising(Costs(task, Scaling(scaling.modes, True)), rest, gaps, source)


def _gaps(spectrum: Spectrum, active: list[int], source: Candidate) -> list[Shape]:
    """Return the ranks at the gaps of a spectrum, from which the hard ranks rise.

    A gap counts if it is within the `active` rank, and what lies beyond it is within the source's
    estimated error. A given rank stands in where there is none. A given ridge needs a rank whatever
    the spectrum, and the best one may be far below any gap, so its ranks rise from one.
    """
    task = source.model.costs.task
    gaps = spectrum.at_gaps(feasible_rank(active, task.highest_rank), source.uncertainty)
    if task.ridge is not None:
        return [(1,) * len(active), *gaps]
    return gaps or ([task.rank] if task.rank else [])


def _rising(
    costs: Costs, tensor: TuckerTensor, gaps: list[Shape], source: Candidate
) -> Iterator[Model]:
    """Yield a path of ranks that rise from the first gap of a tensor, if there is one.

    Ample data shows beforehand which of the lowest ranks cannot win, and that spares their fits.
    """
    if not gaps:
        return
    task = costs.task
    raised = ([*map(max, rank, gaps[0])] for rank in gaps + Spectrum(tensor).rising_ranks())
    ranks = sorted({feasible_rank(rank, task.highest_rank) for rank in raised}, key=prod)
    if task.ridge is None:
        ranks = [rank for rank in ranks if task.determines(rank, RULES.determined)]
    if task.ridge is None and task.is_ample:
        ranks = list(dropwhile(partial(_cuts_signal, costs, tensor, source), ranks))
    if ranks:
        path = [Setting(_ridge(costs, rank, source), rank, is_hard=True) for rank in ranks]
        yield Model("hard rank", costs, path, FixedRankSolver, source)


def _cuts_signal(costs: Costs, tensor: TuckerTensor, source: Candidate, rank: Shape) -> bool:
    """Whether the source predicts its fold clearly worse once its tensor is cut down to a rank.

    A rank that the user gave never counts as cutting, since every result is cut down to it.
    """
    if rank == costs.task.rank:
        return False
    answer, fold = source.answers[0], costs.task.folds[0]
    objective = answer.training.in_standard_units
    predictions = objective.with_offsets(objective.operator.measure(strongest_part(tensor, rank)))
    predictions = predictions[fold] + (answer.intercept if costs.scaling.has_intercept else 0.0)
    scales = source.model.costs.scales
    uncut = scales.bulk(answer.fit.predictions[fold], fold)
    return scales.bulk(predictions, fold) > (1 + RULES.clear_change) * uncut


def _ridge(costs: Costs, rank: Shape, source: Candidate) -> Ridge:
    """Return the given ridge, or else none. But behind a link, a noisy fit overshoots without any.

    There it is the noise's variance over that of an unknown, in a tensor of the expected norm.
    """
    task = costs.task
    if task.ridge is not None or task.objective.loss.has_units:
        return Ridge(task.ridge or 0.0)
    dispersion = min(2 * source.score.loss, task.objective.loss.dispersion() or inf)
    return Ridge(dispersion * degrees_of_freedom(task.shape, rank) / costs.scales.size**2)
