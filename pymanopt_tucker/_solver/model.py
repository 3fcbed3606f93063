"""What an optimizer may ask about a cost at one point.

The methods see a problem only through its local model, so they need not know its design, its loss
or its penalty. A new kind of problem gives `at`, `cost`, `gradient`, `apply` and `prefers_direct`.
The other members have safe defaults, which a model overrides where it knows better.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from .._designs.jacobian import Operator, matrix_of
from .._manifolds.tucker_frame import TuckerFrame
from .._support.arrays import EPSILON, Array, norm

if TYPE_CHECKING:
    from .stopping import Stop


_LEAST_STEP = 1e-14  # relative to the point


class LocalModel(ABC):
    """The quadratic cost + ⟨gradient, ξ⟩ + ½⟨ξ, Hξ⟩, in the coordinates of a frame.

    H is the Gauss-Newton operator P ∇²f P: the Hessian without the manifold's curvature.
    Everything is computed when first asked for, and kept.
    """

    def __init__(self, frame: TuckerFrame) -> None:
        self.frame = frame

    @abstractmethod
    def at(self, frame: TuckerFrame) -> "LocalModel":
        """The model of the same cost somewhere else."""

    @property
    @abstractmethod
    def cost(self) -> float: ...

    @property
    @abstractmethod
    def gradient(self) -> Array: ...

    @abstractmethod
    def apply(self, step: Array) -> Array:
        """The product of H and a step."""

    @property
    def has_chart(self) -> bool:
        """Whether the model has `in_chart`, which L-BFGS needs."""
        return False

    def in_chart(self, coordinates: Array) -> tuple[float, Callable[[], Array]]:
        """The cost at `frame.chart(coordinates)`, and a function for its gradient there.

        The gradient is in the same coordinates, and is not computed if the step is refused.
        """
        raise NotImplementedError

    @property
    @abstractmethod
    def prefers_direct(self) -> bool:
        """Whether forming and factoring H is cheaper than conjugate gradients."""

    @property
    def takes_single_precision(self) -> bool:
        """Whether `apply` and the preconditioner are faster in single precision, and keep it."""
        return False

    @property
    def is_scalar(self) -> bool:
        """Whether H is `typical_curvature` times the identity, and there is nothing to solve."""
        return False

    def matrix(self) -> Array:
        """H as a matrix, which is zero on the directions that the frame's constraint excludes."""
        return matrix_of(lambda unit: self.apply(self.frame.constrain(unit)), self.frame.size)

    def root(self) -> Array | None:
        """A matrix J with JᵀJ = H, if the model has one at hand. A direct solve then uses that."""
        return None

    def preconditioner(self, damping: float) -> Operator | None:
        """A cheap approximation to the inverse of H + damping·I, if there is one."""
        return None

    def threads(self) -> AbstractContextManager[None]:
        """The thread settings for a run, where only the model shows which kernels it calls."""
        return nullcontext()

    @cached_property
    def gradient_norm(self) -> float:
        return norm(self.gradient)

    @property
    def riemannian_gradient_norm(self) -> float:
        """`gradient_norm` in the manifold's own metric, should the coordinates be rescaled."""
        return self.gradient_norm

    @cached_property
    def typical_curvature(self) -> float:
        """A positive number of the size of H's eigenvalues, which gives damping its units."""
        direction = self.gradient / (self.gradient_norm or 1)
        return norm(self.apply(direction)) or self.gradient_norm / (self.point_norm or 1) or 1.0

    @cached_property
    def point_norm(self) -> float:
        return norm(self.frame.point.core)

    @property
    def excess(self) -> float:
        """The cost less its constant part, against which a decrease is large or small."""
        return abs(self.cost)

    @cached_property
    def resolution(self) -> float:
        """The smallest change of the cost that stands out from rounding."""
        return 4 * EPSILON * (abs(self.cost) + self.gradient_norm * self.point_norm)

    @property
    def least_step(self) -> float:
        """The length up to which a step is lost in the rounding of the point."""
        return _LEAST_STEP * self.point_norm

    @property
    def seen_share(self) -> float:
        """The root mean square of the observed entries over that of all the tensor's entries.

        It falls as a spike grows. It is NaN unless entries are observed and there is no penalty.
        """
        return float("nan")

    @property
    def fits_exactly(self) -> bool:
        """Whether the cost is known to be at its lower bound, but for rounding."""
        return False

    def explains_stall(self) -> bool:
        """Whether a point from which no step leads down is a minimum that H does not show."""
        return False

    @property
    def no_minimum(self) -> "Stop | None":
        """The verdict, if the cost is known to fall for ever along the ray through this point."""
        return None

    @property
    def is_users_cost(self) -> bool:
        """Whether a user wrote any of the cost, so that it may be unbounded or have mistakes."""
        return True


class Step(NamedTuple):
    """An accepted step: the model at its end, its length, and the costs evaluated to find it."""

    model: LocalModel
    size: float
    cost_evaluations: int = 1


# A method yields each step that it accepts from a model on, and returns why there are no more.
Steps = Generator[Step, None, "Stop"]
Method = Callable[[Any], Steps]
