"""Projected gradient descent (Chen, Raskutti and Yuan, JMLR 2019).

One step of size η is X ← HOSVD(X − η·∇f(X)), with the Euclidean gradient as a full array.
"""

from collections.abc import Callable
from functools import cached_property, partial
from math import prod
from typing import Any, cast

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._problems.estimation import EstimationProblem
from ..._problems.tucker_model import TuckerModel
from ..._solver.model import Step, Steps
from ..._solver.stationarity import is_nearly_stationary, is_negligible
from ..._solver.stopping import STALLED, Stop
from ..._support.arrays import Array, norm
from ..._support.memory import require_memory
from ..._tensors.algebra import mode_product, mode_products
from ..._tensors.subspaces import leading_subspace
from ..._tensors.tucker import TuckerTensor
from .gradient_method import GradientMethod

_FULL_ARRAYS = 8  # two points, their gradients, the step, and the HOSVD's copies
_FAIR_SHARE = 0.5  # of an exact projection's decrease, below which the HOSVD is improved on

_BIASED = Stop(
    "the iterates have settled where the HOSVD undoes the step, short of a stationary point",
    converged=False,
)


class ProjectedGradientDescent(GradientMethod):
    """Steps along the full Euclidean gradient, and truncates by the manifold's HOSVD.

    It converges linearly, runs on an `EstimationProblem` with any loss, and holds full arrays.

    The HOSVD is not the nearest tensor of its rank, so on noisy data the plain method settles
    beside the minimum. With adaptive steps, a sweep of orthogonal iteration from the current
    factors replaces the HOSVD once that bias matters, and the run ends at a stationary point.

    Args:
        step_size: `"adaptive"` for safeguarded Barzilai-Borwein steps, under which the cost may
            rise for a few iterations, or a fixed multiple of the gradient, which gives the plain
            method. For n Gaussian measurements the paper tries 0.1/n, 0.5/n and 1/n.
        callback: As for `RiemannianGaussNewton`.
        **pymanopt_options: As for `RiemannianGaussNewton`.
    """

    def _require_suitable(self, problem: Any) -> None:
        super()._require_suitable(problem)
        if not isinstance(problem, EstimationProblem):
            raise TypeError(
                f"{self} needs the gradient as a full array, which only an EstimationProblem "
                "has. For another cost, use FactoredGradientDescent or RiemannianGaussNewton."
            )
        shape = problem.manifold.shape
        require_memory(
            _FULL_ARRAYS * 8 * prod(shape),
            f"{self}, which steps through full arrays of shape {shape},",
            "FactoredGradientDescent and RiemannianGaussNewton never form one.",
        )

    def _first_model(self, problem: EstimationProblem, start: TuckerTensor) -> TuckerModel:
        usual = cast(TuckerModel, super()._first_model(problem, start))
        return _FullArrayModel(usual.objective, usual.frame, second_order=False)

    def _steps(self, model: "_FullArrayModel") -> Steps:
        """Step and truncate, until there is no step or the truncation undoes it.

        Step sizes are judged on the tangent space, as the gradient's other part never shrinks.
        """
        rule = self._step_rule(model)
        truncated = _nearest if self._step_size == "adaptive" else _hosvd
        while True:
            found = rule.search(model, model.gradient_norm, partial(_trial, model, truncated))
            if isinstance(found, Stop):
                return found
            trial = cast(_FullArrayModel, found.model)
            move = trial.array - model.array
            if truncated is _hosvd and is_negligible(model, norm(move), np.inf):
                return STALLED if is_nearly_stationary(model) else _BIASED
            project = trial.frame.project
            rule.learn(project(move), trial.gradient - project(model.full_gradient))
            model = trial
            yield Step(model, norm(move), found.cost_evaluations)


class _FullArrayModel(TuckerModel):
    """Takes the Riemannian gradient from the full one, so a step applies the adjoint once."""

    @cached_property
    def array(self) -> Array:
        return self.frame.point.to_dense()

    @cached_property
    def full_gradient(self) -> Array:
        misfit, ridge = self.objective.operator.adjoint(self.slopes), self.objective.ridge
        return misfit + ridge * self.array if ridge else misfit

    @cached_property
    def gradient(self) -> Array:
        return self.frame.project(self.full_gradient)


def _trial(
    model: _FullArrayModel, truncated: Callable[[_FullArrayModel, float], TuckerTensor], size: float
) -> tuple[TuckerModel, float]:
    return model.at(TuckerFrame(truncated(model, size), model.frame.truncation)), 0.0


def _hosvd(model: _FullArrayModel, size: float) -> TuckerTensor:
    moved = model.array - size * model.full_gradient
    return TuckerTensor(*model.frame.truncation(moved, model.frame.point.rank))


def _nearest(model: _FullArrayModel, size: float) -> TuckerTensor:
    """The HOSVD of the step's end, or a nearer tensor where the HOSVD's bias matters.

    An exact projection would lower the step's quadratic model by about size·‖gradient‖² / 2. The
    HOSVD is kept while it achieves a fair share of that.
    """
    point = _hosvd(model, size)
    move = point.to_dense() - model.array
    decrease = -float(np.vdot(model.full_gradient, move)) - norm(move) / size * norm(move) / 2
    by_projection = size * model.gradient_norm * model.gradient_norm / 2
    if decrease >= _FAIR_SHARE * by_projection:
        return point
    return _orthogonal_iteration(model.array - size * model.full_gradient, model.frame.point)


def _orthogonal_iteration(array: Array, start: TuckerTensor) -> TuckerTensor:
    """One sweep of HOOI, which ends no farther from the array than it starts."""
    factors = list(start.factors)
    for mode, count in enumerate(start.rank):
        others = mode_products(array, [factor.T for factor in factors], skip=mode)
        factors[mode] = leading_subspace(others, mode, count).vectors
    return TuckerTensor(mode_product(others, factors[-1].T, len(factors) - 1), *factors)
