"""What the estimators share: samples that are arrays, flat or not, and a seed."""

import warnings
from collections.abc import Callable
from functools import wraps
from math import prod
from typing import Any, TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, validate_data

from .._estimators.result import INTERRUPTED, Estimate, warning_of
from .._problems.losses import as_loss
from .._solver.stopping import Stop
from .._support.arrays import Array, Shape
from .._support.containers import dense_array
from .._support.fields import field_of
from .._support.inputs import FOR_COMPLEX_DATA, as_shape

Method = TypeVar("Method", bound=Callable[..., Any])


def all_or_nothing(fit: Method) -> Method:
    """Make a `fit` method drop the attributes of an earlier fit, and leave none if it fails.

    scikit-learn takes any attribute that ends in an underscore as a sign of a fitted model, so a
    failure halfway would otherwise leave one that predicts from a mix of two fits.
    """

    def forget(model: Any) -> None:
        for name in [name for name in vars(model) if name.endswith("_")]:
            delattr(model, name)

    @wraps(fit)
    def guarded(model: Any, *arguments: Any, **options: Any) -> Any:
        forget(model)
        try:
            return fit(model, *arguments, **options)
        except BaseException:
            forget(model)
            raise

    return cast(Method, guarded)


class ArrayEstimator(BaseEstimator):
    """An estimator whose samples are arrays, given as such or as flat rows that fold by `shape`."""

    shape: Any
    random_state: Any
    shape_: Shape

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _samples(self, X: Any, *, reset: bool, holes: bool = False) -> Array:
        """Return `X` in memory and in double precision, in the shape that it was given.

        With `reset`, as in `fit`, the names of its columns and the shape of a sample are recorded.
        Otherwise they are checked. With `holes`, NaN is allowed, and masked values become NaN.
        """
        validate_data(self, X, reset=reset, skip_check_array=True, ensure_2d=False)  # the names
        if holes and not hasattr(X, "iloc") and np.ma.isMA(X := dense_array(X, "X")):
            X = np.ma.filled(X.astype(field_of(X)), np.nan)
        samples = check_array(
            unmasked(X, "X"),
            dtype=np.float64,
            allow_nd=True,
            ensure_all_finite="allow-nan" if holes else True,
            estimator=self,
            input_name="X",
        )
        if reset:
            self._learn_shape(samples.shape[1:])
        else:
            self._require_shape(samples.shape[1:])
        return samples

    def _learn_shape(self, given: Shape) -> None:
        if not given:
            raise ValueError("X must have shape (n_samples, ...), but is one-dimensional.")
        shape = tuple(given) if self.shape is None else as_shape(self.shape)
        if given not in (shape, (prod(shape),)):
            raise ValueError(
                f"With shape={shape}, a sample must have that shape or {prod(shape)} features, "
                f"but those of X have shape {given}."
            )
        self.shape_, self.n_features_in_ = shape, prod(shape)

    def _require_shape(self, given: Shape) -> None:
        is_flat = given == (self.n_features_in_,)
        has_scalars = self.n_features_in_ > prod(self.shape_)  # which only a flat row can hold
        if not (is_flat or (given == self.shape_ and not has_scalars)):
            raise ValueError(
                f"X has {prod(given)} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input, for samples of shape {self.shape_}. "
                f"The samples of X have shape {given}."
            )

    def _seed(self) -> int:
        """Draw one seed for a whole `fit`, so that its models are judged on the same splits."""
        if isinstance(self.random_state, np.random.RandomState):
            return int(self.random_state.randint(2**31 - 1))
        try:
            return int(np.random.default_rng(self.random_state).integers(2**31 - 1))
        except (TypeError, ValueError):
            raise ValueError(
                "random_state must be None, a non-negative integer, a RandomState or a Generator, "
                f"but is {self.random_state!r}."
            ) from None


def uninterrupted(estimate: Estimate) -> Estimate:
    """Return the estimate, but raise Ctrl-C again: an estimator is fitted wholly or not at all."""
    if estimate.stop is INTERRUPTED:
        raise KeyboardInterrupt
    return estimate


def has_converged(stop: Stop, stacklevel: int) -> bool:
    """Return whether a run converged, and issue scikit-learn's warning if it did not.

    `stacklevel` counts from the caller, as if it had called `warnings.warn` itself.
    """
    if not stop.converged:
        warnings.warn(warning_of(stop), ConvergenceWarning, stacklevel=stacklevel + 1)
    return stop.converged


def refuses_negatives(loss: Any) -> bool:
    """Return whether the parameter `loss` takes no negative observation, for an estimator's tags.

    Tags are read before the parameters are checked, so a wrong one is left for `fit` to report.
    """
    try:
        return as_loss(loss).bounds[0] >= 0
    except (TypeError, ValueError):
        return False


def unmasked(data: Any, name: str) -> Any:
    """Return data for scikit-learn, but refuse masked values, as it would use what they hide."""
    if data is None or hasattr(data, "iloc"):  # it has its own ways with pandas' dtypes
        return data
    array = dense_array(data, name)
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked values. Fill them in, or leave those samples out.")
    if np.iscomplexobj(array):  # the first words are those that scikit-learn's checks expect
        raise ValueError(f"Complex data not supported in {name}. {FOR_COMPLEX_DATA}")
    return np.asarray(array)
