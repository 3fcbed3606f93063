"""The warm-started path of one fit, along which the penalty falls and the rank may grow."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from .._manifold.frame import Frame
from .._problems.dispatch import model_of
from .._problems.growth import grown
from .._problems.measured import MeasuredModel
from .._problems.objective import Objective
from .._problems.penalties import POWER, LocalDecay, Penalty, Ridge, WeightDecay
from .._problems.start import filled_start, rank_one_start
from .._solver.descent import Descent
from .._solver.gauss_newton import GaussNewton
from .._support.arrays import Array, Shape
from .._tensors.hosvd import truncate
from .._tensors.ranks import degrees_of_freedom, feasible_rank
from .._tensors.tucker import TuckerTensor
from .scales import Scales

# docs/real-data.md says how these were chosen.
_FIRST_DECAY, _FIRST_RIDGE, _FLOOR = 0.06, 100.0, 0.05
_RATIOS = 0.4 ** np.arange(40)
_STEPS = 4
_FEW = 1e5  # measurements, below which more steps cost little
_SMALL_WORK = 1e8  # multiplications in a product with the full tensor, up to which no rank is cut


def paths(scales: Scales, rank: Shape | None, count: int) -> list[Sequence[Penalty]]:
    """Weight decay and, as coefficients need not be near any low rank, for them a ridge too."""
    objective, shape = scales.objective, scales.objective.operator.shape
    decays = weight_decays(scales, _FIRST_DECAY * _RATIOS)
    if objective.operator.reads_entries or not (rank or _affords_full_rank(objective, count)):
        return [decays]
    return [ridges(scales)] if max(shape) == prod(shape) else [decays, ridges(scales)]


def ridges(scales: Scales) -> list[Ridge]:
    return [Ridge(each) for each in (_FIRST_RIDGE * scales.parabola[0] * _RATIOS).tolist()]


def stronger_path(scales: Scales) -> Sequence[Penalty]:
    """For data that even the first decay overfits. To start here would crush too much of most."""
    return weight_decays(scales, _FIRST_DECAY / _RATIOS[1:4])


def weight_decays(scales: Scales, strengths: Array) -> list[WeightDecay]:
    """δ falls so that a direction which is crushed in every mode is always shrunk alike."""
    power = (1 + POWER) / len(scales.objective.operator.shape)
    return [WeightDecay(s, _FLOOR * s**power, *scales.parabola) for s in strengths.tolist()]


def walk(
    objective: Objective,
    penalties: Sequence[Penalty],
    rank: Shape | None,
    count: int,
    start: TuckerTensor | None = None,
) -> Iterator[MeasuredModel]:
    """A few Gauss-Newton steps under each penalty, from where the one before ended.

    Args:
        objective: The cost, less its penalty.
        penalties: Of one kind.
        rank: The highest rank to yield, if there is one.
        count: The number of distinct measurements.
        start: With orthonormal factors, in place of one from the data.
    """
    shape = objective.operator.shape
    room = limit = rank or feasible_rank(shape, shape)
    is_full = limit == feasible_rank(shape, shape) and _affords_full_rank(objective, count)
    grows = isinstance(penalties[0], WeightDecay) and not is_full
    if is_scarce(shape, limit, count):  # spare directions then lead out of local minima
        room = feasible_rank([2 * size + 2 for size in limit], shape)
    if start is None:
        start = rank_one_start(objective) if grows else filled_start(objective, limit)
    elif not grows:
        start = truncate(start, limit)
    model, is_dense = model_at(objective, start, penalties[0]), _is_dense(objective, count)
    for penalty in penalties:
        model, effort = model.under(penalty), 1
        if grows and isinstance(model.penalty, LocalDecay):
            wanted = _with_margin(model.penalty, room, count, is_dense)
            if count < _FEW and is_scarce(shape, wanted, count):
                effort = 3
            elif not is_dense:  # crushed directions turn slowly, so the gradient offers new ones
                active = feasible_rank(model.penalty.active_rank, room)
                model = model.at(Frame(truncate(model.frame.point, active)))
            model = grown(model, wanted)
        model = descent_from(model, effort).roughly(effort * _STEPS)
        point = model.frame.point
        if (lower := feasible_rank(point.rank, limit)) == point.rank:
            yield model
        else:
            yield descent_from(model.at(Frame(truncate(point, lower))), 1).roughly(_STEPS)


def is_scarce(shape: Shape, rank: Shape, count: int) -> bool:
    """Whether there are so few measurements per unknown that a plain run can fail."""
    return count < 12 * degrees_of_freedom(shape, rank)


def _is_dense(objective: Objective, count: int) -> bool:
    return objective.operator.reads_entries and prod(objective.operator.shape) <= 40 * count


def _affords_full_rank(objective: Objective, count: int) -> bool:
    shape, size = objective.operator.shape, prod(objective.operator.shape)
    if not objective.operator.reads_entries:
        return size <= 1500 or size * count <= 2**22
    return _is_dense(objective, count) and size * sum(feasible_rank(shape, shape)) <= _SMALL_WORK


def _with_margin(penalty: LocalDecay, limit: Shape, count: int, is_dense: bool) -> Shape:
    """A rank that does not bind: each mode keeps a margin of crushed directions.

    In a dense array they are cheap, and a mode that is mostly needed is cheaper whole. That ends
    where the core far outnumbers the measurements: a mode then grows only once it is used up.
    """
    point, rank = penalty.frame.point, []
    is_ample = is_dense and point.core.size > 2 * count
    ratio = 3 if is_dense and not is_ample else 1.5
    for size, now, active in zip(point.shape, point.rank, penalty.active_rank):
        has_margin = now >= (1 if is_ample else (1 + ratio) / 2) * active + 1
        wanted = now if has_margin else max(now, int(ratio * active) + 2)
        rank.append(size if is_dense and 2 * wanted > size else wanted)
    return feasible_rank(rank, limit)


def model_at(objective: Objective, tensor: TuckerTensor, penalty: Penalty) -> MeasuredModel:
    return model_of(replace(objective, penalty=penalty), Frame(tensor))


def descent_from(model: MeasuredModel, effort: int) -> Descent[MeasuredModel]:
    """Gauss-Newton with inner solves of at most eight iterations for each unit of effort."""
    # The holes converge last, so under decay a solve goes on though its residual is small.
    tolerance = 0.01 if model.penalty.decay else 0.1
    return Descent(model, GaussNewton(inner_iterations=8 * effort, inner_tolerance=tolerance))
