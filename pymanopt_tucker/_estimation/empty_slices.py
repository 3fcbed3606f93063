"""Slices with no observation, of which a fit can say only that they are like the others."""

from collections.abc import Callable
from math import prod

import numpy as np

from .._problems.objective import Objective
from .._problems.profile import with_offsets
from .._support.arrays import Array
from .._tensors.hosvd import orthonormalized
from .._tensors.tucker import TuckerTensor
from .scales import Scales


class EmptySlices:
    """Those of an objective with `count` distinct measurements."""

    def __init__(self, objective: Objective, count: int) -> None:
        self._is_seen = objective.seen_slices
        self._shares: dict[int, float] = {}  # of the holes, by mode
        sizes = list(objective.operator.shape)
        holes = prod(sizes) - count
        for mode, is_seen in enumerate(self._is_seen):
            before, sizes[mode] = prod(sizes), int(is_seen.sum())
            if prod(sizes) < before:
                self._shares[mode] = (before - prod(sizes)) / max(holes, 1)

    def filled(self, tensor: TuckerTensor) -> TuckerTensor:
        """The tensor with each of them at the mean of its mode's other slices."""
        for mode in self._shares:
            tensor = orthonormalized(self._averaged(tensor, mode, ~self._is_seen[mode]))
        return tensor

    def error_at_all_holes(self, tensor: TuckerTensor, scales: Scales) -> Callable[[float], float]:
        """From the error elsewhere. That in these slices is the error were every slice empty."""
        loss, measure = 0.0, scales.objective.operator.measure
        for mode, share in self._shares.items():
            averaged = self._averaged(tensor, mode, np.ones_like(self._is_seen[mode]))
            loss += share * float(
                scales.shares(with_offsets(scales.objective, measure(averaged))).sum()
            )
        rest = 1 - sum(self._shares.values())
        return lambda error: max(error, (rest * error**2 + loss) ** 0.5) if loss else error

    def _averaged(self, tensor: TuckerTensor, mode: int, rows: Array) -> TuckerTensor:
        core, *factors = tensor
        mean = factors[mode][self._is_seen[mode]].mean(axis=0)
        factors[mode] = np.where(rows[:, None], mean, factors[mode])
        return TuckerTensor(core, *factors)
