"""Standard errors at a fixed rank, against dense algebra and against repeated draws."""

from dataclasses import replace

import numpy as np
import pytest
from costs import solve
from planted import KINDS, expand, plant, tangent_basis
from scipy.special import expit

import pymanopt_tucker as pt
from pymanopt_tucker._problems.tucker_model import TuckerModel

SOME = np.array([[0, 1, 2], [7, 6, 5]])


def by_dense_algebra(matrix, point, curvatures, ridge=0.0):
    """The covariance of all entries, for a dispersion of 1."""
    basis = tangent_basis(point)
    jacobian = matrix @ basis
    information = jacobian.T @ (curvatures[:, None] * jacobian) + ridge * np.eye(basis.shape[1])
    return basis @ np.linalg.solve(information, basis.T)


def minimum_of(case, **options):
    problem = case.problem(**options)
    return problem, solve(problem, case.truth).point


@pytest.mark.parametrize("ridge", [0, 1e-3])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_least_squares_on_every_design(kind, is_weighted, ridge):
    case = plant(kind, noise=0.1)
    rng, count = np.random.default_rng(1), case.observations.size
    weights = rng.random(count) * (rng.random(count) < 0.9) if is_weighted else np.ones(count)
    problem, point = minimum_of(case, weights=weights if is_weighted else None, ridge=ridge)
    residuals = case.matrix @ expand(point).ravel() - case.observations.ravel()
    variance = weights @ residuals**2 / (np.count_nonzero(weights) - problem.manifold.dim)
    covariance = variance * by_dense_algebra(case.matrix, point, weights, ridge)

    expected = np.sqrt(covariance.diagonal()).reshape(point.shape)
    np.testing.assert_allclose(problem.standard_errors(point), expected, rtol=1e-8)
    entries = problem.standard_errors(point, pt.EntryDesign(SOME, point.shape))
    np.testing.assert_allclose(entries, expected[tuple(SOME.T)], rtol=1e-8)


@pytest.mark.parametrize("count", [1, 30], ids=["solved", "factored"])
@pytest.mark.parametrize("kind", ["dense", "rank_one", "operator"])
def test_any_design_can_be_asked_about(kind, count):
    case, asked = plant("entries", noise=0.1), plant(kind, count=count, rng=1)
    problem, point = minimum_of(case)
    variance = 2 * problem.cost(point) / (len(case.data) - problem.manifold.dim)
    covariance = variance * by_dense_algebra(case.matrix, point, np.ones(len(case.data)))
    expected = np.sqrt(np.diag(asked.matrix @ covariance @ asked.matrix.T))
    np.testing.assert_allclose(problem.standard_errors(point, asked.design), expected, rtol=1e-8)


def test_a_tensor_response_with_a_mode_that_is_not_reduced():
    rng = np.random.default_rng(0)
    manifold = pt.FixedRankTucker((3, 6, 5), (None, 2, 2), rng=rng)
    truth, covariates = manifold.random_point(), rng.standard_normal((40, 3))
    matrix = np.kron(covariates, np.eye(30))
    observed = matrix @ expand(truth).ravel() + 0.05 * rng.standard_normal(1200)
    design = pt.TensorResponseDesign(covariates, (6, 5))
    problem = pt.EstimationProblem(manifold, design, observed)
    point = solve(problem, truth).point
    variance = 2 * problem.cost(point) / (1200 - manifold.dim)
    expected = np.sqrt(variance * by_dense_algebra(matrix, point, np.ones(1200)).diagonal())
    np.testing.assert_allclose(problem.standard_errors(point).ravel(), expected, rtol=1e-8)


DRAWS = {
    "logistic": ("logistic", lambda rng, x: 1.0 * (rng.random(x.shape) < expit(x))),
    "poisson": ("poisson", lambda rng, x: rng.poisson(np.exp(x))),
    "huber": (pt.HuberLoss(0.5), lambda rng, x: x + 0.5 * rng.standard_t(2, x.shape)),
}


@pytest.mark.parametrize("name", DRAWS)
def test_intervals_cover_the_truth_as_often_as_they_say(name):
    loss, draw = DRAWS[name]
    case = plant("dense", (5, 4), (2, 2), count=1500)
    truth = pt.TuckerTensor(np.diag([1.0, 0.7]), *case.truth.factors)
    rng, signal, scores = np.random.default_rng(0), case.matrix @ expand(truth).ravel(), []
    for _ in range(40):
        drawn = replace(case, truth=truth, observations=draw(rng, signal))
        problem, point = minimum_of(drawn, loss=loss)
        scores.append((expand(point) - expand(truth)) / problem.standard_errors(point))
    assert np.std(scores) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("unit", [1e-80, 1e80])
def test_they_have_the_units_of_the_data(unit):
    case = plant("entries", noise=0.1)
    problem, point = minimum_of(case)
    rescaled = replace(case, observations=unit * case.observations).problem()
    for design in None, pt.EntryDesign(SOME, point.shape):
        errors = rescaled.standard_errors(unit * point, design)
        np.testing.assert_allclose(errors / unit, problem.standard_errors(point, design), rtol=1e-6)


