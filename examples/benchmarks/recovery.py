"""How few entries recover a planted tensor: plain Riemannian Gauss-Newton beside `fit`.

    python examples/benchmarks/recovery.py

It prints a table, and saves the curve as figures/recovery.png.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pymanopt_tucker as pt

RANK = 3
RECOVERED = 1e-8  # relative error
METHODS = ("RiemannianGaussNewton", "fit")


def recoveries(size: int, oversampling: int, seed: int) -> list[bool]:
    """Whether each method finds one random tensor. Entries are drawn with replacement."""
    manifold = pt.FixedRankTucker((size,) * 3, RANK)
    rng = np.random.default_rng(seed)
    factors = [np.linalg.qr(rng.standard_normal((size, RANK)))[0] for _ in range(3)]
    truth = pt.TuckerTensor(rng.standard_normal(manifold.rank), *factors)
    indices = rng.integers(size, size=(oversampling * manifold.dim, 3))
    design, values = pt.EntryDesign(indices, truth.shape), truth.entries(indices)
    optimizer = pt.RiemannianGaussNewton(max_iterations=200, verbosity=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # failures are expected, and are counted
        estimates = [
            optimizer.run(pt.EstimationProblem(manifold, design, values)).point,
            pt.fit(design, values, RANK, rng=seed).tensor,
        ]
    return [truth.distance(estimate) < RECOVERED * truth.norm() for estimate in estimates]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=50)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--ratios", type=int, nargs="+", default=[2, 3, 4, 5, 6, 8, 10, 12])
    arguments = parser.parse_args()

    print(f"| entries per degree of freedom | {' | '.join(METHODS)} |\n|---|---|---|")
    counts = []
    for ratio in arguments.ratios:
        trials = [recoveries(arguments.size, ratio, seed) for seed in range(arguments.seeds)]
        counts.append(np.sum(trials, axis=0))
        print(f"| {ratio} | {' | '.join(map(str, counts[-1]))} |", flush=True)

    figure, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    for name, curve in zip(METHODS, np.transpose(counts)):
        axes.plot(arguments.ratios, curve, "o-", label=name)
    axes.set(xlabel="entries per degree of freedom", ylabel=f"recovered, of {arguments.seeds}")
    axes.legend()
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/recovery.png", dpi=120)


if __name__ == "__main__":
    main()
