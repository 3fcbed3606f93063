"""Gauss-Newton on problems that users write themselves."""

from functools import partial

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from costs import TARGET, autograd_problem, by_hand, matrix_gradient, matrix_hessian, solve
from planted import expand, plant, relative_error
from pymanopt.manifolds import Euclidean, Product
from pymanopt.optimizers import TrustRegions

import pymanopt_tucker as pt


def least_squares(case):
    matrix, observed = case.matrix, case.observations.ravel()

    def cost(*point):
        return anp.sum((matrix @ anp.ravel(pt.TuckerTensor(*point).to_dense()) - observed) ** 2) / 2

    return autograd_problem(case.problem().manifold, cost)


@pytest.mark.parametrize(
    ("kind", "shape", "rank"),
    [
        ("dense", (6, 5, 4), (2, 3, 2)),
        ("entries", (7, 6), (2, 2)),
        ("rank_one", (4, 3, 4, 3), (2, 2, 2, 1)),
    ],
)
def test_the_step_is_that_of_the_estimation_problem(kind, shape, rank):
    case = plant(kind, shape, rank, noise=0.3)
    options = {"damping": 0, "inner_solver": "direct", "max_iterations": 1}
    expected = solve(case.problem(), case.start(0.3), **options).point
    result = solve(least_squares(case), case.start(0.3), **options)
    assert relative_error(result.point, expected) < 1e-10


@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
def test_it_converges_in_any_units(scale):
    case = plant("dense", (6, 5, 4), (2, 2, 2))
    core, *factors = case.start(0.2)
    case.observations *= scale
    result = solve(least_squares(case), (scale * core, *factors), inner_solver="cg")
    assert result.converged and result.iterations < 10
    assert case.error(expand(result.point) / scale) < 1e-12


@pytest.mark.parametrize(("inner_solver", "rank"), [("direct", 1), ("auto", 2)])
def test_it_descends_on_a_cost_that_is_not_convex(inner_solver, rank):
    manifold = pt.FixedRankTucker(TARGET.shape, rank, rng=0)
    problem = autograd_problem(
        manifold, lambda *x: anp.sum(anp.log1p(4 * (pt.TuckerTensor(*x).to_dense() - TARGET) ** 2))
    )
    core, *factors = manifold.random_point()
    result = solve(problem, (10 * core, *factors), inner_solver=inner_solver, log_verbosity=1)
    assert np.all(np.diff(result.log["iterations"]["cost"]) <= 0)
    assert result.converged
    assert manifold.norm(result.point, problem.riemannian_gradient(result.point)) < 1e-5


def truncated_svd():
    left, values, right = np.linalg.svd(TARGET)
    return left[:, :2] * values[:2] @ right[:2]


@pytest.mark.parametrize("optimizer", [pt.RiemannianGaussNewton, TrustRegions])
def test_derivatives_written_by_hand(optimizer):
    problem = by_hand(euclidean_gradient=matrix_gradient, euclidean_hessian=matrix_hessian)
    assert relative_error(optimizer(verbosity=0).run(problem).point, truncated_svd()) < 1e-6


def test_a_riemannian_hessian_is_enough():
    exact = by_hand(euclidean_gradient=matrix_gradient, euclidean_hessian=matrix_hessian)
    problem = by_hand(
        euclidean_gradient=matrix_gradient,
        riemannian_hessian=lambda *x: exact.riemannian_hessian(x[:3], x[3:]),
    )
    assert relative_error(solve(problem).point, truncated_svd()) < 1e-6


@pytest.mark.parametrize("optimizer", [pt.RiemannianGaussNewton, TrustRegions])
@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("gradient", lambda core, u, v: u @ core @ v.T - TARGET),
        ("gradient", lambda *x: [part.T for part in matrix_gradient(*x)]),
        ("hessian", lambda *x: matrix_hessian(*x)[:2]),
        ("hessian", lambda *x: [part.T for part in matrix_hessian(*x)]),
    ],
)
def test_a_derivative_of_the_wrong_shape_is_named(name, wrong, optimizer):
    derivatives = {"euclidean_gradient": matrix_gradient, "euclidean_hessian": matrix_hessian}
    problem = by_hand(**derivatives | {f"euclidean_{name}": wrong})
    with pytest.raises(ValueError, match=f"(?i)Euclidean {name} must .* shapes"):
        optimizer(verbosity=0).run(problem)


@pytest.mark.parametrize("tried_before", [False, True])
@pytest.mark.parametrize("derivatives", [{}, {"euclidean_gradient": matrix_gradient}])
def test_missing_derivatives_are_named(derivatives, tried_before):
    problem = by_hand(**derivatives)
    if tried_before:  # which makes Pymanopt store Riemannian derivatives that cannot work
        with pytest.raises(NotImplementedError):
            TrustRegions(verbosity=0).run(problem)
    with pytest.raises(ValueError, match="needs a gradient and a Hessian"):
        solve(problem)


