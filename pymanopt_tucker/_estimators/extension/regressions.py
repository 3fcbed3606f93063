"""Many small regressions at once, one for each new slice, under any loss.

Each is solved by Newton's method with backtracking (Nocedal and Wright, Numerical Optimization,
chapter 3), which under the squared loss takes one step. Slices with about as many observations are
padded to one length, so that a step for all of them is a few batched products.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._problems.losses import Loss
from ..._support.arrays import EPSILON, Array
from .basis import VALUES_PER_CHUNK

_MOST_STEPS = 200
_MOST_HALVINGS = 60
# These are added to a Hessian's diagonal, as a share of it and as they are, to keep it regular.
# They change the steps, and not where those lead.
_JITTER = 1e-14
_TINY = 1e-290
_BEYOND_ROUNDING = 1.001  # so that a slice that its observations just determine is not vague
_LEAST_CURVATURE = 1e-8  # of a slope over the size of the predictions, where the loss is linear


class Prior(NamedTuple):
    """The penalty ½‖(x − centre)·root‖² on a slice's coordinates x."""

    root: Array
    centre: Array


def batches(slices: Array, size: int, width: int) -> Iterator[tuple[Array, Array, Array]]:
    """Group the slices whose numbers of observations lie between the same two powers of 2.

    Args:
        slices: The slice of each observation.
        size: The number of slices. Those with no observation are left out.
        width: The number of unknowns of a slice, which limits how many fit in a batch.

    Yields:
        The slices of a batch; a row of positions among the observations for each, which is padded
            with its last; and whether each position is real, and not padding.
    """
    order, counts = slices.argsort(kind="stable"), np.bincount(slices, minlength=size)
    starts, powers = counts.cumsum() - counts, np.frexp(counts)[1]
    for power in np.unique(powers[counts > 0]).tolist():
        alike = np.flatnonzero(powers == power)
        places = np.arange(counts[alike].max())
        parts = len(alike) * max(len(places), width) * width // VALUES_PER_CHUNK
        for batch in np.array_split(alike, min(parts + 1, len(alike))):
            last = counts[batch, None] - 1
            yield batch, order[starts[batch, None] + np.minimum(places, last)], places <= last


@dataclass(frozen=True, eq=False)
class Regressions:
    """For each slice, the cost Σ weight·loss(design·x, observed), plus the prior's penalty.

    `design`, `observed` and `weights` have a first axis over the slices.
    """

    design: Array
    observed: Array
    weights: Array
    loss: Loss
    prior: Prior

    def of(self, at: Array) -> "Regressions":
        """The regressions of the slices in a mask."""
        if at.all():
            return self
        return replace(
            self, design=self.design[at], observed=self.observed[at], weights=self.weights[at]
        )

    def solved(self, start: Array) -> tuple[Array, Array]:
        """The minimizers, and whether each was reached."""
        points = np.tile(start, (len(self.design), 1))
        moving = np.ones(len(points), bool)
        for _ in range(_MOST_STEPS):
            points[moving], moving[moving] = self.of(moving)._stepped(points[moving])
            if not moving.any():
                break
        return points, ~moving

    def are_vague(self, points: Array, size: int) -> Array:
        """Whether the average entry of each slice is less certain than a single observation.

        The variances of a slice's `size` entries add up to the trace of the inverse Hessian. That
        of an observation is the inverse of the loss's curvature, and counts as at most 1.
        """
        values = np.linalg.eigvalsh(self._derivatives(points)[1])
        curvatures = self._weighted(self.loss.model_curvature(*self._arguments(points)))
        precisions = np.maximum(curvatures.sum(axis=1) / self.weights.sum(axis=1), 1)
        with np.errstate(divide="ignore", over="ignore"):
            return precisions * np.sum(1 / values.clip(0), axis=1) > _BEYOND_ROUNDING * size

    def _stepped(self, points: Array) -> tuple[Array, Array]:
        """The points after one step of Newton's method, and whether each could still gain.

        A step is halved until its cost does not rise. A slice is done once the decrease that its
        step promises, before or after the halving, is lost in rounding.
        """
        gradients, hessians = self._derivatives(points)
        diagonals = np.einsum("sii->si", hessians)
        diagonals += _JITTER * diagonals + _TINY
        steps = -np.linalg.solve(hessians, gradients[..., None])[..., 0]
        costs, rounding = self._costs(points)
        gains = -np.sum(gradients * steps, axis=1) > rounding
        failing = np.ones(len(points), bool)
        for _ in range(_MOST_HALVINGS):
            trials = self.of(failing)._costs((points + steps)[failing])[0]
            failing[failing] = ~(trials <= (costs + rounding)[failing])
            if not failing.any():
                break
            steps[failing] /= 2
        steps[failing] = 0
        return points + steps, gains & (-np.sum(gradients * steps, axis=1) > rounding)

    def _arguments(self, points: Array) -> tuple[Array, Array]:
        return (self.design @ points[..., None]).ravel(), self.observed.ravel()

    def _weighted(self, values: Array) -> Array:
        return self.weights * np.reshape(values, self.weights.shape)

    def _costs(self, points: Array) -> tuple[Array, Array]:
        """The costs, and the least changes of them that stand out from rounding."""
        predicted, observed = self._arguments(points)
        with np.errstate(all="ignore"):  # a wild trial step is just refused
            losses = self._weighted(self.loss.value(predicted, observed))
            penalties = np.sum(((points - self.prior.centre) @ self.prior.root) ** 2, axis=1) / 2
            # A prediction's rounding reaches the cost through the slope or, where that is zero,
            # through the curvature.
            slack = abs(self.loss.slope(predicted, observed) * predicted)
            slack += 64 * EPSILON * self.loss.model_curvature(predicted, observed) * predicted**2
            rounding = (abs(losses) + self._weighted(slack)).sum(axis=1) + penalties
            return losses.sum(axis=1) + penalties, 8 * EPSILON * rounding

    def _derivatives(self, points: Array) -> tuple[Array, Array]:
        """The gradients, and the Hessians with the curvatures that Gauss-Newton assumes."""
        predicted, observed = self._arguments(points)
        slopes = self._weighted(self.loss.slope(predicted, observed))
        curvatures = self._weighted(self.loss.model_curvature(predicted, observed))
        size = abs(predicted).max() + abs(self.loss.start_values(observed)).max()
        curvatures = np.maximum(curvatures, _LEAST_CURVATURE * abs(slopes) / (size or 1))
        root, centre = self.prior
        precision = root @ root.T
        gradients = (slopes[:, None] @ self.design)[:, 0] + (points - centre) @ root @ root.T
        hessians = (self.design * curvatures[..., None]).swapaxes(1, 2) @ self.design
        return gradients, hessians + precision
