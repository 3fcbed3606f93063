"""The starts of fits whose rank is not known."""

from collections.abc import Iterator

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._problems.continuation import next_rank, resolved_start, roughly_fitted
from ..._problems.growth import grown
from ..._problems.objective import Objective
from ..._problems.start import best_multiple, spectral_start, start_values
from ..._problems.tucker_model import TuckerModel
from ..._support.arrays import Shape
from ..._tensors.ranks import feasible_rank
from ..._tensors.tucker import TuckerTensor
from .profile import ProfiledObjective
from .profiled_model import local_model


def rank_one_start(objective: Objective) -> TuckerTensor:
    """The spectral start of rank 1 or a constant tensor, whichever has the better multiple.

    A sample that is too thin for the spectral estimate still shows the data's mean.
    """
    shape = objective.operator.shape
    flat = [np.full((size, 1), size**-0.5) for size in shape]
    values = objective.weighted(start_values(objective))
    constant = objective.operator.projected_adjoint(values, flat)
    starts = (spectral_start(objective, (1,) * len(shape)), constant)
    multiples = [best_multiple(objective, start) for start in starts]
    best, _ = min(multiples, key=lambda tensor_and_cost: tensor_and_cost[1])
    return best


def growing_ranks(objective: ProfiledObjective, limit: Shape) -> Iterator[TuckerModel]:
    """Yield the fitted model at each rank of the continuation, the last of which is `limit`.

    Where a rank can fit the data exactly, its fit goes on to rounding, as every step gains much.
    All modes grow together, so the first such rank may be higher than the tensor's in some.
    """
    limit = feasible_rank(limit, objective.operator.shape)
    model = local_model(objective, TuckerFrame(resolved_start(objective, limit)))
    while True:
        model = roughly_fitted(model)
        yield model
        if (reached := model.frame.point.rank) == limit:
            return
        model = grown(model, next_rank(reached, limit))
