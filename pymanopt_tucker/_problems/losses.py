"""Losses: each sees a vector of predictions and a vector of observations, and nothing else.

The rest of the package never asks which loss it has. It asks the members of `Loss`, so that a new
loss is one new class, and one entry of `_NAMED` if users are to ask for it by name.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from autograd import elementwise_grad
from scipy.special import expit, xlogy

from .._solver.stopping import Stop
from .._support.arrays import EPSILON, Array
from .._support.fields import squared
from .._support.inputs import non_negative, one_of

# Under the Huber loss, the start sees no observation as larger than this many times the median
# size. A lower limit distorts clean data, and a higher one lets an outlier take over the start.
_CLIPPED_MEDIANS = 3
# The best prediction under a user's loss is sought by this many bisections, within twice the
# observation or this reach, beyond which a logistic or an exponential link is flat to rounding.
_BISECTIONS = 30
_LEAST_REACH = 40.0

SEPARABLE = Stop(
    "the classes are separable",
    converged=False,
    advice="The classes are separable, so the logistic loss has no minimum. The result is a "
    "finite tensor that separates them, at an arbitrary scale. Set a positive ridge.",
)
_NO_COUNTS = Stop(
    "every count is zero",
    converged=False,
    advice="Every count is zero, so the Poisson loss has no minimum. The result is a finite "
    "tensor whose rates are below rounding. Set a positive ridge.",
)


class Loss(ABC):
    """A loss for each observation, and the derivatives of their sum in each prediction.

    A new loss gives its `value`, `slope` and `curvature`. Every other member has a default, which
    a loss overrides where it knows better.

    Attributes:
        name: The name under which a file holds it, or `None` if no file can.
        bounds: The least and the greatest observation that it accepts.
        has_units: Whether predictions are in the units of the observations, with no link.
        is_quadratic: Whether it is half the squared residual, so that a fit is least squares.
        is_own: Whether it is a user's function, of which nothing but its values is known.
    """

    name: str | None = None
    bounds = (-np.inf, np.inf)
    has_units = False
    is_quadratic = False
    is_own = False

    @abstractmethod
    def value(self, predicted: Array, observed: Array) -> Array:
        """The loss of each observation."""

    @abstractmethod
    def slope(self, predicted: Array, observed: Array) -> Array:
        """The first derivative in each prediction."""

    @abstractmethod
    def curvature(self, predicted: Array, observed: Array) -> Array:
        """The second derivative in each prediction."""

    def model_curvature(self, predicted: Array, observed: Array) -> Array:
        """The curvature that Gauss-Newton assumes, which is never negative."""
        return self.curvature(predicted, observed)

    def coupling(self, predicted: Array) -> Array | None:
        """If a sample's predictions interact, its row c, with −ccᵀ the curvature between them."""
        return None

    def expected(self, predicted: Array) -> Array:
        """The mean of an observation at each prediction: the inverse of the link.

        The link of a user's function is not known, so its predictions are returned as they are.
        """
        return predicted

    def variance(self, expected: Array) -> Array | None:
        """The variance of observations with these means, if it grows with them without bound."""
        return None

    def dispersion(self) -> float | None:
        """The variance of the slope over the curvature, or `None` if the data has to tell.

        It is 1 for a negative log-likelihood with no free scale, by Bartlett's identity.
        """
        return None

    def classes(self, values: Array) -> Array | None:
        """The class of each sample that these predictions favour, if observations are classes."""
        return None

    @property
    def has_classes(self) -> bool:
        """Whether observations are classes, as the loss has said by giving `classes`."""
        return type(self).classes is not Loss.classes

    def no_minimum(self, predicted: Array, observed: Array) -> Stop | None:
        """The verdict, if the loss falls without end as these predictions are scaled up."""
        return None

    @property
    def threshold(self) -> float:
        """The residual beyond which the loss is known to pull no harder."""
        return np.inf

    @property
    def is_robust(self) -> bool:
        """Whether the loss has a `threshold`, so that an outlier counts little."""
        return self.threshold < np.inf

    def bulk(self, predicted: Array, observed: Array, weights: Array) -> float:
        """A cap on how much of the weighted loss counts when a gain is measured against it.

        A robust loss grows without end at an outlier, where no fit could lower it, and beside that
        every gain would seem slight. Its slope does not grow. So the cap is the sum that parabolas
        with the same slopes would have. Other losses need none, but a user's may be robust.
        """
        if not (self.is_robust or self.is_own):
            return np.inf
        curvature = float(weights @ self.model_curvature(predicted, observed) / weights.sum())
        squares = float(weights @ self.slope(predicted, observed) ** 2)
        return squares / (2 * curvature) if curvature > 0 else np.inf

    def minimum(self, observed: Array) -> Array | float:
        """The least loss that any prediction attains: one for each observation, or one for all."""
        return 0.0

    def start_values(self, observed: Array) -> Array:
        """The observations on the scale of the predictions, for the spectral start."""
        return observed

    def require_domain(self, observed: Array) -> None:  # noqa: B027
        """Refuse observations that the loss is not defined for."""

    def to_record(self) -> dict[str, Any] | None:
        """The name and the parameters for `loss_from_record`, or `None` if no file can hold it."""
        return None if self.name is None else {"name": self.name}


