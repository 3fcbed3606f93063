"""The choice of a model, on data where a guess or a poor fold would mislead it."""

import re

import numpy as np
import pytest
from planted import expand, falling_spectrum, random_tucker, relative_error
from scipy.special import expit
from sklearn.datasets import load_sample_image

import pymanopt_tucker as pt


def completed(truth, holes, noise=0.0, **options):
    """The fit, and its error at the holes."""
    data = truth + noise * np.random.default_rng(1).standard_normal(truth.shape)
    fit = pt.complete(data, observed=~holes, rng=0, **options)
    return fit, relative_error(expand(fit.tensor)[holes], truth[holes])


def scattered(shape, share=0.3):
    return np.random.default_rng(2).random(shape) < share


def test_the_least_held_out_loss_wins_and_the_summary_sets_slice_means_beside_it():
    truth = falling_spectrum((20, 18, 16)) + np.linspace(0, 3, 16)
    fit, _ = completed(truth, scattered(truth.shape, 0.6), noise=0.3)
    assert fit.held_out_error == min(point.held_out_error for point in fit.path)
    (means,) = [point.held_out_error for point in fit.path if point.model == "slice means"]
    holes, by_slice = scattered(truth.shape, 0.6), truth.mean(axis=(0, 1)) + 0 * truth
    assert means == pytest.approx(relative_error(by_slice[holes], truth[holes]), rel=0.15)
    assert re.search(rf"held-out error +\S+, where slice means have {means:.3g}", str(fit))


@pytest.mark.parametrize("others", [1, 4])
def test_a_column_with_its_own_mean_is_filled_about_as_well_as_by_a_regression(others):
    rng = np.random.default_rng(7)
    cause = rng.standard_normal((240, 1))
    table = np.c_[cause * rng.uniform(1, 3, others), 8 - 2 * cause]
    table += 0.2 * rng.standard_normal(table.shape)
    holes = np.zeros(table.shape, bool)
    holes[:, -1] = rows = rng.random(240) < 0.3
    known = np.c_[np.ones(240), table[:, :-1]]
    line = known[rows] @ np.linalg.lstsq(known[~rows], table[~rows, -1], rcond=None)[0]
    fit, error = completed(table, holes)
    assert error < 1.3 * relative_error(line, table[rows, -1])
    assert 0.7 < fit.held_out_error / error < 1.6


def test_columns_in_order_of_their_scale_are_the_variables_and_the_rows_are_not():
    rng = np.random.default_rng(0)
    table = rng.standard_normal((600, 3)) @ rng.standard_normal((3, 10))
    table = 50 + (table + 0.05 * rng.standard_normal(table.shape)) * np.logspace(0, 3, 10)
    holes = np.zeros(table.shape, bool)
    holes[:, 2] = rows = rng.random(600) < 0.3
    known = np.c_[np.ones(600), np.delete(table, 2, axis=1)]
    line = known[rows] @ np.linalg.lstsq(known[~rows], table[~rows, 2], rcond=None)[0]
    fit, error = completed(table, holes)
    assert error < 1.3 * relative_error(line, table[rows, 2])
    assert 0.7 < fit.held_out_error / error < 1.6


def test_a_smooth_model_that_needs_a_weaker_penalty_than_its_rivals_is_followed_there():
    picture = load_sample_image("china.jpg")[200:350, 100:250, 0].astype(float)
    holes = np.random.default_rng(0).random(picture.shape) >= 0.5
    _, error = completed(picture, holes)
    assert error < 1.02 * completed(picture, holes, smooth=(0, 1))[1]


def test_missing_spectra_are_filled_from_their_neighbours_though_smooth_spectra_alone_harm():
    datasets = pytest.importorskip("tensorly.datasets")
    image = np.asarray(datasets.load_indian_pines().tensor[:60:2, :60:2, ::5], float)
    holes = np.broadcast_to(np.random.default_rng(0).random((30, 30, 1)) < 0.5, image.shape)
    fit, error = completed(image, holes)
    best = min(fit.path, key=lambda point: point.held_out_error)
    assert "smooth in 0 and 1 and 2" in best.model
    assert error < completed(image, holes, smooth=())[1]


def test_the_last_years_of_some_units_are_filled_better_than_by_two_way_means():
    rng = np.random.default_rng(0)
    levels, trend = rng.normal(8, 1, (80, 1)), np.linspace(0, 1, 40)
    truth = levels + trend + rng.normal(0.004, 0.02, (80, 40)).cumsum(axis=1)
    holes = np.zeros(truth.shape, bool)
    holes[:10, -8:] = True
    two_way = truth[:, :-8].mean(1, keepdims=True) + truth[10:].mean(0) - truth[10:, :-8].mean()
    fit, error = completed(truth, holes)
    assert error < relative_error(two_way[holes], truth[holes])
    assert fit.held_out_error > 0.6 * error


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_slices_of_pure_noise_do_not_decide_the_units(loss):
    rng = np.random.default_rng(0)
    daylight = np.sin(np.linspace(-2, 5, 24)).clip(0)
    truth = np.einsum("i,j,k", rng.uniform(0.3, 1, 18), daylight, rng.uniform(2, 6, 7))
    assert completed(truth, scattered(truth.shape), 0.001, loss=loss)[1] < 0.001


def test_the_huber_loss_is_exact_on_clean_data_that_is_mostly_zero():
    core, first, *others = random_tucker((24, 12, 10), (2, 2, 2))
    truth = expand((core, first * (np.arange(24) % 4 == 0)[:, None], *others))
    assert completed(truth, scattered(truth.shape), loss="huber")[1] < 1e-8


@pytest.mark.parametrize("shared", [0, 2])
def test_where_one_network_replaces_another_the_error_and_the_intervals_say_so(shared):
    rng = np.random.default_rng(0)
    truth = 5 + rng.standard_normal((200, 6)) @ rng.standard_normal((6, 30))
    truth += 0.2 * rng.standard_normal(truth.shape)
    holes = np.zeros(truth.shape, bool)
    holes[:100, :15] = holes[100 + shared :, 15:] = True
    if shared:
        fit, error = completed(truth, holes)
    else:
        with pytest.warns(UserWarning, match="not connected"):
            fit, error = completed(truth, holes)
    lower, upper = fit.fill_interval(truth, observed=~holes)
    assert fit.held_out_error > 0.7 * error
    assert np.mean(((lower <= truth) & (truth <= upper))[holes]) > 0.75


def test_on_relations_between_groups_the_logistic_loss_is_not_overconfident():
    rng = np.random.default_rng(0)
    groups, rules = rng.integers(6, size=30), rng.random((6, 6, 12)) < 0.15
    facts = 1.0 * (rules[np.ix_(groups, groups)] ^ (rng.random((30, 30, 12)) < 0.01))
    holes = scattered(facts.shape, 0.7)

    def log_loss(probabilities):
        return -np.log(abs(1 - facts - probabilities.clip(1e-3, 1 - 1e-3)))[holes].mean()

    logistic, squared = (completed(facts, holes, loss=loss)[0] for loss in ("logistic", "squared"))
    assert log_loss(expit(expand(logistic.tensor))) < log_loss(expand(squared.tensor))
