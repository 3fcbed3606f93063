"""`fit` against planted truths and dense algebra."""

import io
import itertools
import pickle
import re
import sys
import time

import autograd.numpy as anp
import numpy as np
import pytest
from planted import KINDS, expand, plant, random_tucker, relative_error, tangent_basis
from scipy.special import expit

import pymanopt_tucker as pt


@pytest.fixture(scope="module")
def noisy():
    case = plant("entries", (14, 12, 10), (2, 3, 2), count=900, noise=0.1)
    return case, pt.fit(case.design, case.observations, rng=0)


@pytest.mark.parametrize("kind", KINDS)
def test_noiseless_data_gives_its_rank_no_ridge_and_every_digit(kind):
    case = plant(kind, count=500)
    fit = pt.fit(case.design, case.observations, rng=0)
    assert (fit.rank, fit.ridge, fit.converged) == (case.truth.rank, 0, True)
    assert case.error(fit.tensor) < 1e-12


def test_noisy_data_gives_its_rank_and_an_honest_held_out_error(noisy):
    case, fit = noisy
    assert fit.rank == case.truth.rank and fit.converged
    assert case.error(fit.tensor) < 0.05
    assert 0.09 < fit.held_out_error < 0.125  # the noise, and a little for estimation
    assert (fit.rank, fit.ridge, fit.held_out_error) in [
        (p.rank, p.ridge, p.held_out_error) for p in fit.path
    ]
    decays = [point.decay for point in fit.path if point.model == "weight decay"]
    assert len(decays) > 3 and decays == sorted(decays, reverse=True)


@pytest.mark.parametrize("rank", [(2, 3, 2), "auto"], ids=str)
def test_with_a_given_ridge_the_result_minimizes_the_stated_cost_on_all_the_data(rank):
    case = plant("entries", count=400, noise=0.3)
    weights = np.random.default_rng(0).uniform(0.5, 2, 400)
    fit = pt.fit(case.design, case.observations, rank, ridge=0.02, weights=weights, rng=0)
    tensor = expand(fit.tensor).ravel()
    gradient = case.matrix.T @ (weights * (case.matrix @ tensor - case.observations))
    gradient += fit.ridge * tensor
    assert np.linalg.norm(tangent_basis(fit.tensor).T @ gradient) < 1e-3 * np.linalg.norm(gradient)
    assert (fit.ridge, fit.decay, fit.rank) == (0.02, 0, (2, 3, 2))
    assert (fit.held_out_error is None) == (rank != "auto")


@pytest.mark.parametrize("seed", range(3))
def test_it_recovers_from_four_entries_for_each_unknown(seed):
    case = plant("entries", (30,) * 3, (2,) * 3, count=4 * 176, rng=seed)
    assert case.error(pt.fit(case.design, case.observations, 2, rng=0).tensor) < 1e-8


def test_pure_noise_is_not_fitted():
    case = plant("entries", (12, 12, 12), count=400)
    noise = np.random.default_rng(3).standard_normal(400)
    with pytest.warns(UserWarning, match="no better than the mean"):
        fit = pt.fit(case.design, noise, rng=0)
    assert np.sqrt(np.mean(expand(fit.tensor) ** 2)) < 0.25


@pytest.mark.parametrize("name", ["logistic", "poisson", "huber", "callable"])
def test_other_losses_find_the_rank_and_predict_the_mean(name):
    rng = np.random.default_rng(0)
    truth = expand(random_tucker((10, 9, 8), (2, 2, 2), 3))
    truth *= 1.2 / truth.std()
    indices = rng.integers(truth.shape, size=(6000, 3))
    values = truth[tuple(indices.T)]
    spoiled = values + 0.1 * rng.standard_normal(6000) + 30 * (rng.random(6000) < 0.05)
    loss, observations, mean = {
        "logistic": ("logistic", rng.random(6000) < expit(values), expit(truth)),
        "poisson": ("poisson", rng.poisson(np.exp(values)), np.exp(truth)),
        "huber": (pt.HuberLoss(0.15), spoiled, truth),
        "callable": (lambda p, y: anp.sqrt(0.02 + (p - y) ** 2) - 7, spoiled, truth),
    }[name]
    fit = pt.fit(pt.EntryDesign(indices, truth.shape), observations, loss=loss, rng=0)
    assert fit.rank == (2, 2, 2) and fit.converged
    assert relative_error(fit.predict(pt.IdentityDesign(truth.shape)), mean.ravel()) < 0.1


def test_predictions_fill_and_summary(noisy):
    _, fit = noisy
    tensor = expand(fit.tensor)
    covariates = np.random.default_rng(0).standard_normal((5, *tensor.shape))
    np.testing.assert_allclose(
        fit.predict(pt.DenseDesign(covariates)), np.tensordot(covariates, tensor, 3)
    )
    data = np.where(covariates[0] > 0, covariates[1], np.nan)
    np.testing.assert_allclose(fit.fill(data), np.where(np.isnan(data), tensor, data))
    with pytest.raises(ValueError, match=r"shape \(3, 3, 3\)"):
        fit.predict(pt.IdentityDesign((3, 3, 3)))
    summary = str(pickle.loads(pickle.dumps(fit)))
    assert "(2, 3, 2)" in summary and f"{fit.held_out_error:.3g}" in summary


def test_the_plot_has_a_line_for_each_model(noisy):
    pytest.importorskip("matplotlib")
    case, _ = noisy
    means = case.observations.std() * np.linspace(-1, 1, 10)
    fit = pt.fit(case.design, case.observations + means[case.data[:, 2]], rng=0)
    lines = {line.get_label(): line.get_ydata() for line in fit.plot().axes[0].lines}
    names = {point.model for point in fit.path}
    assert names >= {"weight decay", "slice means", "hard rank"}
    assert any(name.startswith("weight decay, centred in ") for name in names)
    for name in names:
        errors = [point.held_out_error for point in fit.path if point.model == name]
        np.testing.assert_array_equal(lines[name], errors)


def test_a_fit_with_no_minimum_says_so():
    case = plant("dense", (4, 3), (1, 1), count=60)
    with pytest.warns(UserWarning, match="no minimum"):
        fit = pt.fit(case.design, case.observations > 0, 1, ridge=0, loss="logistic")
    assert not fit.converged and "converged       no" in str(fit)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_in_a_terminal(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)  # a second for each look
    case = plant("entries", (30,) * 3, (1, 1, 1), count=13_000, noise=0.1)
    pt.fit(case.design, case.observations, 1, rng=0)
    shown = stream.getvalue()
    if is_terminal:
        assert "held-out error" in shown and shown.endswith(" \r")
        assert np.diff([int(seconds) for seconds in re.findall(r"(\d+) s:", shown)]).max() < 10
    else:
        assert not shown


@pytest.mark.parametrize("rank", [4, (3, 4, 5)], ids=str)
def test_spare_directions_do_not_spoil_the_holes(rank):
    truth = expand(random_tucker((20, 25, 30), (2, 3, 4)))
    seen = np.random.default_rng(3).random(truth.shape) < 0.2
    fit = pt.complete(truth, rank, observed=seen, rng=0)
    assert fit.converged and np.all(np.equal(fit.rank, rank))
    assert relative_error(fit.tensor, truth) < 1e-12
