"""`max_time`. A limit of zero has always passed, so nothing here is timed."""

import numpy as np
import pytest
from planted import expand, falling_spectrum, plant, relative_error
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.exceptions import ConvergenceWarning

import pymanopt_tucker as pt
from pymanopt_tucker.sklearn import TuckerClassifier, TuckerRegressor

TRUTH = falling_spectrum((14, 12, 10))
HOLED = np.where(np.random.default_rng(0).random(TRUTH.shape) < 0.6, TRUTH, np.nan)


@pytest.mark.parametrize(
    "options",
    [{}, {"rank": 3}, {"ridge": 0.01}, {"smooth": 0}, {"loss": "huber"}, {"scale": 2}],
    ids=str,
)
def test_with_no_time_the_first_model_is_returned_with_its_own_error(options, tmp_path):
    with pytest.warns(UserWarning, match="max_time=0"):
        fit = pt.complete(HOLED + 5, max_time=0, rng=0, **options)
    holes, estimate = np.isnan(HOLED), expand(fit.tensor)
    assert not fit.converged and len(fit.path) == 1 and "ran out of time" in str(fit)
    assert relative_error(estimate - 5, TRUTH) < 1.1  # at worst about the mean
    error = relative_error(estimate[holes], TRUTH[holes] + 5)  # Huber has no threshold yet
    assert fit.held_out_error == pytest.approx(error, rel=0.3)
    assert fit.rank == (3, 3, 3) or "rank" not in options
    fit.save(tmp_path / "fit")
    assert str(pt.load(tmp_path / "fit")) == str(fit)


def test_it_ends_a_fit_that_has_nothing_to_choose():
    case = plant("dense", noise=0.1)
    with pytest.warns(UserWarning, match="max_time=0"):
        fit = pt.fit(case.design, case.observations, case.truth.rank, ridge=0, max_time=0)
    assert not fit.converged and fit.rank == case.truth.rank and case.error(fit.tensor) < 0.9


def test_a_limit_that_is_not_reached_changes_nothing():
    limited, free = (pt.complete(HOLED, max_time=limit, rng=0) for limit in (1e6, None))
    np.testing.assert_equal((limited.tensor, limited.path), (free.tensor, free.path))


def test_a_fit_that_was_cut_short_does_not_pass_its_choices_on():
    with pytest.warns(UserWarning, match="max_time"):
        hurried = pt.complete(HOLED, max_time=0, rng=0)
    fit = pt.complete(HOLED, initial=hurried, rng=0)
    assert fit.converged and fit.held_out_error < 0.8 * hurried.held_out_error


@pytest.mark.parametrize(
    ("kind", "rank", "edges"),
    [
        (TuckerRegressor, "auto", [-1, 0, 1]),
        (TuckerClassifier, "auto", [0]),
        (TuckerClassifier, "auto", [-1, 1]),
        (TuckerClassifier, 2, [-1, 1]),
    ],
)
def test_an_estimator_that_runs_out_of_time_still_predicts(kind, rank, edges):
    case = plant("dense", (4, 3), (2, 2), count=200)
    y = np.digitize(case.observations, edges)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model = kind(rank, max_time=0, random_state=0).fit(case.data, y)
    assert not model.converged_
    dummy = DummyRegressor() if kind is TuckerRegressor else DummyClassifier()
    assert model.score(case.data, y) >= dummy.fit(case.data, y).score(case.data, y)


@pytest.mark.parametrize("limit", [-1, np.nan, "soon"])
def test_a_bad_limit_is_named(limit):
    with pytest.raises((TypeError, ValueError), match="max_time"):
        pt.complete(HOLED, max_time=limit)
