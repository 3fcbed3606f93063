"""Two ways in which a cost can fall for ever, which several kinds of model look out for.

In completion, the iterate may grow a *spike* where nothing is observed.

A user's cost may be *unbounded*. How far a run has gone proves nothing, as the answer may be 1e100
times the start. But a bounded cost turns, or levels off, somewhere on the ray through the point. So
the cost is followed along that ray to the end of double precision: outwards if the point has grown,
and towards zero if it has shrunk.
"""

from collections.abc import Callable

import numpy as np

from .._manifolds.frame import Frame
from .._solver.model import LocalModel
from .._solver.stationarity import is_nearly_stationary
from .._solver.stopping import Occasion, Stop

_SPIKE_GROWTH = 10  # of the unseen part of a tensor; a run that recovers stays within a factor of 2
_SMALLEST, _LARGEST = 1e-150, 1e150  # the norms whose squares are still numbers
_LOWEST_COST = -1e300  # below which a cost is as good as minus infinity
_DRIFT = 1e3  # the factor by which a norm, or a negative cost, has changed if a run has gone far
_FIRST_STRIDE, _LONGEST_STRIDE = 1.1, 1e10  # factors between two points on a ray
_LEAST_SHARE = 0.9  # of one stride's fall that the next must repeat; a logarithm repeats all

_SPIKE = Stop(
    "the iterate is growing where nothing is observed",
    converged=False,
    advice="The iterate is growing where nothing is observed, so the cost has no minimum nearby. "
    "A ridge would help, as would fit(), which adds a penalty by itself.",
)
STUCK_AT_ZERO = Stop(
    "the iterate is zero, where the gradient shows no way to the observations",
    converged=False,
    advice="The run is stuck at the zero tensor, which fits nothing. The sample may be too thin "
    "for the default start: give an initial_point.",
)
UNBOUNDED = Stop(
    "the cost is unbounded below",
    converged=False,
    advice="The cost falls without end, so it has no minimum. Check its signs, or add a penalty.",
)
_RUNAWAY = UNBOUNDED._replace(
    reason="the cost still falls, and seems unbounded below, but steps are lost in rounding"
)


def spike(share: float, first_share: Callable[[], float]) -> Stop | None:
    """Return the verdict on a run that lowers its cost by growing where nothing is observed.

    Args:
        share: The root mean square of the observed entries, over that of all the tensor's entries.
        first_share: Gives the same at the start of the run, which is seldom needed.
    """
    is_spike = _SPIKE_GROWTH * share < 1 and _SPIKE_GROWTH * share < first_share()
    return _SPIKE if is_spike else None


def unbounded(model: LocalModel, occasion: Occasion, start: Frame) -> Stop | None:
    """Return the verdict on a user's cost, if it falls without end.

    Each component of a product has its own ray. It is followed at the end of a run, and before that
    wherever the cost is negative, and either is steep or has led the component's norm far away.
    """
    if not (occasion.is_end or model.cost < 0):
        return None
    is_steep = model.gradient_norm * model.frame.point_norm > abs(model.cost)
    for (frame, span), (first, _) in zip(model.frame.components, start.components):
        before, now = first.point_norm, frame.point_norm
        is_due = occasion.is_end or is_steep or max(before, now) > _DRIFT * min(before, now)
        if is_due and frame.is_scalable and _keeps_falling(model, span, outwards=now >= before):
            return UNBOUNDED
    if occasion is Occasion.CONVERGENCE and _has_run_away(model, start):
        return _RUNAWAY
    return None


def _keeps_falling(model: LocalModel, span: slice, outwards: bool) -> bool:
    """Whether each stride along a component's ray lowers the cost about as far as the one before.

    The strides begin short, so that a bounded cost near its minimum takes one evaluation. On the
    way out, small coordinates stay as they are, since the cost may well be bounded in those.
    """
    fall, stride = 0.0, _FIRST_STRIDE
    while True:
        position, step = model.frame.position[span], np.zeros(model.frame.size)
        factor, largest = stride if outwards else 1 / stride, abs(position).max()
        if not _SMALLEST < factor * largest < _LARGEST:
            return fall > 0
        step[span] = (factor - 1) * position
        if outwards:
            step[span] *= abs(position) > largest / _DRIFT
        further = model.at(model.frame.moved(step))
        if further.cost <= _LOWEST_COST:
            return True
        if not model.cost - further.cost > _LEAST_SHARE * fall:
            return False
        model, fall = further, model.cost - further.cost
        stride = min(stride * stride, _LONGEST_STRIDE)


def _has_run_away(model: LocalModel, start: Frame) -> bool:
    """Whether rounding has stopped a run far down a way out that is no ray.

    At a minimum the slope is small beside the cost over the point's size, and here it is not.
    """
    is_steep = model.gradient_norm * model.frame.point_norm > abs(model.cost) / _DRIFT
    if not (model.cost < 0 and is_steep):
        return False
    return model.cost < -_DRIFT * abs(model.at(start).cost) and is_nearly_stationary(model)
