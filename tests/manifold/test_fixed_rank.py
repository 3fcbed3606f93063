"""The geometry against dense algebra."""

import pickle
from math import prod

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from planted import expand, hosvd, random_tucker, relative_error, tangent_basis

import pymanopt_tucker as pt

SIZES = [
    ((7, 5), (2, 2)),
    ((6, 5, 4), (3, 2, 2)),
    ((3, 5, 4), (3, 3, 1)),  # a rank equal to the size, and a size below twice the rank
    ((5, 1, 4), (2, 1, 2)),
    ((4, 3, 5, 3), (2, 2, 3, 1)),
    ((3, 4, 3, 2, 3), (2, 2, 2, 1, 2)),
]


@pytest.fixture(params=SIZES, ids=str)
def manifold(request):
    return pt.FixedRankTucker(*request.param, rng=0)


@pytest.fixture
def point(manifold):
    return manifold.random_point()


def dense_tangent(point, velocities):
    """The derivative of the full array along the velocities, by the product rule."""
    return sum(expand([*point[:at], v, *point[at + 1 :]]) for at, v in enumerate(velocities))


def dense_projection(point, array):
    basis = tangent_basis(point)
    return (basis @ (basis.T @ array.ravel())).reshape(array.shape)


def test_dimension_is_that_of_the_tangent_space(manifold, point):
    assert manifold.dim == tangent_basis(point).shape[1]


def test_random_points_and_tangents(manifold, point):
    vector = manifold.random_tangent_vector(point)
    assert (point.shape, point.rank) == (manifold.shape, manifold.rank)
    assert np.linalg.norm(dense_tangent(point, vector)) == pytest.approx(1)
    for factor, velocity in zip(point.factors, vector[1:]):
        assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-14)
        assert_allclose(factor.T @ velocity, 0, atol=1e-13)


def test_the_metric_is_the_frobenius_inner_product(manifold, point):
    first, second = manifold.random_tangent_vector(point), manifold.random_tangent_vector(point)
    expected = np.vdot(dense_tangent(point, first), dense_tangent(point, second))
    assert manifold.inner_product(point, first, second) == pytest.approx(expected)
    assert manifold.norm(point, -3 * first) == pytest.approx(3)
    assert manifold.norm(point, manifold.zero_vector(point)) == 0


def test_tangent_vectors_form_a_vector_space(manifold, point):
    first, second = manifold.random_tangent_vector(point), manifold.random_tangent_vector(point)
    combined = np.float64(2) * first - second / 4 + (-first) * 3
    expected = -dense_tangent(point, first) - dense_tangent(point, second) / 4
    assert_allclose(manifold.tangent_to_dense(point, combined), expected, atol=1e-13)


def test_projection_of_an_array_and_of_a_tucker_tensor(manifold, point):
    array = np.random.default_rng(1).standard_normal(manifold.shape)
    other = random_tucker(manifold.shape, manifold.rank, rng=2)
    for tensor, full in [(array, array), (other, expand(other))]:
        projected = dense_tangent(point, manifold.projection(point, tensor))
        assert_allclose(projected, dense_projection(point, full), atol=1e-12)


def test_transport_is_projection(manifold, point):
    vector, target = manifold.random_tangent_vector(point), manifold.random_point()
    moved = dense_tangent(target, manifold.transport(point, target, vector))
    assert_allclose(moved, dense_projection(target, dense_tangent(point, vector)), atol=1e-12)


def test_to_tangent_space_removes_drift(manifold, point):
    vector = manifold.random_tangent_vector(point)
    drifted = vector + (0 * point.core, *point.factors)  # noqa: RUF005
    for cleaned, part in zip(manifold.to_tangent_space(point, drifted), vector):
        assert_allclose(cleaned, part, atol=1e-13)


@pytest.mark.parametrize("retraction", ["st-hosvd", "t-hosvd"])
@pytest.mark.parametrize(("shape", "rank"), SIZES, ids=str)
def test_retraction_is_the_hosvd_of_the_sum(shape, rank, retraction):
    manifold = pt.FixedRankTucker(shape, rank, retraction=retraction, rng=0)
    point = manifold.random_point()
    vector = manifold.random_tangent_vector(point)
    total = expand(point) + dense_tangent(point, vector)
    expected = hosvd(total, rank, sequential=retraction == "st-hosvd")
    assert relative_error(manifold.retraction(point, vector), expected) < 1e-12
    assert relative_error(manifold.retraction(point, 0 * vector), point) < 1e-14


def test_as_point_takes_every_form(manifold, point):
    stretched = (point.core / 3, 3 * point.factors[0], *point.factors[1:])
    for form in [expand(point), stretched, (point.core, list(point.factors))]:
        converted = manifold.as_point(form)
        assert relative_error(converted, point) < 1e-13
        assert np.linalg.norm(converted.core) == pytest.approx(np.linalg.norm(expand(point)))


