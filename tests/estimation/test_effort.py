"""The work that ample data is spared, and that the fit is as good without it."""

import numpy as np
import pytest
from planted import expand, falling_spectrum, random_tucker, relative_error

import pymanopt_tucker as pt
from pymanopt_tucker._estimators.rules import RULES
from pymanopt_tucker._estimators.selection import task

SHAPE = (40, 36, 30)
SEEN = np.random.default_rng(1).random(SHAPE) < 0.3  # enough for a single fold


def completed(truth, noise, rank="auto", **options):
    """The fit, and its error at the holes."""
    data = truth + noise * truth.std() * np.random.default_rng(0).standard_normal(SHAPE)
    fit = pt.complete(data, rank, observed=SEEN, rng=0, **options)
    return fit, relative_error(expand(fit.tensor)[~SEEN], truth[~SEEN])


@pytest.mark.parametrize(
    ("noise", "mean", "rank"),
    [(0.01, 0, "auto"), (0.5, 0, "auto"), (0.05, 2, "auto"), (0.05, 0, 4)],
)
def test_the_short_walk_is_as_good_as_the_whole_one(noise, mean, rank, monkeypatch):
    truth = falling_spectrum(SHAPE) + mean * np.random.default_rng(2).standard_normal(SHAPE[2])
    fit, error = completed(truth, noise, rank)
    monkeypatch.setattr(task.Task, "is_ample", False)
    walked, walked_error = completed(truth, noise, rank)
    assert error < 1.03 * walked_error and fit.error < 1.1 * walked.error


@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_haste_on_a_large_array_costs_little_accuracy(noise, monkeypatch):
    truth = falling_spectrum(SHAPE)
    careful, careful_error = completed(truth, noise)
    monkeypatch.setattr(task, "work_of_a_product", lambda *_: RULES.most_work / 2)
    fit, error = completed(truth, noise)
    assert fit.path != careful.path and error < 1.05 * careful_error
    assert fit.held_out_error > 0.98 * careful.held_out_error


def test_hard_ranks_that_would_cut_signal_are_not_fitted():
    core, *factors = random_tucker(SHAPE, (4, 4, 4))
    core[:2, :2, :2] *= 30  # a gap, far below the true rank
    fit, error = completed(expand((core, *factors)), 0.002)
    hard = [point.rank for point in fit.path if point.model == "hard rank"]
    assert hard[0] == fit.rank == (4, 4, 4) and error < 0.001


def test_the_hard_rank_of_ample_data_is_found_beside_covariates():
    truth, rng = expand(random_tucker(SHAPE, (3, 3, 3))), np.random.default_rng(0)
    covariates = rng.standard_normal((SEEN.sum(), 2))
    values = truth[SEEN] / truth.std() + covariates @ [1, -1] + rng.normal(0, 0.1, SEEN.sum())
    fit = pt.fit(pt.EntryDesign(np.nonzero(SEEN), SHAPE), values, covariates=covariates, rng=0)
    assert fit.rank == (3, 3, 3) and relative_error(fit.tensor, truth / truth.std()) < 0.02


@pytest.mark.parametrize("spread", [0, 0.3, 1], ids=["no means", "means", "taken for variables"])
def test_slices_are_centred_only_if_their_means_may_help(spread):
    core, *factors = random_tucker(SHAPE, (3, 3, 3), 1)
    truth = expand((core, *(factor - factor.mean(axis=0) for factor in factors)))
    truth = truth / truth.std() + spread * np.random.default_rng(2).standard_normal(SHAPE[2])
    fit, _ = completed(truth, 0.1)
    assert any("centred" in point.model for point in fit.path) == bool(spread)
