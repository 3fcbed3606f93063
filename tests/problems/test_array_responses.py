"""Problems on a `TensorResponseDesign`: what is recovered, from which forms of data."""

import tracemalloc

import numpy as np
import pytest
from planted import expand, random_tucker, relative_error
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

import pymanopt_tucker as pt
from pymanopt_tucker._designs.base import operator_of

COUNT, SHAPE, RESPONSE_SHAPE, RANK = 120, (6, 5), (4, 3), (2, 3, 2, 2)
TRUTH = expand(random_tucker(SHAPE + RESPONSE_SHAPE, RANK))
COVARIATES = np.random.default_rng(1).standard_normal((COUNT, *SHAPE))
RESPONSES = np.tensordot(COVARIATES, TRUTH, 2)
SEEN = np.random.default_rng(2).random(RESPONSES.shape) < 0.6


def problem_of(covariates=COVARIATES, responses=RESPONSES, rank=RANK, **options):
    design = pt.TensorResponseDesign(covariates, responses.shape[1:])
    manifold = pt.FixedRankTucker(design.shape, rank, rng=0)
    return pt.EstimationProblem(manifold, design, responses, **options)


def solved(problem):
    result = pt.RiemannianGaussNewton(verbosity=0).run(problem)
    assert result.converged
    return result.point


@pytest.mark.parametrize(
    "optimizer",
    [
        pt.RiemannianGaussNewton(max_iterations=6, verbosity=0),
        pt.RiemannianGaussNewton(damping=0, inner_solver="direct", max_iterations=6, verbosity=0),
        pt.AlternatingMinimization(verbosity=0),
        pt.ProjectedGradientDescent(verbosity=0),
        pt.FactoredGradientDescent(verbosity=0),
        TrustRegions(verbosity=0),
        ConjugateGradient(verbosity=0),
        SteepestDescent(verbosity=0),
    ],
    ids=str,
)
def test_every_optimizer_recovers(optimizer):
    problem = problem_of()
    result = optimizer.run(problem, initial_point=problem.spectral_start())
    assert relative_error(result.point, TRUTH) < 1e-7


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", pt.HuberLoss(0.5)], ids=str)
def test_each_loss_acts_as_on_the_designs_matrix(loss):
    rng = np.random.default_rng(3)
    responses = {
        "logistic": rng.logistic(RESPONSES) > 0,
        "poisson": rng.poisson(np.exp(RESPONSES)),
    }.get(loss, RESPONSES + rng.standard_normal(RESPONSES.shape))
    weights, options = SEEN * rng.random(SEEN.shape), {"loss": loss, "ridge": 1.0}
    ours = problem_of(responses=responses, weights=weights, **options)
    manifold = ours.manifold
    operator = np.kron(COVARIATES.reshape(COUNT, -1), np.eye(RESPONSES[0].size))
    design = pt.OperatorDesign(operator, TRUTH.shape)
    plain = pt.EstimationProblem(
        manifold, design, responses.ravel(), weights=weights.ravel(), **options
    )
    point = manifold.random_point()
    vector = manifold.random_tangent_vector(point)
    actual, expected = (problem.riemannian_hessian(point, vector) for problem in (ours, plain))
    assert manifold.norm(point, actual - expected) < 1e-10 * manifold.norm(point, expected)
    slopes = [manifold.norm(x, plain.riemannian_gradient(x)) for x in (solved(ours), point)]
    assert slopes[0] < 1e-6 * slopes[1]


def test_reduced_rank_regression_on_correlated_covariates_has_its_closed_form():
    rng = np.random.default_rng(4)
    covariates = rng.standard_normal((200, 12)).cumsum(axis=1) * np.geomspace(1, 1e3, 12)
    responses = covariates @ expand(random_tucker((12, 9), (3, 3))) + rng.standard_normal((200, 9))
    ordinary = np.linalg.lstsq(covariates, responses, rcond=None)[0]
    leading = np.linalg.svd(covariates @ ordinary)[2][:3]
    point = solved(problem_of(covariates, responses, 3))
    assert relative_error(point, ordinary @ leading.T @ leading) < 1e-6


