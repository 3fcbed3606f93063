"""The solver on a full array, and the covariances that it learns, against dense algebra."""

from functools import reduce
from math import prod

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from planted import expand, hosvd, plant, relative_error, unfold
from scipy.special import expit

from pymanopt_tucker._estimators.solvers import covariances
from pymanopt_tucker._estimators.solvers.array_newton import (
    LossHessian,
    Quadratic,
    newton_direction,
)
from pymanopt_tucker._estimators.solvers.base import Setting
from pymanopt_tucker._estimators.solvers.covariances import first_covariance
from pymanopt_tucker._estimators.solvers.full_array import FullArraySolver
from pymanopt_tucker._estimators.solvers.profile import ProfiledObjective
from pymanopt_tucker._estimators.solvers.scales import Scales
from pymanopt_tucker._estimators.solvers.weight_decay import POWER, WeightDecay
from pymanopt_tucker._manifolds.tucker_frame import TuckerFrame
from pymanopt_tucker._problems.penalties import Ridge

DECAY = WeightDecay(strength=1e-2, floor=1e-3, curvature=1.0, size=1.0)
EVEN, LONG = (5, 4, 3), (3, 14, 2)  # in the second, one mode is longer than the others together


def unit_array(shape):
    array = np.random.default_rng(0).standard_normal(shape)
    array *= reduce(np.multiply.outer, [1 / np.arange(1, size + 1) for size in shape])
    return array / np.linalg.norm(array)


def learnt(array, smooth=(), sweeps=3):
    covariance = first_covariance(array.shape, smooth)
    for _ in range(sweeps):
        covariance, _ = covariance.reweighted(covariance.to_eigenbasis(array), DECAY)
    return covariance


def times_precision(covariance, array):
    return covariance.from_eigenbasis(
        covariance.to_eigenbasis(array) * covariance.precisions(1, float)
    )


def precision_matrix(covariance, shape):
    units = np.eye(prod(shape)).reshape(-1, *shape)
    return np.array([times_precision(covariance, unit).ravel() for unit in units])


def dense_precision(array, decay, sweeps):
    """(⊗ Gₖ)⁻¹ after sweeps from the identity, with every Gₖ formed as a matrix."""
    inverses = [np.eye(size) for size in array.shape]
    for mode in list(range(array.ndim)) * sweeps:
        rows, others = unfold(array, mode), inverses[:mode] + inverses[mode + 1 :]
        spectrum, vectors = np.linalg.eigh(rows @ reduce(np.kron, others) @ rows.T)
        inverses[mode] = vectors * (spectrum + decay.floor) ** (-1 / (1 + POWER)) @ vectors.T
    return reduce(np.kron, inverses)


def cosines(size):
    matrix = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "smooth"),
    [(EVEN, ()), (EVEN, (0, 2)), (LONG, ()), (LONG, (0,)), ((2, 300), (1,)), ((1, 4, 1), (0,))],
    ids=str,
)
def test_the_change_of_basis_is_orthogonal_and_keeps_the_precision(shape, smooth, dtype):
    covariance = learnt(unit_array(shape).astype(dtype), smooth)
    array = np.random.default_rng(1).standard_normal(shape).astype(dtype)
    coordinates, rounding = covariance.to_eigenbasis(array), 100 * float(np.finfo(dtype).eps)
    assert np.linalg.norm(coordinates) == pytest.approx(np.linalg.norm(array), rel=rounding)
    back = covariance.from_eigenbasis(coordinates)
    assert back.dtype == dtype and relative_error(back, array) < rounding
    assert np.all(covariance.precisions(1, dtype) > 0)


@pytest.mark.parametrize("sweeps", [1, 4])
@pytest.mark.parametrize("shape", [EVEN, (6, 6), (3, 2, 4, 2)], ids=str)
def test_each_sweep_is_that_of_dense_matrices(shape, sweeps):
    array = unit_array(shape)
    ours = precision_matrix(learnt(array, sweeps=sweeps), shape)
    assert relative_error(ours, dense_precision(array, DECAY, sweeps)) < 1e-10


