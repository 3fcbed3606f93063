"""A saved fit answers as the fit did, and loading names what is wrong with its file."""

import copy
import json
import os
import pickle
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from labelled import FULL, HOLED, QUICK, TABLE

import pymanopt_tucker as pt

NOISY = HOLED + 0.1 * FULL.std().item() * np.random.default_rng(0).standard_normal(FULL.shape)
ATTRIBUTES = "tensor labels ridge decay converged error explained_variance held_out_error path"
CASES = {
    "decay and units": (NOISY * 10 ** NOISY["depth"] + 9, {"scale": "depth", "rank": (8, 7, 6)}),
    "empty slices": (NOISY.where(NOISY["depth"] > 0.1), {"rank": 1}),
    "huber": (NOISY, QUICK | {"loss": pt.HuberLoss(0.01)}),
    "logistic": ((NOISY > 0).where(NOISY.notnull()), QUICK | {"loss": "logistic", "ridge": 0.1}),
    "plain": (FULL.values, {}),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.npz"


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize("case", CASES)
def test_every_answer_is_the_same_to_the_bit(case, path):
    data, options = CASES[case]

    def answers(fit):
        stored = [getattr(fit, name) for name in ATTRIBUTES.split()]
        extensions = [fit.extend(data, mode=mode).tensor for mode in range(3)]
        return stored, str(fit), [p.decay for p in fit.path], fit.fill(data), extensions

    options = {"rng": 0} | options
    (fit := pt.complete(data, **options)).save(path)
    np.testing.assert_equal(answers(pt.load(path)), answers(fit))
    warm = [pt.complete(data, initial=each, **options).tensor for each in (fit, pt.load(path))]
    np.testing.assert_equal(*warm)
    (extended := fit.extend(data[:1])).save(path)
    assert str(pt.load(path)) == str(extended)


def test_the_second_format_still_loads():
    """Never write this file again: it stands for those that users keep."""
    fit = pt.load(Path(__file__).with_name("format_2.npz"))
    days = pd.date_range("2024-02-28", periods=4)
    assert [list(labels) for labels in fit.labels.values()] == [
        [1, "Zoë $", ("a", 2.5)],
        list(days),
        ["a", "b"],
    ]
    assert (fit.rank, fit.converged) == ((1, 1, 1), True) and "standardized    variable" in str(fit)
    asked = pd.DataFrame({"site": "Zoë $", "day": days})
    np.testing.assert_allclose(fit.predict(asked), np.outer([2, 4, 6, 8], [1, 1000]))
    new = asked.assign(site="new", a=[5, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(fit.extend(new).predict(new), np.outer([5, 10, 15, 20], [1, 1000]))


def test_a_loss_that_is_a_function_is_left_out_with_a_warning(path, monkeypatch):
    fit = pt.complete(NOISY, loss=lambda p, y: (p - y) ** 2, **QUICK)
    with pytest.warns(UserWarning, match="function cannot be stored"):
        fit.save(path)
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    with pytest.warns(UserWarning, match="loss cannot be pickled"):
        pickled = pickle.dumps(fit)
    for other in (pt.load(path), pickle.loads(pickled)):
        np.testing.assert_equal(other.predict(TABLE), fit.predict(TABLE))
        with pytest.raises(ValueError, match="loss was a function"):
            other.extend(NOISY)
    assert copy.copy(fit).extend(NOISY).converged and copy.deepcopy(fit).extend(NOISY).converged


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pickler", [pickle, cloudpickle], ids=lambda module: module.__name__)
def test_a_pickle_keeps_a_loss_that_is_a_lambda(pickler):
    fit = pt.complete(NOISY, loss=lambda p, y: (p - y) ** 2, **QUICK)
    other = pickle.loads(pickler.dumps(fit))
    np.testing.assert_equal(other.extend(NOISY).tensor, fit.extend(NOISY).tensor)


def test_a_failed_write_leaves_the_old_file_whole(path, monkeypatch):
    (fit := pt.decompose(FULL)).save(path)
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", lambda file, **_: 1 / (file.write(b"PK") - 2))
    with pytest.raises(ZeroDivisionError):
        fit.save(path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def rewritten(path, members=(), record=()):
    pt.decompose(FULL).save(path)
    with np.load(path) as archive:
        arrays = dict(archive)
    text = json.dumps(json.loads(arrays["fit"].tobytes()) | dict(record))
    arrays = arrays | {"fit": np.frombuffer(text.encode(), np.uint8)} | dict(members)
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    return path


@pytest.mark.parametrize(
    "members", [{"core": np.full((2, 2, 2), np.nan)}, {"row_mean_1": np.array([0, np.inf])}]
)
def test_a_file_that_is_not_finite_opens_with_a_warning(path, members):
    with pytest.warns(UserWarning, match=f"fit.npz holds NaN or infinite values in {min(members)}"):
        assert pt.load(rewritten(path, members)).rank == (2, 2, 2)


@pytest.mark.parametrize(
    ("old", "new"), [("A-DEC", "Y"), ("A-JUN", "Y-JUN"), ("H", "h"), ("15T", "15min"), ("L", "ms")]
)
def test_periods_that_an_older_pandas_named(path, old, new):
    pt.decompose(FULL).save(path)
    with np.load(path) as archive:
        axes = json.loads(archive["fit"].tobytes())["axes"]
    periods = pd.period_range("2020-01-01", periods=8, freq=new)
    axes["modes"][0]["labels"] = [["period", each.ordinal, old] for each in periods]
    assert list(pt.load(rewritten(path, record={"axes": axes})).labels["site"]) == list(periods)


@pytest.mark.parametrize("lists_members", [True, False], ids=["today", "before the list"])
@pytest.mark.parametrize("smooth", [(), "day"], ids=["plain", "smooth"])
def test_a_file_that_has_lost_any_member_is_refused(path, smooth, lists_members):
    uneven = NOISY.assign_coords(day=[0, 1, 2, 4, 5, 7, 8])
    pt.complete(uneven, smooth=smooth, rng=0).save(path)
    with np.load(path) as archive:
        members = dict(archive)
    if not lists_members:
        record = json.loads(members["fit"].tobytes())
        del record["members"]
        members["fit"] = np.frombuffer(json.dumps(record).encode(), np.uint8)
        np.savez(path, **members)
        assert pt.load(path).tensor.shape == FULL.shape
    for lost in members:
        np.savez(path, **{name: array for name, array in members.items() if name != lost})
        with pytest.raises(ValueError, match=r"inconsistent|no format version"):
            pt.load(path)


def test_what_a_reader_does_not_know_is_ignored(path):
    assert pt.load(rewritten(path, {"later": np.ones(2)}, {"later": 1})).rank == (2, 2, 2)


@pytest.mark.parametrize(
    ("members", "record", "message"),
    [
        ({"fit": None}, {}, "lacks 'fit'"),
        ({"fit": np.frombuffer(b'{"a', np.uint8)}, {}, "Unterminated"),
        ({"labels_1": np.arange(3)}, {}, r"labels must have shape \(7,\)"),
        ({"labels_1": np.zeros(7, object)}, {}, "pickled objects"),
        ({"row_mean_0": np.ones(5)}, {}, "row_mean_0 must have shape"),
        ({"row_penalty_0": np.ones(2)}, {}, "row_penalty_0 must have shape"),
        ({}, {"standardized": [2]}, "lacks 'standard_core'"),
        ({}, {"loss": {"name": "print"}}, "Unknown loss"),
        ({}, {"ridge": "much"}, "float"),
        ({}, {"axes": {"modes": []}}, "3 different modes"),
    ],
)
def test_an_inconsistent_file_is_named(path, members, record, message):
    with pytest.raises(ValueError, match=rf"fit\.npz is inconsistent.*{message}"):
        pt.load(rewritten(path, members, record))
