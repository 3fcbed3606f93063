"""The warning of gross outliers, such as the code −999 for a missing value.

Least squares bends the whole fit towards them, and no choice of penalty undoes that. They are told
by a wide gap in the distances of the observations from their median. Heavy tails have no such gap.
"""

from dataclasses import replace

import numpy as np

from ..._problems.losses import HuberLoss
from ..._support.arrays import Array
from ..._support.notices import warn
from ..intervals.calibration import HeldOut
from ..rules import RULES
from .standardization import Scaling, Standardization
from .task import Task

_LISTED = 3  # values in the warning


def warn_of_outliers(task: Task, held_out: HeldOut | None) -> None:
    """Warn of gross outliers under the squared loss, with their commonest values.

    Far values are a part of the signal if the fit predicts those that it held out, or if they are
    many and differ. A sparse array's few large entries, or one variable in large units, are such.
    But values that repeat exactly are codes, even where a run of them is easy to predict.
    """
    objective = task.objective
    if not objective.loss.is_quadratic or not (is_outlier := _beyond_a_gap(task)).any():
        return
    observed = objective.observations
    ordinary = observed[~is_outlier & (objective.all_weights > 0)]
    distinct, counts = np.unique(observed[is_outlier], return_counts=True)
    are_codes = len(distinct) <= RULES.most_codes and counts.max() > 1
    if held_out and not are_codes and (is_held := is_outlier[held_out.positions]).any():
        values = observed[held_out.positions[is_held]]
        misses = abs(held_out.predictions[is_held] - values)
        if np.median(misses) < np.median(abs(values - np.median(ordinary))) / 2:
            return
    if len(distinct) > 1 and counts.sum() > RULES.most_outliers * objective.count:
        return
    commonest = [f"{value:.10g}" for value in distinct[np.argsort(-counts)][:_LISTED]]
    listed = ", ".join(commonest + ["..."] * (len(distinct) > _LISTED))
    warn(
        f"Gross outliers ({listed}) make up {counts.sum()} of the observations, and distort the "
        f"whole fit. The others lie between {ordinary.min():.3g} and {ordinary.max():.3g}. If "
        'they are codes for missing values, make them holes. Otherwise fit with loss="huber".'
    )


def _beyond_a_gap(task: Task) -> Array:
    """Return whether each observation is beyond the first wide gap in the farther half of them."""
    objective, values = task.objective, task.objective.observations
    if task.variable_modes:
        robust = replace(objective, loss=HuberLoss(1.0))
        units = Standardization.of(robust, Scaling(task.variable_modes))
        values = units.standardized(values, objective.operator.indices)
    distances = abs(values - np.median(objective.counted(values))) * (objective.all_weights > 0)
    farther = np.sort(objective.counted(distances))[objective.count // 2 :]
    # The first few distances above zero are too few to say what is ordinary.
    farther = farther[farther > 0][RULES.fewest_ordinary :]
    gaps = np.flatnonzero(farther[1:] > RULES.outlier_gap * farther[:-1])
    return distances > (farther[gaps[0]] if len(gaps) else np.inf)
