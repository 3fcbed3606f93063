"""Riemannian L-BFGS as a Pymanopt optimizer. The algorithm is in `_solver/lbfgs.py`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymanopt

from .._manifolds.frame import Point
from .._problems.any_problem import gradient_model_at, offers_preconditioner
from .._solver.descent import Descent
from .._solver.lbfgs import lbfgs_steps
from .._solver.model import LocalModel, Steps
from .._support.inputs import whole_numbers
from .base import Iterate, TuckerOptimizer


class RiemannianLBFGS(TuckerOptimizer):
    """Limited-memory BFGS, for any problem with a gradient, on any manifold.

    It learns the Hessian from its latest steps, which it transports to each new point. Most steps
    take one cost and one gradient. It stops when a step, or the decrease that the step promises,
    is lost in rounding. It uses the problem's `preconditioner`, as Pymanopt's optimizers do.

    Args:
        memory: The number of steps that are kept. Each takes the room of two tangent vectors.
        callback: As for `RiemannianGaussNewton`.
        **pymanopt_options: As for `RiemannianGaussNewton`.
    """

    def __init__(
        self,
        *,
        memory: int = 10,
        callback: Callable[[Iterate], Any] | None = None,
        **pymanopt_options: Any,
    ) -> None:
        super().__init__(callback=callback, **pymanopt_options)
        if np.iterable(memory) or whole_numbers(memory, "memory")[0] < 1:
            raise ValueError(f"memory must be one positive integer, but is {memory!r}.")
        self._memory = int(memory)

    def _parameters(self) -> dict[str, Any]:
        return {"memory": self._memory}

    def _require_suitable(self, problem: Any) -> None:
        """Every problem suits it."""

    def _descent(self, problem: pymanopt.Problem, start: Point) -> Descent[LocalModel]:
        steps = partial(self._steps, is_preconditioned=offers_preconditioner(problem))
        return Descent(gradient_model_at(problem, start), steps)

    def _steps(self, model: LocalModel, is_preconditioned: bool = False) -> Steps:
        return lbfgs_steps(model, self._memory, is_preconditioned)
