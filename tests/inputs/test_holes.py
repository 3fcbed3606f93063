"""Every way to mark missing entries gives the same fit, whatever lies under the mark."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from entry_points import every_method, solve
from planted import expand, plant, random_tucker, relative_error

import pymanopt_tucker as pt

RNG = np.random.default_rng(0)
FULL = expand(random_tucker((6, 6, 5), (2, 2, 2)))
FULL[0] = 0  # zeros that are observations
SEEN = RNG.random(FULL.shape) < 0.7
GAPPY = np.where(SEEN, FULL, np.nan)
JUNK = np.where(SEEN, FULL, RNG.choice([np.nan, np.inf, -np.inf, 1e308, 0], FULL.shape))
MASKED = np.ma.masked_array(JUNK, ~SEEN)
SHUFFLED = tuple(RNG.permutation(np.argwhere(SEEN)).T)
HALF = RNG.random(FULL.shape) < 0.5
DIMS = ("x", "y", "z")

HOLES = {
    "None in lists": (np.where(SEEN, FULL, None).tolist(), None),
    "xarray": (xr.DataArray(GAPPY), None),
    "masked array": (MASKED, None),
    "masked rows in lists": ([list(matrix) for matrix in MASKED], None),
    "boolean mask": (JUNK, SEEN),
    "integer mask": (JUNK, SEEN.astype(np.uint8)),
    "float mask": (JUNK, SEEN.astype(float)),
    "masked array and mask": (np.ma.masked_array(JUNK, ~SEEN & HALF), SEEN | HALF),
    "xarray mask in another order": (
        xr.DataArray(JUNK, dims=DIMS),
        xr.DataArray(SEEN, dims=DIMS).transpose("y", "x", "z"),
    ),
}


@cache
def reference():
    return pt.complete(GAPPY, 2, ridge=0.01, rng=0)


@pytest.mark.parametrize("form", HOLES)
def test_every_mark_gives_the_same_bits(form):
    data, observed = HOLES[form]
    fit = pt.complete(data, 2, observed=observed, ridge=0.01, rng=0)
    np.testing.assert_equal(fit.tensor, reference().tensor)
    expected = np.where(SEEN, FULL, fit.tensor.to_dense())
    np.testing.assert_equal(fit.fill(data, observed=observed), expected)


def test_a_stored_zero_is_an_observation():
    pytest.importorskip("scipy", minversion="1.15")  # for more than two modes
    sparse = scipy.sparse.coo_array((FULL[SHUFFLED], SHUFFLED), shape=FULL.shape)
    np.testing.assert_equal(pt.complete(sparse, 2, ridge=0.01, rng=0).tensor, reference().tensor)
    np.testing.assert_equal(sparse.coords, SHUFFLED)


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        lambda a: pd.DataFrame(a).astype("Float64"),
        *(
            lambda a, layout=layout: scipy.sparse.coo_matrix(
                (a[~np.isnan(a)], np.nonzero(~np.isnan(a))), shape=a.shape
            ).asformat(layout)
            for layout in ("csr", "csc", "lil")
        ),
    ],
    ids=["pandas", "pandas with NA", "csr", "csc", "lil"],
)
def test_a_matrix_with_holes_in_its_own_forms(convert):
    matrix = GAPPY.reshape(12, 15)
    ours, expected = (pt.complete(a, 2, ridge=0.01, rng=0) for a in (convert(matrix), matrix))
    np.testing.assert_equal(ours.tensor, expected.tensor)


def test_weights_at_holes_have_no_effect():
    weights = RNG.uniform(1, 2, FULL.shape)
    first, second = (
        pt.complete(GAPPY, 2, weights=np.where(SEEN, weights, junk), ridge=0.01, rng=0).tensor
        for junk in (1.0, np.nan)
    )
    np.testing.assert_equal(first, second)


@every_method
@pytest.mark.parametrize("kind", ["dense", "entries"])
def test_a_value_under_a_zero_weight_has_no_effect(method, kind):
    case = plant(kind, (5, 4, 3), (2, 2, 2))
    weights = np.arange(len(case.observations)) % 7 > 0
    observations = np.where(weights, case.observations, 1e300)
    estimate, converged = solve(method, case.design, observations, 2, weights=weights)
    assert converged
    assert relative_error(estimate, case.truth) < 1e-9
