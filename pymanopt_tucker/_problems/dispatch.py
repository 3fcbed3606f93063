"""Which local model an objective gets."""

from .._manifolds.frame import Frame
from .measured import MeasuredModel
from .objective import Objective
from .penalties import LocalPenalty
from .squared_loss import SquaredLossModel
from .tensor_svd import TensorSVDModel


def model_of(
    objective: Objective,
    frame: Frame,
    second_order: bool = True,
    previous: LocalPenalty | None = None,
) -> MeasuredModel:
    """The fastest local model that an objective has. The arguments are `MeasuredModel`'s."""
    if objective.is_tensor_svd:
        return TensorSVDModel(objective, frame, second_order)
    kind = SquaredLossModel if objective.loss.is_quadratic else MeasuredModel
    return kind(objective, frame, second_order, previous)
