"""What a fit knows of a slice that it has not seen, as a row of that mode's factor."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._manifold.frame import Frame
from ..._problems.penalties import LocalDecay, LocalPenalty
from ..._support.arrays import Array, norm
from ..._tensors.algebra import unfold
from ..._tensors.lapack import triangle_of
from ..._tensors.tucker import TuckerTensor

_LEAST_VARIANCE = 1e-6  # of a mean square
_SWEEPS = 3  # for the G_k of a tensor that has only lost its negligible directions


class RowPrior(NamedTuple):
    """The fit's penalty on a row u is ½‖u·root‖², beside observations of weight 1.

    Attributes:
        root: It has no columns if there is no penalty.
        mean: That of the fitted rows.
        spread: The root mean square of their entries.
        is_centred: Whether the penalty is on u − mean instead.
    """

    root: Array
    mean: Array
    spread: float
    is_centred: bool = False

    def centred(self) -> "RowPrior":
        """A penalty on u − mean, narrowed along the mean as far as the fitted rows cluster there.

        The fit's own draws a row with few observations to zero, however far that is from the rest.
        """
        whitened = self.mean @ self.root
        if not (size := norm(whitened)):
            return self
        along = self.root @ (whitened := whitened / size)
        variance = max(1 - (size / norm(along) / self.spread) ** 2, _LEAST_VARIANCE)
        root = self.root + (variance**-0.5 - 1) * np.outer(along, whitened)
        return self._replace(root=root, is_centred=True)


def row_priors(
    tensor: TuckerTensor, penalty: LocalPenalty, weight: float = 1.0
) -> tuple[RowPrior, ...]:
    """Those of a tensor with orthonormal factors, fitted to observations of a typical weight.

    With the G_k fixed, either penalty is a weighted sum of the core's squares, and so a quadratic
    in each row. For weight decay that is `LocalDecay.row_matrix`, written for a row of U_k rather
    than of D_k, so that it exists in a mode of full rank too.
    """
    point, precisions = tensor, np.array(penalty.strength / weight)
    if isinstance(penalty, LocalDecay):
        for _ in range(_SWEEPS):
            point = (penalty := penalty.penalty.at(Frame(point), penalty)).frame.point
        variances = reduce(np.multiply.outer, penalty.variances)
        precisions = precisions * penalty.penalty.curvature / variances
    weighted, priors = np.sqrt(precisions) * point.core, []
    for mode, (factor, turned) in enumerate(zip(tensor.factors, point.factors)):
        root = np.empty((factor.shape[1], 0))
        if penalty.strength:
            root = factor.T @ turned @ triangle_of(unfold(weighted, mode).T).T
        priors.append(RowPrior(root, factor.mean(axis=0), len(factor) ** -0.5))
    return tuple(priors)
