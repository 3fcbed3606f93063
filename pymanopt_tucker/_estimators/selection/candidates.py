"""Models, the candidates that they give, and the record of which is best so far."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import log

from ..._solver.stopping import Stop
from ..._support.arrays import EPSILON, Shape
from ..result import PathPoint
from ..rules import RULES
from ..solvers.base import Setting, Solver
from ..solvers.profile import ProfiledObjective
from .task import Task
from .training import Answer, Costs
from .validation import Score, Validation

Curve = list[tuple[float, float]]  # the training and the held-out loss at each setting of a path


def falling(first: float) -> list[float]:
    """Return the strengths of a path, which fall in equal ratios down to rounding."""
    return [first * RULES.ratio**step for step in range(int(log(EPSILON, RULES.ratio)))]


@dataclass(frozen=True, eq=False)
class Model:
    """One entry of the estimator's list.

    Attributes:
        method: What holds its fits back, in the words of `Fit.path`.
        costs: What it is fitted to: its standardization and its smooth modes.
        path: Its settings, from the most constrained to the least.
        solver: It makes the solver for one of the costs.
        source: The candidate whose fits it starts from. With none, it starts from the data.
    """

    method: str
    costs: Costs
    path: Sequence[Setting]
    solver: Callable[[ProfiledObjective], Solver]
    source: "Candidate | None" = None

    @property
    def name(self) -> str:
        """The method, and what sets this model apart from others that have it."""
        scaling, smooth = self.costs.scaling, self.costs.smooth
        traits = {
            "standardized": scaling.modes,
            f"smooth in {_listed(smooth)}": smooth,
            f"centred in {_listed(scaling.centred)}": scaling.centred and self.path[0].decay,
            "with an intercept": scaling.has_intercept and self.source and self.path[0].is_hard,
        }
        return ", ".join([self.method, *(trait for trait in traits if traits[trait])])


def _listed(modes: Shape) -> str:
    return " and ".join(map(str, modes))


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
        return self.best_answer.bulk <= RULES.exact * self.model.costs.scales.null_deviances.sum()

    @property
    def best_answer(self) -> Answer:
        """That of a fold which is predicted exactly, or else that of the first."""
        return self.answers[self.score.exact_folds[0] if self.score.exact_folds else 0]

    @property
    def uncertainty(self) -> float:
        """About the farthest that its tensor can be from the truth, by its held-out loss."""
        return self.answers[0].uncertainty

    @property
    def is_held_by_the_rank(self) -> bool:
        """Whether ample data fills the rank that the user gave, so the penalty hardly matters."""
        task = self.model.costs.task
        return self.answers[0].fit.active_rank == self.setting.rank == task.rank and task.is_ample

    def beats(self, other: "Candidate | None") -> bool:
        """Whether it is exact, or has the lower held-out loss."""
        return other is None or self.is_exact or self.score.loss < other.score.loss


class Standing:
    """What the fit of a task has found so far, so that an interrupted one still has an answer.

    Attributes:
        answer: The best fit. Until the last step, it has seen the observations of one fold only.
        winner: The candidate that it is from, if anything was held out.
        leaders: The best candidate of each model. Later models start from these.
        path: Every candidate tried.
        chosen: The place of the winner among them.
        curves: The curve of each model.
        stop: How the fit to all the data ended, once it has.
        is_warm: Whether the answer came from the user's start.
        tuned_count: The number of observations on which its setting was chosen.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.answer: Answer | None = None
        self.winner: Candidate | None = None
        self.leaders: dict[Model, Candidate] = {}
        self.path: list[PathPoint] = []
        self.curves: dict[Model, Curve] = {}
        self.chosen = 0
        self.stop: Stop | None = None
        self.is_warm, self.tuned_count = False, task.objective.count

    @cached_property
    def validation(self) -> Validation:
        return Validation(self.task)

    def best_under_decay(self, modes: Shape | None = None) -> Candidate:
        """Return the best candidate under weight decay, among all or with these variables."""
        decays = [each for each in self.leaders.values() if each.setting.decay]
        alike = [each for each in decays if modes in (None, each.model.costs.scaling.modes)]
        return min(alike, key=lambda candidate: candidate.score.loss)

    def consider(self, candidate: Candidate) -> None:
        """Record a candidate, and keep it if it is the best.

        Under a given ridge, weight decay only suggests ranks, and stands in until one is fitted.
        """
        model, fit, decay = candidate.model, candidate.answers[0].fit, candidate.setting.decay
        error = self.validation.relative_error(candidate.score)
        self.path.append(PathPoint(fit.active_rank, fit.ridge, error, decay, model.name))
        self.curves.setdefault(model, []).append((candidate.answers[0].bulk, candidate.score.loss))
        leader = self.leaders.get(model)
        if leader and _is_only_luckier(candidate, leader):
            return
        if candidate.beats(leader):
            self.leaders[model] = candidate
        is_stand_in = self.task.ridge is not None and self.winner and self.winner.setting.decay
        if candidate.beats(self.winner) or (is_stand_in and not decay):
            self.winner, self.answer = candidate, candidate.best_answer
            self.chosen = len(self.path) - 1


def _is_only_luckier(candidate: Candidate, leader: Candidate) -> bool:
    """Whether a candidate has a higher rank than the best of its path, and hardly improves on it.

    A few spare directions cost so little that they would often win, and hide the true rank.
    """
    if candidate.setting.rank == leader.setting.rank or candidate.is_exact:
        return False
    return candidate.score.gain_over(leader.score) < RULES.least_gain
