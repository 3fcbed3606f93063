"""The algebra, the geometry and the decomposition of complex tensors, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
from complex_cases import dense, gap, normal, random_tensor
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pymanopt_tucker as pt

pytestmark = pytest.mark.filterwarnings("error")

SIZES = [((6, 5), (2, 2)), ((5, 4, 3), (3, 2, 3)), ((4, 3, 4, 3), (2, 1, 3, 2))]


@given(st.sampled_from(SIZES), st.integers(0, 1000))
def test_the_algebra(sizes, seed):
    rng, (shape, rank) = np.random.default_rng(seed), sizes
    x, y = random_tensor(rng, *sizes), random_tensor(rng, *sizes)
    real = pt.TuckerTensor(*(part.real for part in y))
    a, b, c = map(dense, (x, y, real))
    assert (
        gap(((2 - 1j) * x.conj() - y / 3j + real).to_dense(), (2 - 1j) * a.conj() - b / 3j + c)
        < 1e-13
    )
    for first, second, product in [
        (x, y, np.vdot(a, b)),
        (x, c, np.vdot(a, c)),
        (real, a, np.vdot(c, a)),
    ]:
        assert first.inner(second) == pytest.approx(product)
    assert x.distance(y) == pytest.approx(np.linalg.norm(a - b)) == x.distance(b)
    indices = rng.integers(shape, size=(3, len(shape)))
    assert gap(x.entries(indices), a[tuple(indices.T)]) < 1e-13
    for found in pt.st_hosvd(a, rank), pt.t_hosvd(a, rank), (x + 0 * y).truncate(tolerance=1e-10):
        assert found.rank == rank and gap(dense(found), a) < 1e-10


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
def test_a_complex_matrix_times_a_real_tensor(form):
    rng = np.random.default_rng(0)
    tensor, matrix = pt.FixedRankTucker((5, 4), 2, rng=0).random_point(), normal(rng, 3, 5)
    assert gap(dense(tensor.mode_product(form(matrix), 0)), matrix @ dense(tensor)) < 1e-14


def test_a_real_operator_is_given_only_real_vectors():
    def doubled(vector):
        return 2 * np.asarray(vector, float)

    tensor = random_tensor(np.random.default_rng(0), (4, 3), (2, 2))
    small, large = (LinearOperator((n, n), doubled, doubled, dtype=float) for n in (4, 12))
    assert gap(dense(tensor.mode_product(small, 0)), 2 * dense(tensor)) < 1e-14
    assert gap(pt.OperatorDesign(large, (4, 3)).measure(tensor), 2 * dense(tensor).ravel()) < 1e-14


@pytest.mark.parametrize("retraction", ["st-hosvd", "t-hosvd", "qr"])
@pytest.mark.parametrize(("shape", "rank"), SIZES)
def test_the_geometry(shape, rank, retraction):
    manifold = pt.ComplexFixedRankTucker(shape, rank, retraction=retraction, rng=0)
    point, array = manifold.random_point(), normal(np.random.default_rng(1), *shape)
    vectors = [manifold.random_tangent_vector(point) for _ in range(manifold.dim + 3)]
    span = np.array([manifold.tangent_to_dense(point, vector).ravel() for vector in vectors])
    assert np.linalg.matrix_rank(span.view(float)) == manifold.dim
    nearest = np.linalg.lstsq(span.T, array.ravel(), rcond=1e-10)[0] @ span
    assert (
        gap(manifold.tangent_to_dense(point, manifold.projection(point, array)).ravel(), nearest)
        < 1e-10
    )
    assert manifold.inner_product(point, *vectors[:2]) == pytest.approx(np.vdot(*span[:2]).real)
    for move in manifold.retraction, manifold.exp:
        end = move(point, 1e-5 * vectors[0])
        assert gap(dense(end).ravel(), dense(point).ravel() + 1e-5 * span[0]) < 1e-8
    carried = manifold.transport(point, end, vectors[1])
    assert gap(manifold.tangent_to_dense(end, carried).ravel(), span[1]) < 1e-3


def test_sparse_arrays():
    manifold = pt.ComplexFixedRankTucker((6, 5), 2, rng=0)
    point, array = manifold.random_point(), np.triu(normal(np.random.default_rng(1), 6, 5))
    for full in array, array.real:
        sparse = scipy.sparse.coo_array(full)
        assert point.inner(sparse) == pytest.approx(np.vdot(dense(point), full))
        difference = manifold.projection(point, sparse) - manifold.projection(point, full)
        assert manifold.norm(point, difference) < 1e-13


@pytest.mark.parametrize("shape", [(9, 8, 7), (2000, 4, 3), (30, 150, 140)])
def test_decompose(shape):
    """The shapes take an SVD, the Gram matrix of a tall unfolding, and a sample of fibres."""
    rng, rank = np.random.default_rng(0), (3, 2, 2)
    truth = dense(random_tensor(rng, shape, rank))
    array = truth + 0.01 * truth.std() * normal(rng, *shape)
    for fit in pt.decompose(array, rank, rng=0), pt.decompose(array, tolerance=0.02):
        estimate = dense(fit.tensor)
        assert fit.converged and fit.rank == rank and gap(estimate, truth) < 0.008
        assert fit.error == pytest.approx(gap(estimate, array))
        assert fit.error <= gap(dense(pt.st_hosvd(array, rank)), array) * (1 + 1e-6) < 0.015
        unexplained = np.mean(abs(estimate - array) ** 2) / array.var()
        assert 1 - fit.explained_variance == pytest.approx(unexplained)


def test_files_have_formats_that_a_release_for_real_numbers_refuses(tmp_path):
    array, path = normal(np.random.default_rng(0), 5, 4, 3), tmp_path / "saved.npz"
    fit = pt.decompose(array, 2, ridge=0.5, initial=array.real)
    for saved, version in (fit.tensor, 3), (fit, 5):
        saved.save(path)
        with np.load(path) as members:
            assert members["pymanopt_tucker_format"] == version
        loaded = pt.load(path)
        assert repr(loaded) == repr(saved)
        assert all(map(np.array_equal, getattr(loaded, "tensor", loaded), fit.tensor))
