"""Models, the candidates that they give, and the record of which is best so far."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np

from ..._solver.stopping import Stop
from ..._tensors.tucker import TuckerTensor
from ..result import PathPoint
from ..rules import RULES
from ..solvers.base import Setting, Solver
from ..solvers.profile import ProfiledObjective
from .task import Task
from .training import Answer, Costs
from .validation import Score, Validation

_STRAYED = Stop("it strayed from the validated model", converged=False)
_AS_CLOSE = Stop("it fits as closely as the validated model", converged=True)


@dataclass(frozen=True, eq=False)
class Model:
    """One entry of the estimator's list.

    Attributes:
        costs: What it is fitted to: its standardization and its smooth modes.
        path: Its settings, from the most constrained to the least.
        solver: It makes the solver for one of the costs.
        starts: One for each fold. Without any, the solver starts from the data.
    """

    costs: Costs
    path: Sequence[Setting]
    solver: Callable[[ProfiledObjective], Solver]
    starts: Sequence[TuckerTensor] = ()


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model at one setting of its path, with its answer on each fold and their score."""

    model: Model
    setting: Setting
    answers: Sequence[Answer]
    score: Score

    @property
    def is_exact(self) -> bool:
        """Whether a fold is predicted to rounding with no penalty, so nothing could be better."""
        if not self.score.exact_folds or self.setting.penalty.strength:
            return False
        # What a fold holds out of sparse data may be all zeros, so the rest must be fitted too.
        answer = self.best_answer
        null_misfit = answer.training.objective.misfit(np.zeros_like(answer.fit.predictions))
        return answer.bulk <= RULES.exact * abs(null_misfit - answer.training.objective.minimum)

    @property
    def best_answer(self) -> Answer:
        """That of a fold which is predicted exactly, or else that of the first."""
        return self.answers[self.score.exact_folds[0] if self.score.exact_folds else 0]

    @property
    def uncertainty(self) -> float:
        """About the farthest that its tensor can be from the truth, by its held-out loss."""
        scales, positions = self.model.costs.scales, self.model.costs.task.folds[0]
        held_out = scales.bulk(self.answers[0].fit.predictions[positions], positions)
        of_all_the_data = held_out * scales.objective.count / len(positions)
        return (2 * of_all_the_data) ** 0.5 / scales.curvature**0.5  # as it is about ½κ·distance²

    def verdict_on(self, refit: Answer) -> Stop | None:
        """Return why a refit should end here, if it has left what this candidate vouches for.

        With no penalty, a fit can grow a spike where nothing is observed, which no loss shows.
        Under weight decay it can drift on to fit noise or outliers, which shows as a fall of the
        loss on the observations that both have seen.
        """
        validated = self.answers[0]
        if refit.setting.is_hard:
            distance = refit.unfilled.distance(validated.unfilled)
            return _STRAYED if distance > RULES.most_straying * self.uncertainty else None
        if not refit.setting.decay:
            return None
        fall = validated.fit.misfit - refit.misfit_in(validated.training)
        return _AS_CLOSE if fall > RULES.most_drift * validated.bulk else None

    def starts_for(self, costs: Costs) -> list[TuckerTensor]:
        """Return its answers as starts for another model, whose variables have the same units."""
        pairs = zip(self.answers, costs.folds)
        return [fold.start_from(answer.unfilled, answer.intercept) for answer, fold in pairs]

    def beats(self, other: "Candidate | None") -> bool:
        """Whether it is to be preferred. This is the one rule by which the estimator chooses."""
        if other is None or self.is_exact:
            return True
        ours, theirs = self.setting.handicap, other.setting.handicap
        if ours == theirs:
            return self.score.beats(other.score)
        if inf in (ours, theirs):
            return ours < theirs
        return self.score.beats(other.score, standard_errors=ours - theirs)


