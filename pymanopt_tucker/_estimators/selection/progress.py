"""When a path ends."""

from collections.abc import Sequence
from math import inf

import numpy as np

from ..rules import RULES
from .candidates import Candidate
from .validation import Score


class PathProgress:
    """The one rule that ends a path.

    Args:
        earlier: The decay and the held-out loss of each candidate of the earlier models.
    """

    def __init__(self, earlier: Sequence[tuple[float, float]]) -> None:
        self._earlier = sorted(earlier, reverse=True)
        self._best: Score | None = None
        self._failures, self._misfit = 0, inf

    def ends_at(self, candidate: Candidate) -> bool:
        """Take note of the next candidate, and return whether it should be the last.

        A weaker penalty that changes neither loss is no failure, as a still weaker one may reveal
        a component.
        """
        score, answer = candidate.score, candidate.answers[0]
        best = self._best or score
        # Nothing is known yet of a path's second step, and a higher rank may gain any amount.
        gain = inf if candidate.setting.is_hard else RULES.clear_change
        if self._best:
            gain = score.gain_over(best)
        fits_closer = self._misfit - answer.fit.misfit > RULES.least_gain * answer.bulk
        self._best = score if gain > 0 else best
        self._misfit = answer.fit.misfit
        if gain > RULES.least_gain:
            self._failures = 0
        elif fits_closer or not _may_reveal_more(candidate):
            self._failures += 1
        is_decisive = gain < -RULES.clear_change or _interpolates(candidate)
        is_overfitted = self._failures >= (1 if is_decisive else RULES.patience)
        has_classes = answer.training.objective.loss.has_classes
        least_loss = RULES.least_loss_of_classes if has_classes else RULES.least_loss
        is_as_good_as_exact = score.unexplained < least_loss
        return is_overfitted or is_as_good_as_exact or self._is_behind(candidate, gain)

    def _is_behind(self, candidate: Candidate, gain: float) -> bool:
        """Whether a model that began at an earlier fit gains too slowly to catch up.

        It is set against the least loss that the earlier models had reached at the same decay.
        """
        if candidate.model.source is None or not self._earlier:
            return False
        decays, losses = np.transpose(self._earlier)
        strengths = np.log(np.append(decays, candidate.setting.decay) + np.finfo(float).tiny)
        rival = np.interp(-strengths[-1], -strengths[:-1], np.minimum.accumulate(losses))
        deficit = 1 - rival / (candidate.score.loss or 1)
        return deficit > RULES.patience * max(gain, RULES.least_gain)


def _may_reveal_more(candidate: Candidate) -> bool:
    """Whether a weaker penalty may yet bring out a component that this one suppresses."""
    setting = candidate.setting
    if setting.decay:
        return candidate.answers[0].fit.active_rank != setting.rank
    return not setting.is_hard


def _interpolates(candidate: Candidate) -> bool:
    """Whether it fits its training data so closely that a weaker penalty would change little.

    A path that went on from there would reach penalties that single precision cannot resolve.
    """
    scales, answer = candidate.model.costs.scales, candidate.answers[0]
    positions = candidate.model.costs.task.folds[0]
    held_out_loss = scales.bulk(answer.fit.predictions[positions], positions) / len(positions)
    return answer.mean_bulk < RULES.least_gain * held_out_loss
