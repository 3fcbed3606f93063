"""Solvers that run Riemannian Gauss-Newton, and never form the full tensor.

Under a ridge, or no penalty, the rank is fixed. Under weight decay it follows the data: before
each setting, the inactive directions are dropped, and a margin of new ones is taken from the
gradient. The rank then never binds, and yet stays small while the penalty is strong.
"""

from dataclasses import replace
from typing import cast

from ..._manifold.frame import Frame
from ..._problems.continuation import continuation_start
from ..._problems.dispatch import model_of
from ..._problems.growth import grown
from ..._problems.measured import MeasuredModel
from ..._problems.penalties import WeightDecay
from ..._problems.start import rank_one_start
from ..._solver.descent import MOST_STEPS, Descent
from ..._solver.gauss_newton import GaussNewton
from ..._solver.stopping import Stop
from ..._support.arrays import Shape
from ..._tensors.hosvd import truncate
from ..._tensors.ranks import degrees_of_freedom, feasible_rank
from ..._tensors.tucker import TuckerTensor
from ..rules import RULES
from .base import Fitted, Setting, Solver, Start, Watcher


class ManifoldFit(Fitted):
    """A point on the manifold, with its penalty.

    It keeps no Jacobian, which is as large as the data, since the search holds many fits.

    Attributes:
        penalty: The local penalty, whose frame is the point.
        wider: The same before truncation, where a fit had spare directions beyond its limit.
    """

    def __init__(self, model: MeasuredModel, wider: MeasuredModel | None = None) -> None:
        self.penalty, self.wider = model.penalty, (wider or model).penalty
        self.predictions, self.misfit = model.predictions, model.misfit
        self.coordinates = model.coordinates if model.objective.covariates else None

    @property
    def active_rank(self) -> Shape:
        return feasible_rank(self.penalty.active_rank, self.tensor.rank)

    @property
    def ridge(self) -> float:
        return self.penalty.ridge

    @property
    def tensor(self) -> TuckerTensor:
        return self.penalty.frame.point


class FixedRankSolver(Solver):
    """Fits a ridge, which may be zero, at the setting's rank."""

    def advance(self, setting: Setting, start: Start, watch: Watcher) -> Fitted:
        method = GaussNewton(inner_iterations=RULES.inner_iterations_at_a_rank)
        descent = Descent(self._model_at(setting, start), method)
        for model in descent.until(RULES.steps_at_a_rank, RULES.idle_step_at_a_rank):
            watch(self._fit_of(model))
        return self._fit_of(descent.model)

    def converge(self, setting: Setting, start: Start, watch: Watcher) -> tuple[Fitted, Stop]:
        descent = Descent(self._model_at(setting, start))
        for model in descent.to_convergence():
            watch(self._fit_of(model))
        return self._fit_of(descent.model), cast(Stop, descent.stop)

    def _model_at(self, setting: Setting, start: Start) -> MeasuredModel:
        """Return the model at the start, truncated or grown to the setting's rank."""
        objective = replace(self.objective, penalty=setting.penalty)
        if start is None:
            return model_of(objective, Frame(continuation_start(objective, setting.rank)))
        tensor = start.tensor if isinstance(start, Fitted) else start
        tensor = truncate(tensor, feasible_rank(setting.rank, tensor.rank))
        return grown(model_of(objective, Frame(tensor)), setting.rank)

    def _fit_of(self, model: MeasuredModel) -> Fitted:
        return ManifoldFit(model)


class GrowingRankSolver(Solver):
    """Fits weight decay at a rank that grows with the active directions, up to the setting's."""

    def advance(self, setting: Setting, start: Start, watch: Watcher) -> Fitted:
        model = self._model_at(setting, start)
        room = setting.rank
        if self._is_scarce(room):  # spare directions then lead out of local minima
            room = feasible_rank([2 * size + 2 for size in room], self.objective.operator.shape)
        active = feasible_rank(model.penalty.active_rank, room)
        wanted = feasible_rank([int(RULES.rank_margin * size) + 2 for size in active], room)
        effort = 1
        if self._is_scarce(wanted) and self.objective.count < RULES.few_observations:
            effort = RULES.effort_if_scarce
            wanted = feasible_rank([*map(max, wanted, model.frame.point.rank)], room)
        else:  # inactive directions turn slowly, so the gradient offers new ones in their place
            model = _truncated(model, active)
        wider = self._stepped(grown(model, wanted), effort, watch)
        if feasible_rank(wanted, setting.rank) == wanted:
            return ManifoldFit(wider)
        return ManifoldFit(self._stepped(_truncated(wider, setting.rank), 1, watch), wider)

    def converge(self, setting: Setting, start: Start, watch: Watcher) -> tuple[Fitted, Stop]:
        tensor = start.tensor if isinstance(start, Fitted) else start
        descent = Descent(self._model_at(setting, tensor), _gauss_newton(effort=1))
        for model in descent.until(MOST_STEPS, RULES.settled_under_decay):
            watch(ManifoldFit(model))
        return ManifoldFit(descent.model), cast(Stop, descent.stop)

    def _model_at(self, setting: Setting, start: Start) -> MeasuredModel:
        assert isinstance(setting.penalty, WeightDecay)
        objective = replace(self.objective, penalty=setting.penalty)
        if isinstance(start, ManifoldFit):
            return model_of(objective, start.wider.frame, previous=start.wider)
        tensor = start.tensor if isinstance(start, Fitted) else start
        return model_of(objective, Frame(tensor or rank_one_start(self.objective)))

    def _stepped(self, model: MeasuredModel, effort: int, watch: Watcher) -> MeasuredModel:
        descent = Descent(model, _gauss_newton(effort))
        for latest in descent.until(effort * RULES.steps, RULES.idle_step):
            watch(ManifoldFit(latest))
        return descent.model

    def _is_scarce(self, rank: Shape) -> bool:
        """Whether there are so few observations for each unknown that a plain run can fail."""
        unknowns = degrees_of_freedom(self.objective.operator.shape, rank)
        return self.objective.count < RULES.scarce * unknowns


def _gauss_newton(effort: int) -> GaussNewton:
    return GaussNewton(
        inner_iterations=effort * RULES.inner_iterations, inner_tolerance=RULES.inner_tolerance
    )


def _truncated(model: MeasuredModel, limit: Shape) -> MeasuredModel:
    point = model.frame.point
    return model.at(Frame(truncate(point, feasible_rank(limit, point.rank))))
