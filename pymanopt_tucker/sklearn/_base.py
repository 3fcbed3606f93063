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

from .._estimation.result import INTERRUPTED, Estimate, warning_of
from .._solver.stopping import Stop
from .._support.arrays import Array, Shape
from .._support.containers import dense_array
from .._support.inputs import as_shape

Method = TypeVar("Method", bound=Callable[..., Any])


def all_or_nothing(fit: Method) -> Method:
    """A `fit` that leaves no attribute of an earlier model, and none at all if it fails."""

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
    """An estimator with the parameters `shape` and `random_state`."""

    shape: Any
    random_state: Any
    shape_: Shape

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _samples(self, X: Any, *, reset: bool, holes: bool = False) -> Array:
        """`X` in memory and in double precision, in the shape that it was given."""
        validate_data(self, X, reset=reset, skip_check_array=True, ensure_2d=False)  # the names
        if holes and not hasattr(X, "iloc") and np.ma.isMA(X := dense_array(X, "X")):
            X = np.ma.filled(X.astype(float), np.nan)
        samples = check_array(
            unmasked(X, "X"),
            dtype=np.float64,
            allow_nd=True,
            ensure_all_finite="allow-nan" if holes else True,
            estimator=self,
            input_name="X",
        )
        (self._learn_shape if reset else self._require_shape)(samples.shape[1:])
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
        flat = (self.n_features_in_,)  # which may end in scalars
        if given not in (flat, self.shape_ if flat == (prod(self.shape_),) else flat):
            raise ValueError(
                f"X has {prod(given)} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input, for samples of shape {self.shape_}. "
                f"The samples of X have shape {given}."
            )

    def _seed(self) -> int:
        """One seed for a whole `fit`, so that its models are judged on the same splits."""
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
    """An estimator is fitted wholly or not at all, so Ctrl-C is passed on."""
    if estimate.stop is INTERRUPTED:
        raise KeyboardInterrupt
    return estimate


def has_converged(stop: Stop, stacklevel: int) -> bool:
    """It warns if not, at the caller's `stacklevel`."""
    if not stop.converged:
        warnings.warn(warning_of(stop), ConvergenceWarning, stacklevel=stacklevel + 1)
    return stop.converged


def unmasked(data: Any, name: str) -> Any:
    """Data for scikit-learn, which drops a mask and would use whatever lies under it."""
    if data is None or hasattr(data, "iloc"):  # it has its own ways with pandas' dtypes
        return data
    array = dense_array(data, name)
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked values. Fill them in, or leave those samples out.")
    return np.asarray(array)
