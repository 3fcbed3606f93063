"""What the regressor and the classifier share: scores that are linear in a sample."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from .._designs.dense.design import DenseDesign, as_rows, kept_elsewhere
from .._designs.dense.rows import Rows
from .._designs.response.design import TensorResponseDesign
from .._estimators.estimate import estimate, is_auto
from .._estimators.interface.options import smoothing
from .._estimators.result import Estimate
from .._estimators.solvers.covariates import Covariates
from .._estimators.solvers.profile import ProfiledObjective
from .._problems.objective import require_weights
from .._solver.stopping import Stop
from .._support.arrays import Array, Shape
from .._support.inputs import as_shape, finite_array, non_negative, whole_numbers
from .._tensors.ranks import as_rank
from ._base import ArrayEstimator, has_converged, uninterrupted, unmasked
from ._folding import folded


class Samples(NamedTuple):
    """Training data. `X` is as it was given, and none of it may have been read yet."""

    X: Any
    y: Array
    weights: Array | None
    seed: int


class LinearModel(ArrayEstimator):
    """Scores ⟨coef, x⟩ + ⟨scalar_coef, z⟩ + intercept, with `coef` of low Tucker rank."""

    coef_: Array
    intercept_: Any

    def __init__(
        self,
        rank: Any = "auto",
        *,
        ridge: float | str = "auto",
        smooth: Any = "auto",
        max_time: float | None = None,
        shape: Any = None,
        n_scalars: int = 0,
        random_state: Any = None,
    ) -> None:
        self.rank = rank
        self.ridge = ridge
        self.smooth = smooth
        self.max_time = max_time
        self.shape = shape
        self.n_scalars = n_scalars
        self.random_state = random_state

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _training_data(self, X: Any, y: Any, sample_weight: Any, *, arrays: bool) -> Samples:
        """Check the arguments of `fit` and the options, and record the shape of a sample.

        The values of `X` are not read here, since they may lie on a disk or a cluster. With
        `arrays`, each sample's target may be an array, and otherwise it is one value.
        """
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        X = self._covariates(X, reset=True)
        self._learn_shape(self._without_scalars(tuple(X.shape[1:])))
        self.n_features_in_ += self.n_scalars
        y = check_array(
            unmasked(y, "y"), ensure_2d=False, allow_nd=True, dtype=None, input_name="y"
        )
        if not arrays or y.shape[1:] in ((), (1,)):
            y = column_or_1d(y, warn=True)
        self._check_options(y.shape[1:])
        seed = self._seed()
        count = X.shape[0]
        if np.isscalar(sample_weight):
            sample_weight = np.full(count, sample_weight)
        weights = None if sample_weight is None else finite_array(sample_weight, "sample_weight")
        for name, values, each in (("y", y, y.shape[1:]), ("sample_weight", weights, ())):
            if values is not None and values.shape not in ((count, *each), (count, 1)):
                raise ValueError(
                    f"X has {count} samples, so {name} must have shape {(count, *each)}, but has "
                    f"shape {values.shape}."
                )
        if weights is not None:
            weights = weights.ravel()
            require_weights(weights)
        return Samples(X, y, weights, seed)

    def _covariates(self, X: Any, *, reset: bool) -> Any:
        validate_data(self, X, reset=reset, skip_check_array=True, ensure_2d=False)  # the names
        if (stored := kept_elsewhere(X)) is not None:
            return stored
        X = unmasked(X, "X")
        # The design looks for what is not finite, without a temporary of the covariates' size.
        return check_array(
            X, allow_nd=True, ensure_all_finite=False, estimator=self, input_name="X"
        )

    def _without_scalars(self, given: Shape) -> Shape:
        count = self.n_scalars
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 0:
            raise ValueError(f"n_scalars must be a non-negative integer, but is {count!r}.")
        if not count:
            return given
        size = None if self.shape is None else prod(as_shape(self.shape))
        if len(given) != 1 or given[0] <= count or size not in (None, given[0] - count):
            raise ValueError(
                f"With n_scalars={count}, X must have flat rows: the {size or 'other'} features "
                f"of a sample and then {count} scalars. Its samples have shape {given}."
            )
        return (given[0] - count,)

    def _scalars(self, X: Any) -> Array:
        if not self.n_scalars:
            return np.empty((X.shape[0], 0))
        return finite_array(X[:, X.shape[1] - self.n_scalars :], "The scalar columns of X")

    def _tensor_shape(self, response: Shape = ()) -> Shape:
        """Return the shape of the coefficients' tensor, in which a vector has one column."""
        shape = (*response, *self.shape_)
        return shape if len(shape) > 1 else (*shape, 1)

    def _check_options(self, response: Shape) -> None:
        if not is_auto(self.ridge):
            non_negative(self.ridge, "ridge", alternative="auto")
        smoothing(self.smooth, None, self._tensor_shape(response), self.ridge)
        if is_auto(self.rank):
            return
        if isinstance(self.rank, str):
            raise ValueError(f"rank must be 'auto' or hold integers, but is {self.rank!r}.")
        numbers = [each for each in np.array(self.rank, object).flat if each is not None]
        if len(response + self.shape_) == 1 and whole_numbers(numbers, "rank") > (1, 1):
            raise ValueError(
                f"rank={self.rank!r} needs samples that are matrices or tensors, but those of X "
                f"are {self.shape_[0]} flat features. Say how they fold with shape=(...)."
            )
        as_rank(self.rank, self._tensor_shape(response))

    def _objective(
        self, samples: Samples, loss: Any, shape: Shape
    ) -> tuple[ProfiledObjective, Array]:
        """Return the cost on the centred samples, folded to this shape, and their mean."""
        X, y, weights, _ = samples
        count, features = len(y), self.n_features_in_
        columns = np.column_stack([np.ones(count), self._scalars(X)])
        names = ["the intercept", *(f"column {at} of X" for at in range(prod(shape), features))]
        shares = np.ones(count) if weights is None else weights
        covariates = Covariates.of(columns, names, shares, prod(y.shape[1:]))
        rows, mean = _centred(as_rows(folded(X, shape), least_modes=1), shares)
        design = TensorResponseDesign(rows, y.shape[1:]) if y.ndim > 1 else DenseDesign(rows)
        return replace(
            ProfiledObjective.checked(design, y, loss, weights), covariates=covariates
        ), mean

    def _estimate(
        self,
        objective: ProfiledObjective,
        rank: Any,
        seed: int,
        modes: Sequence[int],
        response: Shape = (),
        class_rank: Shape | None = None,
    ) -> Estimate:
        """Run the estimator. `modes` has the design's mode for each that the user counts.

        The only mode of a response, or of a sample, is taken to list variables with no order.
        """
        flat = [0] if len(response) == 1 else []
        flat += [len(response)] if len(self.shape_) == 1 else []
        order = smoothing(self.smooth, None, self._tensor_shape(response), self.ridge, tuple(flat))
        found = estimate(
            objective,
            rank,
            self.ridge,
            seed,
            smooth=order["smooth"] and tuple(sorted(modes[mode] for mode in order["smooth"])),
            places={modes[mode]: places for mode, places in order["places"].items()},
            class_rank=class_rank,
            max_time=self.max_time,
        )
        return uninterrupted(found)

    def _adopt(self, coef: Array, coefficients: Array, mean: Array, stop: Stop) -> None:
        """Set the fitted attributes, with the intercept moved back to the uncentred samples.

        `coefficients` has a row for the intercept, and then one for each scalar.
        """
        self.converged_ = has_converged(stop, stacklevel=4)
        response = coef.shape[: coef.ndim - len(self.shape_)]
        coefficients = coefficients.reshape(-1, *response)
        self.intercept_ = coefficients[0] - coef.reshape(*response, -1) @ mean.ravel()
        self.coef_, self.scalar_coef_ = coef, np.moveaxis(coefficients[1:], 0, -1)

    def _scores(self, X: Any) -> Array:
        """Return the linear score of each sample, as an array in the shape of `intercept_`."""
        check_is_fitted(self)
        X = self._covariates(X, reset=False)
        self._require_shape(tuple(X.shape[1:]))
        width = np.size(self.intercept_)
        design = TensorResponseDesign(folded(X, self.shape_), width)
        scores = design.forward(self.coef_.reshape(width, -1).T.reshape(design.shape))
        scores = scores.reshape(-1, width)
        if self.n_scalars:
            scores = scores + self._scalars(X) @ self.scalar_coef_.reshape(width, -1).T
        return scores.reshape(-1, *np.shape(self.intercept_)) + self.intercept_


def _centred(rows: Rows, weights: Array) -> tuple[Rows, Array]:
    """Return the centred rows and their mean, which would swamp the start and the ridge's scale."""
    shares = weights / weights.sum()
    mean = rows.transposed_times(shares).reshape(rows.shape[1:])
    if not np.isfinite(mean).all():  # it would spoil every row, so let the design name the bad one
        return rows, mean
    # A second pass makes a constant feature exactly zero. Otherwise its rounding would be fitted.
    mean = mean + rows.minus(mean).transposed_times(shares).reshape(mean.shape)
    return rows.minus(mean), mean
