"""Predictions at labels that a fit has not seen."""

import re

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


@pytest.mark.parametrize("change", [{"site": "ZOË $1$"}, {"depth": "0.1"}], ids=min)
def test_a_new_label_that_looks_like_a_fitted_one_gets_a_warning(fit, change):
    with pytest.warns(UserWarning, match="look alike"):
        fit.predict(TABLE.assign(**change), unknown="estimate")


@pytest.mark.parametrize(
    ("day", "cause"),
    [
        (pd.Timestamp("2024-02-28", tz="UTC"), "with a zone never matches"),
        ("2024-02-28", "another type"),
        (pd.Period("2024-02-28"), "another type"),
    ],
    ids=["a zone", "text", "a period"],
)
def test_a_time_of_another_kind_is_no_new_time(fit, day, cause):
    with pytest.raises(ValueError, match=cause):
        fit.predict(TABLE.assign(day=day), unknown="estimate")


def test_a_time_with_no_zone_is_no_new_time_among_those_with_one():
    zoned = pt.complete(TABLE.assign(day=TABLE["day"].dt.tz_localize("UTC")), modes=MODES, **QUICK)
    with pytest.raises(ValueError, match="with a zone never matches"):
        zoned.predict(TABLE, unknown="estimate")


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


DAYS = pd.date_range("2024-01-01", periods=60)
ABSENT = np.isin(np.arange(60), [7, 18, 19, 20, 21, 22, 35, 44, 45])


def weather(days, site=range(8)):
    """Return a long table of two variables in different units, which change slowly."""
    table = pd.MultiIndex.from_product([days, site], names=["day", "site"]).to_frame(index=False)
    phase = (table["day"] - DAYS[0]) / pd.Timedelta(days=6) + table["site"] ** 2
    return table.assign(
        site=table["site"].astype(str), heat=np.sin(phase), rain=50 + 20 * np.cos(phase)
    )


def errors(predicted, table):
    """Return the root mean square error of each variable, as a share of its amplitude."""
    return np.sqrt(np.mean((predicted - table[["heat", "rain"]].to_numpy()) ** 2, axis=0)) / [1, 20]


@pytest.fixture(scope="module")
def readings():
    table = weather(DAYS[~ABSENT])
    table[["heat", "rain"]] += np.random.default_rng(0).normal(0, [0.05, 1], (len(table), 2))
    return table


@pytest.fixture(scope="module")
def smooth_fit(readings):
    return pt.complete(
        readings, modes=["day", "site"], values=["heat", "rain"], smooth="day", rng=0
    )


@pytest.mark.parametrize("days", [DAYS[ABSENT], DAYS[:-1] + pd.Timedelta(hours=9)], ids=len)
def test_new_dates_are_interpolated_by_their_distance(smooth_fit, days):
    asked = weather(days)
    assert smooth_fit.smooth == (0,) and len(smooth_fit.labels["day"]) == (~ABSENT).sum()
    assert (errors(smooth_fit.predict(asked, unknown="estimate"), asked) < 0.06).all()


def test_text_has_no_place_among_dates(smooth_fit):
    with pytest.raises(ValueError, match=r"no label 'soon'.*another type"):
        smooth_fit.predict(weather(DAYS).assign(day="soon"), unknown="estimate")


def test_intervals_widen_far_from_the_fitted_dates(smooth_fit):
    def width(day):
        lower, upper = smooth_fit.predict_interval(weather([day]), unknown="estimate")
        return (upper - lower).mean(axis=0)

    for far in (DAYS[0] - pd.Timedelta(days=30), DAYS[-1] + pd.Timedelta(days=30)):
        assert (width(far) > 3 * width(DAYS[7])).all()


def test_the_grid_survives_a_file(smooth_fit, tmp_path):
    smooth_fit.save(tmp_path / "fit.npz")
    loaded, asked = pt.load(tmp_path / "fit.npz"), weather(DAYS, range(9))
    assert (loaded.smooth, str(loaded)) == (smooth_fit.smooth, str(smooth_fit))
    for method in (pt.Fit.predict, pt.Fit.predict_interval):
        np.testing.assert_equal(
            *(method(each, asked, unknown="estimate") for each in (loaded, smooth_fit))
        )


