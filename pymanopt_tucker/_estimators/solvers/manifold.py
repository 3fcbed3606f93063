"""Solvers that run Riemannian Gauss-Newton, and never form the full tensor.

One keeps the rank of its setting. In the other the rank follows the data: before each setting, the
directions that weight decay has made inactive are dropped, and a margin of new ones is taken from
the gradient. The rank then never binds, and yet stays small while the penalty is strong.
"""

from dataclasses import replace
from typing import cast

from ..._manifolds.tucker_frame import TuckerFrame
from ..._problems.continuation import continuation_start
from ..._problems.growth import grown
from ..._problems.measured import MeasuredModel
from ..._problems.tucker_model import TuckerModel
from ..._solver.gauss_newton import GaussNewton
from ..._solver.stopping import Stop
from ..._support.arrays import Shape
from ..._tensors.hosvd import truncate
from ..._tensors.ranks import degrees_of_freedom, feasible_rank
from ..._tensors.tucker import TuckerTensor
from ..rules import RULES
from .base import Fitted, Setting, Solver, Start, Watcher
from .profiled_model import ProfiledModel, local_model
from .settling import Settling
from .spectrum import compact
from .starts import rank_one_start
from .weight_decay import active_rank_under, equivalent_ridge


class ManifoldFit(Fitted):
    """A point on the manifold. It keeps no Jacobian, which is as large as the data.

    Attributes:
        penalty: The local penalty, whose frame is at the point.
    """

    def __init__(self, model: MeasuredModel) -> None:
        self.penalty, self.predictions, self.misfit = model.penalty, model.predictions, model.misfit
        self.coordinates = model.coordinates if isinstance(model, ProfiledModel) else None

    @property
    def tensor(self) -> TuckerTensor:
        return self.penalty.frame.point

    @property
    def active_rank(self) -> Shape:
        return feasible_rank(active_rank_under(self.penalty), self.tensor.rank)

    @property
    def ridge(self) -> float:
        return equivalent_ridge(self.penalty)


class FixedRankSolver(Solver):
    """Fits any penalty, or none, at the setting's rank."""

    def advance(self, setting: Setting, start: Start, watch: Watcher) -> Fitted:
        model = self._model_at(setting, start)
        if setting.decay:
            return self._after_a_few_steps(model, watch)
        descent = Settling(model, GaussNewton(inner_iterations=RULES.most_inner_iterations))
        for latest in descent.until(RULES.steps_at_a_rank, RULES.idle_step):
            watch(self._fit_of(latest))
        return self._fit_of(descent.model)

    def converge(self, setting: Setting, start: Start, watch: Watcher) -> tuple[Fitted, Stop]:
        descent = Settling(self._model_at(setting, start))
        for latest in descent.to_convergence():
            watch(self._fit_of(latest))
        assert descent.stop is not None
        return self._fit_of(descent.model), descent.stop

    def _model_at(self, setting: Setting, start: Start) -> MeasuredModel:
        """Return the local model at the start, truncated or grown to the setting's rank."""
        if start is None:
            objective = replace(self.objective, penalty=setting.penalty)
            start = continuation_start(objective, setting.rank, model_at=local_model)
        return grown(_within(self._at_start(setting, start), setting.rank), setting.rank)

    def _at_start(self, setting: Setting, start: Fitted | TuckerTensor) -> TuckerModel:
        objective = replace(self.objective, penalty=setting.penalty)
        if isinstance(start, ManifoldFit):
            return local_model(
                objective, cast(TuckerFrame, start.penalty.frame), previous=start.penalty
            )
        return local_model(
            objective, TuckerFrame(start.tensor if isinstance(start, Fitted) else compact(start))
        )

    def _after_a_few_steps(self, model: MeasuredModel, watch: Watcher, effort: int = 1) -> Fitted:
        iterations = effort * RULES.inner_iterations
        method = GaussNewton(inner_iterations=iterations, inner_tolerance=RULES.inner_tolerance)
        descent = Settling(model, method)
        for latest in descent.until(effort * RULES.steps, RULES.idle_step):
            watch(self._fit_of(latest))
        return self._fit_of(descent.model)

    def _fit_of(self, model: MeasuredModel) -> Fitted:
        return ManifoldFit(model)


class GrowingRankSolver(FixedRankSolver):
    """Fits weight decay at a rank that grows with the active directions, up to the setting's."""

    def advance(self, setting: Setting, start: Start, watch: Watcher) -> Fitted:
        model, objective = self._model_at(setting, start), self.objective
        active = feasible_rank(active_rank_under(model.penalty), setting.rank)
        wanted = feasible_rank([int(RULES.rank_margin * size) + 2 for size in active], setting.rank)
        is_scarce = objective.count < RULES.scarce * degrees_of_freedom(
            model.frame.point.shape, wanted
        )
        if is_scarce and objective.count < RULES.few_observations:
            wanted = feasible_rank([*map(max, wanted, model.frame.point.rank)], setting.rank)
            return self._after_a_few_steps(grown(model, wanted), watch, RULES.effort)
        # Inactive directions turn slowly, so the gradient offers new ones in their place.
        return self._after_a_few_steps(grown(_within(model, active), wanted), watch)

    def _model_at(self, setting: Setting, start: Start) -> TuckerModel:
        start = start or rank_one_start(self.objective)
        return _within(self._at_start(setting, start), setting.rank)


def _within(model: TuckerModel, limit: Shape) -> TuckerModel:
    """Return the model at its point truncated to a limit, if that is beyond it."""
    point = model.frame.point
    rank = feasible_rank(limit, point.rank)
    return model if rank == point.rank else model.at(TuckerFrame(truncate(point, rank)))
