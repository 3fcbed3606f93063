"""The two promises: a program written against a release keeps working, and its files still open.

The lists and the files beside this one were written by the release whose commit they name. They
stand for what users keep, so never write them again.
"""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from public_api import public_objects, signature_of

import pymanopt_tucker as pt

HERE = Path(__file__).parent


def parsed(parameters):
    return inspect.signature(eval(f"lambda {parameters}: None"))


def breaches(old, new):
    """Return the parameters through which a call that fits `old` would not fit `new`, or differ."""
    before, now = old.parameters, new.parameters
    found = []
    for position, (name, was) in enumerate(before.items()):
        if was.kind in (was.VAR_POSITIONAL, was.VAR_KEYWORD):
            is_kept = any(each.kind == was.kind for each in now.values())
        elif name not in now:
            is_kept = False
        else:
            is_in_place = list(now).index(name) == position and now[name].kind == was.kind
            has_default = was.default is was.empty or now[name].default == was.default
            is_kept = has_default and (is_in_place or was.kind == was.KEYWORD_ONLY)
        found += [] if is_kept else [name]
    named = [
        each for each in now.values() if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    return found + [p.name for p in named if p.name not in before and p.default is p.empty]


@pytest.fixture(scope="module")
def today():
    return public_objects()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("release", sorted(HERE.glob("*.txt")), ids=lambda path: path.stem)
def test_the_names_and_signatures_of_a_release_are_kept(release, today):
    broken = {}
    for line in release.read_text(encoding="utf-8").splitlines():
        name, bracket, parameters = line.removesuffix(")").partition("(")
        if name not in today:
            broken[name] = "is gone"
        elif bracket and (found := breaches(parsed(parameters), signature_of(today[name]))):
            broken[name] = found
    assert broken == {}


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ("a, b=1, *, d=0, c=2, **others", []),
        ("a, b=1, **others", ["c"]),
        ("a, b=3, *, c=2, **others", ["b"]),
        ("a, *, b=1, c=2, **others", ["b"]),
        ("a, b=1, *, c=2, d", ["others", "d"]),
    ],
)
def test_a_breach_is_found(new, expected):
    assert breaches(parsed("a, b=1, *, c=2, **others"), parsed(new)) == expected


def test_a_tensor_of_format_1_opens():
    tensor = pt.load(HERE / "2b016b6_tensor.npz")
    np.testing.assert_allclose(tensor.to_dense(), np.load(HERE / "2b016b6_answers.npy"))


def test_a_fit_of_format_2_answers_as_it_did():
    fit = pt.load(HERE / "19883e7_fit.npz")
    with np.load(HERE / "19883e7_answers.npz") as file:
        answers = dict(file)
    data, numbers = answers["data"], [fit.decay, fit.ridge, fit.error, fit.held_out_error]
    np.testing.assert_equal([*numbers, len(fit.path)], answers["numbers"])
    np.testing.assert_allclose(fit.fill(data), answers["filled"])
    # That release shrank new slices towards zero, and this one does so towards their mean.
    np.testing.assert_allclose(fit.extend(data[:3]).tensor.to_dense(), answers["extended"], 0.05)
    assert list(fit.labels["month"]) == list(pd.period_range("2020-01", periods=12, freq="M"))
    assert fit.smooth == () and "kind" in str(fit)
    assert pt.complete(data, scale=2, initial=fit, rng=0).error < 2 * fit.error
    with pytest.raises(ValueError, match="older release"):
        fit.fill_interval(data)


def test_a_fit_of_format_2_with_a_given_ridge_extends_as_it_did():
    with np.load(HERE / "19883e7_answers.npz") as answers:
        extended = pt.load(HERE / "19883e7_ridge.npz").extend(answers["data"][:3])
        np.testing.assert_allclose(
            extended.tensor.to_dense(), answers["extended_under_ridge"], 1e-6
        )
