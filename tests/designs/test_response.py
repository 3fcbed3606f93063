"""The products of `TensorResponseDesign`, against its matrix X ⊗ I on the C-ordered entries."""

import pickle
from functools import reduce
from math import prod

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from planted import derivatives, expand, random_tucker, relative_error

import pymanopt_tucker as pt
from pymanopt_tucker._designs.base import operator_of
from pymanopt_tucker._designs.dense import chunked
from pymanopt_tucker._designs.dense.design import as_rows
from pymanopt_tucker._designs.jacobian import BlockDiagonal
from pymanopt_tucker._designs.response import design as response_design
from pymanopt_tucker._designs.response import differential, gram, preconditioner
from pymanopt_tucker._manifolds.tucker_frame import TuckerFrame
from pymanopt_tucker._solver.inner import conjugate_gradients
from pymanopt_tucker._tensors.algebra import flatten
from pymanopt_tucker._tensors.ranks import feasible_rank

COUNT = 40
SIZES = {
    "matrices on matrices": ((12, 11), (4, 5), (2, 2, 3, 2)),
    "high rank": ((5, 4), (4, 5), (4, 3, 3, 4)),
    "reduced rank": ((7,), (6,), (3, 3)),
    "order 3 on a vector": ((6,), (4, 3, 5), (4, 2, 2, 3)),
    "a vector on order 3": ((6, 7, 5), (3,), (2, 3, 2, 1)),
    "full responses": ((5, 4), (3,), (2, 3, 3)),
    "full covariates": ((3, 4), (5, 4), (3, 4, 2, 3)),
    "some full modes": ((2, 9), (3, 5), (2, 2, 3, 2)),
    "no reduced mode": ((3, 4), (5,), (3, 4, 5)),
    "modes of size 1": ((1, 6), (5, 1), (1, 2, 2, 1)),
    "one response": ((5, 6), (), (2, 2)),
}


def inverse_of(jacobian, weights, shift):
    return jacobian.preconditioner(weights, BlockDiagonal(jacobian.frame, shift))


def assert_close(actual, expected, tolerance=1e-12):
    assert np.shape(actual) == np.shape(expected)
    assert relative_error(actual, expected) < tolerance


def assert_products_match(design, covariates, rank):
    rng, operator = np.random.default_rng(1), operator_of(design)
    frame = TuckerFrame(random_tucker(design.shape, rank))
    matrix = np.kron(covariates.reshape(len(covariates), -1), np.eye(operator.per_sample))
    array, step = rng.standard_normal(design.shape), rng.standard_normal(frame.size)
    values, weights = rng.standard_normal(len(matrix)), rng.random(len(matrix))
    weights[weights < 0.2 * weights.max()] = 0
    measurements = matrix @ expand(frame.point).ravel()
    assert_close(design.forward(array), matrix @ array.ravel())
    assert_close(design.adjoint(values), (values @ matrix).reshape(design.shape))
    assert_close(operator.measure(frame.point), measurements)
    assert operator.gain == pytest.approx((matrix**2).sum(0).mean())
    assert operator.weighted_gain(weights) == pytest.approx((weights @ matrix**2).mean())

    skewed = pt.TuckerTensor(*(rng.standard_normal(part.shape) for part in frame.point))
    by_parts = derivatives(skewed, dict.fromkeys(range(len(rank)), skewed.core))
    assert_close(flatten(operator.pullback(values)(skewed)), values @ matrix @ by_parts)

    jacobian = operator.linearize(frame)
    expected = matrix @ derivatives(frame.point, frame.orthonormal_cores)
    normal = expected.T @ (weights[:, None] * expected)
    assert_close(jacobian.values(), measurements)
    assert_close(jacobian.times(step), expected @ step)
    assert_close(jacobian.transpose(values), values @ expected)
    assert_close(jacobian.normal(weights)(step), normal @ step)
    assert_close(jacobian.gram(weights), normal)
    weights = np.repeat(rng.random(len(covariates)), operator.per_sample)
    assert_inverts(jacobian, weights, 0.3)