class SquaredLoss(Loss):
    """Half the squared residual."""

    name = "squared"
    has_units = True
    is_quadratic = True

    def value(self, predicted: Array, observed: Array) -> Array:
        return squared(predicted - observed) / 2

    def slope(self, predicted: Array, observed: Array) -> Array:
        return predicted - observed

    def curvature(self, predicted: Array, observed: Array) -> Array:
        return np.broadcast_to(1.0, predicted.shape)


class HuberLoss(Loss):
    """Half the squared residual up to `delta`, and linear beyond, so outliers count little.

    Args:
        delta: Where the loss turns linear, in the units of the observations. About 1.35 times
            the standard deviation of the ordinary noise is usual.
    """

    name = "huber"
    has_units = True

    def __init__(self, delta: float) -> None:
        self.delta = non_negative(delta, "delta")
        if self.delta == 0:
            raise ValueError("delta must be positive, but is 0.")

    def __repr__(self) -> str:
        return f"HuberLoss({self.delta!r})"

    @property
    def threshold(self) -> float:
        return self.delta

    def value(self, predicted: Array, observed: Array) -> Array:
        slope = self.slope(predicted, observed)
        return slope * (predicted - observed - slope / 2)

    def slope(self, predicted: Array, observed: Array) -> Array:
        return np.clip(predicted - observed, -self.delta, self.delta)

    def curvature(self, predicted: Array, observed: Array) -> Array:
        return (abs(predicted - observed) <= self.delta).astype(float)

    def model_curvature(self, predicted: Array, observed: Array) -> Array:
        """The true curvature, plus fading weights for the residuals beyond `delta`.

        While most residuals are large, the true curvature is mostly zero, and sets no step. The
        weights of reweighted least squares stand in for it. They fade as the residuals come
        inside, so the last steps are nearly Newton's.
        """
        size = abs(predicted - observed)
        outside = size > self.delta
        fading = outside.mean() ** 2
        return np.where(outside, fading * self.delta / np.maximum(size, self.delta), 1.0)

    def start_values(self, observed: Array) -> Array:
        """The observations, clipped so that an outlier cannot take over the start."""
        sizes = abs(observed[observed != 0])
        limit = max(_CLIPPED_MEDIANS * np.median(sizes), self.delta) if len(sizes) else self.delta
        return np.clip(observed, -limit, limit)

    def to_record(self) -> dict[str, Any] | None:
        if type(self) is not HuberLoss:  # a user's subclass would come back as another loss
            return None
        return {"name": self.name, "delta": self.delta}


class LogisticLoss(Loss):
    """log(1 + eᵖ) − y·p, written so that neither tail overflows or cancels."""

    name = "logistic"
    bounds = (0.0, 1.0)

    def value(self, predicted: Array, observed: Array) -> Array:
        tail = np.log1p(np.exp(-abs(predicted)))
        return tail + np.where(predicted > 0, 1 - observed, -observed) * predicted

    def slope(self, predicted: Array, observed: Array) -> Array:
        odds = np.exp(-abs(predicted))
        tail = odds / (1 + odds)
        return np.where(predicted > 0, (1 - observed) - tail, tail - observed)

    def curvature(self, predicted: Array, observed: Array) -> Array:
        odds = np.exp(-abs(predicted))
        return odds / (1 + odds) ** 2

    def expected(self, predicted: Array) -> Array:
        return expit(predicted)

    def classes(self, values: Array) -> Array:
        return (values > 0).astype(int)

    def dispersion(self) -> float:
        return 1.0

    def no_minimum(self, predicted: Array, observed: Array) -> Stop | None:
        separates = np.all(observed == (predicted > 0)) and np.all(predicted != 0)
        return SEPARABLE if separates else None

    def minimum(self, observed: Array) -> Array:
        return -xlogy(observed, observed) - xlogy(1 - observed, 1 - observed)

    def start_values(self, observed: Array) -> Array:
        return 4 * observed - 2  # one Newton step from zero

    def require_domain(self, observed: Array) -> None:
        if observed.min() < 0 or observed.max() > 1:
            raise ValueError(
                "The logistic loss needs observations between 0 and 1, but they range from "
                f"{observed.min():g} to {observed.max():g}. Code the two classes as 0 and 1."
            )


