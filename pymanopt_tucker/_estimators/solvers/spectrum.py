"""The ranks that a tensor's singular values suggest."""

import numpy as np

from ..._support.arrays import Array, Shape, norm
from ..._tensors.hosvd import truncate
from ..._tensors.ranks import feasible_rank
from ..._tensors.tucker import TuckerTensor
from ..rules import RULES

_ROUNDING = 1e-13  # of a tensor's norm


class Spectrum:
    """The singular values of each unfolding of a tensor, falling.

    They are read as the norms of the core's slices. That is exact after an HOSVD that truncated
    nothing, and close enough for the core of a fit under weight decay.
    """

    def __init__(self, tensor: TuckerTensor) -> None:
        self._values = [np.sort(norms)[::-1] for norms in _slice_norms(tensor.core)]
        self._rank = tensor.rank

    def within(self, distance: float) -> Shape:
        """Return a rank whose truncation moves the tensor by at most this distance."""
        allowed = distance / len(self._rank) ** 0.5
        tails = [np.hypot.accumulate(values[::-1]) for values in self._values]
        return feasible_rank([int(np.sum(tail > allowed)) for tail in tails], self._rank)

    def at_gaps(self, limit: Shape, distance: float) -> list[Shape]:
        """Return the rising ranks at which every mode has a wide gap, within `limit`.

        A gap counts if at most `distance` lies beyond it, and so does the end of a spectrum. Gaps
        are paired across the modes, counting from the last, and a mode that runs out repeats its
        first. If a mode has no gap, there is no rank.
        """
        gaps = []
        for values, most in zip(self._values, limit):
            following = np.append(values[1:], 0)
            left_out = np.hypot.accumulate(following[::-1])[::-1]
            is_gap = (values > RULES.gap * following) & (left_out <= distance)
            gaps.append(np.flatnonzero(is_gap[:most]) + 1)
        if not all(map(len, gaps)):
            return []
        steps_back = range(max(map(len, gaps)), 0, -1)
        ranks = ([own[max(len(own) - back, 0)] for own in gaps] for back in steps_back)
        return list(dict.fromkeys(feasible_rank(rank, self._rank) for rank in ranks))

    def rising_ranks(self) -> list[Shape]:
        """Return ranks that take in the directions from the strongest to the weakest.

        Directions enter together if their energies are within one step of a path of penalties.
        """
        ranks, threshold = [], np.inf
        for value in np.sort(np.concatenate(self._values))[::-1]:
            if value < threshold:
                threshold = RULES.ratio**0.5 * value
                counts = [int(np.sum(values >= threshold)) for values in self._values]
                ranks.append(feasible_rank(counts, self._rank))
        return ranks


def trimmed(tensor: TuckerTensor, distance: float) -> TuckerTensor:
    """Drop the weakest directions of an orthonormal tensor, moving it by at most `distance`."""
    return strongest_part(tensor, Spectrum(tensor).within(distance))


def strongest_part(tensor: TuckerTensor, rank: Shape) -> TuckerTensor:
    """Return an orthonormal tensor with only so many of its directions, the strongest."""
    core, *factors = tensor
    pairs = zip(_slice_norms(core), rank)
    kept = [np.sort(np.argsort(-norms, kind="stable")[:size]) for norms, size in pairs]
    return TuckerTensor(core[np.ix_(*kept)], *(u[:, at] for u, at in zip(factors, kept)))


def compact(tensor: TuckerTensor) -> TuckerTensor:
    """Return the same tensor with orthonormal factors, and no direction that is only rounding."""
    tensor = truncate(tensor, feasible_rank(tensor.rank, tensor.shape))
    return trimmed(tensor, _ROUNDING * norm(tensor.core))


def _slice_norms(core: Array) -> list[Array]:
    """Return the norm of each slice of a core, for each mode, whatever its units."""
    size, modes = norm(core) or 1, set(range(core.ndim))
    squares = (core / size) ** 2
    return [size * np.sqrt(squares.sum(axis=tuple(modes - {mode}))) for mode in sorted(modes)]
