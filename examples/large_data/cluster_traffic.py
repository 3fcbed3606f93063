"""Regression on a Dask cluster started on this machine, and the bytes that a step moves.

Bytes are counted on the loopback interface, so they include every copy, Dask's own messages and
whatever else on this machine uses that interface meanwhile.
"""

import argparse
import time
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
from dask.distributed import Client, futures_of, wait

import pymanopt_tucker as pt


def loopback_bytes() -> int:
    counters = psutil.net_io_counters(pernic=True)
    return sum(counters[name].bytes_sent for name in ("lo", "lo0") if name in counters)


def bytes_between_workers(client: Client) -> int:
    counts = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
    return sum(counts.values())


def measure(client: Client, options: argparse.Namespace, inner_solver: str) -> None:
    shape, rng = (options.size,) * 3, np.random.default_rng(0)
    chunks = (options.chunk_rows, -(-options.size // options.tiles), -1, -1)
    covariates = da.random.default_rng(0).standard_normal(
        (options.rows, *shape), chunks=chunks, dtype=np.float32
    )
    covariates = covariates.persist()  # each worker makes its own chunks, as if from its files
    wait(futures_of(covariates))

    manifold = pt.FixedRankTucker(shape, options.rank, rng=0)
    truth, design = manifold.random_point(), pt.DenseDesign(covariates)
    noise = 0.01 * truth.norm() * rng.standard_normal(options.rows)
    problem = pt.EstimationProblem(manifold, design, design.forward(truth.to_dense()) + noise)
    readings = []

    def read_meters(_: Any) -> None:
        readings.append((loopback_bytes(), bytes_between_workers(client), time.perf_counter()))

    optimizer = pt.RiemannianGaussNewton(
        inner_solver=inner_solver, callback=read_meters, verbosity=0
    )
    result = optimizer.run(problem)
    steps = np.diff(readings, axis=0)
    (total, between, seconds), most = np.median(steps, axis=0), steps[:, 0].max()
    print(
        f"{inner_solver}: {covariates.nbytes / 1e6:.0f} MB in {covariates.npartitions} chunks, "
        f"{result.iterations} steps, "
        f"relative error {result.point.distance(truth) / truth.norm():.2g}\n"
        f"  median step: {seconds:.2f} s, {total / 1e6:.2f} MB in all, of which "
        f"{between / 1e6:.2f} MB between workers; largest step: {most / 1e6:.2f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--rows", type=int, default=8000)
    parser.add_argument("--size", type=int, default=30, help="of each of the three modes")
    parser.add_argument("--rank", type=int, default=3)
    parser.add_argument("--chunk-rows", type=int, default=1000)
    parser.add_argument("--tiles", type=int, default=1, help="chunks along the first mode")
    parser.add_argument("--solvers", nargs="+", default=["direct", "cg"])
    parser.add_argument("--work-stealing", action="store_true", help="as is Dask's default")
    options = parser.parse_args()
    dask.config.set({"distributed.scheduler.work-stealing": options.work_stealing})
    with Client(
        n_workers=options.workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",  # any free port, for the scheduler's health checks
        scheduler_kwargs={"dashboard": False},
    ) as client:
        for inner_solver in options.solvers:
            measure(client, options, inner_solver)


if __name__ == "__main__":
    main()
