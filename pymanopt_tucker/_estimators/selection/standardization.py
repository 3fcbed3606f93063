"""Variables in different units: finding them, and putting them in standard units.

Each slice of a mode that holds different *variables* loses its mean and is divided by its standard
deviation, so that no variable's units take over the loss.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._problems.objective import Objective
from ..._support.arrays import Array, Shape
from ..._support.sparse import Entries
from ..._tensors.hosvd import truncate
from ..._tensors.tucker import TuckerTensor
from ..rules import RULES
from ..solvers.spectrum import compact
from .offsets import Offsets

_MAD_TO_DEVIATION = 1.4826  # the standard deviation of a Gaussian, over its median deviation
_ROUNDING = 1e-13  # a spread, relative to its offset, that is the rounding of a constant


@dataclass(frozen=True, eq=False)
class Standardization:
    """The map from the user's units to those of a fit, and back.

    Attributes:
        modes: The modes of variables. The first one's units are removed first.
        offsets: For each of them, the offset of each slice.
        spreads: The same for the spreads. A constant variable has a spread of zero.
    """

    modes: Shape = ()
    offsets: tuple[Array, ...] = ()
    spreads: tuple[Array, ...] = ()

    @classmethod
    def of(cls, objective: Objective, modes: Shape, is_robust: bool = False) -> "Standardization":
        """Return the standardization of some modes that the observations with weight suggest.

        A robust one has medians and median deviations, which an outlier does not move.
        """
        found = cls()
        for mode in modes:
            values = found.standardized(objective.observations, objective.operator.indices)
            found = found._then(mode, *_Slices.of(objective, mode).moments(values, is_robust))
        return found

    def for_new_slices(
        self, new_mode: int, known: Entries, is_robust: bool = False
    ) -> "Standardization":
        """Return this map for data in which one mode has new slices, with units of their own."""
        found, indices = Standardization(), np.array(known.indices)
        for mode, offset, spread in zip(self.modes, self.offsets, self.spreads):
            if mode == new_mode:
                values = found.standardized(known.values, indices)
                slices = _Slices(indices[mode], known.shape[mode], np.ones(len(values)))
                offset, spread = slices.moments(values, is_robust)
            found = found._then(mode, offset, spread)
        return found

    def standardized(self, values: Array, indices: Array | None) -> Array:
        """Return values in the units of the fit. `indices` has a row for each mode."""
        for mode, offset, spread in zip(self.modes, self.offsets, self.spreads):
            assert indices is not None
            values = (values - offset[indices[mode]]) * _reciprocal(spread)[indices[mode]]
        return values

    def restored(self, values: Array, indices: Array | None) -> Array:
        """The inverse of `standardized`."""
        for mode, offset, spread in reversed([*zip(self.modes, self.offsets, self.spreads)]):
            assert indices is not None
            values = values * spread[indices[mode]] + offset[indices[mode]]
        return values

    def standardized_tensor(self, tensor: TuckerTensor) -> TuckerTensor:
        """Return a tensor with each variable in its standard units."""
        for mode, offset, spread in zip(self.modes, self.offsets, self.spreads):
            tensor = _rescaled(
                Offsets(0, {mode: -offset}).added_to(tensor), mode, _reciprocal(spread)
            )
        return tensor

    def restored_tensor(self, tensor: TuckerTensor) -> TuckerTensor:
        """The inverse of `standardized_tensor`. Each offset can add one to every rank."""
        for mode, offset, spread in reversed([*zip(self.modes, self.offsets, self.spreads)]):
            tensor = compact(Offsets(0, {mode: offset}).added_to(_rescaled(tensor, mode, spread)))
        return tensor

    def truncated(self, tensor: TuckerTensor, rank: Shape) -> TuckerTensor:
        """Truncate a tensor in the user's units, with each variable counting alike."""
        spreads = [np.where(spread, spread, 1) for spread in self.spreads]
        for mode, spread in zip(self.modes, spreads):
            tensor = _rescaled(tensor, mode, 1 / spread)
        tensor = truncate(tensor, rank)
        for mode, spread in zip(self.modes, spreads):
            tensor = _rescaled(tensor, mode, spread)
        return truncate(tensor, rank)

    def _then(self, mode: int, offset: Array, spread: Array) -> "Standardization":
        return Standardization(
            (*self.modes, mode), (*self.offsets, offset), (*self.spreads, spread)
        )


