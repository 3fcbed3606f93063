"""Covariates in a Dask array, on the local scheduler and on a cluster of worker processes."""

import gc
import os
import pickle
import re
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import xarray
from dask.distributed import Client, futures_of, wait
from planted import plant, random_tucker, relative_error
from pymanopt.optimizers import TrustRegions

import pymanopt_tucker as pt
from pymanopt_tucker._designs.dense.design import as_rows
from pymanopt_tucker._tensors.sketches import Sketcher
from pymanopt_tucker.sklearn import TuckerClassifier, TuckerRegressor

SHAPE, RANK = (6, 5, 4), (2, 3, 2)
CHUNKINGS = {
    "whole": -1,
    "rows": (7, -1, -1, -1),
    "many rows": (2, -1, -1, -1),
    "modes": (-1, 4, 2, 3),
    "thinner than the rank": (25, 1, -1, 1),
    "uneven and empty": ((11, 0, 29), (1, 0, 5), (3, 2), (4,)),
}


def solve(covariates, observations, *, optimizer=None, **options):
    manifold = pt.FixedRankTucker(SHAPE, RANK)
    problem = pt.EstimationProblem(manifold, pt.DenseDesign(covariates), observations, **options)
    optimizer = optimizer or pt.RiemannianGaussNewton(verbosity=0)
    return optimizer.run(problem, initial_point=problem.spectral_start())


def assert_acts_as(rows, matrix):
    rng = np.random.default_rng(1)
    vector, weights = rng.standard_normal(matrix.shape[1]), rng.random(len(matrix))
    pairs = [
        (rows.squared_norms(), (matrix**2).sum(axis=1)),
        (rows.times(vector), matrix @ vector),
        (rows.transposed_times(weights), weights @ matrix),
        (rows.normal_times(weights, vector), (weights * (matrix @ vector)) @ matrix),
        (rows.gram(weights), matrix.T * weights @ matrix),
        (rows.gram(np.full(len(matrix), 3.0)), 3 * matrix.T @ matrix),
    ]
    for result, expected in pairs:
        assert relative_error(result, expected) < 1e-13


def sketches_by_einsum(arrays, core, u, v, w):
    parts = [
        np.einsum("nijk,ia,jb,kc->nabc", arrays, u, v, w),
        np.einsum("nijk,abc,jb,kc->nia", arrays, core, v, w),
        np.einsum("nijk,abc,ia,kc->njb", arrays, core, u, w),
        np.einsum("nijk,abc,ia,jb->nkc", arrays, core, u, v),
    ]
    return np.hstack([part.reshape(len(arrays), -1) for part in parts])


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("chunks", CHUNKINGS.values(), ids=CHUNKINGS)
def test_any_chunking_gives_the_dense_products(chunks, centred):
    arrays = np.random.default_rng(0).standard_normal((40, *SHAPE))
    rows = as_rows(da.from_array(arrays, chunks))
    if centred:
        rows, arrays = rows.minus(arrays[0]).minus(arrays[1]), arrays - arrays[0] - arrays[1]
    assert_acts_as(rows, arrays.reshape(40, -1))
    point = random_tucker(SHAPE, RANK)
    sketches = rows.mapped(Sketcher(point.factors, dict.fromkeys(range(3), point.core)))
    assert_acts_as(sketches, sketches_by_einsum(arrays, *point))


@pytest.mark.parametrize("dtype", [np.float32, np.float16, np.uint8, np.int64, bool, ">f4"])
def test_sums_are_in_double_precision(dtype):
    arrays = np.random.default_rng(0).uniform(0, 250, (40, *SHAPE)).astype(dtype)
    rows = as_rows(da.from_array(arrays, (15, 3, 5, 4)))
    assert_acts_as(rows, arrays.reshape(40, -1).astype(float))


