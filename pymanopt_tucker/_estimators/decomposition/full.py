"""Plain least squares on a full array, for which nothing is held out.

The start is a truncated HOSVD: at the given rank (`start.py`), at the least one within a tolerance
(`truncation.py`), or at that of the signal (`denoising.py`). Gauss-Newton then runs to convergence.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._problems.losses import SquaredLoss
from ..._problems.objective import Objective
from ..._problems.penalties import Ridge
from ..._problems.tensor_svd import TensorSVDModel
from ..._solver.stopping import Stop
from ..._support.arrays import Array, Shape, norm
from ..._support.progress import Progress
from ..._tensors.hosvd import orthonormalized, truncate
from ..._tensors.truncation import within_tolerance
from ..._tensors.tucker import TuckerTensor
from ..accuracy import Accuracy
from ..extension.row_priors import RowPriors
from ..result import INTERRUPTED, Estimate
from ..solvers.settling import Settling
from ..solvers.zero import zero_tensor
from .denoising import denoised
from .noise import unwhitened, whitened
from .start import start_at_rank

_MOST_STEPS = 1000


class Ending(NamedTuple):
    """The end of a run.

    Attributes:
        tensor: The last iterate, or zero if Ctrl-C came before the start was found.
        stop: Why the run ended.
        nearby: The model before the last step, whose cost is known, if there was a step.
    """

    tensor: TuckerTensor
    stop: Stop
    nearby: TensorSVDModel | None


def decompose_full(
    objective: Objective,
    rank: Shape | None,
    ridge: float,
    tolerance: float | None,
    initial: TuckerTensor | None,
    rng: np.random.Generator,
) -> Estimate:
    """The estimate for an objective that `is_tensor_svd`. Ctrl-C returns the latest iterate.

    With neither a rank nor a tolerance, and noise that differs between slices, each entry is
    weighted by the inverse of its noise's variance. `initial` is used only with a rank.
    """
    shape, objective = objective.operator.shape, replace(objective, penalty=Ridge(ridge))
    array = objective.observations.reshape(shape)
    spreads: list[Array] | None = None

    def start() -> TensorSVDModel:
        nonlocal spreads
        if rank:
            tensor = truncate(initial, rank) if initial else start_at_rank(array, rank, rng)
        elif tolerance is not None:
            tensor = TuckerTensor(*within_tolerance(array, tolerance, shape))
        else:
            tensor, spreads = denoised(array)
        return TensorSVDModel(_whitened(objective, spreads), TuckerFrame(tensor))

    with objective.operator.threads():
        tensor, stop, nearby = run_from(start, shape, rank)
        if spreads:
            tensor, nearby = orthonormalized(unwhitened(tensor, spreads)), None
        accuracy = Accuracy.of_full_array(tensor, array, objective.observation_norm, nearby)
    is_warm = bool(initial and rank)
    return estimate_of(
        tensor, stop, accuracy, array.size, ridge, is_warm=is_warm, tuned_count=array.size
    )


def _whitened(objective: Objective, spreads: list[Array] | None) -> Objective:
    if spreads is None:
        return objective
    values = whitened(objective.observations.reshape(objective.operator.shape), spreads).ravel()
    return replace(objective, observations=values, observation_norm=norm(values))


def run_from(start: Callable[[], TensorSVDModel], shape: Shape, rank: Shape | None) -> Ending:
    """Find the start and run Gauss-Newton from it, until convergence or Ctrl-C."""
    zero = zero_tensor(shape)
    tensor, nearby, progress = truncate(zero, rank or zero.rank), None, Progress()
    try:
        model = start()
        tensor, descent = model.frame.point, Settling(model)
        for step, following in enumerate(descent.to_convergence(_MOST_STEPS), 1):
            nearby, model, tensor = model, following, following.frame.point
            progress.show(f"step {step}")
    except KeyboardInterrupt:
        return Ending(tensor, INTERRUPTED, nearby)
    finally:
        progress.clear()
    assert descent.stop is not None
    return Ending(tensor, descent.stop, nearby)


def estimate_of(
    tensor: TuckerTensor, stop: Stop, accuracy: Accuracy, count: int, ridge: float, **fields: Any
) -> Estimate:
    """The record of a decomposition of `count` entries, with any further fields of `Estimate`."""
    return Estimate(
        tensor=tensor,
        standard=tensor,
        priors=RowPriors(tensor, Ridge(ridge)),
        loss=SquaredLoss(),
        stop=stop,
        count=count,
        error=accuracy.error,
        explained_variance=accuracy.explained_variance,
        dispersion=accuracy.residual**2 / count,
        ridge=ridge,
        **fields,
    )
