"""Data as people hold it gives the same bits as clean input, and is left unchanged."""

import copy

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from entry_points import solve
from planted import expand, random_tucker, relative_error

import pymanopt_tucker as pt
from pymanopt_tucker.sklearn import TuckerClassifier, TuckerRegressor

SHAPE, RANK, COUNT = (5, 4, 3), (2, 2, 2), 120
RNG = np.random.default_rng(0)


def bits(*shape):
    """Zeros and ones, which every dtype holds exactly."""
    return RNG.integers(2, size=shape).astype(float)


def read_only(array):
    array = array.copy()
    array.setflags(write=False)
    return array


def as_pandas(array, dtype=float):
    if array.ndim > 2:
        return [as_pandas(part, dtype) for part in array]
    labels = np.arange(len(array))[::-1]  # positions count, not labels
    return (pd.Series if array.ndim == 1 else pd.DataFrame)(array, index=labels).astype(dtype)


def as_tuples(array):
    return tuple(map(as_tuples, array)) if array.ndim else float(array)


FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda a: (
        np.repeat(a[::-1], 2, axis=-1)[::-1][..., ::2] if a.ndim > 1 else a[::-1].copy()[::-1]
    ),
    "read-only": read_only,
    "lists": lambda a: a.tolist(),
    "tuples": as_tuples,
    "pandas": as_pandas,
    "nullable pandas": lambda a: as_pandas(a, "Float64"),
    "xarray": xr.DataArray,
    "masked nowhere": lambda a: np.ma.masked_array(a, np.zeros(a.shape)),
    **{
        dtype: lambda a, dtype=dtype: a.astype(dtype)
        for dtype in (">f8", "float32", "float16", "int8", ">u2", "bool", "object")
    },
}

ARRAY, MASK, VALUES = bits(*SHAPE), np.maximum(bits(*SHAPE), bits(*SHAPE)), bits(COUNT)
COVARIATES, VECTORS = bits(COUNT, *SHAPE), [bits(COUNT, size) for size in SHAPE]
WEIGHTS, INDICES = np.maximum(bits(COUNT), bits(COUNT)), RNG.integers(SHAPE, size=(COUNT, 3))


def two_steps(design, observations, start=None, **terms):
    problem = pt.EstimationProblem(pt.FixedRankTucker(SHAPE, RANK), design, observations, **terms)
    return pt.RiemannianGaussNewton(verbosity=0, max_iterations=2).run(problem, start).point


def errors_against(truth):
    problem = pt.EstimationProblem(pt.FixedRankTucker(SHAPE, RANK), pt.IdentityDesign(SHAPE), MASK)
    optimizers = {"": pt.RiemannianGaussNewton(max_iterations=1)}
    return pt.compare(problem, optimizers, truth=truth)[""].errors


def predictions(kind, covariates, targets, weights):
    estimator = kind(rank=1, ridge=5.0, random_state=0)
    estimator.fit(covariates, targets, sample_weight=weights)
    return np.asarray(estimator.predict(covariates), dtype=float), estimator.coef_


