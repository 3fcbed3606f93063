"""Sparse arrays of every library and format."""

import dask.array as da
import numpy as np
import pytest
import pyttb
import scipy.sparse
import sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from planted import expand, random_tucker

import pymanopt_tucker as pt
from pymanopt_tucker._support.sparse import stored_entries
from pymanopt_tucker.sklearn import TuckerRegressor

RNG = np.random.default_rng(0)
FULL = expand(random_tucker((6, 6, 5), (2, 2, 2)))
FULL[0] = 0  # zeros that are observations
SEEN = RNG.random(FULL.shape) < 0.7
GAPPY = np.where(SEEN, FULL, np.nan)


def pydata(array, fill=0.0):
    return sparse.COO(np.nonzero(SEEN), array[SEEN], array.shape, fill_value=fill)


FORMS = {
    "coo": pydata,
    "gcxs": lambda a: pydata(a).asformat("gcxs"),
    "dok": lambda a: pydata(a).asformat("dok"),
    "filled with NaN": lambda a: pydata(a, np.nan),
    "filled with a marker": lambda a: pydata(a, -9999.0),
    "xarray": lambda a: xr.DataArray(pydata(a, np.nan)),
    "dask": lambda a: da.from_array(pydata(a), -1),
    "pyttb": lambda a: pyttb.sptensor(np.argwhere(SEEN)[::-1], a[SEEN][::-1, None], a.shape),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_stored_entries_are_the_known_ones(form):
    weights, convert = 1 + FULL**2, FORMS[form]
    expected = pt.complete(GAPPY, 2, weights=weights, ridge=0.01, rng=0)
    fit = pt.complete(convert(FULL), 2, weights=convert(weights), ridge=0.01, rng=0)
    np.testing.assert_equal(fit.tensor, expected.tensor)
    np.testing.assert_equal(fit.fill(convert(FULL)), expected.fill(GAPPY))


@pytest.mark.parametrize("form", FORMS)
def test_where_a_dense_array_is_needed_the_error_says_so(form):
    array = FORMS[form](FULL)
    with pytest.raises(TypeError, match="must be dense, but is a sparse"):
        pt.st_hosvd(array, 1)
    with pytest.raises(TypeError, match="must be dense, but is a sparse"):
        TuckerRegressor(1).fit(array, np.arange(6))


@pytest.mark.parametrize("array", [sparse.DOK((3, 3)), pyttb.sptensor(shape=(3, 3))], ids=type)
def test_nothing_stored(array):
    with pytest.raises(ValueError, match="Nothing is observed"):
        pt.complete(array)


def test_an_operator_must_be_zero_where_it_stores_nothing():
    matrix, tensor = np.where(SEEN, FULL, 0).reshape(6, 30), FULL[1]
    for operator in (sparse.GCXS.from_numpy(matrix), pyttb.tensor(matrix).to_sptensor()):
        design = pt.OperatorDesign(operator, tensor.shape)
        np.testing.assert_allclose(design.forward(tensor), matrix @ tensor.ravel())
    for fill in (1.0, np.nan):
        with pytest.raises(ValueError, match=f"fill_value is {fill}"):
            pt.OperatorDesign(sparse.COO.from_numpy(matrix, fill_value=fill), tensor.shape)


@given(
    st.sampled_from(["coo", "csr", "csc", "lil", "dok", "dia", "bsr"]),
    st.tuples(st.integers(1, 6), st.integers(1, 6)),
    st.integers(0, 20),
)
def test_the_entries_add_up_to_the_matrix(layout, shape, count):
    rng = np.random.default_rng(count)
    listed = rng.integers(-2, 3, count), tuple(rng.integers(shape, size=(count, 2)).T)
    matrix = scipy.sparse.coo_array(listed, shape=shape)
    entries, rebuilt = stored_entries(matrix.asformat(layout)), np.zeros(shape)
    rebuilt[entries.indices] = entries.values
    np.testing.assert_equal(rebuilt, matrix.toarray())
    assert (np.diff(np.ravel_multi_index(entries.indices, entries.shape)) > 0).all()


def test_diagonals_keep_their_zeros_but_not_what_lies_outside():
    diagonals = [[9, 1, 0, 2, 9], [0, 3, 9, 9, 9]]
    matrix = scipy.sparse.dia_array((diagonals, [1, -1]), shape=(3, 4))
    with pytest.warns(UserWarning, match="2 of the 5 stored entries are zeros.*DIA"):
        filled = pt.decompose(np.full((3, 4), 7), 1).fill(matrix)
    np.testing.assert_allclose(filled, [[7, 1, 7, 7], [0, 7, 0, 7], [7, 3, 7, 2]])


@pytest.mark.filterwarnings("error")
def test_blocks_warn_only_where_zeros_may_be_padding():
    fit = pt.decompose(np.ones((4, 4)), 1)
    diagonal = scipy.sparse.coo_array(([0.0, 1, 2, 3], (range(4), range(4))))
    with pytest.warns(UserWarning, match="5 of the 8 stored entries are zeros.*BSR"):
        fit.fill(diagonal.tobsr((2, 2)))
    assert fit.fill(diagonal.tobsr((1, 1)))[0, 0] == 0
    fit.fill(scipy.sparse.bsr_array(np.kron(np.eye(2), np.ones((2, 2))), blocksize=(2, 2)))