def test_unknown_chunk_sizes_are_found_and_the_array_is_left_alone():
    arrays = np.random.default_rng(0).standard_normal((40, *SHAPE))
    kept = (np.arange(40) % 3 > 0) & (np.arange(40) >= 10)
    filtered = da.from_array(arrays, (10, 3, 5, 4))[da.from_array(kept, 10)]
    assert_acts_as(as_rows(filtered), arrays[kept].reshape(kept.sum(), -1))
    assert np.isnan(filtered.shape[0])
    with pytest.raises(ValueError, match="Nothing is observed"):
        pt.DenseDesign(da.from_array(arrays, 10)[da.zeros(40, dtype=bool, chunks=10)])


def test_a_lazy_array_is_read_once_a_step():
    case, reads, counts = plant("dense", SHAPE, RANK), [], []

    def read(block):
        reads.append(len(block))
        return block

    lazy = da.from_array(case.data, (200, -1, -1, -1)).map_blocks(read, meta=case.data[:0])
    optimizer = pt.RiemannianGaussNewton(
        damping=0, verbosity=0, callback=lambda _: counts.append(sum(reads))
    )
    result = solve(xarray.DataArray(lazy), case.observations, optimizer=optimizer)
    assert case.error(result.point) < 1e-12
    assert set(np.diff(counts)) == {len(case.data)}


class CountingStore:
    def __init__(self, array):
        self.array, self.read = array, 0
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, key):
        self.read += self.array[key].size
        return self.array[key]


@pytest.mark.parametrize("annotations", [{}, {"retries": 2}, {"priority": 1}], ids=str)
def test_a_crop_reads_no_more_than_it_needs(annotations):
    store = CountingStore(np.random.default_rng(0).standard_normal((40, 12, 12)))
    with dask.annotate(**annotations):
        lazy = da.from_array(store, (10, 6, 12))
    design, store.read = pt.DenseDesign(lazy[:20, :3, :4]), 0
    expected = store.array[:20, :3, :4].sum(axis=(1, 2))
    assert relative_error(design.forward(np.ones((3, 4))), expected) < 1e-14
    # Where the layers cannot share their annotations, the two chunks of the crop are read whole.
    assert store.read == (2 * 10 * 6 * 12 if "priority" in annotations else 20 * 3 * 4)
    copy = pickle.loads(pickle.dumps(design))
    assert relative_error(copy.forward(np.ones((3, 4))), expected) < 1e-14


def test_chunks_that_are_not_needed_are_not_sent():
    design = pt.DenseDesign(da.from_array(np.ones((1000, 3, 2)), (10, 3, 2))[:20])
    sizes = []

    def scheduler(graph, keys):
        sizes.append(len(dict(graph)))
        return dask.get(graph, keys)

    with dask.config.set(scheduler=scheduler):
        design.forward(np.ones((3, 2)))
    assert 0 < max(sizes) < 10


def test_sketches_that_do_not_fit_are_remade(monkeypatch):
    monkeypatch.setattr(
        "pymanopt_tucker._designs.dense.distributed.fits_in_memory", lambda _: False
    )
    case = plant("dense", SHAPE, RANK)
    assert (
        case.error(solve(da.from_array(case.data, (200, 3, 5, 4)), case.observations).point) < 1e-12
    )


def test_bad_blocks_are_named():
    arrays = np.ones((40, *SHAPE))
    arrays[23, 4, 0, 0] = 7
    lazy = da.from_array(arrays, (10, 3, 5, 4))
    for holed in (da.where(lazy == 7, np.nan, lazy), da.ma.masked_equal(lazy, 7)):
        with pytest.raises(ValueError, match="row 23 holds NaN"):
            pt.DenseDesign(holed)
    with pytest.raises(TypeError, match="complex"):
        pt.DenseDesign(lazy * 1j)
    with pytest.raises(ValueError, match="has 40 rows, but the Dask array declares 41"):
        pt.DenseDesign(da.from_delayed(dask.delayed(arrays), (41, *SHAPE), float))


def test_held_out_splits_on_the_local_scheduler():
    case = plant("dense", (4, 3), (1, 1), count=10_000, noise=0.3)  # enough for a single fold
    here, there = (
        pt.fit(pt.DenseDesign(x), case.observations, rng=0)
        for x in (case.data, da.from_array(case.data, (6000, 4, 3)))
    )
    assert there.rank == here.rank and there.ridge == pytest.approx(here.ridge)
    assert relative_error(there.tensor, here.tensor) < 1e-6


