"""The errors of iterates: on every manifold, and by the user's own measure."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymanopt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymanopt import manifolds
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import pymanopt_tucker as pt
from pymanopt_tucker._comparison.distances import distance
from pymanopt_tucker._manifolds.points import frame_at, random_point

GEODESIC = [
    manifolds.Sphere(4, 2),
    manifolds.Oblique(3, 4),
    manifolds.ComplexCircle(5),
    manifolds.Grassmann(6, 2, k=2),
    manifolds.ComplexGrassmann(6, 2),
    manifolds.PSDFixedRank(6, 2),
    manifolds.PSDFixedRankComplex(6, 2),
]
OTHERS = [
    manifolds.Oblique(3, 5000),
    manifolds.Elliptope(6, 3),
    manifolds.Stiefel(5, 2),
    manifolds.FixedRankEmbedded(5, 4, 2),
    manifolds.UnitaryGroup(3),
    manifolds.SpecialOrthogonalGroup(3, k=2),
    manifolds.PoincareBall(3),
    manifolds.HermitianPositiveDefinite(3),
    manifolds.Product([manifolds.Stiefel(3, 2), manifolds.Sphere(3)]),
]


@given(st.sampled_from(GEODESIC), st.integers(0, 2**32))
def test_a_long_distance_is_pymanopts(manifold, seed):
    rng = np.random.default_rng(seed)
    first, second = random_point(manifold, rng), random_point(manifold, rng)
    assert distance(manifold, first, second) == pytest.approx(manifold.dist(first, second))


@pytest.mark.parametrize("manifold", GEODESIC + OTHERS, ids=str)
@pytest.mark.parametrize("length", [0, 1e-11, 1e-8, 1e-5])
def test_a_short_distance_is_the_length_of_the_step(manifold, length):
    rng = np.random.default_rng(0)
    frame = frame_at(manifold, random_point(manifold, rng))
    step = frame.constrain(rng.standard_normal(frame.size))
    end = frame.moved(length / np.linalg.norm(step) * step).point
    assert distance(manifold, end, frame.point) == pytest.approx(length, rel=1e-4, abs=3e-14)


@pytest.mark.parametrize(
    "manifold", [manifolds.PSDFixedRank(6, 3), manifolds.Elliptope(6, 3), manifolds.Grassmann(6, 3)]
)
def test_on_a_quotient_a_rotation_is_no_error(manifold):
    rng = np.random.default_rng(0)
    point, turn = random_point(manifold, rng), np.linalg.qr(rng.standard_normal((3, 3)))[0]
    assert distance(manifold, point @ turn, point) < 1e-14


def completion(rng, noise=0.0):
    return pt.planted("completion", (8, 8, 8), 2, 300, noise=noise, rng=rng)


def test_an_error_of_the_users_own():
    problem, truth = completion(0)
    field = {"L-BFGS": pt.RiemannianLBFGS()}

    def worst(point):
        return abs(point.to_dense() - truth.to_dense()).max()

    run = pt.compare(problem, field, truth=worst, target=1e-5)["L-BFGS"]
    assert run.errors[-1] == worst(run.result.point) <= 1e-5 < run.errors[-2]
    with pytest.raises(ValueError, match="one finite number"):
        pt.compare(problem, field, truth=lambda point: point.core)


def test_no_tolerance_stops_a_run_short_of_its_target():
    field = {"CG": ConjugateGradient(), "TR": TrustRegions()}
    assert pt.study(completion, field, repeats=2, target=1e-14, rng=0).to_frame()["solved"].all()


def test_a_run_that_cannot_reach_its_target_still_ends():
    problem, truth = completion(0, noise=0.1)
    run = pt.compare(problem, {"TR": TrustRegions()}, truth=truth, target=1e-8)["TR"]
    assert run.iterations[-1] < 40 and run.failure is None


def test_threads_do_not_change_the_starts():
    manifold = manifolds.Product([manifolds.Sphere(2000), manifolds.Stiefel(60, 20)])
    cost = pymanopt.function.autograd(manifold)(lambda x, y: x[0] + y[0, 0])

    def first_costs(executor):
        field = {"L-BFGS": pt.RiemannianLBFGS(max_iterations=0)}
        made = pymanopt.Problem(manifold, cost), None
        study = pt.study(lambda rng: made, field, repeats=20, executor=executor, rng=0)
        return [runs["L-BFGS"].costs[0] for runs in study.comparisons()]

    with ThreadPoolExecutor(4) as pool:
        assert first_costs(pool) == first_costs(None)