def test_one_step_at_full_rank_is_ridge_regression():
    flat, weights = COVARIATES.reshape(COUNT, -1).cumsum(axis=1), np.arange(COUNT) % 3
    normal = flat.T * weights @ flat + 7 * np.eye(flat.shape[1])
    expected = np.linalg.solve(normal, flat.T * weights @ RESPONSES.reshape(COUNT, -1))
    problem = problem_of(flat.reshape(-1, *SHAPE), rank=TRUTH.shape, weights=weights, ridge=7)
    result = pt.RiemannianGaussNewton(max_iterations=1, verbosity=0).run(problem)
    assert relative_error(result.point, expected.reshape(TRUTH.shape)) < 1e-7


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_covariates_and_weights_in_any_units(unit):
    point = solved(problem_of(unit * COVARIATES, weights=SEEN / unit))
    assert relative_error(point, TRUTH / unit) < 1e-12


@pytest.mark.parametrize("hole", [np.nan, np.inf, 1e300, np.ma.masked], ids=str)
def test_a_response_of_weight_zero_has_no_effect(hole):
    holed = np.ma.array(RESPONSES, copy=True)
    holed[~SEEN] = hole
    point = solved(problem_of(responses=holed, weights=SEEN))
    assert np.array_equal(point.core, solved(problem_of(weights=SEEN)).core)
    assert relative_error(point, TRUTH) < 1e-12


@pytest.mark.parametrize("form", [(-1,), (-1, 1), (-1, 1, 1)], ids=str)
def test_a_samples_weight_counts_as_repeats_of_it(form):
    repeats = np.arange(COUNT) % 3
    holed = np.where(repeats[:, None, None], RESPONSES, np.nan)
    weighted = problem_of(responses=holed, weights=repeats.reshape(form))
    repeated = problem_of(COVARIATES.repeat(repeats, 0), RESPONSES.repeat(repeats, 0))
    point = weighted.manifold.random_point()
    assert weighted.cost(point) == pytest.approx(repeated.cost(point), rel=1e-12)
    assert relative_error(weighted.spectral_start(), repeated.spectral_start()) < 1e-10


def test_the_layout_of_the_observations():
    operator = operator_of(pt.TensorResponseDesign(COVARIATES, RESPONSE_SHAPE))
    assert (operator.observation_shape, operator.per_sample) == (RESPONSES.shape, 12)
    operator = operator_of(pt.DenseDesign(COVARIATES))
    assert (operator.observation_shape, operator.per_sample) == ((COUNT,), 1)
    assert operator_of(pt.IdentityDesign(SHAPE)).observation_shape == SHAPE


def test_a_tensor_far_larger_than_the_data_is_never_formed():
    rng = np.random.default_rng(5)
    truth = random_tucker((20, 20, 150, 150), (2, 2, 2, 2))
    covariates = rng.standard_normal((20, 20, 20))
    scores = np.einsum("nij,ia,jb,abcd->ncd", covariates, *truth.factors[:2], truth.core)
    problem = problem_of(covariates, truth.factors[2] @ scores @ truth.factors[3].T, 2)
    tracemalloc.start()
    try:
        result = pt.RiemannianGaussNewton(max_iterations=1, verbosity=0).run(problem)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * np.prod(truth.shape) / 2
    assert relative_error(result.point[-1] @ result.point[-1].T @ truth[-1], truth[-1]) < 1e-10


MISTAKES = {
    "at least 1 mode": lambda: pt.TensorResponseDesign(np.ones(5), 3),
    "has size 0": lambda: pt.TensorResponseDesign(COVARIATES, (3, 0)),
    "response_shape must hold integers": lambda: pt.TensorResponseDesign(COVARIATES, 2.5),
    "row 0 holds NaN": lambda: pt.TensorResponseDesign(np.nan * COVARIATES, 3),
    r"shape \(120, 4, 3\).*\(119, 4, 3\)": lambda: problem_of(responses=RESPONSES[1:]),
    r"120 samples.*\(120, 4, 3\).*\(4, 3\)": lambda: problem_of(weights=SEEN[0]),
    "weight 119 is -119": lambda: problem_of(weights=-np.arange(COUNT)),
    "NaN.*weight zero": lambda: problem_of(responses=np.where(SEEN, RESPONSES, np.nan)),
    f"{SEEN.sum()} of 1440.*NaN": lambda: problem_of(responses=np.nan * RESPONSES, weights=SEEN),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()
