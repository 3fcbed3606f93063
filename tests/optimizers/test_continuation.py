"""Continuation in the rank, and which start a run takes."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from planted import KINDS, expand, plant, relative_error

import pymanopt_tucker as pt
from pymanopt_tucker._estimators.solvers.profile import ProfiledObjective
from pymanopt_tucker._estimators.solvers.starts import growing_ranks
from pymanopt_tucker._tensors.ranks import feasible_rank


def run(problem, start=None, optimizer=pt.RiemannianGaussNewton, **options):
    return optimizer(verbosity=0, **options).run(problem, start)


def graded(kind, shape, rank, condition, **options):
    """A planted case whose components fall from 1 to 1 / condition."""
    case = plant(kind, shape, rank, **options)
    sizes = np.geomspace(1, 1 / condition, max(rank))
    core = case.truth.core * sizes[np.indices(rank).max(axis=0)] / 2
    core[(0,) * len(rank)] = 1
    truth = pt.TuckerTensor(core, *case.truth.factors)
    observations = case.design.measure(truth).reshape(case.observations.shape)
    return replace(case, truth=truth, observations=observations)


@pytest.mark.filterwarnings("ignore:The iterate is growing")
@pytest.mark.parametrize(
    ("shape", "rank", "count"), [((40, 30), (3, 3), 1100), ((20, 16, 18), (3, 2, 3), 1500)]
)
def test_it_recovers_what_the_spectral_start_loses(shape, rank, count):
    recovered = {"continuation_start": 0, "spectral_start": 0}
    for seed in range(6):
        case = graded("entries", shape, rank, 1e3, count=count, rng=seed)
        for name in recovered:
            start = getattr(problem := case.problem(), name)()
            recovered[name] += case.error(run(problem, start, max_iterations=15).point) < 1e-9
    assert recovered["continuation_start"] == 6
    assert recovered["spectral_start"] <= 3


def test_a_resolved_spectral_start_is_kept():
    problem = graded("entries", (20, 20, 20), (2, 2, 2), 1, count=6000).problem()
    np.testing.assert_equal(tuple(problem.continuation_start()), tuple(problem.spectral_start()))


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", pt.HuberLoss(1.0)], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_every_design_and_loss_has_it(kind, loss):
    case = graded(kind, (8, 7, 6), (2, 3, 2), 100)
    scores = case.observations / case.observations.std()
    rng = np.random.default_rng(0)
    draws = {
        "logistic": 1.0 * (rng.logistic(size=scores.shape) < scores),
        "poisson": rng.poisson(np.exp(scores / 4)),
    }
    case.observations = draws.get(loss, scores) if isinstance(loss, str) else scores
    problem = case.problem(loss=loss, ridge=0.01)
    start = problem.continuation_start()
    assert start.rank == (2, 3, 2)
    assert all(np.allclose(u.T @ u, np.eye(u.shape[1])) for u in start.factors)
    assert problem.cost(start) <= problem.cost(problem.spectral_start())


@pytest.mark.parametrize(
    ("optimizer", "options", "name"),
    [
        (pt.RiemannianGaussNewton, {}, "continuation_start"),
        (pt.RiemannianGaussNewton, {"damping": 0}, "spectral_start"),
        (pt.AlternatingMinimization, {}, "spectral_start"),
        (pt.FactoredGradientDescent, {}, "spectral_start"),
    ],
)
def test_which_start_a_run_takes(optimizer, options, name):
    problem, seen = graded("dense", (8, 7, 6), (2, 3, 2), 100).problem(), []
    result = run(problem, None, optimizer, max_iterations=0, callback=seen.append, **options)
    assert relative_error(result.point, getattr(problem, name)()) < 1e-14
    assert relative_error(problem.continuation_start(), problem.spectral_start()) > 0.01
    assert result.iterations == 0 and not seen


def test_the_lower_ranks_count_towards_max_time():
    case = graded("dense", (8, 7, 6), (3, 3, 3), 1e4)
    hurried = run(case.problem(), max_time=0)
    assert hurried.point.rank == (3, 3, 3) and "max time" in hurried.stopping_criterion
    assert case.error(hurried.point) > 100 * case.error(case.problem().continuation_start())


def test_growing_ranks_reach_an_exact_fit():
    case = graded("entries", (20, 16, 18), (3, 3, 3), 100, count=2500)
    objective = ProfiledObjective.checked(case.design, case.observations, "squared", None)
    models = list(growing_ranks(objective, (4, 4, 4)))
    assert [model.frame.point.rank[0] for model in models] == [1, 2, 3, 4]
    assert [model.fits_exactly for model in models] == [False, False, True, True]
    assert relative_error(models[2].frame.point, expand(case.truth)) < 1e-12


@pytest.mark.filterwarnings("ignore::UserWarning")  # of data that does not determine the tensor
@given(
    modes=st.lists(st.tuples(st.integers(1, 6), st.integers(1, 6)), min_size=2, max_size=4),
    count=st.integers(1, 200),
    unit=st.sampled_from([0, 1e-100, 1, 1e100]),
    is_constant=st.booleans(),
)
def test_any_rank_is_reached_on_any_data(modes, count, unit, is_constant):
    shape, wanted = zip(*modes)
    rank, rng = feasible_rank(wanted, shape), np.random.default_rng(count)
    design = pt.EntryDesign(rng.integers(shape, size=(count, len(shape))), shape)
    values = unit * (np.ones(count) if is_constant else rng.standard_normal(count))
    start = pt.EstimationProblem(
        pt.FixedRankTucker(shape, rank), design, values
    ).continuation_start()
    assert start.rank == rank and np.isfinite(start.core).all()
    assert all(np.allclose(u.T @ u, np.eye(u.shape[1])) for u in start.factors)
