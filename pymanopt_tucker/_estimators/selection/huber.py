"""`loss="huber"`: the Huber loss, with a threshold from the residuals.

The threshold should be about 1.35 times the spread of the ordinary noise (Huber, 1964), which is
not known before the fit. So the first pass takes the spread of the observations themselves, which
is too large, but already bounds the pull of gross outliers. Each further pass takes the spread of
the residuals that the one before held out, while that is much smaller.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._problems.losses import HuberLoss, Loss, as_loss
from ..._support.arrays import Array
from ..rules import RULES
from .candidates import Standing
from .standardization import robust_spread
from .task import Task
from .training import Answer

_AUTOMATIC = HuberLoss(1.0)  # this very instance stands for a threshold that is yet to be found


def loss_to_estimate(loss: Any) -> Loss:
    """Return the loss that a user gave to an estimator, which may be `"huber"`."""
    if isinstance(loss, str) and loss == "huber":
        return _AUTOMATIC
    return as_loss(loss)


def next_pass(task: Task, passes: Sequence[Standing]) -> Task | None:
    """Return the task to fit after those so far, or `None` if there is no more to do."""
    if task.objective.loss is not _AUTOMATIC:
        return None if passes else task
    if not passes:
        values = task.standardized.unexplained(task.standardized.observations)
        return _with_spread(task, robust_spread(task.objective.counted(values)) or 1.0)
    latest = passes[-1]
    if len(passes) == RULES.huber_passes or latest.answer is None:
        return None
    following = _with_spread(task, robust_spread(_residuals(latest)) or np.inf)
    shrinkage = following.objective.loss.threshold / latest.task.objective.loss.threshold
    return following if shrinkage < RULES.huber_progress else None


def _with_spread(task: Task, spread: float) -> Task:
    """The threshold is in the standardized units, so all models must share those."""
    loss = HuberLoss(min(RULES.huber_spreads * spread, np.finfo(float).max))
    return replace(task, objective=replace(task.objective, loss=loss), scale=task.variable_modes)


def _residuals(standing: Standing) -> Array:
    """Return the held-out residuals, or those of the fitted observations if there are none."""
    if standing.winner is None:
        assert standing.answer is not None
        return standing.task.objective.counted(_of_all_observations(standing.answer))
    pairs = zip(standing.winner.answers, standing.task.folds)
    return np.concatenate([_of_all_observations(each)[fold] for each, fold in pairs])


def _of_all_observations(answer: Answer) -> Array:
    return answer.fit.predictions - answer.training.objective.observations
