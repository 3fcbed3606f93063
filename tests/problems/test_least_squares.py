"""Gauss-Newton on a user's residuals, on any manifold."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize
from costs import contract, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from minpack_problems import PROBLEMS
from planted import plant, relative_error, tangent_basis
from pymanopt import manifolds
from pymanopt.manifolds import Euclidean, Product, Sphere
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import pymanopt_tucker as pt
from pymanopt_tucker._designs.measurement import MeasurementForm
from pymanopt_tucker._manifolds.points import random_point

CASE = plant("entries", (7, 6, 5), (2, 3, 2))
ONE_STEP = {"damping": 0, "inner_solver": "direct", "max_iterations": 1}


def solve_flat(residuals, start, **options):
    return solve(pt.LeastSquaresProblem(Euclidean(len(start)), residuals), start, **options)


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_does_as_well_as_minpack(name):
    residuals, start = PROBLEMS[name]
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14)
    theirs = scipy.optimize.least_squares(
        lambda x: np.hstack(residuals(x)), start, method="lm", x_scale="jac", **tight
    )
    ours = solve_flat(residuals, start)
    assert ours.converged and ours.cost <= theirs.cost * (1 + 1e-7) + 1e-24
    assert ours.iterations <= 60 + theirs.nfev


class Skewed(Euclidean):
    """A user's manifold, whose metric is neither the Euclidean one nor diagonal."""

    METRIC = np.eye(4) + np.ones((4, 4))

    def inner_product(self, point, tangent_vector_a, tangent_vector_b):
        return tangent_vector_a @ self.METRIC @ tangent_vector_b

    def norm(self, point, tangent_vector):
        return self.inner_product(point, tangent_vector, tangent_vector) ** 0.5

    def euclidean_to_riemannian_gradient(self, point, euclidean_gradient):
        return np.linalg.solve(self.METRIC, euclidean_gradient)


def same(x):
    return x


def gram(x):
    return x @ anp.swapaxes(x, -1, -2)


MANIFOLDS = [
    (Euclidean(3, 2), same),
    (manifolds.Symmetric(3), same),
    (manifolds.SkewSymmetric(4), same),
    (Sphere(5, 2), same),
    (manifolds.SphereSubspaceIntersection(np.tri(6, 4)), same),
    (manifolds.Oblique(4, 3), same),
    (manifolds.Stiefel(6, 2), same),
    (manifolds.Stiefel(5, 2, k=2), same),
    (manifolds.Grassmann(6, 2), gram),
    (manifolds.SpecialOrthogonalGroup(3, k=2), same),
    (manifolds.SymmetricPositiveDefinite(3), same),
    (manifolds.SymmetricPositiveDefinite(2, k=3), same),
    (manifolds.Positive(3, 2), same),
    (manifolds.PoincareBall(3, k=2), same),
    (manifolds.PSDFixedRank(5, 2), gram),
    (manifolds.Elliptope(6, 3), gram),
    (Skewed(4), same),
    (Product([Sphere(4), manifolds.Positive(3, 1)]), anp.multiply),
]


def phase_retrieval(manifold, form, noise=0.0):
    """The problem, and a start near its answer."""
    rng = np.random.default_rng(0)
    truth = random_point(manifold, rng)
    target = np.ravel(form(*truth) if isinstance(truth, list) else form(truth))
    sensors = rng.standard_normal((10 * len(target), len(target)))
    observed = (sensors @ target) ** 2 * (1 + noise * rng.standard_normal(len(sensors)))
    problem = pt.LeastSquaresProblem(
        manifold, lambda *x: (sensors @ anp.ravel(form(*x))) ** 2 - observed
    )
    away = manifold.projection(truth, random_point(manifold, rng))
    return problem, manifold.retraction(truth, 0.1 / manifold.norm(truth, away) * away)


@pytest.mark.parametrize("inner_solver", ["direct", "cg"])
@pytest.mark.parametrize(("manifold", "form"), MANIFOLDS, ids=lambda x: type(x).__name__)
def test_it_converges_quadratically_on_any_manifold(manifold, form, inner_solver):
    problem, start = phase_retrieval(manifold, form)
    result = solve(problem, start, inner_solver=inner_solver, log_verbosity=1)
    assert result.converged and result.iterations <= 7
    assert result.cost < 1e-24 * problem.cost(start)
    slope = manifold.norm(start, problem.riemannian_gradient(start))
    assert result.log["iterations"]["gradient_norm"][0] == pytest.approx(slope)


@pytest.mark.parametrize(("manifold", "form"), MANIFOLDS, ids=lambda x: type(x).__name__)
def test_with_noise_it_ends_at_a_stationary_point(manifold, form):
    problem, start = phase_retrieval(manifold, form, noise=0.3)
    result = solve(problem, start)
    before, after = (
        manifold.norm(x, problem.riemannian_gradient(x)) for x in (start, result.point)
    )
    assert result.converged and after < 1e-6 * before


