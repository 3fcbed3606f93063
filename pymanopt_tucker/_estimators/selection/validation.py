"""Scoring fits on the observations that they left out, and comparing two scores.

Two fits are compared by the differences of their losses on the same held-out observations. What
they share, such as a large mean, then cancels, and the spread of the differences gives a standard
error. All are scored in the task's standardization, so that each variable counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._support.arrays import EPSILON, Array
from ..rules import RULES
from ..solvers.covariates import Covariates
from .scales import Scales
from .task import Task

_ROUNDING = (100 * EPSILON) ** 2  # a deviance, relative to the zero tensor's
_LEAST_NULL = 1e-3  # of the usual deviance: the held-out part of sparse data may be all zeros


@dataclass(frozen=True, eq=False)
class Score:
    """How well held-out observations are predicted.

    Attributes:
        predictions: For each fold, those of its held-out observations, in the user's units.
        deviances: The deviance of each, over all folds.
        blocks: The number of the block that each lies in (`folds.py`).
        is_outlier: Whether a robust loss takes each for an outlier.
        bulk: The sum of the deviances, less what outliers add to it. Gains are relative to this.
        unexplained: The bulk, as a share of the best constant's.
        exact_folds: The folds that are predicted to rounding.
    """

    predictions: Sequence[Array]
    deviances: Array
    blocks: Array
    is_outlier: Array
    bulk: float
    unexplained: float
    exact_folds: tuple[int, ...]

    def gain_over(self, other: "Score") -> float:
        """Return by how much this score is better, as a share of the other's bulk."""
        return self._difference(other)[0]

    def beats(self, other: "Score", standard_errors: float = 0.0) -> bool:
        """Whether this score is better by so many standard errors, which may be negative."""
        gain, standard_error = self._difference(other)
        return gain > standard_errors * min(standard_error, RULES.most_standard_error)

    def _difference(self, other: "Score") -> tuple[float, float]:
        """Return the gain over another score, and its standard error.

        Observations that are outliers to both fits are left out. Otherwise, outliers that are all
        on one side would favour a fit that is biased towards them.

        Under heavy tails, one block can decide the sum. So where chance could explain the sum, the
        few largest terms are first cut down to the size of the next. The other's loss, which is the
        denominator, is cut down too. Otherwise one huge block would shrink every gain, and end the
        path early.
        """
        if not np.isfinite(self.bulk + other.bulk):
            return (1.0 if self.bulk < other.bulk else -np.inf), 0.0
        unit = other.bulk or self.bulk or 1
        by_observation = other.deviances - self.deviances
        by_observation[self.is_outlier & other.is_outlier] = 0
        gains = np.bincount(self.blocks, by_observation) / unit
        if abs(gains.sum()) < RULES.significant * _standard_error(gains):
            usual = float(_winsorized(np.bincount(self.blocks, other.deviances)).sum()) / unit
            gains = _winsorized(gains) / (usual if 0 < usual < 1 else 1)
        return float(gains.sum()), _standard_error(gains)


def _winsorized(terms: Array) -> Array:
    """Return the terms, with the few largest, at least one, cut down to the size of the next."""
    sizes = np.sort(abs(terms))
    limit = sizes[max(len(terms) - 1 - max(int(RULES.winsorized * len(terms)), 1), 0)]
    return terms.clip(-limit, limit)


def _standard_error(terms: Array) -> float:
    """Return the standard error of the sum of independent terms."""
    with np.errstate(over="ignore"):
        return float(terms.std()) * len(terms) ** 0.5


class Validation:
    """The judge of a task's folds."""

    def __init__(self, task: Task) -> None:
        self._task, objective = task, task.standardized
        if task.may_have_intercept:
            objective = replace(objective, covariates=Covariates.constant(objective.operator.count))
        self._scales = Scales(objective)
        self._positions = np.concatenate(task.folds)
        self._blocks = np.unique(np.concatenate(task.split.blocks), return_inverse=True)[1]
        # The rounding of an observation is relative to its size before any mean was subtracted.
        zeros = np.zeros(objective.operator.count)
        zero = task.standardization.standardized(zeros, objective.operator.indices)
        rounding = _ROUNDING * np.nan_to_num(self._scales.deviances(zero).mean())
        self._exact = max(RULES.exact * self._scales.null_deviances.mean(), rounding)

    def score(self, predictions: Sequence[Array]) -> Score:
        """Score predictions in the user's units, for each of the first so many folds."""
        score = self._absolute_score(predictions)
        return replace(score, unexplained=score.bulk / (self.of_the_constant.bulk or 1))

    def _absolute_score(self, predictions: Sequence[Array]) -> Score:
        lengths, task = [len(each) for each in predictions], self._task
        positions = self._positions[: sum(lengths)]
        indices = task.indices_at(positions)
        standardized = task.standardization.standardized(np.concatenate(predictions), indices)
        deviances = self._scales.deviances(standardized, positions)
        by_fold = np.split(deviances, np.cumsum(lengths[:-1]))
        exact = tuple(fold for fold, own in enumerate(by_fold) if own.mean() <= self._exact)
        bulk = self._scales.bulk(standardized, positions)
        blocks = self._blocks[: len(positions)]
        is_outlier = self._are_outliers(deviances, bulk, positions)
        return Score(predictions, deviances, blocks, is_outlier, bulk, 1.0, exact)

    def _are_outliers(self, deviances: Array, bulk: float, positions: Array) -> Array:
        """Whether each loss is far above the usual one. Only a robust loss has outliers.

        A loss shows itself as robust by a bulk that is much less than the sum of the deviances.
        """
        if not bulk < deviances.sum() / 2:
            return np.zeros(len(deviances), bool)
        weights = self._task.objective.all_weights[positions]
        losses = deviances / weights
        return losses > RULES.outlying * max(bulk / weights.sum(), float(np.median(losses)))

    @cached_property
    def of_the_constant(self) -> Score:
        """The score of the best constant, or of the scalar covariates alone."""
        task, scales = self._task, self._scales
        if not scales.objective.covariates:
            constant = Covariates.constant(scales.objective.operator.count)
            scales = Scales(replace(scales.objective, covariates=constant))
        indices = task.objective.operator.indices
        predictions = task.standardization.restored(scales.null_predictions, indices)
        return self._absolute_score([predictions[fold] for fold in task.folds])

    def relative_error(self, score: Score) -> float:
        """Return the root of the deviance over the zero tensor's, in the user's units."""
        deviances, null = self._in_users_units(score)
        usual = self._task.scales.null_deviances.sum() / self._task.objective.count
        total = max(float(null.sum()), _LEAST_NULL * usual * len(null))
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