def mode_of_variables(objective: Objective, skipped: Shape) -> Shape:
    """Return the mode of variables, if the neighbouring slices of any mode differ grossly.

    They may differ in spread or in offset. Spreads that only rise gradually are taken for a part of
    the signal. The mode is the one whose slices are most alike within (Bartlett's statistic), which
    need not be the gross one: rows differ grossly where one large column dominates them.
    """
    operator, values = objective.operator, objective.observations
    log_spreads, is_any_gross = {}, False
    for mode in set(range(len(operator.shape))) - set(skipped):
        slices = _Slices.of(objective, mode)
        offset, spread = slices.moments(values, is_robust=False)
        counts = slices.counts
        if np.median(counts[counts > 0]) < RULES.fewest_ordinary:
            continue
        known = (counts >= RULES.fewest_ordinary) & (spread > 0)
        if not known.any():
            continue
        offset, spread = offset[known], spread[known]
        log_spreads[mode] = np.average(np.log(spread), weights=counts[known])
        wider, narrower = np.maximum(spread[1:], spread[:-1]), np.minimum(spread[1:], spread[:-1])
        differs_in_spread = wider > RULES.gross_units * narrower
        differs_in_offset = abs(np.diff(offset)) > RULES.gross_units * wider / 2
        gross = int(np.sum(differs_in_spread | differs_in_offset))
        is_any_gross |= gross > RULES.gross_share * len(wider)
    return (min(log_spreads, key=log_spreads.__getitem__),) if is_any_gross else ()


def robust_spread(values: Array) -> float:
    """Return an estimate of the standard deviation that outliers do not move."""
    deviations = abs(values - np.median(values))
    return _MAD_TO_DEVIATION * float(np.median(deviations)) or float(deviations.mean())


class _Slices(NamedTuple):
    """The slice of each observation in one mode of `size` slices, and its weight."""

    of_each: Array
    size: int
    weights: Array

    @classmethod
    def of(cls, objective: Objective, mode: int) -> "_Slices":
        operator = objective.operator
        return cls(np.asarray(operator.indices)[mode], operator.shape[mode], objective.all_weights)

    @property
    def counts(self) -> Array:
        return np.bincount(self.of_each, self.weights > 0, self.size)

    def sums(self, values: Array | float) -> Array:
        return np.bincount(self.of_each, self.weights * values, self.size)

    def moments(self, values: Array, is_robust: bool) -> tuple[Array, Array]:
        """Return each slice's offset and spread. An empty one gets the mean offset and 0."""
        totals = self.sums(1.0)
        offset = self.medians(values) if is_robust else self.sums(values) * _reciprocal(totals)
        offset[totals == 0] = totals @ offset / (totals.sum() or 1)
        deviations = abs(values - offset[self.of_each])
        spread = np.sqrt(self.sums(deviations**2) * _reciprocal(totals))
        if is_robust:  # where most of a slice's values are equal, the median deviation is zero
            typical = _MAD_TO_DEVIATION * self.medians(deviations)
            spread = np.where(typical > 0, typical, spread)
        spread[spread <= _ROUNDING * abs(offset)] = 0
        return offset, spread

    def medians(self, values: Array) -> Array:
        """Return the median of the values with weight in each slice."""
        slices, values = self.of_each[self.weights > 0], values[self.weights > 0]
        ordered = values[np.lexsort([values, slices])]
        counts = np.bincount(slices, minlength=self.size)
        places = counts.cumsum() - counts + counts // 2
        medians = np.zeros(self.size)
        medians[counts > 0] = ordered[places[counts > 0]]
        return medians


def _rescaled(tensor: TuckerTensor, mode: int, multipliers: Array) -> TuckerTensor:
    core, *factors = tensor
    factors[mode] = multipliers[:, None] * factors[mode]
    return TuckerTensor(core, *factors)


def _reciprocal(values: Array) -> Array:
    """Return 1 / values, and zero where they are zero."""
    return 1 / np.where(values, values, np.inf)
