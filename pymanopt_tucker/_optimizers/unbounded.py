"""The verdict on a cost that falls without end.

How far a run has gone proves nothing, as the answer may be 1e100 times the start. But a bounded
cost turns, or levels off, somewhere on the ray through the point. So whenever a run has drifted
far, the cost is followed along that ray to the end of double precision: outwards if the point has
grown, and towards zero if it has shrunk.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from pymanopt.manifolds import Euclidean

from .._manifolds.array_frame import ArrayFrame
from .._manifolds.product import ProductFrame, product_of
from .._manifolds.tucker_frame import TuckerFrame
from .._solver.model import LocalModel
from .._solver.stopping import Stop
from .._support.arrays import norm

_SMALLEST, _LARGEST = 1e-150, 1e150  # the norms whose squares are still numbers
_LOWEST_COST = -1e300  # below which a cost is as good as minus infinity
_DRIFT = 1e3  # the factor by which a norm, or a negative cost, changes between two searches
_FIRST_STRIDE, _LONGEST_STRIDE = 1.1, 1e10  # factors between two points on a ray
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
    """Searches the rays through a run's point after each long drift, and at the run's end."""

    def __init__(self, first: LocalModel) -> None:
        # The components' norms and the cost's size, at the start and at the latest search.
        self._first_sizes = self._sizes = _sizes(first)
        self._first_depth = self._depth = abs(first.cost)

    def after_step(self, model: LocalModel) -> Stop | None:
        pairs = zip(_sizes(model), self._sizes)
        has_drifted = any(max(pair) > _DRIFT * min(pair) for pair in pairs)
        has_plunged = model.cost < -_DRIFT * self._depth
        return self._search(model) if has_drifted or has_plunged else None

    def at_end(self, model: LocalModel, seems_minimal: bool) -> Stop | None:
        """The verdict on the last point of a run, if its cost is unbounded.

        `seems_minimal` says that the run took its lack of progress for a minimum. The way down
        need not be a ray, so that claim is also doubted if the cost has plunged and is still
        steep: at a minimum, the slope is small beside the cost over the point's size.
        """
        if stop := self._search(model):
            return stop
        has_plunged = model.cost < -_DRIFT * self._first_depth
        is_steep = model.gradient_norm * model.point_norm > abs(model.cost) / _DRIFT
        if seems_minimal and has_plunged and is_steep:
            return _RUNAWAY
        return None

    def _search(self, model: LocalModel) -> Stop | None:
        """Follow the cost along each ray through the point.

        On a product, each component that can be scaled has a ray, and all of them together have
        one. Each is tried again with only the large entries of a Euclidean component moving.
        """
        self._sizes, self._depth = _sizes(model), max(self._depth, -model.cost)
        scalable = [k for k, size in enumerate(self._sizes) if _SMALLEST < size < _LARGEST]
        rays = [[k] for k in scalable]
        if len(scalable) > 1:
            rays.append(scalable)
        least_shares = [0, 1 / _DRIFT] if len(self._sizes) > 1 else [0]
        for ray, least in product(rays, least_shares):
            size = max(self._sizes[k] for k in ray)
            has_grown = size >= max(self._first_sizes[k] for k in ray)
            factors = _factors((_LARGEST if has_grown else _SMALLEST) / size)
            frames = (_stretched(model.frame, ray, least, factor) for factor in factors)
            if _keeps_falling(model.cost, (model.at(frame).cost for frame in frames)):
                return UNBOUNDED
        return None


def _keeps_falling(cost: float, later_costs: Iterator[float]) -> bool:
    """Whether each cost along a ray falls about as far as the one before it, or farther."""
    fall = 0.0
    for lower in later_costs:
        if lower <= _LOWEST_COST:
            return True
        if not cost - lower > _LEAST_SHARE * fall:
            return False
        cost, fall = lower, cost - lower
    return fall > 0


def _factors(farthest: float) -> Iterator[float]:
    """Factors from just beside 1 towards `farthest`, whose ratios grow to a limit."""
    position, stride, end = 0.0, np.log(_FIRST_STRIDE), np.log(farthest)
    while (position := position + stride) <= abs(end):
        yield float(np.exp(np.copysign(position, end)))
        stride = min(2 * stride, np.log(_LONGEST_STRIDE))


def _sizes(model: LocalModel) -> list[float]:
    """The norm of each component that can be scaled, and zero for any other."""
    return [
        norm(frame.position)
        * (isinstance(frame, TuckerFrame) or isinstance(frame.manifold, Euclidean))
        for frame in product_of(model.frame).frames
    ]


def _stretched(whole: Any, components: list[int], least: float, factor: float) -> Any:
    """The frame at a point with some of its components multiplied by a factor.

    The entries of a Euclidean component stay if they are below the share `least` of its largest.
    """
    frames = product_of(whole).frames.copy()
    for k in components:
        if isinstance(frame := frames[k], TuckerFrame):
            frames[k] = TuckerFrame(factor * frame.point, frame.truncation)
        else:
            moves = abs(frame.point) >= least * abs(frame.point).max()
            frames[k] = ArrayFrame(frame.manifold, np.where(moves, factor, 1) * frame.point)
    return ProductFrame(frames) if isinstance(whole, ProductFrame) else frames[0]