class PathProgress:
    """The one rule that ends a path.

    Args:
        rival: The best candidate of the earlier models, if there were any.
    """

    def __init__(self, rival: Candidate | None) -> None:
        self._rival = rival
        self._best: Score | None = None
        self._failures, self._misfit = 0, inf

    def ends_at(self, candidate: Candidate) -> bool:
        """Take note of the next candidate, and return whether it should be the last.

        A weaker penalty that changes neither loss is no failure, as a still weaker one may reveal
        a component.
        """
        score, answer = candidate.score, candidate.answers[0]
        best = self._best or score
        gain = score.gain_over(best) if self._best else RULES.first_gain
        fits_closer = self._misfit - answer.fit.misfit > RULES.least_fitting * answer.bulk
        self._best, self._misfit = score if gain > 0 else best, answer.fit.misfit
        if gain > RULES.least_gain:
            self._failures = 0
        elif fits_closer or candidate.setting.is_hard:
            self._failures += 1
        is_clearly_worse = gain < -RULES.clear_rise and best.beats(score, RULES.significant)
        is_decisive = is_clearly_worse or _interpolates(candidate)
        is_overfitted = self._failures >= (1 if is_decisive else RULES.patience)
        has_classes = answer.training.objective.loss.has_classes
        least_loss = RULES.least_loss_of_classes if has_classes else RULES.least_loss
        is_as_good_as_exact = score.unexplained < least_loss
        return is_overfitted or is_as_good_as_exact or self._is_behind(candidate, gain)

    def _is_behind(self, candidate: Candidate, gain: float) -> bool:
        """Whether a model that began at an earlier fit gains too slowly to catch up."""
        rival = self._rival
        if rival is None or rival.setting.handicap == inf or not candidate.model.starts:
            return False
        has_reached_it = rival.setting.is_hard or (candidate.setting.decay <= rival.setting.decay)
        deficit = rival.score.gain_over(candidate.score)
        return has_reached_it and deficit > RULES.catching_up * max(gain, RULES.least_gain)


def _interpolates(candidate: Candidate) -> bool:
    """Whether it fits its training data so closely that a weaker penalty would change little.

    A path that went on from there would reach penalties that single precision cannot resolve.
    """
    answer, score = candidate.answers[0], candidate.score
    held_out_loss = score.bulk / sum(map(len, score.predictions))
    return answer.mean_bulk < RULES.interpolating * held_out_loss


class Standing:
    """What the fit of a task has found so far, so that an interrupted one still has an answer.

    Attributes:
        answer: The best fit. Until the refit, it has seen the observations of one fold only.
        winner: The candidate that it is from, if anything was held out.
        fallback: The best candidate but for the hard ranks. Later models start from it, and a hard
            rank is checked against it.
        path: Every candidate tried.
        chosen: The place of the winner among them.
        stop: How the refit ended, once it has.
        is_warm: Whether the answer came from the user's start.
        tuned_count: The number of observations on which its setting was chosen.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.answer: Answer | None = None
        self.winner: Candidate | None = None
        self.fallback: Candidate | None = None
        self.path: list[PathPoint] = []
        self.chosen = self._place_of_fallback = 0
        self.stop: Stop | None = None
        self.is_warm, self.tuned_count = False, task.objective.count

    @cached_property
    def validation(self) -> Validation:
        return Validation(self.task)

    def consider(self, candidate: Candidate) -> None:
        """Record a candidate, and keep it if it is the best."""
        fit = candidate.answers[0].fit
        error = self.validation.relative_error(candidate.score)
        self.path.append(PathPoint(fit.active_rank, fit.ridge, error, candidate.setting.decay))
        if candidate.beats(self.winner):
            self._adopt(candidate, len(self.path) - 1)
        if not candidate.setting.is_hard and candidate.beats(self.fallback):
            self.fallback, self._place_of_fallback = candidate, len(self.path) - 1

    def fall_back(self) -> None:
        """Let the fallback take the winner's place."""
        assert self.fallback is not None
        self._adopt(self.fallback, self._place_of_fallback)

    def _adopt(self, candidate: Candidate, place: int) -> None:
        self.winner, self.answer, self.chosen = candidate, candidate.best_answer, place
