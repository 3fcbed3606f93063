"""Caps its own memory, makes calls that do and do not fit, and prints how each one ended."""

import json
import os
import re
import resource
from pathlib import Path

# Each thread's buffers count against the cap, so their number must not follow the machine's.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", PYMANOPT_TUCKER_NO_NUMBA="1")

import numpy as np
import scipy.sparse

import pymanopt_tucker as pt

ROOM = 150_000_000


def calls():
    rng, shape = np.random.default_rng(0), (1000, 1000, 1000)
    manifold = pt.FixedRankTucker(shape, 2, rng=0)
    point, indices = manifold.random_point(), rng.integers(1000, size=(20_000, 3))
    design, values = pt.EntryDesign(indices, shape), point.entries(indices)
    problem = pt.EstimationProblem(manifold, design, values)
    array = np.ones((250, 250, 250))  # held before the cap, and too large to copy twice under it
    bytes_only = np.broadcast_to(np.uint8(1), (400, 400, 400))
    corner = scipy.sparse.coo_array(([1.0], ([0], [0])), shape=(20_000, 20_000))
    wide = pt.complete(corner, 1, ridge=0.0)
    empty = np.broadcast_to(0.0, (5000, 5000))
    np.savez_compressed("large.npz", pymanopt_tucker_format=1, core=empty, factor_0=0, factor_1=0)

    def run(kind, **options):
        return lambda: kind(verbosity=0, max_iterations=1, **options).run(problem)

    return {
        "to_dense": point.to_dense,
        "adjoint": lambda: design.adjoint(values),
        "direct_solver": run(pt.RiemannianGaussNewton, inner_solver="direct"),
        "projected_gradient": run(pt.ProjectedGradientDescent),
        "high_rank": lambda: pt.FixedRankTucker(shape, 300),
        "high_rank_fit": lambda: pt.fit(design, values, 300),
        "operator": lambda: pt.fit(pt.OperatorDesign(scipy.sparse.eye_array(1, 10**9), shape), [1]),
        "conversion": lambda: pt.decompose(bytes_only, 2),
        "hosvd": lambda: pt.st_hosvd(array, 2),
        "dense_holes": lambda: pt.complete(array, 2, observed=np.broadcast_to(True, array.shape)),
        "fill": lambda: wide.fill(corner),
        "load": lambda: pt.load("large.npz"),
        "matrix_free": run(pt.RiemannianGaussNewton),
        "factored_gradient": run(pt.FactoredGradientDescent),
        "decompose": lambda: pt.decompose(array, 1),
    }


def outcome(call):
    try:
        call()
    except MemoryError as error:
        return str(error)
    return "done"


if __name__ == "__main__":
    prepared = calls()
    used = 1024 * int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    resource.setrlimit(resource.RLIMIT_DATA, (used + ROOM, used + ROOM))
    print(json.dumps({name: outcome(call) for name, call in prepared.items()}))
