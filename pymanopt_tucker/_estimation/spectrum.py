"""The ranks that a fit's singular values suggest."""

import numpy as np

from .._support.arrays import Array, Shape, norm
from .._tensors.ranks import feasible_rank
from .._tensors.tucker import TuckerTensor

_GAP = 2.5  # between neighbouring singular values


class Spectrum:
    """The share of a tensor's squared norm that each direction of each mode holds, falling.

    For a core in the eigenvectors of its Gram matrices, these are its squared singular values.
    """

    def __init__(self, tensor: TuckerTensor) -> None:
        squares, modes = (tensor.core / (norm(tensor.core) or 1)) ** 2, set(range(tensor.core.ndim))
        self._shares = [np.sort(squares.sum(tuple(modes - {mode})))[::-1] for mode in sorted(modes)]
        self._rank = tensor.rank

    def within(self, share: float) -> Shape:
        """A rank that leaves out at most `share`."""
        tails = [values[::-1].cumsum() for values in self._shares]
        return feasible_rank([int(sum(tail > share / len(tails))) for tail in tails], self._rank)

    def left_out(self, rank: Shape) -> float:
        """The least share that a cut at `rank` leaves out."""
        return max(float(values[size:].sum()) for values, size in zip(self._shares, rank))

    def after(self, rank: Shape) -> Shape:
        """`rank` with the strongest direction that it leaves out."""
        nexts = [values[size : size + 1].sum() for values, size in zip(self._shares, rank)]
        raised = [size + (share == max(nexts)) for size, share in zip(rank, nexts)]
        return feasible_rank(raised, self._rank)

    def at_gaps(self, limit: Shape) -> Shape | None:
        """The rank at each mode's last wide gap within `limit`, if every mode has one."""
        rank = [*map(_last_gap, self._shares, limit)]
        return feasible_rank(rank, self._rank) if all(rank) else None


def _last_gap(shares: Array, limit: int) -> int:
    """The end of the spectrum counts as a gap. Zero means that there is none."""
    gaps = np.flatnonzero(shares > _GAP**2 * np.append(shares[1:], 0)) + 1
    return int(max(gaps[gaps <= limit], default=0))
