"""Gauss-Newton and L-BFGS on Pymanopt's manifolds, and on the problems of its examples."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from costs import autograd_problem
from hypothesis import given
from hypothesis import strategies as st
from pymanopt import manifolds
from scipy.optimize import rosen, rosen_der

import pymanopt_tucker as pt
from pymanopt_tucker._manifolds.points import random_point

# Autograd says so of the Hessian of a linear cost.
pytestmark = pytest.mark.filterwarnings("ignore:Output seems independent of input")
both = pytest.mark.parametrize("kind", [pt.RiemannianGaussNewton, pt.RiemannianLBFGS])


def squares(array):
    return anp.sum(anp.real(array * anp.conj(array)))


def complex_normal(rng, shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


# Each of these returns a manifold, a cost, and its least value by dense algebra.


def unit_columns(rng):
    matrix = rng.standard_normal((5, 8))
    least = squares(np.linalg.norm(matrix, axis=0) - 1)
    return manifolds.Oblique(5, 8), lambda x: squares(x - matrix), least


def eigenvector(rng):
    matrix = (matrix := rng.standard_normal((40, 40))) + matrix.T
    return manifolds.Sphere(40), lambda x: -x @ matrix @ x, -np.linalg.eigvalsh(matrix)[-1]


def subspace(rng):
    matrix = (matrix := rng.standard_normal((30, 30))) + matrix.T
    least = -np.linalg.eigvalsh(matrix)[-3:].sum()
    return manifolds.Grassmann(30, 3), lambda x: -anp.trace(x.T @ matrix @ x), least


def complex_subspace(rng):
    matrix = (matrix := complex_normal(rng, (20, 20))) + matrix.conj().T
    least = -np.linalg.eigvalsh(matrix)[-3:].sum()
    manifold = manifolds.ComplexGrassmann(20, 3)
    return manifold, lambda x: -anp.real(anp.trace(anp.conj(x.T) @ matrix @ x)), least


def low_rank_psd(rng):
    matrix = (factor := rng.standard_normal((30, 4))) @ factor.T
    return manifolds.PSDFixedRank(30, 4), lambda y: squares(y @ y.T - matrix), 0


def regression(rng):
    samples, targets = rng.standard_normal((200, 3)), rng.standard_normal(200)
    least = np.linalg.lstsq(samples, targets, rcond=None)[1][0]
    return manifolds.Euclidean(3), lambda w: squares(targets - samples @ w), least


def rotations(rng):
    matrices = rng.standard_normal((10, 3, 3))
    values = np.linalg.svd(matrices)[1]
    values[:, -1] *= np.sign(np.linalg.det(matrices))
    manifold = manifolds.SpecialOrthogonalGroup(3, k=10)
    return manifold, lambda x: -anp.sum(x * matrices), -values.sum()


def packing(rng):
    """Twelve points on a sphere, whose best places are the corners of an icosahedron."""
    pairs, softness = np.triu_indices(12, 1), 0.05

    def cost(x):
        return softness * anp.log(anp.sum(anp.exp((x @ x.T)[pairs] / softness)))

    cosines = np.repeat([5**-0.5, -(5**-0.5), -1], [30, 30, 6])
    return manifolds.Elliptope(12, 3), cost, softness * np.log(np.exp(cosines / softness).sum())


def principal_components(rng):
    samples = rng.standard_normal((200, 3)) * [3, 2, 1]
    least = np.linalg.svd(samples)[1][-1] ** 2
    return manifolds.Stiefel(3, 2), lambda w: squares(samples - samples @ w @ w.T), least


def correlations(rng):
    columns = random_point(manifolds.Oblique(3, 10), rng)
    return manifolds.Oblique(3, 10), lambda x: squares(x.T @ x - columns.T @ columns), 0


def nearest_unitary(rng):
    matrix = complex_normal(rng, (4, 4))
    least = squares(np.linalg.svd(matrix)[1] - 1)
    return manifolds.UnitaryGroup(4), lambda x: squares(x - matrix), least


def phases(rng):
    vector = complex_normal(rng, 9)
    return manifolds.ComplexCircle(9), lambda x: squares(x - vector), squares(abs(vector) - 1)


def hermitian(rng):
    manifold = manifolds.HermitianPositiveDefinite(3)
    truth = 3 * random_point(manifold, rng)
    return manifold, lambda x: squares(x - truth), 0


def rigid_motion(rng):
    manifold = manifolds.Product([manifolds.SpecialOrthogonalGroup(3), manifolds.Euclidean(3)])
    (turn, shift), cloud = random_point(manifold, rng), rng.standard_normal((20, 3))
    return manifold, lambda r, t: squares(cloud @ (r - turn) + t - shift), 0


EXAMPLES = [
    *(unit_columns, eigenvector, subspace, complex_subspace, low_rank_psd, regression, rotations),
    *(packing, principal_components, correlations, nearest_unitary, phases, hermitian),
    rigid_motion,
]


def solved(kind, problem, seed=1, **options):
    start = random_point(problem.manifold, np.random.default_rng(seed))
    return kind(verbosity=0, **options).run(problem, initial_point=start)


@both
@pytest.mark.parametrize("example", EXAMPLES)
def test_the_least_cost_is_found(example, kind):
    manifold, cost, least = example(np.random.default_rng(0))
    result = solved(kind, autograd_problem(manifold, cost))
    assert result.converged and result.cost == pytest.approx(least, rel=1e-10, abs=1e-20)


@pytest.mark.parametrize("example", [packing, nearest_unitary, phases, hermitian, rigid_motion])
def test_right_derivatives_are_not_blamed_for_pymanopts_geometry(example):
    manifold, cost, _ = example(np.random.default_rng(0))
    report = pt.check_derivatives(autograd_problem(manifold, cost), rng=0)
    assert report.gradient_ok and report.hessian_ok


@both
def test_a_riemannian_gradient_made_with_the_faulty_projection_is_found_out(kind):
    manifold, cost, _ = nearest_unitary(np.random.default_rng(0))
    right, numpy = autograd_problem(manifold, cost), pymanopt.function.numpy(manifold)
    gradient = numpy(lambda x: manifold.projection(x, right.euclidean_gradient(x)))
    hessian = numpy(lambda x, vector: 2 * vector)
    problem = pymanopt.Problem(
        manifold, numpy(cost), riemannian_gradient=gradient, riemannian_hessian=hessian
    )
    with pytest.warns(UserWarning, match="gradient does not match"):
        assert not solved(kind, problem).converged


def test_a_matrix_of_fixed_rank_has_no_hessian_but_has_residuals():
    manifold = manifolds.FixedRankEmbedded(8, 6, 2)
    matrix = np.random.default_rng(0).standard_normal((8, 6))
    least = squares(np.linalg.svd(matrix)[1][2:])
    problem = autograd_problem(manifold, lambda u, s, vt: squares(u * s @ vt - matrix))
    with pytest.raises(TypeError, match="RiemannianLBFGS"):
        solved(pt.RiemannianGaussNewton, problem)
    assert solved(pt.RiemannianLBFGS, problem).cost == pytest.approx(least, rel=1e-10)
    residuals = pt.LeastSquaresProblem(manifold, lambda u, s, vt: u * s @ vt - matrix)
    assert solved(pt.RiemannianGaussNewton, residuals).cost == pytest.approx(least / 2, rel=1e-10)


@both
@pytest.mark.parametrize(
    "manifold",
    [
        manifolds.ComplexEuclidean(3, 2),
        manifolds.UnitaryGroup(3),
        manifolds.SpecialHermitianPositiveDefinite(3),
    ],
    ids=str,
)
def test_residuals_on_a_complex_manifold(manifold, kind):
    rng = np.random.default_rng(0)
    truth, matrix = random_point(manifold, rng), complex_normal(rng, (7, 3))
    result = solved(kind, pt.LeastSquaresProblem(manifold, lambda x: matrix @ (x - truth)))
    assert result.converged
    np.testing.assert_allclose(result.point, truth, atol=1e-10)


def quadratic(curvatures, answer, **options):
    """Return a problem that has a gradient and no Hessian."""
    manifold = manifolds.Euclidean(len(answer))
    numpy = pymanopt.function.numpy(manifold)
    cost = numpy(lambda x: curvatures @ (x - answer) ** 2 / 2)
    gradient = numpy(lambda x: curvatures * (x - answer))
    return pymanopt.Problem(manifold, cost, euclidean_gradient=gradient, **options)


@given(st.integers(0, 2**32), st.integers(-30, 30), st.integers(-30, 30), st.integers(1, 12))
def test_lbfgs_needs_only_a_gradient_in_any_units(seed, cost_decades, point_decades, memory):
    rng = np.random.default_rng(seed)
    answer = 10.0**point_decades * rng.standard_normal(6)
    problem = quadratic(10.0**cost_decades * rng.uniform(1, 20, 6), answer)
    result = pt.RiemannianLBFGS(memory=memory, verbosity=0).run(problem, np.zeros(6))
    assert result.converged and np.linalg.norm(result.point - answer) < 1e-11 * 10.0**point_decades


def test_lbfgs_ends_at_an_answer_of_zero():
    result = solved(pt.RiemannianLBFGS, quadratic(np.logspace(0, 2, 20), np.zeros(20)))
    assert result.converged and result.cost == 0


@both
@pytest.mark.parametrize("seed", range(4))
def test_the_digits_that_the_cost_cannot_show_are_found(kind, seed):
    manifold, cost, _ = eigenvector(np.random.default_rng(seed))
    assert solved(kind, autograd_problem(manifold, cost)).gradient_norm < 1e-11


@both
@pytest.mark.parametrize("seed", range(6))
def test_the_rim_of_a_hyperbolic_ball_does_not_pass_for_a_minimum(kind, seed):
    manifold = manifolds.PoincareBall(2, k=3)
    truth = random_point(manifold, np.random.default_rng(100 + seed))
    result = solved(kind, autograd_problem(manifold, lambda x: squares(x - truth)), seed)
    assert result.converged == (result.cost < 1e-20)
    assert result.converged or (kind is pt.RiemannianLBFGS and "rim" in result.stopping_criterion)


@both
def test_a_squared_norm_may_reach_exactly_zero(kind):
    result = solved(
        kind, autograd_problem(manifolds.Euclidean(3), lambda x: anp.linalg.norm(x) ** 2)
    )
    assert result.converged and result.cost == 0


def test_lbfgs_uses_the_problems_preconditioner():
    curvatures = np.logspace(0, 8, 50)
    problem = quadratic(curvatures, np.ones(50), preconditioner=lambda x, v: v / curvatures)
    result = solved(pt.RiemannianLBFGS, problem)
    assert result.iterations < 6 and np.allclose(result.point, 1)


def test_lbfgs_counts_the_evaluations_that_it_makes():
    manifold, calls = manifolds.Euclidean(2), {"cost": 0, "gradient": 0, "hessian": 0}

    def counted(name, function):
        def call(x):
            calls[name] += 1
            return function(x)

        return pymanopt.function.numpy(manifold)(call)

    cost, gradient = counted("cost", rosen), counted("gradient", rosen_der)
    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    optimizer, start = pt.RiemannianLBFGS(max_iterations=25, verbosity=0), np.array([-1.2, 1])
    optimizer.run(problem, start)
    made = dict(calls)
    assert pt.compare(problem, {"L": optimizer}, initial_point=start)["L"].evaluations == made


def test_a_missing_derivative_names_an_optimizer_that_can_do_without():
    problem = quadratic(np.ones(2), np.ones(2))
    with pytest.raises(ValueError, match="RiemannianLBFGS"):
        solved(pt.RiemannianGaussNewton, problem)
    manifold = problem.manifold
    bare = pymanopt.Problem(manifold, pymanopt.function.numpy(manifold)(lambda x: x @ x))
    with pytest.raises(ValueError, match=r"needs a gradient.*NelderMead"):
        solved(pt.RiemannianLBFGS, bare)


@both
def test_a_cost_with_no_minimum_is_not_called_converged(kind):
    with pytest.warns(UserWarning, match="falls without end"):
        assert not solved(
            kind, autograd_problem(manifolds.Euclidean(3), lambda x: -x @ x)
        ).converged


@pytest.mark.parametrize("memory", [0, 2.5, "ten", [3]])
def test_a_bad_memory_is_refused(memory):
    with pytest.raises((TypeError, ValueError), match="memory must"):
        pt.RiemannianLBFGS(memory=memory)


@both
def test_the_options_of_the_optimizer_that_was_swapped_out_draw_a_warning(kind):
    problem = autograd_problem(manifolds.Sphere(3), lambda x: -x @ np.diag([1.0, 2.0, 3.0]) @ x)
    with pytest.warns(UserWarning, match="ignores beta_rule, .* of ConjugateGradient"):
        optimizer = kind(verbosity=0, beta_rule="PolakRibiere")
    with pytest.warns(UserWarning, match="ignores Delta_bar, .* of TrustRegions"):
        result = optimizer.run(problem, initial_point=np.ones(3) / 3**0.5, Delta_bar=8.0)
    assert result.converged and result.cost == pytest.approx(-3)
    with pytest.raises(TypeError, match="Unknown option 'start'"):
        optimizer.run(problem, start=result.point)
    with pytest.raises(TypeError, match="Unknown option 'Delta_bar'"):
        kind(Delta_bar=8.0)