def test_an_exact_fit_has_none():
    problem, point = minimum_of(plant("entries"))
    assert problem.standard_errors(point).max() < 1e-13


def test_a_few_need_no_matrix(monkeypatch):
    monkeypatch.setattr(TuckerModel, "matrix", None)
    rng, shape = np.random.default_rng(0), (2000, 2000)
    truth = pt.TuckerTensor(np.ones((1, 1)), *(1 + rng.random((size, 1)) for size in shape))
    rows = np.tile(np.arange(shape[0]), 6)
    indices = np.column_stack([rows, rng.permutation(rows)])
    observed = truth.entries(indices) + 0.01 * rng.standard_normal(len(indices))
    manifold = pt.FixedRankTucker(shape, 1)
    problem = pt.EstimationProblem(manifold, pt.EntryDesign(indices, shape), observed)
    point = solve(problem, truth).point
    errors = problem.standard_errors(point, pt.EntryDesign([[0, 1], [5, 7]], shape))
    assert np.all((errors > 0.003) & (errors < 0.012))  # about 0.01 × √(1/6 + 1/6)


@pytest.mark.filterwarnings("ignore:Nothing is observed", "ignore:There are fewer")
def test_too_many_are_refused_with_advice():
    manifold = pt.FixedRankTucker((10**5,) * 3, 1, rng=0)
    design = pt.EntryDesign(SOME, manifold.shape)
    problem = pt.EstimationProblem(manifold, design, [0, 1], loss="logistic", ridge=1)
    with pytest.raises(MemoryError, match="a few measurements"):
        problem.standard_errors(manifold.random_point())


def test_ill_conditioned_covariates_are_not_called_singular():
    case = plant("dense", (12, 10), (3, 3), count=300)
    covariates = case.data * np.geomspace(1, 1e-4, 12)[:, None] * np.geomspace(1, 1e-2, 10)
    observed = np.tensordot(covariates, expand(case.truth)) + 1e-7 * case.observations
    problem, point = minimum_of(replace(case, data=covariates, observations=observed))
    one = problem.standard_errors(point, pt.EntryDesign([[11, 9]], point.shape))
    assert one == pytest.approx(problem.standard_errors(point)[11, 9], rel=1e-4)


@pytest.mark.parametrize("design", [None, pt.EntryDesign(SOME, (8, 7, 6))], ids=["all", "few"])
class TestRefusals:
    @pytest.mark.parametrize("kind", ["entries", "identity"])
    def test_a_point_that_is_not_a_minimum(self, kind, design):
        case = plant(kind, noise=0.1)
        for point in case.truth, case.start(1):
            with pytest.raises(ValueError, match="not near a minimum"):
                case.problem().standard_errors(point, design)

    def test_a_slice_with_too_few_observations(self, design):
        case = plant("entries", noise=0.1)
        weights = 1.0 * (case.data[:, 1] != 4)
        weights[weights.argmin()] = 1
        with pytest.raises(ValueError, match=r"singular.*Slice 4 of mode 1 has 1 "):
            case.problem(weights=weights).standard_errors(case.truth, design)

    def test_a_covariate_that_is_always_zero(self, design):
        case = plant("dense", noise=0.1)
        case.data[:, 3] = 0
        with pytest.raises(ValueError, match="operator is singular"):
            case.problem().standard_errors(case.truth, design)

    def test_no_more_observations_than_unknowns(self, design):
        case = plant("dense", count=44)
        with pytest.raises(ValueError, match="44 observations for 44 unknowns"):
            case.problem().standard_errors(case.truth, design)

    def test_a_point_of_a_lower_rank(self, design):
        case = plant("entries")
        with pytest.raises(ValueError, match="rank below 3 in mode 0"):
            case.problem(rank=3).standard_errors(case.truth, design)

    def test_separable_classes(self, design):
        case = plant("dense")
        case.observations = 1.0 * (case.observations > 0)
        with pytest.raises(ValueError, match="separable"):
            case.problem(loss="logistic").standard_errors(case.truth, design)


def test_a_design_of_another_shape_is_refused():
    case = plant("entries")
    with pytest.raises(ValueError, match=r"\(3, 3\).*\(8, 7, 6\)"):
        case.problem().standard_errors(case.truth, pt.IdentityDesign((3, 3)))


def test_a_narrow_huber_loss_covers_or_is_refused():
    problem, truth = pt.planted("completion", (9, 8, 7), 2, 450, rng=0)

    def scores(noise, delta):
        noisy = pt.EstimationProblem(
            problem.manifold, problem.design, problem.observations + noise, loss=pt.HuberLoss(delta)
        )
        point = pt.RiemannianGaussNewton(verbosity=0).run(noisy, truth).point
        return (expand(point) - expand(truth)) / noisy.standard_errors(point)

    noises = 0.1 * np.random.default_rng(0).standard_normal((10, 450))
    assert np.std([scores(noise, 0.015) for noise in noises]) == pytest.approx(1, abs=0.15)
    with pytest.raises(ValueError, match="larger delta"):
        scores(noises[0], 0.001)