@pytest.mark.parametrize("shape", [LONG, (12, 3), (2, 2, 9)], ids=str)
def test_a_long_mode_has_the_covariance_that_a_square_matrix_would(shape):
    array = np.random.default_rng(0).standard_normal(shape) / prod(shape) ** 0.5
    ours = precision_matrix(learnt(array), shape)
    assert relative_error(ours, dense_precision(array, DECAY, 3)) < 1e-10


@pytest.mark.parametrize(("shape", "smooth"), [(EVEN, ()), (EVEN, (1,)), (LONG, (0,))], ids=str)
def test_a_sweep_returns_the_coordinates_in_its_new_basis(shape, smooth):
    array = unit_array(shape)
    old = learnt(array, smooth, sweeps=1)
    new, coordinates = old.reweighted(old.to_eigenbasis(array), DECAY)
    assert relative_error(coordinates, new.to_eigenbasis(array)) < 1e-12


@pytest.mark.parametrize("shape", [EVEN, LONG], ids=str)
def test_products_that_threads_share_are_right_and_have_the_same_bits(shape, monkeypatch):
    monkeypatch.setattr(covariances, "_WORK_OF_A_PART", 8)
    array, found = np.random.default_rng(0).standard_normal(shape) / prod(shape) ** 0.5, []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        found.append(precision_matrix(learnt(array), shape))
    assert np.array_equal(*found)
    assert relative_error(found[0], dense_precision(array, DECAY, 3)) < 1e-10


@given(st.sampled_from([EVEN, LONG]), st.integers(1, 4), st.integers(0, 100))
def test_each_iteration_minimizes_the_model_over_its_krylov_space(shape, iterations, seed):
    rng, covariance = np.random.default_rng(seed), learnt(unit_array(shape))
    curvatures, gradient = 3.0 * (rng.random(shape) < 1 / 3), rng.standard_normal(shape)
    step = newton_direction(
        covariance.to_eigenbasis(gradient),
        LossHessian(curvatures.__mul__, mean=1.0),
        Quadratic(covariance, covariance.precisions(1e-6, float)),
        iterations,
    )
    penalty = 1e-6 * precision_matrix(covariance, shape)
    hessian, inverse = (
        np.diag(curvatures.ravel()) + penalty,
        np.linalg.inv(np.eye(len(penalty)) + penalty),
    )
    krylov = [inverse @ gradient.ravel()]
    while len(krylov) < iterations:
        krylov.append(inverse @ hessian @ krylov[-1])
    basis = np.linalg.qr(np.transpose(krylov))[0]
    best = -basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T @ gradient.ravel())
    assert relative_error(step.array.ravel(), best) < 1e-6
    assert relative_error(step.coordinates, covariance.to_eigenbasis(step.array)) < 1e-6
    assert step.slope == pytest.approx(gradient.ravel() @ best)


@pytest.mark.parametrize("size", [12, 300], ids=["by a matrix", "by an FFT"])
def test_the_cosines_are_the_eigenvectors_of_a_smooth_mode(size):
    array = np.random.default_rng(0).standard_normal((size, 1)) / size
    precision = precision_matrix(learnt(array, smooth=(0,)), array.shape)
    rotated = cosines(size) @ precision @ cosines(size).T
    assert relative_error(np.diag(np.diag(rotated)), rotated) < 1e-12


def test_a_smooth_mode_learns_the_frequencies_of_its_array_and_else_favours_low_ones():
    covariance = learnt(np.outer(cosines(60)[30], [0.6, 0.8]), smooth=(0,))
    variances = 1 / covariance.precisions(1, float).min(axis=1)
    assert variances[27:34].min() > 5 * max(variances[15:24].max(), variances[40:].max())
    assert np.all(np.diff(variances[:20]) < 0) and np.all(np.diff(variances[40:]) < 0)


