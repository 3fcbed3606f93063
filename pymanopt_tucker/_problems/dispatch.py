"""Which local model an objective gets at a Tucker tensor."""

from .._manifolds.tucker_frame import TuckerFrame
from .objective import Objective
from .tensor_svd import TensorSVDModel
from .tucker_model import TuckerModel


def model_of(objective: Objective, frame: TuckerFrame, second_order: bool = True) -> TuckerModel:
    """Return the fastest local model that an objective has. The arguments are `MeasuredModel`'s."""
    kind = TensorSVDModel if objective.is_tensor_svd else TuckerModel
    return kind(objective, frame, second_order)
