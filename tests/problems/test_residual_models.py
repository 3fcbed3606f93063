"""Least squares with a given Jacobian or a loss, its standard errors, and its hard cases."""

import tracemalloc

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.optimize
from costs import solve
from hypothesis import given, settings
from hypothesis import strategies as st
from planted import plant
from pymanopt import manifolds
from pymanopt.manifolds import Euclidean, Product, SpecialOrthogonalGroup, Sphere
from pymanopt.optimizers import TrustRegions
from scipy import sparse, special
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pymanopt_tucker as pt
from pymanopt_tucker._manifolds.points import arrays_of, random_point, real_vector

FORMS = {"dense": sparse.csr_array.toarray, "sparse": sparse.coo_matrix, "map": aslinearoperator}
MANIFOLDS = [
    Euclidean(5, 3),
    Sphere(90),
    manifolds.Oblique(3, 30),
    manifolds.Stiefel(40, 2),
    manifolds.Stiefel(4, 2, k=10),
    SpecialOrthogonalGroup(3, k=10),
    manifolds.SymmetricPositiveDefinite(2, k=20),
    manifolds.Symmetric(16),
    manifolds.Positive(9, 9),
    manifolds.ComplexCircle(40),
    Product([SpecialOrthogonalGroup(2, k=20), Euclidean(20, 2), Sphere(70)]),
]
TIMES = np.linspace(0, 2, 40)


