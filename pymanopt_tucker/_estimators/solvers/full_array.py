"""A solver that holds the whole tensor, for where that is about as large as the data.

No rank binds the tensor here, so there is no manifold to stay on. Under weight decay each step

1. adds momentum where that does not overshoot, since reweighting alone converges slowly,
2. reweights the penalty's covariance at that array (`covariances.py`), and
3. takes Newton's step for the loss plus the quadratic penalty of that covariance, by a few
   iterations of conjugate gradients in its eigenbasis.

A ridge needs only the last. In the eigenbasis the penalty is diagonal, and so it preconditions the
solve at no cost. An iteration is little more than two changes of basis. Entries of an array are
fitted in single precision, whose rounding is far below the error that any penalty leaves.

Arrays here are in units of the expected norm s, and costs in units of κs² (`scales.py`).
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from math import log
from typing import NamedTuple

import numpy as np

from ..._designs.jacobian import Operator
from ..._problems.penalties import Penalty
from ..._problems.start import start_values
from ..._solver.inner import conjugate_gradients
from ..._solver.stopping import Stop
from ..._support.arrays import Array, Shape, norm
from ..._tensors.algebra import mode_product, unfold
from ..._tensors.lapack import qr
from ..._tensors.ranks import feasible_rank
from ..._tensors.tucker import TuckerTensor
from ..rules import RULES
from .base import Fitted, Setting, Solver, Start, Watcher
from .covariances import Covariance, Identity, first_covariance
from .covariates import Information
from .profile import ProfiledObjective, best_coordinates
from .scales import Scales
from .settling import MOST_STEPS, SETTLED, still_falling
from .weight_decay import WeightDecay, decay_of

_HALVINGS = 30  # of a step, after which it is lost in rounding
_ROUNDING = 1e-6  # a rise of the cost, relative to it, that single precision explains
_STALLED = Stop("no step lowers the cost", converged=False)


class _Point(NamedTuple):
    """An array, and what the cost makes of it. The last three are as in `Fitted`."""

    array: Array
    predictions: Array
    coordinates: Array | None
    misfit: float


class _Quadratic(NamedTuple):
    """The penalty while its covariance is held fixed: ½·Σ precisions·(eigen-coordinates)²."""

    covariance: Covariance
    precisions: Array

    def value(self, coordinates: Array) -> float:
        return float(np.vdot(coordinates, self.precisions * coordinates)) / 2


class _ArrayFit(Fitted):
    """A point, with what the next step needs: the covariance, and the array of the step before."""

    def __init__(
        self, solver: "FullArraySolver", point: _Point, quadratic: _Quadratic, previous: Array
    ) -> None:
        self.solver, self.point, self.quadratic, self.previous = solver, point, quadratic, previous
        _, self.predictions, self.coordinates, self.misfit = point

    @property
    def active_rank(self) -> Shape:
        return feasible_rank(self.quadratic.covariance.active_rank, self.point.array.shape)

    @cached_property
    def _mean_precision(self) -> float:
        coordinates = self.quadratic.covariance.to_eigenbasis(self.point.array)
        squares = norm(coordinates) ** 2
        if not squares:
            return float(self.quadratic.precisions.max())
        return 2 * self.quadratic.value(coordinates) / squares

    @property
    def ridge(self) -> float:
        return self.solver.scales.curvature * self._mean_precision

    @cached_property
    def _unit_tensor(self) -> TuckerTensor:
        """The HOSVD, from Gram matrices. They blur only what is below the array's own error."""
        core, factors = self.point.array.astype(float), []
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
    """

    def __init__(self, objective: ProfiledObjective, scales: Scales, smooth: Shape) -> None:
        super().__init__(objective)
        self.scales, self._smooth = scales, smooth
        self._dtype = np.float32 if objective.operator.reads_entries else np.float64
        self._iterations = _most_iterations(objective)

    def advance(self, setting: Setting, start: Start, watch: Watcher) -> Fitted:
        for fit, gain in islice(self._steps(setting.penalty, start), RULES.steps):
            watch(fit)
            if gain < RULES.idle_step:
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
            point, covariance, previous = start.point, start.quadratic.covariance, start.previous
        else:
            point, covariance = self._first_point(penalty, start)
            previous = point.array
        while True:
            current = point.array
            if isinstance(penalty, WeightDecay):
                point = self._moved_on(point, previous)
                covariance = covariance.reweighted(point.array, penalty)
            quadratic = self._quadratic(penalty, covariance)
            point, gain = self._newton_step(point, quadratic)
            previous = current
            yield _ArrayFit(self, point, quadratic, previous), gain

    def _moved_on(self, point: _Point, previous: Array) -> _Point:
        """Return the point with momentum added, unless that overshoots.

        An overshoot shows as a rise of the misfit, as in the restarts of O'Donoghue and Candès
        (Found. Comput. Math. 2015). It can deactivate true directions, or blow up a Poisson rate.
        """
        if previous is point.array:
            return point
        ahead = self._point_at(point.array + RULES.momentum * (point.array - previous), point)
        return ahead if ahead.misfit < point.misfit else point

    def _first_point(self, penalty: Penalty, start: Start) -> tuple[_Point, Covariance]:
        """Return a point and a covariance from which steps under this cost can begin.

        With no start, the covariance is learnt from A*(y) at the expected norm, since at zero every
        direction would be inactive. One step from zero then gives the point.
        """
        objective, shape = self.objective, self.objective.operator.shape
        if start is None:
            guide = objective.operator.adjoint(objective.weighted(start_values(objective)))
            covariance = self._covariance_for(guide / (norm(guide) or 1), penalty)
            zero = self._point_at(np.zeros(shape, self._dtype))
            return self._newton_step(zero, self._quadratic(penalty, covariance))[0], covariance
        if isinstance(start, _ArrayFit):
            array, covariance = start.point.array, start.quadratic.covariance
        else:
            assert isinstance(start, TuckerTensor)
            array = (start.to_dense() / self.scales.size).astype(self._dtype)
            covariance = self._covariance_for(array, penalty)
        return self._caught_up(self._point_at(array), penalty, covariance), covariance

    def _covariance_for(self, array: Array, penalty: Penalty) -> Covariance:
        if not isinstance(penalty, WeightDecay):
            return Identity(feasible_rank(array.shape, array.shape))
        readings = self.scales.objective.count if self.objective.operator.reads_entries else np.inf
        covariance = first_covariance(array.shape, self._smooth, readings)
        array = array.astype(self._dtype)
        for _ in range(RULES.sweeps):
            covariance = covariance.reweighted(array, penalty)
        return covariance

    def _caught_up(self, point: _Point, penalty: Penalty, covariance: Covariance) -> _Point:
        """Let a start learn from the observations that it has not seen.

        Under a weak decay, a few iterations would only bend it to each new observation, and leave
        the holes around that as they were. Steps that are damped by a stronger decay spread the
        change as the covariance would. So these come first, with the damping falling from the
        first decay of a path in strides of two settings.
        """
        if not decay_of(penalty):
            return point
        quadratic = self._quadratic(penalty, covariance)
        stride = RULES.ratio**-2
        for power in range(int(log(RULES.first_decay / decay_of(penalty), stride)), 0, -1):
            point, _ = self._newton_step(point, quadratic, stiffness=stride**power)
        return point

    def _quadratic(self, penalty: Penalty, covariance: Covariance) -> _Quadratic:
        strength = decay_of(penalty) or penalty.strength / self.scales.curvature
        return _Quadratic(covariance, (strength / covariance.variances).astype(self._dtype))

    def _newton_step(
        self, point: _Point, quadratic: _Quadratic, stiffness: float = 1.0
    ) -> tuple[_Point, float]:
        """Return a point with a lower cost, and the share of the cost that was gained.

        The step is solved for as if the penalty's curvature were `stiffness` times as large. It is
        halved until it meets Armijo's condition, which under the squared loss it does at once. If
        no halving helps, the gain is −∞.
        """
        coordinates = quadratic.covariance.to_eigenbasis(point.array)
        step, slope = self._direction(point, coordinates, quadratic, stiffness)
        penalty = quadratic.value(coordinates)
        bulk = self._in_units(self.objective.bulk(point.predictions, point.misfit)) + penalty
        for _ in range(_HALVINGS):
            moved = coordinates + step
            trial = self._point_at(quadratic.covariance.from_eigenbasis(moved), point)
            decrease = (
                self._in_units(point.misfit - trial.misfit) + penalty - quadratic.value(moved)
            )
            if decrease >= -RULES.armijo * slope - _ROUNDING * bulk:
                return trial, decrease / (bulk or 1)
            step, slope = step / 2, slope / 2
        return point, -np.inf

    def _direction(
        self, point: _Point, coordinates: Array, quadratic: _Quadratic, stiffness: float
    ) -> tuple[Array, float]:
        """Return Newton's step in the eigenbasis, from a few iterations, and the slope along it.

        The preconditioner is the system itself, with the loss's Hessian replaced by its mean
        eigenvalue.
        """
        covariance, objective, shape = quadratic.covariance, self.objective, coordinates.shape
        slopes = objective.slopes(point.predictions) / (self.scales.curvature * self.scales.size)
        of_the_loss = objective.operator.adjoint(slopes).astype(self._dtype)
        gradient = covariance.to_eigenbasis(of_the_loss) + quadratic.precisions * coordinates
        if objective.loss.is_quadratic:
            hessian, mean_curvature = self._constant_hessian
        else:
            hessian, mean_curvature = self._hessian_at(point.predictions)
        precisions = np.broadcast_to(stiffness * quadratic.precisions, shape).ravel()
        inverse = 1 / (mean_curvature + precisions)

        def operator(step: Array) -> Array:
            image = hessian(covariance.from_eigenbasis(step.reshape(shape)))
            return covariance.to_eigenbasis(image).ravel() + precisions * step

        step = conjugate_gradients(
            operator, -gradient.ravel(), RULES.inner_tolerance, inverse.__mul__, self._iterations
        )
        if step is None:
            return np.zeros_like(coordinates), 0.0
        return step.reshape(shape), float(np.vdot(gradient, step))

    @cached_property
    def _constant_hessian(self) -> tuple[Operator, float]:
        return self._hessian_at(self.objective.observations)

    def _hessian_at(self, predictions: Array) -> tuple[Operator, float]:
        """Return the loss's Hessian as a map of arrays, and its mean eigenvalue.

        It is A*WA, less what the covariates' coefficients would take up of a step.
        """
        objective, operator, unit = self.objective, self.objective.operator, self.scales.curvature
        curvature = objective.curvature(predictions)
        mean = operator.gain * float(curvature.diagonal.mean()) / unit
        information = Information(objective.covariates, curvature) if objective.covariates else None

        def through_the_design(array: Array) -> Array:
            change = operator.forward(array)
            if information:
                change = information.residuals(change)
            return operator.adjoint(curvature(change) / unit)

        if not operator.reads_entries:
            return through_the_design, mean

        # For entries, A*WA is diagonal. Each covariate subtracts one term of rank one from it.
        diagonal = (operator.adjoint(curvature.diagonal) / unit).astype(self._dtype)
        roots = information.roots() / unit**0.5 if information else []
        shares = [operator.adjoint(root).astype(self._dtype) for root in roots]

        def entry_by_entry(array: Array) -> Array:
            image = diagonal * array
            for share in shares:
                image -= np.vdot(share, array) * share
            return image

        return entry_by_entry, mean

    def _point_at(self, array: Array, near: _Point | None = None) -> _Point:
        objective, coordinates = self.objective, None
        predictions = np.multiply(objective.operator.forward(array), self.scales.size, dtype=float)
        if objective.covariates:
            guess = near.coordinates if near else None
            coordinates = best_coordinates(objective, predictions, guess, RULES.idle_step)
            predictions = objective.predictions(predictions, coordinates)
        return _Point(array, predictions, coordinates, objective.misfit(predictions))

    def _in_units(self, cost: float) -> float:
        return cost / self.scales.size / self.scales.size / self.scales.curvature


def _most_iterations(objective: ProfiledObjective) -> int:
    """Entries of uneven curvature need more, since the preconditioner knows only its mean."""
    is_even = objective.loss.is_quadratic and not np.ptp(objective.counted(objective.all_weights))
    is_diagonal = objective.operator.reads_entries
    return RULES.most_inner_iterations if is_diagonal and not is_even else RULES.inner_iterations
