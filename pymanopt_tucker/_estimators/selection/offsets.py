"""Offsets: the part of an array that the penalty should not shrink.

A penalty shrinks towards zero whatever a slice shares with no other, such as its mean. So a model
may add offsets to its tensor: a constant and, in each *centred* mode, a shrunken mean for every
slice. They are fitted first, and then held fixed, but for the constant, which stays free.
"""

from dataclasses import dataclass, field

import numpy as np

from ..._support.arrays import Array, Shape
from ..._tensors.tucker import TuckerTensor
from ..rules import RULES
from ..solvers.profile import ProfiledObjective, best_coordinates


@dataclass(frozen=True, eq=False)
class Offsets:
    """A constant, and for some modes a number for each slice, on the scale of the predictions."""

    constant: float = 0.0
    means: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, objective: ProfiledObjective, centred: Shape) -> "Offsets":
        """Return the best constant, and the slice means about it."""
        zeros = np.zeros(objective.operator.count)
        constant = best_coordinates(objective.with_intercept, zeros).item()
        return cls(constant, _shrunken_means(objective, constant, centred) if centred else {})

    def __neg__(self) -> "Offsets":
        return Offsets(-self.constant, {mode: -each for mode, each in self.means.items()})

    def at(self, indices: Array | None) -> Array | float:
        """Return their sum at some entries. `indices` has a row for each mode."""
        if indices is None:
            return self.constant
        return self.constant + sum(each[indices[mode]] for mode, each in self.means.items())

    def added_to(self, tensor: TuckerTensor) -> TuckerTensor:
        """Return a tensor plus these offsets. The sum is not `compact`."""
        ones = [np.ones((size, 1)) for size in tensor.shape]
        unit = np.ones([1] * len(ones))
        terms = [TuckerTensor(self.constant * unit, *ones)] if self.constant else []
        for mode, means in self.means.items():
            terms.append(TuckerTensor(unit, *ones[:mode], means[:, None], *ones[mode + 1 :]))
        if not terms:
            return tensor
        # The small terms are summed first, so that the large core is copied only once.
        return tensor + sum(terms[1:], terms[0])


def _shrunken_means(
    objective: ProfiledObjective, constant: float, modes: Shape
) -> dict[int, Array]:
    """Return the posterior modes of a random effect for each slice of some modes.

    They are fitted a mode at a time, by Newton's method. Each mode's ridge is the ratio of the
    noise's variance to its effects', and is estimated along the way by MacKay's fixed point (Neural
    Computation, 1992). So a mode whose slices do not differ is shrunk away.
    """
    indices, shape = np.asarray(objective.operator.indices), objective.operator.shape
    # Behind a link, a full step from far away can overshoot without bound.
    longest_step = np.inf if objective.loss.has_units else 1.0
    predictions = np.full(objective.operator.count, constant)
    effects = {mode: np.zeros(shape[mode]) for mode in modes}
    freedoms = dict.fromkeys(modes, 0.0)
    # Where a slice has one observation, its effect cannot be told from noise.
    modes = tuple(
        mode for mode in modes if objective.count >= 2 * objective.seen_slices[mode].sum()
    )
    for mode in modes * RULES.sweeps:
        slices, effect = indices[mode], effects[mode]
        slopes, curvatures = objective.slopes(predictions), objective.curvatures(predictions)
        if not (mean_curvature := float(curvatures.sum()) / objective.count) > 0:
            break
        residual_freedom = max(objective.count - sum(freedoms.values()), 1)
        noise = float(slopes @ slopes) / mean_curvature / residual_freedom
        ridge = mean_curvature  # until there are effects to estimate it from
        if noise and effect.any():
            ridge = noise * freedoms[mode] / float(effect @ effect)
        ridge = min(ridge, mean_curvature * objective.count)
        totals = np.bincount(slices, curvatures, shape[mode])
        step = -(np.bincount(slices, slopes, shape[mode]) + ridge * effect) / (totals + ridge)
        step = step.clip(-longest_step, longest_step)
        effect += step
        predictions += step[slices]
        freedoms[mode] = float(np.sum(totals / (totals + ridge)))
    return effects
