"""Taking from the observations what the tensor should not have to fit.

One map does it all. First each slice of a mode that holds different *variables* loses its offset
and is divided by its spread, so that no variable's units take over the loss. Then an *intercept*
is subtracted, so that a large mean does not weaken the penalty on all that varies. Last come
*main effects*, one shrunken mean for each slice of each mode, which are most of what there is to
know in noisy data such as ratings.

Offsets and spreads are means and standard deviations. Under a robust loss they are medians and
median absolute deviations, which an outlier does not move.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._problems.objective import Objective
from ..._support.arrays import Array, Shape
from ..._support.sparse import Entries
from ..._tensors.hosvd import truncate
from ..._tensors.tucker import TuckerTensor
from ..rules import RULES
from .spectrum import compact

_MAD_TO_DEVIATION = 1.4826  # the standard deviation of a Gaussian, over its median deviation
_ROUNDING = 1e-13  # a spread, relative to its offset, that is the rounding of a constant


class Scaling(NamedTuple):
    """Which parts a standardization has: the modes of variables, an intercept, main effects."""

    modes: Shape = ()
    has_intercept: bool = False
    has_main_effects: bool = False


@dataclass(frozen=True, eq=False)
class Standardization:
    """The map from the user's units to those of a fit, and back.

    Attributes:
        modes: The modes of variables. The first one's units are removed first.
        offsets: For each of them, the offset of each slice.
        spreads: The same for the spreads. A constant variable has a spread of zero.
        intercept: What is then subtracted from every observation.
        effects: The main effects, by mode.
        limit: Under a robust loss, the size to which a value is cut down. That is too far out to
            move the fit, and keeps a code such as 10²⁰ from drowning the cost in its rounding.
    """

    modes: Shape = ()
    offsets: tuple[Array, ...] = ()
    spreads: tuple[Array, ...] = ()
    intercept: float = 0.0
    effects: dict[int, Array] = field(default_factory=dict)
    limit: float = np.inf

    @classmethod
    def of(cls, objective: Objective, scaling: Scaling, smooth: Shape = ()) -> "Standardization":
        """Return the standardization that the observations with weight suggest.

        Behind a link nothing can be subtracted from them, and the fit alone finds the intercept.
        A `smooth` mode has no main effects, which its empty slices would lack.
        """
        found, is_robust = cls(), objective.loss.is_robust
        if not objective.loss.has_units:
            return found
        values, indices = objective.observations, objective.operator.indices
        for mode in scaling.modes:
            found = found._then(mode, *_Slices.of(objective, mode).moments(values, is_robust))
            values = found.standardized(objective.observations, indices)
        if scaling.has_intercept:
            centre = np.median(objective.counted(values)) if is_robust else objective.mean(values)
            found = replace(found, intercept=float(centre))
        if scaling.has_main_effects:
            clipped = objective.loss.start_values(values - found.intercept)
            found = replace(found, effects=_main_effects(objective, clipped, smooth))
        if is_robust:
            sizes = abs(objective.counted(values) - found.intercept)
            found = replace(found, limit=RULES.farthest_outlier * np.median(sizes) or np.inf)
        return found

    @property
    def of_variables(self) -> "Standardization":
        """This map without the intercept and the main effects, which a tensor can hold itself."""
        return Standardization(self.modes, self.offsets, self.spreads)

    def for_new_slices(self, new_mode: int, known: Entries) -> "Standardization":
        """Return this map for data in which one mode has new slices, with units of their own."""
        found, indices = Standardization(), np.array(known.indices)
        for mode, offset, spread in zip(self.modes, self.offsets, self.spreads):
            if mode == new_mode:
                values = found.standardized(known.values, indices)
                slices = _Slices(indices[mode], known.shape[mode], np.ones(len(values)))
                offset, spread = slices.moments(values, is_robust=False)
            found = found._then(mode, offset, spread)
        return found

    def standardized(self, values: Array, indices: Array | None) -> Array:
        """Return values in the units of the fit. `indices` has a row for each mode."""
        for mode, offset, spread in zip(self.modes, self.offsets, self.spreads):
            assert indices is not None
            values = (values - offset[indices[mode]]) * _reciprocal(spread)[indices[mode]]
        return (values - self._additive_part(indices)).clip(-self.limit, self.limit)

    def restored(self, values: Array, indices: Array | None) -> Array:
        """The inverse of `standardized`."""
        values = values + self._additive_part(indices)
        for mode, offset, spread in reversed([*zip(self.modes, self.offsets, self.spreads)]):
            assert indices is not None
            values = values * spread[indices[mode]] + offset[indices[mode]]
        return values

    def standardized_tensor(self, tensor: TuckerTensor) -> TuckerTensor:
        """Return a tensor with each variable in its standard units."""
        for mode, offset, spread in zip(self.modes, self.offsets, self.spreads):
            tensor = _rescaled(plus_offsets(tensor, {mode: -offset}), mode, _reciprocal(spread))
        return tensor

    def restored_tensor(self, tensor: TuckerTensor) -> TuckerTensor:
        """The inverse of `standardized_tensor`. Each offset can add one to every rank."""
        for mode, offset, spread in reversed([*zip(self.modes, self.offsets, self.spreads)]):
            tensor = compact(plus_offsets(_rescaled(tensor, mode, spread), {mode: offset}))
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

    def _additive_part(self, indices: Array | None) -> Array | float:
        if indices is None or not self.effects:
            return self.intercept
        return self.intercept + sum(each[indices[mode]] for mode, each in self.effects.items())


def plus_offsets(
    tensor: TuckerTensor, offsets: dict[int, Array], constant: float = 0.0
) -> TuckerTensor:
    """Add a constant, and a number to each slice of some modes. The sum is not `compact`."""
    ones = [np.ones((size, 1)) for size in tensor.shape]
    unit = np.ones([1] * len(ones))
    terms = [TuckerTensor(constant * unit, *ones)] if constant else []
    for mode, offset in offsets.items():
        terms.append(TuckerTensor(unit, *ones[:mode], offset[:, None], *ones[mode + 1 :]))
    return sum(terms, tensor)


def mode_of_variables(objective: Objective, skipped: Shape) -> Shape:
    """Return a mode whose neighbouring slices differ grossly in spread or offset, if there is one.

    Of several, it is the one whose slices are most alike within (Bartlett's statistic). Spreads
    that rise gradually are taken for a part of the signal.

    A median deviation is tiny wherever half of the values are near zero. So under a robust loss,
    the narrower of two slices is measured by the upper quartile of its deviations.
    """
    operator, values, found = objective.operator, objective.observations, {}
    for mode in set(range(len(operator.shape))) - set(skipped):
        slices = _Slices.of(objective, mode)
        offset, spread = slices.moments(values, objective.loss.is_robust)
        reach = spread
        if objective.loss.is_robust:
            reach = np.maximum(
                spread, slices.quantiles(abs(values - offset[slices.of_each]), 3 / 4)
            )
        counts = slices.counts
        if np.median(counts[counts > 0]) < RULES.fewest_for_units:
            continue
        known = (counts >= RULES.fewest_for_units) & (spread > 0)
        offset, spread, reach = offset[known], spread[known], reach[known]
        wider, narrower = np.maximum(spread[1:], spread[:-1]), np.minimum(reach[1:], reach[:-1])
        differs_in_spread = wider > RULES.gross_units * narrower
        differs_in_offset = abs(np.diff(offset)) > RULES.gross_units * wider / 2
        if np.sum(differs_in_spread | differs_in_offset) > RULES.gross_share * len(wider):
            found[mode] = np.average(np.log(spread), weights=counts[known])
    return (min(found, key=found.__getitem__),) if found else ()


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
        offset = self.quantiles(values) if is_robust else self.sums(values) * _reciprocal(totals)
        offset[totals == 0] = totals @ offset / (totals.sum() or 1)
        deviations = abs(values - offset[self.of_each])
        spread = np.sqrt(self.sums(deviations**2) * _reciprocal(totals))
        if is_robust:  # where most of a slice's values are equal, the median deviation is zero
            typical = _MAD_TO_DEVIATION * self.quantiles(deviations)
            spread = np.where(typical > 0, typical, spread)
        spread[spread <= _ROUNDING * abs(offset)] = 0
        return offset, spread

    def quantiles(self, values: Array, level: float = 1 / 2) -> Array:
        """Return a quantile of the values with weight in each slice, by default the median."""
        slices, values = self.of_each[self.weights > 0], values[self.weights > 0]
        ordered = values[np.lexsort([values, slices])]
        counts = np.bincount(slices, minlength=self.size)
        places = counts.cumsum() - counts + (level * (counts - 1) + 1 / 2).astype(int)
        quantiles = np.zeros(self.size)
        quantiles[counts > 0] = ordered[places[counts > 0]]
        return quantiles


def _main_effects(objective: Objective, values: Array, skipped: Shape) -> dict[int, Array]:
    """Return the posterior means of a random effect for each slice of each mode.

    They are fitted a mode at a time. Each mode's ridge is the ratio of the noise's variance to its
    effects', and is estimated along the way by MacKay's fixed point (Neural Computation, 1992).
    """
    count, order = objective.count, len(objective.operator.shape)
    weights = objective.all_weights * (count / objective.all_weights.sum())
    modes = [mode for mode in range(order) if mode not in skipped]
    slices = {mode: _Slices.of(objective, mode)._replace(weights=weights) for mode in modes}
    totals = {mode: slices[mode].sums(1.0) for mode in modes}
    effects = {mode: np.zeros(slices[mode].size) for mode in modes}
    ridges, freedoms, residuals = np.ones(order), np.zeros(order), values.copy()
    for mode in modes * RULES.effect_sweeps:
        sums = slices[mode].sums(residuals) + totals[mode] * effects[mode]
        effect = sums / (totals[mode] + ridges[mode])
        residuals -= (effect - effects[mode])[slices[mode].of_each]
        effects[mode] = effect
        freedoms[mode] = np.sum(totals[mode] / (totals[mode] + ridges[mode]))
        noise = weights @ residuals**2 / max(count - freedoms.sum(), 1)
        if noise > 0 and effect @ effect > 0:
            ridges[mode] = min(noise * freedoms[mode] / (effect @ effect), count)
    return effects


def _rescaled(tensor: TuckerTensor, mode: int, multipliers: Array) -> TuckerTensor:
    core, *factors = tensor
    factors[mode] = multipliers[:, None] * factors[mode]
    return TuckerTensor(core, *factors)


def _reciprocal(values: Array) -> Array:
    """Return 1 / values, and zero where they are zero."""
    return 1 / np.where(values, values, np.inf)
