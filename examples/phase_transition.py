"""How many entries each optimizer needs to complete a tensor, as its condition number grows.

There is one study from each start, on the same problems. Compare only their shares solved: the
continuation start does work of its own, which is not on the clock. It takes a few minutes.
"""

from functools import partial
from pathlib import Path

from pymanopt.optimizers import ConjugateGradient, TrustRegions

import pymanopt_tucker as pt

OPTIMIZERS = {
    "Gauss-Newton": pt.RiemannianGaussNewton(max_iterations=50),
    "trust regions": TrustRegions(max_iterations=50),
    "conjugate gradients": ConjugateGradient(max_iterations=300),
    "scaled descent": pt.ScaledGradientDescent(max_iterations=300),
}
GRID = {"entries": [300, 450, 700, 1000, 1500], "condition": [1, 3, 10, 100]}


def make(rng, entries, condition, start):
    problem, truth = pt.planted("completion", (20,) * 3, 2, entries, condition=condition, rng=rng)
    return problem, truth, getattr(problem, start)()


def main(grid=GRID, repeats=5):
    Path("figures").mkdir(exist_ok=True)
    for start in ("spectral_start", "continuation_start"):
        study = pt.study(partial(make, start=start), OPTIMIZERS, grid, repeats=repeats, rng=0)
        shares = study.to_frame().pivot_table("solved", list(grid), "optimizer")
        print(f"\nThe share solved from {start}:\n{shares.to_string()}")
        study.plot_phase("entries", "condition").savefig(f"figures/phase_{start}.png")


if __name__ == "__main__":
    main()
