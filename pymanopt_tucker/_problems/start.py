"""Starts that take no steps, for any design and loss.

The spectral start is that of Luo and Zhang (JMLR 2023, Section 6). With ρ the mean eigenvalue of
A*A, the tensor A*(y) / ρ is a noisy copy of the one that was measured, and the start is the
design's low-rank estimate of it. Under another loss than the squared one, y is first put on the
scale of the predictions, and a line search takes the place of 1 / ρ.
"""

import numpy as np

from .._support.arrays import Array, Shape, norm
from .._tensors.tucker import TuckerTensor
from .objective import Objective

_SAFE_SIZE = 1e30  # the norm of the values beyond which they are rescaled
# The line search picks among a few guesses, each an eighth of the last, then doubles or halves.
_GUESS_FACTORS = 1 / 8.0 ** np.arange(4)
_MOST_DOUBLINGS = 8


def start_values(objective: Objective) -> Array:
    """The observations on the scale of the predictions, less what other unknowns explain."""
    return objective.unexplained(objective.targets)


def spectral_start(objective: Objective, rank: Shape) -> TuckerTensor:
    """The design's low-rank estimate of A*(y) / ρ, with ρ the mean eigenvalue of A*A."""
    values, unit = spectral_values(objective)
    estimate = objective.operator.spectral(values, rank, objective.field)
    return scaled_to_fit(objective, estimate, unit)


def spectral_values(objective: Objective) -> tuple[Array, float]:
    """The weighted values of which a spectral estimate is made, and the unit that they are in.

    The unit is 1 unless the data is so large or small that its Gram matrices could overflow.
    """
    values = objective.weighted(start_values(objective))
    size = norm(values)
    if size == 0 or 1 / _SAFE_SIZE < size < _SAFE_SIZE:
        return values, 1.0
    return values / size, size


def scaled_to_fit(objective: Objective, estimate: TuckerTensor, unit: float) -> TuckerTensor:
    """An estimate of A*(values), brought to the scale of the tensor that was measured."""
    if objective.loss.is_quadratic:
        return unit / (objective.gain + objective.ridge or 1) * estimate
    return best_multiple(objective, estimate)[0]


def best_multiple(objective: Objective, tensor: TuckerTensor) -> tuple[TuckerTensor, float]:
    """The multiple of a tensor that costs least, within a factor of 2, and that cost.

    The factors must be orthonormal. The search uses no derivatives, so it suits any loss.
    """
    tensor = tensor / (norm(tensor.core) or 1)
    length, cost = best_length(objective, objective.operator.measure(tensor))
    return length * tensor, cost


def best_length(objective: Objective, measurements: Array) -> tuple[float, float]:
    """The factor and the cost of `best_multiple`, from the measurements of a tensor of norm 1."""
    direction = objective.unexplained(measurements)
    if not direction.any():
        return 0.0, np.inf
    offsets = objective.with_offsets(np.zeros(len(direction)))

    def cost(length: float) -> float:
        with np.errstate(all="ignore"):
            total = objective.misfit(offsets + length * direction)
            total += objective.ridge * length * length / 2
        return np.inf if np.isnan(total) else total

    # Predictions are in the units of the observations, or, behind a link, of order 1.
    largest_predictions = [abs(objective.unexplained(objective.observations)).max() or 1, 1]
    guesses = np.outer(largest_predictions, _GUESS_FACTORS) / abs(direction).max()
    length = min(guesses.ravel(), key=cost)
    for factor in (2.0, 0.5):
        for _ in range(_MOST_DOUBLINGS):
            if not cost(factor * length) < cost(length):
                break
            length *= factor
    return length, cost(length)
