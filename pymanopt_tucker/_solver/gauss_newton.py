"""Riemannian Gauss-Newton: Algorithm 1 of Luo and Zhang (JMLR 2023), with two safeguards.

Each step solves (H + damping·I) ξ = −gradient on the tangent space, with H the operator of the
local model, and retracts X + ξ by the HOSVD. The paper solves for the next iterate instead. The
iterates are the same, but a step corrects the rounding of the one before it.

- Where a step lowers the cost by much less than the model predicts, the damping rises
  (`damping.py`).
- H lacks the manifold's curvature, which is proportional to the residual. Where a large residual
  makes convergence linear, each step is carried on by a few of L-BFGS, which learns that
  curvature (`lbfgs.py`).

Fixed damping has neither. No clock enters any choice, so a run repeats bit for bit.
"""

from dataclasses import dataclass

import numpy as np

from .._support.arrays import EPSILON, norm
from .damping import Damping
from .inner import MOST_ITERATIONS, DirectSolver, IterativeSolver, RootSolver
from .lbfgs import LBFGS
from .model import LocalModel, Step, Steps
from .stopping import DIVERGED, Stop, is_negligible, judge_point, out_of_progress, spike

# Convergence is slow where a step removes less than this share of the cost,
_SLOW_DECREASE = 0.2
# and leaves more than this share of the gradient's norm.
_SLOW_CONTRACTION = 0.3
# H is then far from the Hessian, so inner solves end at this multiple of their loosest tolerance.
_SLOW_LOOSENING = 3


@dataclass(frozen=True)
class GaussNewton:
    """The settings of Gauss-Newton. Called with a model, it yields the steps from there.

    Attributes:
        damping: `"adaptive"`, or a fixed multiple of the identity.
        inner_solver: `"direct"`, `"cg"` or `"auto"`.
        inner_iterations: The most iterations of conjugate gradients in one step.
        inner_tolerance: The largest relative residual at which those end, while no L-BFGS follows.
    """

    damping: float | str = "adaptive"
    inner_solver: str = "auto"
    inner_iterations: int = MOST_ITERATIONS
    inner_tolerance: float = 0.1

    def __call__(self, model: LocalModel) -> Steps:
        run = _Run(self, model)
        while (stop := run.verdict(model)) is None:
            step = run.step(model)
            if isinstance(step, Stop):
                return step
            if not np.isfinite(step.model.cost):
                return DIVERGED
            run.note_progress(model, step.model)
            model = step.model
            yield step
        return stop


class _Run:
    """What one run carries from step to step. It keeps no model, as those are large."""

    def __init__(self, settings: GaussNewton, first: LocalModel) -> None:
        self._settings = settings
        self._damping = Damping(settings.damping)
        self._can_accelerate = self._damping.is_adaptive and first.has_chart
        self._first_seen_share = first.seen_share if self._can_accelerate else np.nan
        self._lbfgs = LBFGS()
        self._is_slow = False
        self._previous_gradient_norm = 0.0

    def verdict(self, model: LocalModel) -> Stop | None:
        """A reason to stop that shows before a step is computed."""
        stop = judge_point(model)
        if stop is None and self._is_slow:
            return spike(model, self._first_seen_share)
        return stop

    def step(self, model: LocalModel) -> Step | Stop:
        """Damp the step more and more until it is accepted, or is lost in rounding."""
        solver, damping = self._solver(model), self._damping
        accelerates, evaluations = self._is_slow, 0
        while True:
            step = solver.solve(-model.gradient, damping.value)
            if step is None:  # the damped operator is not positive definite
                damping.increase(model)
                continue
            length = norm(step)
            predicted = float((damping.value * step - model.gradient) @ step) / 2
            if is_negligible(model, length, predicted):
                return out_of_progress(model)
            further = self._lbfgs.continued(model, step, solver.inverse) if accelerates else None
            if further is None:
                trial, size = model.at(model.frame.moved(step)), length
            else:
                trial, size = model.at(model.frame.moved_in_chart(further)), norm(further)
            accelerates, evaluations = False, evaluations + 1
            if damping.accepts(model, trial, predicted, length):
                return Step(trial, size, evaluations)

    def note_progress(self, before: LocalModel, after: LocalModel) -> None:
        """Decide whether convergence is slow, from the step between two models.

        L-BFGS shrinks the gradient fast, so once it is on, only a large decrease turns it off. An
        exact fit, whose cost falls by a large share at every step, thus keeps its quadratic rate.
        """
        self._previous_gradient_norm = before.gradient_norm
        if self._can_accelerate:
            is_linear = after.gradient_norm > _SLOW_CONTRACTION * before.gradient_norm
            gains_little = before.cost - after.cost < _SLOW_DECREASE * before.excess
            self._is_slow = gains_little and (is_linear or self._is_slow)

    def _solver(self, model: LocalModel) -> DirectSolver | RootSolver | IterativeSolver:
        settings = self._settings
        name = settings.inner_solver
        if not model.is_scalar and (model.prefers_direct if name == "auto" else name == "direct"):
            root = model.root()
            return DirectSolver(model) if root is None else RootSolver(root)
        if self._is_slow:
            tolerance = _SLOW_LOOSENING * settings.inner_tolerance
        else:
            tolerance = min(self._forcing_term(model), settings.inner_tolerance)
        return IterativeSolver(model, tolerance, settings.inner_iterations)

    def _forcing_term(self, model: LocalModel) -> float:
        """The relative residual of an inner solve that keeps a quadratic rate quadratic.

        It is Eisenstat and Walker's second rule (1996), but never below the gradient's rounding.
        """
        previous = self._previous_gradient_norm
        contraction = min(model.gradient_norm / previous, 1.0) if previous else 1.0
        rounding = EPSILON * model.point_norm * model.typical_curvature / model.gradient_norm
        return max(contraction**2, rounding)
