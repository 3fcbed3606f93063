"""Running a method only until further steps could not matter to an estimate.

An estimator needs less than the exact minimum. It stops by the *gain* of a step: the share of the
model's `reducible_cost` that the step removed.
"""

from collections.abc import Iterator
from itertools import islice
from typing import TypeVar

import numpy as np

from ..._problems.measured import MeasuredModel
from ..._problems.tensor_svd import TensorSVDModel
from ..._solver.descent import Descent
from ..._solver.model import Step
from ..._solver.stopping import Stop
from .sparse_model import SparseSVDModel

MOST_STEPS = 500
_LINEAR_TAIL = 0.3  # a gain over the one before it, above which convergence is no longer fast
_SLIGHT_GAIN = 1e-5  # far below the statistical error of any estimate
_TINY = 1e-300
# The gain that no longer matters grows with the number of observations, as steps get dearer. Even
# its upper bound is far below the statistical error.
_SETTLED_PER_OBSERVATION = 1e-10
_LEAST_SETTLED, _MOST_SETTLED = 1e-7, 1e-5

Model = TypeVar("Model", bound=MeasuredModel)

SETTLED = Stop("the cost has settled", converged=True)


def still_falling(steps: int) -> Stop:
    """The verdict on a run that has used up its steps."""
    return Stop(f"the cost was still falling after {steps} steps", converged=False)


class Settling(Descent[Model]):
    """A descent that can end as soon as its cost has settled."""

    _previous_cost = float("inf")

    def __next__(self) -> Step:
        cost = self.model.cost
        step = super().__next__()
        self._previous_cost = cost
        return step

    @property
    def gain(self) -> float:
        """The decrease of the latest step, over the reducible cost that it left."""
        return self._share_of_cost(self._previous_cost - self.model.cost)

    def roughly(self, steps: int, share: float = 1e-4) -> Model:
        """Take at most `steps` steps, until one gains less than `share`, and return the model.

        This suits a point on a path, from which the next one carries on. It passes no verdict,
        and can be called again for more steps.
        """
        for _ in islice(self, steps):
            if self.gain < share:
                break
        return self.model

    def until(self, steps: int, tolerance: float) -> Iterator[Model]:
        """Yield the model after each step, until one gains less than `tolerance`.

        A step that took several trials ends nothing, as it may gain little only by overshooting.
        Afterwards `stop` says whether the run converged, or used up its `steps`.
        """
        for step in islice(self, steps):
            yield self.model
            if self.gain < tolerance and step.cost_evaluations == 1:
                self.stop = SETTLED
        self._conclude(steps)

    def to_convergence(self, steps: int = MOST_STEPS) -> Iterator[Model]:
        """Yield the model after each step, until further steps could not matter to an estimate.

        While convergence is fast, the run goes on to rounding, as that takes only a step or two.
        A linear tail is left once two gains in a row are below `_settled_share`.
        Afterwards `stop` says whether the run converged, or used up its `steps`.
        """
        tolerance = _settled_share(self.model)
        for _ in range(steps):
            previous_gain = self.gain
            if self._takes_unchecked_last_step(tolerance):
                yield self.model
                return
            if next(self, None) is None:
                break
            yield self.model
            is_linear = self.gain > _LINEAR_TAIL * previous_gain
            if is_linear and max(previous_gain, self.gain) < tolerance:
                self.stop = SETTLED
                break
        self._conclude(steps)

    def _takes_unchecked_last_step(self, tolerance: float) -> bool:
        """End the run with a step whose cost is never computed, if it promises little enough.

        Where the operator is a multiple of the identity, as on a full array, a step is free, and
        all the work is in reading the array again for the cost at its end.
        """
        model = self.model
        if self.stop is not None or not isinstance(model, TensorSVDModel) or model.fits_exactly:
            return False
        step = -model.gradient / model.typical_curvature
        promised = -float(model.gradient @ step) / 2
        if self._share_of_cost(promised) >= tolerance:
            return False
        self.model = self.model.at(model.frame.moved(step))
        self.stop = SETTLED
        return True

    def _conclude(self, steps: int) -> None:
        """Judge a run that ran out of steps, or that stalled with no known cause, by its gain."""
        if self.stop is not None and (self.stop.converged or self.stop.advice):
            return
        if self.gain < _SLIGHT_GAIN:
            self.stop = SETTLED
        elif self.stop is None:
            self.stop = still_falling(steps)

    def _share_of_cost(self, decrease: float) -> float:
        return decrease / max(self.model.reducible_cost, self.model.resolution, _TINY)


def _settled_share(model: MeasuredModel) -> float:
    """Return the gain below which a step no longer matters to an estimate."""
    if isinstance(model, SparseSVDModel):  # whose stored entries are no noisy sample
        return _LEAST_SETTLED
    share = _SETTLED_PER_OBSERVATION * model.objective.count
    return float(np.clip(share, _LEAST_SETTLED, _MOST_SETTLED))
