"""From where a fit stands to the `Estimate` that the user gets, with the warnings that it needs."""

from dataclasses import replace

import numpy as np

from ..._problems.objective import Objective
from ..._problems.penalties import Ridge
from ..._problems.verdicts import UNBOUNDED
from ..._solver.stopping import Stop
from ..._support.arrays import Shape
from ..._support.notices import warn
from ..._tensors.hosvd import truncate
from ..._tensors.tucker import TuckerTensor
from ..accuracy import Accuracy
from ..extension.row_priors import RowPriors
from ..intervals.calibration import HeldOut, calibrate
from ..result import UNBOUNDED_COEFFICIENTS, Estimate
from ..rules import RULES
from ..solvers.profile import best_coordinates, falls_without_end, has_unbounded_coefficients
from ..solvers.zero import zero_tensor
from .blind_spots import (
    NO_IMITATION,
    between_parts,
    error_at_all_holes,
    in_mean_slices,
    in_ordered_slices,
    unconnected_parts,
)
from .candidates import Candidate, Standing
from .models import SLICE_MEANS
from .task import Task
from .training import Answer


def report(standing: Standing, stop: Stop) -> Estimate:
    """Return the estimate of the best answer so far, or of the zero tensor if there is none.

    `stop` is why the fit ended. If it was cut short, no option counts as tuned.
    """
    task, is_finished = standing.task, stop is standing.stop
    if is_finished and has_unbounded_coefficients(task.objective):
        stop = UNBOUNDED_COEFFICIENTS
    if is_finished and falls_without_end(task.objective, task.may_have_intercept):
        stop = UNBOUNDED
    if standing.answer is None:
        zero = zero_tensor(task.shape)
        return _of_tensor(task, truncate(zero, task.rank or zero.rank), stop)
    was_chosen = is_finished and (standing.is_warm or standing.winner)
    found = replace(
        _of_answer(standing, standing.answer, stop),
        tuned=task.open_options if was_chosen else (),
        tuned_count=standing.tuned_count,
        is_warm=standing.is_warm,
    )
    if standing.winner:
        return _with_validation(standing, standing.winner, found, is_finished)
    unconnected_parts(task, found.smooth)  # for its warning
    return found


def _of_tensor(task: Task, tensor: TuckerTensor, stop: Stop) -> Estimate:
    """Return a plain estimate, with its covariates' coefficients and its accuracy on the data."""
    objective, operator = task.objective, task.objective.operator
    predictions, coefficients = operator.measure(tensor), None
    if covariates := objective.covariates:
        coordinates = best_coordinates(objective, predictions)
        predictions = predictions + covariates.offsets(coordinates)
        coefficients = (covariates.to_coefficients @ coordinates).reshape(
            -1, *operator.response_shape
        )
    with np.errstate(over="ignore", invalid="ignore"):
        means = objective.loss.expected(predictions)
        accuracy = Accuracy.of(means, objective.observations, objective.weights)
    return Estimate(
        tensor=tensor,
        standard=tensor,
        priors=RowPriors(tensor, Ridge()),
        loss=objective.loss,
        stop=stop,
        count=objective.count,
        error=accuracy.error,
        explained_variance=accuracy.explained_variance,
        dispersion=0.0,
        ridge=task.ridge or 0.0,
        coefficients=coefficients,
    )


def _of_answer(standing: Standing, answer: Answer, stop: Stop) -> Estimate:
    """Return the estimate of an answer, with all that new slices and a warm start need of it."""
    task, costs, penalty = standing.task, answer.training.costs, answer.setting.penalty
    units = answer.training.standardization
    standard = answer.filled.tensor if units.modes else answer.tensor
    mean_weight = float(task.objective.all_weights.sum()) / task.objective.count
    smooth = tuple(sorted(costs.smooth + _interpolated(standing, answer)))
    places = {mode: task.places[mode] for mode in smooth if not task.is_even(mode)}
    grids = {mode: answer.rows_on_grid(mode) for mode in places}
    return replace(
        _of_tensor(task, answer.tensor, stop),
        standard=standard,
        priors=RowPriors(standard, penalty, mean_weight),
        dispersion=costs.scales.dispersion(answer.fit.predictions),
        ridge=answer.fit.ridge if answer.setting.decay else penalty.strength,
        decay=answer.setting.decay,
        units=units,
        intercept=answer.intercept,
        ordinary=_range_of(answer.training.objective),
        centred=costs.scaling.centred,
        smooth=smooth,
        smooth_in_penalty=costs.smooth,
        places=places,
        grids={mode: rows for mode, rows in grids.items() if rows is not None},
    )


