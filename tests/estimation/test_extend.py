"""New slices, against dense regressions and against the fit's own rows."""

import warnings

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from labelled import FULL, HOLED, HOLED_TABLE, TABLE
from planted import expand, falling_spectrum, random_tucker, relative_error, unfold
from scipy.special import expit, huber

import pymanopt_tucker as pt
from pymanopt_tucker._estimators.extension import regressions
from pymanopt_tucker._estimators.extension.row_priors import row_priors
from pymanopt_tucker._estimators.solvers.weight_decay import WeightDecay
from pymanopt_tucker._manifolds.tucker_frame import TuckerFrame

RNG = np.random.default_rng(0)
TRUTH = expand(random_tucker((24, 9, 6), (3, 2, 3)))
TRUTH /= TRUTH.std()
NOISY = TRUTH + 0.1 * RNG.standard_normal(TRUTH.shape)
SEEN = RNG.random(TRUTH.shape) < 0.7
HOLES = np.where(SEEN, 0, np.nan)


def slices_of(tensor):
    """The slice of mode 0 that each unit row forms."""
    return unfold(expand((tensor.core, np.eye(tensor.rank[0]), *tensor.factors[1:])), 0)


@given(st.integers(2, 4), st.integers(0, 99), st.floats(-80, 80))
def test_exact_slices_are_recovered_in_any_mode_and_units(order, seed, exponent):
    rng = np.random.default_rng(seed)
    truth = 10**exponent * expand(random_tucker(rng.integers(7, 10, order), (2,) * order, seed))
    mode = rng.integers(order)
    old, new = np.split(truth, [4], mode)
    fit = pt.decompose(old, 2)
    holed = np.where(np.arange(new.size).reshape(new.shape) % 11 == 0, np.nan, new)
    extended = fit.extend(holed, mode=mode - order)
    assert extended.converged and relative_error(extended.tensor, new) < 1e-8
    for at in {0, *range(1, order + 1)} - {mode + 1}:
        np.testing.assert_equal(extended.tensor[at], fit.tensor[at])


@pytest.mark.parametrize("ridge", [0, 0.3])
@pytest.mark.parametrize(
    ("loss", "value", "data"),
    [
        ("squared", lambda p, y: (p - y) ** 2 / 2, NOISY),
        (
            pt.HuberLoss(0.1),
            lambda p, y: huber(0.1, p - y),
            NOISY + 9 * (RNG.random(SEEN.shape) < 0.03),
        ),
        ("logistic", lambda p, y: np.logaddexp(0, p) - y * p, expit(NOISY / 2)),
        ("poisson", lambda p, y: np.exp(p) - y * p, RNG.poisson(np.exp(TRUTH / 2))),
        (
            lambda p, y: anp.sqrt(0.1 + (p - y) ** 2),
            lambda p, y: np.sqrt(0.1 + (p - y) ** 2),
            NOISY,
        ),
    ],
    ids=["squared", "huber", "logistic", "poisson", "callable"],
)
def test_each_slice_minimizes_the_fits_own_cost(loss, value, data, ridge):
    fit = pt.decompose(data[:20], (3, 2, 3), loss=loss, ridge=ridge)
    extended, basis = fit.extend(data[20:], observed=SEEN[20:]), slices_of(fit.tensor)
    assert extended.converged
    for row, values, seen in zip(extended.tensor.factors[0], data[20:], SEEN[20:]):

        def cost(u, values=values, seen=seen):
            predicted = u @ basis
            return (
                value(predicted, values.ravel()) @ seen.ravel() + ridge * predicted @ predicted / 2
            )

        np.testing.assert_allclose(row, scipy.optimize.minimize(cost, 0 * row).x, atol=1e-5)


