"""The cost of an estimation problem: a design, observations, a loss and a penalty.

An `Objective` knows nothing of ranks or of points. It is checked once, where the user's data comes
in, and never changes. A variant, with other weights or another penalty, is made by
`dataclasses.replace`, and shares the data.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._designs.base import operator_of
from .._designs.measurement_operator import LeastSquares, MeasurementOperator
from .._support.arrays import Array, Shape, norm
from .._support.fields import is_complex
from .._support.inputs import (
    FOR_COMPLEX_DATA,
    float_array,
    require_finite,
    require_real,
    require_workable,
)
from .._support.memory import require_memory
from .._support.notices import warn
from .._support.threads import in_parallel
from .._tensors.ranks import degrees_of_freedom
from .losses import Loss, as_loss
from .penalties import Penalty, Ridge

_NO_PENALTY = Ridge()
_NUMBERS_PER_OBSERVATION = 6  # the predictions, slopes and curvatures of two local models
_ENTRIES_PER_CHUNK = 2**20
_LEAST_DENSITY = 1e-270  # of a sample; it is the curvature of the cost, and must be invertible
_MOST_LISTED = 5  # slices in a warning

Self = TypeVar("Self", bound="Objective")


@dataclass(frozen=True, eq=False)
class Objective:
    """The cost Σ wᵢ·loss(A(X)ᵢ, yᵢ) + penalty(X), at any rank.

    Attributes:
        operator: The linear map A.
        observations: The vector y. It is finite, even where the weight is zero.
        observation_norm: ‖y‖, without the weights.
        weights: The vector w, or `None` if all are 1.
        field: That of the tensor. If it or that of A is `complex`, so are the observations.
    """

    operator: MeasurementOperator
    observations: Array
    observation_norm: float
    loss: Loss
    weights: Array | None = None
    penalty: Penalty = _NO_PENALTY
    field: type = float

    @classmethod
    def checked(
        cls: type[Self],
        design: Any,
        observations: Any,
        loss: Any,
        weights: Any,
        field: type | None = None,
    ) -> Self:
        """The objective, with no penalty, for what a user passed.

        It refuses arrays of the wrong shape, values outside the loss's domain, units whose squares
        overflow, and more observations than memory can hold a fit of.

        `field` is that of the tensor. With none, the design and the data must be real too.
        """
        operator = operator_of(design)
        loss = as_loss(loss)
        if weights is not None:
            weights, _ = per_observation(
                operator, _spread_over_samples(operator, weights), "weights"
            )
            require_weights(weights)
        observations, size = per_observation(
            operator, observations, "observations", weights, allow_complex=field is not None
        )
        if not 0 <= operator.gain < np.inf:  # for a user's design, this also tests its two maps
            raise ValueError(f"The measurements of {design!r} overflow: change their units.")
        if operator.reads_entries and operator.gain < _LEAST_DENSITY:
            raise ValueError(
                "The tensor has too many entries for double precision: over 1e270 for each one "
                "that is observed. Take fewer modes, or smaller ones."
            )
        require_workable(operator.gain**0.5, "The typical size of the design's measurements")
        observations = _in_field_of_measurements(observations, operator, field)
        if is_complex(observations) and not loss.is_quadratic:
            raise ValueError(
                "Complex measurements take only the squared loss. For another, write a cost of "
                "design.measure(tensor), and give it to pymanopt.Problem."
            )
        loss.require_domain(observations)
        objective = cls(operator, observations, size, loss, weights, field=field or float)
        if loss.has_units:
            require_workable(size, "The norm of the observations")
        if not objective.is_tensor_svd:
            count = operator.count
            advice = "Fit a sample of them with an EntryDesign."
            room = _NUMBERS_PER_OBSERVATION * observations.nbytes
            require_memory(room, f"A fit to {count} observations", advice)
        return objective

    def misfit(self, predictions: Array) -> float:
        """The cost without the penalty."""
        with np.errstate(over="ignore", invalid="ignore"):  # a wild trial step is just refused
            return float(self.weighted(self.loss.value(predictions, self.observations)).sum())

    def bulk(self, predictions: Array, misfit: float) -> float:
        """The `misfit` of these predictions above its minimum, less what outliers add to it."""
        cap = self.loss.bulk(predictions, self.observations, self.all_weights)
        return min(abs(misfit - self.minimum), cap)

    def slopes(self, predictions: Array) -> Array:
        """The derivative of the misfit in each prediction."""
        return self.weighted(self.loss.slope(predictions, self.observations))

    def exact_curvatures(self, predictions: Array) -> Array:
        """The second derivative of the misfit in each prediction, which may be negative."""
        return self.weighted(self.loss.curvature(predictions, self.observations))

    def curvatures(self, predictions: Array) -> Array:
        """The second derivatives as Gauss-Newton assumes them, which are never negative."""
        if self.loss.is_quadratic:  # the same array at every point, so a design sorts it once
            return self.all_weights
        return self.weighted(self.loss.model_curvature(predictions, self.observations))

    @property
    def other_unknowns(self) -> int:
        """The number of unknowns beside the tensor, which a subclass fits anew at each tensor."""
        return 0

    @property
    def targets(self) -> Array:
        """The observations on the scale of the measurements, at which a start aims."""
        return self.loss.start_values(self.observations)

    def unexplained(self, values: Array) -> Array:
        """What a linear regression on the other unknowns leaves of the values."""
        return values

    def with_offsets(self, measurements: Array) -> Array:
        """The predictions: the measurements, plus the best that the other unknowns can add."""
        return measurements

    @property
    def ridge(self) -> float:
        """The strength of the penalty, if that is a ridge."""
        return self.penalty.strength if isinstance(self.penalty, Ridge) else 0.0

    def weighted(self, values: Array) -> Array:
        return values if self.weights is None else self.weights * values

    def mean(self, values: Array) -> float:
        """The weighted mean of one value for each observation."""
        return float(np.average(values, weights=self.weights))

    def counted(self, values: Array) -> Array:
        """The values of the observations that have any weight."""
        return values if self.weights is None else values[..., self.weights > 0]

    @cached_property
    def count(self) -> int:
        """The number of observations that have any weight."""
        return len(self.counted(self.observations))

    @cached_property
    def gain(self) -> float:
        """The mean eigenvalue of A*WA."""
        operator, weights = self.operator, self.weights
        return operator.gain if weights is None else operator.weighted_gain(weights)

    @cached_property
    def minimum(self) -> float:
        """The cost of predicting every observation as well as the loss allows.

        For a user's loss it is taken as zero, as that loss may have no lower bound.
        """
        if self.loss.is_own:
            return 0.0
        least = self.loss.minimum(self.observations)
        return float(self.weighted(least).sum()) if isinstance(least, np.ndarray) else least

    @property
    def is_tensor_svd(self) -> bool:
        """Whether this is plain least squares on a full array."""
        if not (self.operator.is_identity and self.loss.is_quadratic):
            return False
        return self.weights is None and not self.other_unknowns and isinstance(self.penalty, Ridge)

    @cached_property
    def seen_slices(self) -> list[Array]:
        """For each mode, whether each slice has an observation, where those are entries."""
        return [total > 0 for total in self.operator.slice_weights(self.weights)]

    @cached_property
    def all_weights(self) -> Array:
        """The weights, which take no memory if they are all 1."""
        return np.broadcast_to(1.0, self.operator.count) if self.weights is None else self.weights

    @cached_property
    def least_squares(self) -> LeastSquares:
        """The design's single pass for the squared misfit and its gradient, bound to this data."""
        return self.operator.least_squares(self.observations, self.all_weights)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    def warn_of_empty_slices(self, skipped: Shape = ()) -> None:
        if self.operator.gain == 0 and not self.other_unknowns:
            warn("The design measures nothing: its values are zero, or too small to square.")
        for mode, seen in enumerate(self.seen_slices):
            if len(empty := np.flatnonzero(~seen)) and mode not in skipped:
                listed = ", ".join(map(str, empty[:_MOST_LISTED])) + ", ..." * (
                    len(empty) > _MOST_LISTED
                )
                warn(
                    f"Nothing is observed in {len(empty)} of the {len(seen)} slices of mode "
                    f"{mode} (index {listed}), so the data does not determine them."
                )

    def warn_if_underdetermined(self, rank: Shape, dimension: int | None = None) -> None:
        """Warn if there are more unknowns than data. The default `dimension` is a Tucker rank's."""
        dimension = dimension or degrees_of_freedom(self.operator.shape, rank)
        unknowns = dimension + self.other_unknowns
        parts = 2 if is_complex(self.observations) else 1  # the unknowns are real numbers
        if parts * self.count < unknowns:
            count = f"{self.count}" + (", of two real numbers each" if parts == 2 else "")
            warn(
                f"There are fewer observations ({count}) than unknowns ({unknowns} at rank "
                f"{rank}), so the data alone does not determine the tensor."
            )


