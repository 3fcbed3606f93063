"""Riemannian Gauss-Newton (Luo and Zhang, JMLR 2023) as a Pymanopt optimizer.

The algorithm is in `_solver/gauss_newton.py`, below the problems, whose starts use it too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import pymanopt

from .._manifolds.frame import Point
from .._problems.any_problem import best_start
from .._solver.damping import Damping, FixedDamping
from .._solver.gauss_newton import GaussNewton
from .._solver.lbfgs import LBFGS
from .._solver.model import LocalModel, Steps
from .._support.inputs import non_negative, one_of
from .base import Iterate, TuckerOptimizer


class RiemannianGaussNewton(TuckerOptimizer):
    """Solves a least-squares problem on the tangent space, and retracts by HOSVD.

    It converges quadratically where the tensor fits the data exactly. Where a large residual
    slows it down, it carries each step further by L-BFGS. It stops when a step, or the decrease
    that the step promises, is lost in rounding.

    It runs on any `pymanopt.Problem`. Its operator is JᵀJ for a `LeastSquaresProblem`, and for a
    cost of a low-rank tensor it is the Hessian without the manifold's curvature. For a plain cost
    on another manifold it is the Hessian, so the method is Newton's, with the same damping.
    Its conjugate gradients use the `preconditioner` of a problem that has one of its own.

    Args:
        damping: `"adaptive"` for Levenberg-Marquardt damping that stays at zero while full steps
            do well, or a fixed multiple of the identity. With a fixed one every step is taken,
            there is no L-BFGS, and the default start is the spectral one, with no continuation.
            `damping=0, inner_solver="direct"` is the paper's Algorithm 1.
        inner_solver: `"direct"` (Cholesky), `"cg"` (matrix-free) or `"auto"`.
        callback: Called after each step with an object that has `iteration`, `point`, `cost`,
            `gradient_norm` and `step_size`. If it returns true, the run stops.
        **pymanopt_options: Pymanopt's limits, `verbosity` and `log_verbosity`. The absolute
            tolerances `min_gradient_norm` and `min_step_size` default to 0.
    """

    def __init__(
        self,
        *,
        damping: float | str = "adaptive",
        inner_solver: str = "auto",
        callback: Callable[[Iterate], Any] | None = None,
        **pymanopt_options: Any,
    ) -> None:
        super().__init__(callback=callback, **pymanopt_options)
        if not (isinstance(damping, str) and damping == "adaptive"):
            damping = non_negative(damping, "damping", alternative="adaptive")
        self._damping = damping
        self._inner_solver = one_of(inner_solver, "inner_solver", ("auto", "direct", "cg"))

    def _parameters(self) -> dict[str, Any]:
        return {"damping": self._damping, "inner_solver": self._inner_solver}

    def _require_suitable(self, problem: Any) -> None:
        """Every problem suits it."""

    def _default_start(self, problem: pymanopt.Problem, deadline: float) -> Point:
        if self._damping == "adaptive":
            return best_start(problem, deadline)
        return super()._default_start(problem, deadline)

    def _steps(self, model: LocalModel) -> Steps:
        if isinstance(self._damping, str):
            return GaussNewton(Damping, LBFGS, self._inner_solver)(model)
        return GaussNewton(partial(FixedDamping, self._damping), None, self._inner_solver)(model)
