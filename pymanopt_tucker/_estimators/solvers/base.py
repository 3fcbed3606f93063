"""What the estimator asks of a solver, and what it gets back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from ..._problems.penalties import Penalty
from ..._solver.stopping import Stop
from ..._support.arrays import Array, Shape
from ..._tensors.tucker import TuckerTensor
from .profile import ProfiledObjective
from .weight_decay import decay_of


@dataclass(frozen=True)
class Setting:
    """One point of a path.

    Attributes:
        penalty: Weight decay or a ridge, which may be zero.
        rank: The rank, or for a solver whose rank grows, its limit.
        is_hard: Whether it is the rank that holds the fit back, rather than the penalty.
    """

    penalty: Penalty
    rank: Shape
    is_hard: bool = False

    @property
    def decay(self) -> float:
        """The strength of the penalty if that is weight decay, and otherwise zero."""
        return decay_of(self.penalty)


class Fitted(ABC):
    """Where a solver has arrived.

    Attributes:
        predictions: For every observation, held out or not, with the covariates' share.
        coordinates: Those of the covariates, if the cost has any.
        misfit: The cost without the penalty.
    """

    predictions: Array
    coordinates: Array | None
    misfit: float

    @property
    @abstractmethod
    def tensor(self) -> TuckerTensor:
        """The estimate, with orthonormal factors."""

    @property
    @abstractmethod
    def active_rank(self) -> Shape:
        """Its rank, less the directions that weight decay has made inactive."""

    @property
    @abstractmethod
    def ridge(self) -> float:
        """The ridge that shrinks it as much as the penalty does."""


Start = Fitted | TuckerTensor | None
Watcher = Callable[[Fitted], None]


class Solver(ABC):
    """Fits one cost under one setting after another.

    A start is an earlier fit of the same kind of solver, a tensor, or
    `None` for one from the data. `watch` sees the fit after each step, and may raise to end it.

    Args:
        objective: The cost, with no penalty.
    """

    def __init__(self, objective: ProfiledObjective) -> None:
        self.objective = objective

    @abstractmethod
    def advance(self, setting: Setting, start: Start, watch: Watcher) -> Fitted:
        """Take a few steps, which is enough on a path, as its next point carries on from here."""

    @abstractmethod
    def converge(self, setting: Setting, start: Start, watch: Watcher) -> tuple[Fitted, Stop]:
        """Take steps to the minimum under a ridge, or none, and say how that ended."""