@pytest.mark.parametrize(
    "manifold", [manifolds.Positive(200, 200), manifolds.SymmetricPositiveDefinite(200)], ids=str
)
def test_a_metric_too_large_to_be_a_matrix(manifold):
    truth = 1e-3 + np.eye(200)
    result = solve(pt.LeastSquaresProblem(manifold, lambda x: x - truth), 1.2 * truth)
    assert result.converged and relative_error(result.point, truth) < 1e-12


@pytest.mark.parametrize(
    "read",
    [
        lambda *x: pt.TuckerTensor(*x).entries(CASE.data),
        lambda *x: contract(*x)[tuple(CASE.data.T)],
    ],
    ids=["forms", "contractions"],
)
@pytest.mark.parametrize("mixes", [False, True])
def test_the_step_on_a_tensor_is_that_of_the_linearized_residuals(read, mixes):
    start, count = CASE.start(0.2), len(CASE.data)
    mixer = np.eye(count) + 0.5 * mixes * np.eye(count, k=1)
    problem = pt.LeastSquaresProblem(
        CASE.problem().manifold,
        lambda *x: mixer @ (anp.sinh(read(*x)) - np.sinh(CASE.observations)),
    )
    basis = tangent_basis(start)
    jacobian = mixer @ (np.cosh(start.entries(CASE.data))[:, None] * CASE.matrix @ basis)
    step = np.linalg.lstsq(jacobian, -problem.residuals(*start), rcond=None)[0]
    expected = pt.st_hosvd(start.to_dense() + (basis @ step).reshape(start.shape), start.rank)
    assert relative_error(solve(problem, start, **ONE_STEP).point, expected) < 1e-9


def test_residuals_of_single_measurements_get_the_fused_kernel(monkeypatch):
    calls, jvp = [], MeasurementForm.jvp
    monkeypatch.setattr(MeasurementForm, "jvp", lambda *x: calls.append(1) or jvp(*x))
    design = CASE.design
    problem = pt.LeastSquaresProblem(
        CASE.problem().manifold, lambda *x: design.measure(pt.TuckerTensor(*x)) - CASE.observations
    )
    result = solve(problem, CASE.start(), inner_solver="cg")
    assert result.converged and CASE.error(result.point) < 1e-12
    assert len(calls) <= result.iterations + 1


def test_a_tensor_beside_an_offset_with_a_penalty_on_its_core():
    def residuals(core, a, b, c, offset):
        misfit = pt.TuckerTensor(core, a, b, c).entries(CASE.data) + 1e6 * offset
        return [misfit - CASE.observations - 3, 0.1 * core]

    problem = pt.LeastSquaresProblem(Product([CASE.problem().manifold, Euclidean(1)]), residuals)
    result = solve(problem, [CASE.start(), np.zeros(1)])
    ridged = pt.fit(CASE.design, CASE.observations, CASE.truth.rank, ridge=0.01).tensor
    assert result.converged and result.cost <= problem.cost([ridged, np.array([3e-6])])
    assert result.point[1] == pytest.approx(3e-6, rel=1e-2)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from([3, 60]), st.integers(-60, 60), st.integers(0, 2**32 - 1))
def test_unknowns_and_residuals_may_have_any_units(size, power, seed):
    rng = np.random.default_rng(seed)
    matrix, truth = rng.standard_normal((5 * size, size)) / size**0.5, rng.standard_normal(size)
    units, observed = 10.0 ** rng.uniform(-20, 20, size), np.sinh(matrix @ truth)
    result = solve_flat(
        lambda x: 10.0**power * (anp.sinh(matrix @ (x / units)) - observed), np.zeros(size)
    )
    assert result.converged and result.iterations < 25
    np.testing.assert_allclose(result.point / units, truth, atol=1e-11)


def test_a_singular_problem_of_many_unknowns_converges():
    matrix = np.random.default_rng(0).standard_normal((32, 33))
    result = solve_flat(lambda x: [matrix @ x, anp.sum(x**2)], np.ones(33))
    assert result.converged and abs(result.point).max() < 1e-10


@pytest.mark.parametrize("size", [0.01, 100])
def test_a_large_residual_is_no_obstacle(size):
    """The nearest orthonormal matrix is the polar factor, where JᵀJ is far from the Hessian."""
    target = size * np.random.default_rng(0).standard_normal((20, 3))
    left, _, right = np.linalg.svd(target, full_matrices=False)
    problem = pt.LeastSquaresProblem(manifolds.Stiefel(20, 3), lambda x: x - target)
    result = solve(problem, np.eye(20, 3))
    assert result.converged and result.iterations <= 20
    assert relative_error(result.point, left @ right) < 1e-6


def test_an_answer_of_zero_is_recognized():
    rng = np.random.default_rng(0)
    matrix, shift = rng.standard_normal((20, 3)), rng.standard_normal(3)
    result = solve_flat(lambda x: matrix @ (x + shift) - np.sum(matrix * shift, 1), np.ones(3))
    assert result.converged and abs(result.point).max() < 1e-15


