"""Riemannian Gauss-Newton: Algorithm 1 of Luo and Zhang (JMLR 2023), with three safeguards.

Each step solves (H + damping·I) ξ = −gradient on the tangent space, with H the operator of the
local model, and retracts X + ξ by the HOSVD. The paper solves for the next iterate instead. The
iterates are the same, but a step corrects the rounding of the one before it.

- Where a step lowers the cost by much less than the model predicts, the damping rises
  (`damping.py`).
- H lacks the manifold's curvature, which is proportional to the residual. Where a large residual
  makes convergence linear, each step is carried on by a few of L-BFGS, which learns that
  curvature (`lbfgs.py`).
- In a curved valley a full step leaves the floor, and the next one returns to it much further
  down. So where the model allows it, a poor step is first followed by a few more, and they are
  judged as one. They must shrink as those of a converging run do, which is the natural monotonicity
  test of Deuflhard ("Newton Methods for Nonlinear Problems", 2004).

The first two are parts that the method is given. No clock enters any choice, so a run repeats bit
for bit.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._support.arrays import EPSILON, Array, norm
from .damping import Damping
from .direct import StepSolver
from .inner import MOST_ITERATIONS, IterativeSolver
from .lbfgs import LBFGS
from .model import LocalModel, Step, Steps
from .stationarity import is_clearly_lower, is_negligible, is_no_worse
from .stopping import DIVERGED, STALLED

# Convergence is slow where a step removes less than this share of the cost,
_SLOW_DECREASE = 0.2
# and leaves more than this share of the gradient's norm.
_SLOW_CONTRACTION = 0.3
# H is then far from the Hessian, so inner solves end at this multiple of their loosest tolerance.
_SLOW_LOOSENING = 3
# A step that the cost cannot judge is taken if it leaves less than this share of the gradient.
_POLISHED_CONTRACTION = 0.1
_STEPS_AHEAD = 3  # the most that follow a poor step


@dataclass(frozen=True)
class GaussNewton:
    """The settings of Gauss-Newton. Called with a model, it yields the steps from there.

    Attributes:
        damping: Makes the damping of a run.
        lbfgs: Makes its L-BFGS, or is `None` for plain steps throughout.
        inner_solver: `"direct"`, `"cg"` or `"auto"`.
        inner_iterations: The most iterations of conjugate gradients in one step.
        inner_tolerance: The largest relative residual at which those end, while no L-BFGS follows.
    """

    damping: Callable[[], Damping] = Damping
    lbfgs: Callable[[], LBFGS] | None = LBFGS
    inner_solver: str = "auto"
    inner_iterations: int = MOST_ITERATIONS
    inner_tolerance: float = 0.1

    def __call__(self, model: LocalModel) -> Steps:
        """Yield the steps, and judge after each whether convergence is slow.

        Only the latest model is kept, as its arrays are of the data's size.
        """
        damping = self.damping()
        lbfgs = None
        if self.lbfgs and model.has_chart:
            lbfgs = self.lbfgs()
        is_slow, contraction = False, 1.0
        while True:
            solver = self._solver(model, is_slow, contraction)
            step = self._accepted_step(model, solver, damping, lbfgs if is_slow else None)
            del solver  # which holds the model
            if step is None:
                return STALLED
            if not np.isfinite(step.model.cost):
                return DIVERGED
            contraction = step.model.gradient_norm / model.gradient_norm
            # L-BFGS shrinks the gradient fast, so once it is on, only a large decrease turns it
            # off. An exact fit, whose cost falls by a large share at every step, keeps its rate.
            is_linear = is_slow or contraction > _SLOW_CONTRACTION
            gains_little = model.decrease_to(step.model) < _SLOW_DECREASE * model.excess
            is_slow, model = lbfgs is not None and is_linear and gains_little, step.model
            yield step._replace(is_slow=is_slow)

    def _solver(self, model: LocalModel, is_slow: bool, contraction: float) -> StepSolver:
        """Return the solver for a step, after one that shrank the gradient by `contraction`.

        The tolerance of an inner solve keeps a quadratic rate quadratic, by Eisenstat and Walker's
        second rule (1996), but is never below the gradient's rounding.
        """
        if self.inner_solver == "direct" or (self.inner_solver == "auto" and model.prefers_direct):
            return model.direct_solver()
        if is_slow:
            tolerance = _SLOW_LOOSENING * self.inner_tolerance
        else:
            rounding = EPSILON * model.frame.point_norm * model.typical_curvature
            forcing = max(min(contraction, 1.0) ** 2, rounding / model.gradient_norm)
            tolerance = min(forcing, self.inner_tolerance)
        return IterativeSolver(model, tolerance, self.inner_iterations)

    def _accepted_step(
        self, model: LocalModel, solver: StepSolver, damping: Damping, lbfgs: LBFGS | None
    ) -> Step | None:
        """Damp the step until it is accepted, or return `None` once rounding hides it.

        Any L-BFGS carries the first trial further, and no later one.
        """
        evaluations = 0
        while True:
            step = solver.solve(-model.gradient, damping.value)
            if step is None:  # the damped operator is not positive definite
                damping.increase(model)
                continue
            length = norm(step)
            predicted = float((damping.value * step - model.gradient) @ step) / 2
            if is_negligible(model, length, predicted):
                if model.wants_all_digits:
                    return _polished(model, step, evaluations)
                return _off_a_saddle(model, evaluations)
            further = None if lbfgs is None else lbfgs.continued(model, step, solver.inverse)
            if further is not None:
                trial, size = model.at(model.frame.moved_in_chart(further)), norm(further)
            if further is None or model.loses_an_unknown(trial):
                trial, size = model.at(model.frame.moved(step)), length
            lbfgs, evaluations = None, evaluations + 1
            if model.looks_ahead and damping.is_poor(model, trial, predicted):
                for ahead in self._steps_ahead(trial, damping.value, length):
                    evaluations += 1
                    if not damping.is_poor(model, ahead, predicted):
                        trial = ahead
                        break
            if damping.accepts(model, trial, predicted, length):
                return Step(trial, size, evaluations)

    def _steps_ahead(
        self, model: LocalModel, damping: float, length: float
    ) -> Iterator[LocalModel]:
        """Yield the ends of the steps that follow one of some length, while they shrink."""
        for _ in range(_STEPS_AHEAD):
            if not (np.isfinite(model.cost) and 0 < model.gradient_norm < np.inf):
                return
            step = self._solver(model, False, 1.0).solve(-model.gradient, damping)
            if step is None or not norm(step) < length:
                return
            model, length = model.at(model.frame.moved(step)), norm(step)
            yield model


def _off_a_saddle(model: LocalModel, evaluations: int) -> Step | None:
    """Take a step that H does not see, if it lowers the cost.

    Two like terms of a model that start equal stay equal, up to a saddle. Only rounding would part
    them there, as the curvature that does so is not in H.
    """
    if (step := model.unseen_step()) is None:
        return None
    trial = model.at(model.frame.moved(step))
    return Step(trial, norm(step), evaluations + 1) if is_clearly_lower(model, trial) else None


def _polished(model: LocalModel, step: Array, evaluations: int) -> Step | None:
    """Take a Newton step whose decrease is lost in rounding, if the gradient shows its worth."""
    if norm(step) <= model.least_step:
        return None
    trial = model.at(model.frame.moved(step))
    if (
        is_no_worse(model, trial)
        and trial.gradient_norm < _POLISHED_CONTRACTION * model.gradient_norm
    ):
        return Step(trial, norm(step), evaluations + 1)
    return None
