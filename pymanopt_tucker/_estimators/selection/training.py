"""The cost that a model is fitted to, and the way from its fit back to the user's tensor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, Shape
from ..._tensors.tucker import TuckerTensor
from ..rules import RULES
from ..solvers.base import Fitted, Setting
from ..solvers.covariates import Covariates
from ..solvers.per_class import stacked, tensors_of_classes
from ..solvers.profile import ProfiledObjective
from ..solvers.scales import Scales
from ..solvers.spectrum import compact, trimmed
from .empty_slices import Filled, filled, rows_on_grid
from .offsets import Offsets
from .smoothness import Grid
from .standardization import Standardization
from .task import Task


class Scaling(NamedTuple):
    """What a model takes out of the observations.

    Attributes:
        modes: The modes of variables, which are put in standard units.
        has_intercept: Whether it has `Offsets`.
        centred: The modes in which those have a mean for each slice.
    """

    modes: Shape = ()
    has_intercept: bool = False
    centred: Shape = ()


class Costs:
    """The costs of one standardization and one set of smooth modes: on each fold, and on all.

    Under a weak penalty a fit reproduces its data. The best log-odds of a class are then infinite,
    so the fit spends itself on ever wider margins, and is overconfident at the holes. With
    `softens_classes` it aims at probabilities a little short of 0 and 1 instead, which is label
    smoothing (Szegedy et al., CVPR 2016).
    """

    def __init__(
        self, task: Task, scaling: Scaling, smooth: Shape = (), softens_classes: bool = False
    ) -> None:
        self.task, self.scaling, self.smooth = task, scaling, smooth
        self.softens_classes = softens_classes and task.objective.loss.has_classes
        self.grid = Grid.of(task.objective, {mode: task.places[mode] for mode in smooth})
        self.on_grid = self.grid.holding(task.objective)

    @cached_property
    def folds(self) -> list["Training"]:
        return [Training(self, positions) for positions in self.task.folds]

    @cached_property
    def whole(self) -> "Training":
        return Training(self, None)

    @cached_property
    def scales(self) -> Scales:
        """Those of all the data, so that a penalty is the same in every fold and on the whole."""
        return Scales(self.whole.objective)


class Training:
    """A model's cost on the observations of one fold, or on all of them.

    A hidden observation gets the weight zero, so nothing is copied. Each fold finds its own
    standardization, or it would see what it leaves out.

    Attributes:
        given: The cost in the user's units and shape.
        in_standard_units: The same with each variable standardized.
        objective: That cost on the grid, with the offsets added.
    """

    def __init__(self, costs: Costs, hidden: Array | None) -> None:
        given: ProfiledObjective = costs.task.objective
        if hidden is not None:
            weights = np.array(given.all_weights)
            weights[hidden] = 0
            given = replace(given, weights=weights)
        self.costs, self.given = costs, given
        self.standardization = Standardization.of(given, costs.scaling.modes)
        values = self.standardization.standardized(given.observations, given.operator.indices)
        if costs.softens_classes:
            values = values + RULES.softening * (given.mean(values) - values)
        self.objective = replace(costs.on_grid, observations=values, weights=given.weights)
        self.in_standard_units = replace(given, observations=values)
        self.offsets = Offsets()
        if costs.scaling.has_intercept:
            self.offsets = Offsets.of(self.in_standard_units, costs.scaling.centred)
            self.objective = replace(
                self.objective,
                shift=self.offsets.at(given.operator.indices),
                covariates=Covariates.constant(given.operator.count),
            )

    def start_from(self, tensor: TuckerTensor, intercept: float) -> TuckerTensor:
        """Return another fit's tensor, in the variables' standard units, as a start for this cost.

        That fit's `intercept` is taken out, rather than this data's mean, as any other constant
        would add one to the rank.
        """
        if self.costs.scaling.has_intercept:
            tensor = (-replace(self.offsets, constant=intercept)).added_to(tensor)
        return self.costs.grid.spread(tensor, self.given.seen_slices)


@dataclass(frozen=True, eq=False)
class Answer:
    """A fit of one cost under one setting, and what it says in the user's terms.

    Attributes:
        uncertainty: About the farthest that its tensor can be from the truth, by the loss on a
            fold. It is zero if nothing was held out.
    """

    training: Training
    setting: Setting
    fit: Fitted
    uncertainty: float = 0.0

    @property
    def intercept(self) -> float:
        """The whole constant beside the fit's tensor: the offsets', and what the fit added."""
        if not self.training.costs.scaling.has_intercept:
            return 0.0
        assert self.fit.coordinates is not None
        return self.training.offsets.constant + self.fit.coordinates.item()

    @cached_property
    def bulk(self) -> float:
        """The deviance on the training data, less what outliers add to it."""
        return self.training.objective.bulk(self.fit.predictions, self.fit.misfit)

    @property
    def mean_bulk(self) -> float:
        return self.bulk / self.training.objective.count

    def as_start_for(self, training: Training) -> TuckerTensor:
        """Return it as a start for another model, whose variables have the same units."""
        return training.start_from(self.unfilled, self.intercept)

    @cached_property
    def _on_grid(self) -> TuckerTensor:
        """The tensor plus its offsets, less its negligible directions.

        Directions are negligible if dropping them adds `least_gain` to the training loss at most.
        A fit that reproduces its data then keeps a core as large as the array, which is slow to
        work with. So in haste, the held-out loss takes the place of the training loss.
        """
        tensor, costs = self.fit.tensor, self.training.costs
        if self.setting.decay and self.setting.rank != costs.task.rank:
            error = (2 * self.bulk) ** 0.5 / costs.scales.curvature**0.5
            if self.uncertainty and costs.task.is_hasty:
                error = max(error, self.uncertainty)
            tensor = trimmed(tensor, RULES.least_gain**0.5 * error)
        return replace(self.training.offsets, constant=self.intercept).added_to(tensor)

    @cached_property
    def unfilled(self) -> TuckerTensor:
        """The tensor with its offsets, on the data's own slices, and still in standard units."""
        return self.training.costs.grid.cropped(self._on_grid)

    @cached_property
    def compacted(self) -> TuckerTensor:
        """`unfilled` with orthonormal factors, at its true rank."""
        costs = self.training.costs
        is_as_fitted = not (costs.smooth or costs.scaling.has_intercept)
        return self.unfilled if is_as_fitted else compact(self.unfilled)

    @cached_property
    def filled(self) -> Filled:
        """`compacted` with its empty slices filled. Under a given ridge they stay at zero."""
        costs = self.training.costs
        if costs.task.ridge is not None:
            return Filled(self.compacted, ())
        seen_slices = dict(enumerate(self.training.given.seen_slices))
        unsmoothed = {mode: seen for mode, seen in seen_slices.items() if mode not in costs.smooth}
        return filled(self.compacted, unsmoothed, costs.task.ordered)

    @cached_property
    def tensor(self) -> TuckerTensor:
        """What the user gets."""
        return self._in_users_terms(self.filled.tensor)

    def predictions(self, positions: Array) -> Array:
        """Return the predictions of some observations in seen slices, in the user's units.

        Offsets and spare directions take a fit beyond a rank that the user gave. It is then
        truncated first, so that what is scored is what they would get.
        """
        costs = self.training.costs
        given = costs.task.rank or costs.task.class_rank
        is_within = self.setting.is_hard or self.setting.rank == given
        if given and (any(costs.scaling) or not is_within):
            return self.predictions_of(self._in_users_terms(self.unfilled))[positions]
        indices = costs.task.indices_at(positions)
        return self.training.standardization.restored(self.fit.predictions[positions], indices)

    def predictions_of(self, tensor: TuckerTensor) -> Array:
        """Return those of all the observations under a tensor in the user's terms."""
        given = self.training.given
        return given.with_offsets(given.operator.measure(tensor))

    def rows_on_grid(self, mode: int) -> Array | None:
        """Return the rows of the factor of `tensor` at every place of an ordered mode's grid."""
        costs, training = self.training.costs, self.training
        if mode in costs.smooth:
            on_grid = training.standardization.restored_tensor(self._on_grid)
            return costs.grid.rows(on_grid, self.tensor, mode)
        is_seen = training.given.seen_slices[mode]
        return rows_on_grid(self.tensor, mode, costs.task.places[mode], is_seen)

    def _in_users_terms(self, standard: TuckerTensor) -> TuckerTensor:
        task, standardization = self.training.costs.task, self.training.standardization
        tensor = standardization.restored_tensor(standard)
        if task.class_rank:
            return stacked(tensors_of_classes(tensor, task.class_rank))
        if task.rank is None:
            return tensor
        return standardization.truncated(tensor, task.rank)
