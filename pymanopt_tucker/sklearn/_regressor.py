"""Regression on arrays."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from .._estimators.estimate import is_auto
from .._estimators.interface.intervals import Intervals
from .._estimators.selection.huber import loss_to_estimate
from .._support.arrays import Array
from .._support.inputs import finite_array, require_shape
from .._tensors.ranks import as_rank
from .._tensors.tucker import TuckerTensor
from ._base import all_or_nothing, refuses_negatives, unmasked
from ._linear import LinearModel


class TuckerRegressor(RegressorMixin, LinearModel):
    """Linear regression on arrays, with coefficients of low Tucker rank.

    `X` has shape `(n, *shape)` or `(n, prod(shape))`, and may be a DataFrame, a memory map, an
    HDF5 dataset, a Zarr array or a Dask array. `y` may hold an array for each sample, each entry
    of which has an intercept. Intercepts are not penalized.

    Args:
        rank: One integer per mode of `coef_`, one for all, or `"auto"` to choose by held-out loss.
        ridge: The weight of ½‖coef‖² beside the sum of the losses, or `"auto"`.
        loss: As for `fit`. With `"poisson"` or `"logistic"`, `predict` gives the mean response.
        smooth: The ordered modes of `coef_`, as for `fit`. `"auto"` never takes flat features.
        max_time: As for `fit`.
        shape: How flat rows fold, in C order. Without it, they get plain ridge regression.
        n_scalars: How many last columns of flat rows are scalar covariates, with no penalty.
        random_state: Seeds the held-out splits: an integer, a `RandomState` or a `Generator`.

    Attributes:
        coef_: The coefficients, of shape `y.shape[1:] + shape_`.
        intercept_: The intercept, or an array of them in the shape of a response.
        scalar_coef_: The scalars' coefficients, of shape `y.shape[1:] + (n_scalars,)`.
        tensor_: The coefficients as a `TuckerTensor`.
        rank_: The rank that was used.
        ridge_: The ridge that was used.
        smooth_: The modes of `coef_` that were taken as smooth.
        held_out_error_: As `Fit.held_out_error`.
        converged_: Whether the fit converged.
        shape_: The shape of one sample.
    """

    def __init__(
        self,
        rank: Any = "auto",
        *,
        ridge: float | str = "auto",
        loss: Any = "squared",
        smooth: Any = "auto",
        max_time: float | None = None,
        shape: Any = None,
        n_scalars: int = 0,
        random_state: Any = None,
    ) -> None:
        super().__init__(
            rank,
            ridge=ridge,
            smooth=smooth,
            max_time=max_time,
            shape=shape,
            n_scalars=n_scalars,
            random_state=random_state,
        )
        self.loss = loss

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = refuses_negatives(self.loss)
        return tags

    @all_or_nothing
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "TuckerRegressor":
        """Estimate the coefficients. An integer weight counts as that many copies of a sample."""
        loss = loss_to_estimate(self.loss)
        samples = self._training_data(X, y, sample_weight, arrays=True)
        samples = samples._replace(y=finite_array(samples.y, "y"))
        loss.require_domain(samples.y.ravel())
        response = samples.y.shape[1:]
        shape, order = self._tensor_shape(response), len(response)
        objective, mean = self._objective(samples, loss, shape[order:])
        # The design has the responses' modes last, and scikit-learn has them first.
        rank = self.rank if is_auto(self.rank) else np.roll(as_rank(self.rank, shape), -order)
        modes = np.roll(range(len(shape)), order).tolist()
        fit = self._estimate(objective, rank, samples.seed, modes, response)
        self.smooth_ = tuple(sorted(modes.index(mode) for mode in fit.smooth))
        core, *factors = fit.tensor
        tensor = TuckerTensor(core.transpose(modes), *(factors[mode] for mode in modes))
        coef = tensor.to_dense().reshape(response + self.shape_)
        assert fit.coefficients is not None  # there is always an intercept
        self._adopt(coef, fit.coefficients, mean, fit.stop)
        self.intercept_ = self.intercept_ if response else float(self.intercept_)
        self.tensor_, self.rank_, self.ridge_ = tensor, tensor.rank, fit.ridge
        self.held_out_error_ = fit.held_out_error
        self._inverse_link = None if loss.has_units or loss.is_own else loss.expected
        self._found = fit
        return self

    def predict(self, X: Any) -> Array:
        """The expected response of each sample."""
        scores = self._scores(X)
        return scores if self._inverse_link is None else self._inverse_link(scores)

    def predict_interval(self, X: Any, level: float = 0.9) -> tuple[Array, Array]:
        """Bounds `(lower, upper)` within which the share `level` of new responses should lie.

        They come from the residuals that `fit` held out, so `rank` or `ridge` must be `"auto"`.
        """
        predictions = self.predict(X)
        return Intervals(self._found, level).of_samples(predictions)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination R², averaged over the entries of a response."""
        y, predicted = unmasked(y, "y"), self.predict(X)
        if predicted.ndim > 2:
            y = require_shape(finite_array(y, "y"), predicted.shape, "y")
            y, predicted = y.reshape(len(y), -1), predicted.reshape(len(y), -1)
        return r2_score(y, predicted, sample_weight=unmasked(sample_weight, "sample_weight"))
