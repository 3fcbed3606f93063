"""A solver that holds the whole tensor, for where that is about as large as the data.

No rank binds the tensor here, so there is no manifold to stay on. Under weight decay each step

1. adds momentum where that does not overshoot, since reweighting alone converges slowly,
2. reweights the penalty's covariance at that array (`covariances.py`), and
3. takes Newton's step for the loss plus the quadratic penalty of that covariance, by a few
   iterations of conjugate gradients (`array_newton.py`).

A ridge needs only the last. Entries of an array are fitted in single precision, whose rounding is
far below the error that any penalty leaves.

Arrays here are in units of the expected norm s, and costs in units of κs² (`scales.py`).
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from math import log
from typing import NamedTuple

import numpy as np

from ..._problems.penalties import Penalty
from ..._problems.start import start_values
from ..._solver.stopping import Stop
from ..._support.arrays import Array, Shape, norm
from ..._tensors.algebra import mode_product, unfold
from ..._tensors.lapack import qr
from ..._tensors.ranks import feasible_rank
from ..._tensors.tucker import TuckerTensor
from ..rules import RULES
from .array_newton import LossHessian, Quadratic, loss_hessian, newton_direction
from .base import Fitted, Setting, Solver, Start, Watcher
from .covariances import Covariance, Identity, first_covariance
from .profile import ProfiledObjective, best_coordinates
from .scales import Scales
from .settling import MOST_STEPS, SETTLED, still_falling
from .weight_decay import WeightDecay, decay_of

_HALVINGS = 30  # of a step, after which it is lost in rounding
_ROUNDING = 1e-6  # a rise of the cost, relative to it, that single precision explains
_STALLED = Stop("no step lowers the cost", converged=False)


class _Point(NamedTuple):
    """An array, and what the loss makes of it. The last three are as in `Fitted`."""

    array: Array
    predictions: Array
    of_covariates: Array | None
    misfit: float


class _Iterate(NamedTuple):
    """A point, the penalty's quadratic there, and the array's coordinates in its eigenbasis."""

    point: _Point
    quadratic: Quadratic
    coordinates: Array

    @property
    def penalty(self) -> float:
        return self.quadratic.value(self.coordinates)


class _ArrayFit(Fitted):
    """An iterate, with the array of the step before, from which the next step takes momentum."""

    def __init__(self, solver: "FullArraySolver", iterate: _Iterate, previous: Array) -> None:
        self.solver, self.iterate, self.previous = solver, iterate, previous
        self.array, self.predictions, self.coordinates, self.misfit = iterate.point

    @property
    def active_rank(self) -> Shape:
        return feasible_rank(self.iterate.quadratic.covariance.active_rank, self.array.shape)

    @property
    def ridge(self) -> float:
        curvature, squares = self.solver.scales.curvature, norm(self.array) ** 2
        if not squares:
            return curvature * float(self.iterate.quadratic.precisions.max())
        return curvature * (2 * self.iterate.penalty / squares)

    @cached_property
    def _unit_tensor(self) -> TuckerTensor:
        """The HOSVD, from Gram matrices. They blur only what is below the array's own error."""
        core, factors = self.array.astype(float), []
        for mode in range(core.ndim):
            rows = unfold(core, mode)
            if len(rows) > rows.shape[1]:
                factors.append(qr(rows @ np.linalg.eigh(rows.T @ rows)[1][:, ::-1])[0])
            else:
                factors.append(np.linalg.eigh(rows @ rows.T)[1][:, ::-1].copy())
            core = mode_product(core, factors[-1].T, mode)
        return TuckerTensor(core, *factors)

    @property
    def tensor(self) -> TuckerTensor:
        return self.solver.scales.size * self._unit_tensor


