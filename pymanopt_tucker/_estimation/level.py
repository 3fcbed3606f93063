"""A constant beside the tensor, free of the penalty.

Under weight decay a large mean makes every pattern that is constant in some mode cheap, so that
noise is fitted by those before a weak signal shows.
"""

from dataclasses import replace

import numpy as np

from .._problems.covariates import Covariates
from .._problems.objective import Objective
from .._problems.profile import best_coordinates
from .._tensors.tucker import TuckerTensor
from .units import plus_offset


def with_level(objective: Objective) -> Objective:
    return replace(objective, covariates=Covariates.constant(objective.operator.count))


def raised_to_level(tensor: TuckerTensor, objective: Objective) -> TuckerTensor:
    """The tensor plus its best constant, for an objective from `with_level`."""
    level = best_coordinates(objective, objective.operator.measure(tensor)).item()
    return plus_offset(tensor, 0, np.full(tensor.shape[0], level))
