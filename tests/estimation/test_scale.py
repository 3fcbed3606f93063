"""Variables in different units, and data with a large mean."""

import numpy as np
import pytest
from planted import expand, random_tucker, relative_error

import pymanopt_tucker as pt

SHAPE = (60, 50, 6)  # large enough for a single fold
TRUTH = expand(random_tucker(SHAPE, (3, 3, 3), 1))
TRUTH /= TRUTH.std()
NOISY = TRUTH + 0.1 * np.random.default_rng(0).standard_normal(SHAPE)
SEEN = np.random.default_rng(1).random(SHAPE) < 0.6
FACTORS, OFFSETS = np.array([1, 1e3, 1, 1e-3, 1, 7]), np.array([0, 0, 1e3, 0, 0, -5])


def estimate(factors=1, offsets=0, rank="auto", **options):
    fit = pt.complete(NOISY * factors + offsets, rank, observed=SEEN, rng=0, **options)
    return fit, (expand(fit.tensor) - offsets) / factors


def test_with_a_scaled_mode_its_units_do_not_matter():
    _, plain = estimate(scale=2)
    assert relative_error(estimate(FACTORS, OFFSETS, scale=-1)[1], plain) < 1e-4


@pytest.mark.parametrize("rank", ["auto", 4])
@pytest.mark.parametrize(("factors", "offsets"), [(FACTORS, 0), (FACTORS, OFFSETS)])
def test_mixed_units_are_found_and_named(rank, factors, offsets):
    fit, found = estimate(factors, offsets, rank)
    assert "standardized    mode 2" in str(fit) and rank in ("auto", *fit.rank)
    assert relative_error(found, TRUTH) < 0.04
    mixed = NOISY * factors + offsets
    error = relative_error(expand(fit.tensor)[~SEEN], mixed[~SEEN])
    assert 0.7 < fit.held_out_error / error < 1.4


def test_without_it_the_small_variables_are_lost():
    assert relative_error(estimate(FACTORS, OFFSETS, scale=())[1], TRUTH) > 0.08


def test_a_faint_slice_of_one_variable_is_not_blown_up():
    truth = TRUTH * [1, 1, 1e-3, 1, 1, 1]
    fit = pt.complete(truth + (NOISY - TRUTH) / 10, observed=SEEN, rng=0)
    assert "standardized" not in str(fit) and fit.rank == (3, 3, 3)


@pytest.mark.parametrize("rank", ["auto", 3])
@pytest.mark.parametrize("scale", [2, (0, 2)], ids=str)
def test_noiseless_data_keeps_its_rank_and_its_digits(scale, rank):
    fit = pt.complete(TRUTH * FACTORS, rank, observed=SEEN, scale=scale, rng=0)
    assert fit.rank == (3, 3, 3) and relative_error(expand(fit.tensor) / FACTORS, TRUTH) < 1e-7


def test_a_constant_variable_stays_constant():
    data = np.concatenate([NOISY, np.full((60, 50, 1), 0.3)], axis=2)
    fit = pt.complete(data, observed=SEEN[..., [0, 1, 2, 3, 4, 5, 0]], scale=2, rng=0)
    np.testing.assert_allclose(expand(fit.tensor)[..., -1], 0.3)


def test_a_given_ridge_turns_the_search_off():
    assert "standardized" not in str(estimate(FACTORS, rank=2, ridge=0.1)[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": 3}, "mode 3, but the data has 3 modes"),
        ({"scale": "yes"}, "scale must be"),
        ({"scale": True}, "scale must hold integers"),
        ({"scale": 0, "loss": "poisson"}, "a likelihood has no units"),
    ],
)
def test_a_bad_scale_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pt.complete(abs(NOISY), observed=SEEN, **options)


def test_a_large_mean_costs_little():
    assert relative_error(estimate(offsets=1000)[1], TRUTH) < 0.03


def test_a_very_sparse_positive_array_is_recovered():
    rng, shape = np.random.default_rng(0), (600, 600, 400)
    truth = pt.TuckerTensor(np.ones((1, 1, 1)), *(rng.random((size, 1)) for size in shape))
    indices = rng.integers(shape, size=(12_000, 3))
    fit = pt.fit(pt.EntryDesign(indices, shape), truth.entries(indices), 1, rng=0)
    assert fit.tensor.distance(truth) < 1e-8 * truth.norm()