def test_an_earlier_run_of_trust_regions_changes_nothing():
    case = plant("dense", (6, 5, 4), (2, 2, 2), noise=0.3)
    used = least_squares(case)
    TrustRegions(verbosity=0, max_iterations=1).run(used)
    first, second = (solve(p, case.start(), max_iterations=1) for p in (used, least_squares(case)))
    assert first.cost == second.cost


@pytest.mark.parametrize(
    "cost",
    [
        lambda core, u, v: anp.sum((u @ anp.reshape(core, (2, 2)) @ v.T - TARGET) ** 2),
        lambda core, u, v: anp.sum((u[:, :2] @ core[:2, :2] @ v[:, :2].T - TARGET) ** 2),
        lambda core, u, v: anp.sum(core**2) - 2 * anp.sum(u @ core @ v.T * TARGET),
    ],
    ids=["reshapes", "slices", "counts on orthonormal factors"],
)
def test_a_cost_that_depends_on_how_the_tensor_is_written_is_refused(cost):
    problem = autograd_problem(pt.FixedRankTucker(TARGET.shape, 2, rng=0), cost)
    with pytest.raises(ValueError, match=r"hard-code the rank.*TrustRegions"):
        solve(problem)
    assert relative_error(TrustRegions(verbosity=0).run(problem).point, truncated_svd()) < 1e-6


@pytest.mark.parametrize(
    ("cost", "message"),
    [(lambda *x: anp.sum(x[0]) * np.nan, "NaN"), (lambda *x: x[0] ** 2, "one real number")],
)
def test_a_cost_that_is_not_a_number_is_named(cost, message):
    with pytest.raises(ValueError, match=message):
        solve(autograd_problem(pt.FixedRankTucker((4, 4), 2, rng=0), cost))


@pytest.mark.parametrize("unit", [1e-100, 1e-10, 1e50])
def test_the_random_start_suits_the_units_of_a_completion(unit):
    rng = np.random.default_rng(0)
    manifold = pt.FixedRankTucker((8, 7, 6), (2, 3, 2), rng=rng)
    truth = unit * expand(manifold.random_point())
    indices = np.argwhere(rng.random(truth.shape) < 0.8)

    def cost(*point):
        return anp.sum((pt.TuckerTensor(*point).entries(indices) - truth[tuple(indices.T)]) ** 2)

    result = solve(autograd_problem(manifold, cost))
    assert result.converged and relative_error(result.point, truth) < 1e-10


@pytest.mark.parametrize("sign", [1, -1])
def test_the_random_start_is_not_shrunk_to_nothing_by_a_cost_that_vanishes_with_it(sign):
    def cost(core, u, v):
        return anp.sum((u @ core @ v.T) ** 2 / 2 - sign * 1e3 * TARGET * (u @ core @ v.T))

    result = solve(autograd_problem(pt.FixedRankTucker(TARGET.shape, 2, rng=0), cost))
    assert relative_error(result.point, sign * 1e3 * truncated_svd()) < 1e-6


def uneven(manifold, preconditioner):
    """A distance in which the rows of the tensor have weights from 1 to 10⁴."""
    weights = np.geomspace(1, 1e4, 100)[:, None]
    target = pt.FixedRankTucker((100, 6), 2, rng=1).random_point().to_dense()

    def cost(core, u, v, *offset):
        misfit = pt.TuckerTensor(core, u, v).to_dense() - target
        return anp.sum(weights * misfit**2) + sum(anp.sum((each - 1) ** 2) for each in offset)

    start = target + 1e-3 * np.random.default_rng(0).standard_normal(target.shape)
    decorated = pymanopt.function.autograd(manifold)(lambda *point: cost(*point))
    own = preconditioner and partial(preconditioner, weights)
    return pymanopt.Problem(manifold, decorated, preconditioner=own), start, target


@pytest.mark.parametrize("is_product", [False, True])
def test_the_problems_own_preconditioner_saves_most_products(is_product):
    tucker = pt.FixedRankTucker((100, 6), 2)
    manifold = Product([tucker, Euclidean(1)]) if is_product else tucker

    def undo(weights, point, vector):
        if isinstance(point, list):
            return [undo(weights, point[0], vector[0]), (2 * vector)[1] / 2]
        return tucker.projection(point, tucker.tangent_to_dense(point, vector) / weights)

    products = []
    for preconditioner in None, undo:
        problem, start, target = uneven(manifold, preconditioner)
        start = [start, np.zeros(1)] if is_product else start
        run = pt.compare(problem, {"": pt.RiemannianGaussNewton()}, initial_point=start)[""]
        products.append(run.evaluations["hessian"])
    assert relative_error(run.result.point[0] if is_product else run.result.point, target) < 1e-10
    assert products[1] < products[0] / 4


def test_a_preconditioner_that_is_not_positive_is_refused():
    problem, start, _ = uneven(pt.FixedRankTucker((100, 6), 2), lambda _, point, vector: -vector)
    with pytest.raises(ValueError, match="preconditioner must be positive definite"):
        solve(problem, start)
