"""What comes in from another library goes back out to it whole."""

import subprocess
import sys
import uuid

import cftime
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

import pymanopt_tucker as pt

EXACT = {"rank": 1, "ridge": 0}
A, B = np.tile(np.arange(3), 3), np.repeat(np.arange(3), 3)
TRUTH = (1.0 + A) * (2.3 + B)
HOLED = np.where(np.arange(9) < 8, TRUTH, np.nan)  # the hole is the largest value, 12.9
MATRIX = HOLED.reshape(3, 3)
MONTHS = pd.period_range("2020-01", periods=3, freq="M")
SITES = np.array(["Bergen", "Oslo", "Tromsø"], object)


def complete(table, **options):
    return pt.complete(table, modes=["a", "b"], values="v", **EXACT | options)


def filled(data):
    return pt.complete(data, **EXACT).fill(data, keep_labels=True)


@pytest.mark.parametrize("load", [xr.load_dataarray, xr.load_dataset])
@pytest.mark.parametrize(
    ("encoding", "attributes"),
    [
        ({"dtype": "int16", "scale_factor": 10 / 32000, "_FillValue": -32768}, {}),
        ({"dtype": "int8", "_FillValue": -1}, {}),
        (
            {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1},
            {"valid_range": np.int16([20, 99])},
        ),
        ({"dtype": "float32", "_FillValue": -9999}, {"valid_max": np.float32(10), "valid_min": 0}),
    ],
    ids=["packed", "integers", "a packed range", "a range"],
)
def test_a_fill_is_read_back_from_netcdf(load, encoding, attributes, tmp_path):
    data = xr.DataArray(MATRIX, name="v", attrs={"units": "m"} | attributes)
    data.to_netcdf(tmp_path / "in.nc", encoding={"v": encoding | {"zlib": True}})
    given = load(tmp_path / "in.nc")
    (result := filled(given)).to_netcdf(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        values = file["v"][:].filled(np.nan)
        assert file["v"].units == "m" and file["v"].filters()["zlib"]
        assert ("valid_min" in file["v"].ncattrs()) == ("valid_min" in attributes)
    is_dataset = load is xr.load_dataset
    np.testing.assert_allclose(values, result["v"] if is_dataset else result, rtol=1e-6)
    assert (given["v"] if is_dataset else given).encoding["dtype"] == encoding["dtype"]


@pytest.mark.parametrize("dtype", ["Int64", "Float32", "int16[pyarrow]"])
def test_pandas_reads_a_filled_parquet_file(dtype, tmp_path):
    frame = pd.DataFrame({"a": MONTHS[A], "b": B, "v": pd.Series(HOLED.round()).astype(dtype)})
    frame.iloc[[8, 0, 3, 1, 2, 4, 5, 6, 7]].to_parquet(tmp_path / "in.parquet")
    table = pq.read_table(tmp_path / "in.parquet")
    fit = pt.complete(table, modes=["a", "b"], **EXACT)
    pq.write_table(fit.fill(table, keep_labels=True), tmp_path / "out.parquet")
    expected = frame.assign(v=fit.fill(frame))
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet").sort_index(), expected)


def test_the_index_that_pandas_stored_in_arrow_is_no_column_of_a_matrix():
    frame = pd.DataFrame(MATRIX, pd.Index([50, 10, 20], name="depth"), list("xyz"))
    table = pa.Table.from_pandas(frame)
    assert pt.complete(table, **EXACT).labels["index"].tolist() == [50, 10, 20]
    pd.testing.assert_frame_equal(filled(table).to_pandas(), filled(frame))


UUIDS = [uuid.UUID(int=k) for k in range(3)]
BINS, DAYS = pd.cut([1, 5, 9], 3), pd.interval_range(pd.Timestamp("2020", tz="UTC"), periods=3)
SECONDS = pd.to_datetime([1, 2, 3], unit="s", utc=True)
ARROW_LABELS = {
    "periods": (pa.array(MONTHS.array), MONTHS),
    "intervals of days": (pa.array(DAYS.array), DAYS),
    "bins": (pa.array(BINS), BINS),
    "uuids": (pa.array([each.bytes for each in UUIDS], pa.uuid()), UUIDS),
    "polars' categories": (
        pa.chunked_array(pl.Series(list(SITES), dtype=pl.Categorical)).chunk(0),
        SITES,
    ),
    "months, days and nanoseconds": (
        pa.array([(k, 0, 0) for k in range(3)], pa.month_day_nano_interval()),
        [(k, 0, 0) for k in range(3)],
    ),
    **{z: (pa.array([1, 2, 3], pa.timestamp("s", z)), SECONDS) for z in ("utc", "Z", "+05", "?")},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("array", "labels"), ARROW_LABELS.values(), ids=ARROW_LABELS)
def test_labels_of_arrow_keep_their_meaning(array, labels, tmp_path):
    table = pa.table({"a": pa.chunked_array([array] * 3), "b": B, "v": HOLED})
    complete(table).save(tmp_path / "fit.npz")
    fit = pt.load(tmp_path / "fit.npz")
    assert list(fit.labels["a"]) == list(labels)
    np.testing.assert_allclose(fit.fill(table), TRUTH)


def test_periods_in_polars_and_in_a_field_whose_type_is_not_registered():
    metadata = {
        "ARROW:extension:name": "pandas.period",
        "ARROW:extension:metadata": '{"freq": "M"}',
    }
    table = pa.table({"a": MONTHS[A].asi8, "b": B, "v": HOLED})
    table = table.set_column(0, pa.field("a", pa.int64(), metadata=metadata), table["a"])
    for each in (table, pl.from_arrow(table)):
        assert list(complete(each).labels["a"]) == list(MONTHS)


def test_integers_of_128_bits():
    keys = pl.Series([2**100 + int(k) for k in A], dtype=pl.Int128)
    values = pl.Series(np.round(10 * HOLED)).fill_nan(None).cast(pl.Int128)
    fit = complete(table := pl.DataFrame({"a": keys, "b": B, "v": values}))
    assert list(fit.labels["a"]) == [2**100 + k for k in range(3)]
    np.testing.assert_allclose(fit.fill(table), 10 * TRUTH)


def test_an_index_that_is_not_of_pandas():
    points = {"lat": ("x", [1.0, 2, 3]), "lon": ("x", [7.0, 5, 6]), "t": [10, 20, 30]}
    data = xr.DataArray(MATRIX, points, ("t", "x"), name="v")
    data = data.set_xindex(["lat", "lon"], xr.indexes.NDPointIndex)
    assert filled(data).sel(t=30, lat=3, lon=6, method="nearest") == pytest.approx(TRUTH[-1])
    assert filled(data.to_dataset())["v"][-1, -1] == pytest.approx(TRUTH[-1])


@pytest.mark.parametrize("kind", [cftime.DatetimeGregorian, cftime.DatetimeProlepticGregorian])
def test_the_standard_calendar_of_cftime_matches_numpys_and_no_other(kind):
    def data(days):
        return xr.DataArray(MATRIX, {"t": days}, ("t", "x"))

    fit = pt.complete(data([kind(2024, 2, day, 6, 0, 0, 5) for day in (3, 2, 1)]), **EXACT)
    days = pd.date_range("2024-02-01 06:00:00.000005", periods=3)
    assert fit.fill(data(days) * np.nan, keep_labels=True)[0, -1] == pytest.approx(TRUTH[-1])
    with pytest.raises(ValueError, match="another type"):
        fit.fill(data([cftime.DatetimeNoLeap(2024, 2, day) for day in (3, 2, 1)]), keep_labels=True)


@pytest.mark.parametrize(
    "index",
    [MONTHS, DAYS, pd.MultiIndex.from_arrays([SITES, MONTHS], names=["site", "month"])],
    ids=lambda index: type(index).__name__,
)
@pytest.mark.filterwarnings("ignore:This looks like a long table")
def test_to_xarray_keeps_the_kind_of_an_index(index, tmp_path):
    pt.complete(pd.DataFrame(MATRIX, index), **EXACT).save(tmp_path / "fit.npz")
    found = pt.load(tmp_path / "fit.npz").to_xarray().indexes["index"]
    assert type(found) is type(index) and list(found) == list(index)
    assert index.nlevels == 1 or found.names == index.names


@pytest.mark.parametrize("twin", ["bergen", "Ｂergen", "BERGEN\xa0", "Ber\u200bgen."])
def test_a_label_that_looks_like_another_is_named_and_never_merged(twin):
    table = pd.DataFrame({"a": SITES[A], "b": B, "v": TRUTH})
    fit, new = complete(table), table[A == 0].assign(a=twin)
    both = pd.concat([table, new])
    wide = both.pivot(index="b", columns="a", values="v")
    for call, count in [
        (lambda: complete(both), 4),
        (lambda: pt.complete(wide, **EXACT), 4),
        (lambda: pt.complete(wide.T.rename_axis(columns=None), **EXACT), 4),
        (lambda: pt.decompose(both.set_index(["a", "b"])["v"].to_xarray(), 1), 4),
        (lambda: complete(table.replace("Bergen", twin), initial=fit), 3),
        (lambda: fit.extend(new), 1),
    ]:
        with pytest.warns(UserWarning, match="look alike"):
            labels = call().labels["a"]
        assert twin in labels and len(labels) == count
    with pytest.raises(ValueError, match="It has 'Bergen', which looks like"):
        fit.predict(new)


WIDE = pd.DataFrame(TRUTH.reshape(3, 3), [2, 0, 1], SITES)
MASK = WIDE < 12


@pytest.mark.parametrize(
    ("data", "mask", "mode"),
    [
        (WIDE, MASK.sort_index(), "index"),
        (WIDE, MASK.iloc[:, ::-1], "columns"),
        (WIDE.iloc[:2], MASK.iloc[0, ::-1], "columns"),
        (pl.from_pandas(WIDE), pl.from_pandas(MASK.iloc[:, ::-1]), "columns"),
        (xr.DataArray(WIDE), MASK.sort_index(), "dim_0"),
        (xr.Dataset({"v": WIDE}), xr.Dataset({"v": MASK.sort_index()}), "dim_0"),
    ],
)
def test_a_mask_with_other_labels_gets_a_warning(data, mask, mode):
    for option in ("observed", "weights"):
        with pytest.warns(UserWarning, match=f"other labels along '{mode}'"):
            pt.complete(data, **EXACT, **{option: mask})


@pytest.mark.filterwarnings("error")
def test_a_mask_with_the_same_labels_or_with_none_gets_no_warning():
    data = WIDE.set_axis(MONTHS)
    for mask in (data < 12, pd.DataFrame(MASK.to_numpy())):
        np.testing.assert_allclose(
            pt.complete(data, observed=mask, **EXACT).tensor.to_dense(), WIDE
        )


def test_the_mask_of_several_value_columns_is_matched_by_name():
    table = pd.DataFrame({"a": A, "b": B, "v": np.nan_to_num(HOLED, nan=-9), "w": 2 * TRUTH})
    mask = table[["w", "v"]] > 0
    fit = pt.complete(table, modes=["a", "b"], values=["v", "w"], observed=mask, **EXACT)
    np.testing.assert_allclose(fit.predict(table), np.outer(TRUTH, [1, 2]))


def test_polars_needs_neither_pandas_nor_pyarrow():
    code = """
import sys
sys.modules.update(pandas=None, pyarrow=None)
import polars as pl, pymanopt_tucker as pt, pytest
days = [f"2024-01-{day}" for day in range(21, 33)]
table = pl.DataFrame({"a": days * 2, "b": [0] * 12 + [1] * 12, "v": [None] + [2.0] * 23})
with pytest.warns(UserWarning, match="but not '2024-01-32'"):
    fit = pt.complete(table, 1, modes=["a", "b"], rng=0)
assert fit.fill(table, keep_labels=True)["v"][0] == pytest.approx(2, rel=0.01)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
