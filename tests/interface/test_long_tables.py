"""Long tables of every library give what the array of the same entries gives."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from labelled import FULL, HOLED, HOLED_TABLE, LIBRARIES, MODES, QUICK, TABLE
from planted import relative_error

import pymanopt_tucker as pt

every_library = pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)


def complete(table, **options):
    return pt.complete(table, **{"modes": MODES, "values": "level"} | QUICK | options)


@pytest.fixture(scope="module")
def fit():
    return pt.complete(HOLED.sortby("site"), **QUICK)


@every_library
def test_a_table_is_the_array_of_its_sorted_labels(fit, convert):
    found = complete(convert(HOLED_TABLE))
    np.testing.assert_equal(found.tensor, fit.tensor)
    np.testing.assert_equal(found.labels, fit.labels)
    predicted = fit.predict(convert(TABLE[MODES[::-1]]))
    assert relative_error(predicted, TABLE["level"].to_numpy()) < 1e-9


@every_library
def test_a_filled_table_is_of_the_same_kind_and_changes_only_holes(fit, convert):
    table = convert(HOLED_TABLE.assign(note="$x$"))
    filled = fit.fill(table, keep_labels=True)
    assert type(filled) is type(table) and filled.shape == table.shape
    assert all(filled[name].equals(table[name]) for name in [*MODES, "note"])
    values, given = np.asarray(filled["level"]), HOLED_TABLE["level"].to_numpy()
    assert relative_error(values, TABLE["level"].to_numpy()) < 1e-9
    np.testing.assert_equal(values[~np.isnan(given)], given[~np.isnan(given)])
    np.testing.assert_equal(fit.fill(table), values)
    assert pd.isna(np.asarray(table["level"])).sum() == np.isnan(given).sum()


def test_a_series_and_the_levels_of_an_index(fit):
    series = HOLED_TABLE.set_index(MODES)["level"]
    series.attrs["source"] = "buoy"
    for found in (
        pt.complete(series, **QUICK),
        pt.complete(series.to_frame(), values="level", **QUICK),
        pt.complete(HOLED_TABLE.set_index("day"), modes=MODES, **QUICK),
    ):
        np.testing.assert_equal(found.tensor, fit.tensor)
    filled = fit.fill(series.swaplevel(), keep_labels=True)
    pd.testing.assert_series_equal(filled, TABLE.set_index(MODES)["level"].swaplevel(), atol=1e-9)
    assert filled.attrs == series.attrs
    np.testing.assert_equal(fit.predict(series.index), fit.predict(HOLED_TABLE))
    unnamed = pt.complete(series.rename_axis([None] * 3).rename(None), **QUICK)
    assert list(unnamed.labels) == ["level_0", "level_1", "level_2"]


@pytest.mark.parametrize("seed", range(8))
def test_repeated_keys_are_repeated_measurements_in_any_order(seed):
    rng = np.random.default_rng(seed)
    # As many rows as cells, so that the count alone would pass for a full array.
    indices = np.vstack([[[0, 0], [1, 1], [2, 2], [3, 0]], rng.integers((4, 3), size=(8, 2))])
    table = pd.DataFrame(indices, columns=["i", "j"]).assign(v=rng.random(12), w=1 + rng.random(12))
    options = {"rank": 3, "ridge": 0.5, "modes": ["i", "j"], "values": "v"}
    for weights in (None, "w"):
        first, second = (
            pt.complete(rows, weights=weights, **options) for rows in (table, table[::-1])
        )
        np.testing.assert_equal(first.tensor, second.tensor)
        sums, totals = np.zeros((2, 4, 3))
        np.add.at(sums, tuple(indices.T), table["v"] * (table["w"] if weights else 1))
        np.add.at(totals, tuple(indices.T), table["w"] if weights else 1)
        assert relative_error(first.tensor, sums / (totals + 0.5)) < 1e-5


def test_a_mask_by_column_or_by_row(fit):
    table = HOLED_TABLE.assign(ok=HOLED_TABLE["level"].notna()).fillna({"level": np.inf})
    for observed in ("ok", table["ok"].to_numpy()):
        np.testing.assert_equal(complete(table, observed=observed).tensor, fit.tensor)
    np.testing.assert_equal(fit.fill(table, observed="ok"), fit.fill(HOLED_TABLE))


@pytest.mark.parametrize("names", [[3, 2, 1, 0], [("a", 1), 2.5, None, ("v", 0)]], ids=str)
def test_names_need_not_be_text(fit, names, tmp_path):
    table = HOLED_TABLE.set_axis(pd.Index(names, dtype=object, tupleize_cols=False), axis=1)
    rank = dict.fromkeys(names[:3], 2)
    pt.complete(table, rank, modes=names[:3], values=names[3], ridge=0).save(tmp_path / "fit")
    found = pt.load(tmp_path / "fit")
    assert list(found.labels) == names[:3]
    np.testing.assert_equal(found.fill(table), fit.fill(HOLED_TABLE))
    assert f"factor_{names[1]}" in found.to_xarray()


@every_library
def test_categories_keep_their_order_and_unused_ones_are_dropped(convert):
    order = list(FULL["site"].values)
    sites = pd.Categorical(HOLED_TABLE["site"], ["unused", *order], ordered=True)
    table = convert(HOLED_TABLE.assign(site=sites))
    if isinstance(table, pl.DataFrame):
        table = table.cast({"site": pl.Enum(["unused", *order])})
    found = complete(table)
    assert list(found.labels["site"]) == order
    assert relative_error(found.tensor, FULL.values) < 1e-9


def test_categories_in_the_order_of_their_rows_are_sorted(fit):
    for table in (
        pl.from_pandas(HOLED_TABLE).cast({"site": pl.Categorical}),
        (arrow := LIBRARIES["arrow"](HOLED_TABLE)).set_column(
            0, "site", arrow["site"].dictionary_encode()
        ),
    ):
        np.testing.assert_equal(complete(table).labels, fit.labels)


@every_library
@pytest.mark.parametrize("column", MODES)
def test_a_missing_label_names_its_row(fit, convert, column):
    table = TABLE.reset_index(drop=True)
    table.loc[[17, 40], column] = None
    for spoiled in (table, table.astype({column: "category"})):
        for call in (complete, fit.predict, fit.fill):
            with pytest.raises(ValueError, match=f"'{column}' is missing in row 17 .* 1 more"):
                call(convert(spoiled))


def test_several_value_columns_are_a_last_mode_with_units_of_its_own():
    table = TABLE.assign(pressure=1000 + 7e3 * TABLE["level"], tiny=1e-6 * TABLE["level"])
    table["pressure"] += np.random.default_rng(1).normal(0, 0.1, len(table))  # so it is not exact
    values = ["pressure", "level", "tiny"]
    holed = table.mask(
        (np.random.default_rng(0).random(table.shape) < 0.2) & table.columns.isin(values)
    )
    found = pt.complete(holed, modes=MODES, values=values, rng=0)
    assert list(found.labels["variable"]) == values and "standardized    variable" in str(found)
    assert (abs(found.predict(table) - table[values]).max() < 0.02 * table[values].std()).all()
    part = holed[["tiny", *MODES, "level"]]
    filled = found.fill(part, keep_labels=True)
    np.testing.assert_equal(filled[["level", "tiny"]].to_numpy(), found.fill(holed)[:, 1:])
    given = pt.complete(holed, {"site": 2, "day": 2}, modes=MODES, values=values, ridge=1.0)
    assert given.rank == (2, 2, 6, 3) and "standardized" not in str(given)


def test_a_table_is_never_made_dense():
    size = 5000
    table = pd.DataFrame({name: np.arange(size) for name in "abcd"}).assign(v=1.0)
    start = pt.TuckerTensor(np.ones((1,) * 4), *np.ones((4, size, 1)))
    tracemalloc.start()
    with pytest.warns(UserWarning, match="fewer observations"):
        found = pt.complete(table, 1, modes=list("abcd"), ridge=0, initial=start)
    filled = found.fill(table.assign(v=np.nan))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size**2 / 4 and np.allclose(filled, 1)


def test_no_rows_give_no_predictions(fit):
    assert fit.predict(TABLE[:0]).shape == fit.fill(TABLE[:0]).shape == (0,)


def test_an_empty_slice_is_named_by_its_label():
    table = TABLE.assign(level=TABLE["level"].mask(TABLE["day"] == "2024-02-29"))
    with pytest.warns(UserWarning, match=r"1 of the 7 slices of mode 1, 'day' \(2024-02-29\)"):
        complete(table)


@pytest.mark.parametrize("twin", ["Zoë $1$ ", "Zoe\u0308 $1$"])
def test_labels_that_only_look_alike_get_a_warning(twin):
    with pytest.warns(UserWarning, match="look alike"):
        complete(pd.concat([TABLE, TABLE[TABLE["site"] == "Zoë $1$"].assign(site=twin)]))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"modes": ["site", "Day"]}, "no column 'Day'. It has 'site', 'day'"),
        (TABLE, {"values": "day"}, "'day' twice"),
        (TABLE, {"modes": "site"}, "at least 2 modes"),
        (TABLE, {"modes": None}, "give modes too"),
        (TABLE, {"modes": MODES[:2], "values": None}, "has 2: 'depth', 'level'. Name the values"),
        (TABLE, {"weights": np.ones(3)}, "each of the 336 rows"),
        (TABLE, {"rank": {"week": 2}}, "one of 'site', 'day', 'depth'. But it is 'week'"),
        (TABLE, {"rank": {"site": 2, 0: 2}}, "a mode twice"),
        (TABLE, {"scale": "week"}, "scale must be a mode: one of"),
        (TABLE[:0], {}, "Nothing is observed"),
        (TABLE.assign(level=np.inf), {}, r"infinite in row 0 \(counting from 0; index \d+\)"),
        (TABLE.assign(level=["1"] * 335 + ["1,5"]), {}, "the text '1,5' in row 335"),
        (TABLE.assign(site=[[1]] * 336), {}, r"single value, but one is \[1\]"),
        (pd.concat([TABLE, TABLE["day"]], axis=1), {}, "2 columns named 'day'"),
        (FULL.values, {}, "of type ndarray"),
    ],
)
def test_a_mistake_is_named(table, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        complete(table, **options)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("rounded", [False, True])
def test_a_table_that_looks_long_is_a_matrix_with_a_warning(convert, rounded):
    indices = np.argwhere(HOLED.notnull().values)
    values = FULL.values[tuple(indices.T)]
    columns = dict(zip("ijk", indices.T)) | {"v": np.round(20 * values) if rounded else values}
    for call in (pt.complete, pt.decompose):
        with pytest.warns(UserWarning, match=r"modes=\['i', 'j', 'k'\], values='v'"):
            assert call(convert(columns), 2).tensor.shape == (len(values), 4)


@every_library
def test_with_text_it_cannot_be_a_matrix(convert):
    with pytest.raises(TypeError, match=r"'site' must hold numbers.*modes="):
        pt.complete(convert(TABLE))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("width", [3, 5, 12])
def test_a_matrix_gets_no_such_warning(width):
    rng, shape = np.random.default_rng(0), (150, width)
    for matrix in (rng.random(shape), rng.poisson(4, shape), rng.integers(1000, size=shape)):
        assert pt.decompose(pd.DataFrame(matrix), 1).converged


def test_a_lazy_table_is_told_to_be_collected(fit):
    lazy = pl.from_pandas(TABLE).lazy()
    for call in (pt.complete, fit.predict, fit.fill, fit.extend):
        with pytest.raises(TypeError, match=r"Call its collect\(\)"):
            call(lazy)


def test_a_series_as_the_mask_follows_the_index():
    spoilt = TABLE.assign(level=TABLE["level"].where(TABLE.index % 7 > 0, 1e3))
    shuffled, is_right = spoilt.sample(frac=1, random_state=0), spoilt["level"] < 1e3
    fit = pt.complete(shuffled, 2, ridge=0, modes=MODES, values="level", observed=is_right)
    np.testing.assert_allclose(fit.predict(TABLE), TABLE["level"], atol=1e-8)


def test_two_variables_under_an_index_look_long():
    with pytest.warns(UserWarning, match=r"values=\['level', 'twice'\]"):
        pt.decompose(TABLE.set_index(MODES).assign(twice=lambda t: 2 * t["level"]), 1)