def test_a_step_moves_a_sliver_of_the_covariates():
    script = Path(__file__).parents[2] / "examples" / "large_data" / "cluster_traffic.py"
    options = ["--rows", "1200", "--chunk-rows", "300", "--size", "20", "--rank", "1"]
    run = subprocess.run([sys.executable, script, *options], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    errors = re.findall(r"relative error (\S+)", run.stdout)
    assert len(errors) == 2 and max(map(float, errors)) < 0.01
    size = float(re.search(r"(\S+) MB in 4 chunks", run.stdout)[1])
    assert max(map(float, re.findall(r"(\S+) MB between workers", run.stdout))) < size / 100


@pytest.fixture(scope="module")
def client():
    """The default scheduler for the tests from here on."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}  # else port 8787 is taken
    local["scheduler_kwargs"] = {"dashboard": False}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        yield client


def on_cluster(arrays, chunks=(170, 4, 5, 4)):
    persisted = da.from_array(arrays, chunks).persist()
    wait(futures_of(persisted))
    return persisted


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", pt.HuberLoss(0.5)], ids=str)
def test_losses_and_weights_take_the_steps_that_they_take_in_memory(client, loss):
    case, rng = plant("dense", SHAPE, RANK, count=400, noise=0.1), np.random.default_rng(0)
    observations = {
        "logistic": (case.observations > 0) * 1.0,
        "poisson": rng.poisson(np.exp(case.observations / 4)),
    }.get(loss, case.observations)
    options = {
        "loss": loss,
        "weights": rng.integers(3, size=400),
        "ridge": 1.0,
        "optimizer": pt.RiemannianGaussNewton(max_iterations=3, verbosity=0),
    }
    expected = solve(case.data, observations, **options).point
    assert (
        relative_error(solve(on_cluster(case.data), observations, **options).point, expected) < 1e-9
    )


@pytest.mark.parametrize(
    "optimizer",
    [
        pt.RiemannianGaussNewton(inner_solver="cg", max_iterations=2, verbosity=0),
        TrustRegions(max_iterations=1, verbosity=0),
    ],
    ids=["cg", "trust regions"],
)
def test_matrix_free_methods(client, optimizer):
    case = plant("dense", SHAPE, RANK)
    expected = solve(case.data, case.observations, optimizer=optimizer).point
    result = solve(on_cluster(case.data), case.observations, optimizer=optimizer)
    assert relative_error(result.point, expected) < 1e-9


@pytest.mark.parametrize("inner_solver", ["cg", "direct"])
@pytest.mark.parametrize("rank", [(1, 1, 2, 2), (5, 4, 4, 3)], ids=["low rank", "high rank"])
def test_array_responses(client, inner_solver, rank):
    rng = np.random.default_rng(0)
    covariates, responses = rng.standard_normal((400, *SHAPE)), rng.standard_normal((400, 3))
    optimizer = pt.RiemannianGaussNewton(inner_solver=inner_solver, max_iterations=1, verbosity=0)

    def stepped(covariates):
        design = pt.TensorResponseDesign(covariates, 3)
        manifold = pt.FixedRankTucker(design.shape, rank)
        return optimizer.run(pt.EstimationProblem(manifold, design, responses)).point

    assert relative_error(stepped(on_cluster(covariates)), stepped(covariates)) < 1e-9


def test_sketches_stay_on_the_workers_until_they_are_dropped(client):
    def sketch_keys():
        return [key for key in client.who_has() if str(key[0]).startswith("sketches")]

    def wait_until_there_are(count):
        gc.collect()
        for _ in range(1200):
            if len(sketch_keys()) == count:
                break
            time.sleep(0.05)
        assert len(sketch_keys()) == count

    wait_until_there_are(0)
    point = random_tucker(SHAPE, RANK)
    rows = as_rows(on_cluster(np.ones((400, *SHAPE))))
    sketches = rows.mapped(Sketcher(point.factors, dict.fromkeys(range(3), point.core)))
    sketches.squared_norms()
    wait_until_there_are(3)
    del sketches
    wait_until_there_are(0)


def test_fit_and_the_estimators(client):
    case = plant("dense", (4, 3), (1, 1), count=200, noise=0.01)
    arrays, chunks = case.data + 2, (100, 4, 3)
    remote = on_cluster(arrays, chunks)
    fits = [
        pt.fit(pt.DenseDesign(x), case.observations, 1, ridge=1.0, rng=0)
        for x in (case.data, on_cluster(case.data, chunks))
    ]
    assert relative_error(fits[1].tensor, fits[0].tensor) < 1e-6
    for kind, y in (
        (TuckerRegressor, case.observations),
        (TuckerClassifier, case.observations > 0),
    ):
        here, there = (kind(1, ridge=1.0, random_state=0).fit(x, y) for x in (arrays, remote))
        assert relative_error(there.coef_, here.coef_) < 1e-6
        assert there.score(remote, y) == pytest.approx(here.score(arrays, y))


def test_workers_read_a_zarr_store_themselves(client, tmp_path):
    case = plant("dense", SHAPE, RANK)
    da.from_array(case.data, (200, 3, 5, 4)).to_zarr(tmp_path / "x.zarr")
    result = solve(da.from_zarr(tmp_path / "x.zarr"), case.observations)
    assert result.converged and case.error(result.point) < 1e-12


def test_lazy_work_on_a_persisted_array(client):
    case = plant("dense", SHAPE, RANK)
    for context in (nullcontext(), dask.annotate(priority=1)):
        halves = on_cluster(np.concatenate([case.data, case.data], axis=1) / 2)
        with context:
            covariates = 2 * halves[:, : SHAPE[0]]
        del halves
        assert case.error(solve(covariates, case.observations).point) < 1e-12


@pytest.mark.parametrize(
    "annotations",
    [{"retries": 1}, {"retries": 1, "priority": 3}, {"retries": lambda key: 1}],
    ids=["alone", "with another", "by key"],
)
def test_a_read_that_fails_is_retried_as_annotated(client, tmp_path, annotations):
    def read(block, block_id=None):
        if (busy := tmp_path / str(block_id[0])).exists():
            busy.unlink()
            raise OSError("The store is busy.")
        return block

    def fail_once(iterate):
        if iterate.iteration == 1:
            (tmp_path / "0").touch()

    case = plant("dense", SHAPE, RANK)
    lazy = da.from_array(case.data, (200, -1, -1, -1))
    with dask.annotate(**annotations):
        lazy = lazy.map_blocks(read, meta=case.data[:0])
    (tmp_path / "1").touch()
    optimizer = pt.RiemannianGaussNewton(callback=fail_once, verbosity=0)
    assert case.error(solve(lazy, case.observations, optimizer=optimizer).point) < 1e-12
    assert not list(tmp_path.iterdir())


def test_a_worker_dies_in_the_middle_of_a_fit(client):
    case = plant("dense", SHAPE, RANK, noise=0.01)
    covariates = on_cluster(case.data)
    expected = solve(covariates, case.observations)
    killed = []

    def kill_a_worker(iterate):
        if iterate.iteration == 2:  # it holds covariates, and sketches that the next step needs
            (holder, *_), *_ = client.who_has(futures_of(covariates)).values()
            pid = client.run(os.getpid, workers=[holder])[holder]
            psutil.Process(pid).kill()
            killed.append(holder)

    optimizer = pt.RiemannianGaussNewton(callback=kill_a_worker, verbosity=0)
    result = solve(covariates, case.observations, optimizer=optimizer)
    assert len(killed) == 1 and killed[0] not in client.nthreads()
    assert result.converged and result.iterations > 2
    for part, same in zip(result.point, expected.point):
        np.testing.assert_array_equal(part, same)
    assert relative_error(result.point, solve(case.data, case.observations).point) < 1e-7
