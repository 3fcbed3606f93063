"""Predictions at labels that a fit has not seen."""

import numpy as np
import pandas as pd
import pytest
from labelled import FULL, HOLED, LIBRARIES, MODES, QUICK, TABLE

import pymanopt_tucker as pt


@pytest.fixture(scope="module")
def fit():
    return pt.complete(HOLED, **QUICK)


@pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)
def test_a_new_label_of_an_unordered_mode_is_the_mean_slice(fit, convert):
    of_site, of_both = (
        FULL.mean(modes).to_dataframe().reset_index() for modes in ("site", ["site", "depth"])
    )
    parts = TABLE, of_site.assign(site="new"), of_both.assign(site="newer", depth=9.0)
    asked = pd.concat(parts).sample(frac=1, random_state=0)
    predicted = fit.predict(convert(asked[MODES]), unknown="estimate")
    np.testing.assert_allclose(predicted, asked["level"], atol=1e-9)
    assert fit.tensor.shape == FULL.shape


def test_the_error_for_a_new_label_names_the_option(fit):
    with pytest.raises(ValueError, match=r"no label 'new'.*unknown='estimate'"):
        fit.predict(TABLE.assign(site="new"))
    with pytest.raises(ValueError, match="'guess': choose from 'error', 'estimate'"):
        fit.predict(TABLE, unknown="guess")


@pytest.mark.parametrize("change", [{"site": "ZOË $1$"}, {"day": "2024-02-28"}], ids=min)
def test_a_new_label_that_looks_like_a_fitted_one_gets_a_warning(fit, change):
    with pytest.warns(UserWarning, match="look alike"):
        fit.predict(TABLE.assign(**change), unknown="estimate")


def test_the_interval_of_a_new_user_covers_how_users_differ():
    rng = np.random.default_rng(0)
    stars = rng.normal(3, 1, (300, 1)) + rng.normal(0, 0.5, 12) + rng.normal(0, 0.2, (300, 12))
    user, item = np.nonzero(rng.random(stars.shape) < 0.7)
    table = pd.DataFrame({"user": user.astype(str), "item": item, "stars": stars[user, item]})
    fit = pt.complete(table[user < 150], modes=["user", "item"], rng=0)
    lower, upper = fit.predict_interval(table, unknown="estimate")
    is_covered = (lower <= table["stars"]) & (table["stars"] <= upper)
    assert 0.83 < is_covered[user >= 150].mean() < 0.97
    bounds = lower[user < 150], upper[user < 150]
    np.testing.assert_allclose(bounds, fit.predict_interval(table[user < 150]))
