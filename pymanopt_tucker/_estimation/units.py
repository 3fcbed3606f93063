"""Slices that hold different variables, each in units of its own."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._problems.objective import Objective
from .._support.arrays import Array, Shape
from .._support.sparse import Entries
from .._tensors.algebra import zero_padded
from .._tensors.hosvd import truncate
from .._tensors.ranks import feasible_rank
from .._tensors.tucker import TuckerTensor
from .spectrum import Spectrum

_GROSS = 15  # times a spread; less than this is common between slices of one variable
_FEWEST = 5  # observations that tell a slice's spread


@dataclass(frozen=True, eq=False)
class Units:
    """For some modes, each slice's offset and spread. The first mode's are removed first."""

    modes: Shape = ()
    offsets: tuple[Array, ...] = ()
    spreads: tuple[Array, ...] = ()

    @classmethod
    def of(cls, modes: Shape, centres: bool, objective: Objective) -> "Units":
        """Those of the observations. Where nothing is centred, a spread is taken about zero."""
        units, operator = cls(), objective.operator
        for mode in modes:
            values = units.standardized(objective.observations, operator.indices)
            offset, spread, _ = _moments_of(objective, values, mode, centres)
            units = units._then(mode, offset, spread)
        return units

    @property
    def centres(self) -> bool:
        return any(offset.any() for offset in self.offsets)

    def for_new_slices(self, new_mode: int, known: Entries) -> "Units":
        """These units, in which the slices of one mode give way to new ones with their own."""
        units, indices = Units(), np.array(known.indices)
        for mode, offset, spread in zip(self.modes, self.offsets, self.spreads):
            if mode == new_mode:
                values = units.standardized(known.values, indices)
                weights, size = np.ones(len(values)), known.shape[mode]
                offset, spread, _ = _moments(indices[mode], size, values, weights, self.centres)
            units = units._then(mode, offset, spread)
        return units

    def _then(self, mode: int, offset: Array, spread: Array) -> "Units":
        return Units((*self.modes, mode), (*self.offsets, offset), (*self.spreads, spread))

    def standardized(self, values: Array, indices: Array | None) -> Array:
        for mode, offset, spread in zip(self.modes, self.offsets, self.spreads):
            assert indices is not None
            values = (values - offset[indices[mode]]) / np.where(spread, spread, np.inf)[
                indices[mode]
            ]
        return values

    def restored(self, values: Array, indices: Array | None) -> Array:
        for mode, offset, spread in reversed([*zip(self.modes, self.offsets, self.spreads)]):
            assert indices is not None
            values = values * spread[indices[mode]] + offset[indices[mode]]
        return values

    def standardized_tensor(self, tensor: TuckerTensor) -> TuckerTensor:
        """The inverse of `restored_tensor`."""
        inverse = Units()
        for mode, offset, spread in reversed([*zip(self.modes, self.offsets, self.spreads)]):
            factor = 1 / np.where(spread, spread, np.inf)
            inverse = inverse._then(mode, -offset * factor, factor)
        return inverse.restored_tensor(tensor)

    def restored_tensor(self, tensor: TuckerTensor) -> TuckerTensor:
        """In the user's units. Each mode's offset adds one to every rank."""
        for mode, offset, spread in reversed([*zip(self.modes, self.offsets, self.spreads)]):
            core, *factors = tensor
            factors[mode] = spread[:, None] * factors[mode]
            tensor = plus_offset(TuckerTensor(core, *factors), mode, offset)
        return tensor


def plus_offset(tensor: TuckerTensor, mode: int, offset: Array) -> TuckerTensor:
    """With a number added to each slice of a mode, and with orthonormal factors."""
    core, *factors = tensor
    if offset.any():
        core = zero_padded(core, tuple(size + 1 for size in core.shape))
        core.flat[-1] = 1
        columns = [offset if k == mode else np.ones(len(u)) for k, u in enumerate(factors)]
        factors = [np.column_stack(pair) for pair in zip(factors, columns)]
    tensor = truncate(TuckerTensor(core, *factors), feasible_rank(core.shape, tensor.shape))
    return truncate(tensor, Spectrum(tensor).within(1e-26))  # if it lay within the rank


def ways_to_scale(
    objective: Objective, scale: Shape | None, rank: Shape | None
) -> Iterator[tuple[Shape, bool, Shape | None]]:
    """The modes to standardize, whether to centre them, and the rank that this leaves.

    A given rank must hold the offset too: either the tensor fits it, or it takes one direction.
    """
    if not scale:
        yield (), False, rank
    if scale is None and (mode := _mixed_mode(objective)) is not None:
        scale = (mode,)
    if scale:
        yield scale, rank is None, rank
    if scale and rank:
        shape = objective.operator.shape
        lower = [now if now == size else now - len(scale) for now, size in zip(rank, shape)]
        if min(lower) > 0:
            yield scale, True, feasible_rank(lower, shape)


def _mixed_mode(objective: Objective) -> int | None:
    """A mode in which neighbouring slices differ grossly in spread or offset, if there is one.

    Of several, it is the one whose slices are most alike within (Bartlett's statistic).
    """
    found = {}
    for mode in range(len(objective.operator.shape)):
        offset, spread, counts = _moments_of(objective, objective.observations, mode, True)
        known = (counts >= _FEWEST) & (spread > 0)
        offset, spread = offset[known], spread[known]
        wider, narrower = np.maximum(spread[1:], spread[:-1]), np.minimum(spread[1:], spread[:-1])
        if np.any((wider > _GROSS * narrower) | (abs(np.diff(offset)) > _GROSS / 2 * wider)):
            found[mode] = np.average(np.log(spread), weights=counts[known])
    return min(found, key=found.__getitem__, default=None)


def _moments_of(
    objective: Objective, values: Array, mode: int, centres: bool
) -> tuple[Array, Array, Array]:
    slices, size = np.asarray(objective.operator.indices)[mode], objective.operator.shape[mode]
    return _moments(slices, size, values, objective.weighted(np.ones(len(values))), centres)


def _moments(
    slices: Array, size: int, values: Array, weights: Array, centres: bool
) -> tuple[Array, Array, Array]:
    """Each slice's weighted mean, its standard deviation, and its number of observations."""
    totals = np.bincount(slices, weights, size)

    def means(terms: Array, empty_is_typical: bool) -> Array:
        sums = np.bincount(slices, weights * terms, size)
        default = sums.sum() / (totals.sum() or 1) * empty_is_typical
        return np.divide(sums, totals, out=np.full(size, default), where=totals > 0)

    offset = means(values, True) if centres else np.zeros(size)
    spread = np.sqrt(means((values - offset[slices]) ** 2, not centres))
    spread[spread <= 1e-13 * abs(offset)] = 0  # the rounding of a constant
    return offset, spread, np.bincount(slices, weights > 0, size)
