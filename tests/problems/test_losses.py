"""What each loss recovers, and how it behaves at the edges."""

from dataclasses import replace

import autograd.numpy as anp
import numpy as np
import pytest
from planted import KINDS, expand, plant, relative_error
from scipy.special import expit

import pymanopt_tucker as pt
from pymanopt_tucker._problems.losses import Loss, as_loss, loss_from_record


def solve(problem, start=None):
    return pt.RiemannianGaussNewton(verbosity=0).run(problem, initial_point=start)


@pytest.mark.parametrize(
    ("loss", "mean"),
    [
        ("logistic", expit),
        ("poisson", np.exp),
        (pt.HuberLoss(0.05), np.asarray),
        (lambda predicted, observed: anp.sqrt(1 + (predicted - observed) ** 2), np.asarray),
    ],
    ids=["logistic", "poisson", "huber", "callable"],
)
@pytest.mark.parametrize("kind", KINDS)
def test_exact_means_give_the_truth_from_the_default_start(kind, loss, mean):
    case = plant(kind, (6, 5, 4), (2, 2, 2), count=1000)
    spread = case.observations.std()
    result = solve(replace(case, observations=mean(case.observations / spread)).problem(loss=loss))
    assert result.converged
    assert case.error(spread * expand(result.point)) < 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_huber_ignores_outliers_that_ruin_least_squares(kind):
    case = plant(kind, (12, 11, 10), (2, 2, 2), count=1500)
    spread = case.observations.std()
    case.observations[np.random.default_rng(1).random(case.observations.shape) < 0.03] += (
        50 * spread
    )
    assert case.error(solve(case.problem(loss=pt.HuberLoss(0.01 * spread))).point) < 0.01
    assert case.error(case.problem().spectral_start()) > 0.5


@pytest.mark.parametrize("loss", ["logistic", "poisson", pt.HuberLoss(1.0)], ids=str)
def test_nothing_overflows_far_from_the_data(loss):
    case = plant("dense", (5, 4, 3), (2, 2, 2))
    problem = replace(case, observations=1.0 * (case.observations > 0)).problem(loss=loss)
    manifold, point = problem.manifold, pt.TuckerTensor(1e6 * case.truth.core, *case.truth.factors)
    with np.errstate(over="raise", invalid="raise"):
        gradient = problem.riemannian_gradient(point)
        image = problem.riemannian_hessian(point, manifold.random_tangent_vector(point))
        sizes = [problem.cost(point), manifold.norm(point, gradient), manifold.norm(point, image)]
    assert np.isfinite(sizes).all()


def test_poisson_takes_counts_in_the_billions():
    rng = np.random.default_rng(0)
    logarithms = 22 + np.einsum("i,j,k", *(rng.standard_normal(size) / 2 for size in (6, 5, 4)))
    manifold, design = pt.FixedRankTucker((6, 5, 4), 2), pt.IdentityDesign((6, 5, 4))
    counts = rng.poisson(np.exp(logarithms))
    result = solve(pt.EstimationProblem(manifold, design, counts, loss="poisson"))
    assert result.converged and relative_error(result.point, logarithms) < 1e-5


@pytest.mark.parametrize(
    ("loss", "observed", "message"),
    [
        ("logistic", -1, "between 0 and 1"),
        ("logistic", 2, "between 0 and 1"),
        ("poisson", -1, "observation 3 is negative"),
        (lambda predicted, observed: (predicted - anp.log(observed)) ** 2, -1, "observation 3"),
    ],
)
def test_an_observation_outside_the_domain_is_named(loss, observed, message):
    case = plant("entries")
    case.observations[:] = 1
    case.observations[3] = observed
    with pytest.raises(ValueError, match=message):
        case.problem(loss=loss)


@pytest.mark.parametrize(
    ("loss", "error", "message"),
    [
        ("hinge", ValueError, "squared"),
        ("huber", ValueError, r"HuberLoss\(delta\)"),
        (lambda p, y: anp.sum((p - y) ** 2), ValueError, "elementwise"),
        (lambda p, y: np.cosh(np.asarray(p - y, dtype=float)), TypeError, "autograd.numpy"),
    ],
)
def test_a_wrong_loss_is_named(loss, error, message):
    with pytest.raises(error, match=message):
        plant("entries").problem(loss=loss)


@pytest.mark.parametrize("delta", [0, -1, np.nan])
def test_huber_needs_a_positive_threshold(delta):
    with pytest.raises(ValueError, match="delta"):
        pt.HuberLoss(delta)


@pytest.mark.parametrize("kind", ["dense", "rank_one", "identity"])
def test_separable_classes_get_a_finite_answer_and_advice(kind):
    case = plant(kind, (5, 4, 3), (2, 2, 2))
    labelled = replace(case, observations=1.0 * (case.observations > 0))
    with pytest.warns(UserWarning, match="ridge"):
        result = solve(labelled.problem(loss="logistic"))
    assert not result.converged
    predicted = case.matrix @ expand(result.point).ravel()
    assert np.isfinite(predicted).all()
    assert np.array_equal(predicted > 0, case.observations.ravel() > 0)
    assert solve(labelled.problem(loss="logistic", ridge=0.1)).converged


@pytest.mark.parametrize("given", ["squared", "logistic", "poisson", pt.HuberLoss(0.2)], ids=str)
def test_a_loss_knows_its_link_and_its_minimum(given):
    loss, predicted = as_loss(given), np.linspace(-3, 3, 7)
    observed = loss.expected(predicted)
    least = loss.value(predicted, observed)
    np.testing.assert_allclose(loss.slope(predicted, observed), 0, atol=1e-14)
    np.testing.assert_allclose(loss.minimum(observed), least, atol=1e-13)
    assert loss.bounds[0] < observed.min() and observed.max() < loss.bounds[1]
    assert loss.has_classes == (given == "logistic")
    restored = loss_from_record(loss.to_record())
    np.testing.assert_equal(restored.value(-predicted, observed), loss.value(-predicted, observed))


def test_the_minimum_of_a_users_loss_is_found():
    loss, counts = as_loss(lambda p, y: anp.exp(p) - y * p), np.array([0.5, 1, 7, 300])
    np.testing.assert_allclose(loss.minimum(counts), counts - counts * np.log(counts))
    assert loss.to_record() is None


class WaitingTime(Loss):
    """The negative log-likelihood of exponential waiting times whose mean is eᵖ."""

    def value(self, predicted, observed):
        return predicted + self.curvature(predicted, observed)

    def slope(self, predicted, observed):
        return 1 - self.curvature(predicted, observed)

    def curvature(self, predicted, observed):
        return observed * np.exp(-predicted)

    def minimum(self, observed):
        return np.log(observed) + 1

    def start_values(self, observed):
        return np.log(observed)

    def dispersion(self):
        return 1.0


def test_a_new_loss_is_one_class():
    rng, shape = np.random.default_rng(0), (3, 2)
    indices = np.repeat(np.argwhere(np.ones(shape)), 25, axis=0)
    times = rng.exponential(3.0, len(indices))
    manifold, design = pt.FixedRankTucker(shape, 2), pt.EntryDesign(indices, shape)
    problem = pt.EstimationProblem(manifold, design, times, loss=WaitingTime())
    result = solve(problem)
    means = times.reshape(*shape, 25).mean(axis=-1)
    assert result.converged
    np.testing.assert_allclose(result.point.to_dense(), np.log(means), atol=1e-6)
    np.testing.assert_allclose(problem.standard_errors(result.point), 25**-0.5, rtol=1e-5)
