"""The grid on which the labels of an ordered mode are placed."""

from datetime import date, time
from decimal import Decimal

import cftime
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymanopt_tucker._estimators.containers.axes import Axes, Axis
from pymanopt_tucker._estimators.containers.ordering import ordered_modes, places_among, places_of

KEPT = np.array([7, 0, 1, 2, 4, 5, 6, 11, 12, 13])
EVEN_LABELS = {
    "integers": 1990 + 5 * np.arange(14),
    "small integers": (18 * np.arange(14) - 120).astype("int8"),
    "floats": np.linspace(-1, 1, 14, dtype="float32"),
    "decimals": [Decimal(k) / 10 for k in range(14)],
    "days": pd.date_range("2024-01-01", periods=14),
    "nanoseconds": pd.date_range("2024-01-01", periods=14, freq="ns"),
    "days across a change of clocks": pd.date_range("2024-03-25", periods=14, tz="Europe/Oslo"),
    "months": pd.date_range("2024-01-01", periods=14, freq="MS"),
    "years": [date(1500 + k, 1, 1) for k in range(14)],
    "periods": pd.period_range("2024-01", periods=14, freq="Q"),
    "durations": pd.timedelta_range(0, periods=14, freq="90min"),
    "times of day": [time(k, 30) for k in range(14)],
    "intervals": pd.interval_range(0, 28, 14),
    "a model's calendar": [cftime.Datetime360Day(1 + k // 12, 1 + k % 12, 30) for k in range(14)],
}


def axis_of(labels):
    return Axis("t", np.asarray(labels))


@pytest.mark.parametrize("labels", EVEN_LABELS.values(), ids=EVEN_LABELS)
def test_absent_labels_leave_holes_and_are_placed_in_them(labels):
    axis = axis_of(np.asarray(labels)[KEPT])
    assert places_of(axis).tolist() == KEPT.tolist()
    assert np.allclose(places_among(axis, KEPT, axis_of(labels)), np.arange(14), atol=0.06)


@pytest.mark.parametrize(
    "labels", [["a", "b"], [True, False], [1.0, np.nan], np.array([1, date(2024, 1, 1)], object)]
)
def test_labels_with_no_order(labels):
    assert places_of(axis_of(labels)) is None
    with pytest.raises(ValueError, match="'t', whose labels have no order"):
        ordered_modes("t", Axes((Axis.numbered("x", 3), axis_of(labels))), 2)


def test_the_step_is_divided_only_as_far_as_distances_need():
    three_times_a_week = np.cumsum([0] + [2, 2, 3] * 10)
    assert places_of(axis_of(three_times_a_week)).tolist() == three_times_a_week.tolist()
    assert places_of(axis_of([*range(100), 50.5])).max() == 100


def test_labels_beyond_the_ends_and_of_another_kind():
    axis, places = axis_of([10, 20, 40]), np.array([0, 1, 3])
    assert places_among(axis, places, axis_of([-5, 25, 60])).tolist() == [-1.5, 1.5, 5]
    with pytest.raises(ValueError, match="another type"):
        places_among(axis, places, axis_of([date(2024, 1, 1)]))


def test_a_mistyped_year_leaves_the_distances_near_the_other_labels():
    axis = axis_of([-(10**5), *range(20), 10**5])
    places = places_of(axis)
    asked = places_among(axis, places, axis_of([-7, 26, 10**5 - 3, 5 * 10**4]))
    middle = (places[-2] + places[-1]) / 2
    assert asked.tolist() == [places[1] - 7, places[-2] + 7, places[-1] - 3, middle]


@given(st.lists(st.floats(-1e30, 1e30, width=64, allow_subnormal=False), min_size=1, max_size=40))
def test_any_numbers_get_distinct_places_on_a_short_grid(labels):
    places = places_of(axis_of(labels))
    assert places.min() == 0 and places.max() < 4 * len(labels)
    assert len(set(places)) == len(labels)
    assert (np.diff(np.array(labels)[places.argsort()]) >= 0).all()
