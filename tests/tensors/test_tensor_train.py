"""The algebra and the file of tensor trains, against full arrays."""

import pickle

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from planted import expand_train, random_train

import pymanopt_tucker as pt

SHAPES = st.lists(st.integers(1, 4), min_size=2, max_size=5).map(tuple)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(SHAPES, st.integers(1, 4), st.integers(0, 99))
def test_the_algebra_is_that_of_the_full_arrays(shape, rank, seed):
    x, y = random_train(shape, rank, seed), random_train(shape, 2, seed + 1)
    a, b = expand_train(x), expand_train(y)
    at = np.random.default_rng(seed).integers(shape, size=(17, len(shape)))
    assert np.allclose(x.to_dense(), a) and np.allclose(x.entries(at), a[tuple(at.T)])
    assert np.allclose(expand_train(sum([x, np.float64(2) * y]) - x / 4), 0.75 * a + 2 * b)
    assert np.allclose([x.inner(y), x.inner(b)], np.vdot(a, b))
    assert np.allclose([x.distance(y), x.distance(b)], np.linalg.norm(a - b))
    assert np.allclose(expand_train((x + x).truncate(rank + 1)), 2 * a)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(SHAPES, st.floats(0.01, 0.9), st.integers(0, 99))
def test_a_tolerance_is_met_by_a_point_of_some_manifold(shape, tolerance, seed):
    x = random_train(shape, 4, seed)
    for train in pt.tt_svd(x.to_dense(), tolerance=tolerance), x.truncate(tolerance=tolerance):
        assert train.distance(x) <= tolerance * x.norm()
        assert pt.FixedRankTensorTrain(shape, train.rank).rank == train.rank


def test_the_error_at_a_rank_is_within_the_tails_of_the_unfoldings():
    array = np.random.default_rng(0).standard_normal((4, 5, 4, 3))
    unfoldings = [array.reshape(rows, -1) for rows in (4, 20, 80)]
    tails = [np.linalg.norm(np.linalg.svd(m, compute_uv=False)[2:]) for m in unfoldings]
    assert max(tails) <= pt.tt_svd(array, 2).distance(array) <= np.linalg.norm(tails)
    assert pt.tt_svd(array, 2, tolerance=0).rank == (2, 2, 2)


def test_a_tiny_distance_is_resolved():
    x, y = random_train((5,) * 8, 3, 0), random_train((5,) * 8, 3, 1)
    assert (x + 1e-12 * y).distance(x) == pytest.approx(1e-12 * y.norm(), rel=0.05)


def test_products_that_overflow_on_the_way_do_no_harm():
    cores = [np.full((1, 4, 1), 1e5)] * 100 + [np.full((1, 4, 1), 1e-5)] * 100
    x = pt.TensorTrain(*cores)
    assert x.norm() == pytest.approx(2.0**200) and x.inner(-x) == pytest.approx(-(4.0**200))
    assert (x + x).truncate(tolerance=1e-10).norm() == pytest.approx(2.0**201)


def test_a_train_whose_norm_is_beyond_double_precision_can_be_truncated():
    ones = pt.TensorTrain(*[np.ones((1, 2000, 1))] * 200)
    assert (ones + ones).truncate(1).entries(np.zeros((1, 200), int)) == pytest.approx(2)


def test_sparse_arrays_and_empty_lists():
    x, matrix = random_train((6, 5), 2, 0), scipy.sparse.random(6, 5, 0.3, random_state=0)
    assert x.inner(matrix) == pytest.approx(np.vdot(expand_train(x), matrix.toarray()))
    assert x.entries(np.zeros((0, 2), int)).shape == (0,)


def test_autograd_differentiates_the_algebra_twice():
    x, y, step = (random_train((3, 4, 2), 2, seed) for seed in range(3))
    at, b = np.array([[0, 1, 1], [2, 3, 0], [0, 1, 1]]), expand_train(y)

    def by_trains(cores):
        z = pt.TensorTrain(*cores)
        linear = z.inner(y) + anp.sum(z.entries(at) ** 3) + anp.sum(z.to_dense() ** 3)
        return linear + (z.norm() * z - y).norm()

    def by_arrays(cores):
        a = anp.einsum("aib,bjc,ckd->ijk", *cores)
        linear = anp.sum(a * b) + anp.sum(a[tuple(at.T)] ** 3) + anp.sum(a**3)
        return linear + anp.sum((anp.sum(a**2) ** 0.5 * a - b) ** 2) ** 0.5

    def derivatives(cost):
        product, gradient = autograd.make_hvp(cost)(list(x))
        return np.concatenate([part.ravel() for part in [*gradient, *product(list(step))]])

    assert np.allclose(derivatives(by_trains), derivatives(by_arrays))


def test_a_file_and_a_pickle_hold_the_cores(tmp_path):
    x = random_train((2, 3) * 6, 2, 0)
    x.save(tmp_path / "x.npz")
    for copy in pt.load(tmp_path / "x.npz"), pickle.loads(pickle.dumps(x)):
        assert type(copy) is pt.TensorTrain and all(map(np.array_equal, copy, x))
    members = dict(np.load(tmp_path / "x.npz"))
    assert members["pymanopt_tucker_format"] == 4
    del members["core_3"]
    np.savez(tmp_path / "x.npz", **members)
    with pytest.raises(ValueError, match="inconsistent"):
        pt.load(tmp_path / "x.npz")


X = random_train((3, 4, 2), 2, 0)


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: pt.TensorTrain(X[0], X[0]), ValueError, "do not chain"),
        (lambda: pt.TensorTrain(X[0], X[1]), ValueError, "last must end"),
        (lambda: pt.TensorTrain(X[0][0], X[2]), ValueError, "3 axes"),
        (lambda: pt.TensorTrain(list(X)), TypeError, "own argument"),
        (lambda: pt.TensorTrain(1j * X[0], *X[1:]), TypeError, "real"),
        (lambda: 1j * X, TypeError, "real"),
        (lambda: X + X.to_dense(), TypeError, "tt_svd"),
        (lambda: X.inner(np.ones((3, 4))), ValueError, "shapes differ"),
        (lambda: X.truncate(), ValueError, "needs a rank"),
        (lambda: (np.nan * X).truncate(1), ValueError, "finite"),
        (lambda: X.truncate((4, 2)), ValueError, r"nearest is \(3, 2\)"),
        (lambda: X.truncate((1, 2, 2, 1)), ValueError, "has 2 ranks"),
        (lambda: pt.tt_svd(X.to_dense(), 0), ValueError, "at least 1"),
        (lambda: random_train((10,) * 30, 2, 0).to_dense(), MemoryError, "entries"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
