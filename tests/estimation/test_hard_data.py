"""Data that misleads a plain fit: outliers, offsets, parts with no link, ratings and counts."""

import re

import numpy as np
import pandas as pd
import pytest
from planted import expand, falling_spectrum, plant, random_tucker, relative_error
from sklearn.linear_model import Ridge

import pymanopt_tucker as pt
from pymanopt_tucker.sklearn import TuckerRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SHAPE = (26, 24, 22)
TRUTH = expand(random_tucker(SHAPE, (3, 2, 3), 7))
TRUTH /= TRUTH.std()
NOISY = TRUTH + 0.1 * np.random.default_rng(0).standard_normal(SHAPE)
SEEN = np.random.default_rng(1).random(SHAPE) < 0.4
HOLED = np.where(SEEN, NOISY, np.nan)


def with_codes(array, code, count=4):
    spoiled, known = array.copy(), np.flatnonzero(~np.isnan(array))
    spoiled.flat[np.random.default_rng(2).choice(known, count, replace=False)] = code
    return spoiled


@pytest.fixture(scope="module")
def clean_error():
    return relative_error(pt.complete(HOLED, rng=0).tensor, TRUTH)


@pytest.mark.parametrize("code", [-9999, 1e20])
@pytest.mark.parametrize("loss", ["huber", pt.HuberLoss(0.2)], ids=["found", "given"])
def test_codes_for_missing_values_do_not_reach_a_huber_fit(loss, code, clean_error):
    fit = pt.complete(with_codes(HOLED, code), loss=loss, rng=0)
    assert fit.converged and relative_error(fit.tensor, TRUTH) < 1.25 * clean_error


@pytest.mark.parametrize("options", [{}, {"rank": 3, "ridge": 0.1}], ids=["tuned", "given"])
@pytest.mark.parametrize("code", [-999, 32767])
def test_under_the_squared_loss_they_are_named_with_the_remedy(code, options):
    with pytest.warns(UserWarning) as caught:
        pt.complete(with_codes(HOLED[:12, :12], code), rng=0, **options)
    (message,) = [str(each.message) for each in caught if "outliers" in str(each.message)]
    assert f"({code}) make up 4 of" in message and 'loss="huber"' in message


def test_a_sensor_that_is_stuck_at_a_code_is_named_although_the_fit_predicts_it():
    stuck = HOLED[:12, :12].copy()
    stuck[3, 2] = -999
    with pytest.warns(UserWarning, match=r"outliers \(-999\) make up 22 of"):
        pt.complete(stuck, rng=0)


def test_outliers_on_one_side_do_not_raise_the_rank():
    rng = np.random.default_rng(0)
    indices = rng.integers(SHAPE, size=(30_000, 3))
    values = TRUTH[tuple(indices.T)] + 0.1 * rng.standard_normal(30_000)
    values[rng.random(30_000) < 0.15] += 30
    fit = pt.fit(pt.EntryDesign(indices, SHAPE), values, loss=pt.HuberLoss(0.15), rng=0)
    assert fit.rank == (3, 2, 3)


@pytest.mark.parametrize("seed", range(2))
def test_a_refit_ends_before_it_fits_the_outliers(seed):
    truth, rng = falling_spectrum(SHAPE), np.random.default_rng(seed)
    seen, is_spoiled = rng.random(SHAPE) < 0.6, rng.random(SHAPE) < 0.05
    fit = pt.complete(truth + 20 * is_spoiled, observed=seen, loss=pt.HuberLoss(0.3), rng=0)
    assert relative_error(fit.tensor, truth) < 0.25  # with the outliers fitted, it is about 3


def test_slices_that_are_half_zeros_are_not_variables_to_a_robust_loss():
    is_faint = np.random.default_rng(0).random(SHAPE) < 0.6
    is_faint[1::2] = False
    data = np.where(is_faint, NOISY / 1000, NOISY)
    with pytest.warns(UserWarning):  # it has no time, and little structure
        assert "standardized" not in str(pt.complete(data, observed=SEEN, loss="huber", max_time=0))


def test_heavy_tails_are_not_called_outliers():
    pt.complete(np.exp(HOLED / 2), rng=0)
    pt.complete(HOLED + 0.1 * np.random.default_rng(0).standard_t(3, SHAPE), rng=0)


def test_the_huber_loss_costs_little_on_clean_data_in_any_units(clean_error):
    for unit in (1e-12, 1e12):
        fit = pt.complete(unit * HOLED, loss="huber", rng=0)
        assert relative_error(fit.tensor, unit * TRUTH) < 1.15 * clean_error