def _range_of(objective: Objective) -> tuple[float, ...]:
    """Return the least and the greatest observation, under a loss that has gross outliers."""
    values = objective.counted(objective.observations)
    return (float(values.min()), float(values.max())) if objective.loss.has_units else ()


def _interpolated(standing: Standing, answer: Answer) -> Shape:
    """Return the modes that count as smooth because their rows can be interpolated.

    An exact fit owes nothing to an order, so there only a mode with slices to fill counts.
    """
    task, modes = standing.task, answer.filled.interpolated
    if not (standing.winner and standing.winner.is_exact):
        return modes
    is_complete = [is_seen.all() for is_seen in task.objective.seen_slices]
    return tuple(mode for mode in modes if not (is_complete[mode] and task.is_even(mode)))


def _with_validation(
    standing: Standing, winner: Candidate, found: Estimate, is_finished: bool
) -> Estimate:
    """Add what the folds showed to an estimate, and warn of what they did not.

    Every error on the path is adjusted for the holes that the folds do not imitate, so that the
    winner's equals `held_out_error`.
    """
    task, objective = standing.task, standing.task.objective
    assert standing.answer is not None
    residuals = [
        HeldOut(fold, np.full(len(fold), number), predictions)
        for number, (fold, predictions) in enumerate(zip(task.folds, winner.score.predictions))
    ]
    parts = unconnected_parts(task, found.smooth)
    blind_spots = between_parts(task, parts)
    if task.ridge is None:
        imitation = NO_IMITATION
        if is_finished:  # else there is no time for it
            imitation = in_ordered_slices(winner.model, standing.answer)
        blind_spots += imitation.blind_spots
        blind_spots += in_mean_slices(task, standing.answer, imitation.modes)
        residuals += imitation.held_out
    positions, folds, predictions = map(np.concatenate, zip(*residuals))
    held_out = HeldOut(positions, folds, objective.loss.expected(predictions))
    _warn_if_no_better_than_the_mean(standing, winner)

    path = [
        point._replace(held_out_error=error_at_all_holes(task, point.held_out_error, blind_spots))
        for point in standing.path
    ]
    chosen = path[standing.chosen]._replace(rank=found.tensor.rank, ridge=found.ridge)
    path[standing.chosen], error = chosen, chosen.held_out_error
    of_the_means = (point.held_out_error for point in path if point.model.startswith(SLICE_MEANS))
    variables = found.units.modes[:1]
    by_variable = standing.validation.errors_by_slice(winner.score, *variables) if variables else ()
    calibration = calibrate(objective, held_out, found.units, found.smooth, found.places, parts)
    return replace(
        found,
        path=tuple(path),
        held_out_error=error,
        error_in_seen_slices=standing.path[standing.chosen].held_out_error,
        error_of_slice_means=next(of_the_means, None),
        variable_errors=by_variable,
        calibration=calibration,
    )


def _warn_if_no_better_than_the_mean(standing: Standing, winner: Candidate) -> None:
    if winner.is_exact:
        return
    if winner.score.gain_over(standing.validation.of_the_constant) < RULES.least_gain:
        covariates = standing.task.objective.covariates
        has_scalars = covariates and np.ptp(covariates.basis)
        rival = "the scalar covariates alone" if has_scalars else "the mean of the observations"
        warn(f"The fit predicts no better than {rival}.")
