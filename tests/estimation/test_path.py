"""Where the path ends, how far its rank grows, and what is chosen from it."""

import numpy as np
import pytest
from planted import expand, falling_spectrum, plant, random_tucker, relative_error
from scipy.special import expit

import pymanopt_tucker as pt


def test_the_path_ends_soon_after_its_best_point():
    truth = falling_spectrum((24, 22, 20))
    rng = np.random.default_rng(0)
    data = truth + 0.3 * rng.standard_normal(truth.shape)
    fit = pt.complete(data, observed=rng.random(truth.shape) < 0.5, rng=0)
    errors = [point.held_out_error for point in fit.path if point.model == "weight decay"]
    assert 1 <= len(errors) - 1 - np.argmin(errors) <= 2


def test_the_rank_grows_where_the_array_is_too_sparse_to_hold():
    case = plant("entries", (90, 80, 70), (4, 3, 2), count=10_000, noise=0.05)
    fit = pt.fit(case.design, case.observations, rng=0)
    assert fit.rank == case.truth.rank and fit.converged and case.error(fit.tensor) < 0.03
    assert max(max(point.rank) for point in fit.path) < 15


def thinned(share, seed):
    """A tensor of rank 3 and variance 1, the entries that are seen of it, and a generator."""
    rng = np.random.default_rng(seed)
    truth = expand(random_tucker((30, 25, 20), (3, 3, 3), seed))
    return truth / truth.std(), rng.random(truth.shape) < share, rng


@pytest.mark.parametrize(("share", "noise"), [(0.1, 0), (0.3, 1.5)])
def test_a_large_mean_does_not_hide_the_signal(share, noise, tmp_path):
    truth, seen, rng = thinned(share, 0)
    data = np.where(seen, 5 + truth + noise * rng.standard_normal(truth.shape), np.nan)
    pt.complete(data, rng=0).save(tmp_path / "fit")
    fit = pt.load(tmp_path / "fit")
    assert fit.converged and max(fit.rank) == 4
    assert relative_error(fit.tensor.to_dense() - 5, truth) < noise / 3 + 1e-10
    assert relative_error(fit.extend(data).tensor.to_dense() - 5, truth) < noise / 3 + 1e-10


@pytest.mark.parametrize("seed", range(2))
def test_the_model_that_is_returned_is_the_one_that_was_validated(seed):
    truth, seen, rng = thinned(0.3, seed)
    labels = rng.random(truth.shape) < expit(2 * truth)
    fit = pt.complete(labels, observed=seen, loss="logistic", rng=0)
    logits = fit.tensor.to_dense()
    deviance = np.mean((np.logaddexp(0, logits) - labels * logits)[~seen]) / np.log(2)
    assert fit.held_out_error == pytest.approx(deviance**0.5, abs=0.02) and deviance < 0.9
