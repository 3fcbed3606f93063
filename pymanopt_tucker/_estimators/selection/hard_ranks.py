"""Hard ranks: models with no penalty, at the ranks that a penalized fit suggests.

Weight decay shrinks even the strong directions a little. Where the data is sharply of low rank,
its singular values have a gap, and a plain fit at that rank is free of this bias.
"""

from collections.abc import Iterator
from math import inf, prod

from ..._problems.penalties import Ridge
from ..._support.arrays import Shape
from ..._tensors.ranks import degrees_of_freedom, feasible_rank
from ..rules import RULES
from ..solvers.base import Setting
from ..solvers.manifold import FixedRankSolver
from ..solvers.spectrum import Spectrum, compact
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
    whole = Spectrum(answer.compacted)
    gaps = _gaps(whole, [size + scaling.has_intercept for size in active], source)
    yield from _rising(Costs(task, Scaling(scaling.modes)), whole, gaps, source)
    if abs(answer.intercept) * prod(task.shape) ** 0.5 > source.uncertainty:
        rest = Spectrum(compact(Offsets(-answer.intercept).added_to(answer.unfilled)))
        gaps = _gaps(rest, active, source) or gaps[:1]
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
    costs: Costs, spectrum: Spectrum, gaps: list[Shape], source: Candidate
) -> Iterator[Model]:
    """Yield a path of ranks that rise from the first gap, if there is one."""
    task = costs.task
    raised = ([*map(max, rank, gaps[0])] for rank in gaps + spectrum.rising_ranks() if gaps)
    ranks = sorted({feasible_rank(rank, task.highest_rank) for rank in raised}, key=prod)
    if task.ridge is None:
        ranks = [rank for rank in ranks if task.determines(rank, RULES.determined)]
    if ranks:
        path = [Setting(_ridge(costs, rank, source), rank, is_hard=True) for rank in ranks]
        yield Model("hard rank", costs, path, FixedRankSolver, source)


def _ridge(costs: Costs, rank: Shape, source: Candidate) -> Ridge:
    """Return the given ridge, or else none. But behind a link, a noisy fit overshoots without any.

    There it is the noise's variance over that of an unknown, in a tensor of the expected norm.
    """
    task = costs.task
    if task.ridge is not None or task.objective.loss.has_units:
        return Ridge(task.ridge or 0.0)
    dispersion = min(2 * source.score.loss, task.objective.loss.dispersion() or inf)
    return Ridge(dispersion * degrees_of_freedom(task.shape, rank) / costs.scales.size**2)
