"""The decomposition of a sparse array, in time and memory that follow its stored entries."""

from itertools import islice

import numpy as np

from ..._designs.base import operator_of
from ..._designs.entries.design import EntryDesign
from ..._manifold.frame import Frame
from ..._solver.descent import Descent
from ..._solver.stopping import Stop
from ..._support.arrays import Array, Shape, norm
from ..._support.sparse import Entries
from ..._tensors.ranks import degrees_of_freedom, feasible_rank
from ..._tensors.tucker import TuckerTensor, scaled
from .sparse_model import SparseSVDModel, leading_factors
from .spectra import within_tolerance

SMALL = 2**18  # numbers, which may be held however few entries are stored
_MOST_STEPS, _TRIAL_STEPS = 1000, 3
_SETTLED = 1e-7  # of the squared error or, if that is less, of what the tensor explains
_LEAST_TOLERANCE = 1e-7


class SparseDecomposition:
    """Gauss-Newton on some entries, none of them zero, of an array with no empty slice."""

    def __init__(self, stored: Entries) -> None:
        self._shape, self._size = stored.shape, norm(stored.values)
        self._operator = operator_of(EntryDesign(stored.indices, stored.shape))
        self._values = stored.values / self._size
        self._model = self._projected([np.eye(size, 1) for size in stored.shape])

    @property
    def tensor(self) -> TuckerTensor:
        """The latest point."""
        return scaled(self._model.frame.point, self._size)

    @property
    def error(self) -> float:
        """Its relative error."""
        return self._model.error

    def start_at(self, tensor: TuckerTensor) -> None:
        """From the projection on its factors, which must be orthonormal."""
        self._model = self._projected(list(tensor.factors))

    def start_at_rank(self, rank: Shape) -> None:
        """From the array's singular vectors."""
        columns = np.asarray(self._operator.indices)
        self._model = self._projected(leading_factors(columns, self._shape, self._values, rank))

    def start_within(self, tolerance: float) -> None:
        """Double the rank until the error is small enough, then trim the core."""
        if tolerance < _LEAST_TOLERANCE:
            raise ValueError(
                f"The error on a sparse array is resolved down to {_LEAST_TOLERANCE:g}, but "
                f"tolerance is {tolerance:g}. Give a larger one, or a rank."
            )
        while self.error > tolerance:
            rank = self._model.frame.point.rank
            wider = feasible_rank([2 * max(rank)] * len(rank), self._shape)
            size = degrees_of_freedom(self._shape, wider)
            if wider == rank or size > max(SMALL, len(rank) * len(self._values)):
                raise ValueError(
                    f"The error is still {self.error:.3g} at rank {rank}, and a tensor of twice "
                    "that rank is larger than the sparse array. Give a larger tolerance, or a rank."
                )
            self.start_at_rank(wider)
            self.run(_TRIAL_STEPS)
        self.start_at(self._model.frame.point)  # so that the two errors add in squares
        core, *bases = self._model.frame.point
        spare = max(tolerance**2 - self.error**2, 0) ** 0.5
        turns = within_tolerance(core, spare / (norm(core) or 1)).factors
        self._model = self._projected([basis @ turn for basis, turn in zip(bases, turns)])

    def run(self, most_steps: int = _MOST_STEPS) -> Stop:
        """Until two steps in a row gain next to nothing."""
        descent, was_slight, taken = Descent(self._model), False, 0
        for taken, _ in enumerate(islice(descent, most_steps), 1):  # noqa: B007
            before, self._model = self._model.cost, descent.model
            cost = self._model.cost
            is_slight = before - cost < _SETTLED * min(cost, 0.5 - cost)
            if is_slight and was_slight:
                return Stop("the cost has settled", converged=True)
            was_slight = is_slight
        if taken == most_steps:
            reason = f"the cost was still falling after {most_steps} steps"
            return Stop(reason, False, f"The fit did not converge: {reason}.")
        self._polish()
        return Stop("the cost is stationary to rounding", converged=True)

    def _polish(self) -> None:
        """The cost shows only half the digits of an exact fit. The gradient shows the rest."""
        for _ in range(_TRIAL_STEPS):
            model = self._model
            trial = model.at(model.frame.moved(-model.gradient))
            is_worse = trial.cost > model.cost + 4 * model.resolution
            if is_worse or not trial.gradient_norm < model.gradient_norm:
                return
            self._model = trial

    def _projected(self, factors: list[Array]) -> SparseSVDModel:
        point = self._operator.projected_adjoint(self._values, factors)
        return SparseSVDModel(self._operator, self._values, Frame(point))
