"""The two promises: a program written against a release keeps working, and its files still open.

The list and the files beside this one were written by the release whose commit they name. They
stand for what users keep, so never write them again.
"""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from public_api import exports, signature_of

import pymanopt_tucker as pt

HERE = Path(__file__).parent


def parsed(parameters):
    return inspect.signature(eval(f"lambda {parameters}: None", {"inf": np.inf}))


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


@pytest.mark.parametrize("release", sorted(HERE.glob("*.txt")), ids=lambda path: path.stem)
def test_the_documented_names_and_signatures_of_a_release_are_kept(release):
    broken = {}
    for line in release.read_text(encoding="utf-8").splitlines():
        name, bracket, parameters = line.removesuffix(")").partition("(")
        export, _, member = name.partition(".")
        item = getattr(exports()[export], member) if member else exports()[export]
        if bracket and (found := breaches(parsed(parameters), signature_of(item))):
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


def of_0b3f754(kind):
    """Return a fit that this release saved, and the data and the answers that go with it."""
    with np.load(HERE / "0b3f754_answers.npz") as file:
        names = [name for name in file.files if name.startswith(f"{kind}_")]
        answers = {name.removeprefix(f"{kind}_"): file[name] for name in names}
    return pt.load(HERE / f"0b3f754_{kind}.npz"), answers


@pytest.mark.parametrize("kind", ["smooth", "counts", "effects", "covariates", "sparse"])
def test_a_fit_of_0b3f754_keeps_its_summary_and_its_path(kind):
    fit, answers = of_0b3f754(kind)
    errors = [fit.error, fit.explained_variance, fit.held_out_error or np.nan]
    np.testing.assert_equal([fit.decay, fit.ridge, *errors, len(fit.path)], answers["numbers"])
    path = [[point.ridge, point.decay, point.held_out_error] for point in fit.path]
    np.testing.assert_equal(np.reshape(path, (-1, 3)), answers["path"])
    assert fit.converged and f"{fit.error:.3g}" in str(fit)


@pytest.mark.parametrize("is_saved_again", [False, True])
@pytest.mark.parametrize("kind", ["smooth", "counts", "effects"])
def test_a_completion_of_0b3f754_answers_as_it_did(kind, is_saved_again, tmp_path):
    """The kinds have an uneven smooth mode and units, the Poisson loss, and main effects."""
    fit, answers = of_0b3f754(kind)
    if is_saved_again:
        fit.save(tmp_path / "again.npz")
        fit = pt.load(tmp_path / "again.npz")
    data = answers["data"]
    if kind == "smooth":
        xarray = pytest.importorskip("xarray")
        days = np.delete(np.arange(44), [7, 8, 20, 31])
        data = xarray.DataArray(data, {"day": days}, ("site", "day", "kind"))
        assert fit.smooth == (1,)
    np.testing.assert_allclose(fit.fill(data), answers["filled"])
    np.testing.assert_allclose(fit.fill_interval(data), answers["bounds"])
    np.testing.assert_allclose(fit.extend(data[:3]).tensor.to_dense(), answers["extended"], 1e-5)


def test_a_regression_of_0b3f754_answers_as_it_did():
    fit, answers = of_0b3f754("covariates")
    design = pt.DenseDesign(answers["arrays"])
    scalars = pd.DataFrame(answers["scalars"], columns=["one", "age"])
    np.testing.assert_equal(fit.coefficients, answers["coefficients"])
    np.testing.assert_allclose(fit.predict(design, covariates=scalars), answers["predicted"])
    np.testing.assert_allclose(fit.predict_interval(design, covariates=scalars), answers["bounds"])


def test_a_sparse_decomposition_of_0b3f754_still_takes_absent_entries_for_zeros():
    fit, answers = of_0b3f754("sparse")
    extended = fit.extend(scipy.sparse.csr_array(answers["data"][:3]))
    np.testing.assert_allclose(extended.tensor.to_dense(), answers["extended"], atol=1e-10)
