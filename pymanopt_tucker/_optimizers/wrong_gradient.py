"""The verdict on a gradient that is not the cost's."""

import numpy as np

from .._problems.own_costs.differences import (
    Argument,
    arguments_of,
    change_along,
    gradient_finding,
    listed,
)
from .._problems.own_costs.plain import PlainModel
from .._problems.own_costs.scaling import ScaledModel
from .._solver.model import LocalModel
from .._solver.stopping import NEARLY_STATIONARY, Stop

_TOLERANCE = 1e-3  # a gradient that is this close still leads to the minimum
_FIRST_REFUSALS = 10


class GradientWatch:
    """Tests a user's gradient when a run ends by its own verdict, and while steps keep failing."""

    def __init__(self) -> None:
        self._refusals, self._due = 0, _FIRST_REFUSALS

    def after_step(self, model: LocalModel, refusals: int) -> Stop | None:
        self._refusals += refusals
        if self._refusals < self._due:
            return None
        self._due = 4 * self._refusals  # so that the tests stay a small share of a long run
        return _verdict(model)

    def at_end(self, model: LocalModel, stop: Stop) -> Stop:
        if (wrong := _verdict(model)) is None:
            return stop
        return wrong if stop.converged else wrong._replace(reason=f"{stop.reason}; {wrong.reason}")


def _verdict(model: LocalModel) -> Stop | None:
    plain = model.plain if isinstance(model, ScaledModel) else model
    if not isinstance(plain, PlainModel):
        return None
    arguments = arguments_of(plain, np.random.default_rng(0))
    findings = [gradient_finding(plain, each) for each in arguments if _is_suspect(plain, each)]
    if not (wrong := [finding for finding in findings if finding.is_wrong(_TOLERANCE)]):
        return None
    return Stop(
        f"the gradient is wrong in {', '.join(finding.name for finding in wrong)}",
        converged=False,
        advice=f"The gradient does not match the cost. It is wrong in {listed(wrong)}. "
        "check_derivatives(problem) tells more.",
    )


def _is_suspect(model: PlainModel, argument: Argument) -> bool:
    """A first look, in two evaluations: a right slope lies between the one-sided differences."""
    change, step = change_along(model, argument.direction), NEARLY_STATIONARY
    low, high = sorted([change(step) / step, -change(-step) / step])
    return not low <= argument.share_of(model.gradient) <= high