def sensed(manifold, form="sparse", noise=0.0, seed=0, **options):
    """Return the problem sinh(Ax) = y for a sparse A, a start, and the truth's entries."""
    rng = np.random.default_rng(seed)
    truth = random_point(manifold, rng)
    entries = real_vector(arrays_of(truth))
    size = len(entries)
    bands = [
        sparse.diags_array(rng.uniform(0.1, 0.3, size - k), offsets=k, shape=(size - k, size))
        for k in (0, 1)
    ]
    matrix = sparse.vstack([bands[0], bands[0].tocsr()[:-1] - bands[1]], format="csr")
    observed = np.sinh(matrix @ entries) + noise * rng.standard_normal(matrix.shape[0])

    def jacobian(*x):
        return FORMS[form](sparse.diags_array(np.cosh(matrix @ real_vector(x))).tocsr() @ matrix)

    problem = pt.LeastSquaresProblem(
        manifold,
        lambda *x: np.sinh(matrix @ real_vector(x)) - observed,
        jacobian=jacobian,
        **options,
    )
    away = manifold.projection(truth, random_point(manifold, rng))
    return problem, manifold.retraction(truth, 0.2 / manifold.norm(truth, away) * away), entries


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("manifold", MANIFOLDS, ids=lambda x: type(x).__name__)
def test_a_given_jacobian_recovers_the_truth(manifold, form):
    problem, start, truth = sensed(manifold, form)
    result = solve(problem, start)
    assert result.converged and result.iterations <= 10
    np.testing.assert_allclose(real_vector(arrays_of(result.point)), truth, atol=1e-10)


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=lambda x: type(x).__name__)
def test_sparse_steps_and_errors_are_the_dense_ones(manifold):
    found = []
    for form in "dense", "sparse":
        problem, start, _ = sensed(manifold, form, noise=1e-3)
        step = solve(problem, start, damping=0, inner_solver="direct", max_iterations=1).point
        errors = problem.standard_errors(solve(problem, start).point)
        found.append(real_vector(arrays_of([step, errors])))
    np.testing.assert_allclose(*found, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("manifold", [Sphere(20_000), manifolds.Oblique(2, 10_000)], ids=str)
def test_nothing_dense_is_formed(manifold):
    problem, start, _ = sensed(manifold)
    tracemalloc.start()
    result = solve(problem, start, inner_solver="direct")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and result.cost < 1e-20 and peak < 50e6


@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_long_chain_with_a_free_offset_or_a_dense_row(is_fixed):
    size = 20_000
    truth = np.random.default_rng(0).standard_normal(size).cumsum()
    matrix = sparse.eye_array(size - 1, size) - sparse.eye_array(size - 1, size, k=1)
    if is_fixed:
        matrix = sparse.vstack([matrix, np.ones((1, size))])
    problem = pt.LeastSquaresProblem(
        Euclidean(size), lambda x: matrix @ (x - truth), jacobian=lambda x: matrix
    )
    result = solve(problem, np.zeros(size))
    gaps = result.point - truth
    assert result.converged and result.iterations <= 8
    assert np.ptp(gaps) < 1e-8 and (abs(gaps[0]) < 1e-8 or not is_fixed)


def test_a_random_graph_is_not_factored(monkeypatch):
    monkeypatch.delattr("pymanopt_tucker._solver.sparse_normal.splu")
    rng = np.random.default_rng(0)
    truth, picks = rng.standard_normal(3000), sparse.eye_array(3000, format="csr")
    matrix = picks[rng.integers(3000, size=30_000)] + picks[rng.integers(3000, size=30_000)]
    problem = pt.LeastSquaresProblem(
        Euclidean(3000), lambda x: matrix @ (x - truth), jacobian=lambda x: matrix
    )
    np.testing.assert_allclose(solve(problem, np.zeros(3000)).point, truth, atol=1e-10)


def test_a_tensor_with_the_jacobian_of_its_core_and_factors():
    case = plant("entries", (6, 5), (2, 2))
    rows, columns = case.data.T

    def jacobian(core, left, right):
        parts = [
            np.einsum("na,nb->nab", left[rows], right[columns]),
            np.einsum("ni,na->nia", np.eye(6)[rows], right[columns] @ core.T),
            np.einsum("nj,nb->njb", np.eye(5)[columns], left[rows] @ core),
        ]
        return sparse.csr_array(np.hstack([part.reshape(len(rows), -1) for part in parts]))

    problem = pt.LeastSquaresProblem(
        case.problem().manifold,
        lambda core, left, right: (left @ core @ right.T)[rows, columns] - case.observations,
        jacobian=jacobian,
    )
    result = solve(problem, case.start())
    assert result.converged and case.error(result.point) < 1e-10
    with pytest.raises(TypeError, match="EstimationProblem"):
        problem.standard_errors(result.point)


@pytest.mark.parametrize("loss", ["squared", pt.HuberLoss(0.01)], ids=str)
def test_other_optimizers_get_derivatives_from_the_jacobian(loss):
    problem, start, _ = sensed(MANIFOLDS[-1], noise=0.01, loss=loss)
    report = pt.check_derivatives(problem, start, rng=0)
    assert report.gradient_ok and report.hessian_ok
    theirs = TrustRegions(verbosity=0).run(problem, initial_point=start)
    assert solve(problem, start).cost == pytest.approx(theirs.cost, rel=1e-6)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("factors", [2, -1, [1, 1.1], [1, 0]])
def test_a_wrong_jacobian_never_ends_as_converged(factors, noise):
    matrix = np.c_[np.ones(40), TIMES]
    observed = matrix @ [1, 2] + noise * np.cos(9 * TIMES)
    problem = pt.LeastSquaresProblem(
        Euclidean(2), lambda x: matrix @ x - observed, jacobian=lambda x: matrix * factors
    )
    with pytest.warns(UserWarning, match="jacobian does not match"):
        assert not solve(problem, np.array([3.0, 3.0])).converged
    assert not pt.check_derivatives(problem, rng=0).gradient_ok


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"jacobian": lambda x: np.ones((2, 3))}, ValueError, r"must have shape \(2, 2\)"),
        ({"jacobian": lambda x: None}, TypeError, "must return a real array"),
        ({"jacobian": np.eye(2)}, TypeError, "must be a function"),
        ({"jacobian": lambda x: LinearOperator((2, 2), np.cumsum)}, TypeError, "needs an rmatvec"),
        (
            {"jacobian": lambda x: LinearOperator((2, 2), np.cumsum, np.cumsum)},
            ValueError,
            "not the transpose",
        ),
        ({"loss": "poisson"}, ValueError, "not one of residuals"),
        ({}, TypeError, "pymanopt.function.pytorch"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        solve(pt.LeastSquaresProblem(Euclidean(2), lambda x: special.erf(x), **options), np.ones(2))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(-20, 20), st.integers(-20, 0))
