"""xarray's objects, wide tables and pyttb's: labels in, and labels out."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import pyttb
import xarray as xr
from labelled import COORDS, FULL, HOLED, HOLED_TABLE, MODES, QUICK, SEEN, TABLE, TRUTH
from planted import expand, relative_error

import pymanopt_tucker as pt


@pytest.fixture(scope="module")
def fit():
    return pt.complete(HOLED, **QUICK)


def test_labels_keep_their_order_and_cannot_be_changed(fit):
    assert {name: list(labels) for name, labels in fit.labels.items()} == {
        name: list(labels) for name, labels in COORDS.items()
    }
    with pytest.raises(ValueError, match="read-only"):
        fit.labels["depth"][0] = 7
    assert pt.decompose(TRUTH, 2).labels is None


def test_keep_labels_matches_any_order_and_any_part(fit):
    def rearranged(array):
        array = array.isel(site=[5, 0, 3, 3], day=slice(None, None, -1)).transpose(*MODES[1:], ...)
        return array.assign_coords(depth=array["depth"].astype("f4"), rank=("site", [1, 2, 3, 4]))

    filled = fit.fill(rearranged(HOLED), keep_labels=True)
    xr.testing.assert_allclose(filled, rearranged(FULL), atol=1e-9)
    assert (filled.name, filled.attrs) == ("level", {"units": "m"})


def test_plain_fill_goes_by_position(fit):
    relabelled = HOLED.assign_coords(site=COORDS["site"][::-1]).rename(day="night")
    assert type(filled := fit.fill(relabelled)) is np.ndarray
    assert relative_error(filled, TRUTH) < 1e-9


def test_without_labels_on_one_side_it_goes_by_position(fit):
    bare = HOLED.drop_vars("site")
    for each, data in [
        (fit, bare.T),
        (pt.complete(bare, **QUICK), HOLED.T),
        (pt.complete(HOLED.values.T, **QUICK), HOLED.T),
    ]:
        assert relative_error(each.fill(data, keep_labels=True).values, TRUTH.T) < 1e-9
    with pytest.raises(ValueError, match=r"'site' has no labels.* 3 and 8"):
        fit.fill(bare[:3], keep_labels=True)
    with pytest.raises(ValueError, match="but the data has 'site', 'night'"):
        fit.fill(HOLED.rename(day="night"), keep_labels=True)


@pytest.mark.parametrize("depths", [[1, 1, 2, 3, 4, 5], [np.nan, np.nan, 2, 3, 4, 5]], ids=str)
def test_repeated_coordinates_are_fitted_but_cannot_be_looked_up(depths, tmp_path):
    data = HOLED.assign_coords(depth=depths)
    pt.complete(data, **QUICK).save(tmp_path / "fit")
    fit = pt.load(tmp_path / "fit")
    for part in (slice(None), slice(2, None)):
        filled = fit.fill(data[..., part], keep_labels=True)
        assert relative_error(filled.values, TRUTH[..., part]) < 1e-9
    with pytest.raises(ValueError, match="'depth' is there more than once"):
        fit.fill(data[..., ::-1], keep_labels=True)


def test_new_slices_in_the_wrong_form_are_told_the_right_one(fit):
    with pytest.raises(ValueError, match=r"use extend\(data, mode='depth'\)"):
        fit.extend(HOLED.assign_coords(depth=HOLED["depth"] + 1))
    with pytest.raises(ValueError, match="A single slice must keep its mode"):
        fit.extend(HOLED[0])


def test_a_stacked_dimension():
    data = HOLED.stack(place=["site", "depth"])
    filled = pt.complete(data, 1, ridge=0.1).fill(data[:, ::-1], keep_labels=True)
    xr.testing.assert_equal(filled.where(data.notnull()).unstack(), data.unstack())


def test_a_mask_with_other_labels_gets_a_warning(fit):
    mask = HOLED.notnull().sortby("site")
    with pytest.warns(UserWarning, match="other labels along 'site'"):
        fit.fill(FULL, observed=mask)


def test_options_take_names():
    options = {"ridge": 0.1, "rng": 0}
    named = pt.complete(HOLED, {"day": 2, "site": 3}, scale="depth", **options)
    np.testing.assert_equal(named.tensor, pt.complete(HOLED, (3, 2, 6), scale=2, **options).tensor)
    assert "standardized    depth" in str(named) and "site, day, depth" in str(named)


def test_a_dataset_is_its_variables_along_a_last_mode():
    full = xr.Dataset({"level": FULL, "pressure": (1000 + 500 * FULL).T}, attrs={"by": "buoy"})
    noise = 1e-6 * np.random.default_rng(0).standard_normal(FULL.shape)  # exact data needs no units
    holed = full.assign(level=HOLED + noise, crs=0)
    with pytest.raises(ValueError, match="'crs' has \\(\\)"):
        pt.complete(holed)
    weights = xr.DataArray(np.linspace(1, 2, 7), dims="day")
    fit = pt.complete(holed, values=["level", "pressure"], weights=weights, rng=0)
    assert list(fit.labels) == [*MODES, "variable"] and "standardized    variable" in str(fit)
    filled = fit.fill(holed[["pressure", "crs", "level"]], keep_labels=True)
    xr.testing.assert_allclose(filled, full.assign(crs=0), atol=1e-3)
    assert filled.attrs == full.attrs and filled["level"].attrs == FULL.attrs
    assert holed["level"].isnull().any()
    np.testing.assert_allclose(fit.predict(TABLE)[:, 0], TABLE["level"], atol=1e-3)
    np.testing.assert_allclose(fit.fill(HOLED_TABLE)[:, 0], TABLE["level"], atol=1e-3)
    assert "standardized    variable" in str(pt.decompose(full, 2, rng=0))


@pytest.mark.parametrize("convert", [lambda table: table, pl.from_pandas, pa.Table.from_pandas])
def test_a_wide_table(convert):
    full = pd.DataFrame(TRUTH.reshape(-1, 6), columns=list("fedcba"))
    holed = full.mask(np.eye(6, dtype=bool)[np.arange(56) % 6])
    fit = pt.complete(convert(holed), **QUICK)
    assert list(fit.labels["columns"]) == list("fedcba")
    assert relative_error(fit.fill(convert(holed)), full.to_numpy()) < 1e-9
    filled = fit.fill(given := convert(holed[list("abd")]), keep_labels=True)
    assert type(filled) is type(given)
    assert relative_error(np.asarray(filled), full[list("abd")].to_numpy()) < 1e-9


def test_a_wide_table_with_names_also_answers_a_long_one():
    wide = FULL[..., 0].to_pandas()
    fit = pt.decompose(wide, 2)
    pd.testing.assert_frame_equal(fit.fill(wide.T[::-1] * np.nan, keep_labels=True), wide.T[::-1])
    np.testing.assert_allclose(fit.predict(wide.stack()), wide.stack())


def test_to_xarray_holds_the_tensor_and_its_labels(fit):
    parts = fit.to_xarray()
    product = xr.dot(
        parts["core"], *(parts[f"factor_{name}"] for name in MODES), dim=parts["core"].dims
    )
    xr.testing.assert_allclose(product, FULL, atol=1e-9)
    assert pt.decompose(TRUTH, 2).to_xarray()["factor_dim_1"].shape == (7, 2)
    assert pt.decompose(FULL.rename(day="core"), 2).to_xarray()["factor_core"].shape == (7, 2)


def test_the_plot_shows_each_modes_singular_vectors_over_its_labels(fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.close(figure := fit.plot())
    sites, days, _ = figure.axes[1:]
    assert [text.get_text() for text in sites.get_xticklabels()] == COORDS["site"]
    assert not any(text.get_parse_math() for text in sites.get_xticklabels())
    assert days.get_xticklabels()[2].get_text() == "2024-02-29"
    vectors = np.linalg.svd(TRUTH.reshape(8, -1))[0]
    for line, vector in zip(sites.lines, vectors.T[:2], strict=True):
        assert abs(line.get_ydata() @ vector) == pytest.approx(1)


def test_the_objects_of_pyttb():
    dense, ours = pyttb.tensor(TRUTH.copy()), pt.st_hosvd(TRUTH, 2)
    for core in (pyttb.tensor(ours.core), pyttb.tensor(ours.core).to_sptensor()):
        tucker = pyttb.ttensor(core, list(ours.factors))
        assert ours.distance(tucker) < 1e-14
        assert relative_error(pt.FixedRankTucker(TRUTH.shape, 2).as_point(tucker), TRUTH) < 1e-14
    for tensor in (
        pt.decompose(dense).tensor,
        pt.decompose(dense.to_sptensor(), 2, initial=tucker).tensor,
        pt.complete(dense, observed=pyttb.tensor(1.0 * SEEN), **QUICK).tensor,
        pt.fit(pt.IdentityDesign(TRUTH.shape), dense, 2).tensor,
        pt.t_hosvd(dense, 2),
        pt.st_hosvd(tucker, 2),
    ):
        assert relative_error(expand(tensor), TRUTH) < 1e-9
    np.testing.assert_allclose(
        pt.DenseDesign(dense).forward(TRUTH[0]), np.tensordot(TRUTH, TRUTH[0])
    )
    with pytest.raises(TypeError, match=r"Call its full\(\)"):
        pt.decompose(tucker)
