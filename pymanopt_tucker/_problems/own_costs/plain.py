"""The local model of a `pymanopt.Problem`, from the problem's own derivatives."""

from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pymanopt
from pymanopt.manifolds import Product

from ..._designs.jacobian import Operator
from ..._manifolds.frame import Frame, Point, Vector
from ..._manifolds.mended import is_at_rim, lacks_hessian, mended
from ..._manifolds.points import tensor_manifolds
from ..._solver.direct import RootSolver, StepSolver
from ..._solver.model import LocalModel
from ..._solver.stopping import Occasion, Stop
from ..._support.arrays import EPSILON, Array, norm
from ..._support.pymanopt_internals import is_derived
from ..._tensors.algebra import generic_array
from ..verdicts import unbounded
from .differences import wrong_gradient

# Up to this many entries of an array are worth a product with H each, to find their curvatures.
_MOST_PROBED_ENTRIES = 32
_DIFFERENCE_STEP = EPSILON**0.5  # relative to the point; it balances truncation and rounding
_AT_RIM = Stop("the point has reached the rim of the ball, where no slope shows", converged=False)

Self = TypeVar("Self", bound="PlainModel")


class PlainModel(LocalModel):
    """The model whose operator H is the problem's Riemannian Hessian, so a step is Newton's.

    Its subclasses leave out the curvature of the manifolds of tensors. They apply a Hessian in the
    cost's own arguments, between the frame's `rates` and `from_changes`.
    """

    def __init__(self, problem: pymanopt.Problem, frame: Frame) -> None:
        super().__init__(frame)
        self.problem = problem

    def at(self: Self, frame: Frame) -> Self:
        return type(self)(self.problem, frame)

    @cached_property
    def cost(self) -> float:
        return cost_at(self.problem, self.frame.point)

    @cached_property
    def gradient(self) -> Array:
        frame, riemannian = self.frame, self.problem.riemannian_gradient
        if is_derived(riemannian):  # the frame has Pymanopt's faults mended
            gradient = frame.from_partials(frame.checked(self.partials, "Euclidean gradient"))
        else:
            gradient = self.coordinates(riemannian(frame.regular_point), "Riemannian gradient")
        if self.cost == 0 and np.isnan(gradient).any():
            # Autodiff takes 0 / 0 where a squared norm is zero. The verdict tests that it was one.
            return np.zeros(frame.size)
        # Near a minimum, what rounding leaves of a large normal part would mislead an inner solve.
        return frame.constrain(gradient)

    @cached_property
    def partials(self) -> Vector:
        """The Euclidean gradient."""
        with np.errstate(invalid="ignore"):  # the run reports a NaN that matters
            return self.problem.euclidean_gradient(self.frame.regular_point)

    def apply(self, step: Array) -> Array:
        problem, point = self.problem, self.frame.regular_point
        vector = self.frame.to_velocities(step)
        if is_derived(problem.riemannian_hessian):
            if lacks_hessian(problem.manifold):
                raise NotImplementedError(f"Pymanopt has no Hessian on the {problem.manifold}.")
            # Pymanopt embeds the vector by itself, but forgets to on a product.
            is_product = isinstance(problem.manifold, Product)
            rates = self.frame.rates(step) if is_product else vector
            with np.errstate(invalid="ignore"):
                changes = problem.euclidean_hessian(point, rates)
            convert = mended(problem.manifold).euclidean_to_riemannian_hessian
            image = convert(point, self.partials, changes, vector)
        else:
            image = problem.riemannian_hessian(point, vector)
        return self.frame.constrain(self.coordinates(image, "Riemannian Hessian"))

    @property
    def wants_all_digits(self) -> bool:
        has_tensors = bool(tensor_manifolds(self.problem.manifold))
        return not (has_tensors or hasattr(self.problem, "residuals"))  # both are fits to data

    def root(self) -> Array | None:
        """Return a matrix J with JᵀJ = H, if the model has one. A direct solve then uses that."""
        return None

    def direct_solver(self) -> StepSolver:
        root = self.root()
        return super().direct_solver() if root is None else RootSolver(root)

    @property
    def has_own_preconditioner(self) -> bool:
        """Whether the user gave one. Pymanopt otherwise fills in an identity of its own."""
        module = getattr(self.problem.preconditioner, "__module__", None)
        return module != pymanopt.Problem.__module__

    def preconditioner(self, damping: float) -> Operator | None:
        if self.has_own_preconditioner:
            return self._precondition
        (_, span), *others = self.frame.components
        return None if others else self.block_preconditioner(span, damping)

    def block_preconditioner(self, span: slice, damping: float) -> Operator | None:
        """Return a rough inverse of one component's block of H + damping·I, if one is known."""
        return None

    def _precondition(self, residual: Array) -> Array:
        """Apply the problem's own preconditioner, which may change its argument in place."""
        vector = self.frame.to_velocities(residual.copy())
        image = self.problem.preconditioner(self.frame.regular_point, vector)
        return self.frame.constrain(self.coordinates(image, "result of the preconditioner"))

    def verdict(self, occasion: Occasion, start: Frame) -> Stop | None:
        """Look for the mistakes under which a run would stall or seem to converge.

        They are a cost that falls without end, and a gradient that is not the cost's. Trial steps
        that keep failing are the sign of the second. A hyperbolic ball's rim can trap a run too.
        """
        if occasion.is_end and is_at_rim(self.problem.manifold, self.frame.point):
            return _AT_RIM
        stop = unbounded(self, occasion, start)
        if stop is None and (occasion.is_end or occasion is Occasion.REFUSALS):
            return wrong_gradient(self)
        return stop

    def curvature_in(self, span: slice) -> float:
        """The size of the eigenvalues of H's diagonal block on some coordinates."""
        return norm(self.apply(self.generic_step(span))[span])

    def diagonal(self, span: slice) -> Array:
        """The sizes of H's diagonal entries on some coordinates, or one size for all of many."""
        if span.stop - span.start > _MOST_PROBED_ENTRIES:
            return np.array([self.curvature_in(span)])
        entries = range(span.start, span.stop)
        return np.array([self.curvature_in(slice(entry, entry + 1)) for entry in entries])

    def generic_step(self, span: slice = slice(None)) -> Array:
        """A step of norm 1 that moves the coordinates in `span` alone, or 0 if they cannot move."""
        step = np.zeros(self.frame.size)
        step[span] = generic_array(step[span].shape)
        step = self.frame.constrain(step)
        return step / (norm(step) or 1)

    def from_changes(self, changes: Vector, step: Array) -> Array:
        """Return H step, from the change of the Euclidean gradient along the step.

        For a tensor, the change must already be free of the manifold's curvature.
        """
        return self.frame.from_changes(changes, step, lambda: self.partials)

    def coordinates(self, vector: Vector, name: str) -> Array:
        """Return those of a tangent vector that the problem returned, which errors call `name`."""
        return self.frame.from_velocities(self.frame.checked(vector, name))


class GradientModel(PlainModel):
    """The model that asks the problem for no Hessian. H is a difference of gradients instead.

    That serves the few products by which the end of a run is judged.
    """

    def apply(self, step: Array) -> Array:
        share = _DIFFERENCE_STEP * (self.frame.point_norm or 1.0) / (norm(step) or 1.0)
        there = self.at(self.frame.moved(share * step))
        carried = self.frame.transported(there.frame, there.gradient[None])[0]
        return (carried - self.gradient) / share


def cost_at(problem: pymanopt.Problem, point: Point) -> float:
    """Return the cost at a point, which need not lie on the manifold."""
    try:  # a trial step may leave the domain, and is then refused
        with np.errstate(all="ignore"):
            return as_cost(problem.cost(point))
    except (np.linalg.LinAlgError, ArithmeticError):
        return np.nan


def as_cost(value: Any) -> float:
    """What a cost returned, in any backend, as a number."""
    cost = np.asarray(value)
    if cost.size != 1 or cost.dtype.kind not in "fiu":
        raise ValueError(f"The cost must return one real number, but returned {cost!r}.")
    return float(cost.item())
