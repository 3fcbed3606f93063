"""Multilinear principal component analysis (Lu, Plataniotis and Venetsanopoulos, 2008).

The centred samples are stacked along a first mode, which is not reduced, and this array is
decomposed by least squares. The factors of the other modes are the components.
"""

from math import prod
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from .._designs.identity import IdentityDesign
from .._estimators.estimate import estimate, is_auto, with_outliers_replaced
from .._estimators.solvers.profile import ProfiledObjective
from .._support.arrays import Array, Shape, norm
from .._support.inputs import whole_numbers
from .._tensors.algebra import generic_array, mode_product, unfold
from .._tensors.lapack import left_svd, qr
from .._tensors.ranks import feasible_rank
from ._base import ArrayEstimator, all_or_nothing, has_converged, uninterrupted, unmasked


class TuckerPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ArrayEstimator):
    """Centres samples that are arrays, and projects each of their modes on a few components.

    The components minimize the squared error of `inverse_transform` on the training samples. For
    samples that are vectors this is PCA.

    Args:
        rank: One integer for each mode of a sample, or `None` to keep it whole; one for all; or
            `"auto"`, for the components that stand out from the noise.
        shape: How flat rows fold, in C order.
        random_state: Seeds the start on large data: an integer, a `RandomState` or a `Generator`.

    Attributes:
        mean_: The mean sample.
        factors_: For each mode, its orthonormal components as columns, strongest first.
        rank_: The number of components in each mode.
        explained_variance_: The variance of each feature of `transform`.
        explained_variance_ratio_: The same, as a share of the samples' total variance.
        converged_: Whether the fit converged.
        shape_: The shape of one sample.
    """

    def __init__(self, rank: Any = "auto", *, shape: Any = None, random_state: Any = None) -> None:
        self.rank = rank
        self.shape = shape
        self.random_state = random_state

    @all_or_nothing
    def fit(self, X: Any, y: Any = None) -> "TuckerPCA":
        """Find the mean and the components. `y` is ignored."""
        given = self._samples(X, reset=True)
        samples, rank = given.reshape(-1, *self.shape_), self._wanted_rank()
        if not rank:  # here, as gross outliers would also spoil the mean
            raw = ProfiledObjective.checked(IdentityDesign(samples.shape), samples, "squared", None)
            repaired = with_outliers_replaced(raw, np.random.default_rng(self._seed()))
            samples = repaired.reshape(samples.shape)
        self.mean_ = samples.mean(axis=0)
        centred, shape = samples - self.mean_, samples.shape
        objective = ProfiledObjective.checked(IdentityDesign(shape), centred, "squared", None)
        whole = feasible_rank((len(samples), *rank), shape) if rank else "auto"
        found = uninterrupted(estimate(objective, whole, 0.0, self._seed()))
        self.converged_ = has_converged(found.stop, stacklevel=3)
        core, _, *factors = found.tensor
        self.rank_ = rank or core.shape[1:]
        self.factors_ = [
            _components(factor, unfold(core, mode), width)
            for mode, (factor, width) in enumerate(zip(factors, self.rank_), 1)
        ]
        size = norm(centred) or 1
        self.explained_variance_ratio_ = np.sum((self._features(centred) / size) ** 2, axis=0)
        self.explained_variance_ = self.explained_variance_ratio_ * size**2 / max(len(given) - 1, 1)
        self._given_shape_ = given.shape[1:]
        return self

    def transform(self, X: Any) -> Array:
        """Return each sample's core as a flat row, in C order."""
        check_is_fitted(self)
        return self._features(self._samples(X, reset=False).reshape(-1, *self.shape_) - self.mean_)

    def inverse_transform(self, X: Any) -> Array:
        """Return the samples that these features stand for, in the shape that `fit` was given."""
        check_is_fitted(self)
        features = check_array(unmasked(X, "X"), dtype=np.float64)
        if features.shape[1] != self._n_features_out:
            raise ValueError(
                f"X has {features.shape[1]} features, but the rank {self.rank_} makes "
                f"{self._n_features_out}."
            )
        samples = features.reshape(-1, *self.rank_)
        for mode, factor in enumerate(self.factors_, 1):
            samples = mode_product(samples, factor, mode)
        return (samples + self.mean_).reshape(-1, *self._given_shape_)

    @property
    def _n_features_out(self) -> int:
        return prod(self.rank_)

    def _features(self, centred: Array) -> Array:
        for mode, factor in enumerate(self.factors_, 1):
            centred = mode_product(centred, factor.T, mode)
        return centred.reshape(len(centred), -1)

    def _wanted_rank(self) -> Shape | None:
        """Return the rank of each mode of a sample, or `None` if it is to be chosen."""
        rank, shape = self.rank, self.shape_
        if is_auto(rank):
            return None
        if isinstance(rank, str):
            raise ValueError(f"rank must be 'auto' or hold integers, but is {rank!r}.")
        ranks = list(rank) if np.iterable(rank) else [rank] * len(shape)
        if len(ranks) == len(shape):
            wanted = whole_numbers([p if r is None else r for r, p in zip(ranks, shape)], "rank")
            if all(1 <= r <= p for r, p in zip(wanted, shape)):
                return wanted
        raise ValueError(
            f"rank must be between 1 and the size of each mode of a sample, but is {rank!r} for "
            f"samples of shape {shape} (n_features={prod(shape)}). Flat rows fold by shape=(...)."
        )


def _components(factor: Array, unfolded: Array, width: int) -> Array:
    """Return one mode's `width` components, from its factor and the core's unfolding.

    They are ordered by falling variance, and the largest entry of each is positive, so that the
    result is unique. Too few samples determine fewer than `width`, and the rest are then arbitrary
    orthonormal directions.
    """
    factor = factor @ left_svd(unfolded)[0]
    if factor.shape[1] < width:
        factor = qr(np.hstack([factor, generic_array((len(factor), width - factor.shape[1]))]))[0]
    return factor * np.sign(factor[abs(factor).argmax(axis=0), np.arange(width)])