def shifted_normal(jacobian, weights, shift):
    normal = jacobian.normal(weights)
    return lambda step: jacobian.frame.constrain(normal(step)) + shift * step


def some_step(frame):
    return frame.constrain(np.random.default_rng(2).standard_normal(frame.size))


def assert_inverts(jacobian, weights, shift):
    step = some_step(jacobian.frame)
    image = shifted_normal(jacobian, weights, shift)(step)
    assert_close(inverse_of(jacobian, weights, shift)(image), step, 1e-5)


def inner_iterations(jacobian, weights, shift, preconditioned=True):
    """How many products conjugate gradients takes to a residual that is checked to be small."""
    operator, steps = shifted_normal(jacobian, weights, shift), []
    right_side = operator(some_step(jacobian.frame))
    inverse = inverse_of(jacobian, weights, shift) if preconditioned else None
    solution = conjugate_gradients(
        lambda s: steps.append(s) or operator(s), right_side, 1e-6, inverse
    )
    assert_close(operator(solution), right_side, 1e-4)
    return len(steps)


def linearized(covariates, response_shape, rank):
    design = pt.TensorResponseDesign(covariates, response_shape)
    return operator_of(design).linearize(TuckerFrame(random_tucker(design.shape, rank)))


def correlated(count, shape, rng):
    """Random walks along every mode, whose covariance no product of one matrix per mode has."""
    walks = reduce(np.cumsum, range(1, len(shape) + 1), rng.standard_normal((count, *shape)))
    return walks * rng.uniform(0.8, 1.2, shape) + 1


@pytest.mark.parametrize("in_chunks", [False, True], ids=["whole", "in chunks"])
@pytest.mark.parametrize("name", SIZES)
def test_every_product_matches_the_matrix(name, in_chunks, monkeypatch):
    if in_chunks:
        monkeypatch.setattr(chunked, "_CHUNK_BYTES", 2**11)
        monkeypatch.setattr(chunked, "fits_in_memory", lambda size: False)
        monkeypatch.setattr(differential, "_VALUES_PER_CHUNK", 1)
        monkeypatch.setattr(gram, "_VALUES_PER_CHUNK", 1)
    shape, response_shape, rank = SIZES[name]
    covariates = np.random.default_rng(0).standard_normal((COUNT, *shape))
    assert_products_match(pt.TensorResponseDesign(covariates, response_shape), covariates, rank)


sizes = st.lists(st.integers(1, 4), min_size=1, max_size=3).map(tuple)


@given(sizes, sizes, st.integers(1, 9), st.integers(0, 99))
def test_products_match_at_any_shape_and_rank(shape, response_shape, count, seed):
    rng, whole = np.random.default_rng(seed), shape + response_shape
    covariates = rng.standard_normal((count, *shape))
    rank = feasible_rank(rng.integers(whole) + 1, whole)
    assert_products_match(pt.TensorResponseDesign(covariates, response_shape), covariates, rank)


