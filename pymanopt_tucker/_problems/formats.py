"""What an `EstimationProblem` needs of each format of tensors, beside its manifold."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._designs.measurement import MeasurementForm, TrainMeasurementForm
from .._manifolds.base import Tensor, TensorManifold
from .._manifolds.fixed_rank import FixedRankTucker
from .._manifolds.train import FixedRankTensorTrain
from .._support.arrays import Shape
from .._tensors.autodiff.forms import Form, InnerProduct
from .._tensors.autodiff.train_forms import TrainInnerProduct
from .continuation import continuation_start
from .dispatch import model_of
from .objective import Objective
from .start import spectral_start
from .train_model import TrainModel
from .train_start import train_continuation_start, train_spectral_start
from .tucker_model import TuckerModel

EstimationModel = TuckerModel | TrainModel


class Format(NamedTuple):
    """The parts of an estimation problem that depend on how its tensor is stored.

    Attributes:
        model: Makes the local model, from the arguments of `MeasuredModel`.
        spectral_start: Gives a start of some rank that takes no steps.
        continuation_start: Gives one on a manifold, and may take steps until a deadline.
        measurement: The kind of form that a design's measurements are.
        inner_product: The form of the inner product of two tensors.
    """

    model: Callable[..., EstimationModel]
    spectral_start: Callable[[Objective, Shape], Tensor]
    continuation_start: Callable[[Objective, Any, float], Tensor]
    measurement: type[MeasurementForm]
    inner_product: Form


def _tucker_continuation(objective: Objective, manifold: FixedRankTucker, until: float) -> Tensor:
    return continuation_start(objective, manifold.rank, until, truncation=manifold.truncation)


_FORMATS: dict[type[TensorManifold], Format] = {
    FixedRankTucker: Format(
        model_of, spectral_start, _tucker_continuation, MeasurementForm, InnerProduct()
    ),
    FixedRankTensorTrain: Format(
        TrainModel,
        train_spectral_start,
        train_continuation_start,
        TrainMeasurementForm,
        TrainInnerProduct(),
    ),
}


def format_of(manifold: Any) -> Format:
    """Return the format of a manifold's tensors. Any other manifold is refused."""
    for kind, parts in _FORMATS.items():
        if isinstance(manifold, kind):
            return parts
    raise TypeError(
        f"manifold must be a FixedRankTucker or a FixedRankTensorTrain, but is {manifold}."
    )