def test_the_prior_of_weight_decay_is_its_row_matrix():
    tensor, decay = random_tucker((9, 8, 7), (3, 2, 4)), WeightDecay(0.01, 1e-3, 0.5, 4.0)
    local = decay.at(TuckerFrame(tensor))
    for _ in range(60):
        local = decay.at(local.frame, local)
    for mode, prior in enumerate(row_priors(local.frame.point, local)):
        triangle = local.frame.triangles[mode]
        expected = triangle.T @ local.row_matrix(mode, triangle) @ triangle
        assert relative_error(prior.root @ prior.root.T, expected) < 1e-8


@pytest.mark.parametrize("weight", [None, 1e4])
def test_under_weight_decay_a_fitted_slice_gets_its_own_row(weight):
    smooth = falling_spectrum(TRUTH.shape) + (NOISY - TRUTH)
    weights = weight and np.full(smooth.shape, weight)
    fit = pt.complete(smooth + HOLES, weights=weights, smooth=(), rng=0)
    assert fit.decay
    for mode in range(3):
        assert relative_error(fit.extend(smooth + HOLES, mode=mode).tensor, fit.tensor) < 0.02


def test_new_slices_are_fitted_in_the_units_of_the_old():
    factors, offsets = np.array([1, 1e3, 1, 1e-3, 1, 7]), np.array([0, 0, 1e3, 0, 0, -5])
    data = NOISY * factors + offsets + HOLES
    fit = pt.complete(data[:20], scale=2, rng=0)
    extended = fit.extend(data[20:])
    assert relative_error((expand(extended.tensor) - offsets) / factors, TRUTH[20:]) < 0.08
    np.testing.assert_equal(extended.tensor.core, fit.tensor.core)
    variable = fit.extend(1e5 + 30 * (NOISY + HOLES)[:20, :, :1], mode=2)
    new, old = (expand(variable.tensor) - 1e5) / 30, expand(fit.tensor)[..., :1]
    assert relative_error(new, TRUTH[:20, :, :1]) < 1.05 * relative_error(old, TRUTH[:20, :, :1])


@pytest.mark.parametrize("count", [0, 1, 4, 12])
@pytest.mark.parametrize("level", [0, 3])
def test_new_slices_of_counts_are_drawn_to_the_others(level, count):
    rng, signal = np.random.default_rng(count), expand(random_tucker((100, 9, 6), (2, 2, 2)))
    rates = np.exp(level + 0.4 * signal / signal.std())
    counts = rng.poisson(rates)
    fit = pt.complete(counts[:50], observed=rng.random((50, 9, 6)) < 0.8, loss="poisson", rng=0)
    seen = (rng.random((50, 54)).argsort(axis=1) < count).reshape(50, 9, 6)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Nothing is observed")
        found = np.exp(expand(fit.extend(counts[50:], observed=seen).tensor))
    mean = np.broadcast_to(counts[:50].mean(axis=0), found.shape)
    assert relative_error(found, rates[50:]) < 1.05 * relative_error(mean, rates[50:])


@pytest.mark.parametrize("offset", [30, 1e6])
def test_a_well_seen_slice_may_have_a_level_of_its_own(offset):
    fit = pt.complete((NOISY + HOLES)[:20] + offset, rng=0)
    new = fit.extend((NOISY + HOLES)[20:] + offset + 1)
    assert relative_error(expand(new.tensor) - offset - 1, TRUTH[20:]) < 0.1


def test_a_slice_with_no_observation_is_like_the_others():
    fit, new = pt.decompose(NOISY[:20] + 5, 4), NOISY[20:] + 5
    new[1] = np.nan
    with pytest.warns(UserWarning, match=r"1 of the 4 slices of mode 0 \(index 1\)"):
        assert relative_error(fit.extend(new).fill(new)[1], expand(fit.tensor).mean(0)) < 1e-12
    with pytest.warns(UserWarning, match="1 of the 1 slices"):
        assert np.isnan(fit.extend(new[1:2]).error)


