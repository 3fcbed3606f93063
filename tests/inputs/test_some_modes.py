"""A mask or weights over only some of the modes."""

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from planted import expand, random_tucker

import pymanopt_tucker as pt

RNG = np.random.default_rng(0)
SHAPE, DIMS = (6, 6, 3), ("y", "x", "colour")
PHOTO = expand(random_tucker(SHAPE, (2, 2, 2))) + 0.01 * RNG.standard_normal(SHAPE)
PIXELS = RNG.random(SHAPE[:2]) < 0.8
LABELLED = xr.DataArray(PHOTO, dims=DIMS)

# The data, a mask over some modes, and the same with all three axes.
FORMS = {
    "pixels": (PHOTO, PIXELS, PIXELS[..., None]),
    "sizes of 1": (PHOTO, PIXELS[:, None, :3], PIXELS[:, None, :3]),
    "the last mode": (PHOTO, np.array([1, 0, 1]), np.array([[[1, 0, 1]]])),
    "by name": (LABELLED, xr.DataArray(PIXELS.T, dims=("x", "y")), PIXELS[..., None]),
    "by name alone": (
        LABELLED,
        xr.DataArray(PIXELS[:3], dims=("colour", "x")),
        PIXELS[:3].T[None],
    ),
    "unnamed": (LABELLED, xr.DataArray(PIXELS), PIXELS[..., None]),
}
pytestmark = [
    pytest.mark.filterwarnings("ignore:Nothing is observed in"),
]


@pytest.mark.parametrize("form", FORMS)
def test_it_acts_as_its_repetition_along_the_other_modes(form):
    data, partial, axes = FORMS[form]
    whole, options = np.broadcast_to(axes, SHAPE), {"rank": 2, "ridge": 0.01, "rng": 0}
    fit, expected = (pt.complete(data, observed=mask, **options) for mask in (partial, whole))
    np.testing.assert_equal(fit.tensor, expected.tensor)
    np.testing.assert_equal(fit.fill(data, observed=partial), fit.fill(data, observed=whole))
    for call in (pt.complete, pt.decompose):
        fit, expected = (call(data, weights=1 + mask, **options) for mask in (partial, whole))
        np.testing.assert_equal(fit.tensor, expected.tensor)


def test_nan_marks_further_holes():
    gappy = np.where(RNG.random(SHAPE) < 0.2, np.nan, PHOTO)
    fit = pt.decompose(PHOTO, 2)
    expected = fit.fill(np.where(PIXELS[..., None], gappy, np.nan))
    np.testing.assert_equal(fit.fill(gappy, observed=PIXELS), expected)


@pytest.mark.parametrize("weights", [np.arange(1.0, 19), np.full((1, 1), 2.0)], ids=np.shape)
def test_weights_for_a_sparse_array(weights):
    matrix = PHOTO.reshape(6, 18) * (RNG.random((6, 18)) < 0.9)
    whole = np.broadcast_to(weights, matrix.shape)
    fit, expected = (
        pt.complete(scipy.sparse.csr_array(matrix), 2, weights=w, ridge=0.01, rng=0)
        for w in (weights, whole)
    )
    np.testing.assert_equal(fit.tensor, expected.tensor)


@pytest.mark.parametrize(
    ("companion", "message"),
    [
        (np.ones((6, 3)), r"ambiguous.*\[0, 2\] and \[1, 2\].*\[:, None, :\]"),
        (np.ones(6), r"ambiguous.*\[:, None, None\]"),
        (np.ones((3, 6)), r"\(6, 6, 3\).*in their order.*\(3, 6\)"),
        (np.ones((6, 6, 3, 1)), r"has shape \(6, 6, 3, 1\)"),
        (1, r"has shape \(\)"),
        (xr.DataArray(np.ones(3), dims="x"), r"has shape \(1, 3, 1\)"),
        (xr.DataArray(np.ones((6, 6)), dims=("x", "row")), r"\('x', 'row'\) do not fit"),
    ],
)
def test_modes_that_are_not_clear_are_refused(companion, message):
    with pytest.raises(ValueError, match=message):
        pt.complete(LABELLED, observed=companion)
    for call in (pt.complete, pt.decompose):
        with pytest.raises(ValueError, match=message):
            call(LABELLED, weights=companion)
