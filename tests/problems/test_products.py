"""Gauss-Newton on a `Product` that holds Tucker manifolds."""

import autograd.numpy as anp
import numpy as np
import pymanopt.manifolds as manifolds
import pytest
from costs import autograd_problem, contract, solve
from planted import expand, plant, relative_error, tangent_basis
from pymanopt.manifolds import Euclidean, Product
from pymanopt.optimizers import TrustRegions

import pymanopt_tucker as pt
from pymanopt_tucker._manifolds.points import arrays_of, random_point

CASE = plant("entries", (7, 6, 5), (2, 2, 2))
COVARIATES = np.random.default_rng(1).standard_normal((len(CASE.data), 3))
EFFECTS = np.array([3.0, -1.0, 2.0])


def tucker():
    return pt.FixedRankTucker(CASE.truth.shape, CASE.truth.rank, rng=0)


def entries(*parts):
    return pt.TuckerTensor(*parts).entries(CASE.data)


def misfit(*parts):
    return anp.sum((entries(*parts) - CASE.observations) ** 2)


def with_covariates(unit=1.0, scales=1.0, read=entries):
    observed = unit * (CASE.observations + COVARIATES @ EFFECTS)
    return autograd_problem(
        Product([tucker(), Euclidean(3)]),
        lambda *x: anp.sum((read(*x[:4]) + anp.dot(COVARIATES * scales, x[4]) - observed) ** 2),
    )


@pytest.mark.parametrize(
    "read", [entries, lambda *x: contract(*x)[tuple(CASE.data.T)]], ids=["forms", "contractions"]
)
def test_the_step_solves_least_squares_on_the_tangent_space(read):
    start, options = CASE.start(0.3), {"damping": 0, "inner_solver": "direct", "max_iterations": 1}
    basis = tangent_basis(start)
    jacobian = np.hstack([CASE.matrix @ basis, COVARIATES])
    solution = np.linalg.lstsq(jacobian, CASE.observations + COVARIATES @ EFFECTS, rcond=None)[0]
    expected = pt.st_hosvd((basis @ solution[:-3]).reshape(start.shape), start.rank)
    problem = with_covariates(read=read)
    result = solve(problem, [start, np.zeros(3)], **options)
    assert relative_error(result.point[0], expected) < 1e-9
    assert relative_error(result.point[1], solution[-3:]) < 1e-9
    gradient = problem.riemannian_gradient(result.point)
    assert result.gradient_norm == pytest.approx(problem.manifold.norm(result.point, gradient))


@pytest.mark.parametrize(
    ("unit", "scales"), [(1, 1), (1e-30, 1), (1, 1e40), (1e30, np.array([1e-8, 1, 1e8]))]
)
def test_each_unknown_may_have_its_own_units(unit, scales):
    start = [unit * expand(CASE.start(0.3)), [0, 0, 0]]
    result = solve(with_covariates(unit, scales), start)
    assert result.converged and result.iterations <= 10
    assert CASE.error(expand(result.point[0]) / unit) < 1e-11
    np.testing.assert_allclose(result.point[1] * scales / unit, EFFECTS, rtol=1e-10)


def test_the_random_start_repeats_and_leaves_the_global_state():
    before = np.random.get_state()  # noqa: NPY002
    first, second = (solve(with_covariates(1e-20)) for _ in range(2))
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
    assert first.cost == second.cost
    np.testing.assert_allclose(first.point[1], 1e-20 * EFFECTS)


def test_a_gain_that_starts_at_one_is_not_mistaken_for_a_constant():
    def cost(core, a, b, c, gain):
        doubled = entries(gain * core, a, b, c) - 2 * CASE.observations
        return misfit(core, a, b, c) + anp.sum(doubled**2)

    problem = autograd_problem(Product([tucker(), Euclidean(1)]), cost)
    result = solve(problem, [CASE.start(), np.ones(1)])
    assert result.iterations <= 10 and result.point[1] == pytest.approx(2, rel=1e-10)


@pytest.mark.parametrize(
    "coupling",
    [
        lambda x, y: pt.TuckerTensor(*x).distance(pt.TuckerTensor(*y)) ** 2,
        lambda x, y: anp.sum((x[1] @ x[1].T - y[1] @ y[1].T) ** 2),
    ],
    ids=["tensors", "factors"],
)
def test_a_tensor_borrows_an_unseen_slice_from_one_that_it_is_coupled_to(coupling):
    seen = CASE.data[:, 0] > 0

    def cost(*x):
        partial = (entries(*x[4:]) - CASE.observations)[seen]
        return misfit(*x[:4]) + anp.sum(partial**2) + coupling(x[:4], x[4:])

    problem = autograd_problem(Product([tucker(), tucker()]), cost)
    result = solve(problem, [CASE.start(), CASE.start(rng=2)])
    assert result.converged and CASE.error(result.point[1]) < 1e-9


