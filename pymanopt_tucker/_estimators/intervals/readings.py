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
        """What the fibres through some entries hold, with a row per mode and a column per entry.

        Along a smooth mode the feature is the logarithm of the distance to the nearest reading.
        Along any other it is that of the number of readings, which tells a missing day from a
        missing value.
        """
        features = np.empty(indices.shape)
        for mode in range(self.mask.ndim):
            if mode in self.places:
                values = np.maximum(self._distances(mode), 1)
            else:
                values = 1 + np.count_nonzero(self.mask, axis=mode, keepdims=True)
            features[mode] = np.broadcast_to(values, self.mask.shape)[tuple(indices)]
        return np.log(features)

    def features_in_folds(self, indices: Array, folds: Array) -> Array:
        """The same for held-out entries, each among the readings that its own fold kept."""
        features = np.empty(indices.shape)
        for fold in np.unique(folds):
            held, mask = indices[:, folds == fold], self.mask.copy()
            mask[tuple(held)] = False
            features[:, folds == fold] = Readings(mask, self.places).features(held)
        return features

    def _distances(self, mode: int) -> Array:
        """For every entry, the distance along a smooth mode to the nearest reading.

        In a fibre with no reading it is the length of the mode.
        """
        order = np.argsort(self.places[mode])
        places = self.places[mode][order].astype(np.float32)
        is_read = np.moveaxis(self.mask, mode, -1)[..., order]
        before = np.maximum.accumulate(np.where(is_read, places, -np.inf), axis=-1)
        after = np.minimum.accumulate(np.where(is_read, places, np.inf)[..., ::-1], axis=-1)
        distances = np.minimum(places - before, after[..., ::-1] - places)
        return np.moveaxis(distances.clip(max=np.ptp(places) + 1)[..., order.argsort()], -1, mode)
