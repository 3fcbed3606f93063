"""How few entries recover a planted tensor, as its condition number grows.

    python examples/benchmarks/recovery.py

It counts the recoveries by Riemannian Gauss-Newton from each of the two starts, and by `fit`. It
prints a table, and saves the curves as figures/recovery.png.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pymanopt_tucker as pt

RANK = 3
RECOVERED = 1e-8  # relative error
OPTIMIZER = pt.RiemannianGaussNewton(max_iterations=60, verbosity=0)
METHODS = {
    "spectral start": lambda problem: OPTIMIZER.run(problem, problem.spectral_start()).point,
    "continuation": lambda problem: OPTIMIZER.run(problem).point,
    "fit": lambda problem: pt.fit(problem.design, problem.observations, RANK, rng=0).tensor,
}


def recoveries(size: int, ratio: int, condition: float, seeds: int) -> list[int]:
    """How many random tensors each method finds, from `ratio` entries per degree of freedom."""
    shape = (size,) * 3
    entries = ratio * pt.FixedRankTucker(shape, RANK).dim
    counts = dict.fromkeys(METHODS, 0)
    for seed in range(seeds):
        problem, truth = pt.planted(
            "completion", shape, RANK, entries, condition=condition, rng=seed
        )
        for name, method in METHODS.items():
            counts[name] += int(truth.distance(method(problem)) < RECOVERED * truth.norm())
    return list(counts.values())


def plot(counts: np.ndarray, ratios: list[int], conditions: list[float], seeds: int) -> None:
    """Save a panel for each method. `counts` is indexed by condition, ratio and method."""
    figure, panels = plt.subplots(
        1, len(METHODS), figsize=(9, 3.2), sharey=True, layout="constrained"
    )
    for panel, name, curves in zip(panels, METHODS, np.moveaxis(counts, 2, 0)):
        for condition, curve, marker in zip(conditions, curves, "os^vD" * len(conditions)):
            panel.plot(ratios, curve, marker=marker, fillstyle="none", label=f"{condition:g}")
        panel.set(title=name, xlabel="entries per degree of freedom")
    panels[0].set_ylabel(f"recovered, of {seeds}")
    panels[-1].legend(title="condition number")
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/recovery.png", dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=50)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--ratios", type=int, nargs="+", default=[2, 3, 4, 6, 12])
    parser.add_argument("--conditions", type=float, nargs="+", default=[1, 10, 100])
    arguments = parser.parse_args()
    ratios, conditions = arguments.ratios, arguments.conditions

    print(f"| condition number | entries per degree of freedom | {' | '.join(METHODS)} |")
    print("|---" * (2 + len(METHODS)) + "|")
    counts = np.zeros((len(conditions), len(ratios), len(METHODS)), dtype=int)
    for row, column in np.ndindex(len(conditions), len(ratios)):
        condition, ratio = conditions[row], ratios[column]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # failures are expected, and are counted
            counts[row, column] = recoveries(arguments.size, ratio, condition, arguments.seeds)
        cells = [f"{condition:g}", ratio, *counts[row, column]]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    plot(counts, ratios, conditions, arguments.seeds)


if __name__ == "__main__":
    main()