@pytest.mark.parametrize("name", ["matrices on matrices", "high rank", "reduced rank"])
@pytest.mark.parametrize("store", ["npy", "hdf5", "zarr", "dask", "dask in tiles"])
@pytest.mark.parametrize("centred", [False, True], ids=["as stored", "centred"])
def test_covariates_kept_elsewhere(name, store, centred, tmp_path):
    shape, response_shape, rank = SIZES[name]
    array = np.random.default_rng(0).standard_normal((COUNT, *shape), np.float32)
    np.save(tmp_path / "x.npy", array)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        stored = {
            "npy": lambda: np.load(tmp_path / "x.npy", mmap_mode="r"),
            "hdf5": lambda: file.create_dataset("x", data=array),
            "zarr": lambda: zarr.array(array, chunks=(25, *shape)),
            "dask": lambda: da.from_array(array, (25, *shape)),
            "dask in tiles": lambda: da.from_array(array, (25, *(p // 2 + 1 for p in shape))),
        }[store]()
        mean = centred * array.mean(axis=0, dtype=float)
        covariates = as_rows(stored, least_modes=1).minus(mean) if centred else stored
        design = pt.TensorResponseDesign(covariates, response_shape)
        assert_products_match(design, array - mean, rank)


def test_a_design_pickles():
    covariates = np.random.default_rng(0).standard_normal((COUNT, 7))
    design = pickle.loads(pickle.dumps(pt.TensorResponseDesign(covariates, 6)))
    assert_products_match(design, covariates, (3, 3))


@pytest.mark.parametrize("name", SIZES)
def test_the_preconditioner_is_exact_for_a_product_of_weights(name):
    shape, response_shape, rank = SIZES[name]
    rng = np.random.default_rng(3)
    jacobian = linearized(correlated(200, shape, rng), response_shape, rank)
    vectors = [np.arange(200) % 5, *(10 ** rng.uniform(-1, 1, size) for size in response_shape)]
    assert_inverts(jacobian, reduce(np.kron, vectors).astype(float), 0.0)


@pytest.mark.parametrize("name", SIZES)
@pytest.mark.parametrize("shift", [0.0, 100.0])
def test_the_preconditioner_serves_any_weights(name, shift):
    shape, response_shape, rank = SIZES[name]
    rng = np.random.default_rng(4)
    jacobian = linearized(correlated(200, shape, rng), response_shape, rank)
    seen = rng.random((200, *response_shape)) < 0.7
    precisions = reduce(np.multiply.outer, [10 ** rng.uniform(-1, 1, q) for q in seen.shape])
    assert inner_iterations(jacobian, (seen * precisions).ravel(), shift) <= 30


@pytest.mark.parametrize("name", SIZES)
def test_the_preconditioner_serves_a_singular_system(name):
    shape, response_shape, rank = SIZES[name]
    covariates = correlated(3, shape, np.random.default_rng(5))
    covariates[..., 0] = 0
    jacobian = linearized(covariates, response_shape, rank)
    assert inner_iterations(jacobian, np.ones(3 * prod(response_shape)), 0.0) <= 2


def test_factors_too_many_to_solve_for_together_are_solved_for_apart(monkeypatch):
    rng = np.random.default_rng(6)
    jacobian = linearized(correlated(300, (12, 11), rng), (5,), (3, 3, 3))
    monkeypatch.setattr(preconditioner, "_WIDEST", 12)
    weights = np.ones(1500)
    plain = inner_iterations(jacobian, weights, 0.0, preconditioned=False)
    assert 2 < inner_iterations(jacobian, weights, 0.0) < plain / 2
    by_modes = np.kron(correlated(15, (12,), rng), correlated(20, (11,), rng)).reshape(300, 12, 11)
    assert_inverts(linearized(by_modes, (5,), (3, 3, 3)), weights, 0.0)
    monkeypatch.setattr(preconditioner, "_WIDEST", 11)
    assert inverse_of(jacobian, weights, 0.0) is None


def test_no_preconditioner_where_nothing_is_measured():
    assert inverse_of(linearized(np.ones((4, 3)), (5,), (2, 2)), np.zeros(20), 1.0) is None


@pytest.mark.parametrize("name", SIZES)
@pytest.mark.parametrize("count", [1, 300])
def test_a_start_without_the_full_array_is_as_near_to_it(name, count, monkeypatch):
    shape, response_shape, rank = SIZES[name]
    rng = np.random.default_rng(7)
    design = pt.TensorResponseDesign(rng.standard_normal((count, *shape)), response_shape)
    values = design.forward(expand(random_tucker(design.shape, rank)))
    values += values.std() * rng.standard_normal(len(values))
    adjoint = design.adjoint(values)
    hosvd = pt.t_hosvd(adjoint, rank)
    assert relative_error(operator_of(design).spectral(values, rank), hosvd) < 1e-10
    monkeypatch.setattr(response_design, "_ALWAYS_FORMED", 0)
    monkeypatch.setattr(response_design, "MOST_SHARES", 10**9)
    monkeypatch.setattr(response_design.ResponseOperator, "adjoint", None)
    start = operator_of(design).spectral(values, rank)
    assert start.rank == rank
    assert relative_error(start, adjoint) <= 1.02 * relative_error(hosvd, adjoint) + 1e-12