@pytest.mark.parametrize("shape", [(7, 6, 5), (4, 30, 3)], ids=str)
def test_the_active_rank_is_that_of_the_array(shape):
    array = expand(hosvd(np.random.default_rng(0).standard_normal(shape), (2, 3, 2)))
    assert learnt(array / np.linalg.norm(array)).active_rank == (2, 3, 2)


SLOPES = {
    "squared": lambda predicted, observed: predicted - observed,
    "logistic": lambda predicted, observed: expit(predicted) - observed,
    "poisson": lambda predicted, observed: np.exp(predicted) - observed,
}


def measured(kind, shape, loss):
    """A cost with weights, its design as a matrix, and its gradient as a function of an array."""
    rng, case = np.random.default_rng(2), plant(kind, shape, (2,) * len(shape), count=200)
    values = case.matrix @ unit_array(shape).ravel()
    values *= 1 / values.std()
    observed = {
        "squared": values + 0.2 * rng.standard_normal(200),
        "logistic": 1.0 * (rng.random(200) < expit(2 * values)),
        "poisson": rng.poisson(np.exp(values.clip(max=3))),
    }[loss]
    weights = rng.uniform(0.5, 2, 200)

    def gradient(array):
        return case.matrix.T @ (weights * SLOPES[loss](case.matrix @ array.ravel(), observed))

    return ProfiledObjective.checked(case.design, observed, loss, weights), gradient


def settled(objective, penalty, rounds):
    solver, fit = FullArraySolver(objective, Scales(objective), smooth=()), None
    for _ in range(rounds):
        fit = solver.advance(Setting(penalty, objective.operator.shape), fit, lambda _: None)
    return fit


@pytest.mark.parametrize("loss", SLOPES)
@pytest.mark.parametrize("kind", ["entries", "dense"])
@pytest.mark.parametrize("shape", [EVEN, LONG], ids=str)
def test_under_weight_decay_it_ends_at_a_stationary_point_of_the_stated_cost(shape, kind, loss):
    objective, gradient = measured(kind, shape, loss)
    decay = Scales(objective).decay(3e-3)
    fit = settled(objective, decay, rounds=100)
    array = expand(fit.tensor)
    precision = dense_precision(array / decay.size, decay, sweeps=100)
    pull = decay.strength * decay.curvature * precision @ array.ravel()
    assert relative_error(-gradient(array), pull) < 2e-3
    assert fit.ridge == pytest.approx(pull @ array.ravel() / np.sum(array**2), rel=2e-3)

    # The solvers on the manifold have the same penalty.
    local = None
    for _ in range(30):
        local = decay.at(TuckerFrame(fit.tensor), local)
    assert local.ridge == pytest.approx(fit.ridge, rel=2e-3)


@pytest.mark.parametrize("loss", SLOPES)
def test_under_a_ridge_it_converges_to_the_minimum(loss):
    objective, gradient = measured("dense", EVEN, loss)
    solver = FullArraySolver(objective, Scales(objective), smooth=())
    fit, stop = solver.converge(Setting(Ridge(5.0), EVEN), None, lambda _: None)
    array = expand(fit.tensor)
    assert stop.converged and fit.ridge == pytest.approx(5.0)
    assert relative_error(-gradient(array), 5.0 * array.ravel()) < 1e-4


@pytest.mark.parametrize("kind", ["entries", "dense"])
def test_covariates_are_fitted_with_no_penalty(kind):
    case = plant(kind, EVEN, (2, 2, 2), count=200, noise=0.3)
    Z = np.column_stack([np.ones(200), np.random.default_rng(0).random(200)])
    observed = case.observations + Z @ [3, -1]
    objective = ProfiledObjective.checked(case.design, observed, "squared", None).beside(Z, "ab")
    fit = settled(objective, Ridge(2.0), rounds=10)
    joint = np.hstack([case.matrix, Z])
    best = np.linalg.solve(joint.T @ joint + np.diag([2.0] * 60 + [0, 0]), joint.T @ observed)
    assert relative_error(expand(fit.tensor).ravel(), best[:60]) < 1e-4
    assert relative_error(fit.predictions, joint @ best) < 1e-4
