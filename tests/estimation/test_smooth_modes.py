"""Modes whose neighbouring slices are alike, against interpolation and against fits with no order.

New labels, and the files that keep their grid, are in `interface/test_new_labels.py`.
"""

import numpy as np
import pandas as pd
import pytest
from planted import falling_spectrum, relative_error
from scipy.ndimage import gaussian_filter
from scipy.special import expit, logit, softmax
from sklearn.linear_model import LogisticRegression, RidgeCV

import pymanopt_tucker as pt
from pymanopt_tucker.sklearn import TuckerClassifier, TuckerRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def field(shape, widths, seed=0):
    """White noise of variance 1, blurred over so many slices in each mode. It has full rank."""
    blurred = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), widths)
    return blurred / blurred.std()


def interpolated(holed, index=None):
    table = pd.DataFrame(holed, index)
    return table.interpolate("index", limit_direction="both").to_numpy()


def error_at(holes, estimate, truth):
    return relative_error(estimate[holes], truth[holes])


TRUTH = field((240, 12), (5, 0))
NOISY = TRUTH + 0.1 * np.random.default_rng(1).standard_normal(TRUTH.shape)
HOLES = np.random.default_rng(2).random(TRUTH.shape) < 0.4
HOLED = np.where(HOLES, np.nan, NOISY)
BY_INTERPOLATION = error_at(HOLES, interpolated(HOLED), TRUTH)


@pytest.fixture(scope="module")
def found():
    return pt.complete(HOLED, rng=0)


def test_time_is_found_and_named_and_beats_interpolation(found):
    assert found.smooth == (0,) and found.converged and "smooth          mode 0" in str(found)
    assert error_at(HOLES, found.fill(HOLED), TRUTH) < 0.8 * BY_INTERPOLATION
    assert found.held_out_error == pytest.approx(error_at(HOLES, found.fill(HOLED), NOISY), rel=0.2)


@pytest.mark.parametrize("smooth", [1, -1, [1], "auto"], ids=str)
def test_it_may_be_given_and_be_any_mode(smooth):
    fit = pt.complete(HOLED.T, smooth=smooth, rng=0)
    assert fit.smooth == (1,)
    assert error_at(HOLES, fit.fill(HOLED.T).T, TRUTH) < 0.8 * BY_INTERPOLATION


@pytest.mark.parametrize("options", [{"smooth": ()}, {"ridge": 1.0, "rank": 3}], ids=str)
def test_it_may_be_turned_off(options):
    fit = pt.complete(HOLED, rng=0, **options)
    assert fit.smooth == () and "smooth" not in str(fit)
    assert error_at(HOLES, fit.fill(HOLED), TRUTH) > 3 * BY_INTERPOLATION


def test_both_modes_of_a_picture_are_found():
    picture = field((48, 40, 3), (3, 3, 0))
    holes = np.broadcast_to(np.random.default_rng(0).random((48, 40, 1)) < 0.6, picture.shape)
    holed = np.where(holes, np.nan, picture)
    fit, along_one_mode = pt.complete(holed, rng=0), interpolated(holed.reshape(48, -1))
    assert fit.smooth == (0, 1)
    rival = error_at(holes, along_one_mode.reshape(holed.shape), picture)
    assert error_at(holes, fit.fill(holed), picture) < 0.3 * rival


def test_data_with_no_order_comes_out_as_without_the_search():
    truth = falling_spectrum((30, 20, 10))
    holed = np.where(np.random.default_rng(0).random(truth.shape) < 0.5, truth, np.nan)
    searched, plain = (pt.complete(holed, smooth=smooth, rng=0) for smooth in ("auto", ()))
    assert searched.smooth == ()
    np.testing.assert_equal((searched.tensor, searched.path), (plain.tensor, plain.path))


def test_smooth_data_of_exact_rank_keeps_every_digit():
    truth = TRUTH[:, :2] @ np.random.default_rng(0).standard_normal((2, 30))
    fit = pt.complete(truth, observed=np.random.default_rng(1).random(truth.shape) < 0.6, rng=0)
    assert (fit.smooth, fit.rank) == ((), (2, 2)) and relative_error(fit.tensor, truth) < 1e-10


