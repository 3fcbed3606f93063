"""What a fit has tried, and its best estimate so far, so that an interrupted one still has one."""

import numpy as np

from .._manifold.frame import Frame
from .._problems.objective import Objective
from .._problems.penalties import LocalPenalty, Ridge
from .._support.arrays import Shape
from .._tensors.hosvd import truncate
from .._tensors.tucker import TuckerTensor
from .progress import Progress
from .result import PathPoint
from .scales import Scales
from .selection import Candidate
from .units import Units
from .validation import Score, Validation


class History:
    """Errors here are in the user's units.

    Attributes:
        fit: The estimate, with its penalty, in `units`.
        scales: Those of all the data in `units`, once there is a candidate.
    """

    def __init__(self, objective: Objective, ridge: float) -> None:
        self.progress, self.units, shape = Progress(), Units(), objective.operator.shape
        zero = TuckerTensor(np.zeros([1] * len(shape)), *(np.eye(size, 1) for size in shape))
        self.fit: LocalPenalty = Ridge(ridge).at(Frame(zero))
        self.scales: Scales | None = None
        self._rank: Shape | None = None
        self._points: dict[Score, PathPoint] = {}
        self._chosen: Score | None = None

    def note(self, candidate: Candidate, validation: Validation, scales: Scales) -> None:
        fit, score = candidate.fits[-1], candidate.score
        if not len(validation.positions):
            return self.adopt(candidate, validation)
        error = max(float(scales.shares(score.predictions, validation.positions).sum()), 0) ** 0.5
        if self._chosen is None or error < self._points[self._chosen].held_out_error:
            self.adopt(candidate, validation)
        self._points[score] = PathPoint.of(candidate.rank, fit.ridge, error, fit.decay)
        self.progress.show(f"rank {candidate.rank}, held-out error {error:.3g}")

    def adopt(self, candidate: Candidate, validation: Validation) -> None:
        self.fit, self.units, self.scales = candidate.fits[-1], validation.units, validation.scales
        self._rank, self._chosen = candidate.rank, candidate.score

    def tensor(self, *, trimmed: bool) -> TuckerTensor:
        """The estimate, if `trimmed` without the directions that add nothing."""
        tensor = self.fit.frame.point
        return (
            truncate(tensor, self._rank)
            if trimmed and self._rank and self._rank != tensor.rank
            else tensor
        )

    def path(self, rank: Shape) -> tuple[list[PathPoint], int | None]:
        """The models tried, and the place of the chosen one, which is shown as it ended."""
        points = list(self._points.values())
        if self._chosen not in self._points:
            return points, None
        at = list(self._points).index(self._chosen)
        points[at] = PathPoint.of(rank, self.fit.ridge, points[at].held_out_error, self.fit.decay)
        return points, at
