"""When a path ends."""

from math import inf

import numpy as np

from ..rules import RULES
from .candidates import Candidate, Curve, Standing
from .validation import Score


class PathProgress:
    """The one rule that ends a path.

    Args:
        standing: What the earlier models have reached.
    """

    def __init__(self, standing: Standing) -> None:
        self._earlier = dict(standing.curves) if standing.task.ridge is None else {}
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

        A penalty of one strength holds some models back more than others. So the rivals are the
        earlier models in the same units, at the point where they fitted their training data as
        closely. A hard rank, which has no weaker penalty to hope for, must rival the best of all.
        """
        if candidate.model.source is None or not self._earlier:
            return False
        if candidate.setting.is_hard:
            rival = min(loss for curve in self._earlier.values() for _, loss in curve)
        else:
            units, bulk = candidate.model.costs.scaling.modes, candidate.answers[0].bulk
            alike = [each for each in self._earlier if each.costs.scaling.modes == units]
            rival = min(_least_loss_by(bulk, self._earlier[each]) for each in alike)
        deficit = 1 - rival / (candidate.score.loss or 1)
        return deficit > RULES.patience * max(gain, RULES.least_gain)


def _least_loss_by(bulk: float, curve: Curve) -> float:
    """Return a path's least held-out loss until its training loss had fallen to `bulk`.

    It is infinite if the path began with a closer fit than that.
    """
    bulks, losses = np.minimum.accumulate(curve).T
    closeness = -np.log(np.append(bulks, bulk) + np.finfo(float).tiny)
    return float(np.interp(closeness[-1], closeness[:-1], losses, left=inf))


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
