"""What a method may ask about a cost at one point.

The methods see a problem only through its local model, so they need not know its manifold, its
design or its loss. A new kind of problem gives `at`, `cost`, `gradient` and `apply`. The other
members have safe defaults, which a model overrides where it knows better.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from functools import cached_property
from typing import NamedTuple

from .._designs.jacobian import Operator, matrix_of
from .._manifolds.frame import Frame
from .._support.arrays import EPSILON, Array, norm
from .direct import CholeskySolver, StepSolver
from .stopping import Occasion, Stop

_LEAST_STEP = 1e-14  # relative to the point


class LocalModel(ABC):
    """The quadratic cost + ⟨gradient, ξ⟩ + ½⟨ξ, Hξ⟩, in the coordinates of a frame.

    H is the Gauss-Newton operator P ∇²f P: the Hessian without the manifold's curvature.
    Everything is computed when first asked for, and kept.
    """

    def __init__(self, frame: Frame) -> None:
        self.frame = frame

    # The quadratic

    @abstractmethod
    def at(self, frame: Frame) -> "LocalModel":
        """Return the model of the same cost somewhere else."""

    @property
    @abstractmethod
    def cost(self) -> float: ...

    @property
    @abstractmethod
    def gradient(self) -> Array: ...

    @abstractmethod
    def apply(self, step: Array) -> Array:
        """Return the product of H and a step."""

    @property
    def wants_all_digits(self) -> bool:
        """Whether steps go on by the gradient alone, once the cost cannot show their decrease.

        A cost that is not zero at its minimum fixes only half of the point's digits. The rest mean
        nothing in a fit to noisy data, but they do in an eigenvector.
        """
        return False

    # Its scales

    @cached_property
    def gradient_norm(self) -> float:
        return norm(self.gradient)

    @cached_property
    def typical_curvature(self) -> float:
        """A positive number of the size of H's eigenvalues, which gives damping its units."""
        direction = self.gradient / (self.gradient_norm or 1)
        over_the_point = self.gradient_norm / (self.frame.point_norm or 1)
        return norm(self.apply(direction)) or over_the_point or 1.0

    @property
    def excess(self) -> float:
        """The cost less its constant part, against which a decrease is large or small."""
        return abs(self.cost)

    def decrease_to(self, other: "LocalModel") -> float:
        """Return how much lower the cost is at another model's point."""
        return self.cost - other.cost

    @cached_property
    def resolution(self) -> float:
        """The smallest change of the cost that stands out from rounding."""
        return 4 * EPSILON * (abs(self.cost) + self.gradient_norm * self.frame.point_norm)

    @property
    def least_step(self) -> float:
        """The length up to which a step is lost in the rounding of the point."""
        return _LEAST_STEP * self.frame.point_norm

    # Solving for a step

    @property
    def prefers_direct(self) -> bool:
        """Whether `direct_solver` is cheaper than conjugate gradients."""
        return False

    def direct_solver(self) -> StepSolver:
        """Return a solver that does not iterate. By default it factors `matrix`."""
        return CholeskySolver(self.frame, self.matrix, lambda: self.typical_curvature)

    def matrix(self) -> Array:
        """Return H as a matrix, which is zero on the coordinates that are not tangent."""
        return matrix_of(lambda unit: self.apply(self.frame.constrain(unit)), self.frame.size)

    def preconditioner(self, damping: float) -> Operator | None:
        """Return a cheap approximation to the inverse of H + damping·I, if there is one."""
        return None

    @property
    def takes_single_precision(self) -> bool:
        """Whether `apply` and the preconditioner are faster in single precision, and keep it."""
        return False

    # Going further

    @property
    def looks_ahead(self) -> bool:
        """Whether a step that fails is worth following with a few more, before it is refused."""
        return False

    def loses_an_unknown(self, trial: "LocalModel") -> bool:
        """Whether a trial has sent an unknown so far that no later step could bring it back."""
        return False

    def unseen_step(self) -> Array | None:
        """Return a short step along which H is zero, if the model knows of one."""
        return None

    @property
    def has_chart(self) -> bool:
        """Whether the model has `in_chart`, which L-BFGS needs."""
        return False

    def in_chart(self, coordinates: Array) -> tuple[float, Callable[[], Array]]:
        """Return the cost at `frame.chart(coordinates)`, and a function for its gradient there.

        The gradient is in the same coordinates, and is not computed if the step is refused.
        """
        raise NotImplementedError

    def verdict(self, occasion: Occasion, start: Frame) -> Stop | None:
        """Return a reason that only the problem can know to end the run here, if there is one.

        At the end of a run it may overrule the method. `start` is the frame where the run began.
        """
        return None


class Step(NamedTuple):
    """An accepted step.

    Attributes:
        model: The model at its end.
        size: Its length.
        cost_evaluations: The number of trial points that it took to find.
        is_slow: Whether the method has found its own convergence to be slow.
    """

    model: LocalModel
    size: float
    cost_evaluations: int = 1
    is_slow: bool = False


# A method yields each step that it accepts from a model on, and returns why there are no more.
Steps = Generator[Step, None, Stop]