@pytest.mark.filterwarnings("ignore:divide by zero encountered in log")
@pytest.mark.parametrize("name", ["logistic", "poisson", "huber", "callable"])
def test_it_holds_under_every_loss(name):
    rng = np.random.default_rng(3)
    spoiled = NOISY + 25 * (rng.random(TRUTH.shape) < 0.04)
    loss, data, truth = {
        "logistic": ("logistic", rng.random(TRUTH.shape) < expit(2 * TRUTH), 2 * TRUTH),
        "poisson": ("poisson", rng.poisson(np.exp(1 + TRUTH)), 1 + TRUTH),
        "huber": (pt.HuberLoss(0.15), spoiled, TRUTH),
        "callable": (lambda p, y: (0.02 + (p - y) ** 2) ** 0.5, spoiled, TRUTH),
    }[name]
    fit = pt.complete(data, observed=~HOLES, loss=loss, rng=0)
    assert fit.smooth == (0,) and fit.converged

    # The rival is a moving average of the known values, of the width that suits the truth best.
    link = {"logistic": logit, "poisson": np.log}.get(name, np.asarray)
    known = ~HOLES & (data < 15 if data is spoiled else True)  # it is told the outliers
    rivals = [
        link(gaussian_filter(1.0 * data * known, widths) / gaussian_filter(1.0 * known, widths))
        for widths in [(4, 0), (6, 0), (8, 0)]
    ]
    assert relative_error(fit.tensor, truth) < 1.1 * min(
        relative_error(rival.clip(-6, 6), truth) for rival in rivals
    )


def test_weights_tell_it_which_readings_to_trust():
    rng = np.random.default_rng(3)
    spreads = np.where(rng.random(TRUTH.shape) < 0.5, 0.1, 1.0)
    holed = np.where(HOLES, np.nan, TRUTH + rng.normal(0, spreads))
    weighted, plain = (pt.complete(holed, weights=w, rng=0) for w in (spreads**-2, None))
    assert weighted.smooth == (0,)
    assert relative_error(weighted.tensor, TRUTH) < 0.6 * relative_error(plain.tensor, TRUTH)


@pytest.mark.parametrize("smooth", ["auto", 0])
def test_a_given_rank_is_kept_and_gains_from_the_order(smooth):
    rng = np.random.default_rng(0)
    truth = TRUTH[:, :3] @ np.linalg.qr(rng.standard_normal((12, 3)))[0].T
    holed = np.where(HOLES, np.nan, truth + 0.2 * rng.standard_normal(truth.shape))
    fit, plain = (pt.complete(holed, 3, smooth=each, rng=0) for each in (smooth, ()))
    assert (fit.rank, fit.smooth) == ((3, 3), (0,))
    assert relative_error(fit.tensor, truth) < 0.6 * relative_error(plain.tensor, truth)


def test_variables_in_their_own_units_are_smooth_in_time():
    units, origins = 10.0 ** np.tile([0, 3, -3], 4), 1e3 * (np.arange(12) == 6)
    fit = pt.complete(HOLED * units + origins, rng=0)
    assert fit.smooth == (0,) and "standardized    mode 1" in str(fit)
    estimate = (fit.fill(HOLED * units + origins) - origins) / units
    assert error_at(HOLES, estimate, TRUTH) < 0.8 * BY_INTERPOLATION


@pytest.mark.parametrize(
    ("empty", "limit"),
    [
        (np.arange(5, 240, 7), 1),
        (np.r_[40:46, 100:106, 170:176], 1),
        (np.r_[:6, 232:240], 1.1),  # to hold the last value is hard to beat, on 14 slices
    ],
    ids=["single", "runs", "the ends"],
)
def test_empty_slices_are_interpolated_and_the_held_out_error_speaks_for_them(empty, limit):
    holed = NOISY.copy()
    holed[empty] = np.nan
    fit, holes = pt.complete(holed, rng=0), np.isnan(holed)
    error = error_at(holes, fit.fill(holed), NOISY)
    assert fit.smooth == (0,) and error < limit * error_at(holes, interpolated(holed), NOISY)
    assert 0.7 < fit.held_out_error / error < 1.6


@pytest.mark.parametrize(
    "as_labels",
    [lambda days: pd.Timestamp("2031-01-01") + pd.to_timedelta(days, "D"), lambda days: days / 8],
    ids=["dates", "numbers"],
)
def test_uneven_visits_count_by_their_distance_in_any_order(as_labels):
    days = np.random.default_rng(0).permutation(240)[:90]
    holed, holes, truth = HOLED[days], HOLES[days], TRUTH[days]
    table = pd.DataFrame(holed, as_labels(days)).add_prefix("probe ")
    fit, in_order = pt.complete(table, rng=0), np.argsort(days)
    by_position = pt.complete(holed[in_order], rng=0).fill(holed[in_order])
    assert fit.smooth == (0,) and fit.tensor.shape == (90, 12)
    error = error_at(holes, fit.fill(table), truth)
    assert error < 0.8 * error_at(holes[in_order], by_position, truth[in_order])
    assert error < error_at(
        holes[in_order], interpolated(holed[in_order], days[in_order]), truth[in_order]
    )


