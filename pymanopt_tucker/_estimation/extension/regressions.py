"""Many small regressions at once: one per slice, under any loss, by Newton's method."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._problems.losses import Loss
from ..._support.arrays import EPSILON, Array
from .basis import VALUES_PER_CHUNK

_MOST_STEPS, _MOST_HALVINGS = 200, 60
_JITTER = 1e-14  # of a Hessian's diagonal: it changes the steps, and not where they lead
_LEAST_CURVATURE = 1e-8  # of a slope over the size of the predictions, where the loss is linear


def batches(slices: Array, size: int, width: int) -> Iterator[tuple[Array, Array, Array]]:
    """Slices with about as many observations, their positions, and which of those are real.

    A slice's positions are padded with its last. Slices with no observation are left out.
    """
    order, counts = slices.argsort(kind="stable"), np.bincount(slices, minlength=size)
    starts, classes = counts.cumsum() - counts, np.frexp(counts)[1]
    for power in np.unique(classes[counts > 0]).tolist():
        alike = np.flatnonzero(classes == power)
        places = np.arange(counts[alike].max())
        parts = len(alike) * max(len(places), width) * width // VALUES_PER_CHUNK
        for batch in np.array_split(alike, min(parts + 1, len(alike))):
            last = counts[batch, None] - 1
            yield batch, order[starts[batch, None] + np.minimum(places, last)], places <= last


@dataclass(frozen=True, eq=False)
class Regressions:
    """For each slice, the cost Σ weight·loss(design·x, observed) + ½‖(x − centre)·root‖².

    `design`, `observed` and `weights` have a first axis over the slices.
    """

    design: Array
    observed: Array
    weights: Array
    loss: Loss
    root: Array
    centre: Array

    def of(self, at: Array) -> "Regressions":
        """Those of the slices in a mask."""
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

    def variances(self, points: Array) -> Array:
        """The trace of each inverse Hessian: how much of the noise an estimate takes up."""
        values = np.linalg.eigvalsh(self._derivatives(points)[1])
        with np.errstate(divide="ignore", over="ignore"):
            return (1 / values.clip(0)).sum(axis=1)

    def _stepped(self, points: Array) -> tuple[Array, Array]:
        """One step with backtracking, and where a further one could still gain."""
        gradients, hessians = self._derivatives(points)
        diagonals = np.einsum("sii->si", hessians)
        diagonals += _JITTER * diagonals + 1e-290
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
            penalties = np.sum(((points - self.centre) @ self.root) ** 2, axis=1) / 2
            slack = abs(self.loss.slope(predicted, observed) * predicted)
            if self.loss.is_quadratic:  # whose slope can be exactly zero
                slack += 64 * EPSILON * predicted**2
            rounding = (abs(losses) + self._weighted(slack)).sum(axis=1) + penalties
            return losses.sum(axis=1) + penalties, 8 * EPSILON * rounding

    def _derivatives(self, points: Array) -> tuple[Array, Array]:
        predicted, observed = self._arguments(points)
        slopes = self._weighted(self.loss.slope(predicted, observed))
        curvatures = self._weighted(self.loss.model_curvature(predicted, observed))
        size = abs(predicted).max() + abs(self.loss.start_values(observed)).max()
        curvatures = np.maximum(curvatures, _LEAST_CURVATURE * abs(slopes) / (size or 1))
        precision = self.root @ self.root.T
        gradients = (slopes[:, None] @ self.design)[:, 0] + (points - self.centre) @ precision
        hessians = (self.design * curvatures[..., None]).swapaxes(1, 2) @ self.design
        return gradients, hessians + precision
