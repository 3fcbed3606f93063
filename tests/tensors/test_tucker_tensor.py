"""`TuckerTensor` against the full array that it stands for."""

import copy
import pickle
from itertools import product

import autograd
import numpy as np
import pytest
import scipy.sparse
from planted import expand

import pymanopt_tucker as pt

SIZES = [
    ((5, 4), (2, 3)),
    ((6, 5, 4), (2, 3, 2)),
    ((3, 1, 4, 2), (2, 1, 5, 2)),  # a mode of size 1, and a factor wider than it is tall
    ((3, 2, 3, 2, 3), (2, 2, 1, 2, 2)),
]


def skewed(shape, rank, rng=0):
    """A tensor whose factors are not orthonormal."""
    return pt.TuckerTensor(
        *map(np.random.default_rng(rng).standard_normal, [rank, *zip(shape, rank)])
    )


@pytest.mark.parametrize(("shape", "rank"), SIZES)
def test_every_method_agrees_with_the_full_array(shape, rank):
    tensor, other = skewed(shape, rank), skewed(shape, [2] * len(shape), rng=1)
    full = expand(tensor)
    indices = np.random.default_rng(0).integers(shape, size=(40, len(shape)))
    assert (tensor.shape, tensor.rank) == (shape, rank)
    np.testing.assert_allclose(tensor.to_dense(), full, atol=1e-12)
    np.testing.assert_allclose(tensor.entries(indices), full[tuple(indices.T)], atol=1e-12)
    assert tensor.norm() == pytest.approx(np.linalg.norm(full), rel=1e-12)
    for form in (other, tuple(other), (other.core, list(other.factors)), expand(other)):
        assert tensor.distance(form) == pytest.approx(np.linalg.norm(full - expand(other)))


def test_entries_span_several_chunks_or_none():
    tensor = skewed((9, 20, 20), (2, 20, 20))
    indices = np.argwhere(np.ones(tensor.shape))
    np.testing.assert_allclose(tensor.entries(indices), expand(tensor).ravel(), atol=1e-11)
    assert tensor.entries([]).shape == (0,)


def test_a_distance_below_the_root_of_the_precision_is_resolved():
    tensor = skewed((6, 5, 4), (2, 3, 2))
    nearby = pt.TuckerTensor(tensor.core * (1 + 1e-12), *tensor.factors)
    assert tensor.distance(nearby) / tensor.norm() == pytest.approx(1e-12, rel=1e-2, abs=0)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_norm_and_distance_hold_where_squares_do_not(unit):
    tensor = skewed((6, 5, 4), (2, 3, 2))
    scaled = pt.TuckerTensor(unit * tensor.core, *tensor.factors)
    assert scaled.norm() / unit == pytest.approx(tensor.norm())
    assert scaled.distance(-expand(scaled)) / unit == pytest.approx(2 * tensor.norm())


def test_a_shape_beyond_memory_is_never_expanded():
    tensor = pt.TuckerTensor(np.full((1,) * 4, 3.0), *[np.ones((100_000, 1))] * 4)
    assert tensor.norm() == pytest.approx(3e10)
    assert tensor.entries([[99_999] * 4]).tolist() == [3.0]
    with pytest.raises(MemoryError, match=r"800 EB.*entries\(indices\)"):
        tensor.to_dense()


@pytest.mark.parametrize(
    "read",
    [
        lambda x: (x.to_dense() ** 3).sum(),
        lambda x: (x.entries([[0, 1, 2], [3, 0, 1], [0, 1, 2]]) ** 3).sum(),
        lambda x: x.norm(),
        lambda x: x.distance(skewed((4, 3, 3), (1, 2, 2), rng=2)),
        lambda x: x.distance(np.ones((4, 3, 3))),
        lambda x: x.inner(x.mode_product(scipy.sparse.eye(4, k=1), 0) - x.norm() * x),
    ],
    ids=["to_dense", "entries", "norm", "distance", "distance to an array", "algebra"],
)
def test_derivatives_match_finite_differences(read):
    point, direction = skewed((4, 3, 3), (2, 2, 3)), skewed((4, 3, 3), (2, 2, 3), rng=1)

    def along(t):
        return read(pt.TuckerTensor(*(x + t * v for x, v in zip(point, direction))))

    h = 1e-4
    first, second = (along(h) - along(-h)) / (2 * h), (along(h) - 2 * along(0) + along(-h)) / h**2
    assert autograd.grad(along)(0.0) == pytest.approx(first, rel=1e-5)
    assert autograd.grad(autograd.grad(along))(0.0) == pytest.approx(second, rel=1e-5)
    curvature = autograd.grad(autograd.grad(along))
    for outer, inner in product([autograd.grad, autograd.deriv], repeat=2):
        assert outer(inner(along))(0.0) == pytest.approx(curvature(0.0), rel=1e-11)
    third = (curvature(h) - curvature(-h)) / (2 * h)
    assert autograd.grad(curvature)(0.0) == pytest.approx(third, rel=1e-5)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_copies_keep_the_type_and_the_values(duplicate):
    tensor = skewed((6, 5, 4), (2, 3, 2))
    twin = duplicate(tensor)
    assert type(twin) is pt.TuckerTensor
    np.testing.assert_equal(list(twin), list(tensor))


def test_tensorly_gets_an_equal_copy_and_gives_it_back():
    tensorly = pytest.importorskip("tensorly")
    tensor = skewed((6, 5, 4), (2, 3, 2))
    theirs = tensor.to_tensorly()
    np.testing.assert_allclose(tensorly.tucker_to_tensor(theirs), expand(tensor), atol=1e-12)
    assert tensor.distance(theirs) < 1e-12
    assert not np.shares_memory(theirs.core, tensor.core)


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([(2,), (4, 2)], "at least 2 modes"),
        ([(2, 2, 2), (4, 2), (4, 2)], "there are 2 factors"),
        ([(2, 3), (4, 2), (3, 4)], r"mode 1 has shape \(3, 4\).*3 columns"),
        ([(2, 2), (0, 2), (4, 2)], "mode 0.*non-empty"),
    ],
)
def test_parts_that_do_not_match_are_named(shapes, message):
    with pytest.raises(ValueError, match=message):
        pt.TuckerTensor(*map(np.ones, shapes))


def test_factors_in_a_list_are_named():
    core, *factors = skewed((6, 5, 4), (2, 3, 2))
    with pytest.raises(TypeError, match=r"\*factors"):
        pt.TuckerTensor(core, factors)
