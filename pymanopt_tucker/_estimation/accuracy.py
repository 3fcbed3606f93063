"""How well a tensor reproduces the observations that it was fitted to."""

from typing import NamedTuple

import numpy as np

from .._problems.measured import MeasuredModel
from .._problems.tensor_svd import squared_distance
from .._support.arrays import Array, norm
from .._support.threads import even_slices, parallel_sum
from .._tensors.tucker import TuckerTensor

_CANCELLED = 1e-5  # a difference of sums of squares, relative to them, that has too few digits
_ROUNDING = 1e-12  # of a norm
_ENTRIES_PER_CHUNK, _LARGE = 2**18, 2**22


class Accuracy(NamedTuple):
    """Three norms: of the residuals, of the observations, and of those less their mean."""

    residual: float
    size: float
    deviation: float

    @classmethod
    def of(cls, predicted: Array, observed: Array, weights: Array | None = None) -> "Accuracy":
        if not len(observed):
            return cls(np.nan, np.nan, np.nan)
        shares = None if weights is None else weights / weights.max()
        roots, mean = 1 if shares is None else np.sqrt(shares), np.average(observed, weights=shares)
        return cls(*(norm(roots * (observed - other)) for other in (predicted, 0, mean)))

    @classmethod
    def of_full_array(
        cls, tensor: TuckerTensor, array: Array, size: float, before: MeasuredModel | None
    ) -> "Accuracy":
        """For orthonormal factors, an array of norm `size`, and the model before the last step."""
        chunks = even_slices(len(array), array.size // _ENTRIES_PER_CHUNK)
        total = float(parallel_sum(lambda rows: array[rows].sum(), chunks))
        mean = total / array.size
        if (variation := size**2 - total * mean) <= _CANCELLED * size**2:
            variation = parallel_sum(lambda rows: norm(array[rows] - mean) ** 2, chunks)
        # To read a large array again would add a quarter to the time, for the sixth digit.
        if before and array.size > _LARGE and not before.penalty.strength:
            misfit = 2 * before.misfit
            if tensor.distance(before.frame.point) ** 2 <= _CANCELLED * misfit:
                return cls(misfit**0.5, size, variation**0.5)
        return cls(squared_distance(tensor, array) ** 0.5, size, variation**0.5)

    def among_zeros(self, total: float, count: int) -> "Accuracy":
        """The same for `count` entries with this sum, of which the further ones are exact zeros."""
        variation = self.size**2 - total * (total / count)
        return self._replace(deviation=max(self.deviation, max(variation, 0) ** 0.5))

    @property
    def error(self) -> float:
        """The relative error. Where every observation is zero, it is the absolute one."""
        return self.residual / (self.size or 1)

    @property
    def explained_variance(self) -> float:
        """Constant data has no variance: as in scikit-learn, it is explained wholly or not."""
        if self.deviation <= _ROUNDING * self.size:
            return float(self.residual <= _ROUNDING * self.size)
        return 1 - (ratio := self.residual / self.deviation) * ratio
