"""Scoring fits on the observations that they left out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._support.arrays import EPSILON, Array
from ..rules import RULES
from ..solvers.scales import Scales
from .task import Task

_ROUNDING = (100 * EPSILON) ** 2  # a deviance, relative to the zero tensor's


@dataclass(frozen=True, eq=False)
class Score:
    """How well held-out observations are predicted.

    Attributes:
        predictions: For each fold, those of its held-out observations, in the user's units.
        loss: Their mean deviance, less what outliers add to a robust loss (`Loss.bulk`). Outliers
            on one side would otherwise favour a fit that is biased towards them.
        unexplained: That loss, as a share of the best constant's.
        exact_folds: The folds that are predicted to rounding.
    """

    predictions: Sequence[Array]
    loss: float
    unexplained: float
    exact_folds: tuple[int, ...]

    def gain_over(self, other: "Score") -> float:
        """Return by how much this score is better, as a share of the other's loss."""
        if np.isinf(other.loss):
            return float(np.isfinite(self.loss))
        return (other.loss - self.loss) / (other.loss or self.loss or 1)


def _kinds(task: Task) -> Array:
    """Number the kinds of held-out observations, whose losses are not comparable in size.

    If variables were only guessed, each is a kind, so that no units decide, and a slice of pure
    noise has no say. Otherwise each large piece of an array is, and the small ones together are
    another. So a freak day, which no model predicts, does not choose the model for all the holes.
    """
    indices = task.indices_at(np.concatenate(task.folds))
    if indices is None:
        return np.zeros(sum(map(len, task.folds)), int)
    if task.guesses_units:
        return indices[task.variable_modes[0]]
    folds = np.arange(len(task.folds)).repeat([len(fold) for fold in task.folds])
    pieces = np.concatenate(task.split.pieces) * len(task.folds) + folds
    _, piece_of, sizes = np.unique(pieces, return_inverse=True, return_counts=True)
    return np.where(sizes[piece_of] >= RULES.fewest_ordinary, 1 + piece_of, 0)


class Validation:
    """The judge of a task's folds. It scores in the task's units, so that each variable counts."""

    def __init__(self, task: Task) -> None:
        self._task, objective = task, task.standardized.with_intercept
        self._scales = Scales(objective)
        self._positions = np.concatenate(task.folds)
        self._kinds = _kinds(task)
        # The rounding of an observation is relative to its size before any mean was subtracted.
        zeros = np.zeros(objective.operator.count)
        zero = task.standardization.standardized(zeros, objective.operator.indices)
        rounding = _ROUNDING * np.nan_to_num(self._scales.deviances(zero).mean())
        self._exact = max(RULES.exact * self._scales.null_deviances.mean(), rounding)

    def score(self, predictions: Sequence[Array]) -> Score:
        """Score predictions in the user's units, for each of the first so many folds."""
        score = self._absolute_score(predictions)
        return replace(score, unexplained=score.loss / (self.of_the_constant.loss or 1))

    def _absolute_score(self, predictions: Sequence[Array]) -> Score:
        lengths, task = [len(each) for each in predictions], self._task
        positions = self._positions[: sum(lengths)]
        indices = task.indices_at(positions)
        standardized = task.standardization.standardized(np.concatenate(predictions), indices)
        deviances = self._scales.deviances(standardized, positions)
        if not np.isfinite(total := float(deviances.sum())):
            return Score(predictions, np.inf, 1.0, ())
        by_fold = np.split(deviances, np.cumsum(lengths[:-1]))
        exact = tuple(fold for fold, own in enumerate(by_fold) if own.mean() <= self._exact)
        loss = self._mean_over_kinds(deviances)
        share = self._scales.bulk(standardized, positions) / total if total > 0 else 0.0
        return Score(predictions, share * loss, 1.0, exact)

    def _mean_over_kinds(self, deviances: Array) -> float:
        """Return the geometric mean, over the observations, of the mean deviance of their kind.

        It ranks fits as the likelihood does if each kind has noise of its own size. With one kind
        it is the plain mean.
        """
        kinds = self._kinds[: len(deviances)]
        means = np.bincount(kinds, deviances)[kinds] / np.bincount(kinds)[kinds]
        return float(np.exp(np.log(np.maximum(means, self._exact or np.finfo(float).tiny)).mean()))

    @cached_property
    def of_the_constant(self) -> Score:
        """The score of the best constant, or of the scalar covariates alone."""
        task, indices = self._task, self._task.objective.operator.indices
        predictions = task.standardization.restored(self._scales.null_predictions, indices)
        return self._absolute_score([predictions[fold] for fold in task.folds])

    def relative_error(self, score: Score) -> float:
        """Return the root of the deviance over the zero tensor's, in the user's units."""
        deviances, null = self._in_users_units(score)
        usual = self._task.scales.null_deviances.sum() / self._task.objective.count
        total = float(null.sum()) or usual * len(null)  # what is held out may be all zeros
        return max(float(deviances.sum()) / total, 0.0) ** 0.5

    def errors_by_slice(self, score: Score, mode: int) -> tuple[float, ...]:
        """Return the same for each slice of a mode, or NaN where none of it was held out."""
        deviances, null = self._in_users_units(score)
        indices = np.asarray(self._task.objective.operator.indices)
        slices, size = indices[mode, self._positions[: len(null)]], self._task.shape[mode]
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = np.bincount(slices, deviances, size) / np.bincount(slices, null, size)
        return tuple(np.sqrt(ratios.clip(0)).tolist())

    def _in_users_units(self, score: Score) -> tuple[Array, Array]:
        """Return the held-out deviances of a score, and those of the zero tensor."""
        predictions, scales = np.concatenate(score.predictions), self._task.scales
        positions = self._positions[: len(predictions)]
        return scales.deviances(predictions, positions), scales.null_deviances[positions]