@pytest.mark.parametrize("count", [1, 3, 4])
def test_with_no_penalty_a_few_observations_are_not_overfitted(count):
    rng = np.random.default_rng(count)
    seen = rng.permuted(np.tile(np.arange(54) < count, (24, 1)), axis=1).reshape(TRUTH.shape)
    noisy = pt.decompose(NOISY, (3, 2, 3)).extend(NOISY, observed=seen)
    assert relative_error(noisy.tensor, TRUTH) < (1 if count == 1 else 0.6)
    exact = pt.decompose(TRUTH, (3, 2, 3)).extend(TRUTH, observed=seen)
    assert exact.error < 1e-8 and abs(expand(exact.tensor)).max() < 2 * abs(TRUTH).max()


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_slice_whose_likelihood_has_no_maximum_stays_finite(loss):
    fit = pt.decompose(expit(NOISY / 3 - 1), 1, loss=loss, ridge=0)
    extended = fit.extend(np.zeros((1, 9, 6)))
    assert extended.converged and -10 < expand(extended.tensor).min() < expand(fit.tensor).min()


def test_an_overstated_rank_and_a_zero_tensor():
    new = TRUTH[20:] + HOLES[20:]
    assert relative_error(pt.decompose(TRUTH[:20], 5).extend(new).tensor, TRUTH[20:]) < 1e-10
    assert not expand(pt.decompose(0 * TRUTH).extend(new).tensor).any()


def test_an_extension_extends_again():
    fit = pt.decompose(TRUTH[:20, :6], (3, 2, 3))
    wider = fit.extend(TRUTH[20:21, :6]).extend(TRUTH[20:21, 6:], mode=1)
    assert relative_error(wider.tensor, TRUTH[20:21, 6:]) < 1e-10
    assert (
        relative_error(fit.extend(TRUTH[:1, :6]).extend(TRUTH[20:, :6]).tensor, TRUTH[20:, :6])
        < 1e-10
    )


def test_a_huge_slice_is_never_formed():
    truth, rng = random_tucker((5, 10**5, 10**5), (2, 2, 2)), np.random.default_rng(0)
    indices = rng.integers(truth.shape, size=(100, 3))
    values = truth.entries(indices)
    with pytest.warns(UserWarning):
        fit = pt.fit(pt.EntryDesign(indices, truth.shape), values, 2, ridge=0, initial=truth)
    extended = fit.extend(scipy.sparse.coo_array((2 * values, indices.T), shape=truth.shape))
    assert extended.tensor.distance((2 * truth.core, *truth.factors)) < 1e-8 * truth.norm()


def test_labels_are_matched_and_the_new_ones_kept():
    fit = pt.decompose(FULL[:, :4], 2)
    new = HOLED[::-1, 4:, 1:].transpose("day", "depth", "site")
    extended = fit.extend(new, mode="day")
    np.testing.assert_equal(extended.labels["day"], FULL["day"].values[4:])
    assert relative_error(extended.tensor, FULL.values[:, 4:]) < 1e-9
    xr.testing.assert_allclose(extended.fill(HOLED[:, 5:], keep_labels=True), FULL[:, 5:])
    from_table = fit.extend(HOLED_TABLE.assign(note=0), mode="day")
    np.testing.assert_allclose(from_table.predict(TABLE), TABLE["level"])
    assert list(fit.extend(FULL.values[:2, :4]).labels["site"]) == [0, 1]
    with pytest.raises(ValueError, match="'day' has no label 2024-03-02"):
        fit.extend(HOLED)


def test_mistakes_and_a_slice_that_does_not_settle_are_named(monkeypatch):
    fit = pt.decompose(expit(NOISY), 2, loss="logistic", ridge=0.1)
    for data, options, message in [
        (SEEN[0], {}, r"shape \(9, 6\), but the fit has \(24, 9, 6\)"),
        (SEEN[:, :4], {}, "differ only in mode 0"),
        (SEEN, {"mode": 3}, "mode 3, but the data has 3 modes"),
        (SEEN, {"mode": "day"}, "have no names"),
        (NOISY, {}, "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.extend(data, **options)
    monkeypatch.setattr(regressions, "_MOST_STEPS", 1)
    with pytest.warns(UserWarning, match="24 of the new slices had not settled"):
        assert not fit.extend(SEEN).converged