def test_differences_suit_any_units_and_an_answer_of_zero(power, start_power):
    manifold, unit = Euclidean(3), 10.0**power

    @pymanopt.function.numpy(manifold)
    def residuals(x):
        return x[0] * special.erf(x[1] / unit * TIMES) + x[2] - 3 * special.erf(0.7 * TIMES)

    result = solve(pt.LeastSquaresProblem(manifold, residuals), [1, unit, 10.0**start_power])
    assert result.converged
    np.testing.assert_allclose(result.point / [1, unit, 1], [3, 0.7, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "loss"),
    [("huber", pt.HuberLoss(0.05)), ("cauchy", lambda r, _: anp.log1p((r / 0.05) ** 2) / 800)],
)
def test_a_robust_loss_gives_scipys_answer(name, loss):
    observed = 3 * np.exp(-TIMES) + 0.03 * np.cos(40 * TIMES) + 9 * (np.arange(40) % 7 == 3)

    def residuals(x):
        return x[0] * anp.exp(x[1] * TIMES) - observed

    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14)
    theirs = scipy.optimize.least_squares(residuals, [3, -1], loss=name, f_scale=0.05, **tight)
    problem = pt.LeastSquaresProblem(Euclidean(2), residuals, loss=loss)
    ours, report = solve(problem, np.array([2.0, 0])), pt.check_derivatives(problem, rng=0)
    assert ours.converged and ours.cost == pytest.approx(theirs.cost, rel=1e-10)
    assert report.gradient_ok and report.hessian_ok


def test_standard_errors_are_those_of_curve_fit():
    def curve(times, size, rate):
        return 1e-9 * size * anp.exp(rate * times)

    observed = 3 * np.exp(-TIMES) + 0.03 * np.cos(40 * TIMES)
    point, covariance = scipy.optimize.curve_fit(curve, TIMES, observed, [3e9, -1])
    problem = pt.LeastSquaresProblem(Euclidean(2), lambda x: curve(TIMES, *x) - observed)
    np.testing.assert_allclose(problem.standard_errors(point), np.diag(covariance) ** 0.5, 1e-4)
    with pytest.raises(ValueError, match="not near a minimum"):
        problem.standard_errors(1.1 * point)


