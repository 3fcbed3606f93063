"""A surrogate of a function of 20 variables, from 8,000 of the 6^20 values on a grid.

The function is the oscillatory one of Genz's test family, cos(phase + Σ cₖxₖ). By the addition
theorem it is a tensor train of rank 2, so the surrogate is exact once the optimizer has converged.
The plot goes into figures/.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import pymanopt_tucker as pt

FIGURES = Path("figures")
NODES = np.linspace(0, 1, 6)


def function(points: np.ndarray) -> np.ndarray:
    frequencies = np.linspace(0.5, 1.5, points.shape[1])
    return np.cos(1 + points @ frequencies)


def main(variables: int = 20, samples: int = 8000) -> None:
    shape = (len(NODES),) * variables
    seen, unseen = np.random.default_rng(0).integers(shape, size=(2, samples, variables))
    manifold = pt.FixedRankTensorTrain(shape, rank=2)
    problem = pt.EstimationProblem(manifold, pt.EntryDesign(seen, shape), function(NODES[seen]))
    expected = function(NODES[unseen])

    def error(train: pt.TensorTrain) -> float:
        return np.linalg.norm(train.entries(unseen) - expected) / np.linalg.norm(expected)

    surrogate = pt.RiemannianGaussNewton(verbosity=0).run(problem).point
    print(f"The surrogate holds {sum(core.size for core in surrogate)} numbers.")
    print(f"Error at other points: {error(surrogate):.1e}")

    # A sum over the whole grid is an inner product with a train of rank 1.
    average = pt.TensorTrain(*[np.full((1, len(NODES), 1), 1 / len(NODES))] * variables)
    print(f"Mean over the whole grid: {surrogate.inner(average):.12f}")

    optimizers = {
        "Gauss-Newton": pt.RiemannianGaussNewton(max_iterations=150),
        "L-BFGS": pt.RiemannianLBFGS(max_iterations=150),
        "trust regions": TrustRegions(max_iterations=150),
        "conjugate gradients": ConjugateGradient(max_iterations=150),
    }
    comparison = pt.compare(problem, optimizers, truth=error, target=1e-12)
    print(comparison)
    figure = comparison.plot()
    figure.suptitle(f"A function of {variables} variables, from {samples:,} samples")
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "surrogate.png", dpi=110)
    plt.close(figure)
    print(f"Saved {FIGURES / 'surrogate.png'}")


if __name__ == "__main__":
    main()
