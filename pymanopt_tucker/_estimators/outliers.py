"""Gross outliers, such as the code −999 for a missing value: finding them, and leaving them out.

Least squares bends the whole fit towards them, and no choice of penalty undoes that. A value is a
*suspect* if a wide gap parts its distance from the median from those of the ordinary values. Heavy
tails have no such gap. The data is then fitted without the suspects. Those that this fit predicts
are signal, and go back in.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from .._problems.objective import Objective
from .._support.arrays import Array, Shape
from .._support.notices import warn
from .intervals.calibration import indices_of
from .rules import RULES
from .selection.standardization import Standardization, mode_of_variables

_LISTED = 3  # values in the warning

AnyObjective = TypeVar("AnyObjective", bound=Objective)


class _Tier(NamedTuple):
    """The suspects between one gap and the next, and the median from which each is far."""

    positions: Array
    centres: Array


def gross_outliers(
    objective: Objective, scale: Shape | None, predictions_without: Callable[[Array], Array]
) -> Array:
    """Return the positions of the observations that are to be left out, in rising order.

    Suspects may also explain each other, as the few large entries of a sparse signal do. So if the
    ordinary values do not predict a tier, half of it is fitted too, and has to predict the other
    half. Codes get no such chance, since a sensor that is stuck predicts itself.

    Args:
        objective: The cost, in the user's units.
        scale: The modes of variables, or `None` if one is to be looked for.
        predictions_without: Fits all but some positions, and predicts every observation.
    """
    observed, tiers = objective.observations, _tiers(objective, scale)
    left_out = np.sort(np.concatenate([np.empty(0, int), *(tier.positions for tier in tiers)]))
    for at, centres in tiers:
        is_signal = are_predicted(predictions_without(left_out)[at], observed[at], centres)
        if not are_codes(observed[at[~is_signal]]):
            # Every other one, in the data's order, could be whole slices.
            is_fitted = np.random.default_rng(0).permutation(len(at)) % 2 == 0
            by_half = predictions_without(np.setdiff1d(left_out, at[is_fitted]))[at]
            is_signal |= are_predicted(by_half, observed[at], centres)[~is_fitted].mean() > 1 / 2
        left_out = np.setdiff1d(left_out, at[is_signal])
    return left_out


def are_predicted(predictions: Array, observed: Array, centres: Array | float) -> Array:
    """Return whether each prediction comes more than halfway from the centre to its observation."""
    return abs(predictions - observed) < abs(centres - observed) / 2


def are_codes(values: Array) -> bool:
    """Whether there are only a few different values among these."""
    return len(np.unique(values)) <= RULES.most_codes


def without(objective: AnyObjective, positions: Array) -> AnyObjective:
    """Return the cost with no weight at some positions, and harmless values there."""
    if not len(positions):
        return objective
    weights, observations = np.array(objective.all_weights), objective.observations.copy()
    weights[positions] = 0
    observations[positions] = np.median(observations[weights > 0])
    return replace(objective, observations=observations, weights=weights)


def warn_of_outliers(values: Array, are_fitted: bool = False) -> None:
    """List the commonest of some gross outliers, if there are any, and say what became of them."""
    if not len(values):
        return
    distinct, counts = np.unique(values, return_counts=True)
    commonest = [f"{value:.10g}" for value in distinct[np.argsort(-counts)][:_LISTED]]
    listed = ", ".join(commonest + ["..."] * (len(distinct) > _LISTED))
    fate = "are left out of the fit"
    if are_fitted:
        fate = "distort the whole fit, as a given ridge leaves nothing out"
    warn(
        f"Gross outliers ({listed}) make up {len(values)} of the observations. They lie far from "
        f"all the others, which do not explain them, and {fate}. If they are codes for missing "
        'values, make them holes. If more are less gross, fit with loss="huber".'
    )


def _tiers(objective: Objective, scale: Shape | None) -> list[_Tier]:
    """Return the suspects among all the values, and then those within each variable.

    Codes would mislead a guess of the variables, so it is made only once they are out.
    """
    if not objective.loss.has_units:
        return []
    tiers = [] if scale else _beyond_gaps(objective, ())
    for tier in tiers:
        objective = without(objective, tier.positions)
    modes = mode_of_variables(objective, ()) if scale is None else scale
    return tiers + (_beyond_gaps(objective, modes) if modes else [])


def _beyond_gaps(objective: Objective, variables: Shape) -> list[_Tier]:
    """Return the tiers beyond each wide gap in the farther half of the distances from the median.

    Each variable has its own median, and counts distances in its own median deviations.
    """
    units = Standardization.of(objective, variables, is_robust=True)
    values = units.standardized(objective.observations, objective.operator.indices)
    median = _median(objective.counted(values))
    distances = abs(values - median) * (objective.all_weights > 0)
    half = objective.count // 2
    farther = np.sort(np.partition(objective.counted(distances), half)[half:])
    # The first few distances above zero are too few to say what is ordinary.
    farther = farther[farther > 0][RULES.fewest_ordinary :]
    ends = farther[:-1][farther[1:] > RULES.outlier_gap * farther[:-1]]
    if not len(ends):
        return []
    tiers, indices = [], indices_of(objective.operator, np.arange(len(values)))
    for near, far in zip(ends, [*ends[1:], np.inf]):
        is_ordinary = (distances <= near) & (objective.all_weights > 0)
        at = np.flatnonzero((near < distances) & (distances <= far))
        ordinary = indices[:, is_ordinary]
        at = at[~_are_usual(objective.observations[at], indices[:, at], ordinary, variables)]
        if len(at):
            tiers.append(_Tier(at, units.restored(np.full(len(at), median), indices[:, at])))
    return tiers


def _median(values: Array) -> float:
    """Return `np.median` by a partition at one place, which NumPy does four times as fast."""
    half = len(values) // 2
    parted = np.partition(values, half)
    return float(parted[: len(values) - half].max() + parted[half]) / 2


def _are_usual(values: Array, indices: Array, ordinary: Array, variables: Shape) -> Array:
    """Return whether each of some far values is nevertheless usual where it lies.

    That is so if they are many and differ, or in a slice that holds nothing else, such as a
    variable in large units. But a code that fills one slice and turns up in others is a code. So
    is one that fills a slice too short to pass for a constant variable.

    Args:
        values: The far values.
        indices: Their indices, with a row for each mode.
        ordinary: The indices of the values that are nearer to the median.
        variables: The modes in each of whose slices "many" is counted apart.
    """
    is_usual, is_code = np.zeros(len(values), bool), are_codes(values)
    if len(values) < RULES.fewest_ordinary and not np.ptp(values):
        return is_usual
    if not is_code:
        is_usual |= len(values) > RULES.most_outliers * ordinary.shape[1]
    for mode, (slices, others) in enumerate(zip(indices, ordinary)):
        beside = np.bincount(others, minlength=slices.max() + 1)[slices]
        is_one_slice = not np.ptp(slices)
        if not is_code or is_one_slice:
            is_usual |= beside == 0
        if not is_code and mode in variables:
            is_usual |= np.bincount(slices)[slices] > RULES.most_outliers * beside
    return is_usual
