"""The mistakes in a user's cost that a run looks out for, whatever its method."""

from .._solver.model import LocalModel
from .._solver.stopping import Stop
from .unbounded import UnboundedWatch
from .wrong_gradient import GradientWatch


class Scrutiny:
    """Costs that are the package's own need none, and get none."""

    def __init__(self, first: LocalModel) -> None:
        self._is_needed = first.is_users_cost
        self._unbounded, self._gradient = UnboundedWatch(first), GradientWatch()

    def after_step(self, model: LocalModel, refusals: int) -> Stop | None:
        """A reason to stop, after a step that took some refused trials to find."""
        if not self._is_needed:
            return None
        return self._unbounded.after_step(model) or self._gradient.after_step(model, refusals)

    def at_end(self, model: LocalModel, stop: Stop, has_stalled: bool) -> Stop:
        """The verdict, or a truer one. `has_stalled` says that the method had no more steps."""
        if not self._is_needed or not (stop.converged or has_stalled):
            return stop
        runaway = self._unbounded.at_end(model, stop.converged and has_stalled)
        return runaway or self._gradient.at_end(model, stop)
