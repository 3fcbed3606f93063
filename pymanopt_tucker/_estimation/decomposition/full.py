"""Plain least squares on a full array, for which nothing is held out."""

from dataclasses import replace

import numpy as np

from ..._manifold.frame import Frame
from ..._problems.dispatch import model_of
from ..._problems.objective import Objective
from ..._problems.penalties import Ridge
from ..._solver.descent import Descent
from ..._support.arrays import Shape
from ..._tensors.hosvd import truncate
from ..._tensors.tucker import TuckerTensor
from ..accuracy import Accuracy
from ..extension.row_priors import row_priors
from ..progress import Progress
from ..result import INTERRUPTED, Estimate
from .start import full_array_start


def decompose_full(
    objective: Objective,
    rank: Shape | None,
    ridge: float,
    tolerance: float | None,
    initial: TuckerTensor | None,
    rng: np.random.Generator,
) -> Estimate:
    """The estimate for an objective that `is_tensor_svd`. Ctrl-C returns the latest iterate."""
    shape, objective = objective.operator.shape, replace(objective, penalty=Ridge(ridge))
    is_warm, progress, before = bool(initial and rank), Progress(), None
    zero = TuckerTensor(np.zeros([1] * len(shape)), *(np.eye(size, 1) for size in shape))
    tensor = truncate(zero, rank or zero.rank)
    with objective.operator.threads():
        try:
            if initial and rank:
                tensor = truncate(initial, rank)
            else:
                tensor = full_array_start(objective, rank, tolerance, rng)
            descent = Descent(model := model_of(objective, Frame(tensor)))
            for step, _ in enumerate(descent.to_convergence(), 1):
                before, model = model, descent.model
                tensor = model.frame.point
                progress.show(f"step {step}")
            stop = descent.stop
            assert stop is not None
        except KeyboardInterrupt:
            stop = INTERRUPTED
        finally:
            progress.clear()
        array = objective.observations.reshape(shape)
        accuracy = Accuracy.of_full_array(tensor, array, objective.observation_norm, before)
    return Estimate(
        tensor=tensor,
        standard=tensor,
        priors=row_priors(tensor, Ridge(ridge).at(Frame(tensor))),
        loss=objective.loss,
        stop=stop,
        count=array.size,
        error=accuracy.error,
        explained_variance=accuracy.explained_variance,
        dispersion=accuracy.residual**2 / array.size,
        ridge=ridge,
        tuned_count=array.size,
        is_warm=is_warm,
    )
