"""The loss of a classifier with more than two classes."""

import numpy as np

from ..._problems.losses import SEPARABLE, Loss
from ..._solver.stopping import Stop
from ..._support.arrays import Array

# Two classes count as confused if samples of one give this much probability to the other.
_CONFUSED = 1e-6


class SoftmaxLoss(Loss):
    """−y·log softmax(p), for samples of one prediction and one indicator per class."""

    bounds = (0.0, 1.0)

    def __init__(self, count: int) -> None:
        self._count = count

    def value(self, predicted: Array, observed: Array) -> Array:
        return -observed * self._logs(predicted)

    def slope(self, predicted: Array, observed: Array) -> Array:
        return self.expected(predicted) - observed

    def curvature(self, predicted: Array, observed: Array) -> Array:
        logs = self._logs(predicted)
        return -np.exp(logs) * np.expm1(logs)

    def coupling(self, predicted: Array) -> Array:
        return self.expected(predicted).reshape(-1, self._count)

    def expected(self, predicted: Array) -> Array:
        return np.exp(self._logs(predicted)).reshape(predicted.shape)

    def classes(self, values: Array) -> Array:
        return values.reshape(-1, self._count).argmax(axis=1)

    def dispersion(self) -> float:
        return 1.0

    def no_minimum(self, predicted: Array, observed: Array) -> Stop | None:
        return SEPARABLE if self._separates(predicted, observed) else None

    def _separates(self, predicted: Array, observed: Array) -> bool:
        """Whether all classes are told apart, or some are told from the rest for certain."""
        from scipy.sparse.csgraph import connected_components

        rows = predicted.reshape(-1, self._count)
        if np.array_equal((rows == rows.max(axis=1, keepdims=True)).ravel(), observed):
            return True
        confusions = observed.reshape(rows.shape).T @ self.coupling(predicted) > _CONFUSED
        return connected_components(confusions, return_labels=False) > 1

    def start_values(self, observed: Array) -> Array:
        return self._count * observed - 1  # one Newton step from zero

    def _logs(self, predicted: Array) -> Array:
        """The logarithms of the probabilities, as one vector."""
        columns = predicted.reshape(-1, self._count).T.copy()  # NumPy is slow along a short axis
        columns -= columns.max(axis=0)
        return (columns - np.log(np.exp(columns).sum(axis=0))).T.ravel()