def test_a_minimum_where_the_jacobian_vanishes_is_told_from_a_stall():
    assert solve_flat(lambda x: x**2 + 1, [3.0]).converged
    assert not solve_flat(lambda x: anp.sqrt(x) + 1, [1.0, 3.0]).converged


def test_fewer_residuals_than_unknowns():
    result = solve_flat(lambda x: anp.sum(x**2) - 4, np.ones(3))
    assert result.converged and np.linalg.norm(result.point) == pytest.approx(2)


def test_complex_residuals_count_with_both_parts():
    truth = np.arange(5.0)
    result = solve_flat(lambda x: anp.fft.fft(x) - np.fft.fft(truth), np.ones(5))
    np.testing.assert_allclose(result.point, truth, atol=1e-13)


@pytest.mark.parametrize("function", [anp.log, anp.sqrt, lambda x: anp.exp(1 / x)])
def test_residuals_that_are_not_finite_shorten_the_step(function):
    result = solve_flat(lambda x: function(x) - function(0.05), np.array([30.0]))
    assert result.converged and result.point == pytest.approx(0.05)
    assert result.cost_evaluations > result.iterations + 1


def test_a_start_off_the_manifold_is_put_on_it():
    target = np.array([3.0, 0, 4])
    result = solve(pt.LeastSquaresProblem(Sphere(3), lambda x: x - target / 4), [1, 0, 1])
    assert result.converged
    np.testing.assert_allclose(result.point, target / 5, atol=1e-7)


def test_the_other_optimizers_and_tools_take_the_problem():
    problem, start = phase_retrieval(manifolds.Stiefel(6, 2), same, noise=0.1)
    optimizers = {
        "RGN": pt.RiemannianGaussNewton(),
        "TR": TrustRegions(),
        "CG": ConjugateGradient(),
    }
    costs = [run.costs[-1] for run in pt.compare(problem, optimizers, initial_point=start).values()]
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-9)
    report = pt.check_derivatives(problem, rng=0)
    assert report.gradient_ok and report.hessian_ok


def assigning(x):
    residuals = np.zeros(2)
    residuals[:] = x[0], x[1]
    return residuals


@pytest.mark.parametrize(
    ("residuals", "error", "message"),
    [
        (lambda x: None, TypeError, "must return an array of numbers"),
        (lambda x: [], TypeError, "must return an array of numbers"),
        (lambda x: x[0] * CASE.truth, TypeError, "gave a TuckerTensor"),
        (lambda x: np.ones(3), TypeError, "does not depend on the point"),
        (assigning, TypeError, "autograd.numpy"),
        (lambda x: np.nan * x, ValueError, "NaN at the start"),
        (np.ones(3), TypeError, "must be a function"),
    ],
)
def test_bad_residuals_are_named(residuals, error, message):
    with pytest.raises(error, match=message):
        solve_flat(residuals, np.ones(2))


def test_residuals_that_notice_a_rotation_of_the_factors_are_refused():
    problem = pt.LeastSquaresProblem(CASE.problem().manifold, lambda *x: x[0] - 1)
    with pytest.raises(ValueError, match="factors rotated"):
        solve(problem, CASE.start())


@pytest.mark.parametrize(
    ("manifold", "error", "message"),
    [
        (manifolds.FixedRankEmbedded(2, 2, 1), ValueError, "a tuple of 3 arrays"),
        (manifolds.Positive(2, 2), ValueError, "must be positive, but"),
        (manifolds.SymmetricPositiveDefinite(2), ValueError, "must be positive definite"),
        (Sphere(3), ValueError, r"must have shape \(3,\)"),
    ],
    ids=["parts", "positive", "positive definite", "shape"],
)
def test_a_start_that_does_not_suit_is_named(manifold, error, message):
    with pytest.raises(error, match=message):
        solve(pt.LeastSquaresProblem(manifold, lambda x: x - 1), -np.eye(2))


def test_the_hessian_is_exact_on_a_product_with_a_rotation():
    rng = np.random.default_rng(0)
    manifold = Product([manifolds.SpecialOrthogonalGroup(3), Euclidean(3)])
    points, images = rng.standard_normal((2, 20, 3)) + 2
    problem = pt.LeastSquaresProblem(manifold, lambda turn, shift: points @ turn + shift - images)
    point = [np.array([[0.6, -0.8, 0], [0, 0, -1], [0.8, 0.6, 0]]), np.ones(3)]
    vector = manifold.projection(point, [rng.standard_normal((3, 3)), rng.standard_normal(3)])
    costs = [problem.cost(manifold.exp(point, step * vector)) for step in (-1e-4, 0.0, 1e-4)]
    curvature = manifold.inner_product(point, vector, problem.riemannian_hessian(point, vector))
    assert curvature == pytest.approx(np.diff(costs, 2).item() / 1e-8, rel=1e-5)
