"""Costs against their formulas, and gradients and Hessians against finite differences."""

from dataclasses import replace

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from planted import KINDS, expand, plant, relative_error
from scipy.special import huber

import pymanopt_tucker as pt


def cauchy(predicted, observed):
    return anp.log1p((predicted - observed) ** 2)


# Each loss, its formula, and how to bring any real numbers into its domain.
LOSSES = {
    "squared": ("squared", lambda p, y: (p - y) ** 2 / 2, np.asarray),
    "huber": (pt.HuberLoss(0.1), lambda p, y: huber(0.1, p - y), np.asarray),
    "logistic": ("logistic", lambda p, y: np.logaddexp(0, p) - y * p, lambda y: 1.0 * (y > 0)),
    "poisson": ("poisson", lambda p, y: np.exp(p) - y * p, lambda y: np.ceil(abs(y))),
    "callable": (cauchy, cauchy, np.asarray),
}
SIZES = [
    ((7, 6), (2, 2)),
    ((6, 5, 4), (2, 3, 2)),
    ((4, 3, 4, 3), (2, 3, 2, 1)),
    ((3, 3, 2, 3, 3), (2, 2, 2, 1, 2)),
]


def assert_exact_derivatives(problem, point, step=1e-6):
    manifold = problem.manifold
    gradient = problem.riemannian_gradient(point)
    for _ in range(2):
        vector = manifold.random_tangent_vector(point)
        ahead, behind = (manifold.retraction(point, sign * step * vector) for sign in (1, -1))
        slope = (problem.cost(ahead) - problem.cost(behind)) / (2 * step)
        gap = manifold.inner_product(point, gradient, vector) - slope
        assert abs(gap) < 1e-6 * manifold.norm(point, gradient)

        # On a submanifold, the Hessian is the projected derivative of the gradient.
        after, before = (
            manifold.tangent_to_dense(x, problem.riemannian_gradient(x)) for x in (ahead, behind)
        )
        expected = manifold.projection(point, (after - before) / (2 * step))
        gap = problem.riemannian_hessian(point, vector) - expected
        assert manifold.norm(point, gap) < 1e-6 * manifold.norm(point, expected)


@pytest.mark.parametrize("extras", [False, True], ids=["bare", "weights and ridge"])
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("kind", KINDS)
def test_every_loss_on_every_design(kind, name, extras):
    loss, formula, into_domain = LOSSES[name]
    case = plant(kind, (6, 5, 4), (2, 3, 2), count=200, noise=0.5)
    case = replace(case, observations=into_domain(case.observations))
    observed = case.observations.ravel()
    weights = np.random.default_rng(1).integers(4, size=len(observed)) / 2 if extras else None
    ridge = 0.7 if extras else 0.0
    problem, point = case.problem(loss=loss, weights=weights, ridge=ridge), case.start(0.8)

    full = expand(point).ravel()
    losses = formula(case.matrix @ full, observed)
    expected = np.sum(losses * weights if extras else losses) + ridge * full @ full / 2
    assert problem.cost(point) == pytest.approx(expected, rel=1e-12)
    assert_exact_derivatives(problem, point)


@pytest.mark.parametrize(("shape", "rank"), SIZES, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_every_order_on_every_design(kind, shape, rank):
    case = plant(kind, shape, rank, count=200, noise=0.5)
    assert_exact_derivatives(case.problem(ridge=0.3), case.start(0.8))


@pytest.mark.parametrize("no_numba", ["0", "1"])
@pytest.mark.parametrize("name", LOSSES)
def test_every_loss_on_enough_entries_for_the_compiled_kernel(name, no_numba, monkeypatch):
    monkeypatch.setenv("PYMANOPT_TUCKER_NO_NUMBA", no_numba)
    loss, _, into_domain = LOSSES[name]
    case = plant("entries", (14, 12, 10), (4, 5, 4), count=30_000, noise=0.5)
    case = replace(case, observations=into_domain(case.observations))
    weights = np.random.default_rng(1).random(30_000)
    assert_exact_derivatives(case.problem(loss=loss, weights=weights, ridge=2.0), case.start(0.8))


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("kind", KINDS)
def test_partial_derivatives_at_factors_that_are_not_orthonormal(kind, name):
    loss, formula, into_domain = LOSSES[name]
    case = plant(kind, (6, 5, 4), (2, 3, 2), count=200, noise=0.5)
    case = replace(case, observations=into_domain(case.observations))
    rng = np.random.default_rng(2)
    weights = rng.random(case.observations.size)
    problem = case.problem(loss=loss, weights=weights, ridge=0.7)
    point, change = ([rng.normal(0, 0.4, part.shape) for part in case.truth] for _ in range(2))
    ahead, behind = ([x + step * dx for x, dx in zip(point, change)] for step in (1e-6, -1e-6))

    def cost(parts):
        full = expand(parts).ravel()
        losses = formula(case.matrix @ full, case.observations.ravel())
        return weights @ losses + 0.7 * full @ full / 2

    assert problem.cost(point) == pytest.approx(cost(point), rel=1e-12)
    slope = sum(map(np.vdot, problem.euclidean_gradient(point), change))
    assert slope == pytest.approx((cost(ahead) - cost(behind)) / 2e-6, rel=1e-6)
    gradients = map(problem.euclidean_gradient, (ahead, behind))
    for image, after, before in zip(problem.euclidean_hessian(point, change), *gradients):
        assert relative_error(image, (after - before) / 2e-6) < 1e-6


@pytest.mark.parametrize(("shape", "rank"), SIZES, ids=str)
@pytest.mark.parametrize("block", ["to_dense", "entries", "norm", "core alone"])
def test_autograd_costs(block, shape, rank):
    case = plant("entries", shape, rank, count=60, noise=0.5)
    manifold, target = pt.FixedRankTucker(shape, rank, rng=0), expand(case.truth)

    @pymanopt.function.autograd(manifold)
    def cost(*point):
        tensor = pt.TuckerTensor(*point)
        if block == "to_dense":
            return anp.sum(cauchy(tensor.to_dense(), target))
        if block == "entries":
            return anp.sum(cauchy(tensor.entries(case.data), case.observations))
        if block == "norm":  # of the differences along a mode, whose factor is not orthonormal
            return pt.TuckerTensor(point[0], point[1][1:] - point[1][:-1], *point[2:]).norm()
        return anp.sum(tensor.core**2) ** 2 + anp.sum(tensor.to_dense() * target)

    assert_exact_derivatives(pymanopt.Problem(manifold, cost), case.start(0.8))


def test_an_autograd_completion_cost_never_forms_the_full_tensor():
    manifold = pt.FixedRankTucker((20_000,) * 4, 2, rng=0)
    indices = np.random.default_rng(0).integers(20_000, size=(50, 4))

    @pymanopt.function.autograd(manifold)
    def cost(*point):
        return anp.sum(pt.TuckerTensor(*point).entries(indices) ** 2) / 2

    problem, point = pymanopt.Problem(manifold, cost), manifold.random_point()
    # The cost is quadratic along the ray through the point, which is tangent.
    ray, twice_the_cost = manifold.projection(point, point), 2 * problem.cost(point)
    for derivative in (problem.riemannian_gradient(point), problem.riemannian_hessian(point, ray)):
        assert manifold.inner_product(point, derivative, ray) / twice_the_cost == pytest.approx(1)
