"""A solver whose tensor is zero, for the model that has nothing but offsets."""

import numpy as np

from ..._solver.stopping import Stop
from ..._support.arrays import Shape
from ..._tensors.tucker import TuckerTensor
from .base import Fitted, Setting, Solver, Start, Watcher
from .profile import ProfiledObjective, best_coordinates
from .settling import SETTLED


def zero_tensor(shape: Shape) -> TuckerTensor:
    """Return the zero tensor, with orthonormal factors of one column."""
    return TuckerTensor(np.zeros([1] * len(shape)), *(np.eye(size, 1) for size in shape))


class _ZeroFit(Fitted):
    def __init__(self, objective: ProfiledObjective) -> None:
        self._shape, measurements = objective.operator.shape, np.zeros(objective.operator.count)
        self.coordinates = best_coordinates(objective, measurements)
        self.predictions = objective.predictions(measurements, self.coordinates)
        self.misfit = objective.misfit(self.predictions)

    @property
    def tensor(self) -> TuckerTensor:
        return zero_tensor(self._shape)

    @property
    def active_rank(self) -> Shape:
        return self.tensor.rank

    @property
    def ridge(self) -> float:
        return 0.0


class ZeroSolver(Solver):
    """Fits only the covariates, whatever the setting."""

    def advance(self, setting: Setting, start: Start, watch: Watcher) -> Fitted:
        return _ZeroFit(self.objective)

    def converge(self, setting: Setting, start: Start, watch: Watcher) -> tuple[Fitted, Stop]:
        return _ZeroFit(self.objective), SETTLED
