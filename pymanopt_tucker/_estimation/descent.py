"""Gauss-Newton, run only as far as estimation needs."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import cast

from .._manifold.frame import Frame
from .._optimizers.gauss_newton import gauss_newton_steps
from .._problems.dispatch import model_of
from .._problems.measured import MeasuredModel
from .._problems.objective import Objective
from .._problems.penalties import LocalDecay, Penalty
from .._solver.damping import Damping
from .._solver.inner import MOST_ITERATIONS
from .._solver.methods import LOOSEST, GaussNewton
from .._solver.stopping import Stop, require_defined
from .._solver.strategy import Strategy
from .._tensors.tucker import TuckerTensor

_MOST_STEPS = 500
_INNER_STEPS = 8
_SETTLED = 1e-5  # of the misfit: a decrease far below the statistical error
_SETTLED_UNDER_DECAY = 3e-3  # of the cost, whose minimum predicts no better than the way to it
_HAS_SETTLED = Stop("the cost has settled", converged=True)


def model_at(objective: Objective, tensor: TuckerTensor, penalty: Penalty) -> MeasuredModel:
    return model_of(replace(objective, penalty=penalty), Frame(tensor))


class Descent:
    """Iterates over the steps from a model, each as the share of the cost that it removed.

    Args:
        model: The start.
        effort: How deep the inner solves may go, from 1. `None` sets no limit.

    Attributes:
        model: The model at the latest point.
        stop: Why there are no more steps, once that is so.
    """

    def __init__(self, model: MeasuredModel, effort: int | None = None) -> None:
        require_defined(model, "the start")
        self.model = model
        self.stop: Stop | None = None
        self._is_decay = isinstance(model.penalty, LocalDecay)
        depth = effort * _INNER_STEPS if effort else MOST_ITERATIONS
        # The holes converge last, so under decay a solve goes on though its residual is small.
        method = GaussNewton(
            Damping("adaptive"), "auto", depth, 0.01 if self._is_decay else LOOSEST
        )
        self._steps = gauss_newton_steps(
            model, method if self._is_decay or not model.has_chart else Strategy(method, model)
        )

    def __iter__(self) -> Iterator[float]:
        while self.stop is None:
            cost = self.model.cost
            try:
                self.model = cast(MeasuredModel, next(self._steps).model)
            except StopIteration as end:
                self.stop = end.value
            else:
                yield self._share(cost - self.model.cost)

    def _share(self, decrease: float) -> float:
        model = self.model  # a ridge can be most of the cost, and hardly change
        whole = abs(model.excess - (0 if self._is_decay else model.penalty.value))
        return decrease / max(whole, model.resolution, 1e-300)

    def roughly(self, most_steps: int, tolerance: float = 1e-4) -> MeasuredModel:
        """Stop early, since the next point of a path carries on from here."""
        for share in islice(self, most_steps):
            if share < tolerance:
                break
        return self.model

    def to_convergence(self) -> Iterator[None]:
        """Yield after each step, until rounding ends the run or its slow tail no longer matters."""
        # Where observations are few, steps are cheap, and the tail is followed further.
        tolerance = min(_SETTLED, 1e-10 * max(self.model.objective.count, 1000))
        share = previous = float("inf")
        steps = iter(self)
        for _ in range(_MOST_STEPS):
            if self._takes_last_step(tolerance):
                yield
                return
            previous, share = share, next(steps, share)
            if self.stop is not None:
                break
            yield
            is_in_tail = 0.3 * previous < share and max(previous, share) < tolerance
            if is_in_tail or (self._is_decay and share < _SETTLED_UNDER_DECAY):
                self.stop = _HAS_SETTLED
                break
        if self.stop is None or not (self.stop.converged or self.stop.advice):
            falling = Stop(f"the cost was still falling after {_MOST_STEPS} steps", converged=False)
            self.stop = _HAS_SETTLED if share < _SETTLED else self.stop or falling

    def _takes_last_step(self, tolerance: float) -> bool:
        """On a full array, a step that promises too little to be worth reading the array again."""
        model = self.model
        if not model.is_scalar or model.fits_exactly:
            return False
        step = -model.gradient / model.typical_curvature
        if self._share(-float(model.gradient @ step) / 2) >= tolerance:
            return False
        self.model, self.stop = model.at(model.frame.moved(step)), _HAS_SETTLED
        return True
