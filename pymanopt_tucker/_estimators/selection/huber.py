"""`loss="huber"`: the Huber loss, with a threshold from the residuals.

The threshold should be about 1.35 times the spread of the ordinary noise (Huber, 1964), which is
not known before the fit. So the first pass has no threshold. Each further pass takes the spread of
the residuals that the one before held out, while that keeps falling. The passes are then compared
as any candidates are, and so clean data loses nothing by this loss.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._problems.losses import HuberLoss, Loss, SquaredLoss, as_loss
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
        return replace(task, objective=replace(task.objective, loss=SquaredLoss()))
    latest = passes[-1]
    if latest.answer is None or best_pass(passes) is not latest:
        return None
    threshold = RULES.huber_spreads * robust_spread(_residuals(latest))
    if not 0 < threshold < latest.task.objective.loss.threshold / 2:
        return None
    # The threshold is in the standardized units, so all models must share those.
    return replace(
        task,
        objective=replace(task.objective, loss=HuberLoss(threshold)),
        scale=latest.answer.training.costs.scaling.modes,
        given_split=latest.task.split if latest.winner else None,
    )


def best_pass(passes: Sequence[Standing]) -> Standing:
    """Return the last pass, unless the one before it predicts better under the last threshold."""
    *earlier, latest = passes
    if earlier and earlier[-1].winner and latest.winner:
        theirs, ours = earlier[-1].winner, latest.winner
        if (
            theirs.is_exact
            or latest.validation.score(theirs.score.predictions).loss < ours.score.loss
        ):
            return earlier[-1]
    return latest


def _residuals(standing: Standing) -> Array:
    """Return the held-out residuals, or those of the fitted observations if there are none."""
    if standing.winner is None:
        assert standing.answer is not None
        return standing.task.objective.counted(_of_all_observations(standing.answer))
    pairs = zip(standing.winner.answers, standing.task.folds)
    return np.concatenate([_of_all_observations(each)[fold] for each, fold in pairs])


def _of_all_observations(answer: Answer) -> Array:
    return answer.fit.predictions - answer.training.objective.observations