CALLS = {
    "hosvd": (lambda a: (pt.st_hosvd(a, RANK), pt.t_hosvd(a, RANK)), ARRAY),
    "tensor": (lambda s, u: pt.TuckerTensor(s, u, u, u).to_dense(), bits(2, 2, 2), bits(4, 2)),
    "distance": (random_tucker(SHAPE, RANK).distance, ARRAY),
    "dense": (
        lambda a, y, w: two_steps(pt.DenseDesign(a), y, weights=w),
        *(COVARIATES, VALUES, WEIGHTS),
    ),
    "rank one": (lambda y, *a: two_steps(pt.RankOneDesign(a), y), VALUES, *VECTORS),
    "operator": (
        lambda a, y: two_steps(pt.OperatorDesign(a, SHAPE), y),
        *(COVARIATES.reshape(COUNT, -1), VALUES),
    ),
    "identity": (lambda y, start: two_steps(pt.IdentityDesign(SHAPE), y, start), ARRAY, MASK),
    "compare": (errors_against, ARRAY),
    "fit": (
        lambda y, w: pt.fit(pt.EntryDesign(INDICES, SHAPE), y, 1, ridge=0.5, weights=w).tensor,
        *(VALUES, WEIGHTS),
    ),
    "complete": (lambda a, m: pt.complete(a, 1, observed=m, ridge=0.5, rng=0).tensor, ARRAY, MASK),
    "decompose": (lambda a: pt.decompose(a, RANK, rng=0).tensor, ARRAY),
    "regressor": (lambda *a: predictions(TuckerRegressor, *a), COVARIATES, VALUES, WEIGHTS),
    "classifier": (
        lambda a, w: predictions(TuckerClassifier, a, VALUES, w),
        *(COVARIATES, WEIGHTS),
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_form_of_an_array_gives_the_same_bits(name):
    call, *arrays = CALLS[name]
    before = copy.deepcopy(arrays)
    expected = call(*arrays)
    for form, convert in FORMS.items():
        np.testing.assert_equal(call(*map(convert, arrays)), expected, err_msg=form)
    np.testing.assert_equal(arrays, before)


INDEX_FORMS = {
    **{name: FORMS[name] for name in FORMS if name != "bool"},
    "uint64": lambda i: i.astype(np.uint64),
    "nonzero": lambda i: tuple(i.T),
    "tuple of series": lambda i: tuple(map(pd.Series, i.T)),
    "tuple of mixed types": lambda i: tuple(map(np.asarray, i.T, ["u8", "i1", "f4"])),
    "list of tuples": lambda i: list(map(tuple, i)),
    "multi-index": lambda i: pd.MultiIndex.from_arrays(i.T),
}


@pytest.mark.parametrize("form", INDEX_FORMS)
@pytest.mark.parametrize("count", [3, COUNT])  # with three, rows and modes look alike
def test_every_form_of_indices_reads_the_same_entries(form, count):
    indices, expected = INDEX_FORMS[form](INDICES[:count]), tuple(INDICES[:count].T)
    tensor = random_tucker(SHAPE, RANK)
    full = expand(tensor)
    np.testing.assert_equal(pt.EntryDesign(indices, SHAPE).forward(full), full[expected])
    np.testing.assert_allclose(tensor.entries(indices), full[expected], atol=1e-14)


def test_small_integers_do_not_wrap():
    shape, indices = (256, 256, 256), np.full((1, 3), 255, dtype=np.uint8)
    assert pt.EntryDesign(indices, np.array(shape, dtype=np.int16)).adjoint([2])[-1, -1, -1] == 2
    image = np.full(SHAPE, 200, dtype=np.uint8)
    assert relative_error(pt.decompose(image, np.uint8(1)).tensor, 200.0 + 0 * ARRAY) < 1e-14


@pytest.mark.parametrize("method", ["gauss-newton", "fit"])
@pytest.mark.parametrize("column", [lambda y: y[:, None], pd.DataFrame])
def test_observations_and_weights_may_be_columns(method, column):
    design = pt.DenseDesign(COVARIATES)
    np.testing.assert_equal(
        solve(method, design, column(VALUES), 1, weights=column(WEIGHTS), ridge=1.0),
        solve(method, design, VALUES, 1, weights=WEIGHTS, ridge=1.0),
    )


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok"])
def test_a_sparse_operator_measures_as_the_dense_one(layout):
    matrix = COVARIATES.reshape(COUNT, -1)
    design = pt.OperatorDesign(scipy.sparse.coo_matrix(matrix.astype(bool)).asformat(layout), SHAPE)
    np.testing.assert_equal(design.forward(ARRAY), matrix @ ARRAY.ravel())
    np.testing.assert_equal(design.adjoint(VALUES).ravel(), VALUES @ matrix)


@pytest.mark.parametrize(
    ("shape", "rank"), [((5, 4, 3), RANK), ((3, 3, 3), (3, 3, 3)), ((2, 2), (2, 2))]
)
def test_a_tucker_tensor_is_recognized_in_every_form(shape, rank):
    core, *factors = tensor = random_tucker(shape, rank)
    for form in [(core, *factors), (core, factors), [core, tuple(factors)], tensor.to_tensorly()]:
        assert relative_error(pt.st_hosvd(form, rank), tensor) < 1e-14


@pytest.mark.parametrize("shape", [(3, 2, 2), (3, 4, 5), (2, 3, 3, 3), (2, 2, 2, 2), (2, 4, 4)])
def test_slices_are_not_mistaken_for_a_core_and_its_factors(shape):
    array = bits(*shape)
    forms = [array.tolist(), as_tuples(array), list(array)]
    for form in forms + [tuple(array)] * (shape != (3, 2, 2)):
        assert pt.st_hosvd(form, 1).shape == shape
