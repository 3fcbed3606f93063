"""Both truncations against plain SVDs of the unfoldings."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from planted import expand, hosvd, random_tucker, relative_error, unfold

import pymanopt_tucker as pt

both = pytest.mark.parametrize("truncate", [pt.st_hosvd, pt.t_hosvd])


@both
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((7, 5), (3, 3)),
        ((7, 6, 5), (2, 4, 3)),
        ((40, 2, 3), (4, 2, 2)),
        ((4, 1, 3, 5), (2, 1, 3, 2)),
        ((3, 4, 3, 2, 3), (2, 2, 2, 2, 1)),
        ((60, 55, 50), (3, 4, 2)),  # large enough for Gram matrices
    ],
)
def test_an_array_is_truncated_as_in_the_paper(truncate, shape, rank):
    array = np.random.default_rng(0).standard_normal(shape)
    result = truncate(array, rank)
    assert result.rank == rank
    assert relative_error(result, hosvd(array, rank, sequential=truncate is pt.st_hosvd)) < 1e-10
    for factor in result.factors:
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-13)
    # De Lathauwer's bound: no more than the discarded singular values of every mode.
    tails = [np.linalg.svd(unfold(array, k), compute_uv=False)[r:] for k, r in enumerate(rank)]
    assert result.distance(array) <= np.linalg.norm(np.concatenate(tails)) * (1 + 1e-12)


@both
@pytest.mark.parametrize("rank", [(2, 2, 2), (4, 3, 4), (6, 2, 5)])
def test_a_tucker_tensor_is_truncated_as_its_full_array_is(truncate, rank):
    parts = map(np.random.default_rng(0).standard_normal, [(4, 3, 4), (9, 4), (8, 3), (7, 4)])
    tensor = pt.TuckerTensor(*parts)
    result = truncate(tensor, rank)
    assert result.rank == rank
    reference = hosvd(expand(tensor), rank, sequential=truncate is pt.st_hosvd)
    assert relative_error(result, reference) < 1e-12


@both
@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_small_singular_values_survive_in_a_large_array(truncate, unit):
    core = np.zeros((3, 3, 3))
    core[np.diag_indices(3, 3)] = unit * np.array([1, 1e-5, 1e-10])
    array = expand((core, *random_tucker((60, 55, 50), (3, 3, 3)).factors))
    assert relative_error(truncate(array, 3), array) < 1e-13


@both
def test_a_huge_tucker_tensor_is_not_expanded(truncate):
    tensor = random_tucker((20_000,) * 4, (2,) * 4)
    assert truncate(tensor, 3).distance(tensor) < 1e-13 * tensor.norm()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 30), min_size=2, max_size=3), st.integers(1, 12), st.integers(0, 99))
def test_a_tensor_and_its_array_are_truncated_alike_to_a_tolerance(shape, digits, seed):
    rng, tolerance = np.random.default_rng(seed), 10.0**-digits
    factors = [rng.standard_normal((size, 12)) * 0.1 ** np.arange(12) for size in shape]
    tensor = pt.TuckerTensor(rng.standard_normal([12] * len(shape)), *factors)
    array = tensor.to_dense()
    found = tensor.truncate(tolerance=tolerance), pt.decompose(array, tolerance=tolerance).tensor
    assert found[0].rank == found[1].rank
    for each in found:
        assert each.distance(array) <= 1.01 * tolerance * np.linalg.norm(array)
