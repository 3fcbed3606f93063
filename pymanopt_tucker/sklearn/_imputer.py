"""Filling the holes of samples that are arrays."""

from functools import wraps
from math import prod
from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, check_non_negative

from .._designs.entries.design import EntryDesign
from .._estimators.containers.known_entries import known_entries
from .._estimators.estimate import estimate
from .._estimators.extension.extend import extended
from .._estimators.interface.options import scaled_modes, smoothing
from .._estimators.result import expected
from .._estimators.selection.huber import loss_to_estimate
from .._estimators.solvers.profile import ProfiledObjective
from .._support.arrays import Array
from .._support.inputs import float_array
from ._base import ArrayEstimator, all_or_nothing, has_converged, refuses_negatives, uninterrupted


def _tables_only_of_rows(transformer: Any) -> Any:
    """Exempt samples that are matrices or tensors from `set_output`, as no DataFrame holds them.

    They stay an array, so that the next step of a pipeline still sees their shape. scikit-learn
    wraps these two methods when the class is made, and `__wrapped__` is the plain one.
    """

    def by_order_of_samples(method: Any) -> Any:
        @wraps(method)
        def chosen(model: Any, X: Any, *arguments: Any, **options: Any) -> Any:
            are_rows = len(X.shape if hasattr(X, "shape") else np.asarray(X).shape) <= 2
            return (method if are_rows else method.__wrapped__)(model, X, *arguments, **options)

        return chosen

    transformer.transform = by_order_of_samples(transformer.transform)
    transformer.fit_transform = by_order_of_samples(transformer.fit_transform)
    return transformer


@_tables_only_of_rows
class TuckerImputer(OneToOneFeatureMixin, TransformerMixin, ArrayEstimator):
    """Fills the NaNs of samples, seen or new, from a Tucker tensor fitted to the training samples.

    `fit` holds entries out even if none is missing, to learn how much to shrink. `transform` fills
    each sample alone, as `Fit.extend` does, but weight decay shrinks it towards the mean sample.

    Args:
        rank: One integer for all modes; one for each mode of `X`, the samples' first; one for each
            mode of a sample, which leaves the samples' mode unreduced; or `"auto"`.
        ridge: As for `fit`.
        scale: As for `complete`. The samples are mode 0.
        smooth: As for `complete`. `"auto"` takes neither the samples nor flat features.
        loss: As for `fit`.
        max_time: As for `fit`.
        min_value: The least value of a fill: one number, or one for each entry of a sample.
        max_value: The greatest, in the same way. Known values are never clipped.
        shape: How flat rows fold, in C order. Without it, they form a matrix.
        random_state: Seeds the held-out entries: an integer, a `RandomState` or a `Generator`.

    Attributes:
        tensor_: The training samples' `TuckerTensor`.
        rank_: Its rank.
        smooth_: Its modes that were taken as smooth.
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
        smooth: Any = "auto",
        loss: Any = "squared",
        max_time: float | None = None,
        min_value: Any = -np.inf,
        max_value: Any = np.inf,
        shape: Any = None,
        random_state: Any = None,
    ) -> None:
        self.rank = rank
        self.ridge = ridge
        self.scale = scale
        self.smooth = smooth
        self.loss = loss
        self.max_time = max_time
        self.min_value = min_value
        self.max_value = max_value
        self.shape = shape
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = refuses_negatives(self.loss)
        return tags

    @all_or_nothing
    def fit(self, X: Any, y: Any = None) -> "TuckerImputer":
        """Fit a tensor to the samples. `y` is ignored."""
        samples = self._samples(X, reset=True, holes=True).reshape(-1, *self.shape_)
        known, rank = known_entries(samples, None), self.rank
        if not len(known.values):
            raise ValueError("Nothing is observed: all of X is NaN.")
        if refuses_negatives(self.loss):
            check_non_negative(known.values, f"TuckerImputer(loss={self.loss!r})")
        self._limits()  # a mistake in them is reported before the long work
        if np.shape(rank) == (len(self.shape_),):
            rank = (None, *rank)
        design = EntryDesign(known.indices, known.shape)
        objective = ProfiledObjective.checked(
            design, known.values, loss_to_estimate(self.loss), None
        )
        scale = scaled_modes(self.scale, None, samples.ndim, self.ridge, self.loss)
        unordered = (0, 1) if samples.ndim == 2 else (0,)  # flat features are variables
        order = smoothing(self.smooth, None, samples.shape, self.ridge, unordered, scale)
        found = uninterrupted(
            estimate(
                objective,
                rank,
                self.ridge,
                self._seed(),
                scale=scale,
                max_time=self.max_time,
                **order,
            )
        )
        objective.warn_of_empty_slices(skipped=found.smooth)
        self.converged_ = has_converged(found.stop, stacklevel=3)
        self.tensor_, self.rank_, self.smooth_ = found.tensor, found.tensor.rank, found.smooth
        self.held_out_error_, self._estimate_ = found.held_out_error, found
        return self

    def transform(self, X: Any) -> Array:
        """Return a copy of `X`, in its shape, with predictions in place of its NaNs."""
        check_is_fitted(self)
        given = self._samples(X, reset=False, holes=True)
        samples = given.copy().reshape(-1, *self.shape_)
        has_holes = np.isnan(given).reshape(len(given), -1).any(axis=1)
        if has_holes.any():
            holed = samples[has_holes]
            found = extended(self._estimate_, 0, known_entries(holed, None))
            has_converged(found.stop, stacklevel=3)
            predictions = expected(found.loss, found.tensor.to_dense()).clip(*self._limits())
            samples[has_holes] = np.where(np.isnan(holed), predictions, holed)
        return samples.reshape(given.shape)

    def _limits(self) -> tuple[Array, Array]:
        """Return `min_value` and `max_value`, each as a number or in the shape of a sample."""
        lower = self._limit(self.min_value, "min_value", default=-np.inf)
        upper = self._limit(self.max_value, "max_value", default=np.inf)
        if not (lower < upper).all():
            raise ValueError(
                "min_value must be below max_value for every feature, but they are "
                f"{self.min_value!r} and {self.max_value!r}."
            )
        return lower, upper

    def _limit(self, given: Any, name: str, default: float) -> Array:
        limit = float_array(default if given is None else given, name)
        if limit.shape not in ((), self.shape_, (prod(self.shape_),)):
            raise ValueError(
                f"{name} must be one number, or one for each entry of a sample of shape "
                f"{self.shape_}, but has shape {limit.shape}."
            )
        return limit.reshape(self.shape_) if limit.ndim else limit
