"""A mask that shows only when a container is read is honoured at every entry point."""

from collections import deque
from contextlib import ExitStack
from itertools import count

import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr
from planted import expand, random_tucker

import pymanopt_tucker as pt
from pymanopt_tucker.sklearn import TuckerClassifier, TuckerRegressor

RNG = np.random.default_rng(0)
TENSOR = random_tucker((12, 4, 3), (1, 1, 1))
FULL, FILL = expand(TENSOR), -9999
HOLES = RNG.random(FULL.shape) < 0.2
HOLES[:3] = False  # so that the first chunks and slices need no mask
GAPPY, VALUES = np.where(HOLES, np.nan, FULL), np.arange(12.0) % 2
ONE_HOLE = np.arange(12) == 7


class Sliced:
    """Can only be sliced, and gives a masked array only where something is masked."""

    def __init__(self, masked):
        self.masked, self.shape, self.dtype = masked, masked.shape, masked.dtype

    def __len__(self):
        return len(self.masked)

    def __getitem__(self, key):
        part = self.masked[key]
        return part if np.ma.is_masked(part) else np.ma.getdata(part)


class Stored(Sliced):
    chunks = (2,)


class MaskedByConversion(Sliced):
    def __getitem__(self, key):
        return self.masked.data[key]

    def __array__(self, dtype=None, copy=None):
        return self.masked


class MaskedBySlicing(Sliced):
    def __getitem__(self, key):
        return self.masked[key]

    def __array__(self, dtype=None, copy=None):
        return self.masked.data


def undeclared(masked):
    """A Dask array that does not know that some of its chunks are masked."""
    return da.from_array(Sliced(masked), 3, name=False, meta=np.empty((0,) * masked.ndim))


FORMS = {
    "dask": lambda a: da.from_array(a, 3, asarray=False),
    "dask, undeclared": undeclared,
    "xarray over dask": lambda a: xr.DataArray(undeclared(a)),
    "list of dask arrays": lambda a: list(undeclared(a)),
    "deque": deque,
    "list of stores": lambda a: [Sliced(part) if part.ndim else part for part in a],
    "sliced": Sliced,
    "stored": Stored,
    "masked by conversion": MaskedByConversion,
    "masked by slicing": MaskedBySlicing,
}


@pytest.fixture(params=[*FORMS, "netCDF4"])
def hide(request, tmp_path):
    """Puts an array in a container, with a fill value under the mask."""

    def in_a_file(masked):
        file = files.enter_context(netCDF4.Dataset(tmp_path / f"{next(numbers)}.nc", "w"))
        names = [file.createDimension(*pair).name for pair in zip("xyz", masked.shape)]
        variable = file.createVariable("v", "f8", names, fill_value=FILL)
        variable[:] = masked
        return variable

    form, numbers = FORMS.get(request.param, in_a_file), count()
    with ExitStack() as files:
        yield lambda array, holes: form(np.ma.masked_array(np.where(holes, FILL, array), holes))


def completed(data, **options):
    return pt.complete(data, 1, ridge=0.01, rng=0, **options)


def test_masked_entries_are_holes(hide):
    expected, data = completed(GAPPY), hide(FULL, HOLES)
    np.testing.assert_equal(completed(data).tensor, expected.tensor)
    np.testing.assert_equal(expected.fill(data), expected.fill(GAPPY))
    everywhere = np.ones(FULL.shape, bool)
    np.testing.assert_equal(
        expected.fill(FULL, observed=hide(everywhere, HOLES)), expected.fill(GAPPY)
    )
    np.testing.assert_equal(expected.fill(data, observed=everywhere), expected.fill(GAPPY))


def test_masked_weights_may_lie_at_holes(hide):
    weights = 1 + FULL**2
    ours, expected = (completed(GAPPY, weights=w) for w in (hide(weights, HOLES), weights))
    np.testing.assert_equal(ours.tensor, expected.tensor)


def test_elsewhere_masked_values_are_refused(hide):
    array, vector = hide(FULL**2, HOLES), hide(VALUES, ONE_HOLE)
    matrix, flat = (
        hide(FULL[..., 0], HOLES[..., 0]),
        hide(*(a.reshape(12, 12) for a in (FULL, HOLES))),
    )
    design = pt.DenseDesign(FULL)
    calls = [
        lambda: pt.decompose(array, 1),
        lambda: pt.decompose(FULL, 1, weights=array),
        lambda: pt.complete(FULL, 1, weights=array),
        lambda: pt.st_hosvd(array, 1),
        lambda: pt.t_hosvd(array, 1),
        lambda: pt.FixedRankTucker(FULL.shape, 1).as_point(array),
        lambda: pt.IdentityDesign(FULL.shape).forward(array),
        lambda: pt.DenseDesign(array),
        lambda: pt.RankOneDesign([matrix, FULL[..., 0]]),
        lambda: pt.OperatorDesign(flat, (4, 3)),
        lambda: pt.fit(design, vector, 1),
        lambda: pt.fit(design, VALUES, 1, weights=vector),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="masked"):
            call()
    with pytest.raises(ValueError, match=r"integers.*nan"):
        pt.EntryDesign(hide(np.zeros((12, 4)), HOLES[..., 0]), (2, 2, 2, 2))


@pytest.mark.parametrize("kind", [TuckerRegressor, TuckerClassifier])
def test_the_estimators_refuse_masked_values(hide, kind):
    array, vector = hide(FULL, HOLES), hide(VALUES, ONE_HOLE)
    flat = hide(FULL.reshape(12, 12), HOLES.reshape(12, 12))
    model = kind(1, ridge=1.0, shape=(4, 3)).fit(FULL, VALUES)
    for method in (model.score, model.fit):
        for arguments in [(array, VALUES), (flat, VALUES), (FULL, vector), (FULL, VALUES, vector)]:
            with pytest.raises(ValueError, match="masked"):
                method(*arguments)


def test_a_container_with_nothing_masked_is_its_array(hide):
    array = hide(FULL, np.zeros(FULL.shape, bool))
    np.testing.assert_equal(pt.st_hosvd(array, 1), pt.st_hosvd(FULL, 1))
    np.testing.assert_allclose(pt.DenseDesign(array).adjoint(VALUES), FULL[1::2].sum(axis=0))


@pytest.mark.filterwarnings("error")
def test_masked_scalars_among_numbers():
    rows = [[1, np.ma.masked_array(5, True), 3], [None, 4, np.ma.masked], [3, 6, 9]]
    fit = pt.decompose(np.ones((3, 3)), 1)
    np.testing.assert_allclose(fit.fill(rows), [[1, 1, 3], [1, 4, 1], [3, 6, 9]])