@st.composite
def sizes(draw):
    shape = draw(st.lists(st.integers(1, 4), min_size=2, max_size=5))
    rank = [draw(st.integers(1, min(size, 3))) for size in shape]
    rank = [min(size, prod(rank) // size) for size in rank]
    return tuple(shape), tuple(rank)


@given(sizes(), st.integers(-100, 100), st.integers(0, 2**16))
def test_projection_and_retraction_at_any_size_and_scale(size, exponent, seed):
    manifold, scale = pt.FixedRankTucker(*size, rng=seed), 10.0**exponent
    unit = manifold.random_point()
    point = pt.TuckerTensor(scale * unit.core, *unit.factors)
    array = np.random.default_rng(seed + 1).standard_normal(manifold.shape)
    vector = manifold.projection(point, scale * array)
    expected = dense_projection(unit, array)
    assert_allclose(dense_tangent(point, vector) / scale, expected, atol=1e-9)
    moved = expand(manifold.retraction(point, 1e-7 * vector)) / scale
    assert_allclose((moved - expand(unit)) / 1e-7, expected, atol=1e-3)


def test_a_tensor_that_could_never_be_formed():
    manifold = pt.FixedRankTucker((100_000,) * 4, 2, rng=0)
    point = manifold.random_point()
    vector = manifold.random_tangent_vector(point)
    moved = manifold.retraction(point, 1e-4 * vector)
    assert moved.distance(point) == pytest.approx(1e-4, rel=1e-3)
    carried = manifold.transport(point, moved, vector)
    assert manifold.norm(moved, carried) == pytest.approx(1, rel=1e-3)
    with pytest.raises(MemoryError, match="full tensor"):
        manifold.tangent_to_dense(point, vector)


def test_a_point_changed_in_place_is_a_new_point():
    manifold = pt.FixedRankTucker((6, 5, 4), 2, rng=0)
    point = manifold.random_point()
    vector = manifold.random_tangent_vector(point)
    point.core[...] *= 5
    expected = np.linalg.norm(dense_tangent(point, vector))
    assert manifold.norm(point, vector) == pytest.approx(expected)


def test_rng_decides_the_random_points_and_survives_pickling():
    manifold = pt.FixedRankTucker((6, 5, 4), 2, rng=3)
    twin, other = pickle.loads(pickle.dumps(manifold)), pt.FixedRankTucker((6, 5, 4), 2, rng=4)
    core = manifold.random_point().core
    assert np.array_equal(core, twin.random_point().core)
    assert not np.array_equal(core, other.random_point().core)


def test_mistakes_are_named():
    manifold = pt.FixedRankTucker((6, 5, 4), 2, rng=0)
    point = manifold.random_point()
    with pytest.raises(ValueError, match="st-hosvd"):
        pt.FixedRankTucker((6, 5, 4), 2, retraction="polar")
    with pytest.raises(ValueError, match=r"shape \(4, 5, 6\)"):
        manifold.projection(point, np.ones((4, 5, 6)))
    with pytest.raises(ValueError, match="as_point"):
        manifold.random_tangent_vector(expand(point))
    with pytest.raises(ValueError, match="not orthonormal"):
        manifold.euclidean_to_riemannian_gradient([2 * part for part in point], point)


def test_projection_refuses_a_tangent_vector_of_another_point(manifold, point):
    vector = manifold.zero_vector(point) + 2 * manifold.random_tangent_vector(point) / 3
    same = manifold.projection(point, vector)
    assert_allclose(dense_tangent(point, same), dense_tangent(point, vector), atol=1e-12)
    with pytest.raises(ValueError, match="transport"):
        manifold.projection(manifold.retraction(point, 1e-9 * vector), vector)


@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_the_geometry_with_the_qr_retraction(sizes):
    manifold = pt.FixedRankTucker(*sizes, retraction="qr", rng=0)
    point, other = manifold.random_point(), manifold.random_point()
    vector = manifold.random_tangent_vector(point)
    moved, tangent = manifold.retraction(point, 1e-7 * vector), dense_tangent(point, vector)
    assert_allclose((expand(moved) - expand(point)) / 1e-7, tangent, atol=1e-5)
    assert all(np.allclose(u.T @ u, np.eye(u.shape[1])) for u in moved.factors)
    for end in (moved, other):
        gap = np.linalg.norm(expand(end) - expand(point))
        assert manifold.dist(point, end) == pytest.approx(gap, abs=1e-13)
    carried = dense_tangent(other, manifold.transport(point, other, vector))
    assert_allclose(carried, dense_projection(other, tangent), atol=1e-12)


def test_gauss_newton_runs_at_an_order_that_needs_the_qr_retraction():
    with pytest.raises(MemoryError, match="retraction='qr'"):
        pt.FixedRankTucker((4,) * 24, 2)
    manifold = pt.FixedRankTucker((3,) * 16, (2,) * 4 + (1,) * 12, retraction="qr", rng=0)
    truth, indices = manifold.random_point(), np.random.default_rng(0).integers(3, size=(3000, 16))
    start = manifold.retraction(truth, 0.01 * manifold.random_tangent_vector(truth))
    values, design = truth.entries(indices), pt.EntryDesign(indices, manifold.shape)
    problem = pt.EstimationProblem(manifold, design, values)
    result = pt.RiemannianGaussNewton(verbosity=0).run(problem, start)
    assert result.iterations < 10 and manifold.dist(result.point, truth) < 1e-10


def test_derivatives_at_a_high_order_are_taken_term_by_term():
    manifold = pt.FixedRankTucker((3,) * 8, 2, retraction="qr", rng=0)
    indices = np.random.default_rng(0).integers(3, size=(200, 8))
    problem = pt.LeastSquaresProblem(manifold, lambda *x: pt.TuckerTensor(*x).entries(indices) - 1)
    point = manifold.random_point()
    vector, usual = manifold.random_tangent_vector(point), pt.FixedRankTucker((3,) * 8, 2)
    costs = [problem.cost(usual.retraction(point, t * vector)) for t in (-1e-3, 0, 1e-3)]
    curvature = manifold.inner_product(point, vector, problem.riemannian_hessian(point, vector))
    assert curvature == pytest.approx(np.diff(costs, 2)[0] / 1e-6, rel=1e-4)


def test_a_train_refuses_a_tangent_vector_of_another_point_too():
    manifold = pt.FixedRankTensorTrain((5, 4, 3), 2, rng=0)
    vector = manifold.random_tangent_vector(manifold.random_point())
    with pytest.raises(ValueError, match="transport"):
        manifold.projection(manifold.random_point(), vector)
