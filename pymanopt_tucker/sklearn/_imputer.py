"""Filling the holes of samples that are arrays."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._containers.holes import known_entries
from .._designs.entries.design import EntryDesign
from .._estimation.estimate import estimate
from .._estimation.extension.extend import extended
from .._estimation.result import expected
from .._interface.calls import scaled_modes
from .._problems.objective import Objective
from .._support.arrays import Array
from ._base import ArrayEstimator, all_or_nothing, has_converged, uninterrupted


class TuckerImputer(OneToOneFeatureMixin, TransformerMixin, ArrayEstimator):
    """Fills the NaNs of samples, seen or new, from a Tucker tensor fitted to the training samples.

    `fit` holds entries out even if none is missing, to learn how much to shrink. `transform` fills
    each sample alone, as `Fit.extend` does, but weight decay shrinks it towards the mean sample.

    Args:
        rank: One integer for all modes; one for each mode of `X`, the samples' first; one for each
            mode of a sample, which leaves the samples' mode unreduced; or `"auto"`.
        ridge: As for `fit`.
        scale: As for `complete`. The samples are mode 0.
        loss: As for `fit`.
        shape: How flat rows fold, in C order. Without it, they form a matrix.
        random_state: Seeds the held-out entries: an integer, a `RandomState` or a `Generator`.

    Attributes:
        tensor_: The training samples' `TuckerTensor`.
        rank_: Its rank.
        held_out_error_: As `Fit.held_out_error`.
        converged_: Whether the fit converged.
        shape_: The shape of one sample.
    """

    def __init__(
        self,
        rank: Any = "auto",
        *,
        ridge: float | str = "auto",
        scale: Any = "auto",
        loss: Any = "squared",
        shape: Any = None,
        random_state: Any = None,
    ) -> None:
        self.rank = rank
        self.ridge = ridge
        self.scale = scale
        self.loss = loss
        self.shape = shape
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @all_or_nothing
    def fit(self, X: Any, y: Any = None) -> "TuckerImputer":
        """Fit a tensor to the samples. `y` is ignored."""
        samples = self._samples(X, reset=True, holes=True).reshape(-1, *self.shape_)
        known, rank = known_entries(samples, None), self.rank
        if not len(known.values):
            raise ValueError("Nothing is observed: all of X is NaN.")
        if np.shape(rank) == (len(self.shape_),):
            rank = (None, *rank)
        design = EntryDesign(known.indices, known.shape)
        objective = Objective.checked(design, known.values, self.loss, None)
        scale = scaled_modes(self.scale, None, samples.ndim, self.ridge, self.loss)
        objective.warn_of_empty_slices()
        found = uninterrupted(estimate(objective, rank, self.ridge, self._seed(), scale=scale))
        self.converged_ = has_converged(found.stop, stacklevel=3)
        self.tensor_, self.rank_ = found.tensor, found.tensor.rank
        if found.decay:
            found = replace(found, priors=(found.priors[0].centred(), *found.priors[1:]))
        self.held_out_error_, self._estimate_ = found.held_out_error, found
        return self

    def transform(self, X: Any) -> Array:
        """A copy of `X`, in its shape, with predictions in place of its NaNs."""
        check_is_fitted(self)
        given = self._samples(X, reset=False, holes=True)
        samples = given.copy().reshape(-1, *self.shape_)
        has_holes = np.isnan(given).reshape(len(given), -1).any(axis=1)
        if has_holes.any():
            holed = samples[has_holes]
            found = extended(self._estimate_, 0, known_entries(holed, None))
            has_converged(found.stop, stacklevel=3)
            predictions = expected(found.loss, found.tensor.to_dense())
            samples[has_holes] = np.where(np.isnan(holed), predictions, holed)
        return samples.reshape(given.shape)
