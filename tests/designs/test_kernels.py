"""The dense kernels and threads under the designs, at sizes that take their chunked paths."""

import ast
import inspect
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from planted import expand, random_tucker, relative_error, unfold
from threadpoolctl import threadpool_info, threadpool_limits

from pymanopt_tucker._support import threads
from pymanopt_tucker._tensors import lapack, sketches, subspaces, thin


@pytest.mark.parametrize("shape", [(70, 80, 90), (3, 200, 40, 5), (900, 300)])
def test_sketches_of_a_large_array(shape, monkeypatch):
    monkeypatch.setattr(sketches, "_ENTRIES_PER_CHUNK", 2**15)
    array = np.random.default_rng(0).standard_normal(shape)
    core, *factors = random_tucker(shape, (3,) * len(shape))
    transposes = [factor.T for factor in factors]
    expected = [expand([array, *transposes])]
    for mode, size in enumerate(shape):
        others = expand([array, *transposes[:mode], np.eye(size), *transposes[mode + 1 :]])
        expected.append(unfold(others, mode) @ unfold(core, mode).T)
    sketcher = sketches.Sketcher(factors, dict.fromkeys(range(len(shape)), core))
    for single, part in zip(sketcher.of_array(array), expected, strict=True):
        assert relative_error(single, part) < 1e-12
    for batch, part in zip(parts_of_a_batch(sketcher, array, expected), expected):
        assert relative_error(batch, part) < 1e-12


def parts_of_a_batch(sketcher, array, like):
    """The row of a batch of one array, cut into parts of the same shapes as some others."""
    pieces = np.split(sketcher(array[None])[0], np.cumsum([part.size for part in like[:-1]]))
    return [piece.reshape(part.shape) for piece, part in zip(pieces, like)]


@pytest.mark.parametrize("mode", range(4))
def test_gram_matrix_in_chunks(mode, monkeypatch):
    monkeypatch.setattr(subspaces, "_ENTRIES_PER_CHUNK", 100)
    array = np.random.default_rng(1).standard_normal((3, 7, 11, 5))
    expected = unfold(array, mode) @ unfold(array, mode).T
    assert relative_error(subspaces.unfolding_gram(array, mode), expected) < 1e-13


@pytest.mark.parametrize("smallest", [1e-2, 1e-10])
@pytest.mark.parametrize("unit", [1.0, 1e-170, 1e170])
def test_singular_vectors_keep_their_digits_in_any_units(smallest, unit):
    _, left, right = random_tucker((20, 3000), (3, 3))
    matrix = left * np.geomspace(1, smallest, 3) @ right.T
    vectors = subspaces.leading_subspace(unit * matrix, 0, 3).vectors
    assert relative_error(vectors @ (vectors.T @ matrix), matrix) < 1e-13


@pytest.mark.parametrize("shape", [(9, 4), (4, 9), (1, 1), (200, 70)])
def test_qr_at_deficient_rank_leaves_its_argument_alone(shape):
    matrix = np.asfortranarray(np.random.default_rng(2).standard_normal(shape))
    matrix[:, 1:2] = 0
    before = matrix.copy()
    basis, triangle = lapack.qr(matrix)
    assert np.array_equal(lapack.triangle_of(matrix), np.triu(triangle))
    assert np.array_equal(matrix, before)
    assert relative_error(basis @ triangle, matrix) < 1e-14
    assert relative_error(basis.T @ basis, np.eye(min(shape))) < 1e-14


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)


def test_parts_run_side_by_side_and_return_in_order(two_threads):
    meeting = threading.Barrier(2, timeout=30)

    def work(part):
        meeting.wait()
        return threads.parallel_sum(abs, [part, -part])  # nested work must not wait for the pool

    assert threads.in_parallel(work, range(6)) == [0, 2, 4, 6, 8, 10]


@pytest.mark.parametrize("failing", [0, 3])
def test_an_error_reaches_the_caller_and_blas_is_restored(failing, two_threads):
    def work(part):
        assert blas_threads() == {1}
        return 1 / (part - failing)

    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with pytest.raises(ZeroDivisionError):
            threads.in_parallel(work, range(4))
        assert blas_threads() == before


@given(*[st.integers(2, 7)] * 2, st.integers(16, 41), st.integers(0, 7), st.integers(0, 7))
def test_compiled_thin_products(count, height, width, left_rank, right_rank):
    pytest.importorskip("numba")
    rng = np.random.default_rng(0)
    sizes = [(count, height, width), (left_rank, height), (right_rank, width)]
    stack, left, right = map(rng.standard_normal, sizes)
    lefts, rights = thin.ThinProducts(left, right, 2**40)(stack)
    np.testing.assert_allclose(lefts, left @ stack, atol=1e-13)
    np.testing.assert_allclose(rights, stack @ right.T, atol=1e-13)


@pytest.mark.parametrize("modes", [range(4), [0, 2], [3], []], ids=str)
def test_compiled_sketches_are_those_of_numpy(modes, monkeypatch):
    array = np.random.default_rng(0).standard_normal((5, 30, 9, 19))
    core, *factors = random_tucker(array.shape, (2, 4, 3, 2))
    sketcher = sketches.Sketcher(factors, dict.fromkeys(modes, core))
    expected = sketcher.of_array(array)
    monkeypatch.setattr(thin, "_WORTH_COMPILING", 1)
    monkeypatch.setattr(sketches, "_ENTRIES_PER_CHUNK", 1)
    batches = sketches.Sketcher(sketcher.factors, sketcher.cores, array.size)
    batch = parts_of_a_batch(batches, array, expected)
    for found in (sketcher.of_array(array), batch):
        assert all(relative_error(*pair) < 1e-13 for pair in zip(found, expected, strict=True))


def test_the_kernels_take_no_code_from_another_file():
    """Numba would not notice a change in that file, and would go on with its cached kernel."""
    kernels = pytest.importorskip("pymanopt_tucker._support.kernels")
    nodes = ast.walk(ast.parse(inspect.getsource(kernels)))
    ours = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.level]
    assert [alias.name for node in ours for alias in node.names] == ["Array"]