class PoissonLoss(Loss):
    """eᵖ − y·p. Far beyond any real count, a parabola continues eᵖ, so that nothing overflows."""

    name = "poisson"
    bounds = (0.0, np.inf)
    _CAP = 250.0

    def value(self, predicted: Array, observed: Array) -> Array:
        beyond = np.maximum(predicted - self._CAP, 0)
        rate = self.curvature(predicted, observed) * (1 + beyond + beyond**2 / 2)
        return rate - observed * predicted

    def slope(self, predicted: Array, observed: Array) -> Array:
        beyond = np.maximum(predicted - self._CAP, 0)
        return self.curvature(predicted, observed) * (1 + beyond) - observed

    def curvature(self, predicted: Array, observed: Array) -> Array:
        return np.exp(np.minimum(predicted, self._CAP))

    def expected(self, predicted: Array) -> Array:
        return np.exp(predicted)

    def variance(self, expected: Array) -> Array:
        return expected

    def dispersion(self) -> float:
        return 1.0

    def no_minimum(self, predicted: Array, observed: Array) -> Stop | None:
        has_vanished = not observed.any() and predicted.max() < np.log(EPSILON)
        return _NO_COUNTS if has_vanished else None

    def minimum(self, observed: Array) -> Array:
        return observed - xlogy(observed, observed)

    def start_values(self, observed: Array) -> Array:
        return np.log(observed + 0.5)

    def require_domain(self, observed: Array) -> None:
        if observed.min() < 0:
            raise ValueError(
                f"The Poisson loss needs counts, but observation {observed.argmin()} is "
                f"negative: {observed.min():g}."
            )
        if observed.max() > np.exp(self._CAP):
            raise ValueError(
                f"The Poisson loss takes counts up to {np.exp(self._CAP):.0e}, but observation "
                f"{observed.argmax()} is {observed.max():g}."
            )


class CallableLoss(Loss):
    """A user's `f(predicted, observed)`, differentiated by autograd."""

    is_own = True

    def __init__(self, function: Callable[[Array, Array], Array]) -> None:
        self._function = function

    def value(self, predicted: Array, observed: Array) -> Array:
        with np.errstate(all="ignore"):  # a trial step may leave the domain, and is then refused
            return self._function(predicted, observed)

    def slope(self, predicted: Array, observed: Array) -> Array:
        return elementwise_grad(self.value)(predicted, observed)

    def curvature(self, predicted: Array, observed: Array) -> Array:
        # The added zero keeps autograd from warning where the slope is piecewise constant.
        return elementwise_grad(lambda p: self.slope(p, observed) + 0 * p)(predicted)

    def model_curvature(self, predicted: Array, observed: Array) -> Array:
        return np.fmax(self.curvature(predicted, observed), 0)

    def minimum(self, observed: Array) -> Array:
        """Found by bisection on the sign of the slope, so it is an estimate, and a costly one.

        A slope that is not defined is taken to mean a prediction that is too low, as it does
        under a logarithm or a root.
        """
        reach = np.maximum(2 * abs(observed), _LEAST_REACH)
        middle = np.zeros_like(observed)
        with np.errstate(all="ignore"):
            for _ in range(_BISECTIONS):
                reach = reach / 2
                middle = middle + np.where(self.slope(middle, observed) > 0, -reach, reach)
        return np.fmin(self.value(middle, observed), self.value(observed, observed))

    def start_values(self, observed: Array) -> Array:
        """The direction of steepest descent from zero, or the observations if it has none."""
        with np.errstate(all="ignore"):
            descent = -self.slope(np.zeros_like(observed), observed)
        is_usable = np.isfinite(descent).all() and descent.any()
        return descent if is_usable else observed

    def require_domain(self, observed: Array) -> None:
        """Try the function out, and refuse one that autograd or these observations do not suit.

        Which predictions it accepts is not known. So an observation is refused only if its loss is
        not finite at any of three: zero, the observation itself, and one half.
        """
        trials = [np.zeros_like(observed), observed, np.full_like(observed, 0.5)]
        try:
            values = [self.value(trial, observed) for trial in trials]
            if np.shape(values[0]) == observed.shape:
                with np.errstate(all="ignore"):
                    self.slope(trials[-1], observed)
        except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
            raise TypeError(
                "The loss must be a function f(predicted, observed) that autograd can "
                f"differentiate: write it with autograd.numpy. It raised: {error}"
            ) from error
        if np.shape(values[0]) != observed.shape:
            raise ValueError(
                f"The loss must be elementwise and return shape {observed.shape}, but returned "
                f"shape {np.shape(values[0])}. Do not sum inside it."
            )
        if not (defined := np.isfinite(values).any(axis=0)).all():
            raise ValueError(
                f"The loss returns NaN or infinity for observation {defined.argmin()}, which is "
                f"{observed[defined.argmin()]:g}: it lies outside the loss's domain."
            )


_NAMED: dict[str, Loss] = {
    "squared": SquaredLoss(),
    "logistic": LogisticLoss(),
    "poisson": PoissonLoss(),
}


def as_loss(loss: Any) -> Loss:
    """The loss that a user gave as a name, an instance or a function."""
    if isinstance(loss, Loss):
        return loss
    if loss is HuberLoss or (isinstance(loss, str) and loss == "huber"):
        raise ValueError("The Huber loss needs a threshold: pass loss=HuberLoss(delta).")
    return CallableLoss(loss) if callable(loss) else _NAMED[one_of(loss, "loss", _NAMED)]


def loss_from_record(record: Mapping[str, Any]) -> Loss:
    """The loss whose `to_record` this is."""
    if record["name"] == HuberLoss.name:
        return HuberLoss(record["delta"])
    return as_loss(record["name"])
