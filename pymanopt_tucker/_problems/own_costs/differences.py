"""A problem's derivatives against finite differences of its cost, argument by argument."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from pymanopt.manifolds import Euclidean

from ..._manifold.frame import Frame
from ..._support.arrays import Array, norm
from .plain import PlainModel

# Relative to an argument's size. The ratio is not round, so that rounding errors do not repeat.
_STEPS = 0.1 * 7.3 ** -np.arange(10.0)
_MARGIN = 10  # times the uncertainty, by which a derivative must be off to be called wrong


class Argument(NamedTuple):
    """One argument of the cost, and a tangent vector of about its size that moves it alone."""

    name: str
    direction: Array

    def share_of(self, vector: Array) -> float:
        """The product with the direction, which a NaN in another argument does not spoil."""
        moves = self.direction != 0
        return float(vector[moves] @ self.direction[moves])


class Finding(NamedTuple):
    """A directional derivative as the problem gives it, and as differences of the cost do."""

    name: str
    given: float
    estimate: float
    uncertainty: float

    def is_wrong(self, tolerance: float) -> bool:
        """Whether the two differ beyond doubt, and by more than a relative tolerance."""
        allowed = _MARGIN * self.uncertainty + tolerance * abs(self.estimate)
        return not abs(self.given - self.estimate) <= allowed


def listed(findings: list[Finding]) -> str:
    """Each argument with its figures, for a message."""
    return " and in ".join(
        f"{name} (a slope of {given:.6g}, where differences give {estimate:.6g} ± {doubt:.1g})"
        for name, given, estimate, doubt in findings
    )


def arguments_of(model: PlainModel, rng: np.random.Generator) -> list[Argument]:
    """All that can move. The factor of a mode whose rank is its size cannot."""
    product, arguments = model.product, []
    # The same seed may have drawn the factors, and a direction in their span would not be tangent.
    rng = np.random.default_rng(rng.integers(2**63))
    for k, (frame, span) in enumerate(zip(product.frames, product.spans)):
        names, blocks = _parts_of(frame)
        for name, block in zip(names, blocks):
            direction = np.zeros(product.size)
            part = direction[span][block]
            part[:] = rng.standard_normal(len(part))
            if size := norm(direction := product.constrain(direction)):
                where = f" in component {k} of the product" * (len(product.frames) > 1)
                arguments.append(Argument(name + where, direction * (_size(frame, model) / size)))
    return arguments


def _parts_of(frame: object) -> tuple[list[str], list[slice]]:
    if isinstance(frame, Frame):
        return ["the core", *(f"the factor of mode {k}" for k in frame.reduced)], frame.blocks
    return ["the array"], [slice(None)]


def _size(frame: Frame, model: PlainModel) -> float:
    if isinstance(frame, Frame):
        return norm(frame.position) or 1.0
    if isinstance(frame.manifold, Euclidean):  # which may be next to zero, at any scale
        return max(norm(frame.position), 1e-3 * model.point_norm) or 1.0
    return 1.0


def change_along(model: PlainModel, direction: Array) -> Callable[[float], float]:
    """The function that takes t to the change of the cost after the step t·direction."""
    return cache(lambda t: model.at(model.frame.moved(t * direction)).cost - model.cost)


def gradient_finding(model: PlainModel, argument: Argument) -> Finding:
    """By central differences. At a kink, any slope between the one-sided ones is right."""
    change = change_along(model, argument.direction)
    ahead, behind = (np.array([change(sign * step) for step in _STEPS]) for sign in (1, -1))
    with np.errstate(all="ignore"):
        widths, rounding = abs(ahead + behind) / _STEPS, _rounding(model, ahead, behind) / _STEPS
        # Where the cost has a slope, the one-sided differences close in on it.
        is_cusp = (widths > 0.9 * np.r_[np.inf, widths[:-1]]) & (widths > _MARGIN * rounding)
        doubts = np.where(is_cusp, np.inf, widths / 2 + rounding)
        estimate = _best((ahead - behind) / (2 * _STEPS), doubts)
    return Finding(argument.name, argument.share_of(model.gradient), *estimate)


def hessian_finding(model: PlainModel, argument: Argument, step: Array, image: Array) -> Finding:
    """The argument's share of `image`, the Hessian along `step`, by mixed second differences."""
    changes = [change_along(model, step + sign * argument.direction) for sign in (1, -1)]
    plus, minus = (np.array([change(t) + change(-t) for t in _STEPS]) for change in changes)
    with np.errstate(all="ignore"):
        estimate = _best(
            (plus - minus) / (4 * _STEPS**2), _rounding(model, plus, minus) / _STEPS**2
        )
    return Finding(argument.name, argument.share_of(image), *estimate)


def _rounding(model: PlainModel, *changes: Array) -> Array:
    """A cost that answers only to the longer steps rounds more coarsely than it seems to."""
    is_still = ~np.any(changes, axis=0)
    return np.where(is_still & ~is_still.all(), np.inf, model.resolution)


def _best(estimates: Array, doubts: Array) -> tuple[float, float]:
    """The estimate that is least in doubt, counting how far it is from its two neighbours."""
    gaps = abs(np.diff(estimates))
    doubts = np.nan_to_num(doubts[1:-1] + gaps[:-1] + gaps[1:], nan=np.inf, posinf=np.inf)
    best = doubts.argmin()
    return float(np.nan_to_num(estimates[1 + best])), float(doubts[best])