A = np.random.default_rng(2).standard_normal((3, 3))


@pytest.mark.filterwarnings("ignore:Output seems", "ignore:invalid value")  # of trust regions
@pytest.mark.parametrize(
    ("other", "start", "term"),
    [
        (manifolds.Sphere(3), np.eye(3)[0], lambda v: anp.dot(v, A[0])),
        (manifolds.Stiefel(3, 2), np.eye(3, 2), lambda v: anp.sum(v * A[:, :2])),
        (manifolds.SpecialOrthogonalGroup(3), np.eye(3), lambda v: anp.sum(v * A)),
        (manifolds.Symmetric(3), np.eye(3), lambda v: anp.sum((v - A) ** 2)),
        (manifolds.Positive(3, 3), np.ones((3, 3)), lambda v: anp.sum(v * A**2 - anp.log(v))),
        (
            manifolds.SymmetricPositiveDefinite(3),
            np.eye(3),
            lambda v: anp.sum(v * (A @ A.T)) - anp.linalg.slogdet(v)[1],
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_other_manifolds_beside_the_tensor(other, start, term):
    alone = TrustRegions(verbosity=0).run(autograd_problem(other, term), initial_point=start)
    problem = autograd_problem(Product([other, tucker()]), lambda *x: term(x[0]) + misfit(*x[1:]))
    result = solve(problem, [start, CASE.start()])
    assert result.converged and result.iterations < 20
    assert result.cost == pytest.approx(alone.cost, abs=1e-10)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (CASE.start(), "list of 2 points"),
        ([CASE.start(), np.zeros(2)], r"must have shape \(3,\)"),
        ([CASE.start(), [0, np.nan, 0]], "must be finite"),
        ([np.ones((3, 3)), np.zeros(3)], r"shape \(3, 3\)"),
    ],
)
def test_a_wrong_start_is_named(start, message):
    with pytest.raises(ValueError, match=message):
        solve(with_covariates(), start)


@pytest.mark.parametrize(
    "other", [manifolds.ComplexCircle(2), manifolds.FixedRankEmbedded(3, 3, 1)], ids=str
)
def test_a_tensor_beside_a_complex_array_or_a_matrix_in_parts(other):
    def array(*parts):
        return parts[0] if len(parts) == 1 else parts[0] * parts[1] @ parts[2]

    def residuals(*x):
        return [entries(*x[:4]) - CASE.observations, array(*x[4:]) - truth]

    points = (random_point(other, np.random.default_rng(seed)) for seed in (0, 1))
    truth, start = array(*arrays_of(next(points))), [CASE.start(0.1), next(points)]
    result = solve(pt.LeastSquaresProblem(Product([tucker(), other]), residuals), start)
    assert result.converged and result.iterations < 30
    np.testing.assert_allclose(array(*arrays_of(result.point[1])), truth, atol=1e-9)


def test_the_first_order_methods_point_to_gauss_newton():
    with pytest.raises(TypeError, match=r"Product.*RiemannianGaussNewton"):
        pt.FactoredGradientDescent().run(with_covariates())


@pytest.mark.parametrize("truth", [CASE.truth, [expand(CASE.truth), None]], ids=["alone", "listed"])
def test_compare_measures_the_error_of_the_tensor(truth):
    optimizers = {"RGN": pt.RiemannianGaussNewton(), "TR": TrustRegions()}
    start = [CASE.start(), EFFECTS + 0.1]
    for run in pt.compare(with_covariates(), optimizers, initial_point=start, truth=truth).values():
        assert run.errors[0] == pytest.approx(CASE.error(start[0])) and run.errors[-1] < 1e-9


def test_compare_needs_a_truth_for_each_of_two_tensors():
    problem = autograd_problem(
        Product([tucker(), tucker()]), lambda *x: misfit(*x[:4]) + misfit(*x[4:])
    )
    options = {"optimizers": {"": pt.RiemannianGaussNewton()}}
    options["initial_point"] = [CASE.truth, CASE.start()]
    errors = pt.compare(problem, truth=[CASE.truth] * 2, **options)[""].errors
    assert errors[0] == pytest.approx(CASE.error(CASE.start()) / 2**0.5)
    with pytest.raises(TypeError, match="truth needs to be a list"):
        pt.compare(problem, truth=CASE.truth, **options)
