"""The ranks that a tensor's singular values suggest."""

import numpy as np

from .._support.arrays import Shape, norm
from .._tensors.hosvd import truncate
from .._tensors.ranks import feasible_rank
from .._tensors.tucker import TuckerTensor
from .rules import RULES

_ROUNDING = 1e-13  # of a tensor's norm


class Spectrum:
    """The singular values of each unfolding of a tensor, falling.

    They are read as the norms of the core's slices. That is exact after an HOSVD that truncated
    nothing, and close enough for the core of a fit under weight decay.
    """

    def __init__(self, tensor: TuckerTensor) -> None:
        size, modes = norm(tensor.core) or 1, range(tensor.core.ndim)
        squares = (tensor.core / size) ** 2
        sums = [squares.sum(axis=tuple(set(modes) - {mode})) for mode in modes]
        self._values = [size * np.sqrt(np.sort(each)[::-1]) for each in sums]
        self._rank = tensor.rank

    def within(self, distance: float) -> Shape:
        """Return a rank whose truncation moves the tensor by at most this distance."""
        allowed = distance / len(self._rank) ** 0.5
        tails = [np.hypot.accumulate(values[::-1]) for values in self._values]
        return feasible_rank([int(np.sum(tail > allowed)) for tail in tails], self._rank)

    def left_out(self, rank: Shape) -> float:
        """Return the least distance by which a truncation to this rank moves the tensor."""
        return max(norm(values[size:]) for values, size in zip(self._values, rank))

    def at_last_gaps(self, limit: Shape) -> Shape | None:
        """Return the rank at each mode's last wide gap within `limit`, if every mode has one.

        The end of a spectrum counts as a gap.
        """
        rank = []
        for values, most in zip(self._values, limit):
            gaps = np.flatnonzero(values > RULES.gap * np.append(values[1:], 0)) + 1
            rank.append(int(max(gaps[gaps <= most], default=0)))
        return feasible_rank(rank, self._rank) if all(rank) else None

    def rising_ranks(self) -> list[Shape]:
        """Return ranks that take in the directions from the strongest to the weakest.

        Directions of about the same strength enter together, which keeps the list short.
        """
        ranks, threshold = [], np.inf
        for value in np.sort(np.concatenate(self._values))[::-1]:
            if value < threshold:
                threshold = RULES.alike_directions * value
                counts = [int(np.sum(values >= threshold)) for values in self._values]
                ranks.append(feasible_rank(counts, self._rank))
        return ranks


def trimmed(tensor: TuckerTensor, distance: float) -> TuckerTensor:
    """Drop the weakest directions of an orthonormal tensor, moving it by at most `distance`."""
    rank = Spectrum(tensor).within(distance)
    return tensor if rank == tensor.rank else truncate(tensor, rank)


def without_rounding(tensor: TuckerTensor) -> TuckerTensor:
    """Drop the directions of an orthonormal tensor that hold nothing but rounding."""
    return trimmed(tensor, _ROUNDING * norm(tensor.core))
