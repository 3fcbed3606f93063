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

    def at_gaps(self, limit: Shape, distance: float) -> Shape | None:
        """Return the rank at each mode's first wide gap beyond which at most `distance` is left.

        The end of a spectrum counts as a gap. If a mode has none within `limit`, there is no rank.
        """
        rank = []
        for values, most in zip(self._values, limit):
            following = np.append(values[1:], 0)
            left_out = np.hypot.accumulate(following[::-1])[::-1]
            gaps = np.flatnonzero((values > RULES.gap * following) & (left_out <= distance))
            if not len(gaps) or gaps[0] >= most:
                return None
            rank.append(int(gaps[0]) + 1)
        return feasible_rank(rank, self._rank)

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
