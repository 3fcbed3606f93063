"""Ways to propose a step. Each offers shorter ones until one is taken, or it gives up."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from .._manifold.frame import Frame
from .._support.arrays import EPSILON, Array, norm
from .damping import GOOD_GAIN, POOR_GAIN, Damping
from .inner import MOST_ITERATIONS, DirectSolver, IterativeSolver, RootSolver
from .lbfgs import Memory
from .model import LocalModel
from .stopping import is_negligible

LOOSEST = 0.1  # relative residual of an inner solve
_MOST_REFUSALS = 5


class Proposal(NamedTuple):
    """A step, the retraction for it, and the test of the model at its end."""

    step: Array
    retract: Callable[[Array], Frame]
    accepts: Callable[[LocalModel], bool]


class Proposer:
    """The paper's step, damped where it fails. It gives up only where rounding hides progress.

    Attributes:
        iterations: Those of the latest inner solve.
    """

    def __init__(
        self,
        damping: Damping,
        inner_solver: str = "auto",
        most_iterations: int = MOST_ITERATIONS,
        loosest: float = LOOSEST,
    ) -> None:
        self.damping, self._inner_solver = damping, inner_solver
        self._most_iterations, self._loosest = most_iterations, loosest
        self._slope, self.iterations = 0.0, 0

    def proposals(self, model: LocalModel, memory: Memory | None = None) -> Iterator[Proposal]:
        """With a memory, the first one is carried on by a few quasi-Newton steps."""
        solver, damping = (
            self._solver(
                model, self._loosest if memory else min(self.tolerance(model), self._loosest)
            ),
            self.damping,
        )
        while True:
            if (step := solver.solve(-model.gradient, damping.value)) is None:
                damping.increase(model)
                continue
            decrease = float((damping.value * step - model.gradient) @ step) / 2
            if is_negligible(model, norm(step), decrease):
                return
            self.iterations, accepts = (
                solver.iterations,
                partial(damping.accepts, model, predicted=decrease, length=norm(step)),
            )
            if memory and (better := memory.corrected(model, step, solver.inverse)) is not None:
                yield Proposal(better, model.frame.moved_in_chart, accepts)
            memory = None
            yield Proposal(step, model.frame.moved, accepts)

    def verdict(self, model: LocalModel) -> None:
        return None

    def learn(self, model: LocalModel, step: Array, trial: LocalModel) -> None:
        self._slope = model.gradient_norm

    def tolerance(self, model: LocalModel) -> float:
        """Eisenstat and Walker's second rule (1996), which keeps a quadratic rate quadratic."""
        progress = model.gradient_norm / self._slope if self._slope else 1.0
        rounding = EPSILON * model.point_norm * model.typical_curvature / model.gradient_norm
        return max(min(progress, 1) ** 2, rounding)

    def _solver(
        self, model: LocalModel, tolerance: float
    ) -> DirectSolver | RootSolver | IterativeSolver:
        name = self._inner_solver
        if not model.is_scalar and (model.prefers_direct if name == "auto" else name == "direct"):
            root = model.root()
            return DirectSolver(model) if root is None else RootSolver(root)
        return IterativeSolver(model, tolerance, self._most_iterations)


class TrustRegion:
    """Newton's step, with the manifold's curvature, within a radius (Steihaug, 1983)."""

    def __init__(self, radius: float) -> None:
        self._radius = radius

    def proposals(self, model: LocalModel, tolerance: float) -> Iterator[Proposal]:
        """A refused step is shortened: to solve again would cost nearly as much as at first."""
        step, decrease = IterativeSolver(model, tolerance).newton_step(self._radius)
        slope, share = -float(model.gradient @ step), 1.0
        for _ in range(_MOST_REFUSALS):
            length, promised = share * norm(step), share * (slope - share * (slope - decrease))
            if is_negligible(model, length, promised):
                return
            yield Proposal(
                share * step, model.frame.moved, partial(self._accepts, model, length, promised)
            )
            share = self._radius / norm(step)

    def _accepts(
        self, model: LocalModel, length: float, promised: float, trial: LocalModel
    ) -> bool:
        gain = (model.cost - trial.cost) / promised
        if not gain > POOR_GAIN:
            self._radius = length / 2
        elif gain > GOOD_GAIN:
            self._radius = max(self._radius, 2 * length)
        return gain > 0
