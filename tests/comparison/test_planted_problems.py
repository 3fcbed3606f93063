"""`planted` draws the problem that it is asked for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from planted import expand

import pymanopt_tucker as pt

DESIGNS = {"completion": 1500, "regression": 1500, "rank-one": 1500, "svd": None}


def singular_values(tensor):
    full = expand(tensor)
    unfoldings = (np.moveaxis(full, k, 0).reshape(size, -1) for k, size in enumerate(full.shape))
    return [np.linalg.svd(x, compute_uv=False)[:r] for x, r in zip(unfoldings, tensor.rank)]


@given(st.integers(2, 4), st.integers(2, 4), st.floats(0, 6), st.integers(0, 1000))
def test_each_unfolding_has_the_condition_number(order, rank, decades, seed):
    truth = pt.planted("svd", (5,) * order, rank, condition=10**decades, rng=seed)[1]
    for values in singular_values(truth):
        assert values[0] / values == pytest.approx(np.logspace(0, decades, rank), rel=1e-6)


@pytest.mark.parametrize("rank", [(4, 3, 2), (4, 2, 2), (6, 6, 2), (3, 3, 1)])
@pytest.mark.parametrize("condition", [1, 10, 1e4])
def test_unequal_ranks_come_near_the_condition_number(rank, condition):
    truth = pt.planted("svd", (7, 7, 7), rank, condition=condition, rng=0)[1]
    ratios = [values[0] / values[-1] for values in singular_values(truth) if len(values) > 1]
    assert condition / 2 < min(ratios) and max(ratios) < 2 * condition


@pytest.mark.parametrize("design", DESIGNS)
def test_the_signal_has_size_one_and_the_noise_is_as_given(design):
    problem, truth = pt.planted(design, (15, 14, 13), 3, DESIGNS[design], noise=0.2, rng=0)
    clean = problem.design.forward(expand(truth))
    assert np.mean(clean**2) == pytest.approx(1, rel=0.25)
    assert np.std(np.ravel(problem.observations) - clean) == pytest.approx(0.2, rel=0.1)


def test_no_entry_is_drawn_twice():
    problem, truth = pt.planted("completion", (5, 4, 3), 1, 60, rng=0)
    assert np.all(problem.design.adjoint(np.ones(60)) == 1) and truth.rank == (1, 1, 1)


def test_the_seed_fixes_the_problem_and_its_random_starts():
    first, again, other = (pt.planted("rank-one", (5, 4), 2, 50, rng=s)[0] for s in (1, 1, 2))
    assert np.array_equal(first.observations, again.observations)
    assert np.array_equal(*(expand(each.manifold.random_point()) for each in (first, again)))
    assert not np.allclose(first.observations, other.observations)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"design": "entries"}, ValueError, "'completion'"),
        ({"n_observations": None}, TypeError, "needs one number"),
        ({"n_observations": 0}, ValueError, "at least 1"),
        ({"n_observations": 0.3}, ValueError, "integers"),
        ({"n_observations": 61}, ValueError, "only 60 entries"),
        ({"design": "svd"}, ValueError, "leave n_observations out"),
        ({"condition": 0.5}, ValueError, "at least 1"),
        ({"noise": -1}, ValueError, "noise"),
        ({"design": "regression", "shape": (10**4,) * 3}, MemoryError, "rank-one"),
    ],
)
def test_mistakes_are_named(arguments, error, message):
    usual = {"design": "completion", "shape": (5, 4, 3), "rank": 1, "n_observations": 40}
    with pytest.raises(error, match=message):
        pt.planted(**usual | arguments)
