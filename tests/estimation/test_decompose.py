"""`decompose` against planted truths and TensorLy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from planted import expand, hosvd, plant, random_tucker, relative_error

import pymanopt_tucker as pt


@pytest.mark.parametrize("noise", [0, 1e-9, 0.2])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((30, 25, 20), (4, 2, 3)),
        ((60, 40), (3, 3)),
        ((60, 40), (4, 4)),
        ((12, 3, 10, 9), (2, 3, 2, 3)),
        ((90,) * 3, (5, 4, 3)),
    ],
    ids=str,
)
def test_the_rank_is_read_from_the_singular_values(shape, rank, noise):
    case = plant("identity", shape, rank, noise=noise)
    fit = pt.decompose(case.observations)
    assert fit.rank == rank and fit.converged and fit.ridge == 0
    assert case.error(fit.tensor) < max(noise / 2, 1e-13)


def test_it_is_as_good_as_orthogonal_iteration():
    tensorly = pytest.importorskip("tensorly")
    array = plant("identity", (30, 25, 20), (3, 3, 3), noise=3).observations
    theirs = tensorly.decomposition.tucker(array, (3, 3, 3), n_iter_max=500, tol=1e-13)
    ours = pt.decompose(array, 3).tensor
    assert relative_error(ours, array) < (1 + 1e-5) * relative_error(theirs.to_tensor(), array)
    assert relative_error(ours, array) < relative_error(hosvd(array, (3, 3, 3)), array)


def test_a_sampled_start_misses_neither_a_spike_nor_a_weak_component():
    truth = random_tucker((100, 100, 100), (3, 3, 3))
    array = expand((truth.core * np.logspace(0, -7, 3), *truth.factors))
    array[7, 50, 93] += 1
    assert relative_error(pt.decompose(array, 4, rng=0).tensor, array) < 1e-13


@given(st.integers(2, 4), st.floats(-11, -0.1), st.integers(0, 99))
def test_a_tolerance_is_met_without_much_waste(order, exponent, seed):
    rng, tolerance = np.random.default_rng(seed), 10**exponent
    grids = np.meshgrid(*(rng.random(size) for size in rng.integers(4, 14, order)), indexing="ij")
    array = 1 / (0.3 + sum(grids))
    tensor = pt.decompose(array, tolerance=tolerance).tensor
    assert relative_error(tensor, array) <= tolerance
    lower = [max(1, size - 1) for size in tensor.rank]
    assert max(tensor.rank) == 1 or relative_error(hosvd(array, lower), array) > tolerance


def test_a_ridge_shrinks_the_decomposition():
    case = plant("identity")
    tensor = pt.decompose(case.observations, case.truth.rank, ridge=1).tensor
    assert relative_error(tensor, case.observations / 2) < 1e-12


def test_weights_and_a_robust_loss_set_bad_entries_aside():
    case = plant("identity", (10, 9, 8), (2, 2, 2))
    bad = np.random.default_rng(0).random((10, 9, 8)) < 0.04
    array = case.observations + 5 * bad
    assert case.error(pt.decompose(array, 2, weights=~bad, rng=0).tensor) < 1e-10
    assert case.error(pt.decompose(array, 2, loss=pt.HuberLoss(1e-3), rng=0).tensor) < 1e-2


@pytest.mark.parametrize("other", [{"rank": 2}, {"ridge": 1.0}, {"loss": pt.HuberLoss(1)}], ids=str)
def test_a_tolerance_stands_alone(other):
    with pytest.raises(ValueError, match="cannot be combined"):
        pt.decompose(np.ones((3, 3, 3)), tolerance=0.1, **other)


def test_the_plot_shows_the_singular_values():
    pytest.importorskip("matplotlib")
    matrix = plant("identity", (9, 8), (3, 3)).observations
    drawn = pt.decompose(matrix, 3).plot().axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, np.linalg.svd(matrix, compute_uv=False)[:3])


def test_a_sampled_start_does_not_miss_a_faint_block():
    array = np.zeros((90, 90, 90))
    array[:80, :80, :80] = expand(random_tucker((80, 80, 80), (2, 2, 2)))
    array[80:, 80:, 80:] = 0.01 * np.linalg.norm(array) / 1000**0.5
    for seed in range(3):
        assert relative_error(pt.decompose(array, 3, rng=seed).tensor, array) < 1e-13


@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((100, 100), (60, 60)),
        ((1000, 10), (8, 8)),
        ((20,) * 3, (18,) * 3),
        ((90, 4, 4), (14, 4, 4)),
    ],
    ids=str,
)
def test_an_exact_rank_that_is_high_is_not_taken_for_noise(shape, rank):
    array = expand(random_tucker(shape, rank))
    fit = pt.decompose(array)
    assert fit.rank == rank and relative_error(fit.tensor, array) < 1e-13


@pytest.mark.parametrize(
    "change",
    [
        lambda x: np.pad(x, 2),
        lambda x: np.pad(x, 30),
        lambda x: np.concatenate([x, x]),
        lambda x: x - x.mean(0),
    ],
    ids=["padded", "mostly padding", "repeated", "centred"],
)
def test_noise_is_found_where_it_does_not_fill_every_dimension(change):
    case = plant("identity", (30, 25, 20), (4, 2, 3), noise=0.2)
    fit = pt.decompose(change(case.observations.reshape(case.truth.shape)))
    assert fit.rank == (4, 2, 3)
    assert relative_error(fit.tensor, change(expand(case.truth))) < 0.05


@pytest.mark.parametrize("shape", [(40, 30, 20), (200, 80)], ids=str)
@pytest.mark.parametrize("mean", [1, 30])
def test_counts_are_denoised(shape, mean):
    rng = np.random.default_rng(0)
    factors = [rng.exponential(size=(size, 3)) for size in shape]
    core = np.eye(3)[..., None] * np.eye(3) if len(shape) == 3 else np.eye(3)
    rates = mean / 3 * expand((core, *factors))
    counts = np.pad(rng.poisson(rates), 1)
    fit, known = pt.decompose(counts), pt.decompose(counts, 3)
    assert max(fit.rank) == 3 and fit.converged
    errors = [relative_error(each.tensor, np.pad(rates, 1)) for each in (fit, known)]
    assert errors[0] < errors[1]
    assert fit.error == pytest.approx(relative_error(fit.tensor, counts))


@pytest.mark.parametrize(("shape", "rank"), [((30, 25, 20), 3), ((300, 10, 6), 3), ((6,) * 4, 2)])
def test_a_noisy_slice_is_not_taken_for_signal(shape, rank):
    truth = expand(random_tucker(shape, (rank,) * len(shape)))
    spreads = 0.1 * truth.std() * np.geomspace(0.3, 10, shape[-1])
    array = truth + spreads * np.random.default_rng(1).standard_normal(shape)
    fit = pt.decompose(array)
    assert fit.rank == (rank,) * len(shape)
    assert relative_error(fit.tensor, truth) < relative_error(array, truth) / 4


def test_under_white_noise_the_automatic_rank_is_plain_least_squares():
    array = plant("identity", (30, 25, 20), (4, 2, 3), noise=0.5).observations
    assert pt.decompose(array).error == pytest.approx(pt.decompose(array, (4, 2, 3)).error, 1e-6)


def test_an_array_of_noise_alone_says_so():
    with pytest.warns(UserWarning, match="counts as noise"):
        assert pt.decompose(np.random.default_rng(0).standard_normal((20,) * 3)).rank == (1, 1, 1)


@pytest.mark.parametrize("size", [30, 90])
def test_the_rank_survives_single_precision_and_a_large_offset(size):
    array = expand(random_tucker((size,) * 3, (3, 4, 5)))
    assert pt.decompose(array.astype(np.float32)).rank == (3, 4, 5)
    offset = 1e7 * array.std()
    assert relative_error(expand(pt.decompose(array + offset).tensor) - offset, array) < 1e-7
