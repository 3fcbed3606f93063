"""Starting from an earlier fit, or from a tensor.

A start may have seen any observation, and folds that began there would predict too well. So a
warm start holds nothing out. It keeps the earlier fit's choices where the data is much the same,
and otherwise gives way to the usual search.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._problems.objective import Objective
from .._problems.penalties import Penalty, Ridge
from .._support.arrays import Shape
from .._tensors.hosvd import truncate
from .._tensors.ranks import feasible_rank
from .._tensors.tucker import TuckerTensor
from .folds import Folds
from .path import weight_decays
from .result import Estimate
from .scales import Scales
from .selection import Candidate, Selection
from .units import Units, ways_to_scale
from .validation import Validation

# The best decay is proportional to the noise's variance, and the path's steps are wider than this.
_ALIKE = 2.0
_AS_MANY = 1.5  # with two thirds more data, kept choices cost up to a tenth in error on real arrays
_FAR = 0.5  # of the norm; with no penalty, a run that goes so far has grown a spike at the holes


class Initial(NamedTuple):
    """A tensor of the data's shape, and the estimate that it is from, if there is one."""

    tensor: TuckerTensor
    earlier: Estimate | None = None

    def at_rank(self, rank: Shape | None) -> TuckerTensor:
        """With orthonormal factors, by default at its own rank."""
        return truncate(self.tensor, rank or feasible_rank(self.tensor.rank, self.tensor.shape))


def resumed(
    initial: Initial,
    objective: Objective,
    folds: Folds,
    rank: Shape | None,
    ridge: float | None,
    scale: Shape | None,
) -> tuple[Validation, Candidate] | None:
    """The model that a start leads to, unless what the options leave open must be searched for."""
    earlier = initial.earlier
    if earlier and not _settles(earlier, objective, rank, ridge, scale):
        earlier = None
    modes, centres, inner_rank = _way_to_scale(earlier, objective, rank, scale)
    validation = Validation(objective, folds, partial(Units.of, modes, centres))
    if validation.scales.is_trivial:
        return None
    own_rank = feasible_rank(earlier.standard.rank, initial.tensor.shape) if earlier else None
    standardized = Initial(validation.units.standardized_tensor(initial.tensor))
    start = standardized.at_rank(inner_rank or own_rank)
    selection = Selection(validation, inner_rank, ridge, lambda _: None)
    if rank and ridge is not None:
        return validation, selection.resumed(start, Ridge(ridge))
    if earlier:
        found = selection.resumed(start, _penalty(earlier, validation.scales))
        is_right = found.is_exact or _is_alike(earlier, start, found, validation.scales)
        return (validation, found) if is_right else None
    if ridge or not objective.loss.has_units or not selection.is_determined(start.rank):
        return None
    found = selection.resumed(start, Ridge())  # an exact fit leaves nothing to choose
    return (validation, found) if found.is_exact and not _strays(start, found) else None


def _settles(
    earlier: Estimate,
    objective: Objective,
    rank: Shape | None,
    ridge: float | None,
    scale: Shape | None,
) -> bool:
    """Whether a fit chose all that is open now, on about as much data, and agrees on the rest."""
    modes = earlier.units.modes
    return (
        ("rank" in earlier.tuned if rank is None else rank == earlier.tensor.rank)
        and ("ridge" in earlier.tuned if ridge is None else ridge == earlier.ridge)
        and not (earlier.decay and (ridge is not None or earlier.has_level))
        and earlier.tuned_count / _AS_MANY <= objective.count <= earlier.tuned_count * _AS_MANY
        and scale in (None, modes)
        and type(objective.loss) is type(earlier.loss)
    )


def _way_to_scale(
    earlier: Estimate | None, objective: Objective, rank: Shape | None, scale: Shape | None
) -> tuple[Shape, bool, Shape | None]:
    if earlier is None:
        return next(ways_to_scale(objective, scale or (), rank))
    units = earlier.units
    inner_rank = rank and feasible_rank(earlier.standard.rank, objective.operator.shape)
    return units.modes, units.centres, inner_rank


def _penalty(earlier: Estimate, scales: Scales) -> Penalty:
    """The same prior. A decay is relative to the sum of the losses, and so falls as they grow."""
    if not earlier.decay:
        return Ridge(earlier.ridge)
    strength = earlier.decay * (earlier.count / scales.objective.count)
    return weight_decays(scales, np.array([strength]))[0]


def _is_alike(earlier: Estimate, start: TuckerTensor, found: Candidate, scales: Scales) -> bool:
    """Whether the same choices leave about as much unexplained as they did."""
    dispersion = scales.dispersion_at(found.misfit)
    is_as_noisy = earlier.dispersion / _ALIKE <= dispersion <= earlier.dispersion * _ALIKE
    return is_as_noisy and not _strays(start, found)


def _strays(start: TuckerTensor, found: Candidate) -> bool:
    return start.distance(found.fits[-1].frame.point) > _FAR * start.norm()
