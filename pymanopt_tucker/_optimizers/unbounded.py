"""The verdict on a cost that falls without end."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from pymanopt.manifolds import Euclidean

from .._manifold.array_frame import ArrayFrame
from .._manifold.frame import Frame
from .._manifold.product import ProductFrame, product_of
from .._solver.model import LocalModel
from .._solver.stopping import Stop
from .._support.arrays import norm

_SMALLEST, _LARGEST = 1e-150, 1e150  # the norms whose squares are still numbers
_LOWEST_COST = -1e300
_DRIFT = 1e3  # the factor by which a norm, or a negative cost, changes between two searches
_FIRST_STRIDE, _LONGEST_STRIDE = 1.1, 1e10
_LEAST_SHARE = 0.9  # of one stride's fall that the next must repeat; a logarithm repeats all

UNBOUNDED = Stop(
    "the cost is unbounded below",
    converged=False,
    advice="The cost falls without end, so it has no minimum. Check its signs, or add a penalty.",
)
_RUNAWAY = UNBOUNDED._replace(
    reason="the cost still falls, and seems unbounded below, but steps are lost in rounding"
)


class UnboundedWatch:
    """Follows the cost along the ray through the point, to the end of double precision.

    How far a run has gone proves nothing, as the answer may be 1e100 times the start. But a
    bounded cost turns, or levels off, somewhere on that ray.
    """

    def __init__(self, first: LocalModel) -> None:
        self._first_sizes = self._sizes = _sizes(first)
        self._first_depth = self._depth = abs(first.cost)

    def after_step(self, model: LocalModel) -> Stop | None:
        has_drifted = any(
            max(pair) > _DRIFT * min(pair) for pair in zip(_sizes(model), self._sizes)
        )
        return self._search(model) if has_drifted or model.cost < -_DRIFT * self._depth else None

    def at_end(self, model: LocalModel, seems_minimal: bool) -> Stop | None:
        """`seems_minimal` says that the run took its lack of progress for a minimum."""
        if stop := self._search(model):
            return stop
        # The way out need not be a ray. But at a minimum, a slope is small beside cost over size.
        has_plunged = model.cost < -_DRIFT * self._first_depth
        is_steep = model.gradient_norm * model.point_norm > abs(model.cost) / _DRIFT
        return _RUNAWAY if seems_minimal and has_plunged and is_steep else None

    def _search(self, model: LocalModel) -> Stop | None:
        self._sizes, self._depth = _sizes(model), max(self._depth, -model.cost)
        cones = [k for k, size in enumerate(self._sizes) if _SMALLEST < size < _LARGEST]
        rays = [[k] for k in cones] + [cones] * (len(cones) > 1)
        for ray, least in product(rays, [0, 1 / _DRIFT] if len(self._sizes) > 1 else [0]):
            size, first = (max(each[k] for k in ray) for each in (self._sizes, self._first_sizes))
            factors = _factors((_LARGEST if size >= first else _SMALLEST) / size)
            frames = (_stretched(model.frame, ray, least, factor) for factor in factors)
            if _keeps_falling(model.cost, (model.at(frame).cost for frame in frames)):
                return UNBOUNDED
        return None


def _keeps_falling(cost: float, later_costs: Iterator[float]) -> bool:
    """Whether the cost falls at least as a logarithm does."""
    fall = 0.0
    for lower in later_costs:
        if lower <= _LOWEST_COST:
            return True
        if not cost - lower > _LEAST_SHARE * fall:
            return False
        cost, fall = lower, cost - lower
    return fall > 0


def _factors(farthest: float) -> Iterator[float]:
    """From next to 1 towards `farthest`, in strides that never shorten."""
    position, stride, end = 0.0, np.log(_FIRST_STRIDE), np.log(farthest)
    while (position := position + stride) <= abs(end):
        yield float(np.exp(np.copysign(position, end)))
        stride = min(2 * stride, np.log(_LONGEST_STRIDE))


def _sizes(model: LocalModel) -> list[float]:
    """The norm of each component that can be scaled, and zero for any other."""
    return [
        norm(frame.position) * (isinstance(frame, Frame) or isinstance(frame.manifold, Euclidean))
        for frame in product_of(model.frame).frames
    ]


def _stretched(whole: Any, components: list[int], least: float, factor: float) -> Any:
    """Euclidean entries stay if they are below the share `least` of the largest."""
    frames = product_of(whole).frames.copy()
    for k in components:
        if isinstance(frame := frames[k], Frame):
            frames[k] = Frame(factor * frame.point, frame.truncation)
        else:
            moves = abs(frame.point) >= least * abs(frame.point).max()
            frames[k] = ArrayFrame(frame.manifold, np.where(moves, factor, 1) * frame.point)
    return ProductFrame(frames) if isinstance(whole, ProductFrame) else frames[0]
