"""Continuation in the rank: a start that holds the weak components of a tensor too.

The spectral estimate sees a component only if it stands above the sampling noise of the stronger
ones. Otherwise that direction starts as noise, and in completion it grows into a spike. But once
the strong components are fitted, their noise has left the residual, and the next one shows. So:

1. Keep the directions of the spectral estimate that it *resolves*. On a well-conditioned problem
   that is all of them, and the start is the paper's.
2. Run Gauss-Newton at that rank, until a step leaves more than four fifths of the cost.
3. Add the leading directions of the residual, and go back to 2.

Raising the rank by such corrections goes back to Mishra, Meyer, Bach and Sepulchre (SIAM J.
Optim. 2013) for matrices, and to Kressner, Steinlechner and Vandereycken (BIT 2014) for tensors.
"""

import time
from collections.abc import Callable
from math import inf, prod
from typing import TypeVar

import numpy as np

from .._manifolds.tucker_frame import TuckerFrame
from .._solver.descent import Descent
from .._support.arrays import Array, Shape, norm
from .._support.fields import squared
from .._tensors.algebra import fold, unfold
from .._tensors.hosvd import truncate
from .._tensors.ranks import degrees_of_freedom, feasible_rank
from .._tensors.truncation import Truncation, sequentially
from .._tensors.tucker import TuckerTensor
from .dispatch import model_of
from .growth import grown
from .measured import MeasuredModel
from .objective import Objective
from .start import scaled_to_fit, spectral_start, spectral_values
from .tucker_model import TuckerModel

# The fit at one rank ends with a step that gains less than this, and so leaves 0.8 of the cost.
# An earlier end recovers fewer tensors.
_LEAST_GAIN = 0.25
_LEAST_PROMISE = 0.1  # it also ends where a gradient step promises less than this share of the cost
_MOST_STEPS = 30  # and at the latest after so many steps
_GROWTH = 0.25  # the share by which a high rank grows at each stage, so that the stages stay few
# A resolved direction exceeds what noise alone shows by this many standard errors. A smaller margin
# lets false directions through, and a larger one sends easy problems through needless stages.
_MARGIN = 3.5
# With more effective measurements for each unknown than this, a false direction does no harm.
_AMPLE = 2.0

Model = TypeVar("Model", bound=MeasuredModel)


def continuation_start(
    objective: Objective,
    rank: Shape,
    deadline: float = inf,
    model_at: Callable[..., TuckerModel] = model_of,
    truncation: Truncation | None = sequentially,
) -> TuckerTensor:
    """A start of the given rank, reached by fits at lower ranks only.

    Once `time.time()` has passed `deadline`, the missing directions are added all at once.
    `model_at` makes the local model of the objective in a frame, and `truncation` is the frames'.
    """
    # The truncation of a full array is nearly optimal, and full ranks leave no subspace to find.
    if objective.is_tensor_svd or rank == objective.operator.shape:
        return spectral_start(objective, rank)
    start = resolved_start(objective, rank)
    if start.rank == rank:
        return start
    model = model_at(objective, TuckerFrame(start, truncation))
    while (reached := model.frame.point.rank) != rank:
        model = roughly_fitted(model, deadline)
        model = grown(model, next_rank(reached, rank) if time.time() < deadline else rank)
    return model.frame.point


def roughly_fitted(model: Model, deadline: float = inf, least_steps: int = 1) -> Model:
    """The model after Gauss-Newton has gained what it quickly can at the same rank.

    The gradient usually shows in advance that the next step would gain little, which saves it.
    """
    descent = Descent(model)
    for steps in range(1, _MOST_STEPS + 1):
        if time.time() >= deadline or next(descent, None) is None:
            break
        decrease, model = model.cost - descent.model.cost, descent.model
        if steps < least_steps:
            continue
        if decrease < _LEAST_GAIN * max(model.reducible_cost, model.resolution):
            break
        promised = model.gradient_norm / model.typical_curvature * model.gradient_norm / 2
        if promised < _LEAST_PROMISE * model.reducible_cost:
            break
    return model


def next_rank(rank: Shape, limit: Shape) -> Shape:
    """The rank of the stage that follows one at `rank`."""
    return feasible_rank([value + max(1, int(_GROWTH * value)) for value in rank], limit)


def resolved_start(objective: Objective, limit: Shape) -> TuckerTensor:
    """The spectral start, less the directions that cannot be told from sampling noise."""
    values, unit = spectral_values(objective)
    estimate = objective.operator.spectral(values, limit, objective.field)
    while (resolved := _resolved_rank(objective, values, estimate)) != estimate.rank:
        estimate = truncate(estimate, resolved)
    return scaled_to_fit(objective, estimate, unit)


def _resolved_rank(objective: Objective, values: Array, estimate: TuckerTensor) -> Shape:
    """In each mode, how many singular values of an estimate of A*(values) stand out from noise.

    The estimate's coefficient along a unit tensor D is the sum of the terms valuesᵢ·A(D)ᵢ, so the
    norm of those terms is its standard error. It is taken along the weakest directions. If they
    sit on a few large measurements, as a false direction does, it is nearly the sum itself.
    """
    rank = estimate.rank
    if max(rank) == 1:
        return rank
    spectra, weakest = [], np.zeros_like(estimate.core)
    for mode in range(len(rank)):
        left, spectrum, right = np.linalg.svd(unfold(estimate.core, mode), full_matrices=False)
        spectra.append(spectrum)
        if rank[mode] > 1:
            weakest += fold(np.outer(left[:, -1], right[-1]), mode, rank)
    direction = TuckerTensor(weakest / (norm(weakest) or 1), *estimate.factors)
    seen = objective.operator.measure(direction)
    standard_error = norm(values * seen)
    # A false direction that many measurements see cannot become a spike, and costs only some steps.
    unknowns = degrees_of_freedom(estimate.shape, rank)
    is_harmless = _effective_count(objective.weighted(seen)) > _AMPLE * unknowns
    margin = 0.0 if is_harmless else _MARGIN
    counts = [
        int(np.sum(spectrum > standard_error * (_noise_level(estimate, mode) + margin)))
        for mode, spectrum in enumerate(spectra)
    ]
    return feasible_rank(counts, rank)


def _effective_count(measurements: Array) -> float:
    """How many measurements of equal size would be as spread out as these (Kish, 1965)."""
    shares = squared(measurements / (norm(measurements) or 1))
    return 1 / (float(shares @ shares) or inf)


def _noise_level(estimate: TuckerTensor, mode: int) -> float:
    """The singular value, in standard errors, that a direction of pure noise has in one mode.

    Its row of the core's unfolding holds one standard error in each entry. Besides, the factors
    were chosen to make it large. That adds √p + √q in a p × q matrix, and less with further modes.
    """
    *shorter, second, longest = sorted(estimate.shape)
    row_length = prod(estimate.rank) // estimate.rank[mode]
    return row_length**0.5 + (longest**0.5 + second**0.5) / prod(shorter) ** 0.5
