"""How well a tensor reproduces the observations that it was fitted to."""

from typing import NamedTuple

import numpy as np

from .._problems.measured import MeasuredModel
from .._problems.tensor_svd import CANCELLED, ENTRIES_PER_CHUNK, squared_distance
from .._support.arrays import Array, norm
from .._support.threads import even_slices, parallel_sum
from .._tensors.tucker import TuckerTensor

_ROUNDING = 1e-12  # of a norm
_LARGE = 2**22  # entries, from which one more reading of an array is worth avoiding


class Accuracy(NamedTuple):
    """The three norms from which a fit's `error` and `explained_variance` follow.

    Attributes:
        residual: That of the residuals.
        size: That of the observations.
        deviation: That of the observations less their mean.
    """

    residual: float
    size: float
    deviation: float

    @classmethod
    def of(cls, predicted: Array, observed: Array, weights: Array | None = None) -> "Accuracy":
        """The weighted norms for some predictions. With no observations they are NaN."""
        if not len(observed):
            return cls(np.nan, np.nan, np.nan)
        shares = None if weights is None else weights / weights.max()
        roots = 1 if shares is None else np.sqrt(shares)
        mean = np.average(observed, weights=shares)
        return cls(*(norm(roots * (observed - other)) for other in (predicted, 0, mean)))

    @classmethod
    def of_full_array(
        cls, tensor: TuckerTensor, array: Array, size: float, nearby: MeasuredModel | None
    ) -> "Accuracy":
        """The norms for a full array, with no temporary of its size.

        Args:
            tensor: The estimate.
            array: The observations.
            size: Their norm.
            nearby: A model of this array whose cost is known, at a point close to the estimate.
                On a large array its misfit stands in, if it is right to five digits.
        """
        chunks = even_slices(len(array), array.size // ENTRIES_PER_CHUNK)
        total = parallel_sum(lambda rows: array[rows].sum(), chunks).item()
        mean = total / array.size
        variation = size**2 - abs(total) * abs(mean)
        if variation <= CANCELLED * size**2:
            variation = parallel_sum(lambda rows: norm(array[rows] - mean) ** 2, chunks)
        if nearby and array.size > _LARGE and not nearby.penalty.strength:
            squares = 2 * nearby.misfit
            if tensor.distance(nearby.frame.point) ** 2 <= CANCELLED * squares:
                return cls(squares**0.5, size, variation**0.5)
        return cls(squared_distance(tensor, array) ** 0.5, size, variation**0.5)

    @classmethod
    def of_sparse_array(cls, residual: float, stored: Array, count: int) -> "Accuracy":
        """The norms for an array of `count` entries, which are zero but for the `stored` values."""
        size, total = norm(stored), float(stored.sum())
        variation = size**2 - total * (total / count)
        return cls(residual, size, max(variation, 0) ** 0.5)

    @property
    def error(self) -> float:
        """The relative error. Where every observation is zero, it is the absolute one."""
        return self.residual / (self.size or 1)

    @property
    def explained_variance(self) -> float:
        """The share of the variance that is explained.

        Constant data has none. As in scikit-learn, it is then explained wholly or not at all.
        """
        if self.deviation <= _ROUNDING * self.size:
            return float(self.residual <= _ROUNDING * self.size)
        ratio = self.residual / self.deviation
        return 1 - ratio * ratio
