"""Projected gradient descent (Chen, Raskutti and Yuan, JMLR 2019).

One step of size η is X ← HOSVD(X − η·∇f(X)), with the Euclidean gradient as a full array.
"""

from collections.abc import Callable
from functools import partial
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
from ..._tensors.truncation import sequentially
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

    def _steps(self, model: TuckerModel) -> Steps:
        """Step and truncate, until there is no step or the truncation undoes it.

        Step sizes are judged on the tangent space, as the gradient's other part never shrinks.
        """
        rule, here = self._step_rule(model), _InFull(model)
        truncated = _nearest if self._step_size == "adaptive" else _hosvd
        while True:
            found = rule.search(model, model.gradient_norm, partial(_trial, here, truncated))
            if isinstance(found, Stop):
                return found
            there = _InFull(cast(TuckerModel, found.model))
            move = there.array - here.array
            if truncated is _hosvd and is_negligible(model, norm(move), np.inf):
                return STALLED if is_nearly_stationary(model) else _BIASED
            model, project = there.model, there.model.frame.project
            rule.learn(project(move), model.gradient - project(here.gradient))
            here = there
            yield Step(model, norm(move), found.cost_evaluations)


class _InFull:
    """A model's point and its Euclidean gradient as full arrays.

    The model is given the projection of that gradient, so a step applies the adjoint only once.
    """

    def __init__(self, model: TuckerModel) -> None:
        self.model, self.array = model, model.frame.point.to_dense()
        misfit, ridge = model.objective.operator.adjoint(model.slopes), model.objective.ridge
        self.gradient = misfit + ridge * self.array if ridge else misfit
        model.gradient = model.frame.project(self.gradient)

    def after(self, size: float) -> Array:
        """Return the array at the end of a gradient step."""
        return self.array - size * self.gradient


def _trial(
    here: _InFull, truncated: Callable[[_InFull, float], TuckerTensor], size: float
) -> tuple[TuckerModel, float]:
    return here.model.at(TuckerFrame(truncated(here, size), here.model.frame.truncation)), 0.0


def _hosvd(here: _InFull, size: float) -> TuckerTensor:
    frame = here.model.frame
    truncation = frame.truncation or sequentially
    return TuckerTensor(*truncation(here.after(size), frame.point.rank))


def _nearest(here: _InFull, size: float) -> TuckerTensor:
    """The HOSVD of the step's end, or a nearer tensor where the HOSVD's bias matters.

    An exact projection would lower the step's quadratic model by about size·‖gradient‖² / 2. The
    HOSVD is kept while it achieves a fair share of that.
    """
    point, slope = _hosvd(here, size), here.model.gradient_norm
    move = point.to_dense() - here.array
    decrease = -float(np.vdot(here.gradient, move)) - norm(move) / size * norm(move) / 2
    if decrease >= _FAIR_SHARE * size * slope * slope / 2:
        return point
    return _orthogonal_iteration(here.after(size), here.model.frame.point)


def _orthogonal_iteration(array: Array, start: TuckerTensor) -> TuckerTensor:
    """One sweep of HOOI, which ends no farther from the array than it starts."""
    factors = list(start.factors)
    for mode, count in enumerate(start.rank):
        others = mode_products(array, [factor.T for factor in factors], skip=mode)
        factors[mode] = leading_subspace(others, mode, count).vectors
    return TuckerTensor(mode_product(others, factors[-1].T, len(factors) - 1), *factors)