class FullArraySolver(Solver):
    """Fits weight decay, with or without smooth modes, or a ridge at full rank.

    Args:
        objective: The cost, with no penalty.
        scales: Those of the cost on all the data, in whose units the work is done.
        smooth: The modes whose covariance is diagonal in the cosine transform.
        iterations: The most iterations of conjugate gradients in a step, if not the usual number.
        haste: It multiplies the gain that a step needs for another to follow, and divides the
            number of steps that catch up.
    """

    def __init__(
        self,
        objective: ProfiledObjective,
        scales: Scales,
        smooth: Shape,
        iterations: int | None = None,
        haste: int = 1,
    ) -> None:
        super().__init__(objective)
        self.scales, self._smooth, self._haste = scales, smooth, haste
        self._dtype = np.float32 if objective.operator.reads_entries else np.float64
        self._iterations = iterations or _most_iterations(objective)
        self._hessian: LossHessian | None = None

    def advance(self, setting: Setting, start: Start, watch: Watcher) -> Fitted:
        for fit, gain in islice(self._steps(setting.penalty, start), RULES.steps):
            watch(fit)
            if gain < self._haste * RULES.idle_step:
                break
        return fit

    def converge(self, setting: Setting, start: Start, watch: Watcher) -> tuple[Fitted, Stop]:
        for fit, gain in islice(self._steps(setting.penalty, start), MOST_STEPS):
            watch(fit)
            if gain < RULES.settled_under_ridge:
                return fit, SETTLED if np.isfinite(gain) else _STALLED
        return fit, still_falling(MOST_STEPS)

    def _steps(self, penalty: Penalty, start: Start) -> Iterator[tuple[Fitted, float]]:
        """Yield the fit after each step, with the share of the cost that the step removed.

        A start from this same solver hands on its covariance and its momentum, so that the steps
        along a path are one run.
        """
        if isinstance(start, _ArrayFit) and start.solver is self:
            iterate, previous = start.iterate, start.previous
        else:
            iterate = self._first_iterate(penalty, start)
            previous = iterate.point.array
        while True:
            current = iterate.point.array
            point, (covariance, _), coordinates = iterate
            if isinstance(penalty, WeightDecay):
                point = self._moved_on(point, previous)
                coordinates = covariance.to_eigenbasis(point.array)
                covariance, coordinates = covariance.reweighted(coordinates, penalty)
            quadratic = self._quadratic(penalty, covariance)
            iterate, gain = self._newton_step(_Iterate(point, quadratic, coordinates))
            previous = current
            yield _ArrayFit(self, iterate, previous), gain

    def _moved_on(self, point: _Point, previous: Array) -> _Point:
        """Return the point with momentum added, unless that overshoots.

        An overshoot shows as a rise of the misfit, as in the restarts of O'Donoghue and Candès
        (Found. Comput. Math. 2015). It can deactivate true directions, or blow up a Poisson rate.
        """
        if previous is point.array:
            return point
        ahead = self._point_at(point.array + RULES.momentum * (point.array - previous), point)
        return ahead if ahead.misfit < point.misfit else point

    def _first_iterate(self, penalty: Penalty, start: Start) -> _Iterate:
        """Return an iterate from which steps under this cost can begin.

        With no start, the covariance is learnt from A*(y) at the expected norm, since at zero every
        direction would be inactive. One step from zero then gives the point.
        """
        objective = self.objective
        if start is None:
            guide = objective.operator.adjoint(objective.weighted(start_values(objective)))
            covariance, coordinates = self._learnt_from(guide / (norm(guide) or 1), penalty)
            zero = self._point_at(np.zeros(guide.shape, self._dtype))
            quadratic = self._quadratic(penalty, covariance)
            return self._newton_step(_Iterate(zero, quadratic, np.zeros_like(coordinates)))[0]
        if isinstance(start, _ArrayFit):
            array = start.array
            _, (covariance, _), coordinates = start.iterate
        else:
            assert isinstance(start, TuckerTensor)
            array = (start.to_dense() / self.scales.size).astype(self._dtype)
            covariance, coordinates = self._learnt_from(array, penalty)
        quadratic = self._quadratic(penalty, covariance)
        return self._caught_up(_Iterate(self._point_at(array), quadratic, coordinates), penalty)

    def _learnt_from(self, array: Array, penalty: Penalty) -> tuple[Covariance, Array]:
        """Return the covariance that suits an array, and the array's coordinates under it."""
        array = array.astype(self._dtype, copy=False)
        if not isinstance(penalty, WeightDecay):
            return Identity(array.shape), array
        readings = self.scales.objective.count if self.objective.operator.reads_entries else np.inf
        covariance = first_covariance(array.shape, self._smooth, readings)
        coordinates = covariance.to_eigenbasis(array)
        for _ in range(RULES.sweeps):
            covariance, coordinates = covariance.reweighted(coordinates, penalty)
        return covariance, coordinates

    def _caught_up(self, iterate: _Iterate, penalty: Penalty) -> _Iterate:
        """Let a start learn from the observations that it has not seen.

        Under a weak decay, a few iterations would only bend it to each new observation, and leave
        the holes around that as they were. Steps that are damped by a stronger decay spread the
        change as the covariance would. So these come first, with the damping falling from the
        first decay of a path in strides of two settings, or longer ones in haste.
        """
        if not decay_of(penalty):
            return iterate
        stride = RULES.ratio ** (-2 * self._haste)
        for power in range(int(log(RULES.first_decay / decay_of(penalty), stride)), 0, -1):
            iterate, _ = self._newton_step(iterate, stiffness=stride**power)
        return iterate

    def _quadratic(self, penalty: Penalty, covariance: Covariance) -> Quadratic:
        strength = decay_of(penalty) or penalty.strength / self.scales.curvature
        return Quadratic(covariance, covariance.precisions(strength, self._dtype))

    def _newton_step(self, iterate: _Iterate, stiffness: float = 1.0) -> tuple[_Iterate, float]:
        """Return an iterate with a lower cost, and the share of the cost that was gained.

        The step is solved for as if the penalty's curvature were `stiffness` times as large. It is
        halved until it meets Armijo's condition, which under the squared loss it does at once. If
        no halving helps, the gain is −∞.
        """
        point, quadratic, coordinates = iterate
        gradient, hessian = self._gradient(iterate), self._hessian_at(point)
        damped = Quadratic(quadratic.covariance, stiffness * quadratic.precisions)
        step = newton_direction(gradient, hessian, damped, self._iterations)
        if step is None:
            return iterate, 0.0
        penalty = iterate.penalty
        bulk = self._in_units(self.objective.bulk(point.predictions, point.misfit)) + penalty
        for _ in range(_HALVINGS):
            moved = self._point_at(point.array + step.array, point)
            trial = _Iterate(moved, quadratic, coordinates + step.coordinates)
            decrease = self._in_units(point.misfit - moved.misfit) + penalty - trial.penalty
            if decrease >= -RULES.armijo * step.slope - _ROUNDING * bulk:
                return trial, decrease / (bulk or 1)
            step = step.halved()
        return iterate, -np.inf

    def _gradient(self, iterate: _Iterate) -> Array:
        """Return the gradient of the cost in the eigenbasis."""
        point, (covariance, precisions), coordinates = iterate
        objective, scales = self.objective, self.scales
        slopes = objective.slopes(point.predictions) / (scales.curvature * scales.size)
        of_the_loss = objective.operator.adjoint(slopes).astype(self._dtype)
        return covariance.to_eigenbasis(of_the_loss) + precisions * coordinates

    def _hessian_at(self, point: _Point) -> LossHessian:
        if self._hessian is None or not self.objective.loss.is_quadratic:
            unit = self.scales.curvature
            self._hessian = loss_hessian(self.objective, point.predictions, unit, self._dtype)
        return self._hessian

    def _point_at(self, array: Array, near: _Point | None = None) -> _Point:
        objective, coordinates = self.objective, None
        predictions = np.multiply(objective.operator.forward(array), self.scales.size, dtype=float)
        if objective.covariates:
            guess = near.of_covariates if near else None
            coordinates = best_coordinates(objective, predictions, guess, RULES.idle_step)
            predictions = objective.predictions(predictions, coordinates)
        return _Point(array, predictions, coordinates, objective.misfit(predictions))

    def _in_units(self, cost: float) -> float:
        return cost / self.scales.size / self.scales.size / self.scales.curvature


def _most_iterations(objective: ProfiledObjective) -> int:
    """Entries of uneven curvature need more, since the preconditioner knows only its mean."""
    is_uneven = objective.operator.reads_entries and not objective.has_one_curvature
    return RULES.most_inner_iterations if is_uneven else RULES.inner_iterations