def test_standard_errors_of_a_rotation_under_the_huber_loss_match_the_scatter():
    rng, found, stated = np.random.default_rng(0), [], []
    points = rng.standard_normal((50, 3)) * [1, 3, 0.5]
    for images in points + 0.05 * rng.standard_t(2, (100, 50, 3)):
        problem = pt.LeastSquaresProblem(
            SpecialOrthogonalGroup(3),
            lambda turn, images=images: points @ turn - images,
            loss=pt.HuberLoss(0.07),
        )
        found.append(solve(problem, np.eye(3), min_gradient_norm=1e-3).point)
        stated.append(problem.standard_errors(found[-1]))
    np.testing.assert_allclose(np.mean(stated, 0), np.std(found, 0), rtol=0.2, atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("column", [2 * TIMES, 0 * TIMES], ids=["repeated", "zero"])
def test_an_undetermined_point_has_no_standard_errors(form, column):
    matrix = sparse.csr_array(np.c_[TIMES, column])
    problem = pt.LeastSquaresProblem(
        Euclidean(2), lambda x: matrix @ x - np.cos(TIMES), jacobian=lambda x: FORMS[form](matrix)
    )
    with pytest.raises(ValueError, match="singular"):
        problem.standard_errors(solve(problem, np.ones(2)).point)


def test_the_error_of_differences_does_not_hide_an_undetermined_point():
    @pymanopt.function.numpy(Euclidean(2))
    def residuals(x):
        return x[0] * np.exp(x[1] - TIMES) - np.cos(TIMES)

    problem = pt.LeastSquaresProblem(Euclidean(2), residuals)
    with pytest.raises(ValueError, match="singular"):
        problem.standard_errors(solve(problem, np.array([1.0, 2.0])).point)


@pytest.mark.parametrize("has_jacobian", [False, True])
def test_numpy_functions_may_write_to_their_arguments(has_jacobian):
    @pymanopt.function.numpy(Euclidean(2))
    def residuals(x):
        return np.exp(x, out=x) - [2, 3]

    def jacobian(x):
        return np.diag(np.exp(x, out=x))

    problem = pt.LeastSquaresProblem(
        Euclidean(2), residuals, jacobian=jacobian if has_jacobian else None
    )
    result = solve(problem, np.ones(2))
    assert result.converged
    np.testing.assert_allclose(result.point, np.log([2, 3]))


@pytest.mark.parametrize("start", [[50, 150, -100, 1, 2], [40, 120, -130, 0.8, 2.5]])
def test_a_rate_of_decay_is_not_sent_to_a_plateau(start):
    def curve(x):
        return x[0] + x[1] * anp.exp(-x[3] * 160 * TIMES) + x[2] * anp.exp(-x[4] * 160 * TIMES)

    observed = curve([0.4, 2, -1.5, 0.01, 0.03])
    result = solve(pt.LeastSquaresProblem(Euclidean(5), lambda x: curve(x) - observed), start)
    assert result.converged and result.cost < 1e-20


def test_a_run_that_ends_on_a_plateau_has_not_converged():
    def curve(size, rate):
        return size * (1 - anp.exp(-rate * (TIMES + 0.5)))

    problem = pt.LeastSquaresProblem(Euclidean(2), lambda x: curve(*x) - curve(200, 3))
    with pytest.warns(UserWarning, match="no longer changes the residuals"):
        assert not solve(problem, [100, 30]).converged


def test_two_terms_that_start_equal_are_parted():
    observed = np.exp(-TIMES) + np.exp(-3 * TIMES)
    problem = pt.LeastSquaresProblem(
        Euclidean(2), lambda x: anp.exp(-x[0] * TIMES) + anp.exp(-x[1] * TIMES) - observed
    )
    assert sorted(solve(problem, np.ones(2)).point) == pytest.approx([1, 3])


def test_a_failed_factorization_shortens_the_step():
    problem = pt.LeastSquaresProblem(
        Euclidean(2), lambda x: anp.log(anp.diag(anp.linalg.cholesky(anp.diag(x)))) + 3
    )
    np.testing.assert_allclose(solve(problem, np.ones(2)).point, np.exp(-6))


def test_one_reflection_among_rotations_is_refused():
    problem = pt.LeastSquaresProblem(SpecialOrthogonalGroup(3, k=2), lambda x: x - 1)
    with pytest.raises(ValueError, match="reflection"):
        solve(problem, np.array([np.eye(3), -np.eye(3)]))


@pytest.mark.parametrize("constant", [1e6, 1e30])
@pytest.mark.parametrize("start", [[-1.2, 1], [0, 0]])
def test_a_constant_residual_changes_nothing(constant, start):
    problem = pt.LeastSquaresProblem(
        Euclidean(2), lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0], constant]
    )
    for optimizer in pt.RiemannianGaussNewton, pt.RiemannianLBFGS:
        result = optimizer(verbosity=0).run(problem, start)
        assert result.converged and result.point == pytest.approx([1, 1], abs=1e-12)


def test_a_step_that_leaves_a_curved_valley_is_followed_back_into_it():
    problem = pt.LeastSquaresProblem(
        Euclidean(2, 20), lambda x: [1e4 * (x[1] - x[0] ** 2), 1 - x[0]]
    )
    start = np.linspace(-1.2, 0.5, 20) ** np.array([[1], [2]])
    result = solve(problem, start, inner_solver="direct")
    assert result.converged and result.iterations <= 3 and abs(result.point - 1).max() < 1e-10