def test_a_decomposition_finds_the_huber_threshold():
    spikes = 20 * (np.random.default_rng(3).random(SHAPE) < 0.05)
    clean, robust = pt.decompose(NOISY), pt.decompose(NOISY + spikes, loss="huber", rng=0)
    assert relative_error(robust.tensor, TRUTH) < 2 * relative_error(clean.tensor, TRUTH)


@pytest.mark.parametrize(
    ("count", "options"), [(10_000, {}), (400, {"rank": 2, "ridge": 0})], ids=["tuned", "given"]
)
def test_a_regression_finds_the_huber_threshold(count, options):
    case = plant("dense", (5, 4), (2, 2), count=count, noise=0.05)
    spoiled = np.where(np.arange(count) % 12, case.observations, 500)
    limit = 2 * case.error(pt.fit(case.design, case.observations, 2, ridge=0).tensor)
    fit = pt.fit(case.design, spoiled, loss="huber", rng=0, **options)
    model = TuckerRegressor(loss="huber", random_state=0, **options).fit(case.data, spoiled + 40)
    assert case.error(fit.tensor) < limit and case.error(model.coef_) < limit
    assert model.intercept_ == pytest.approx(40, abs=0.05)


@pytest.mark.parametrize("offset", [30, -1e4, 1e9])
def test_an_offset_costs_next_to_nothing(offset, clean_error):
    fit = pt.complete(HOLED + offset, rng=0)
    assert fit.converged and relative_error(expand(fit.tensor) - offset, TRUTH) < 1.1 * clean_error


def test_an_offset_does_not_change_a_fit_under_weight_decay():
    data = np.where(SEEN, falling_spectrum(SHAPE) + NOISY - TRUTH, np.nan)
    plain, moved = (pt.complete(data + offset, rng=0) for offset in (0, 1e9))
    assert plain.decay and relative_error(expand(moved.tensor) - 1e9, expand(plain.tensor)) < 0.01


def two_batches():
    """Whether an entry is in one of two batches, each with subjects and assays of its own."""
    subjects, assays, _ = np.indices(SHAPE)
    return (subjects < 13) == (assays < 12)


def test_batches_with_no_link_are_named_and_their_error_is_not_flattered():
    seen = two_batches()
    with pytest.warns(UserWarning, match="not connected.* 2 large parts.*mode 0 or of mode 1"):
        fit = pt.complete(NOISY, observed=seen, rng=0)
    error = relative_error(expand(fit.tensor)[~seen], NOISY[~seen])
    assert fit.held_out_error > max(0.7 * error, 1)


def test_a_batch_with_few_of_the_observations_counts_by_its_slices():
    subjects, assays, _ = np.indices(SHAPE)
    with pytest.warns(UserWarning, match="not connected"):
        fit = pt.complete(NOISY, observed=(subjects < 3) == (assays < 3), rng=0)
    assert fit.held_out_error > 1


def test_with_one_observation_in_each_slice_the_fit_is_still_validated():
    rng = np.random.default_rng(0)
    films, tastes = rng.integers(30, size=600), 0.5 * rng.standard_normal(30)
    ratings = np.full((600, 30), np.nan)
    ratings[np.arange(600), films] = 3 + tastes[films] + 0.5 * rng.standard_normal(600)
    fit = pt.complete(ratings, rng=0)
    assert relative_error(fit.tensor, np.broadcast_to(3 + tastes, ratings.shape)) < 0.1
    assert 0.1 < fit.held_out_error < 0.25


def test_a_few_shared_subjects_link_them():
    seen = two_batches()
    seen[:5] = True
    fit = pt.complete(NOISY, observed=seen, rng=0)
    assert relative_error(expand(fit.tensor)[~seen], TRUTH[~seen]) < 0.1


def test_ratings_are_predicted_as_well_as_by_shrunken_means():
    rng, (users, films) = np.random.default_rng(0), (300, 200)
    truth = 3.4 + np.add.outer(rng.normal(0, 0.4, users), rng.normal(0, 0.5, films))
    ratings = np.round(truth + rng.normal(0, 0.8, truth.shape))
    seen = rng.random(truth.shape) < 0.03 + 0.2 * np.outer(
        rng.random(users), rng.random(films) ** 3
    )
    rows, columns = np.nonzero(seen)
    indicators = np.hstack([np.eye(users)[rows], np.eye(films)[columns]])
    means = Ridge(alpha=3.5).fit(indicators, ratings[seen])  # the noise's variance over an effect's
    rival = means.intercept_ + np.add.outer(means.coef_[:users], means.coef_[users:])
    fit = pt.complete(ratings, observed=seen, rng=0)
    assert "centred         mode 0, mode 1" in str(fit)
    assert relative_error(fit.tensor, truth) < 1.05 * relative_error(rival, truth)


