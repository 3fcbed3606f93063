"""Scoring fits on the observations that they left out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._problems.measured import MeasuredModel
from .._problems.objective import Objective
from .._problems.profile import with_offsets
from .._support.arrays import Array
from .._support.cache import cached_property
from .folds import Folds
from .level import with_level
from .scales import Scales
from .units import Units

EXACT = 1e-22  # a relative loss that only rounding explains
NOISY = 0.1  # one at which noise can hide a component


@dataclass(frozen=True, eq=False)
class Score:
    """How well held-out observations are predicted.

    Attributes:
        predictions: For the held-out observations of all folds, one after another, in the
            user's units.
        losses: For each group of repeats, its share of `loss`.
        loss: The held-out loss above its floor, relative to that of the zero tensor.
    """

    predictions: Array
    losses: Array
    loss: float

    def beats(self, other: "Score", *, by: float) -> bool:
        """Whether this loss is lower by so many standard errors, or else by a fifth."""
        if other.loss <= EXACT or other.loss > 1.25 * self.loss:
            return other.loss > EXACT
        gains = other.losses - self.losses
        return bool(gains.sum() > by * gains.std() * len(gains) ** 0.5)


class Validation:
    """Cross-validation in which a held-out observation has weight zero, so nothing is copied.

    Args:
        objective: The cost on all the data, in the user's units.
        folds: What to hold out.
        units_of: The units in which to fit a cost. Each fold finds its own, or it would see what
            it leaves out.

    Attributes:
        units: Those of all the data.
        scales: Those of all the data, in these units.
        objectives: The cost of each fold and, last, of all the data, each in its units.
        positions: The held-out observations of all folds, one after another.
    """

    def __init__(
        self, objective: Objective, folds: Folds, units_of: Callable[[Objective], Units]
    ) -> None:
        self.folds, self._indices = folds, objective.operator.indices
        self.positions = np.concatenate([np.empty(0, int), *folds.held_out])
        self._observed = objective.observations[self.positions]
        self._groups = np.unique(folds.groups[self.positions], return_inverse=True)[1]
        objectives = [*(_without(objective, at) for at in folds.held_out), objective]
        *self._fold_units, self.units = all_units = [*map(units_of, objectives)]
        self.objectives = [
            replace(each, observations=units.standardized(each.observations, self._indices))
            for each, units in zip(objectives, all_units)
        ]
        self.scales = Scales(self.objectives[-1])

    def score(self, models: Sequence[MeasuredModel]) -> Score:
        """That of one model per fold. With no folds, the misfit on all the data stands in."""
        if not self.folds.held_out:
            return Score(np.empty(0), np.empty(0), self.scales.misfit(models[-1]))
        parts = zip(models, self._fold_units, self.folds.held_out)
        predictions = np.concatenate(
            [units.restored(model.predictions[at], self._at(at)) for model, units, at in parts]
        )
        return self.score_of(predictions)

    def score_of(self, predictions: Array) -> Score:
        """That of predictions at `positions`, in the user's units."""
        standard = self.units.standardized(predictions, self._at(self.positions))
        losses = np.bincount(self._groups, self.scales.shares(standard, self.positions))
        loss = max(float(losses.sum()), 0.0) if np.isfinite(losses).all() else np.inf
        return Score(predictions, losses, loss)

    @cached_property
    def loss_of_the_mean(self) -> float:
        """That of the covariates alone, or of one number."""
        objective, at = self.objectives[-1], self.positions if len(self.positions) else slice(None)
        zeros = np.zeros(objective.operator.count)
        if objective.covariates is None:
            objective = with_level(objective)
        return float(self.scales.shares(with_offsets(objective, zeros)[at], at).sum())

    def beats_the_mean(self, score: Score) -> bool:
        return score.loss < 0.99 * self.loss_of_the_mean or self.loss_of_the_mean <= 1e6 * EXACT

    def outdoes(self, score: Score, other: Score, of: "Validation") -> bool:
        """Whether the typical slice has smaller errors in these units than in those of another.

        To outdo the user's own units, some slice must have its error halved too.
        """
        slices = np.asarray(self._at(self.positions))[self.units.modes[0]]
        ours, theirs = (
            np.bincount(slices, abs(each.predictions - self._observed)) for each in (score, other)
        )
        known = (np.bincount(slices) > 1) & (ours > 0) & (theirs > 0)
        gains = np.log2(theirs[known] / ours[known])
        return bool(gains.sum() > 0 and (of.units.modes or gains.max() > 1))

    def _at(self, positions: Array) -> Array | None:
        return None if self._indices is None else self._indices[:, positions]


def _without(objective: Objective, positions: Array) -> Objective:
    weights = objective.weighted(np.ones(objective.operator.count))
    weights[positions] = 0
    return replace(objective, weights=weights)
