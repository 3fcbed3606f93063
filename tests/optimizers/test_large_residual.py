"""What the default optimizer adds to Algorithm 1 where no tensor fits the data."""

import warnings

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from planted import KINDS, expand, plant, random_tucker, relative_error, tangent_basis

import pymanopt_tucker as pt
from pymanopt_tucker._designs.base import operator_of
from pymanopt_tucker._manifolds.curvature import ArrayWeingarten, weingarten_by_pullback
from pymanopt_tucker._manifolds.tucker_frame import TuckerFrame
from pymanopt_tucker._problems.dispatch import model_of


def run(problem, start=None, **options):
    return pt.RiemannianGaussNewton(verbosity=0, **options).run(problem, start)


def rough(kind, loss="squared"):
    """A problem whose rank is too low for its data, which has no gap there."""
    case, rng = plant(kind, (9, 8, 7), (5, 5, 5), count=1500), np.random.default_rng(0)
    scores = case.observations / case.observations.std()
    case.observations = {
        "squared": scores,
        "logistic": 1.0 * (rng.logistic(size=scores.shape) < 2 * scores),
        "poisson": rng.poisson(np.exp(scores / 2)),
    }[loss]
    return case, case.problem(rank=3, loss=loss, ridge=0.3)


@pytest.mark.parametrize("inner_solver", ["auto", "cg"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_takes_far_fewer_steps_than_plain_gauss_newton(kind, loss, inner_solver):
    _, problem = rough(kind, loss)
    start = run(problem, max_iterations=3).point
    result = run(problem, start, inner_solver=inner_solver)
    plain = run(problem, start, damping=0, max_iterations=2 * result.iterations)
    assert result.converged and not plain.converged
    assert result.gradient_norm < plain.gradient_norm / 10


def test_it_ends_at_a_stationary_point_where_inner_solves_are_deep():
    case, _ = rough("dense")
    case.data = case.data.cumsum(1).cumsum(2)  # correlated covariates
    result = run(case.problem(rank=3), inner_solver="cg")
    gradient = case.matrix.T @ (case.matrix @ expand(result.point).ravel() - case.observations)
    assert result.converged and result.iterations < 60
    assert np.linalg.norm(tangent_basis(result.point).T @ gradient) < 1e-6 * np.linalg.norm(
        gradient
    )
    again = run(case.problem(rank=3), inner_solver="cg")
    assert all(map(np.array_equal, again.point, result.point))


def test_a_run_that_slides_into_a_spike_stops_early_and_says_so():
    spikes = 0
    for seed in range(12):
        case = plant("entries", (60, 45), (4, 4), count=1700, rng=seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = run(problem := case.problem(), problem.spectral_start())
        assert result.iterations < 150
        if "nothing is observed" in result.stopping_criterion:
            spikes += 1
            assert not result.converged and case.error(result.point) > 1
            assert "ridge" in str(caught[0].message) and "fit()" in str(caught[0].message)
    assert 0 < spikes < 12


def test_a_cost_of_ones_own_stops_at_a_spike_too():
    cases = (plant("entries", (60, 45), (4, 4), count=1700, rng=seed) for seed in range(12))

    def converges(problem):
        return run(problem, problem.spectral_start()).converged

    with pytest.warns(UserWarning, match="nothing is observed"):
        case = next(each for each in cases if not converges(each.problem()))
    built_in = case.problem()

    @pymanopt.function.autograd(built_in.manifold)
    def cost(*point):
        return anp.sum((case.design.measure(pt.TuckerTensor(*point)) - case.observations) ** 2) / 2

    with pytest.warns(UserWarning, match="nothing is observed"):
        own = pymanopt.Problem(built_in.manifold, cost)
        result = pt.RiemannianGaussNewton(verbosity=0).run(
            own, initial_point=built_in.spectral_start()
        )
    assert not result.converged and result.iterations < 300


RANKS = st.sampled_from([(2, 3, 2, 2), (5, 3, 2, 2), (5, 4, 2, 3), (5, 4, 3, 3), (1, 1, 1, 1)])


@given(st.integers(0, 99), RANKS)
def test_both_ways_to_the_curvature_agree(seed, rank):
    rng, frame = np.random.default_rng(seed), TuckerFrame(random_tucker((5, 4, 3, 3), rank, seed))
    array, step = (
        rng.standard_normal((5, 4, 3, 3)),
        frame.constrain(rng.standard_normal(frame.size)),
    )
    pullback = operator_of(pt.IdentityDesign(array.shape)).pullback(array.ravel())
    expected = weingarten_by_pullback(frame, frame.project(array), pullback, step)
    np.testing.assert_allclose(ArrayWeingarten(frame, array)(step), expected, atol=1e-9)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_chart_has_the_cost_and_its_gradient(kind, loss):
    _, problem = rough(kind, loss)
    model = model_of(problem._objective, TuckerFrame(problem.spectral_start()))
    rng, frame = np.random.default_rng(0), model.frame
    place, step = (0.01 * frame.constrain(rng.standard_normal(frame.size)) for _ in range(2))
    cost, gradient = model.in_chart(place)
    ahead, behind = (model.in_chart(place + t * step)[0] for t in (1e-4, -1e-4))
    assert cost == pytest.approx(problem.cost(problem.manifold.as_point(frame.chart(place)[0])))
    assert (ahead - behind) / 2e-4 == pytest.approx(gradient() @ step, rel=1e-6)


def test_carrying_is_the_projection_to_first_order():
    frame, rng = TuckerFrame(random_tucker((7, 6, 3), (2, 3, 3))), np.random.default_rng(0)
    step, vector = (frame.constrain(rng.standard_normal(frame.size)) for _ in range(2))
    near = frame.moved(1e-5 * step)
    assert (
        relative_error(near.transported(frame, vector[None])[0], near.project(frame.embed(vector)))
        < 1e-3
    )
