"""What an estimation ends with, in arrays and numbers."""

from dataclasses import dataclass, field
from typing import NamedTuple

from .._problems.losses import Loss
from .._solver.stopping import Stop
from .._support.arrays import Array, Shape
from .._tensors.tucker import TuckerTensor
from .extension.row_priors import RowPrior, RowPriors
from .intervals.calibration import Calibration
from .selection.standardization import Standardization

INTERRUPTED = Stop(
    "it was interrupted", converged=False, advice="Interrupted. The fit is the best one so far."
)
UNBOUNDED_COEFFICIENTS = Stop(
    "a coefficient is unbounded",
    converged=False,
    advice="The scalar covariates or the intercept alone predict some classes, or some counts of "
    "zero, for certain. The loss has no minimum, and their coefficients are arbitrarily large.",
)


class PathPoint(NamedTuple):
    """One candidate that a fit tried: a model, by its name, at one setting of its path."""

    rank: Shape
    ridge: float
    held_out_error: float
    decay: float
    model: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The attributes that a `Fit` shows, and what new slices and a warm start need.

    Attributes:
        standard: The tensor in `units`. Without any, it is `tensor`.
        priors: For each mode, what is known of a row of the factor of `standard`.
        loss: `None` for a user's function that could not be stored.
        count: The number of observations.
        dispersion: Twice their mean deviance, in `units`.
        coefficients: Those of the scalar covariates: a row for each, in the shape of a response.
        covariate_names: Their names, if they came as a table.
        tuned: Those of `"rank"` and `"ridge"` that held-out data chose, here or in the fit that
            this one started from.
        tuned_count: The number of observations that they were chosen on.
        is_warm: Whether it started from a given tensor.
        absent_is_zero: Whether it is of a sparse array whose other entries are zeros.
        smooth: The modes that count as ordered, so that new slices in them are interpolated.
        smooth_in_penalty: Those of them in which the weight decay was smooth.
        places: For each of `smooth` whose slices are uneven or unsorted, their places on a grid.
        grids: For the same modes, the rows of the factor of `tensor` at every place.
        intercept: The constant in `standard` that the penalty left free.
        centred: The modes whose slice means `standard` also holds, free of the penalty.
        error_of_slice_means: The held-out error of slice means alone, if they were tried.
        outliers: The number of gross outliers that were left out.
        ordinary: The least and the greatest of the other observations, in `units`, if there was
            a search for outliers.
        variable_errors: The held-out error in each slice of the first mode of `units`.
        calibration: What intervals need to know of the held-out residuals, if there were any.
    """

    tensor: TuckerTensor
    standard: TuckerTensor
    priors: RowPriors | tuple[RowPrior, ...]
    loss: Loss | None
    stop: Stop
    count: int
    error: float
    explained_variance: float
    dispersion: float
    ridge: float = 0.0
    decay: float = 0.0
    coefficients: Array | None = None
    covariate_names: tuple[str, ...] = ()
    units: Standardization = field(default_factory=Standardization)
    held_out_error: float | None = None
    error_in_seen_slices: float | None = None
    path: tuple[PathPoint, ...] = ()
    tuned: tuple[str, ...] = ()
    tuned_count: int = 0
    is_warm: bool = False
    absent_is_zero: bool = False
    smooth: Shape = ()
    smooth_in_penalty: Shape = ()
    places: dict[int, Array] = field(default_factory=dict)
    grids: dict[int, Array] = field(default_factory=dict)
    intercept: float = 0.0
    centred: Shape = ()
    outliers: int = 0
    ordinary: tuple[float, ...] = ()
    error_of_slice_means: float | None = None
    variable_errors: tuple[float, ...] = ()
    calibration: Calibration | None = None


def warning_of(stop: Stop) -> str:
    """What to tell the user of a fit that did not converge."""
    return stop.advice or f"The fit did not converge: {stop.reason}. A larger ridge may help."


def expected(loss: Loss | None, predictions: Array) -> Array:
    """The mean of the observations: probabilities or rates, if the loss has a link."""
    return loss.expected(predictions) if loss else predictions
