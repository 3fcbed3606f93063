"""The steps of `RiemannianGaussNewton`, against the paper's algorithms written out in full."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from planted import KINDS, expand, hosvd, plant, random_tucker, relative_error, tangent_basis

import pymanopt_tucker as pt

every_design = pytest.mark.parametrize("kind", KINDS)
every_solver = pytest.mark.parametrize("inner_solver", ["direct", "cg"])


def run(problem, start=None, **options):
    return pt.RiemannianGaussNewton(verbosity=0, log_verbosity=1, **options).run(problem, start)


def iterates(result):
    return result.log["iterations"]["point"]


def algorithm_1(case, point, *, sequential=True, weights=1.0, ridge=0.0, damping=0.0):
    """Least squares over the tangent space, then an HOSVD; penalties are further rows."""
    basis, root = tangent_basis(point), np.sqrt(weights) * np.ones(case.observations.size)
    here, identity = basis.T @ expand(point).ravel(), np.eye(basis.shape[1])
    rows = [root[:, None] * (case.matrix @ basis), ridge**0.5 * identity, damping**0.5 * identity]
    targets = [root * case.observations.ravel(), 0 * here, damping**0.5 * here]
    solution = np.linalg.lstsq(np.vstack(rows), np.concatenate(targets), rcond=None)[0]
    full = (basis @ solution).reshape(case.truth.shape)
    return hosvd(full, case.truth.rank, sequential=sequential)


@every_design
@pytest.mark.parametrize("retraction", ["st-hosvd", "t-hosvd"])
@pytest.mark.parametrize(
    ("shape", "rank"), [((9, 7), (2, 2)), ((8, 7, 6), (2, 3, 2)), ((4, 3, 2, 4), (2, 2, 2, 1))]
)
def test_undamped_direct_steps_are_algorithm_1(kind, retraction, shape, rank):
    case = plant(kind, shape, rank, noise=0.2)
    expected = case.start(0.5)
    problem = case.problem(retraction=retraction)
    result = run(problem, expected, damping=0, inner_solver="direct", max_iterations=3)
    assert result.iterations == 3
    for point in iterates(result)[1:]:
        expected = algorithm_1(case, expected, sequential=retraction == "st-hosvd")
        assert relative_error(point, expected) < 1e-10


def test_tensor_svd_is_algorithm_2_from_the_truncated_hosvd():
    case = plant("identity", noise=0.7)
    expected = hosvd(case.observations, case.truth.rank, sequential=False)
    result = run(case.problem(), damping=0, max_iterations=4)
    assert result.iterations == 4
    for point in iterates(result):
        assert relative_error(point, expected) < 1e-10
        basis = tangent_basis(expected)
        projection = basis @ (basis.T @ case.observations.ravel())
        expected = hosvd(projection.reshape(case.truth.shape), case.truth.rank)


@every_design
def test_weights_ridge_and_fixed_damping_enter_the_least_squares(kind):
    case = plant(kind, noise=0.2)
    terms = {
        "weights": np.random.default_rng(0).uniform(0, 3, case.observations.size),
        "ridge": 0.7,
    }
    start = case.start(0.5)
    result = run(case.problem(**terms), start, damping=2, inner_solver="direct", max_iterations=1)
    assert relative_error(result.point, algorithm_1(case, start, damping=2, **terms)) < 1e-10


@every_design
@every_solver
def test_the_error_is_squared_on_the_way_to_rounding(kind, inner_solver):
    case = plant(kind)
    result = run(case.problem(), case.start(0.2), inner_solver=inner_solver)
    errors = [case.error(point) for point in iterates(result)]
    assert result.converged
    assert errors[-1] < 1e-13
    assert result.iterations <= 6
    for before, after in pairwise(errors):
        assert after < max(30 * before**2, 1e-13), errors


@every_design
def test_both_inner_solvers_reach_one_stationary_point_of_noisy_data(kind):
    case = plant(kind, noise=0.1)
    direct, iterative = (run(case.problem(), inner_solver=name) for name in ("direct", "cg"))
    assert direct.converged and iterative.converged
    assert relative_error(iterative.point, direct.point) < 1e-6
    tangent_design = case.matrix @ tangent_basis(direct.point)
    residual = case.matrix @ expand(direct.point).ravel() - case.observations.ravel()
    assert direct.cost == pytest.approx(residual @ residual / 2)
    gradient_at_zero = np.linalg.norm(case.observations.ravel() @ tangent_design)
    assert np.linalg.norm(residual @ tangent_design) < 1e-6 * gradient_at_zero


def test_adaptive_damping_stays_at_zero_while_full_steps_do_well():
    case = plant("dense")
    adaptive, plain = (run(case.problem(), case.start(), damping=d) for d in ("adaptive", 0))
    np.testing.assert_equal(iterates(adaptive), iterates(plain))


@every_solver
def test_adaptive_damping_descends_where_full_steps_do_not(inner_solver):
    case = plant("entries", count=130)
    start = random_tucker(case.truth.shape, case.truth.rank, rng=3)

    def costs(damping):
        options = {"damping": damping, "inner_solver": inner_solver, "max_iterations": 25}
        return run(case.problem(), start, **options).log["iterations"]["cost"]

    assert np.diff(costs(0)).max() > 0
    assert np.diff(costs("adaptive")).max() < 0


@every_solver
def test_steps_do_not_multiply_with_the_condition_number_of_the_core(inner_solver):
    case, counts = plant("dense", rank=(2, 2, 2)), []
    for smallest in (1, 1e-3, 1e-6):
        core = np.zeros((2, 2, 2))
        core[0, 0, 0], core[1, 1, 1] = 1, smallest
        truth = pt.TuckerTensor(core, *case.truth.factors)
        hard = replace(case, truth=truth, observations=case.matrix @ expand(truth).ravel())
        result = run(hard.problem(), hard.start(0.1 * smallest), inner_solver=inner_solver)
        assert hard.error(result.point) < 1e-13
        counts.append(result.iterations)
    assert max(counts) <= counts[0] + 1


@every_design
@pytest.mark.parametrize("unit", [2.0**-332, 2.0**332])
def test_the_same_steps_are_taken_in_any_units(kind, unit):
    case = plant(kind, noise=0.1)
    scaled = replace(case, observations=unit * case.observations)
    expected, result = run(case.problem()), run(scaled.problem())
    assert result.converged
    assert abs(result.iterations - expected.iterations) <= 1
    for ours, theirs in zip(iterates(result)[:3], iterates(expected)):
        assert relative_error(expand(ours) / unit, theirs) < 1e-9
