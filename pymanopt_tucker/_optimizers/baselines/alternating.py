"""Alternating minimization (Zhou, Li and Zhu, JASA 2013; Li, Xu, Zhou and Li, 2018).

The tensor is linear in its core and in each factor, so with the other parts fixed, least squares
in one part is a linear problem. That problem is Gauss-Newton's, restricted to the subspace of the
tangent space in which only that part moves (`blocks.py`).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._problems.estimation import EstimationProblem
from ..._problems.tucker_model import TuckerModel
from ..._solver.damping import Damping
from ..._solver.inner import conjugate_gradients
from ..._solver.model import Step, Steps
from ..._solver.stationarity import is_negligible
from ..._solver.stopping import STALLED
from ..._solver.work import count
from ..._support.arrays import Array, norm
from ..base import TuckerOptimizer
from .blocks import Block, CoreBlock, FactorBlock

_TOLERANCE = 1e-8  # of an iterative solve, relative to a gradient that itself tends to zero
_SINGULAR = 1e-12  # relative to the largest eigenvalue


class AlternatingMinimization(TuckerOptimizer):
    """Solves the least-squares problem for each factor in turn, and then for the core.

    One iteration is a whole sweep. The other parts are orthonormalized before each solve, so the
    linear rate does not depend on the core's condition number. Where the data leaves a part
    undetermined, it moves as little as it can.

    It runs on an `EstimationProblem`. With a loss other than the squared one, each part takes one
    damped step of reweighted least squares per sweep.

    Args:
        callback: As for `RiemannianGaussNewton`.
        **pymanopt_options: As for `RiemannianGaussNewton`.
    """

    def _require_suitable(self, problem: Any) -> None:
        super()._require_suitable(problem)
        if not isinstance(problem, EstimationProblem):
            raise TypeError(
                f"{self} solves least-squares problems, so it needs an EstimationProblem. For "
                "another cost, use FactoredGradientDescent or RiemannianGaussNewton."
            )

    def _steps(self, model: TuckerModel) -> Steps:
        modes = model.frame.reduced  # in any other, the core's solve covers the factor's
        blocks: list[Callable[[TuckerFrame], Block]] = [partial(FactorBlock, mode=k) for k in modes]
        blocks.append(CoreBlock)
        dampings = [Damping() for _ in blocks]
        while True:
            before, evaluations = model.frame.point, 0
            count(gradient=len(blocks) - 1)  # the driver counts the one at the sweep's end
            for block_of, damping in zip(blocks, dampings):
                model, evaluated = _minimized(model, block_of(model.frame), damping)
                evaluations += evaluated
            if model.frame.point is before:
                return STALLED
            yield Step(model, model.frame.point.distance(before), evaluations)


def _minimized(model: TuckerModel, block: Block, damping: Damping) -> tuple[TuckerModel, int]:
    """The model after one part has moved, if it can, and the number of costs evaluated.

    Under the squared loss the first step is the part's exact minimum. Under another loss it is
    damped more and more until it lowers the cost.
    """
    gradient, evaluations = block.restrict(model.gradient), 0
    if not gradient.any():
        return model, evaluations
    solve = _solver(model, block)
    # Only least squares is sure to have no slope where it has no curvature.
    least = 0.0 if model.objective.loss.is_quadratic else _TOLERANCE
    while True:
        shift = damping.value + least * model.typical_curvature
        if (step := solve(-gradient, shift)) is None:
            damping.increase(model)
            continue
        decrease = float((shift * step - gradient) @ step) / 2
        if is_negligible(model, norm(step), decrease):
            return model, evaluations
        trial = model.at(model.frame.moved(block.lift(step)))  # the retraction is exact here
        evaluations += 1
        if damping.accepts(model, trial, decrease, norm(step)):
            return trial, evaluations


def _solver(model: TuckerModel, block: Block) -> Callable[[Array, float], Array | None]:
    """A function that solves (H + shift·I) step = right side, with H the operator on one block.

    It inverts the block's matrices where they are cheap to form, and otherwise runs conjugate
    gradients. Either way the step is the shortest one where the data leaves the part undetermined.
    """
    grams = None if model.objective.is_tensor_svd else _diagonal_blocks(model, block)
    count(hessian=0 if grams is None else grams.shape[-1])

    def directly(right_side: Array, shift: float) -> Array:
        assert grams is not None
        shifted = grams + (model.objective.ridge + shift) * np.eye(grams.shape[-1])
        inverses = np.linalg.pinv(shifted, _SINGULAR, hermitian=True)
        return (inverses @ right_side.reshape(len(grams), -1, 1)).ravel()

    def iteratively(right_side: Array, shift: float) -> Array | None:
        size = norm(right_side)
        solution = conjugate_gradients(
            lambda step: block.restrict(model.apply(block.lift(step))) + shift * step,
            right_side / size,
            _TOLERANCE,
        )
        return None if solution is None else size * solution

    return iteratively if grams is None else directly


def _diagonal_blocks(model: TuckerModel, block: Block) -> Array | None:
    """The block's JᵀWJ as a stack of independent matrices, where that is cheap to form."""
    jacobian = model.jacobian
    if isinstance(block, FactorBlock):
        rows = jacobian.row_blocks(block.mode, model.curvatures)
        if rows is not None:
            return rows
    if model.prefers_direct:
        return jacobian.gram(model.curvatures)[None, block.columns, block.columns]
    return None
