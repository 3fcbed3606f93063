"""The mistakes in a user's cost that a run looks out for, whatever its method.

There are two: a cost that falls without end (`unbounded.py`), and a gradient that is not the
cost's. Under either, a run would stall or seem to converge, and the user would not learn why.
"""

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
from .unbounded import UnboundedWatch

_GRADIENT_TOLERANCE = 1e-3  # a gradient that is this close still leads to the minimum
_FIRST_REFUSALS = 10  # of trial steps, after which the gradient is first tested
_BACKOFF = 4  # the factor between the refusals at two tests, so that tests stay rare in a long run


class Diagnostics:
    """Watches one run. The package's own costs have neither mistake, and are left alone."""

    def __init__(self, first: LocalModel) -> None:
        self._is_needed = first.is_users_cost
        self._unbounded = UnboundedWatch(first)
        self._refusals, self._next_test = 0, _FIRST_REFUSALS

    def after_step(self, model: LocalModel, refusals: int) -> Stop | None:
        """A reason to stop after a step, which took `refusals` failed trials to find.

        Trials that keep failing are the sign of a wrong gradient.
        """
        if not self._is_needed:
            return None
        if stop := self._unbounded.after_step(model):
            return stop
        self._refusals += refusals
        if self._refusals < self._next_test:
            return None
        self._next_test = _BACKOFF * self._refusals
        return _wrong_gradient(model)

    def at_end(self, model: LocalModel, stop: Stop, has_stalled: bool) -> Stop:
        """The run's verdict `stop`, or a truer one if the cost has a mistake.

        `has_stalled` says that the method had no more steps. A run that a budget or the callback
        ended claims nothing, and is not examined.
        """
        if not self._is_needed or not (stop.converged or has_stalled):
            return stop
        if runaway := self._unbounded.at_end(model, stop.converged and has_stalled):
            return runaway
        if (wrong := _wrong_gradient(model)) is None:
            return stop
        return wrong if stop.converged else wrong._replace(reason=f"{stop.reason}; {wrong.reason}")


def _wrong_gradient(model: LocalModel) -> Stop | None:
    """The verdict, if finite differences contradict a user's gradient in any argument."""
    plain = model.plain if isinstance(model, ScaledModel) else model
    if not isinstance(plain, PlainModel):
        return None
    arguments = arguments_of(plain, np.random.default_rng(0))
    findings = [gradient_finding(plain, each) for each in arguments if _is_suspect(plain, each)]
    wrong = [finding for finding in findings if finding.is_wrong(_GRADIENT_TOLERANCE)]
    if not wrong:
        return None
    return Stop(
        f"the gradient is wrong in {', '.join(finding.name for finding in wrong)}",
        converged=False,
        advice=f"The gradient does not match the cost. It is wrong in {listed(wrong)}. "
        "check_derivatives(problem) tells more.",
    )


def _is_suspect(model: PlainModel, argument: Argument) -> bool:
    """Whether the slope lies outside the two one-sided differences, where a right one cannot.

    This takes two evaluations, and spares a sound gradient the many of the full test.
    """
    change, step = change_along(model, argument.direction), NEARLY_STATIONARY
    low, high = sorted([change(step) / step, -change(-step) / step])
    return not low <= argument.share_of(model.gradient) <= high
