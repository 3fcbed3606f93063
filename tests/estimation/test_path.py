"""Where the path ends, how far its rank grows, and what is chosen from it."""

import numpy as np
import pytest
from planted import expand, random_tucker, relative_error
from scipy.special import expit

import pymanopt_tucker as pt
from pymanopt_tucker._estimation import path, selection
from pymanopt_tucker._manifold.frame import Frame
from pymanopt_tucker._problems.penalties import LocalDecay, WeightDecay

SHAPE, RANK = (20, 20, 100), (20, 20, 12)


def wanted_rank(active, count):
    """For a dense array, in whose last mode so many directions are not crushed."""
    factors = (np.eye(size, width) for size, width in zip(SHAPE, RANK))
    frame = Frame(pt.TuckerTensor(np.ones(RANK), *factors))
    variances = [np.ones(20), np.ones(20), np.where(np.arange(12) < active, 1, 1e-6)]
    penalty = LocalDecay(WeightDecay(1e-3, 1e-4, 1, 1), frame, variances)
    return path._with_margin(penalty, SHAPE, count, is_dense=True)[-1]


def test_a_core_far_larger_than_the_data_grows_only_where_it_is_used_up():
    assert wanted_rank(11, count=2000) == 12
    assert 12 < wanted_rank(12, count=2000) < wanted_rank(11, count=20_000)


def test_the_path_ends_once_it_interpolates_and_loses_nothing_by_that(monkeypatch):
    array = pytest.importorskip("tensorly.datasets").load_IL2data().tensor
    data = np.where(np.random.default_rng(2).random(array.shape) < 0.2, array, np.nan)
    short = pt.complete(data, rng=0)
    monkeypatch.setattr(selection.Candidate, "interpolates", False)
    long = pt.complete(data, rng=0)
    assert len(short.path) < len(long.path)
    assert short.held_out_error == long.held_out_error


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
