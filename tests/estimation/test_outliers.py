"""Gross outliers are left out and listed, and large values that the rest explains are kept."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from planted import expand, plant, random_tucker, relative_error

import pymanopt_tucker as pt
from pymanopt_tucker._estimators.selection.clock import Clock
from pymanopt_tucker.sklearn import TuckerImputer, TuckerPCA, TuckerRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SHAPE = (30, 14, 12)
TRUTH = expand(random_tucker(SHAPE, (2, 2, 2), 3))
TRUTH /= TRUTH.std()
NOISY = TRUTH + 0.1 * np.random.default_rng(0).standard_normal(SHAPE)
HOLED = np.where(np.random.default_rng(1).random(SHAPE) < 0.6, NOISY, np.nan)


def spoiled(array, values, count, seed=0):
    array, known = array.copy(), np.flatnonzero(~np.isnan(array))
    array.flat[np.random.default_rng(seed).choice(known, count, replace=False)] = values
    return array


@settings(max_examples=8)
@given(st.sampled_from([-999, 9999, 1e20]), st.sampled_from([1, 30, 900]), st.integers(0, 99))
def test_a_fit_with_codes_is_the_fit_with_holes_in_their_place(code, count, seed):
    data = spoiled(HOLED, code, count, seed)
    with pytest.warns(UserWarning, match=f"make up {count} of.*left out"):
        fit = pt.complete(data, rng=0)
    holed = pt.complete(np.where(data == code, np.nan, data), rng=0)
    assert relative_error(fit.tensor, expand(holed.tensor)) < 0.01
    assert f"{count} gross outliers" in str(fit)


def test_spikes_that_all_differ_are_left_out_too():
    with pytest.warns(UserWarning, match="make up 20 of"):
        fit = pt.complete(spoiled(HOLED, np.linspace(300, 900, 20), 20), rng=0)
    assert relative_error(fit.tensor, TRUTH) < 0.03


def test_days_that_hold_nothing_but_a_code_are_left_out():
    data = HOLED.copy()
    data[[3, 17]] = -999
    with pytest.warns(UserWarning, match="-999"):
        fit = pt.complete(data, rng=0)
    assert relative_error(expand(fit.tensor)[4:17], TRUTH[4:17]) < 0.03


@pytest.mark.parametrize("codes", [1, 6])
def test_a_code_is_left_out_of_a_short_row_that_holds_nothing_else(codes):
    data = HOLED.reshape(30, -1)[:, :40].copy()
    data[7] = np.nan
    data[7, :codes] = -999
    with pytest.warns(UserWarning, match=f"make up {codes} of"):
        fit = pt.complete(data, rng=0)
    others = np.arange(30) != 7
    assert relative_error(expand(fit.tensor)[others], TRUTH.reshape(30, -1)[others, :40]) < 0.15


@pytest.mark.parametrize("clean", [NOISY, HOLED], ids=["full", "holed"])
@pytest.mark.parametrize("ending", ["max_time", "Interrupted"])
def test_a_fit_that_is_cut_short_leaves_them_out(clean, ending, monkeypatch):
    def interrupt(_, may_end=True):
        if may_end:
            raise KeyboardInterrupt

    if ending == "Interrupted":
        monkeypatch.setattr(Clock, "tick", interrupt)
    with pytest.warns(UserWarning, match=ending), pytest.warns(UserWarning, match="make up 50 of"):
        fit = pt.complete(spoiled(clean, -999, 50), max_time=0, rng=0)
    assert not fit.converged and relative_error(fit.tensor, TRUTH) < 0.5


@pytest.mark.parametrize("scale", ["auto", 2])
def test_a_code_is_found_in_a_small_variable_beside_a_large_one(scale):
    units = np.where(np.arange(12) % 2, 1e5, 1)
    data = HOLED * units
    data[[0, 5, 9], 2, 0] = -999
    with pytest.warns(UserWarning, match=r"\(-999\) make up 3 of"):
        fit = pt.complete(data, scale=scale, rng=0)
    assert relative_error(expand(fit.tensor) / units, TRUTH) < 0.04


def test_a_constant_column_is_no_code():
    table = pd.DataFrame(HOLED[..., 0]).assign(year=[np.nan] + [2020] * 29)
    assert pt.complete(table, rng=0).fill(table)[0, -1] == pytest.approx(2020, rel=1e-3)


@pytest.mark.parametrize("kind", ["large slices", "a sparse signal"])
def test_large_values_that_the_rest_explains_are_kept(kind):
    rng = np.random.default_rng(0)
    factors = [rng.uniform(0.5, 1, size) for size in SHAPE]
    for factor in factors:
        if kind == "large slices":
            factor[0] = 40
        else:
            factor[: -len(factor) // 3] = 0
    truth = np.einsum("i,j,k", *factors)
    data = truth + 0.001 * rng.standard_normal(SHAPE)
    assert relative_error(pt.complete(data, observed=~np.isnan(HOLED), rng=0).tensor, truth) < 0.01
    assert relative_error(pt.decompose(data, rng=0).tensor, truth) < 0.01


def test_a_decomposition_leaves_them_out_only_if_it_chooses_the_rank():
    data = spoiled(NOISY, -999, 50)
    with pytest.warns(UserWarning, match="make up 50 of"):
        fit = pt.decompose(data, rng=0)
    assert fit.rank == (2, 2, 2) and relative_error(fit.tensor, TRUTH) < 0.02
    assert relative_error(pt.decompose(data, tolerance=0.01).tensor, data) <= 0.01
    with pytest.warns(UserWarning, match="-999"):
        model = TuckerPCA(random_state=0).fit(data)
    assert model.rank_ == (2, 2) and abs(model.mean_ - NOISY.mean(axis=0)).max() < 0.05


def test_a_regression_leaves_them_out():
    case = plant("dense", (5, 4), (2, 2), count=400, noise=0.05)
    y = spoiled(case.observations, -99_999, 8)
    with pytest.warns(UserWarning, match="make up 8 of"):
        model = TuckerRegressor(random_state=0).fit(case.data, y)
    assert case.error(model.coef_) < 0.02


def test_new_slices_leave_them_out_also_after_a_file(tmp_path):
    pt.complete(HOLED[:20], rng=0).save(tmp_path / "fit")
    fit, new = pt.load(tmp_path / "fit"), spoiled(HOLED[20:], 9999, 6)
    holes = np.isnan(new)
    imputer = TuckerImputer(random_state=0).fit(HOLED[:20])
    for fill in (lambda data: fit.extend(data).fill(data), imputer.transform):
        with pytest.warns(UserWarning, match=r"\(9999\) make up 6 of"):
            assert relative_error(fill(new)[holes], TRUTH[20:][holes]) < 0.05
    larger = fit.extend(200 * HOLED[20:])
    assert relative_error(larger.tensor, 200 * TRUTH[20:]) < 0.05
