"""From an objective to an `Estimate`: choose a model, then finish it on all the data."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._manifold.fixed_rank import require_step_memory
from .._manifold.frame import Frame
from .._problems.dispatch import model_of
from .._problems.objective import Objective
from .._problems.penalties import LocalPenalty, Ridge
from .._problems.profile import best_coordinates, has_unbounded_coefficients
from .._solver.descent import MOST_STEPS, Descent
from .._solver.stopping import Stop
from .._support.arrays import Array, Shape
from .._support.cache import cached_property
from .._support.inputs import non_negative
from .._support.notices import warn
from .._tensors.hosvd import truncate
from .._tensors.ranks import as_rank
from .._tensors.tucker import TuckerTensor
from .accuracy import Accuracy
from .decomposition.full import decompose_full
from .empty_slices import EmptySlices
from .extension.row_priors import row_priors
from .folds import Folds
from .history import History
from .intervals.calibration import Calibration, HeldOut, calibrate
from .level import raised_to_level, with_level
from .path import descent_from
from .result import INTERRUPTED, UNBOUNDED_COEFFICIENTS, Estimate, PathPoint, expected
from .scales import Scales
from .selection import Candidate, Selection
from .units import Units, ways_to_scale
from .validation import EXACT, NOISY, Validation
from .warm_start import Initial, resumed


def estimate(
    objective: Objective,
    rank: Any,
    ridge: Any,
    rng: Any,
    *,
    tolerance: float | None = None,
    scale: Shape | None = (),
    initial: Initial | None = None,
) -> Estimate:
    """Fit an objective, choosing the rank and the penalty where they are `"auto"`.

    `scale` lists the modes to standardize, or is `None` to look for one. The caller warns, in its
    own way, of empty slices and of a fit that did not converge.
    """
    shape = objective.operator.shape
    rank = None if is_auto(rank) else as_rank(rank, shape)
    ridge = None if is_auto(ridge) else non_negative(ridge, "ridge", alternative="auto")
    require_step_memory(shape, rank or (1,) * len(shape))
    rng = np.random.default_rng(rng)
    if objective.is_tensor_svd:
        start = initial.tensor if initial else None
        return decompose_full(objective, rank, ridge or 0.0, tolerance, start, rng)
    run = _Estimation(objective, rank, ridge, rng)
    objective.warn_if_underdetermined(rank or (1,) * len(shape))
    with objective.operator.threads():
        try:
            stop = (initial and run.resume(initial, scale)) or run.select(scale)
            if has_unbounded_coefficients(objective):
                stop = UNBOUNDED_COEFFICIENTS
        except KeyboardInterrupt:
            stop = INTERRUPTED
        finally:
            run.history.progress.clear()
        return run.result(stop)


def is_auto(setting: Any) -> bool:
    return isinstance(setting, str) and setting == "auto"


class _Estimation:
    def __init__(
        self,
        objective: Objective,
        rank: Shape | None,
        ridge: float | None,
        rng: np.random.Generator,
    ) -> None:
        self._objective, self._rank, self._ridge, self._rng = objective, rank, ridge, rng
        self.history = History(objective, ridge or 0.0)
        self._empty: EmptySlices | None = None
        self._tuned: tuple[str, ...] = ()
        self._calibration: Calibration | None = None
        self._tuned_count, self._is_warm = objective.count, False

    @cached_property
    def _scales(self) -> Scales:
        return Scales(self._objective)

    def resume(self, initial: Initial, scale: Shape | None) -> Stop | None:
        """Fit from a given start, or return `None` if that leaves a choice open."""
        objective, history, ridge = self._objective, self.history, self._ridge
        folds, blank = Folds(objective, None), history.fit
        history.fit = Ridge(ridge or 0.0).at(Frame(initial.at_rank(self._rank)))  # for Ctrl-C
        if not (found := resumed(initial, objective, folds, self._rank, ridge, scale)):
            history.fit = blank
            return None
        validation, winner = found
        history.adopt(winner, validation)
        self._is_warm, self._tuned = True, self._open_options()
        if initial.earlier and not winner.is_exact:
            self._tuned_count = initial.earlier.tuned_count
        self._empty = EmptySlices(objective, folds.count) if ridge is None else None
        objective = replace(validation.objectives[-1], penalty=winner.penalty)
        return self._finished(objective, winner.fits[-1])

    def _open_options(self) -> tuple[str, ...]:
        return ("rank",) * (self._rank is None) + ("ridge",) * (self._ridge is None)

    def select(self, scale: Shape | None) -> Stop:
        validation, winners = self._in_best_units(self._folds(), scale)
        if not winners:
            self.history.units = validation.units
            return Stop("the zero tensor fits the data", converged=True)
        for winner in winners:
            self.history.adopt(winner, validation)
            is_safe = winner is winners[-1] or winner.is_exact or winner.penalty.strength
            near = None if is_safe else winners[-1]
            objective = replace(validation.objectives[-1], penalty=winner.penalty)
            if (stop := self._finished(objective, winner.fits[-1], near)).converged:
                break
        held_out, loss = validation.folds.held_out, self._objective.loss
        folds = np.repeat(np.arange(len(held_out)), [len(each) for each in held_out])
        record = HeldOut(validation.positions, folds, loss.expected(winner.score.predictions))
        self._calibration = calibrate(self._objective, record, validation.units)
        if not validation.beats_the_mean(winner.score):
            has_scalars = (scalars := self._objective.covariates) and np.ptp(scalars.basis)
            rival = "the scalar covariates alone" if has_scalars else "the mean of the observations"
            warn(f"The fit predicts no better than {rival}.")
        return stop

    def _folds(self) -> Folds:
        """What to hold out. Where that is nothing, the rank and the ridge are settled here."""
        objective, rank, ridge = self._objective, self._rank, self._ridge
        tunes = rank is None or ridge is None
        folds = Folds(objective, self._rng if tunes else None)
        if rank and folds.are_too_small_for(rank):
            folds.held_out = []
        elif tunes and not folds.held_out:
            warn("There are too few observations to hold any out, so nothing is tuned.")
        if not folds.held_out:
            self._rank, self._ridge = rank or (1,) * len(objective.operator.shape), ridge or 0.0
        self._tuned = self._open_options()
        if ridge is None:  # a given ridge has its minimum where those slices are zero
            self._empty = EmptySlices(objective, folds.count)
        return folds

    def _in_best_units(
        self, folds: Folds, scale: Shape | None
    ) -> tuple[Validation, list[Candidate]]:
        """Choose a model in each of the units that may suit, and keep the best of those."""
        best = None
        for modes, centres, rank in ways_to_scale(self._objective, scale, self._rank):
            validation = Validation(self._objective, folds, partial(Units.of, modes, centres))
            if validation.scales.is_trivial:
                return validation, []
            winners = self._winners(validation, rank)
            if not modes and self._may_need_a_level(validation, winners[0]):
                levelled = Validation(with_level(self._objective), folds, lambda _: Units())
                others = self._winners(levelled, rank)
                score = validation.score_of(others[0].score.predictions)
                if others[0].is_exact or score.beats(winners[0].score, by=1.5):
                    validation, winners = levelled, others
            if best is None or validation.outdoes(winners[0].score, best[1][0].score, best[0]):
                best = validation, winners
            if winners[0].is_exact or not folds.held_out:
                break
        assert best is not None
        return best

    def _winners(self, validation: Validation, rank: Shape | None) -> list[Candidate]:
        note = partial(self.history.note, validation=validation, scales=self._scales)
        return Selection(validation, rank, self._ridge, note).winners()

    def _may_need_a_level(self, validation: Validation, best: Candidate) -> bool:
        """Whether an array's mean is large, and much of the variance about it is unexplained."""
        objective = self._objective
        if objective.covariates or not objective.operator.reads_entries or len(self._tuned) < 2:
            return False
        variance = validation.loss_of_the_mean
        return 1e6 * EXACT < variance < 0.8 and best.score.loss > NOISY * variance

    def _finished(
        self, objective: Objective, start: LocalPenalty, near: Candidate | None = None
    ) -> Stop:
        """Run to convergence, unless that leads far from the model `near`."""
        history, model = self.history, model_of(objective, start.frame, previous=start)
        history.fit, descent = start, descent_from(model, 1) if start.decay else Descent(model)
        steps = (
            descent.until(MOST_STEPS, 3e-3) if start.decay else descent.to_convergence(MOST_STEPS)
        )
        for step, _ in enumerate(steps, 1):
            if near and near.is_far_from(descent.model.frame.point):
                return Stop("it strayed from the validated model", converged=False)
            history.fit = descent.model.penalty
            history.progress.show(f"on all the data, step {step}")
        assert descent.stop is not None
        return descent.stop

    def result(self, stop: Stop) -> Estimate:
        history, objective = self.history, self._objective
        standard = history.tensor(trimmed=not self._rank)
        fitted = history.scales.objective if history.scales else objective
        if has_level := bool(fitted.covariates and not objective.covariates):
            standard = raised_to_level(standard, fitted)
        standard = self._empty.filled(standard) if self._empty else standard
        tensor = history.units.restored_tensor(standard)
        if self._rank not in (None, tensor.rank):
            tensor = truncate(tensor, self._rank)
        standard = standard if history.units.modes else tensor
        path, held_out_error, error_in_seen_slices = self._path(tensor)
        accuracy, coefficients, dispersion = self._residuals(tensor)
        weight = 1.0 if objective.weights is None else objective.weights.sum() / objective.count
        return Estimate(
            tensor=tensor,
            standard=standard,
            priors=row_priors(standard, history.fit, weight),
            loss=objective.loss,
            stop=stop,
            count=objective.count,
            error=accuracy.error,
            explained_variance=accuracy.explained_variance,
            dispersion=dispersion,
            ridge=history.fit.ridge,
            decay=history.fit.decay,
            coefficients=coefficients,
            units=history.units,
            held_out_error=held_out_error,
            error_in_seen_slices=error_in_seen_slices,
            path=tuple(path),
            tuned=() if stop is INTERRUPTED else self._tuned,
            tuned_count=self._tuned_count,
            is_warm=self._is_warm,
            has_level=has_level,
            calibration=self._calibration,
        )

    def _path(self, tensor: TuckerTensor) -> tuple[list[PathPoint], float | None, float | None]:
        """The models tried, and the chosen one's error at all holes and in the seen slices."""
        path, chosen = self.history.path(tensor.rank)
        if chosen is None:
            return path, None, None
        in_seen_slices = path[chosen].held_out_error
        if self._empty:
            at_holes = self._empty.error_at_all_holes(tensor, self._scales)
            path = [PathPoint.of(*p[:2], at_holes(p.held_out_error), p.decay) for p in path]
        return path, path[chosen].held_out_error, in_seen_slices

    def _residuals(self, tensor: TuckerTensor) -> tuple[Accuracy, Array | None, float]:
        """The accuracy on all the observations, the coefficients, and the dispersion."""
        objective, units, operator = self._objective, self.history.units, self._objective.operator
        predictions, coefficients, scales = operator.measure(tensor), None, self.history.scales
        if covariates := objective.covariates:
            coordinates = best_coordinates(objective, predictions)
            predictions = predictions + covariates.offsets(coordinates)
            response = operator.observation_shape[1:] if not operator.is_identity else ()
            coefficients = (covariates.to_coefficients @ coordinates).reshape(-1, *response)
        with np.errstate(over="ignore", invalid="ignore"):
            means = expected(objective.loss, predictions)
            accuracy = Accuracy.of(means, objective.observations, objective.weights)
            if scales is None:  # nothing was fitted
                return accuracy, coefficients, 0.0
            misfit = scales.shares(units.standardized(predictions, operator.indices)).sum()
        return accuracy, coefficients, scales.dispersion_at(float(misfit))
