"""Observations, covariates and weights in any units give the same answer in those units."""

from functools import cache

import numpy as np
import pytest
from entry_points import every_method, solve
from planted import KINDS, expand, make_design, plant, relative_error
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import pymanopt_tucker as pt
from pymanopt_tucker.sklearn import TuckerClassifier, TuckerRegressor

SMALL, LARGE = 1e-100, 1e100
extremes = pytest.mark.parametrize("unit", [SMALL, LARGE])
pytestmark = [pytest.mark.filterwarnings("error")]


@cache
def noisy(kind, method):
    if method == "fit":  # with so many distinct measurements it needs only one fold
        shape, count = ((30, 25, 25), 16_000) if kind == "entries" else ((4, 3, 3), 10_000)
        return plant(kind, shape, (2, 2, 2), count=count, noise=0.05)
    return plant(kind, (5, 4, 4), (2, 2, 2), noise=0.05)


@cache
def estimate(method, kind, observations=1.0, covariates=1.0, weights=None, huber=False):
    """The estimate from data in the given units, converted back."""
    case = noisy(kind, method)
    data, terms = case.data, {}
    if covariates != 1:
        data = [covariates * data[0], *data[1:]] if kind == "rank_one" else covariates * data
    if weights:
        terms["weights"] = weights * np.linspace(1, 2, case.observations.size)
    if huber:
        terms["loss"] = pt.HuberLoss(0.05 * observations * case.observations.std())
    design = make_design(kind, data, case.truth.shape)
    tensor, converged = solve(method, design, observations * case.observations, 2, **terms)
    assert converged
    return expand(tensor) * (covariates / observations)


@every_method
@pytest.mark.parametrize("kind", KINDS)
@extremes
def test_observations(method, kind, unit):
    assert relative_error(estimate(method, kind, unit), estimate(method, kind)) < 1e-5


@every_method
@pytest.mark.parametrize(
    ("kind", "observations", "covariates"),
    [
        ("dense", SMALL, SMALL),
        ("dense", LARGE, LARGE),
        ("dense", SMALL, LARGE),
        ("dense", LARGE, SMALL),
        ("rank_one", 1.0, SMALL),
        ("operator", 1.0, LARGE),
    ],
)
def test_covariates(method, kind, observations, covariates):
    scaled = estimate(method, kind, observations, covariates)
    assert relative_error(scaled, estimate(method, kind)) < 1e-5


@every_method
@extremes
def test_weights(method, unit):
    scaled, plain = (estimate(method, "entries", weights=each) for each in (unit, 1.0))
    assert relative_error(scaled, plain) < 1e-5


@pytest.mark.parametrize("method", ["gauss-newton", "fit"])
@extremes
def test_the_huber_loss(method, unit):
    scaled, plain = (estimate(method, "dense", each, huber=True) for each in (unit, 1.0))
    assert relative_error(scaled, plain) < 1e-5


@pytest.mark.parametrize(
    "call",
    [
        pt.decompose,
        lambda array: pt.decompose(array, tolerance=0.1),
        lambda array: pt.complete(array, observed=np.indices(array.shape).sum(0) % 5 > 0, rng=0),
    ],
    ids=["noise level", "tolerance", "held-out loss"],
)
def test_the_same_rank_and_ridge_are_chosen(call):
    array = plant("identity", (9, 8), (2, 2), noise=0.05).observations
    expected = call(array)
    for unit in (SMALL, LARGE):
        fit = call(unit * array)
        assert (fit.rank, fit.ridge) == (expected.rank, pytest.approx(expected.ridge))
        assert relative_error(expand(fit.tensor) / unit, expected.tensor) < 1e-5


@extremes
def test_compare_gives_pymanopts_optimizers_the_same_chance(unit):
    case = plant("dense", (5, 4, 4), (2, 2, 2))
    problem = pt.EstimationProblem(case.problem().manifold, case.design, unit * case.observations)
    optimizers = {"TR": TrustRegions(), "CG": ConjugateGradient()}
    comparison = pt.compare(problem, optimizers, truth=unit * expand(case.truth))
    assert all(comparison[name].errors[-1] < 1e-6 for name in optimizers)


@pytest.mark.parametrize("kind", [TuckerRegressor, TuckerClassifier])
def test_the_estimators(kind):
    case = plant("dense", (4, 3), (1, 1), count=10_000, noise=1.0)
    targets = case.observations if kind is TuckerRegressor else case.observations > 0

    def fitted(unit):
        estimator = kind(rank=1, random_state=0).fit(unit * (case.data + 3), targets)
        return np.append(unit * estimator.coef_, estimator.intercept_)

    expected = fitted(1.0)
    assert all(relative_error(fitted(unit), expected) < 1e-5 for unit in (SMALL, LARGE))


@pytest.mark.parametrize("method", ["gauss-newton", "fit"])
@pytest.mark.parametrize("kind", ["entries", "identity"])
@pytest.mark.parametrize(("unit", "word"), [(1e-160, "small"), (1e-300, "small"), (1e160, "large")])
def test_units_whose_squares_cannot_be_held_are_refused(method, kind, unit, word):
    with pytest.raises(ValueError, match=f"too {word}.*units"):
        estimate(method, kind, unit)


@pytest.mark.parametrize("inner_solver", ["direct", "cg"])
def test_a_start_in_other_units_never_ends_in_a_false_claim(inner_solver):
    case = plant("entries")
    problem = pt.EstimationProblem(case.problem().manifold, case.design, SMALL * case.observations)
    optimizer = pt.RiemannianGaussNewton(verbosity=0, inner_solver=inner_solver)
    result = optimizer.run(problem, case.start())
    assert not result.converged or case.error(expand(result.point) / SMALL) < 1e-9