@pytest.mark.parametrize("seed", range(3))
def test_overdispersed_counts_are_fitted_about_as_well_as_at_their_true_rank(seed):
    rng = np.random.default_rng(seed)
    factors = (rng.uniform(-1, 1, (size, 2)) for size in SHAPE)
    logs = 1.5 + expand((2 * np.eye(2)[:, :, None] * np.eye(2), *factors))
    counts, seen = rng.poisson(rng.gamma(3, np.exp(logs) / 3)), rng.random(SHAPE) < 0.75
    fit = pt.complete(counts, observed=seen, loss="poisson", rng=0)
    told = pt.complete(counts, 3, observed=seen, loss="poisson", ridge=0, rng=0)
    assert fit.converged
    assert relative_error(fit.tensor, logs) < 1.2 * relative_error(told.tensor, logs)


@pytest.mark.parametrize("seed", range(3))
def test_counts_whose_rates_span_orders_of_magnitude_are_fitted_as_at_their_true_rank(seed):
    logs, rng = expand(random_tucker((25, 20, 15), (2, 2, 2), seed)), np.random.default_rng(seed)
    logs = 3 + 0.8 * logs / logs.std()
    counts, seen = rng.poisson(np.exp(logs)), rng.random(logs.shape) < 0.4
    fit = pt.complete(counts, observed=seen, loss="poisson", rng=0)
    told = pt.complete(counts, 3, observed=seen, loss="poisson", ridge=0, rng=0)
    assert counts[seen].max() > 50 * np.median(counts)
    assert relative_error(fit.tensor, logs) < 1.2 * relative_error(told.tensor, logs)


def test_a_matrix_of_high_rank_is_recovered_from_under_two_entries_for_each_unknown():
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((90, 15)) / np.arange(1, 16) @ rng.standard_normal((15, 60))
    fit = pt.complete(truth, observed=rng.random(truth.shape) < 0.72, rng=0)
    assert fit.rank == (15, 15) and relative_error(fit.tensor, truth) < 1e-10


def test_a_given_threshold_in_large_units_stays_in_those_units():
    levels = np.where(np.arange(SHAPE[2]) % 2, 0, 20)  # they look like variables
    data = with_codes(1000 * (HOLED + levels), 1e5, count=200)
    fit = pt.complete(data, loss=pt.HuberLoss(150), rng=0)
    assert relative_error(expand(fit.tensor) / 1000 - levels, TRUTH) < 0.1


def test_more_samples_give_a_smaller_error():
    rng, truth = np.random.default_rng(0), falling_spectrum((20, 8))
    X = rng.standard_normal((3000, 20, 8))
    y = np.tensordot(X, truth, 2) + 5 * rng.standard_normal(3000)
    few, many = (pt.fit(pt.DenseDesign(X[:count]), y[:count], rng=0) for count in (300, 3000))
    assert relative_error(many.tensor, truth) < 0.5 * relative_error(few.tensor, truth)


def reported_over_true_errors(seed):
    rng, noises = np.random.default_rng(seed), {"flow": 0.05, "salt": 0.2, "load": 0.6}
    signals = TRUTH[..., :3] / TRUTH[..., :3].std((0, 1))
    values = (signals + rng.normal(0, [*noises.values()], signals.shape)) * [1e4, 1, 1e-3]
    index = pd.MultiIndex.from_product(map(range, SHAPE[:2]), names=["well", "visit"])
    table = pd.DataFrame(values.reshape(-1, 3), index, list(noises)).reset_index()
    known = table.sample(frac=0.7, random_state=seed)
    unknown = table.drop(known.index)
    fit = pt.complete(known, modes=["well", "visit"], values=list(noises), rng=0)
    reported = [float(re.search(rf"{name}: (\S+)", str(fit))[1]) for name in noises]
    true = map(relative_error, fit.predict(unknown).T, unknown[list(noises)].values.T)
    return np.divide(reported, list(true))


def test_the_summary_gives_the_held_out_error_of_each_variable():
    ratios = np.mean([reported_over_true_errors(seed) for seed in range(5)], axis=0)
    np.testing.assert_allclose(ratios, 1, rtol=0.2)


def test_only_a_given_rank_is_blamed_for_having_too_many_unknowns():
    data = np.where(np.random.default_rng(0).random((12, 10, 8)) < 0.3, 1, np.nan)
    data *= falling_spectrum(data.shape)
    fit = pt.complete(data, rng=0)
    unknowns = int(re.search(r"([\d,]+) parameters", str(fit))[1].replace(",", ""))
    assert unknowns > np.isfinite(data).sum()
    with pytest.warns(UserWarning, match="unknowns"):
        pt.complete(data, fit.rank, ridge=0.1, rng=0)
