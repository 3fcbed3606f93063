"""What one call asks of the estimator, and what follows from that before anything is fitted."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod

import numpy as np

from ..._problems.start import start_values
from ..._support.arrays import Array, Shape
from ..._support.memory import require_memory
from ..._tensors.ranks import degrees_of_freedom, feasible_rank
from ..rules import RULES
from ..solvers.covariances import work_of_a_product
from ..solvers.profile import ProfiledObjective
from ..solvers.scales import Scales
from .folds import Groups, Split, hold_out
from .smoothness import Grid, Places, looks_ordered, picture_of
from .standardization import Standardization, mode_of_variables

BYTES_PER_ENTRY = 100  # that the solver on a full array needs, over all its arrays


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """A cost and the options of its fit. An option of `None` is left to the estimator.

    Attributes:
        objective: The cost on all the data, in the user's units, with no penalty.
        rank: The rank of the result.
        ridge: The ridge, which takes the place of weight decay.
        scale: The modes whose slices are variables in units of their own.
        smooth: The modes to fit as smooth.
        places: The modes that may be smooth, with the places of their slices.
        class_rank: A rank for each of a vector of responses, which then share no factors.
        rng: It draws the folds.
        given_split: The folds of an earlier task on the same data, with which this one is compared.
    """

    objective: ProfiledObjective
    rank: Shape | None
    ridge: float | None
    scale: Shape | None = ()
    smooth: Shape | None = ()
    places: Places = field(default_factory=dict)
    class_rank: Shape | None = None
    rng: np.random.Generator
    given_split: Split | None = None

    @property
    def shape(self) -> Shape:
        return self.objective.operator.shape

    @property
    def highest_rank(self) -> Shape:
        return self.rank or self.full_rank

    @property
    def full_rank(self) -> Shape:
        return feasible_rank(self.shape, self.shape)

    @property
    def open_options(self) -> tuple[str, ...]:
        """Those of `"rank"` and `"ridge"` that held-out data is to choose."""
        is_open = {"rank": not (self.rank or self.has_only_a_ridge), "ridge": self.ridge is None}
        return tuple(name for name in is_open if is_open[name])

    @property
    def has_only_a_ridge(self) -> bool:
        """Whether the tensor is a vector of coefficients, or has a given rank for each class."""
        is_vector = max(self.shape) == prod(self.shape)
        return bool(self.class_rank) or (is_vector and not self.objective.operator.reads_entries)

    @property
    def may_have_intercept(self) -> bool:
        """Whether the observations are entries, with no covariates and no given ridge."""
        objective = self.objective
        return objective.operator.reads_entries and not objective.covariates and self.ridge is None

    @cached_property
    def scales(self) -> Scales:
        """Those of the cost in the user's units."""
        return Scales(self.objective)

    @cached_property
    def variable_modes(self) -> Shape:
        """The modes whose slices have units of their own, as given or as they look."""
        if self.scale is not None:
            return self.scale
        return mode_of_variables(self.objective, skipped=self.smooth or ())

    @property
    def guesses_units(self) -> bool:
        """Whether the variables were only detected, so that the user's units may be better."""
        return self.scale is None and bool(self.variable_modes)

    @cached_property
    def standardization(self) -> Standardization:
        """That of all the data, in which every model is judged."""
        return Standardization.of(self.objective, self.variable_modes)

    @cached_property
    def standardized(self) -> ProfiledObjective:
        """The cost on all the data under that standardization."""
        objective = self.objective
        values = self.standardization.standardized(
            objective.observations, objective.operator.indices
        )
        return replace(objective, observations=values)

    @cached_property
    def ordered(self) -> Places:
        """The modes that may be fitted as smooth, as given or as they look, with their places."""
        if self.smooth is not None:
            return {mode: self.places[mode] for mode in self.smooth}
        if not self.places or not self.fits_in_full(self.shape, tuple(self.places)):
            return {}
        values = start_values(self.standardized)
        if self.may_have_intercept:
            values = values - self.objective.mean(values)
        picture = picture_of(self.objective, values)
        found = {
            mode: places
            for mode, places in self.places.items()
            if mode not in self.variable_modes and looks_ordered(picture, mode, places)
        }
        grid = Grid.of(self.objective, found)
        return found if self.fits_in_full(grid.shape, tuple(found)) else {}

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.objective)

    @cached_property
    def split(self) -> Split:
        ordered, variables = tuple(self.ordered), self.variable_modes
        return self.given_split or hold_out(
            self.objective, self.groups, self.rng, ordered, variables
        )

    @property
    def folds(self) -> list[Array]:
        """The positions that each fold holds out. There is none if nothing is left to choose."""
        if not self.open_options or self.needs_every_entry:
            return []
        return self.split.folds

    @cached_property
    def is_ample(self) -> bool:
        """Whether the entries are so many that one fold is enough, and are an even sample.

        They are even if all have one curvature, and most holes lie scattered among them. The
        preconditioner is then good, and a fold's fit is nearly that of all the data.
        """
        objective = self.objective
        if not (objective.operator.reads_entries and objective.has_one_curvature):
            return False
        if len(self.folds) != 1 or len(self.folds[0]) < RULES.enough_observations:
            return False
        pieces = self.split.pieces[0]
        return 2 * len(np.unique(pieces)) > len(pieces)

    @property
    def is_hasty(self) -> bool:
        """Whether the data is ample, in an array so large that the usual effort takes minutes."""
        is_dear = RULES.effort * work_of_a_product(self.shape, ()) > RULES.most_work
        return is_dear and self.fits_in_full(self.shape) and self.is_ample

    @property
    def needs_every_entry(self) -> bool:
        """Whether the array is full, and a fold would leave too few entries for the given rank."""
        objective, size = self.objective, prod(self.shape)
        if not (self.rank and objective.operator.reads_entries and objective.loss.has_units):
            return False
        is_large = degrees_of_freedom(self.shape, self.rank) > size * (1 - 2 / RULES.parts)
        return is_large and self.groups.count == size and not self.smooth

    def determines(self, rank: Shape, per_unknown: float) -> bool:
        """Whether there are enough distinct measurements for each unknown of a rank."""
        unknowns = degrees_of_freedom(self.shape, rank)
        return self.groups.count > per_unknown * unknowns

    def is_even(self, mode: int) -> bool:
        """Whether a mode's slices fill its grid, and are in order."""
        return np.array_equal(self.places[mode], np.arange(self.shape[mode]))

    def indices_at(self, positions: Array) -> Array | None:
        """Return the indices of some observations, one row per mode, if they are entries."""
        indices = self.objective.operator.indices
        return None if indices is None else indices[:, positions]

    def fits_in_full(self, shape: Shape, smooth: Shape = ()) -> bool:
        """Whether a full tensor of this shape is about as large as the data, and quick to fit."""
        objective, operator, size = self.objective, self.objective.operator, prod(shape)
        work = work_of_a_product(shape, smooth)
        if not operator.reads_entries:
            values = size * operator.count // operator.per_sample
            is_small = size <= RULES.few_coefficients or values <= RULES.small
            return is_small and work <= RULES.most_work
        most_work = RULES.most_work
        # In a matrix, or beside a long mode, a step solves an eigenproblem as large as a slice.
        # A given rank makes the manifold cheap, and is given to save time.
        if self.rank or (not smooth and max(shape) ** 2 >= size):
            in_proportion = max(RULES.work_per_entry * objective.count, RULES.small)
            most_work = min(in_proportion, RULES.most_work)
        return size <= RULES.densest * objective.count and work <= most_work

    def require_room_to_smooth(self) -> None:
        """Refuse given smooth modes where the full tensor, which they need, is far too large."""
        if not self.smooth:
            return
        size = prod(Grid.of(self.objective, self.ordered).shape)
        advice = "Leave smooth at 'auto', which then goes without, or fit a smaller part."
        is_sparse = size > max(RULES.densest * self.objective.count, RULES.small)
        if self.objective.operator.reads_entries and is_sparse:
            raise ValueError(
                f"smooth needs the full array, but only {self.objective.count} of its {size} "
                f"entries are known, so it is too sparse for that. {advice}"
            )
        require_memory(BYTES_PER_ENTRY * size, "smooth, which works on the full tensor,", advice)
