"""Where an array's readings lie, and so how much they can say about a hole."""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array


class Readings(NamedTuple):
    """The entries that a fit has seen, without their values.

    Attributes:
        mask: Whether each entry was observed.
        places: For each smooth mode, the place of each of its slices on a regular grid.
    """

    mask: Array
    places: dict[int, Array]

    def features(self, indices: Array) -> Array:
        """What surrounds some entries, with a row for each feature and a column for each entry.

        If any mode is smooth, the first feature is the logarithm of the distance to a reading.
        The others are those of the number of readings in the entry's fibre along each mode, which
        tell a missing day from a missing value.
        """
        mask, at = self.mask, tuple(indices)
        counts = (np.sum(mask, axis=mode, keepdims=True) for mode in range(mask.ndim))
        features = [np.broadcast_to(np.log1p(count), mask.shape)[at] for count in counts]
        if self.places:
            features.insert(0, np.log(np.maximum(self._distances()[at], 1)))
        return np.array(features)

    def features_in_folds(self, indices: Array, folds: Array) -> Array:
        """The same for held-out entries, each among the readings that its own fold kept."""
        features = np.empty((len(indices) + bool(self.places), len(folds)))
        for fold in np.unique(folds):
            held, mask = indices[:, folds == fold], self.mask.copy()
            mask[tuple(held)] = False
            features[:, folds == fold] = Readings(mask, self.places).features(held)
        return features

    def _distances(self) -> Array:
        """For every entry, the number of steps along the smooth modes to the nearest reading.

        This taxicab distance separates into one pass in each direction of each mode (Rosenfeld and
        Pfaltz, JACM 1966). Where no reading can be reached, it is the sum of the modes' lengths.
        """
        farthest = sum(np.ptp(places) + 1 for places in self.places.values())
        distances = np.where(self.mask, np.float32(0), np.float32(farthest))
        for mode, places in self.places.items():
            order = np.argsort(places)
            steps = places[order].astype(np.float32)
            fibres = np.moveaxis(distances, mode, -1)  # a view, through which the result is stored
            known = fibres[..., order]
            forward = np.minimum.accumulate(known - steps, axis=-1) + steps
            backward = np.minimum.accumulate((known + steps)[..., ::-1], axis=-1)[..., ::-1] - steps
            fibres[..., order] = np.minimum(forward, backward)
        return distances.astype(float)
