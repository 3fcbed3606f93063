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
        pt.FixedRankTucker((6, 5, 4), 2, retraction="qr")
    with pytest.raises(ValueError, match=r"shape \(4, 5, 6\)"):
        manifold.projection(point, np.ones((4, 5, 6)))
    with pytest.raises(ValueError, match="as_point"):
        manifold.random_tangent_vector(expand(point))
    with pytest.raises(ValueError, match="not orthonormal"):
        manifold.euclidean_to_riemannian_gradient([2 * part for part in point], point)