def _in_field_of_measurements(
    observations: Array, operator: MeasurementOperator, field: type | None
) -> Array:
    """Return the observations in the field of A(X), or refuse a design or data that do not suit."""
    if field is None and operator.field is complex:
        raise TypeError(f"The design must be real, but is complex. {FOR_COMPLEX_DATA}")
    if complex not in (field, operator.field):
        require_real(observations.dtype, "What a real design measures of a real tensor")
        return observations
    observations = observations.astype(complex, copy=False)
    operator.require_field(observations)
    if field is complex:
        operator.require_complex_linear()
    return observations


def per_observation(
    operator: MeasurementOperator,
    data: Any,
    name: str,
    weights: Array | None = None,
    *,
    allow_complex: bool = False,
) -> tuple[Array, float]:
    """Return a user's array as one finite value for each measurement, and the norm of those.

    It may be a vector, a column, or an array of the design's own shape. A value of weight zero may
    be anything, even NaN, and is replaced by one that has weight. Errors call the array `name`.
    """
    array = float_array(data, name, allow_complex=allow_complex)
    count, wanted = operator.count, operator.observation_shape
    if array.shape not in [(count,), (count, 1), wanted]:
        if name == "weights" and operator.per_sample > 1:
            name = f"weights, unless they are one for each of the {wanted[0]} samples,"
        raise ValueError(
            f"The design makes {count} measurements, so {name} must have shape {wanted}, but the "
            f"shape is {array.shape}."
        )
    if weights is not None and not weights.all():
        stand_in = np.nan_to_num(array.flat[weights.argmax()])
        array = np.where(weights.reshape(array.shape) > 0, array, stand_in)
    # A finite norm shows that all values are finite. It is summed in this package's threads, as
    # those of BLAS would go on spinning beside the work that follows.
    parts = np.array_split(array.ravel(), 1 + array.size // _ENTRIES_PER_CHUNK)
    if not np.isfinite(size := norm(np.array(in_parallel(norm, parts)))):
        advice = "Leave those out, or give an array with holes to complete()."
        if operator.per_sample > 1:
            advice = "Give a missing response the weight zero."
        require_finite(array, name, nan_advice=advice if name == "observations" else "")
    return array.reshape(count), size


def _spread_over_samples(operator: MeasurementOperator, weights: Any) -> Array:
    """Weights that are one per sample, repeated for its measurements. Others stay as they are."""
    array, samples = float_array(weights, "weights"), operator.count // operator.per_sample
    if operator.per_sample == 1 or array.shape[:1] != (samples,) or array.size != samples:
        return array
    require_finite(array, "weights")
    require_weights(array.ravel())  # here, so that a message counts in samples
    return array.repeat(operator.per_sample)


def require_weights(weights: Array) -> None:
    """Refuse weights that are negative, or all zero."""
    if weights.min() < 0:
        raise ValueError(
            f"weights must not be negative, but weight {weights.argmin()} is {weights.min():g}."
        )
    if not weights.any():
        raise ValueError("Nothing is observed: all weights are zero.")
