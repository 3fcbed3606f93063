"""What a fit knows of a slice that it has not seen, as a row of that mode's factor.

With the rest of the tensor fixed, a penalty is a quadratic in each row, and so acts as a Gaussian
prior on it. That prior is centred at zero, which for counts is a rate of 1, however far that is
from all the fitted slices. `RowPrior.centred` moves it to their mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._problems.penalties import LocalPenalty, Penalty
from ..._support.arrays import Array, norm
from ..._support.blas import serial_blas
from ..._tensors.subspaces import leading_subspace
from ..._tensors.tucker import TuckerTensor

_ROUNDING = 1e-12


class RowPrior(NamedTuple):
    """The fit's penalty on a row of one mode's factor, and where the fitted rows lie.

    Attributes:
        root: The penalty on a row u is ½‖u·root‖², beside observations of weight 1. It has no
            columns if there is no penalty.
        mean: The mean of the fitted rows.
        spread: The root mean square of their entries. The factor was orthonormal, so the rows have
            the second moment spread²·I.
    """

    root: Array
    mean: Array
    spread: float

    @property
    def constant(self) -> Array | None:
        """The vector c with u·c = 1 for every fitted row u, if the slices share a constant part.

        They do if an intercept was added to the tensor. In a mode of full rank there is always
        such a vector, and it means nothing.
        """
        has_full_rank = len(self.mean) >= round(self.spread**-2)
        if has_full_rank or norm(self.mean) < (1 - _ROUNDING) * self.spread:
            return None
        return self.mean / self.spread**2

    def centred(self, root: Array, least_share: float) -> Array:
        """Turn the root of a penalty on u into that of a penalty on u − mean.

        A penalty about zero allows for the rows' whole second moment. About their mean only their
        variance is left, which differs from it in one direction. The penalty is narrowed there to
        the share of the second moment that is variance, but to no less than `least_share`.
        """
        whitened_mean = self.mean @ root
        if not whitened_mean.any():
            return root
        direction = whitened_mean / norm(whitened_mean)
        along = root @ direction  # u·along is a row's coordinate in that direction
        share = 1 - (self.mean @ along / (norm(along) * self.spread)) ** 2
        return root + (max(share, least_share) ** -0.5 - 1) * np.outer(along, direction)


@dataclass(frozen=True, eq=False)
class RowPriors:
    """The `row_priors` of a fit, by mode. Few fits are extended, so they are found on demand."""

    tensor: TuckerTensor
    penalty: Penalty
    weight: float = 1.0

    def __getitem__(self, mode: int) -> RowPrior:
        return self._by_mode[mode]

    def __iter__(self) -> Iterator[RowPrior]:
        return iter(self._by_mode)

    @cached_property
    def _by_mode(self) -> tuple[RowPrior, ...]:
        with serial_blas():  # so that no bit depends on who asks first
            return row_priors(self.tensor, self.penalty.at(TuckerFrame(self.tensor)), self.weight)


def row_priors(
    tensor: TuckerTensor, penalty: LocalPenalty, weight: float = 1.0
) -> tuple[RowPrior, ...]:
    """The prior of a row in each mode.

    Args:
        tensor: The estimate, with orthonormal factors.
        penalty: The fit's, at the same tensor. In its own frame it must be a weighted sum of the
            core's squares, as a ridge is, and as weight decay is while its G_k are held fixed.
        weight: The mean weight of the fitted observations.
    """
    roots = [np.empty((size, 0)) for size in tensor.rank]
    if penalty.strength:
        core, *turned = penalty.frame.point
        # The gradient in the core is each entry times its weight.
        slopes = cast(TuckerFrame, penalty.frame).split(penalty.gradient)[0]
        weighted = np.sign(core) * np.sqrt(abs(slopes) / weight) * np.sqrt(abs(core))
        for mode, factor in enumerate(tensor.factors):
            vectors, values, _ = leading_subspace(weighted, mode)
            roots[mode] = factor.conj().T @ turned[mode] @ (vectors * values)
    pairs = zip(roots, tensor.factors)
    return tuple(RowPrior(root, factor.mean(axis=0), len(factor) ** -0.5) for root, factor in pairs)
