"""Riemannian Gauss-Newton: Algorithm 1 of Luo and Zhang (JMLR 2023)."""

from dataclasses import dataclass

import numpy as np

from .._support.arrays import norm
from .damping import Damping
from .inner import MOST_ITERATIONS
from .methods import LOOSEST, Proposer
from .model import LocalModel, Step, Steps
from .stopping import DIVERGED, judge_point, out_of_progress
from .strategy import Strategy


@dataclass(frozen=True)
class GaussNewton:
    """The settings of Gauss-Newton. Called with a model, it yields the steps from there.

    Attributes:
        damping: `"adaptive"`, or a fixed multiple of the identity.
        inner_solver: `"direct"`, `"cg"` or `"auto"`.
        inner_iterations: The most iterations of conjugate gradients in one step.
        inner_tolerance: The largest relative residual at which those may end.
    """

    damping: float | str = "adaptive"
    inner_solver: str = "auto"
    inner_iterations: int = MOST_ITERATIONS
    inner_tolerance: float = LOOSEST

    def __call__(self, model: LocalModel) -> Steps:
        plain = Proposer(
            Damping(self.damping), self.inner_solver, self.inner_iterations, self.inner_tolerance
        )
        accelerates = plain.damping.is_adaptive and model.has_chart
        method = Strategy(plain, model) if accelerates else plain
        while (stop := judge_point(model) or method.verdict(model)) is None:
            evaluations = 0
            # Lines 2 and 3: the sketches, and least squares.
            for step, retract, accepts in method.proposals(model):
                trial = model.at(retract(step))  # line 4: the HOSVD
                evaluations += 1
                if accepts(trial):
                    break
            else:
                return out_of_progress(model)
            if not np.isfinite(trial.cost):
                return DIVERGED
            method.learn(model, step, trial)
            model = trial
            del accepts  # it holds the last model, whose arrays are of the data's size
            yield Step(model, norm(step), evaluations)
        return stop
