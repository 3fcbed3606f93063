"""`decompose` of a sparse array, against that of the same array made dense."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import sparse
from hypothesis import given
from hypothesis import strategies as st
from planted import expand, random_tucker, relative_error, tangent_basis

import pymanopt_tucker as pt
from pymanopt_tucker._estimators.decomposition import sparse as sparse_route
from pymanopt_tucker._estimators.decomposition import sparse_start


@pytest.fixture(autouse=True, scope="module", params=["entries", "block"])
def route(request):
    """A small block of occupied slices is made dense, unless this forbids it."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "entries":
            patch.setattr(sparse_route, "SMALL", 1)
            patch.setattr(sparse_route, "_DENSE", 0)
        yield request.param


def planted(shape, rank, seed=0, noise=0.0):
    rng = np.random.default_rng(seed)
    core, *factors = random_tucker(shape, rank, seed)
    array = expand((core, *(u * (rng.random(u.shape) < 0.6) for u in factors)))
    return array + noise * abs(array).max() * rng.standard_normal(shape) * (rng.random(shape) < 0.1)


NOISY = planted((14, 12, 10), (3, 2, 3), noise=0.03)


@given(st.integers(2, 4), st.integers(0, 99), st.integers(2, 3), st.floats(-80, 80))
def test_an_exact_array_is_recovered_also_at_an_overstated_rank(order, seed, rank, exponent):
    array = 10**exponent * planted((7,) * order, (2,) * order, seed)
    fit = pt.decompose(sparse.COO(array), rank)
    assert fit.converged and fit.rank == (rank,) * order and fit.error < 1e-7
    assert relative_error(fit.tensor, array) < 1e-11


@pytest.mark.parametrize("ridge", [0, 0.5])
def test_it_is_the_dense_decomposition(ridge):
    fit, dense = (pt.decompose(x, (3, 2, 3), ridge=ridge) for x in (sparse.COO(NOISY), NOISY))
    assert relative_error(fit.tensor, dense.tensor) < 1e-4
    residual = expand(fit.tensor) - NOISY
    assert fit.error == pytest.approx(np.linalg.norm(residual) / np.linalg.norm(NOISY))
    assert fit.explained_variance == pytest.approx(1 - np.mean(residual**2) / NOISY.var())
    gradient = (residual + ridge * expand(fit.tensor)).ravel()
    assert np.linalg.norm(tangent_basis(fit.tensor).T @ gradient) < 1e-3 * np.linalg.norm(gradient)
    new, theirs = fit.extend(sparse.COO(NOISY[:3])), fit.extend(NOISY[:3])
    assert relative_error(new.tensor, theirs.tensor) < 1e-10
    assert (new.error, new.explained_variance) == pytest.approx(
        (theirs.error, theirs.explained_variance)
    )


def test_a_matrix_gets_its_singular_values():
    matrix = scipy.sparse.random_array((60, 90), density=0.05, format="csr", random_state=0)
    values = np.linalg.svd(matrix.toarray(), compute_uv=False)
    assert pt.decompose(matrix, 4).tensor.norm() == pytest.approx(np.linalg.norm(values[:4]), 1e-5)


def test_the_heaviest_slices_need_not_meet():
    array = np.zeros((20, 20, 20))
    for mode in range(3):
        at = np.arange(6) + 6 * mode + 1
        np.moveaxis(array, mode, 0)[0, at, at] = 1
    assert pt.decompose(sparse.COO(array), 1).tensor.norm() == pytest.approx(1)


@pytest.mark.parametrize("tolerance", [0.9, 0.3, 0.1, 1e-6])
def test_a_tolerance_is_met_without_much_waste(tolerance):
    fit, dense = (pt.decompose(x, tolerance=tolerance) for x in (sparse.COO(NOISY), NOISY))
    assert relative_error(fit.tensor, NOISY) <= tolerance and sum(fit.rank) <= sum(dense.rank) + 3


def test_the_automatic_rank_is_found_or_refused(route):
    array = sparse.COO(planted((14, 12, 10), (3, 2, 3)))
    if route == "block":
        assert pt.decompose(array).rank == (3, 2, 3)
    else:
        with pytest.raises(ValueError, match="Give a rank or a tolerance"):
            pt.decompose(array)


def test_memory_follows_the_stored_entries():
    size, rng = 20_000, np.random.default_rng(0)
    indices, values = rng.integers(size, size=(4, 3000)), 1.5 ** -np.arange(3000.0).clip(0, 30)
    array = sparse.COO(indices, values, (size,) * 4)
    tracemalloc.start()
    fit = pt.decompose(array, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7 and fit.tensor.norm() == pytest.approx(np.linalg.norm(values[:2]))


def test_nothing_stored_and_a_rank_above_what_is():
    assert pt.decompose(sparse.zeros((4, 5, 6)), 2).tensor.norm() == 0
    fit = pt.decompose(sparse.COO([[1], [2], [3]], [7.0], (4, 5, 6)), (None, 2, 2))
    assert fit.rank == (4, 2, 2) and expand(fit.tensor)[1, 2, 3] == pytest.approx(7)


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (sparse.COO(NOISY), {"loss": "poisson"}, "plain least squares"),
        (sparse.COO(NOISY), {"weights": np.ones(14)}, "plain least squares"),
        (sparse.COO(NOISY, fill_value=1.0), {}, "fill_value is 1"),
        (sparse.COO(np.where(NOISY > 0, np.nan, 0)), {}, "NaN or infinite, the first at"),
        (sparse.COO(1j * NOISY), {}, "complex"),
    ],
)
def test_what_it_cannot_do_is_named(array, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pt.decompose(array, 2, **options)


@pytest.mark.parametrize("route", ["entries"], indirect=True)
def test_a_tolerance_out_of_reach_is_refused(route, monkeypatch):
    monkeypatch.setattr(sparse_start, "SMALL", 1)
    identity = scipy.sparse.eye_array(50)
    with pytest.raises(ValueError, match=r"still 0\.99 at rank \(1, 1\)"):
        pt.decompose(identity, tolerance=0.1)
    with pytest.raises(ValueError, match="resolved down to 1e-07"):
        pt.decompose(identity, tolerance=1e-9)
