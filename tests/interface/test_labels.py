"""Labels of every type: when they match, and that a file gives them back."""

import datetime as dt
import decimal
import enum
import uuid
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pymanopt_tucker as pt

MATRIX = np.outer([1.0, 2, 3], [1, 10])
OSLO = ZoneInfo("Europe/Oslo")
DAYS = pd.date_range("2024-02-28", periods=3)
# The clocks go back here, so two of these read 02:00.
NIGHT = pd.date_range("2024-10-26 23:00", periods=3, freq="h", tz="UTC").tz_convert(OSLO)


def objects(labels):
    return pd.Series(np.fromiter(labels, object), dtype=object)


def table_of(labels):
    keys = pd.Series(labels).iloc[[0, 1, 2] * 2].reset_index(drop=True)
    return pd.DataFrame({"key": keys, "side": [*"aaabbb"], "v": MATRIX.T.ravel()})


def fit_of(table):
    return pt.complete(table, 1, modes=["key", "side"])


KINDS = {
    "text": ["", "a\0", "$\\frac{$ 😀 \u202e"],
    "surrogates": objects(["\udc80", "a\0b", "a\0c"]),
    "integers": [-1, 2**53, 2**53 + 1],
    "unsigned": np.array([0, 2**64 - 2, 2**64 - 1], np.uint64),
    "huge": objects([0, 10**30, 10**30 + 1]),
    "floats": [-np.inf, 0.1, 0.1 + 2e-17],
    "single": np.float32([0.1, 0.2, 0.3]),
    "mixed": objects([1, "1", 2.5]),
    "booleans": objects([False, True, "maybe"]),
    "days": DAYS,
    "centuries": np.array(["0001-01-01", "1500-06-01", "9999-12-31"], "M8[s]"),
    "dates": objects(DAYS.date),
    "datetimes": objects(DAYS.to_pydatetime()),
    "timestamps": objects(DAYS),
    "zoned": NIGHT,
    "zoned objects": objects(NIGHT.to_pydatetime()),
    "offset": NIGHT.tz_convert("-03:30"),
    "nanoseconds": pd.to_datetime([1, 2, 1000], utc=True).tz_convert(OSLO),
    "durations": pd.to_timedelta([-1, 0, 1], "ns"),
    "timedeltas": objects([dt.timedelta(-1), dt.timedelta(0, 1), pd.Timedelta(1)]),
    "times": objects([dt.time(1), dt.time(2, 30), dt.time(23, 59, 59, 1)]),
    "periods": pd.period_range("2023-11", periods=3, freq="M"),
    "bins": pd.cut([1, 5, 9], 3),
    "tuples": objects([("a", 1), ("a", "b"), (2, DAYS[0])]),
    "others": objects([b"\0\xff", decimal.Decimal("1.10"), uuid.UUID(int=5)]),
    "cftime": objects(xr.date_range("2000-02-28", periods=3, calendar="360_day", use_cftime=True)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_labels_match_and_survive_a_file_with_their_types(kind, tmp_path):
    table = table_of(KINDS[kind])
    (fit := fit_of(table)).save(tmp_path / "fit.npz")
    loaded = pt.load(tmp_path / "fit.npz")
    for each in (fit, loaded):
        np.testing.assert_allclose(each.predict(table[::-1]), table["v"][::-1])
    before, after = fit.labels["key"], loaded.labels["key"]
    assert before.dtype == after.dtype and len(before) == 3
    assert [(type(x), str(x)) for x in before] == [(type(x), str(x)) for x in after]
    with np.load(tmp_path / "fit.npz", allow_pickle=False) as archive:
        assert all(member.dtype != object for member in archive.values())
    if kind == "surrogates":  # which an index of xarray cannot hold
        return
    back = loaded.to_xarray()["factor_key"]["key"].to_index()
    asked = pd.DataFrame({"key": back, "side": "a"})
    np.testing.assert_allclose(loaded.predict(asked), fit.tensor.to_dense()[:, 0])


@given(st.lists(st.text() | st.integers() | st.dates(), min_size=3, max_size=3, unique=True))
@pytest.mark.filterwarnings("ignore:The labels")
def test_any_labels_give_one_fit_in_any_order(labels):
    table = table_of(objects(labels))
    first, second = fit_of(table), fit_of(table[::-1])
    np.testing.assert_equal(first.tensor, second.tensor)
    np.testing.assert_allclose(second.predict(table), table["v"])


def as_polars(dtype):
    return lambda table: pl.from_pandas(table).cast({"key": dtype})


def as_arrow(kind):
    return lambda table: pa.table(table).set_column(0, "key", pa.array(table["key"]).cast(kind))


@pytest.mark.parametrize(
    ("labels", "convert"),
    [
        *((DAYS, lambda t, unit=unit: t.astype({"key": f"M8[{unit}]"})) for unit in ("s", "ns")),
        (DAYS, lambda table: table.assign(key=table["key"].dt.date)),
        (DAYS, as_polars(pl.Date)),
        (DAYS, as_polars(pl.Datetime("ms"))),
        (DAYS, as_arrow(pa.date32())),
        (DAYS, as_arrow(pa.date64())),
        (NIGHT, lambda table: table.assign(key=table["key"].dt.tz_convert("Asia/Tokyo"))),
        (NIGHT, lambda table: table.astype({"key": "category"})),
        (NIGHT, as_polars(pl.Datetime("ns", "UTC"))),
        (NIGHT, as_arrow(pa.timestamp("s", "+05:30"))),
        (pd.to_timedelta([1, 2, 3], "h"), as_polars(pl.Duration("ms"))),
        ([1, 2, 3], lambda table: table.astype({"key": float})),
        ([0.1, 0.2, 0.3], lambda table: table.astype({"key": np.float32})),
    ],
)
def test_the_same_label_in_another_form_matches(labels, convert):
    table = table_of(labels)
    for fitted, asked in ((table, convert(table)), (convert(table), table)):
        np.testing.assert_allclose(fit_of(fitted).predict(asked), table["v"])


@pytest.mark.parametrize(
    ("labels", "asked", "message"),
    [
        (["a", "b", "c"], ["a", "b", "Nowhere"], "'key' has no label 'Nowhere'.*extend"),
        ([1, 2, 3], ["1", "2", "3"], "no label '1', '2', '3'.*are 1, 2, 3.*another type"),
        (DAYS, DAYS.astype(str), "no label '2024-02-28'.*another type"),
        (DAYS, DAYS + pd.Timedelta(1), "no label 2024-02-28 00:00:00.000000001"),
        (DAYS, DAYS.tz_localize("UTC"), "with a zone never matches one without"),
    ],
)
def test_an_unknown_label_is_named(labels, asked, message):
    with pytest.raises(ValueError, match=message):
        fit_of(table_of(labels)).predict(table_of(asked))


def test_labels_of_an_unknown_type_are_saved_as_text_with_a_warning(tmp_path):
    fit = fit_of(table_of(objects(enum.Enum("Colour", "red green blue"))))
    with pytest.warns(UserWarning, match="type Colour cannot be stored"):
        fit.save(tmp_path / "fit.npz")
    assert list(pt.load(tmp_path / "fit.npz").labels["key"]) == [*map(str, fit.labels["key"])]


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("kind", KINDS)
def test_any_labels_can_be_drawn(kind):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    table = table_of(KINDS[kind]).rename(columns={"key": "$\\oops$"})
    figure = pt.complete(table, 1, modes=["$\\oops$", "side"]).plot()
    drawn = figure if kind == "text" else figure.axes[1].xaxis  # the rest is the same for all
    drawn.draw(figure.canvas.get_renderer())
    pyplot.close(figure)
    texts = [text.get_text() for text in figure.axes[1].get_xticklabels()]
    assert (
        figure.axes[1].get_xlabel() == "$\\oops$"
        and len(texts) == 3
        and all(map(str.isprintable, texts))
    )