def test_text_has_no_order():
    table = pd.DataFrame(HOLED[:60], [f"row {k:02}" for k in range(60)]).add_prefix("probe ")
    with pytest.raises(ValueError, match="order"):
        pt.complete(table, smooth=0)


def test_an_array_that_is_too_sparse_goes_without_or_says_why():
    shape, rng = (3000, 200, 100), np.random.default_rng(0)
    factors = (2 + np.sin(np.arange(size) / 20)[:, None] for size in shape)
    truth = pt.TuckerTensor(np.ones((1, 1, 1)), *factors)
    indices = rng.integers(shape, size=(40_000, 3))
    design, values = pt.EntryDesign(indices, shape), truth.entries(indices)
    fit = pt.fit(design, values, 1, rng=0)
    assert fit.smooth == () and fit.tensor.distance(truth) < 1e-8 * truth.norm()
    with pytest.raises(ValueError, match="too sparse"):
        pt.fit(design, values, smooth=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smooth": 0, "ridge": 1.0}, "a number for ridge"),
        ({"smooth": 0, "scale": 0}, "both scaled and smooth"),
        ({"smooth": 2}, "mode 2, but the data has 2 modes"),
        ({"smooth": "yes"}, "smooth must be"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pt.complete(HOLED, **options)


def test_a_saved_fit_is_still_smooth_and_extends_to_new_series(found, tmp_path):
    found.save(tmp_path / "fit")
    loaded = pt.load(tmp_path / "fit")
    assert (loaded.smooth, str(loaded)) == ((0,), str(found))
    np.testing.assert_equal(loaded.fill(HOLED), found.fill(HOLED))
    mixed = np.random.default_rng(0).dirichlet(np.ones(12), 2).T
    new = np.where(HOLES[:, :2], np.nan, NOISY @ mixed)
    extended = loaded.extend(new, mode=1)
    assert extended.smooth == (0,) and relative_error(extended.tensor, TRUTH @ mixed) < 0.1


def test_a_warm_start_stays_smooth_and_learns_from_new_readings(found):
    more = np.where(np.random.default_rng(5).random(TRUTH.shape) < 0.4, NOISY, HOLED)
    warm = pt.complete(more, initial=found, rng=0)
    assert warm.smooth == (0,) and warm.held_out_error is None
    assert relative_error(warm.tensor, TRUTH) < 0.95 * relative_error(found.tensor, TRUTH)
    assert pt.complete(more, initial=found, smooth=(), rng=0).smooth == ()


COEFFICIENTS = np.array([field((30, 5), (3, 0), seed) for seed in range(3)]) / 150**0.5
SAMPLES = np.random.default_rng(4).standard_normal((3000, 30, 5))
SCORES = np.tensordot(SAMPLES, COEFFICIENTS, ([1, 2], [1, 2]))


def test_smooth_coefficients_of_a_regression_are_found():
    X, y = SAMPLES[:200], SCORES[:200, 0] + np.random.default_rng(0).normal(0, 0.5, 200)
    model, plain = (TuckerRegressor(smooth=s, random_state=0).fit(X, y) for s in ("auto", ()))
    fit = pt.fit(pt.DenseDesign(X), y, smooth=0, rng=0)
    assert (model.smooth_, plain.smooth_, fit.smooth) == ((0,), (), (0,))
    ridge = RidgeCV(np.logspace(-2, 4, 30)).fit(X.reshape(200, -1), y)
    ridge_error = relative_error(ridge.coef_, COEFFICIENTS[0].ravel())
    limit = 0.742 * ridge_error
    assert relative_error(model.coef_, COEFFICIENTS[0]) < limit
    assert relative_error(fit.tensor, COEFFICIENTS[0]) < limit


def test_with_array_responses_the_modes_are_those_of_the_coefficients():
    X, Y = SAMPLES[:200], SCORES[:200] + np.random.default_rng(0).normal(0, 0.5, (200, 3))
    model = TuckerRegressor(smooth=1, random_state=0).fit(X, Y)
    assert model.smooth_ == (1,) and relative_error(model.coef_, COEFFICIENTS) < 0.35


def test_flat_features_are_smooth_only_if_that_is_asked():
    X = SAMPLES[:60, :, 0]
    y = X @ COEFFICIENTS[0, :, 0] + np.random.default_rng(0).normal(0, 0.2, 60)
    asked, plain = (TuckerRegressor(smooth=s, random_state=0).fit(X, y) for s in (0, "auto"))
    assert (asked.smooth_, plain.smooth_) == ((0,), ())
    errors = [relative_error(model.coef_, COEFFICIENTS[0, :, 0]) for model in (asked, plain)]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize(
    ("classes", "rank", "smooth"), [(2, "auto", "auto"), (3, "auto", "auto"), (3, 4, 0)]
)
def test_smooth_coefficients_of_a_classifier_are_found(classes, rank, smooth):
    odds = 2 * SCORES[:, :classes]
    y = (odds + np.random.default_rng(0).gumbel(size=odds.shape)).argmax(axis=1)
    model = TuckerClassifier(rank, smooth=smooth, random_state=0).fit(SAMPLES[:400], y[:400])
    rows, truth = SAMPLES.reshape(3000, -1), softmax(odds[400:], axis=1)
    peers = [LogisticRegression(C=c).fit(rows[:400], y[:400]) for c in (0.02, 0.05, 0.1, 0.3)]
    best = min(relative_error(peer.predict_proba(rows[400:]), truth) for peer in peers)
    assert model.smooth_ == (0,) and model.converged_
    assert relative_error(model.predict_proba(SAMPLES[400:]), truth) < 0.75 * best
    assert rank == "auto" or model.rank_ == [(4, 4)] * 3


@pytest.mark.parametrize("smooth", ["auto", "minute"])
def test_sensors_that_each_log_at_their_own_times_beat_interpolation(smooth):
    rng, truth = np.random.default_rng(1), field((1500, 2), (60, 0)) @ field((2, 4), 0, seed=1)
    minutes, sensors = np.sort(rng.choice(1500, 500, replace=False)), rng.integers(4, size=500)
    holed = np.full((500, 4), np.nan)
    holed[np.arange(500), sensors] = truth[minutes, sensors] + 0.05 * rng.standard_normal(500)
    table = pd.DataFrame(holed, pd.Index(minutes, name="minute"), list("abcd"))
    fit, holes = pt.complete(table, smooth=smooth, rng=0), np.isnan(holed)
    error = relative_error(np.asarray(fit.fill(table))[holes], truth[minutes][holes])
    assert fit.smooth == (0,) and error < fit.held_out_error
    assert error < relative_error(interpolated(holed, minutes)[holes], truth[minutes][holes])


@pytest.mark.parametrize("first_is_missing", [False, True])
def test_a_single_series_is_smoothed_and_validated(first_is_missing):
    rng, truth = np.random.default_rng(0), field((400, 1), (12, 0))
    holes = rng.random(truth.shape) < 0.3
    holes[0] = first_is_missing
    holed = np.where(holes, np.nan, truth + 0.3 * rng.standard_normal(truth.shape))
    fit = pt.complete(holed, rng=0)
    error = relative_error(fit.fill(holed)[holes], truth[holes])
    assert error < min(fit.held_out_error, relative_error(interpolated(holed)[holes], truth[holes]))


def test_smooth_modes_that_cannot_be_tuned_are_not_dropped_in_silence():
    with pytest.warns(UserWarning) as caught:
        pt.complete(np.array([[1.0, np.nan], [np.nan, 2.0]]), smooth=0, rng=0)
    assert any("no mode is smooth" in str(each.message) for each in caught)


def test_sensors_that_replace_others_are_not_linked_to_them_by_the_order_of_time():
    data, (days, sensors) = field((120, 2), (5, 0)) @ field((2, 8), 0), np.indices((120, 8))
    data += 0.05 * np.random.default_rng(1).standard_normal(data.shape)
    with pytest.warns(UserWarning, match="not connected"):
        fit = pt.complete(data, observed=(days < 60) == (sensors < 4), smooth=0, rng=0)
    assert fit.held_out_error > 1
    by_turns = pt.complete(data, observed=days % 2 == (sensors < 4), smooth=0, rng=0)
    assert by_turns.held_out_error < 0.2
