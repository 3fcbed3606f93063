"""Intervals, judged by how many new observations they cover."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from planted import expand, make_design, plant, random_tucker

import pymanopt_tucker as pt
from pymanopt_tucker._estimators.intervals.readings import Readings
from pymanopt_tucker.sklearn import TuckerRegressor

RNG = np.random.default_rng(0)
TRUTH = expand(random_tucker((30, 25, 20), (2, 2, 2)))
TRUTH /= TRUTH.std()
NOISE = RNG.standard_normal(TRUTH.shape)
HOLES = RNG.random(TRUTH.shape) < 0.3
IS_LOUD = np.broadcast_to(np.arange(25)[:, None] % 2 == 0, TRUTH.shape)
VALUES = TRUTH + np.where(IS_LOUD, 0.4, 0.1) * NOISE


def holed(values, holes=HOLES):
    return np.where(holes, np.nan, values)


def is_inside(bounds, values):
    return (bounds[0] <= values) & (values <= bounds[1])


@pytest.fixture(scope="module")
def fit():
    coords = {"site": [f"s{n}" for n in range(30)], "kind": range(25), "depth": range(20)}
    return pt.complete(xr.DataArray(holed(VALUES), coords, name="v"), 2, rng=0)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_quiet_and_loud_slices_are_each_covered(fit, level):
    lower, upper = bounds = fit.fill_interval(holed(VALUES), level=level)
    np.testing.assert_equal([lower[~HOLES], upper[~HOLES]], [VALUES[~HOLES]] * 2)
    margin = 5 * np.sqrt(level * (1 - level) / 1000)
    for slices in (IS_LOUD, ~IS_LOUD):
        assert is_inside(bounds, VALUES)[HOLES & slices].mean() == pytest.approx(level, abs=margin)
    widths = upper - lower
    assert 3 < widths[HOLES & IS_LOUD].mean() / widths[HOLES & ~IS_LOUD].mean() < 5


def test_every_form_of_the_question_has_one_answer(fit, tmp_path):
    expected = np.array(fit.fill_interval(holed(VALUES)))
    array = xr.DataArray(holed(VALUES), fit.labels, name="v")
    turned = fit.fill_interval(array[::-1].T, keep_labels=True)
    np.testing.assert_allclose([bound.T[::-1] for bound in turned], expected)

    table = array.to_dataframe().reset_index()
    columns = [bound["v"] for bound in fit.fill_interval(table, keep_labels=True)]
    np.testing.assert_allclose(columns, expected.reshape(2, -1))
    np.testing.assert_allclose(fit.predict_interval(table[HOLES.ravel()]), expected[:, HOLES])
    entries = pt.EntryDesign(np.argwhere(HOLES), HOLES.shape)
    np.testing.assert_allclose(fit.predict_interval(entries), expected[:, HOLES])
    everywhere = np.array(fit.predict_interval(pt.IdentityDesign(HOLES.shape)))
    np.testing.assert_allclose(everywhere[:, HOLES.ravel()], expected[:, HOLES])

    fit.save(tmp_path / "fit.npz")
    assert (tmp_path / "fit.npz").stat().st_size < VALUES.nbytes / 4
    np.testing.assert_equal(np.array(pt.load(tmp_path / "fit.npz").fill_interval(array)), expected)


def test_skewed_noise_gives_lopsided_intervals():
    values = TRUTH + 0.2 * np.random.default_rng(1).exponential(size=TRUTH.shape)
    fit = pt.complete(holed(values), 3, rng=0)
    (lower, upper), filled = fit.fill_interval(holed(values)), fit.fill(holed(values))
    assert np.mean(upper - filled) > 1.5 * np.mean(filled - lower)


def test_counts_of_every_size_are_covered_and_no_bound_is_negative():
    rates = np.exp(2 + np.clip(TRUTH, -4, 4) / 2)
    counts = np.random.default_rng(1).poisson(rates)
    bounds = pt.complete(holed(counts), 3, loss="poisson", rng=0).fill_interval(holed(counts))
    assert bounds[0].min() == 0
    for chosen in (rates < 5, rates > 12):
        assert 0.85 < is_inside(bounds, counts)[HOLES & chosen].mean() < 0.95


def test_variables_in_their_own_units():
    values = (TRUTH + 0.2 * NOISE)[..., :6] * [1e-4, 1, 1e6, 0, 0, 0] + [0, 50, 0, 1, 2, 4]
    holes = HOLES[..., :6]
    bounds = pt.complete(holed(values, holes), scale=2, rng=0).fill_interval(holed(values, holes))
    covered = (is_inside(bounds, values) & holes).sum((0, 1)) / holes.sum((0, 1))
    np.testing.assert_allclose(covered[:3], 0.9, atol=0.07)


def test_outliers_do_not_widen_a_robust_fit():
    values = TRUTH + 0.1 * NOISE
    data = holed(np.where(np.random.default_rng(1).random(HOLES.shape) < 0.005, 30, values))
    bounds = pt.complete(data, 2, loss=pt.HuberLoss(0.15), rng=0).fill_interval(data)
    assert np.quantile((bounds[1] - bounds[0])[HOLES], 0.99) < 0.7
    assert is_inside(bounds, values)[HOLES].mean() > 0.87


def test_an_empty_slice_is_as_uncertain_as_slices_differ():
    holes = HOLES | (np.arange(30) % 3 == 0)[:, None, None]
    with pytest.warns(UserWarning, match="Nothing is observed"):
        fit = pt.complete(holed(VALUES, holes), 2, rng=0)
    assert 0.8 < is_inside(fit.fill_interval(holed(VALUES, holes)), VALUES)[::3].mean() < 0.97


@pytest.mark.parametrize("kind", ["dense", "rank_one", "operator"])
def test_other_designs(kind):
    case = plant(kind, (4, 3, 3), (1, 1, 1), count=2500, noise=0.5)
    weights = np.arange(2500) < 1000
    fit = pt.fit(case.design, case.observations, ridge=0, weights=weights, rng=0)
    inside = is_inside(fit.predict_interval(case.design), case.observations)
    assert inside[~weights].mean() == pytest.approx(0.9, abs=0.04)
    with pytest.raises(ValueError, match="another kind of measurement"):
        fit.predict_interval(make_design("identity", None, (4, 3, 3)))


def test_each_entry_of_a_response_has_its_own_width():
    rng, noise = np.random.default_rng(1), np.array([[0.1, 0.1, 0.1], [1, 1, 1]])
    samples = rng.standard_normal((1500, 4))
    responses = (samples @ rng.random(4))[:, None, None] + noise * rng.normal(size=(1500, 2, 3))
    model = TuckerRegressor(1, random_state=0).fit(samples[:500], responses[:500])
    inside = is_inside(model.predict_interval(samples[500:], 0.8), responses[500:])
    np.testing.assert_allclose(inside.mean(axis=(0, 2)), 0.8, atol=0.05)
    model.fit(samples[:500], responses[:500, 1, 0])
    inside = is_inside(model.predict_interval(samples[500:]), responses[500:, 1, 0])
    assert inside.mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("smooth", [0, (0, 1)], ids=str)
@pytest.mark.parametrize("outages", [1, 30])
def test_intervals_widen_inside_an_outage(smooth, outages):
    rng = np.random.default_rng(0)
    walks = rng.standard_normal((600, 6)).cumsum(axis=0)
    holes, starts = rng.random(walks.shape) < 0.1, 40 * rng.permutation(15)[:, None] + 10
    depths = np.zeros(walks.shape, int)
    for number in range(outages):
        run = starts[number % 15] + np.arange(21)
        depths[run, number % 6] = 11 - abs(np.arange(21) - 10)
    data = holed(walks, holes | (depths > 0))
    lower, upper = bounds = pt.complete(data, smooth=smooth, rng=0).fill_interval(data)
    widths = upper - lower
    assert widths[depths > 8].mean() > 1.5 * widths[depths == 1].mean()
    assert is_inside(bounds, walks)[np.isnan(data)].mean() > 0.82


@given(st.integers(0, 99), st.integers(0, 2))
def test_distances_are_those_to_the_nearest_reading(seed, mode):
    rng = np.random.default_rng(seed)
    mask = rng.random((6, 5, 4)) < 0.3
    places, holes = rng.permutation(12)[: mask.shape[mode]], np.argwhere(~mask)
    found = np.exp(Readings(mask, {mode: places}).features(holes.T)[mode])
    for hole, distance in zip(holes, found):
        fibre = mask[(*hole[:mode], slice(None), *hole[mode + 1 :])]
        steps = abs(places[fibre] - places[hole[mode]])
        assert distance == pytest.approx(steps.min(initial=np.ptp(places) + 1))


def test_what_has_nothing_to_go_on_says_so(fit, tmp_path):
    data = holed(VALUES)
    fit.save(tmp_path / "fit.npz")
    with np.load(tmp_path / "fit.npz") as archive:
        older = {name: archive[name] for name in archive if not name.startswith("interval_")}
    record = json.loads(older["fit"].tobytes())
    del record["members"]  # which an older release did not list
    older["fit"] = np.frombuffer(json.dumps(record).encode(), np.uint8)
    np.savez(tmp_path / "older.npz", **older)
    for refused, message in [
        (pt.load(tmp_path / "older.npz"), "older release"),
        (pt.complete(data, 2, ridge=0.1), "held no observations out.*'auto'"),
        (pt.complete(data, 2, initial=fit), "without initial"),
        (fit.extend(data), "by extend"),
        (pt.complete(holed(VALUES > 0), 1, loss="logistic", ridge=1), "binary loss"),
    ]:
        with pytest.raises(ValueError, match=message):
            refused.fill_interval(data)
    for level, message in [(0.99999, "needs 199999 held-out"), (90, "between 0 and 1")]:
        with pytest.raises(ValueError, match=message):
            fit.fill_interval(data, level=level)
    with pytest.raises(ValueError, match="observed single entries"):
        fit.predict_interval(pt.DenseDesign(np.ones((1, *data.shape))))