def test_new_dates_are_interpolated_after_an_extension(smooth_fit):
    of_sites = smooth_fit.extend(weather(DAYS[~ABSENT], [8, 9]), mode="site")
    later = DAYS + pd.Timedelta(days=60)
    of_days = smooth_fit.extend(weather(later[::2]), mode="day")
    for extended, asked in (
        (of_sites, weather(DAYS[ABSENT], [8, 9])),
        (of_days, weather(later[1:-1:2])),
    ):
        assert (errors(extended.predict(asked, unknown="estimate"), asked) < 0.08).all()


def test_a_warm_start_with_more_dates_stays_smooth(smooth_fit, readings):
    more = pd.concat([readings, weather(DAYS[[7, 35]])])
    options = {"modes": ["day", "site"], "values": ["heat", "rain"], "rng": 0}
    again, asked = pt.complete(more, initial=smooth_fit, **options), weather(DAYS[ABSENT])
    assert again.smooth == (0,) and again.held_out_error is None
    assert (errors(again.predict(asked, unknown="estimate"), asked) < 0.06).all()


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d.%m.%Y"])
def test_dates_that_are_text_get_a_warning_where_their_order_could_count(form, recwarn):
    table = weather(DAYS[:12]).assign(day=lambda table: table["day"].dt.strftime(form))
    options = {"rank": 2, "modes": ["day", "site"], "values": "heat", "rng": 0}
    pt.complete(table, smooth=(), **options)
    assert not recwarn
    with pytest.warns(UserWarning, match="look like dates but are text"):
        assert pt.complete(table, **options).smooth == ()


HEAT = {"modes": ["day", "site"], "values": "heat", "rng": 0}


@pytest.mark.parametrize("options", [{}, {"rank": 2, "ridge": 0}], ids=["defaults", "given"])
def test_a_new_time_is_interpolated_in_a_table_with_no_holes(options):
    fit = pt.complete(weather(DAYS), **HEAT | options)
    asked = weather(DAYS[:-1] + pd.Timedelta(hours=9))
    np.testing.assert_allclose(fit.predict(asked, unknown="estimate"), asked["heat"], atol=0.01)


def test_a_new_time_gets_the_mean_where_neighbours_are_not_alike():
    table = weather(DAYS)
    table["day"] = np.random.default_rng(0).permutation(DAYS).repeat(8)
    asked = weather([DAYS[9] + pd.Timedelta(hours=9)])
    predicted = pt.complete(table, **HEAT).predict(asked, unknown="estimate")
    np.testing.assert_allclose(predicted, table.groupby("site")["heat"].mean(), atol=1e-9)


@pytest.mark.parametrize(
    ("form", "typed"),
    [
        *(("%Y-%m-%d", typed) for typed in ("20224-01-09", "2024-0109", "2024-01-55", "9.1.2024")),
        ("%Y-%m-%d", "2024-13-01"),
        ("%Y-%m-%d %H:%M", "2024-01-09 25:00"),
        ("%d/%m/%Y", "31/02/2024"),
        (None, "9 Janury"),
        (None, pd.Timestamp("2024-01-09", tz="UTC")),
    ],
    ids=str,
)
def test_one_malformed_date_is_named(form, typed):
    table = weather(DAYS[:14])
    table["day"] = (table["day"].dt.strftime(form) if form else table["day"]).astype(object)
    table.loc[70, "day"] = typed
    named = re.escape(str(typed))
    with pytest.warns(UserWarning, match=f"but not '?{named}'?, so their order is not used"):
        pt.complete(pd.concat([table, table[:1]]), 2, **HEAT)
    with pytest.raises(ValueError, match=f"no order: '?{named}"):
        pt.complete(table, 2, smooth="day", **HEAT)
