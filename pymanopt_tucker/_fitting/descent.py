"""Gauss-Newton, run only as far as estimation needs."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, cast

from .._manifold.frame import Frame
from .._optimizers.damping import Damping
from .._optimizers.gauss_newton import gauss_newton_steps
from .._optimizers.stopping import Stop, require_defined
from .._problems.measured import MeasuredModel
from .._problems.objective import Objective
from .._problems.tensor_svd import model_of
from .._tensors.tucker import TuckerTensor

_MOST_STEPS = 500
_SETTLED = 1e-5  # of the misfit: a decrease far below the statistical error


class Pull(NamedTuple):
    """The penalty ½·strength·‖X − target‖², with a simpler fit for its target."""

    target: TuckerTensor
    strength: float

    def __str__(self) -> str:
        return f"a pull of {self.strength:.3g} towards a fit of rank {self.target.rank}"


def model_at(
    objective: Objective, tensor: TuckerTensor, ridge: float, pull: Pull | None = None
) -> MeasuredModel:
    objective = replace(objective, ridge=ridge)
    return model_of(objective.pulled(*pull) if pull else objective, Frame(tensor))


class Descent:
    """Iterates over the steps from a model, each as the share of the misfit that it removed.

    Attributes:
        model: The model at the latest point.
        stop: Why there are no more steps, once that is so.
    """

    def __init__(self, model: MeasuredModel) -> None:
        require_defined(model, "the start")
        self.model = model
        self.stop: Stop | None = None
        self._steps = gauss_newton_steps(model, Damping("adaptive"))

    def __iter__(self) -> Iterator[float]:
        while self.stop is None:
            cost = self.model.cost
            try:
                self.model = cast(MeasuredModel, next(self._steps).model)
            except StopIteration as end:
                self.stop = end.value
            else:
                misfit = abs(self.model.excess - self.model.penalty)
                yield (cost - self.model.cost) / max(misfit, self.model.resolution, 1e-300)

    def roughly(self, most_steps: int, tolerance: float = 1e-2) -> MeasuredModel:
        """Stop early, since the next stage of a path carries on from here."""
        for share in islice(self, most_steps):
            if share < tolerance:
                break
        return self.model

    def to_convergence(self) -> Iterator[None]:
        """Yield after each step, until rounding ends the run or its slow tail no longer matters."""
        # Where observations are few, steps are cheap, and the tail is followed further.
        tolerance = min(_SETTLED, 1e-10 * max(self.model.objective.count, 1000))
        # A step on a full array costs two reads of it, and a fast tail is not worth them either.
        is_costly = self.model.objective.is_tensor_svd
        share = previous = float("inf")
        for share in islice(self, _MOST_STEPS):
            yield
            is_slow = 0.3 * previous < share and previous < tolerance
            if share < tolerance and (is_slow or is_costly):
                break
            previous = share
        if self.stop is None or not (self.stop.converged or self.stop.advice):
            settled = share < _SETTLED
            reason = f"the cost was still falling after {_MOST_STEPS} steps"
            if settled or self.stop is None:
                self.stop = Stop("the cost has settled" if settled else reason, converged=settled)
